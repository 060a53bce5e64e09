"""A quadratic model as a program.

That is the way to minimise it on a polyhedron. On a box or a simplex it supplies the active set where
guessing has failed, since the steps of an interior-point method hardly depend on the conditioning.
"""

import torch
from torch import Tensor

from ...._core.batch import expand, where
from ...._core.settings import Settings
from ...._maths.polytope import Polytope
from ...program.linear.matrices import joined
from ...program.oracle import exact_solver
from ...program.records import Inputs
from ..regularisers import Entropy
from .hessians import DenseHessian, DiagonalHessian, ImplicitHessian, is_storable
from .model import DAMPING, Minimiser, Model

_STEEPEST = 1e50


def minimise_as_program(model: Model, settings: Settings) -> Minimiser | None:
    """`None` if the Hessian is too large to store."""
    if (hessian := _stored(model)) is None:
        return None
    x, alpha, is_entropic = model.x, model.regulariser.alpha, isinstance(model.regulariser, Entropy)
    damping = DAMPING * model.hessian.majorant if is_entropic else model.damping()
    Q = hessian + torch.diag_embed(damping if is_entropic else damping + alpha)
    q = model.slope - model.hessian.apply(x) - damping * x
    scale = model.weights.amax(1, keepdim=True).square()
    Q, q, inputs = (
        Q / scale[..., None],
        (q / scale).clamp(-_STEEPEST, _STEEPEST),
        model.region.as_constraints(),
    )
    polytope, kink = model.region.as_polytope(), None
    if inputs is not None:
        inputs = inputs._replace(Q=Q, q=q)
    elif polytope is not None and polytope.l1 is not None and bool(polytope.l1.weight.any()):
        inputs, kink = _on_segments(polytope, Q, q, scale)
    else:
        assert polytope is not None
        inputs = _on_box(Q, q, polytope.lo, polytope.hi, polytope.total)
        inputs = _with_entropy(inputs, (alpha / scale)[:, 0]) if is_entropic else inputs
    outcome = exact_solver(settings)(inputs)
    point = outcome.solution.x if kink is None else outcome.solution.x.unflatten(1, (2, -1)).sum(1) + kink
    return Minimiser(where(point.isfinite().all(1), point, x), outcome.converged)


def _stored(model: Model) -> Tensor | None:
    hessian = model.hessian
    if not is_storable(*model.x.shape):
        return None
    if isinstance(hessian, ImplicitHessian):
        hessian.store()
        return None if hessian.stored is None else hessian.stored.matrix
    if isinstance(hessian, DiagonalHessian):
        return torch.diag_embed(hessian.majorant)
    assert isinstance(hessian, DenseHessian)
    return hessian.matrix


def _on_box(Q: Tensor, q: Tensor, lo: Tensor, hi: Tensor, total: Tensor | None) -> Inputs:
    ones = None if total is None else q.new_ones(1, 1, q.shape[1])
    return Inputs(q, q.new_full((1,), torch.nan), Q, A=ones, b=total, lo=lo, hi=hi)


def _on_segments(polytope: Polytope, Q: Tensor, q: Tensor, scale: Tensor) -> tuple[Inputs, Tensor]:
    """`x` is the penalty's kink plus two variables, one for each side of it."""
    below, above = polytope.segments()
    kink = expand(above.floor, len(q))
    q = q + (Q @ kink[..., None])[..., 0]
    total = None if polytope.total is None else polytope.total - kink.sum(1, keepdim=True)
    lo, hi = joined(below.floor - kink, 0 * kink), joined(0 * kink, above.ceiling - kink)
    slopes = joined(q + below.tilt / scale, q + above.tilt / scale)
    return _on_box(Q.repeat(1, 2, 2), slopes, lo, hi, total), kink


def _with_entropy(inputs: Inputs, weight: Tensor) -> Inputs:
    """Only the lower limits have one, so caps that can bind become rows."""
    assert inputs.hi is not None and inputs.b is not None
    ones, uncapped = torch.ones_like(inputs.q[:1]), inputs.hi.masked_fill(inputs.hi > 0, torch.inf)
    if bool((inputs.b > 1).any()):
        inputs = inputs._replace(G=torch.diag_embed(ones), h=ones)
    return inputs._replace(entropy=weight, hi=uncapped)
