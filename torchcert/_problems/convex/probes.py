"""Further cuts, which tell the scale of `f` around a point and test its convexity."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import dot, ratio
from ..._maths.scale import median
from .objective import Cut, Objective
from .regions.base import scattered

_PROBE_STEP = 2.0**-13
"""Relative to each coordinate: short enough to stay off a steep edge, and long enough to outlast rounding."""

_AT_ORIGIN = 1e-12
"""A point this small, in the domain's units, is within a hundred insets of zero."""

_MOST_CANCELLATION = 1e6
"""Keeps a steep edge or a badly scaled feature from passing for terms that cancel."""

_NON_CONVEX, _NON_CONVEX_HESSIAN = 1e-10, 1e-7
"""A greater violation, relative to the magnitude of `f`, is not put down to rounding. A Hessian has more."""


def coordinate_scales(objective: Objective, x: Tensor) -> Tensor:
    """The size of each coordinate. At the origin `x` gives none, and the domain has to."""
    x, interior = x.detach().abs(), objective.region.interior.abs()
    share = x.amax(-1, keepdim=True) / (interior.amax(-1, keepdim=True) + 1e-300)
    return x + torch.where(share < _AT_ORIGIN, 1e-3, (1e-3 * share).clamp(max=1e-6)) * interior


def violation_between(first: Cut, second: Cut, precision: float) -> Tensor:
    """How far either plane passes above the other's value, beyond what their own magnitudes explain."""
    above = -torch.minimum(first.excess(second), second.excess(first))
    return (above - precision * first.joint_size(second)).nan_to_num(0.0, 0.0, 0.0).clamp(min=0.0)


class Neighbourhood(NamedTuple):
    """`f` around a cut, as seen from one more cut a little further inside."""

    cut: Cut
    variation: Tensor
    """How much the objective's terms change when `x` changes by its own size."""
    size: Tensor
    """Their magnitude."""
    curvature: Tensor
    violation: Tensor

    @classmethod
    def of(cls, objective: Objective, cut: Cut) -> "Neighbourhood":
        region, near = objective.region, Cut(*(field.detach() for field in cut))
        with torch.no_grad():
            scales, inward = coordinate_scales(objective, near.x), region.interior - near.x
            stride = scales * (_PROBE_STEP * (1 + scattered(scales.shape[-1], scales.device)) / 2)
            probe = objective.cut(region.displaced(near.x, (inward / 2).clamp(-stride, stride)))
            probe = near.replaced(probe.finite(), probe)
            step = probe.point - near.point
            # Terms such as x^T Q x can cancel in the value and the slope, but not in the curvature.
            bending = dot((probe.slope - near.slope).abs(), scales) * 2 / _PROBE_STEP
            variation = dot(near.slope.abs(), region.magnitudes(near.point)) + bending
            variation = variation + region.penalty(near.x) + objective.regulariser.size(region, near.x)
            curvature = ratio(near.secant(probe), dot(step, step))
            violation = violation_between(near, probe, objective.precision)
            size = variation + near.value.abs()
            size = size + _hidden_size(objective, near, probe, size)
        return cls(cut, variation, size, curvature, violation)


def _hidden_size(objective: Objective, cut: Cut, probe: Cut, size: Tensor) -> Tensor | float:
    """The magnitude of terms that cancel unseen, as in `exp(x) - 1 - x` near 0, from the noise they leave.

    Third differences of closely spaced values are made of that noise.
    """
    # This ratio finds the curvature even if the probe has run along a valley.
    curvature = ratio((probe.slope - cut.slope).square().sum(-1), cut.secant(probe).abs())
    most = curvature * objective.region.interior.square().sum(-1) / 16  # such terms at the domain's unit
    if not bool((most > size).any()):
        return 0.0
    values = [objective.value(objective.lifted(cut.point.lerp(probe.point, k / 9))) for k in range(4, 9)]
    noise = torch.stack([*values, probe.value]).diff(3, 0).abs().amax(0)
    measured = torch.fmin(16 * noise / objective.precision, most).clamp(min=0.0) * (most > size)
    # A value that is all rounding can repeat by chance, and show no noise. Then the terms count as they are.
    terms = torch.minimum(curvature * cut.point.square().sum(-1) / 16, _MOST_CANCELLATION * size)
    return measured + terms * (cut.value.abs() <= objective.precision * terms)


class Witnesses(NamedTuple):
    """Cuts from across the domain, stacked along a second dimension. They never enter a bound's size."""

    cuts: Cut
    contradiction: Tensor
    """The worst violation that has been seen between any two cuts."""
    sag: Tensor | float = 0.0
    """How far below a tangent the negative curvature in its Hessian can take `f`."""
    dip: Tensor | float = 0.0
    """The like, nearby, if that is more than float32 would leave of a singular one."""

    @classmethod
    def of(cls, cuts: list[Cut], precision: float) -> "Witnesses":
        stacked = Cut(*(torch.stack(fields, 1) for fields in zip(*cuts)))
        rotated = Cut(*(field.roll(1, 1) for field in stacked))
        return cls(stacked, violation_between(stacked, rotated, precision).amax(1))

    def violation(self, cut: Cut, precision: float) -> Tensor:
        own = Cut(*(field.detach()[:, None] for field in cut))
        return torch.maximum(self.contradiction, violation_between(own, self.cuts, precision).amax(1))

    def rules_out(self, violation: Tensor, size: Tensor) -> Tensor:
        """Whether a violation shows that `f` is not convex."""
        typical = median(self.cuts.size().nan_to_num(0.0, 0.0))
        size = torch.maximum(size, typical)
        return (violation - self.sag > _NON_CONVEX * size) | (self.dip > _NON_CONVEX_HESSIAN * size)
