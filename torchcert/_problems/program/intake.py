"""Check a call's values, prove its curvature, and pose it at unit scale."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import batch_size, expand
from ..._core.numerics import INF, LARGEST_AMOUNT, ratio
from ..._core.tuning import DATA_ROUNDINGS, LEAST_BACKWARD_ERROR
from .linear.definite import least_eigenvalue
from .linear.matrices import Dense, Matrix, Sparse, joined, stacked
from .program import FAR, Point, Program
from .records import Inputs
from .scaling import Units, at_unit_scale

LARGEST_ENTRY = 1e60

_SPARSE_SHARE, _WORTH_LISTING = 0.1, 2**10
"""A dense matrix with at most this share of entries, and at least this size, is treated as sparse."""


class Curvature(NamedTuple):
    modulus: Tensor
    """A diagonal that is proven to be at most `Q`. It is negative if `Q` is singular but for rounding."""
    deficit: Tensor
    """How negative it is, relative to the terms of its row."""


@dataclass(frozen=True)
class Prepared:
    program: Program
    units: Units
    curvature: Curvature
    tol: Tensor
    """NaN for the default."""
    guess: Point | None
    allowed: float
    """The largest backward error under which a bound counts."""


def allowed_error(precision: float) -> float:
    return max(LEAST_BACKWARD_ERROR, DATA_ROUNDINGS * precision)


def read_matrix(values: Tensor | None, places: Tensor | None, like: Tensor, rows: int) -> Matrix:
    shape = rows, like.shape[-1]
    if values is None:
        return Sparse.zeros(like, *shape)
    if places is None:
        return Dense.of(values)
    return Sparse(values[:, 0], shape, max(shape), places[:1, 0], places[:1, 1])


def read_program(inputs: Inputs, size: int) -> Program:
    q, m = expand(inputs.q, size), inputs.row_count()
    A = read_matrix(inputs.A, inputs.A_places, q, inputs.equations())
    G = read_matrix(inputs.G, inputs.G_places, q, inputs.inequalities())
    rhs = joined(q[:, :0], *(own for own in (inputs.b, inputs.h) if own is not None)).clamp(max=FAR)
    lo, hi = (
        torch.full_like(q, far) if own is None else expand(own, size).clamp(-FAR, FAR)
        for own, far in ((inputs.lo, -FAR), (inputs.hi, FAR))
    )
    is_equation = (torch.arange(m, device=q.device) < inputs.equations()).expand(size, m)
    Q = _listed(read_matrix(inputs.Q, inputs.Q_places, q, q.shape[1]).symmetric())
    entropy = None if inputs.entropy is None else expand(inputs.entropy, size)[:, None]
    return Program(Q, q.new_ones(size, 1), q, _listed(stacked(A, G)), rhs, is_equation, lo, hi, entropy)


def prepare(inputs: Inputs, precision: float) -> tuple[Tensor, Prepared]:
    """Which instances are valid, and all of them."""
    size, allowed = batch_size(inputs), allowed_error(precision)
    valid = expand(has_valid_entries(inputs), size)
    if not bool(valid.all()):
        floats = {name: own for name, own in inputs._asdict().items() if own is not None and name != "tol"}
        inputs = inputs._replace(**{name: _tamed(own) for name, own in floats.items()})
    guess = None
    if inputs.init is not None and inputs.init_duals is not None:
        guess = Point(expand(inputs.init, size), expand(inputs.init_duals, size))
    prepared = pose(read_program(inputs, size), expand(inputs.tol, size), guess, allowed)
    return valid & (prepared.curvature.deficit.amax(1) <= allowed), prepared


def pose(given: Program, tol: Tensor, guess: Point | None, allowed: float) -> Prepared:
    program, units = at_unit_scale(given)
    guess = None if guess is None else program.admitted(units.scaled(guess))
    return Prepared(program, units, prove_curvature(program, allowed), tol, guess, allowed)


def has_valid_entries(inputs: Inputs) -> Tensor:
    """A limit or an entry of `h` may be infinite on its open side."""
    valid = torch.ones_like(inputs.tol, dtype=torch.bool)
    sizes = [own.abs() for own in (inputs.q, inputs.Q, inputs.G, inputs.A, inputs.b) if own is not None]
    sizes += [
        sign * own for own, sign in ((inputs.h, -1), (inputs.lo, 1), (inputs.hi, -1)) if own is not None
    ]
    if inputs.entropy is not None:
        valid = valid & (inputs.entropy > 1 / LARGEST_AMOUNT) & (inputs.entropy < LARGEST_ENTRY)
        sizes += [own.abs().nan_to_num(posinf=0.0) for own in (inputs.lo, inputs.hi) if own is not None]
    for own in sizes:
        valid = valid & (own < LARGEST_ENTRY).flatten(1).all(1)
    return valid


@torch.no_grad()
def prove_curvature(program: Program, allowed: float) -> Curvature:
    """In the metric of the diagonal, so that the variables' units do not matter."""
    Q, diagonal = program.Q, program.Q.diagonal()
    inverse_roots = ratio(torch.ones_like(diagonal), diagonal.sqrt())
    even = Q.scaled(inverse_roots, inverse_roots)
    sums = even.magnitudes().row_sums().clamp(min=1.0)
    least = least_eigenvalue(even, allowed / 2 * sums.masked_fill(diagonal == 0, INF).amin(1).clamp(max=1e3))
    is_lopsided = (diagonal <= 0) & (Q.magnitudes().row_maxima() > 0)
    deficit = ((-least).relu()[:, None] * (diagonal > 0) / sums).masked_fill(is_lopsided, INF)
    return Curvature(least[:, None] * program.weight * diagonal, expand(deficit, len(program.q)))


def _listed(matrix: Matrix) -> Matrix:
    entries = matrix.shape[0] * matrix.shape[1]
    if isinstance(matrix, Sparse):
        return Sparse.of(matrix.values, matrix.rows[0], matrix.columns[0], matrix.shape)
    if entries < _WORTH_LISTING or matrix.values.requires_grad:
        return matrix
    return matrix.sparse() if int(matrix.values.any(0).sum()) <= _SPARSE_SHARE * entries else matrix


def _tamed(entries: Tensor) -> Tensor:
    """An invalid instance is set aside, but must not upset what the batch does together."""
    return entries.nan_to_num(0.0, INF, -INF) if entries.is_floating_point() else entries
