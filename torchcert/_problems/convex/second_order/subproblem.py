"""Minimise a quadratic model: by a kernel or as a program, and otherwise by semismooth Newton steps.

On a polytope a Newton step on `u = respond(u)` is an active-set step. That equation is the stationarity of
the forward-backward envelope, or under an entropy of the dual function, which safeguards the steps.
"""

import torch
from torch import Tensor

from .... import _kernels
from ...._core.batch import take, where
from ...._core.numerics import dot, ratio
from ...._core.settings import Settings
from ..regularisers import Entropy
from .hessians import DenseHessian
from .model import Minimiser, Model
from .programs import minimise_as_program

_REDUCTION = 1e-7
_EXACT = 1e-13
_QUICK_STEPS = 12
"""So many usually find the active set. Without an entropy they are full steps, which can cycle."""
_SAFEGUARDED_STEPS = 60
_MOST_TRIALS = 30


def minimise(model: Model, settings: Settings) -> Minimiser:
    found = _from_kernel(model, settings.backend)
    if model.region.as_constraints() is not None:
        found = minimise_as_program(model, settings)
    if found is None:
        found = _newton_steps(
            model, model.x, _QUICK_STEPS, safeguarded=isinstance(model.regulariser, Entropy)
        )
    if not bool(found.solved.all()):
        rows = (~found.solved).nonzero()[:, 0]
        rest = take(model, rows)
        rough = None if rest.region.as_polytope() is None else minimise_as_program(rest, settings)
        guess = rest.x if rough is None else rough.point
        found.point[rows], found.solved[rows] = _newton_steps(
            rest, guess, _SAFEGUARDED_STEPS, safeguarded=True
        )
    return found


def _from_kernel(model: Model, backend: str) -> Minimiser | None:
    polytope, hessian = model.region.as_polytope(), model.hessian
    if polytope is None or not isinstance(hessian, DenseHessian) or isinstance(model.regulariser, Entropy):
        return None
    kernels = _kernels.load(backend, model.x.device)
    found = kernels and kernels.active_set(
        hessian.matrix, model.slope, model.x, model.regulariser.alpha, model.damping(), polytope
    )
    if not found:
        return None
    point = model.region.feasible(found[0])
    return Minimiser(point, found[1] & ((point - found[0]).norm(dim=-1) <= 1e-9 * point.norm(dim=-1)))


def _newton_steps(model: Model, u: Tensor, steps: int, *, safeguarded: bool) -> Minimiser:
    found = Minimiser(model.x.clone(), torch.zeros_like(model.x[:, 0], dtype=torch.bool))
    index, (point, face) = torch.arange(len(u), device=u.device), model.respond(u)
    goal = _REDUCTION * model.residual(u, point)
    smooth = isinstance(model.regulariser, Entropy)
    was_at_rounding = torch.full_like(found.solved, not smooth)
    for step in range(steps + 1):
        residual = model.residual(u, point)
        at_rounding = residual <= model.rounding(u, face)
        # An entropy's response is so noisy that `u` can still gain from one more step.
        solved = (residual <= goal) | (
            at_rounding & (was_at_rounding | (residual <= _EXACT * model.weights.amax(-1)))
        )
        best = _without_noise(model, u, point) if smooth else point
        found.point[index], found.solved[index] = where(residual.isfinite(), best, model.x), solved
        rows = (~solved & residual.isfinite()).nonzero()[:, 0]
        if len(rows) == 0 or step == steps:
            break
        was_at_rounding = at_rounding[rows] | (not smooth)
        if len(rows) < len(index):
            model, index, u, goal = take((model, index, u, goal), rows)
            point, face = model.respond(u)
        direction = model.solve(face, point - u)
        direction = where(direction.isfinite().all(-1), direction, point - u)
        u = u + (_step_length(model, u, point - u, direction) * direction if safeguarded else direction)
        point, face = model.respond(u)
    return found


def _without_noise(model: Model, u: Tensor, point: Tensor) -> Tensor:
    """A weak entropy's response magnifies the slope's rounding, so where they agree `u` is the better."""
    difference = (point - u).abs()
    noisy = (difference > _EXACT) & (difference < 1e-3 * point.abs())
    return model.region.feasible(torch.where(noisy, u, point)) if bool(noisy.any()) else point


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
