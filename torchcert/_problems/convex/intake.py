"""Bind a call's function and domain, and find a point at which `f` is finite and tame."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.batch import expand, where
from ..._core.numerics import INF, dot
from ..._ops.autograd import recording
from ...status import Status
from .evaluation.derivatives import gradient_of
from .evaluation.function import Function, StaticOptions
from .evaluation.rows import Rows
from .objective import Cut, Objective
from .probes import Witnesses
from .records import Inputs
from .regions import bind
from .regions.base import scattered
from .regularisers import Entropy, Regulariser, Unregularised
from .second_order.curvature import lacks_second_derivative

_MASK_SLOPE = 1e8
"""A start is tried with the coordinates that are steeper than this at zero."""

_FURTHEST_START = 1e6

_LIFT = 1e-150
"""Its logarithm, its root and its reciprocal's square are finite."""


@dataclass
class Instances:
    objective: Objective
    start: Cut
    witnesses: Witnesses
    tol: Tensor
    """NaN for the default."""


def read_objective(inputs: Inputs, static: StaticOptions) -> tuple[Objective, Tensor]:
    """The objective on the whole batch, and the status that the domain and `alpha` force, or 0."""
    alpha = inputs.alpha
    with recording():  # so that copies of inference tensors can be saved for the gradient of f
        function, rows = Function(static, inputs.held), Rows.every(static.batch, alpha.device)
        if static.findings.binding is None:
            static.findings.binding = bind(static.domain, rows, must_be_bounded=static.unregularised)
    region, verdict = static.findings.binding
    valid = ((alpha > 0) & (alpha < INF)) | static.unregularised
    kind = Unregularised if static.unregularised else Entropy if region.entropic else Regulariser
    usable = alpha if static.unregularised else torch.where(valid, alpha, 1.0)
    return Objective(function, region, kind(usable[:, None]), rows), verdict.masked_fill(
        ~valid, Status.INVALID_INPUT
    )


def prepare(inputs: Inputs, static: StaticOptions, *, at_centre: bool) -> tuple[Instances, Tensor]:
    """The instances, and their verdicts. Unless `at_centre`, the start is wherever `f` looks tamest."""
    objective, verdict = read_objective(inputs, static)
    size = len(verdict)
    with torch.no_grad():
        region = objective.region
        interior = objective.cut(expand(region.interior, size), screened=True)
        tame = bool((interior.slope.abs().amax(-1) + interior.value.abs() < _MASK_SLOPE).all())
        if not tame and not bool((interior.finite() & (interior.slope.abs().amax(-1) < 1e300)).all()):
            static.findings.masking = True
            interior = objective.cut(interior.x)
        if (fixed := region.fixed()) is not None:
            objective, interior = _lift_masked(objective, interior, fixed)
        if not tame:
            objective, interior = _clear_masks(objective, interior)
        if static.findings.custom_backward and lacks_second_derivative(objective, interior):
            static.findings.differenced = True
        centre = objective.cut(expand(region.centre(), size))
        start = centre.replaced(~(centre.finite() if at_centre else _is_tamer(centre, interior)), interior)
        if not bool(start.finite().all()):
            start = _seek_finite(objective, start, static.radius)
        cuts = [interior, centre, _edge(objective, start, static.radius)]
        witnesses = Witnesses.of(cuts, objective.precision)
    if inputs.init is not None:
        start = _from_guess(objective, inputs.init, start)
    verdict = verdict.masked_fill((verdict == 0) & ~start.finite(), Status.INVALID_INPUT)
    return Instances(objective, start, witnesses, inputs.tol), verdict


def _from_guess(objective: Objective, guess: Tensor, fallback: Cut) -> Cut:
    """The cut at a caller's point, or `fallback` where `f` is not finite there."""
    cut = objective.cut(objective.region.feasible(guess.double().nan_to_num(0.0).clamp(-1e100, 1e100)))
    return cut if bool(cut.finite().all()) else objective.cut(where(cut.finite(), cut.x, fallback.x))


def _seek_finite(objective: Objective, start: Cut, radius: float) -> Cut:
    """Try points ever further along the diagonal, for an `f` that is not finite near the origin."""
    region, reach = objective.region, 1.0
    while reach < min(4 * radius, _FURTHEST_START) and not bool(start.finite().all()):
        for sign in (1, -1):
            far = region.displaced(region.interior, torch.full_like(region.interior, sign * reach))
            cut = objective.cut(expand(region.interior.lerp(far, 0.99), len(start.x)))
            start = start.replaced(cut.finite() & ~start.finite(), cut)
        reach *= 4
    return start


def _clear_masks(objective: Objective, interior: Cut) -> tuple[Objective, Cut]:
    """Arrange for infinite or huge slopes to meet exact zeros, and start with those coordinates at zero."""
    region, steep = objective.region, interior.slope > _MASK_SLOPE
    objective = dataclasses.replace(objective, region=region.without_masks(interior.slope))
    metric = region.admitted(torch.ones_like(interior.x))
    pushed = region.respond(
        interior.x, _MASK_SLOPE * (steep & (objective.region.inset < region.inset)).double(), metric
    )
    here, there = objective.cut(interior.x), objective.cut(pushed.point)
    return objective, here.replaced(objective.total(there) < objective.total(here), there)


def _lift_masked(objective: Objective, cut: Cut, fixed: Tensor) -> tuple[Objective, Cut]:
    """Lift the coordinates that are held at zero and have no slope there, unless `f` itself is infinite."""
    with recording():
        leaf = cut.point.clone().requires_grad_()
        value = objective.value(leaf)
        slope = gradient_of(value, leaf, create_graph=False)
    lifted = fixed & (cut.x == 0) & ~slope.isfinite() & (value != INF)[:, None]
    if not bool(lifted.any()):
        return objective, cut
    objective = dataclasses.replace(objective, lift=_LIFT * lifted.double())
    return objective, objective.cut(cut.x)


def _is_tamer(cut: Cut, other: Cut) -> Tensor:
    """Of two points, the one with the lesser slope along their line is the further from any steep edge."""
    line = other.point - cut.point
    return cut.finite() & ~(other.finite() & (dot(other.slope, line).abs() < dot(cut.slope, line).abs()))


def _edge(objective: Objective, start: Cut, radius: float) -> Cut:
    """A cut far downhill, where a lack of convexity is the most likely to show."""
    sideways = scattered(start.x.shape[-1], start.x.device) - 0.6
    downhill = where(start.slope.any(-1), -start.slope, sideways).nan_to_num(0.0, 0.0, 0.0)
    reach = 4 * (radius if radius < INF else 1 + start.x.norm(dim=-1, keepdim=True))
    move = reach * downhill / (downhill.abs().amax(-1, keepdim=True) + 1e-300)
    return objective.cut(objective.region.displaced(start.x, move))
