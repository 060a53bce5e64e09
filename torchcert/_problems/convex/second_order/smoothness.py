"""Tell a kink in `f` from a hard but smooth problem."""

import torch
from torch import Tensor

from ...._core.numerics import dot, length, ratio
from ..objective import Cut, Objective
from ..probes import coordinate_scales
from .curvature import products_at

_SEARCHES = ((1e-1, 12), (1e-3, 0), (1e-3, 12))
"""Half the length of a segment about `x`, relative to it, and how often that segment is halved.

Halving finds a crease. A cone's tip, as of a norm, is missed by every line, and shows only from afar.
"""

_UNEXPLAINED = 16.0
"""At a kink the slope jumps by more than this many times what the curvature on either side accounts for."""


def has_kink(objective: Objective, cut: Cut) -> Tensor:
    """Whether the slope of `f` jumps near a cut, on the line along which the solver would move."""
    region, found = objective.region, torch.zeros_like(cut.value, dtype=torch.bool)
    metric = ratio(length(cut.slope), length(coordinate_scales(objective, cut.x)))[:, None] + 1e-200
    for reach, halvings in _SEARCHES:
        weights = region.admitted((metric / reach).expand_as(cut.x))
        first, last = (
            objective.cut(region.respond(cut.x, sign * cut.slope, weights).point) for sign in (-1, 1)
        )
        found = found | _jumps(objective, first, last, halvings)
    return found


def _jumps(objective: Objective, first: Cut, last: Cut, halvings: int) -> Tensor:
    """Close in on the half in which the slope changes more, and see if curvature explains the rest."""
    line = last.point - first.point
    least = torch.maximum(1e-3 * first.secant(last), 1e-9 * dot(first.slope.abs(), line.abs()))
    for _ in range(halvings):
        middle = objective.cut((first.x + last.x) / 2)
        earlier = dot(2 * middle.slope - first.slope - last.slope, line) > 0
        first, last = first.replaced(~earlier, middle), last.replaced(earlier, middle)
    explained = torch.maximum(
        *(_curvature(objective, end, last.point - first.point) for end in (first, last))
    )
    return (dot(last.slope - first.slope, line) > least) & (first.secant(last) > _UNEXPLAINED * explained)


def _curvature(objective: Objective, cut: Cut, step: Tensor) -> Tensor:
    return dot(step, products_at(objective, cut)(step[:, None])[:, 0])
