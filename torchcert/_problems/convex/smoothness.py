"""Tell a kink in `f` from a hard but smooth problem."""

import torch
from torch import Tensor

from ..._solve.numerics import dot, length, ratio
from .hessians import Differences, Graph, Products
from .objective import Cut, Objective
from .probes import coordinate_scales

_REACHES = (1e-1, 1e-3)
"""Half the length of the segments that are searched, relative to `x`."""

_BISECTIONS = 12
_UNEXPLAINED = 16.0
"""At a kink the slope jumps by more than this many times what the curvature on either side accounts for."""


def has_kink(objective: Objective, cut: Cut) -> Tensor:
    """Whether the slope of `f` jumps near a cut, on the line along which the solver would move."""
    region, found = objective.region, torch.zeros_like(cut.value, dtype=torch.bool)
    metric = ratio(length(cut.slope), length(coordinate_scales(objective, cut.x)))[:, None] + 1e-200
    for reach in _REACHES:
        weights = region.admitted((metric / reach).expand_as(cut.x))
        ends = [objective.cut(region.respond(cut.x, sign * cut.slope, weights).point) for sign in (-1, 1)]
        found = found | _jumps(objective, *ends)
    return found


def _jumps(objective: Objective, first: Cut, last: Cut) -> Tensor:
    """Close in on the half in which the slope changes more, until the curvature explains it or it is short."""
    line = last.point - first.point
    whole, found = dot(last.slope - first.slope, line), torch.zeros_like(first.value, dtype=torch.bool)
    for level in range(_BISECTIONS + 1):
        if level in (0, _BISECTIONS):
            step, jump = last.point - first.point, dot(last.slope - first.slope, line)
            explained = torch.maximum(*(_curvature(objective, end, step) for end in (first, last)))
            significant = (jump > 1e-3 * whole) & (jump > 1e-9 * dot(first.slope.abs(), line.abs()))
            sharp = first.secant(last) > _UNEXPLAINED * explained
            found = found | (significant & sharp & (level > 0))
        middle = objective.cut((first.x + last.x) / 2)
        earlier = dot(2 * middle.slope - first.slope - last.slope, line) > 0
        first, last = first.replaced(~earlier, middle), last.replaced(earlier, middle)
    return found


def _curvature(objective: Objective, cut: Cut, step: Tensor) -> Tensor:
    if objective.function.findings.differenced:
        return dot(step, Differences(objective, cut)(step[:, None])[:, 0])
    return dot(step, Products(objective, Graph(objective, cut.point))(step[:, None])[:, 0])
