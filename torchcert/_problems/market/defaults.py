"""Markets at the default tolerance, which asks for every price."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.numerics import INF, left_product, ratio
from ..._core.tuning import EXCESS_DEMAND, MARKET_MARGIN
from ..._costs.base import COST_CAP
from ..._driver.certificate import Certificate
from ..._kernels.flows import Flows, Regulation, elastic_flows
from ..scaling.problem import Attempt
from .certifier import LARGEST_LOG_PRICE, Penalty, PriceBox
from .problem import Market
from .records import Solution

_ROUGH_GAP = 1e-5
"""Per unit of money: where exact finishing takes over, and what a caller's candidate must meet."""

_VERTEX_TEMPERATURE = 1e-8
"""A smoothing too small to matter, at which derivatives at an exact solution can still be resolved."""


@dataclass(frozen=True)
class SmoothedMarket(Market):
    """A good that takes little money adds little to the gap, however wrong its price."""

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        certificate, economy = super().certify(attempt), self.economy
        log_prices = certificate.solution.log_prices
        demand = left_product(economy.budgets, economy.shares(log_prices, economy.smoothing))
        wanted, held = self.scaling.columns.balance(-log_prices, demand)
        excess = (
            (economy.clamp(log_prices + ratio(held - wanted, held + wanted) * 2) - log_prices).abs().amax(-1)
        )
        return certificate._replace(error=excess / EXCESS_DEMAND)

    def _first_gap(self) -> Tensor:
        return super()._first_gap() / MARKET_MARGIN


@dataclass(frozen=True)
class ExactMarket(Market):
    """Its `tol` is at rounding."""

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        if not self.settings.may_finish:
            return self.certify(attempt)
        economy, flows = self.economy, self._flows(attempt.g.nan_to_num(0.0, 0.0, 0.0))
        bids = flows.matrix(economy.budgets.shape[1], torch.float64)
        log_prices = economy.clamp(-flows.g.clamp(-LARGEST_LOG_PRICE, LARGEST_LOG_PRICE))
        certificate = self._bound(log_prices, ratio(bids, bids.sum(-1, keepdim=True)))
        temperature = torch.full_like(self.tol, _VERTEX_TEMPERATURE)
        solution = certificate.solution._replace(
            temperature=temperature, buyers=flows.rows, goods=flows.columns, bids=flows.flow
        )
        tol = torch.maximum(self.tol, 8 * certificate.allowance.nan_to_num(0.0, 0.0))
        return certificate._replace(solution=solution, tol=tol, finishing_steps=flows.steps)

    def resume(self, attempt: Attempt, spent: Tensor) -> Attempt | None:
        return None if self.settings.may_finish else super().resume(attempt, spent)

    def certify_candidate(self) -> Certificate[Solution]:
        return super().certify_candidate()._replace(tol=self._first_gap())

    def _first_gap(self) -> Tensor:
        return torch.maximum(self.tol, _ROUGH_GAP * self.economy.budgets.sum(-1))

    def _flows(self, g: Tensor) -> Flows:
        economy, zero, regulation = self.economy, torch.zeros_like(g), None
        if economy.is_regulated():
            weight, anchor = economy.penalty or Penalty(zero, zero)
            regulation = Regulation(
                weight * (economy.supplies > 0), anchor, *(economy.box or PriceBox(zero - INF, zero + INF))
            )
        weights = torch.cat([economy.budgets, economy.supplies], 1)
        softness = torch.cat([torch.zeros_like(economy.budgets), zero + 1], 1)
        return elastic_flows(
            economy.cost.masked_fill(economy.cost >= COST_CAP, INF), weights, softness, g, regulation
        )
