"""Derivatives of a market: those of the smoothed one, at the smoothing where the solve ended."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._costs.base import COST_CAP
from ..._kernels.flows import Flows
from ..._solve.autograd import backpropagate, gradient_in, recording
from ..._solve.numerics import left_product, ratio, safe_log
from ..._solve.records import Tensors
from ..._solve.settings import Settings
from ..scaling.system import LARGEST_FACTORISED_SIDE, System
from .certifier import LARGEST_LOG_PRICE, Economy
from .records import Cotangents, Solution

_AT_LIMIT = 1e-15
"""A log price within this relative distance of a limit is held there."""


def pull_back(
    economy: Economy, leaves: Tensors, solution: Solution, cotangents: Cotangents, settings: Settings
) -> Tensors:
    """The gradients in the `leaves` that `economy` was made from. The condition is zero excess supply."""
    with recording():
        economy, solved = _smoothed(economy, solution), solution.log_prices.detach().requires_grad_()
        smoothing = solution.temperature[:, None] if economy.exact else economy.smoothing
        log_prices, free = _held_at_limits(economy, solved)
        shares, prices = economy.shares(log_prices, smoothing), economy.prices(log_prices)
        shares = shares * (economy.cost < COST_CAP).any(-1, keepdim=True)  # a padded buyer may want nothing
        demand, curvature = left_product(economy.budgets, shares), economy.supplies * prices
        excess = curvature - demand
        if (penalty := economy.penalty) is not None:
            excess, curvature = excess + penalty.slope(log_prices), curvature + penalty.weight
        seeded = [
            (
                economy.objective(torch.where(free, log_prices.detach(), log_prices), smoothing),
                cotangents.value,
            ),
            (prices, cotangents.prices),
            (economy.allocation(log_prices, shares), cotangents.allocation),
        ]
    if (pull := gradient_in(solved, seeded)) is not None:
        bids, diagonal = shares * economy.budgets[:, :, None], demand + smoothing * curvature
        precise = settings._replace(double=True)  # the system's condition is 1 / smoothing
        system = System(
            bids,
            economy.budgets,
            diagonal,
            2e-15,
            precise,
            free=free,
            most_factorised=LARGEST_FACTORISED_SIDE,
        )
        seeded.append((excess, -smoothing * system.solve(torch.zeros_like(economy.budgets), pull)[1]))
    return backpropagate(seeded, leaves)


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
