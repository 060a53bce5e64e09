"""The market certifier: prices bound the value from above, and bids bound it from below."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import INF, dot, entropy, left_product, ratio, roundoff, safe_log
from ..._costs.base import COST_CAP
from ..._driver.certificate import Certificate
from .records import Solution

LARGEST_LOG_PRICE = 700
"""Its exponential is finite, and that of its negative is not 0."""

_LOST_SHARE = 1e-9
"""A buyer who spends more than this share on goods that are of no use gives no bound."""


class PriceBox(NamedTuple):
    """Limits on the log prices."""

    lowest: Tensor
    highest: Tensor


class Penalty(NamedTuple):
    """`weight |log prices - anchor|^2 / 2`"""

    weight: Tensor
    anchor: Tensor

    def slope(self, log_prices: Tensor) -> Tensor:
        return self.weight * (log_prices - self.anchor)


@dataclass(frozen=True)
class Economy:
    cost: Tensor
    """Minus the logarithm of the valuations, with `COST_CAP` for goods that a buyer does not want."""
    budgets: Tensor
    supplies: Tensor
    """0 for goods that take no part: absent ones, and unwanted ones whose price is free to fall to 0."""
    smoothing: Tensor
    """`(batch, 1)`, like the penalty's weight."""
    exact: bool
    box: PriceBox | None
    penalty: Penalty | None

    def is_regulated(self) -> bool:
        """Whether the market need not clear."""
        return self.box is not None or self.penalty is not None

    def prices(self, log_prices: Tensor) -> Tensor:
        return log_prices.exp() * (self.supplies > 0)

    def clamp(self, log_prices: Tensor) -> Tensor:
        inside = log_prices if self.box is None else log_prices.clamp(*self.box)
        return inside * (self.supplies > 0)

    def appeal(self, log_prices: Tensor) -> Tensor:
        """The logarithm of each buyer's value for money from each good."""
        return -self.cost - log_prices.masked_fill(self.supplies == 0, COST_CAP)[:, None]

    def shares(self, log_prices: Tensor, smoothing: Tensor) -> Tensor:
        """How each buyer splits its budget."""
        return _relative(self.appeal(log_prices), smoothing)[1].softmax(-1)

    def objective(self, log_prices: Tensor, smoothing: Tensor | None) -> Tensor:
        appeal = self.appeal(log_prices)
        if smoothing is None:
            best = appeal.amax(-1)
        else:
            top, exponent = _relative(appeal, smoothing)
            best = top + smoothing * exponent.logsumexp(-1)
        value = dot(self.supplies, log_prices.exp()) + dot(self.budgets, best) + self.constant()
        if self.penalty is None:
            return value
        weight, anchor = self.penalty
        return value + dot(weight * (self.supplies > 0), (log_prices - anchor).square()) / 2

    def constant(self) -> Tensor:
        return dot(self.budgets, safe_log(self.budgets) - 1)

    def allocation(self, log_prices: Tensor, shares: Tensor) -> Tensor:
        """Each good goes out in proportion to the bids, and never beyond its supply."""
        bids = shares * self.budgets[:, :, None] * (self.cost < COST_CAP)
        paid = ratio(bids.sum(1), self.supplies)
        if self.is_regulated():
            paid = torch.maximum(paid, self.prices(log_prices))
        return ratio(bids, paid[:, None])


def certify_market(economy: Economy, log_prices: Tensor, shares: Tensor) -> Certificate[Solution]:
    """Bounds from log prices inside the box, and from budget shares whose rows sum to 1."""
    budgets, supplies, wanted = economy.budgets, economy.supplies, economy.cost < COST_CAP
    value = economy.objective(log_prices, None if economy.exact else economy.smoothing)

    log_values = -economy.cost * wanted
    shares = shares * (wanted & (supplies > 0)[:, None])
    stranded = ((shares.sum(-1) - 1).abs() > _LOST_SHARE) & (budgets > 0)
    shares = ratio(shares, shares.sum(-1, keepdim=True))
    utility = dot(shares, log_values)
    if not economy.exact:
        utility = utility + economy.smoothing * entropy(shares)
    demand = left_product(budgets, shares)
    lower = dot(budgets, utility) + economy.constant()
    size = dot(supplies * log_prices.exp(), 1 + log_prices.abs())
    if (penalty := economy.penalty) is not None:  # any slope gives a tangent of the penalty
        slope = _penalty_slope(economy, penalty, log_prices, demand)
        lower = lower - dot(slope, penalty.anchor + slope / (2 * penalty.weight))
        size = size + dot(
            penalty.weight * (supplies > 0), (log_prices.abs() + penalty.anchor.abs() + 1).square()
        )
        demand = demand - slope
    clearing = economy.clamp(safe_log(demand) - safe_log(supplies))
    revenue = (safe_log(supplies) + clearing).exp() * (supplies > 0)
    lower = lower + (revenue - demand * clearing).sum(-1)

    with torch.no_grad():
        logs = log_values.abs().amax((1, 2)) + log_prices.abs().amax(-1) + 1
        logs = logs + 2 * economy.smoothing[:, 0] * safe_log(logs.new_full((), supplies.shape[1] + 1))
        size = size + dot(budgets, logs[:, None] + safe_log(budgets).abs())
        size = size + dot(
            revenue + demand.abs(), 1 + clearing.abs() + safe_log(supplies).abs() * (supplies > 0)
        )
        allowance = 4 * roundoff(sum(shares.shape[1:])) * size + 1e-290
    allocation = economy.allocation(log_prices, shares)
    solution = Solution(economy.prices(log_prices), allocation, log_prices, economy.smoothing[:, 0])
    lower = (lower - allowance).masked_fill(stranded.any(-1), -INF)
    return Certificate(solution, value, lower, value + allowance, 2 * allowance)


def _penalty_slope(economy: Economy, penalty: Penalty, log_prices: Tensor, demand: Tensor) -> Tensor:
    """Where a price has no floor, a slope above the demand would make the bound `-inf`."""
    slope = penalty.slope(log_prices) * (economy.supplies > 0)
    capped = torch.minimum(slope, demand)
    return (
        capped if economy.box is None else torch.where(economy.box.lowest > -LARGEST_LOG_PRICE, slope, capped)
    )


def _relative(appeal: Tensor, smoothing: Tensor) -> tuple[Tensor, Tensor]:
    top = appeal.detach().amax(-1, keepdim=True)
    return top[:, :, 0], ((appeal - top) / smoothing[:, :, None]).clamp(min=-300.0)
