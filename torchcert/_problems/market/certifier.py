"""The market certifier: prices bound the value from above, and bids bound it from below."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._costs.base import WALL
from ..._solve.batch import Tensors
from ..._solve.numerics import INF, dot, entropy, left_product, ratio, roundoff, safe_log


@dataclass
class Economy:
    cost: Tensor
    """Minus the logarithm of the valuations, with `WALL` for goods that a buyer does not want."""
    budgets: Tensor
    supplies: Tensor
    """0 for goods that take no part: absent ones, and unwanted ones whose price is free to fall to 0."""
    smoothing: Tensor
    """`(batch, 1)`, like `penalty`."""
    exact: bool
    box: tuple[Tensor, Tensor] | None
    """Limits on the log prices."""
    penalty: Tensor | None
    anchor: Tensor | None
    """The log reference prices."""

    def clamp(self, log_prices: Tensor) -> Tensor:
        inside = log_prices if self.box is None else log_prices.clamp(*self.box)
        return inside * (self.supplies > 0)

    def appeal(self, log_prices: Tensor) -> Tensor:
        """The logarithm of each buyer's value for money from each good."""
        return -self.cost - log_prices.masked_fill(self.supplies == 0, WALL)[:, None]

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
        if self.penalty is None or self.anchor is None:
            return value
        return value + dot(self.penalty * (self.supplies > 0), (log_prices - self.anchor).square()) / 2

    def constant(self) -> Tensor:
        return dot(self.budgets, safe_log(self.budgets) - 1)

    def allocation(self, log_prices: Tensor, shares: Tensor) -> Tensor:
        """Each good goes out in proportion to the bids, and never beyond its supply."""
        bids = shares * self.budgets[:, :, None] * (self.cost < WALL)
        paid = ratio(bids.sum(1), self.supplies)
        if self.box is not None or self.penalty is not None:  # the market need not clear
            paid = torch.maximum(paid, log_prices.exp() * (self.supplies > 0))
        return ratio(bids, paid[:, None])


def certify_market(economy: Economy, log_prices: Tensor, shares: Tensor) -> Tensors:
    """Bounds from log prices inside the box, and from budget shares whose rows sum to 1."""
    budgets, supplies, wanted = economy.budgets, economy.supplies, economy.cost < WALL
    value = economy.objective(log_prices, None if economy.exact else economy.smoothing)

    log_values = -economy.cost * wanted
    shares = shares * (wanted & (supplies > 0)[:, None])
    stranded = ((shares.sum(-1) - 1).abs() > 1e-9) & (budgets > 0)
    shares = ratio(shares, shares.sum(-1, keepdim=True))
    utility = dot(shares, log_values)
    if not economy.exact:
        utility = utility + economy.smoothing * entropy(shares)
    demand = left_product(budgets, shares)
    lower = dot(budgets, utility) + economy.constant()
    size = dot(supplies * log_prices.exp(), 1 + log_prices.abs())
    if economy.penalty is not None and economy.anchor is not None:  # any slope gives a tangent of the penalty
        slope = economy.penalty * (log_prices - economy.anchor) * (supplies > 0)
        floored = (
            torch.zeros_like(supplies, dtype=torch.bool) if economy.box is None else economy.box[0] > -700
        )
        slope = torch.where(floored, slope, torch.minimum(slope, demand))
        lower = lower - dot(slope, economy.anchor + slope / (2 * economy.penalty))
        size = size + dot(
            economy.penalty * (supplies > 0), (log_prices.abs() + economy.anchor.abs() + 1).square()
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
    return {
        "value": value,
        "lower": (lower - allowance).masked_fill(stranded.any(-1), -INF),
        "upper": value + allowance,
        "allowance": 2 * allowance,
        "prices": log_prices.exp() * (supplies > 0),
        "allocation": economy.allocation(log_prices, shares),
    }


def _relative(appeal: Tensor, smoothing: Tensor) -> tuple[Tensor, Tensor]:
    top = appeal.detach().amax(-1, keepdim=True)
    return top[:, :, 0], ((appeal - top) / smoothing[:, :, None]).clamp(min=-300.0)
