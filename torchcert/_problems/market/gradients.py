"""Derivatives of a market: those of the smoothed one, at the smoothing where the solve ended."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import left_product, ratio, safe_log
from ..._core.records import Tensors
from ..._core.settings import Settings
from ..._costs.base import COST_CAP
from ..._kernels.flows import Flows
from ..._ops.autograd import backpropagate, gradient_in, recording
from ..scaling import system
from .certifier import LARGEST_LOG_PRICE, Economy
from .records import Cotangents, Solution

_AT_LIMIT = 1e-15
"""A log price within this relative distance of a limit is held there."""

_NEWTON_STEPS, _LAST_STEP = 6, 3e-3
"""A step of this share of the smoothing leaves an error of about its square."""


class _Clearing(NamedTuple):
    shares: Tensor
    excess: Tensor
    diagonal: Tensor
    """Of the system in the log prices, times the smoothing."""

    @classmethod
    def at(cls, economy: Economy, log_prices: Tensor, smoothing: Tensor) -> "_Clearing":
        shares = economy.shares(log_prices, smoothing)
        shares = shares * (economy.cost < COST_CAP).any(-1, keepdim=True)  # a padded buyer may want nothing
        demand, curvature = (
            left_product(economy.budgets, shares),
            economy.supplies * economy.prices(log_prices),
        )
        excess = curvature - demand
        if (penalty := economy.penalty) is not None:
            excess, curvature = excess + penalty.slope(log_prices), curvature + penalty.weight
        return cls(shares, excess, demand + smoothing * curvature)

    def solve(self, economy: Economy, free: Tensor, rhs: Tensor, settings: Settings) -> Tensor:
        precise = settings._replace(double=True)  # the system's condition is 1 / smoothing
        bids, most = self.shares * economy.budgets[:, :, None], system.LARGEST_FACTORISED_SIDE
        equations = system.System(
            bids, economy.budgets, self.diagonal, 2e-15, precise, free=free, most_factorised=most
        )
        zero = torch.zeros_like(economy.budgets)
        buyers, goods = equations.solve(zero, rhs)
        if min(bids.shape[1:]) <= most:
            return goods
        # Conjugate gradients stop early for that condition, so they get a second turn on what is left.
        return goods + equations.solve(zero, rhs - self.diagonal * goods - equations.left(buyers))[1]


def pull_back(
    economy: Economy, leaves: Tensors, solution: Solution, cotangents: Cotangents, settings: Settings
) -> Tensors:
    """The gradients in the `leaves` that `economy` was made from. The condition is zero excess supply."""
    with recording():
        economy, solved = _smoothed(economy, solution), solution.log_prices.detach().requires_grad_()
        smoothing = solution.temperature[:, None] if economy.exact else economy.smoothing
        log_prices, free = _held_at_limits(economy, solved)
        clearing = _Clearing.at(economy, log_prices, smoothing)
        seeded = [
            (
                economy.objective(torch.where(free, log_prices.detach(), log_prices), smoothing),
                cotangents.value,
            ),
            (economy.prices(log_prices), cotangents.prices),
            (economy.allocation(log_prices, clearing.shares), cotangents.allocation),
        ]
    if (pull := gradient_in(solved, seeded)) is not None:
        seeded.append((clearing.excess, -smoothing * clearing.solve(economy, free, pull, settings)))
    return backpropagate(seeded, leaves)


@torch.no_grad()
def refined(economy: Economy, solution: Solution, settings: Settings) -> Solution:
    """After Newton steps. A slope in the smoothing is a sum whose terms largely cancel."""
    log_prices = solution.log_prices
    for _ in range(_NEWTON_STEPS):
        (log_prices, free), smoothing = _held_at_limits(economy, log_prices), economy.smoothing
        clearing = _Clearing.at(economy, log_prices, smoothing)
        step = -smoothing * clearing.solve(economy, free, clearing.excess, settings)
        log_prices = economy.clamp(log_prices + step.clamp(-smoothing, smoothing))
        if not bool((step.abs() > _LAST_STEP * smoothing).any()):
            break
    return solution._replace(log_prices=log_prices)


def _smoothed(economy: Economy, solution: Solution) -> Economy:
    """Where the solution is exact, shift the valuations by constants until it solves the smoothed market."""
    if solution.bids is None or solution.buyers is None or solution.goods is None:
        return economy
    with torch.no_grad():
        flows = Flows(solution.buyers, solution.goods, solution.bids, solution.log_prices)
        bids, appeal = (
            flows.matrix(economy.budgets.shape[1], torch.float64),
            economy.appeal(solution.log_prices),
        )
        spent, top = bids.sum(-1, keepdim=True), appeal.amax(-1, keepdim=True)
        tied = appeal - top - solution.temperature[:, None, None] * safe_log(ratio(bids, spent))
        shift = torch.where(bids > 0, tied, 1.0) * (spent > 0)
    return replace(economy, cost=economy.cost + shift)


def _held_at_limits(economy: Economy, solved: Tensor) -> tuple[Tensor, Tensor]:
    """The log prices, which follow the limits that hold them, and which of them are free."""
    log_prices, free = solved, economy.supplies > 0
    for limit in economy.box or ():
        held = (solved - limit).abs() <= _AT_LIMIT * (1 + limit.abs().clamp(max=LARGEST_LOG_PRICE))
        log_prices, free = torch.where(held, limit, log_prices), free & ~held
    return log_prices, free
