"""A market as a scaling problem: bids are the plan, `-log v` the cost, and `-g` the log prices."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..._core.batch import where
from ..._core.numerics import INF, left_product, log_weights, ratio, roundoff, safe_log, unit
from ..._core.settings import Settings
from ..._core.tuning import FIRST_SMOOTHING
from ..._costs.base import COST_CAP
from ..._costs.dense import DenseCost
from ..._driver.certificate import Certificate
from ..scaling import newton
from ..scaling.marginals import Exact, Penalised
from ..scaling.problem import Attempt, Scaling
from ..scaling.solver import ScalingProblem
from .certifier import LARGEST_LOG_PRICE, Economy, certify_market
from .intake import Prepared
from .records import Solution

_CANDIDATE_SMOOTHING = 1e-3
"""At which buyers reply to the candidate prices of an exact market."""


@dataclass(frozen=True)
class Regulated(Penalised):
    """The goods' side of a market with a price box or a reference-price penalty."""

    economy: Economy
    bounded = True

    def dual_terms(self, potential: Tensor) -> Tensor:
        strength, pull = self._pull(potential)
        return super().dual_terms(potential) - ratio(pull.square(), 2 * strength)

    def balance(self, potential: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        strength, pull = self._pull(potential)  # adding it to both sides keeps the step stable
        return self.target(potential) + strength + pull.relu(), sums + strength + (-pull).relu()

    def project(self, potential: Tensor) -> Tensor:
        return -self.economy.clamp(-potential)

    def curvature(self, potential: Tensor) -> Tensor:
        return self.target(potential) + self._pull(potential)[0]

    def estimate(self, potential: Tensor, sums: Tensor, residual: Tensor, gap_per_error: Tensor) -> Tensor:
        return ratio(residual.square(), self.target(potential) + residual).sum(-1)

    def _pull(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        if (penalty := self.economy.penalty) is None:
            return 0 * potential, 0 * potential
        strength = penalty.weight * (self.weights > 0)
        return strength, strength * (-potential - penalty.anchor)


@dataclass(frozen=True)
class Market(ScalingProblem[Solution]):
    economy: Economy
    init: Tensor | None
    candidate_allocation: Tensor | None

    @classmethod
    def of(cls, prepared: Prepared, settings: Settings) -> Self:
        economy, tol, init, allocation = prepared
        supplies, one = economy.supplies, torch.ones_like(economy.smoothing)
        goods = Regulated(supplies, one, economy) if economy.is_regulated() else Penalised(supplies, one)
        money = economy.budgets.sum(-1, keepdim=True)
        stakes = money if economy.penalty is None else money + economy.penalty.weight
        cost, reference = DenseCost(economy.cost, one.new_zeros(1)), log_weights((supplies > 0).double())
        scaling = Scaling(
            cost, reference, Exact(economy.budgets), goods, stakes + 1e-200, one[:, 0], settings
        )
        rounding = (not settings.double) * unit(torch.float32) ** (1 if economy.exact else 2)
        return cls(settings, tol, scaling, rounding * money[:, 0] / 8, economy, init, allocation)

    @property
    def unregularised(self) -> bool:
        return self.economy.exact

    def first_attempt(self) -> Attempt:
        economy, (reg, goal) = self.economy, self._first_stage()
        init = None if self.init is None else -self._log_prices(self.init)
        attempt = self.scaling.first_attempt(reg, goal, torch.full_like(reg, FIRST_SMOOTHING), init)
        if init is not None:
            return attempt
        shares = economy.shares(-safe_log(economy.supplies), torch.ones_like(economy.smoothing))
        prices = ratio(left_product(economy.budgets, shares), economy.supplies)
        if economy.penalty is not None:  # it alone prices a good that gets no bids
            prices = torch.where(prices > 0, prices, economy.penalty.anchor.exp())
        return attempt._replace(g=-self._log_prices(prices))

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        economy, temperature = self.economy, attempt.temperature if self.unregularised else attempt.reg
        smoothed = economy.clamp(-attempt.g.nan_to_num(0.0).clamp(-LARGEST_LOG_PRICE, LARGEST_LOG_PRICE))
        log_prices, is_extrapolated = smoothed, self.unregularised and newton.can_extrapolate(self.scaling)
        if is_extrapolated:
            rival = economy.clamp(-newton.extrapolate(self.scaling, -smoothed, temperature))
            log_prices = where(
                economy.objective(rival, None) < economy.objective(smoothed, None), rival, smoothed
            )
        certificate = self._bound(log_prices, economy.shares(smoothed, temperature[:, None]))
        solution = certificate.solution._replace(log_prices=smoothed, temperature=temperature)
        return certificate._replace(solution=solution, finishing_steps=int(is_extrapolated))

    def certify_candidate(self) -> Certificate[Solution]:
        assert self.init is not None
        economy, log_prices = self.economy, self._log_prices(self.init)
        shares = economy.shares(log_prices, economy.smoothing + _CANDIDATE_SMOOTHING * economy.exact)
        if self.candidate_allocation is None:
            return self._bound(log_prices, shares)
        # Bids in proportion to the utility received bound the value at least as well as the allocation.
        amounts = self.candidate_allocation.double().nan_to_num(0.0, 0.0, 0.0).clamp(min=0.0)
        worth = (
            (-economy.cost).exp() if economy.exact else log_prices.exp()[:, None] * (economy.cost < COST_CAP)
        )
        bids = amounts * worth * (economy.supplies > 0)[:, None]
        spent = bids.sum(-1, keepdim=True)
        return self._bound(log_prices, torch.where((spent > 0) & (spent < INF), ratio(bids, spent), shares))

    def _first_stage(self) -> tuple[Tensor, Tensor]:
        """The smoothing and the goal of the first attempt."""
        money, goal = self.scaling.mass[:, 0], 0.8 * self._first_gap()
        if not self.unregularised:
            return self.economy.smoothing[:, 0], goal
        if self.settings.adaptive:
            smoothing = (2 * goal / money).clamp(1e-5, FIRST_SMOOTHING)
            return smoothing, torch.maximum(goal, smoothing * money / 8) / 4
        largest_entropy = safe_log(money.new_full((), self.economy.supplies.shape[1] + 1))
        return goal / (2 * money * largest_entropy), goal / 2  # the paper's alpha = eps / 2M

    def _first_gap(self) -> Tensor:
        return torch.maximum(self.tol, self.resolution)

    def _log_prices(self, prices: Tensor) -> Tensor:
        return self.economy.clamp(prices.double().nan_to_num(1.0).clamp(1e-150, 1e150).log())

    def _bound(self, log_prices: Tensor, shares: Tensor) -> Certificate[Solution]:
        certificate = certify_market(self.economy, log_prices, shares)
        # Neither rounding to the working dtype nor adding up in it may take a good past its supply.
        margin = 8 * unit(self.settings.dtype) + roundoff(shares.shape[1]) / 2
        allocation = (certificate.solution.allocation * (1 - margin)).to(self.settings.dtype)
        bids = shares.new_zeros(len(shares), sum(shares.shape[1:]))
        solution = certificate.solution._replace(
            allocation=allocation, buyers=bids.long(), goods=bids.long(), bids=bids
        )
        return certificate._replace(solution=solution)
