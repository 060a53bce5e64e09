"""Check markets, clear their padding, and choose their tolerances."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import per_instance
from ..._core.numerics import INF, log_weights, roundoff, safe_log
from ..._core.tuning import MARKET_GAP
from ..._costs.base import COST_CAP
from ..._driver.certificate import chosen_tolerance
from ..._ops.certified import INVALID
from .certifier import Economy, Penalty, PriceBox
from .records import Inputs

DEFAULT_TOL = 1
"""The route of the instances that have it."""

_LARGEST_STAKES = 1e302
"""Beyond it the objective could overflow."""


class Prepared(NamedTuple):
    economy: Economy
    tol: Tensor
    init: Tensor | None
    candidate_allocation: Tensor | None


def prepare(inputs: Inputs, exact: bool) -> tuple[Tensor, Prepared]:
    inputs = per_instance(inputs, valuations=inputs.valuations)
    values = _live_valuations(inputs)
    wanted = values > 0
    valid = (wanted.any(-1) | (inputs.budgets == 0)).all(-1) & (exact | (inputs.smoothing > 0))
    valid = valid & (values.amin((1, 2)) >= 0) & (values.amax((1, 2)) < INF)
    for amounts in (inputs.budgets, inputs.supplies, inputs.smoothing[:, None]):
        valid = valid & ((amounts >= 0) & (amounts < INF)).all(-1)
    priced, box, penalty = (wanted & (inputs.budgets > 0)[:, :, None]).any(1), None, None
    if (lowest := inputs.lowest) is not None and (highest := inputs.highest) is not None:
        valid = valid & ((lowest >= 0) & (lowest <= highest) & (lowest < INF) & (highest > 0)).all(-1)
        priced, box = priced | (lowest > 0), PriceBox(log_weights(lowest), safe_log(highest.clamp(max=1e300)))
    if inputs.penalty is not None and inputs.reference is not None:
        positive = torch.cat([inputs.penalty[:, None], inputs.reference], 1)
        valid = valid & ((positive > 0) & (positive < INF)).all(-1)
        priced, penalty = torch.ones_like(priced), Penalty(inputs.penalty[:, None], inputs.reference.log())
    cost, smoothing = torch.where(wanted, -safe_log(values), COST_CAP), inputs.smoothing[:, None]
    economy = Economy(cost, inputs.budgets, inputs.supplies * priced, smoothing, exact, box, penalty)
    money = inputs.budgets.sum(-1)
    stakes = _stakes(inputs, money)
    valid = valid & (stakes < _LARGEST_STAKES)
    tol = chosen_tolerance(inputs.tol, _default_tolerance(inputs, money, stakes, exact))
    return torch.where(valid, DEFAULT_TOL * inputs.tol.isnan(), INVALID), Prepared(
        economy, tol, inputs.init, inputs.candidate_allocation
    )


def _live_valuations(inputs: Inputs) -> Tensor:
    """Padding may hold anything. A buyer without a budget keeps usable valuations, for the slope in it."""
    values, no_budget, no_supply = inputs.valuations.double(), inputs.budgets == 0, inputs.supplies == 0
    if not bool(no_budget.any() | no_supply.any()):
        return values
    garbage = no_budget[:, :, None] & ~((values >= 0) & (values < INF))
    return torch.where(no_supply[:, None] | garbage, 0.0, values)


def _stakes(inputs: Inputs, money: Tensor) -> Tensor:
    """The size of the objective's terms."""
    stakes = money * (100 + inputs.smoothing)
    return stakes if inputs.penalty is None else stakes + 100 * inputs.penalty * inputs.valuations.shape[2]


def _default_tolerance(inputs: Inputs, money: Tensor, stakes: Tensor, exact: bool) -> Tensor:
    automatic = (not exact) * money * (MARKET_GAP * inputs.smoothing.clamp(1e-3, 1.0))
    return torch.maximum(automatic, 64 * roundoff(sum(inputs.valuations.shape[1:])) * stakes + 1e-280)
