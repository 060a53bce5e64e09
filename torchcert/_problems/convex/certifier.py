"""The certifier for a user's objective: its value from above, and a cutting plane from below.

docs/proofs.md states what is assumed of `f`, and derives the allowance.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import where
from ..._core.numerics import INF, TINY, UNIT, dot
from .objective import Cut, Objective
from .probes import Neighbourhood, Witnesses


class Plane(NamedTuple):
    """An affine function below `f`, with the magnitudes that its rounding is in proportion to."""

    slope: Tensor
    intercept: Tensor
    slope_size: Tensor
    intercept_size: Tensor

    @classmethod
    def tangent(cls, cut: Cut) -> "Plane":
        return cls(
            cut.slope, cut.value - dot(cut.slope, cut.point), cut.slope.detach().abs(), cut.size().detach()
        )

    @classmethod
    def unpack(cls, packed: Tensor) -> "Plane":
        (slope, intercept), (slope_size, size) = ((half[:, :-1], half[:, -1]) for half in packed.chunk(2, -1))
        return cls(slope, intercept, slope_size, size)

    def pack(self) -> Tensor:
        """One vector per instance, so that the methods can average planes."""
        return torch.cat(
            [self.slope, self.intercept[:, None], self.slope_size, self.intercept_size[:, None]], -1
        )


class Bounds(NamedTuple):
    x: Tensor
    value: Tensor
    lower: Tensor
    upper: Tensor
    slope: Tensor
    """Of the plane that gave `lower`."""
    allowance: Tensor
    """What rounding at the solution adds to each bound."""
    refused: Tensor
    """Where `f` is not finite or not convex, and both bounds are infinite."""
    backward_error: Tensor


def plane_minimum(objective: Objective, plane: Plane, depth: Tensor | float = 0.0) -> Tensor:
    """A lower bound on the problem with `f` replaced by `plane`, an average of `depth` cuts."""
    error = objective.precision + 8 * UNIT * depth
    slope_error = (error[:, None] if isinstance(error, Tensor) else error) * plane.slope_size
    least = objective.regulariser.minimum(objective.region, plane.slope, slope_error)
    return plane.intercept + least - error * plane.intercept_size


def certify_cut(
    objective: Objective, around: Neighbourhood, witnesses: Witnesses, averaged: tuple[Plane, Tensor] | None
) -> Bounds:
    """Bounds from the cut at a feasible point and, if there is one, from an averaged plane and its depth."""
    cut = around.cut
    # On the boundary f may be infinite, or NaN as x log x is. Then the point inside is the solution.
    at_x, slack = objective.value(cut.x), objective.precision * around.size
    jump = (at_x - cut.value - dot(cut.slope, cut.x - cut.point)).detach()
    inset = (cut.x - cut.point).abs()
    # It is also the solution where the whole of x is no larger than the inset, and rounding is no excuse.
    excuse = 1e3 * torch.where(
        cut.x.abs().amax(-1) > 100 * inset.amax(-1), slack, objective.precision * cut.size()
    )
    exact = at_x.isfinite() & (at_x <= cut.value + 2 * dot(cut.slope.abs(), inset) + excuse)
    x = where(exact, cut.x, cut.point)
    value = torch.where(exact, at_x, cut.value) + objective.simple_part(x)
    objective = replace(objective, region=(region := objective.region.holding(x)))

    violation = torch.maximum(around.violation, witnesses.violation(cut, objective.precision))
    lower, slope = plane_minimum(objective, Plane.tangent(cut)), cut.slope
    if averaged is not None:
        plane, depth = averaged
        together = plane_minimum(objective, plane, depth)
        lower, slope = torch.fmax(lower, together), where(together > lower, plane.slope, slope)
    with torch.no_grad():
        # Where f visibly departs from convexity by a little, that is its rounding, and is allowed for.
        violation = torch.fmax(violation, lower - value - slack)
        allowance = slack + witnesses.sag + 4 * (violation + torch.where(exact, jump.abs(), 0.0)) + TINY
        repair = region.repair_cost(x, cut.slope + objective.regulariser.alpha * x)
        refused = ~(cut.finite() & value.isfinite()) | witnesses.rules_out(violation, around.size)
    lower, upper = lower - allowance, value + allowance + repair
    lower, upper = lower.masked_fill(refused, -INF), upper.masked_fill(refused, INF)
    backward_error = torch.zeros_like(slack) + region.backward_error()
    return Bounds(x, value, lower, upper, slope, allowance, refused, backward_error)
