"""The quadratic model of `f` at a point, minimised with `h + alpha w` by semismooth Newton steps.

The minimiser is the fixed point of `u -> respond(u)`, one proximal gradient step on the model. On a
polytope a Newton step on that equation is an active-set step. The equation is the stationarity of an
envelope (Patrinos and Bemporad, 2013; the dual function under an entropy), on which steps are safeguarded.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._solve.batch import take, where
from ..._solve.numerics import UNIT, dot, ratio
from .hessians import DenseHessian, Hessian
from .objective import Cut, Objective
from .regions import Face, Region, Response
from .regularisers import Entropy, Regulariser

DAMPING = 1e-11
"""Added to the Hessian in a solve, relative to its diagonal. Less curvature than that counts as flat."""

_LINEAR_STEP = 1e8
"""The longest step of a coordinate without curvature, in units of the size of `x`."""

_REDUCTION = 1e-9
_FULL_STEPS = 12
"""Full steps usually find the active set sooner than safeguarded ones, but they can cycle."""
_MOST_STEPS = 150
_MOST_TRIALS = 40


class Minimiser(NamedTuple):
    point: Tensor
    solved: Tensor


@dataclass
class Model:
    region: Region
    regulariser: Regulariser
    hessian: Hessian
    x: Tensor
    slope: Tensor
    metric: Tensor
    weights: Tensor
    """In which residuals are measured, so that a tiny coordinate of great curvature counts."""

    @classmethod
    def at(cls, objective: Objective, cut: Cut, hessian: Hessian) -> "Model":
        region, regulariser, steepness = objective.region, objective.regulariser, cut.slope.abs()
        extent = (cut.x.abs() + region.interior.abs()).amax(-1, keepdim=True)
        mass = cut.point.abs().sum(-1)
        typical = ratio(dot(steepness, cut.point.abs()) + region.penalty(cut.point), mass)[:, None]
        least = ratio(steepness + typical, _LINEAR_STEP * extent) + 1e-200
        majorant = torch.maximum(hessian.majorant, least)
        metric = regulariser.metric(region, majorant)
        weights = (region.admitted(majorant) + regulariser.alpha).sqrt()
        return cls(region, regulariser, hessian, cut.x, cut.slope, metric, weights)

    def respond(self, u: Tensor) -> Response:
        return self.regulariser.respond(self.region, u, self.slope + self.hessian.apply(u - self.x), self.metric)

    def solve(self, face: Face, rhs: Tensor) -> Tensor:
        return self.hessian.solve(face, self.metric * (1 - DAMPING), rhs)

    def residual(self, u: Tensor, point: Tensor) -> Tensor:
        return ((point - u) * self.weights).abs().amax(-1)

    def rounding(self, u: Tensor, face: Face) -> Tensor:
        """The residual that rounding alone would leave."""
        sizes = u.abs() + self.x.abs()
        slopes = self.slope.abs() + self.hessian.majorant * sizes
        moved = face.apply((slopes * (1 - 2 * (torch.arange(u.shape[-1], device=u.device) % 2)))[:, None])[:, 0]
        return 16 * UNIT * ((sizes + moved.abs()) * self.weights).amax(-1)


def minimise(model: Model, backend: str) -> Minimiser:
    found = _from_kernel(model, backend)
    if found is None:
        return _from_newton_steps(model)
    if not bool(found.solved.all()):
        rows = (~found.solved).nonzero()[:, 0]
        found.point[rows], found.solved[rows] = _from_newton_steps(take(model, rows))
    return found


def _from_kernel(model: Model, backend: str) -> Minimiser | None:
    polytope, hessian = model.region.as_polytope(), model.hessian
    if polytope is None or not isinstance(hessian, DenseHessian) or isinstance(model.regulariser, Entropy):
        return None
    kernels = _kernels.load(backend, model.x.device)
    given = hessian.matrix, model.slope, model.x, model.regulariser.alpha, DAMPING * model.metric
    found = kernels and kernels.active_set(*given, polytope)
    return Minimiser(model.region.feasible(found[0]), found[1]) if found else None


def _from_newton_steps(model: Model) -> Minimiser:
    found = Minimiser(model.x.clone(), torch.zeros_like(model.x[:, 0], dtype=torch.bool))
    index, u = torch.arange(len(model.x), device=model.x.device), model.x
    point, face = model.respond(u)
    goal = _REDUCTION * model.residual(u, point)
    for step in range(_MOST_STEPS + 1):
        residual = model.residual(u, point)
        solved = residual <= torch.maximum(goal, model.rounding(u, face))
        found.point[index], found.solved[index] = where(residual.isfinite(), point, model.x), solved
        rows = (~solved & residual.isfinite()).nonzero()[:, 0]
        if len(rows) == 0 or step == _MOST_STEPS:
            break
        if len(rows) < len(index):
            model, index, u, goal = take((model, index, u, goal), rows)
            point, face = model.respond(u)
        direction = model.solve(face, point - u)
        direction = where(direction.isfinite().all(-1), direction, point - u)
        if step < _FULL_STEPS and not isinstance(model.regulariser, Entropy):
            u = u + direction
        else:
            u = u + _step_length(model, u, point - u, direction) * direction
        point, face = model.respond(u)
    return found


def _step_length(model: Model, u: Tensor, residual: Tensor, direction: Tensor) -> Tensor:
    """A length at which the envelope's slope has fallen to half of its first value or less, or 1."""
    covector = model.hessian.apply(direction) - model.metric * direction
    first = dot(covector, residual)

    def share_left(t: Tensor) -> Tensor:
        moved = u + t[:, None] * direction
        return ratio(dot(covector, model.respond(moved).point - moved) * first.sign(), first.abs())

    low, t = torch.zeros_like(first), torch.ones_like(first)
    high, at_high = t, share_left(t)
    searching, guess = at_high < -0.1, 1 / (1 - at_high)
    for _ in range(_MOST_TRIALS):
        if not bool(searching.any()):
            break
        halfway = torch.where(high > 16 * low, (low * high).sqrt().clamp(min=high / 1024), (low + high) / 2)
        t = torch.where(searching, torch.where((guess > low) & (guess < high), guess, halfway), t)
        share = share_left(t)
        searching, beyond = searching & (share.abs() > 0.5), share < 0
        # Past a kink the slope is nearly linear again, so two points beyond the root aim well.
        guess = torch.where(beyond, t + share * (t - high) / (at_high - share), -1.0)
        low, high, at_high = (torch.where(beyond, *pair) for pair in ((low, t), (t, high), (share, at_high)))
    return t[:, None]
