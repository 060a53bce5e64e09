"""Sort transport instances by what they need, and choose their tolerances."""

from enum import IntFlag
from typing import NamedTuple

import torch
from torch import Tensor

from ..._costs.base import COST_CAP
from ..._solve.certificate import chosen_tolerance
from ..._solve.certified import INVALID
from ..._solve.numerics import INF, LARGEST_AMOUNT, matrix_dtype, ratio, roundoff, unit, within_range
from ..._solve.settings import Settings
from ..._solve.tuning import FLOAT32_LOG_MASS, NEGLIGIBLE_WEIGHT
from .records import Inputs, Variant
from .survey import Survey, build_cost, survey
from .variants import constraints_of, objective_of
from .variants.base import Constraints, Objective

_FLOAT32_LOG_REG = 40.0
"""Beyond this logarithm of `reg`, its reciprocal times a cost nears the end of float32's range."""


class Route(IntFlag):
    EMPTY = 1
    """Nothing moves."""
    MASKED = 2
    """Some pairs are forbidden, or masked by huge costs."""
    NEGLIGIBLE_WEIGHTS = 4
    FLOAT32 = 8
    """The tolerance leaves room for a float32 certificate."""
    DEFAULT_TOL = 16


class Prepared(NamedTuple):
    inputs: Inputs
    """As given, with `tol` chosen."""
    constraints: Constraints
    objective: Objective
    survey: Survey
    extent: Tensor

    def largest_cost(self) -> Tensor:
        return torch.maximum(self.survey.high, -self.survey.low)

    def float32_allowance(self) -> Tensor:
        """At most what a float32 certificate adds to the gap."""
        return (
            self.constraints.moved
            * unit(torch.float32)
            * (200 * (self.largest_cost() + 28 * self.inputs.reg))
        )


def prepare(inputs: Inputs, variant: Variant, settings: Settings) -> tuple[Tensor, Prepared]:
    inputs = inputs.spanning()
    constraints, objective = constraints_of(inputs), objective_of(variant)
    mass_a, mass_b = inputs.a.sum(-1), inputs.b.sum(-1)
    least = torch.minimum(inputs.a.amin(-1), inputs.b.amin(-1))
    valid = (least >= 0) & _is_in_range(inputs, mass_a, mass_b)
    valid = valid & objective.allows(inputs.reg) & constraints.is_in_range(inputs.reg)
    fits = constraints.fits(mass_a, mass_b, variant.mass_slack)
    negligible = least <= NEGLIGIBLE_WEIGHT * constraints.moved
    padded, any_fit = torch.stack([negligible.any(), (fits | ~valid).any()]).tolist()
    if not any_fit and inputs.progress is None:  # else a kernel has taken those that fit
        raise ValueError(
            constraints.misfit(f"a sums to {mass_a[0].item():.6g} and b to {mass_b[0].item():.6g}")
        )

    cost = survey(build_cost(inputs, variant), inputs.a, constraints.columns.weights, padded=padded)
    prepared = Prepared(inputs, constraints, objective, cost, objective.extent(cost.low, cost.high))
    tol = chosen_tolerance(inputs.tol, _default_tolerance(prepared, mass_b))
    prepared = prepared._replace(inputs=inputs._replace(tol=tol))

    route = Route.MASKED.value * cost.masked + Route.NEGLIGIBLE_WEIGHTS.value * negligible
    route = route + Route.DEFAULT_TOL.value * inputs.tol.isnan()
    if _may_use_float32(prepared, variant, settings):
        route = route + Route.FLOAT32.value * _has_room_for_float32(prepared)
    route = route.masked_fill((constraints.moved == 0) | (mass_b == 0), Route.EMPTY.value)
    return route.masked_fill(~(valid & fits & (cost.low > -COST_CAP)), INVALID), prepared


def _is_in_range(inputs: Inputs, mass_a: Tensor, mass_b: Tensor) -> Tensor:
    """With a larger `error`, a distance may have overflowed, and would read as forbidden."""
    amounts = within_range(torch.stack([mass_a, mass_b])).all(0)
    return amounts & (inputs.reg < INF) & (inputs.error < LARGEST_AMOUNT)


def _default_tolerance(prepared: Prepared, mass_b: Tensor) -> Tensor:
    """The objective's own, but well above what the allowance can come to."""
    inputs, constraints, largest = prepared.inputs, prepared.constraints, prepared.largest_cost()
    moved, entropic = constraints.moved, 40 + mass_b + mass_b.clamp(min=1e-300).log().abs()
    magnitude = moved * (largest + inputs.reg * entropic) + constraints.penalty_magnitude()
    floor = 64 * (roundoff(constraints.terms) * magnitude + moved * inputs.error)
    if inputs.cost is None:  # its exponents are rounded anew at every pass
        floor = floor * (1 + ratio(largest, inputs.reg) / constraints.terms)
    automatic = prepared.objective.tolerance(constraints, inputs.reg, prepared.survey)
    return torch.maximum(automatic * moved, floor + 1e-280)


def _may_use_float32(prepared: Prepared, variant: Variant, settings: Settings) -> bool:
    cost = prepared.inputs.cost
    if cost is None or variant.unregularised or variant.certify or not prepared.constraints.allows_float32:
        return False
    return matrix_dtype(settings.dtype, cost.device) == torch.float32


def _has_room_for_float32(prepared: Prepared) -> Tensor:
    moved, reg = prepared.constraints.moved, prepared.inputs.reg
    noise = moved * unit(torch.float32) * prepared.largest_cost() * prepared.extent / reg  # in the marginals
    roomy = torch.maximum(4 * prepared.float32_allowance(), noise) <= prepared.inputs.tol
    in_range = (moved.log().abs() < FLOAT32_LOG_MASS) & (reg.log().abs() < _FLOAT32_LOG_REG)
    return roomy & in_range & ~prepared.survey.masked
