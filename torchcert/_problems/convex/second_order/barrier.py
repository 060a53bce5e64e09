"""A primal-dual interior-point method for a quadratic model on a polytope.

Its step count hardly depends on the conditioning, so it supplies the active set where guessing has failed.
Each coordinate is split into one variable for each linear segment of the penalty.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import where
from ...._core.numerics import INF, dot, ratio, safe_log
from ...._maths.polytope import Polytope
from ..regions.polyhedral import BalancedFace, CoordinateFace
from ..regularisers import Entropy
from .model import DAMPING, Model

_MOST_STEPS = 60
_REDUCTION = 1e-13
_TO_BOUNDARY = 0.99
_SIDES = (1.0, -1.0)
"""The sign with which a segment's variable enters its slack to the floor, and to the ceiling."""


class Iterate(NamedTuple):
    x: Tensor
    slacks: Tensor
    """`(batch, side, segment, n)`; 1 where there is no such limit."""
    duals: Tensor
    """Likewise; 0 where there is no such limit."""


def follow_central_path(model: Model, polytope: Polytope) -> Tensor:
    iterate, limited = _start(model, polytope)
    count = limited.sum((1, 2, 3)).clamp(min=1)
    first = gap = (iterate.slacks * iterate.duals).sum((1, 2, 3))
    length = torch.full_like(gap, 0.5)
    for _ in range(_MOST_STEPS):
        running = gap > _REDUCTION * first
        if not bool(running.any()):
            break
        centring = (1 - length).square().clamp(0.02, 0.5)  # a long step shows that the path is near
        direction = _direction(model, polytope, iterate, limited, centring * gap / count)
        shrinkage = torch.maximum(-direction.slacks / iterate.slacks, ratio(-direction.duals, iterate.duals))
        length = _TO_BOUNDARY / shrinkage.amax((1, 2, 3)).clamp(min=_TO_BOUNDARY)
        running = running & length.isfinite()
        moved = (old + length.view(-1, *[1] * (old.dim() - 1)) * new for old, new in zip(iterate, direction))
        iterate = Iterate(*(where(running, new, old) for new, old in zip(moved, iterate)))
        gap = (iterate.slacks * iterate.duals).sum((1, 2, 3)) * running
    return iterate.x


def _start(model: Model, polytope: Polytope) -> tuple[Iterate, Tensor]:
    """A strictly feasible point with centred duals, and which slacks stand for a limit."""
    x, segments = model.x.lerp(model.region.interior, 0.3), polytope.segments()
    floors, ceilings = (
        torch.stack([end.expand_as(x) for end in ends], 1) for ends in list(zip(*segments))[:2]
    )
    parts = x[:, None].clamp(floors, ceilings)
    if len(segments) == 2:  # move both off the kink, which leaves their sum as it is
        room = torch.minimum(parts[:, 0] - floors[:, 0], ceilings[:, 1] - parts[:, 1])
        parts = (
            parts - x.new_tensor(_SIDES)[:, None] * torch.minimum(room / 2, x.abs().mean(-1, True))[:, None]
        )
    slacks = torch.stack([parts - floors, ceilings - parts], 1)
    limited = (slacks < INF) & (slacks > 0).all(1, keepdim=True)
    slacks = torch.where(limited, slacks, 1.0)
    sizes = model.x.abs()
    scale = (
        dot(model.slope.abs(), sizes)
        + polytope.penalty(x)
        + dot(x - model.x, model.hessian.apply(x - model.x))
    )
    return Iterate(x, slacks, limited * (scale / x.shape[-1])[:, None, None, None] / slacks), limited


def _direction(
    model: Model, polytope: Polytope, iterate: Iterate, limited: Tensor, target: Tensor
) -> Iterate:
    """Newton's step towards `slack * dual = target`, with the segments and duals eliminated."""
    (x, slacks, duals), alpha, segments = iterate, model.regulariser.alpha, polytope.segments()
    entropic, majorant = isinstance(model.regulariser, Entropy), model.weights.square()
    slope = model.slope + model.hessian.apply(x - model.x) + alpha * (safe_log(x) if entropic else x)
    curvature = alpha / (x + 1e-300) if entropic else alpha
    pulls, sides = limited * target[:, None, None, None] / slacks, x.new_tensor(_SIDES)[:, None, None]
    forces = torch.stack([s.tilt + torch.zeros_like(x) for s in segments], 1) - (sides * pulls).sum(1)
    moving = torch.stack([(s.ceiling > s.floor).expand_as(x) for s in segments], 1)
    compliances = moving / ((duals / slacks).sum(1) + DAMPING * majorant[:, None])
    compliance = compliances.sum(1)
    shares = ratio(compliances, compliance[:, None])
    force = (shares * forces).sum(1)
    face = (CoordinateFace if polytope.total is None else BalancedFace)(
        compliance / (1 + compliance * (curvature + majorant))
    )
    step = model.hessian.solve(face, majorant, -face.apply((slope + force)[:, None])[:, 0])
    parts = shares * step[:, None] + compliances * (force[:, None] - forces)
    slack_steps = limited * sides * parts[:, None]
    return Iterate(step, slack_steps, pulls - duals * (1 + slack_steps / slacks))
