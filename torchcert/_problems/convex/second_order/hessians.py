"""The Hessian of `f` at a point, in the cheapest form that serves: diagonal, stored, or as products."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ...._core.batch import expand, take
from ...._core.numerics import dot, left_product, length, ratio
from ...._maths.linear import Map, iterate, solve_by_lu
from ..objective import Cut, Objective
from ..regions import Face
from ..regions.base import scattered
from ..regions.polyhedral import BalancedFace, CoordinateFace
from .curvature import Differences, Products, products_at

_ALWAYS_STORED, _STORED_ENTRIES = 32, 2**26
"""A dimension, and the most entries in the matrices of a batch."""

_DISPATCH, _PASSES = 300_000, 30
"""A first-order step costs as much as reading so many entries, so many passes over `x`, and `f`'s data."""

_FACTORISING, _MULTIPLYING = 1 / 4000, 1 / 500
"""In entries that a whole first-order solve reads at each step: `n^3` of the model's solve, and an entry that
one of the Hessian's products reads. They are measured, so that neither way is much slower where they meet."""

_UNCHANGED = 1e-9
"""A matrix that predicts a product with the Hessian this well is taken to be the Hessian."""

_SHRINK = 1e-18
"""Of the squared residual, in conjugate gradients."""

_POWER_STEPS = 5


class Hessian(ABC):
    """Subclasses are dataclasses."""

    majorant: Tensor
    """A diagonal that is at least the Hessian."""

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor: ...

    def solve(self, face: Face, shift: Tensor, rhs: Tensor) -> Tensor:
        """`d` with `d + J (H - diag(shift)) d = rhs`, where `J` is the face."""
        return self._iterate(face, shift, rhs, None)[0]

    def _iterate(
        self, face: Face, shift: Tensor, rhs: Tensor, most_steps: int | None
    ) -> tuple[Tensor, Tensor]:
        """`solve` by conjugate gradients, and where they got there."""

        def precondition(vector: Tensor) -> Tensor:
            return face.apply(vector[:, None])[:, 0]

        pull, noise = shift * rhs - self.apply(rhs), 1e-30 * dot(self.majorant * rhs, rhs)
        along = _along_face(precondition, shift, pull)

        def system(direction: Tensor, preimage: Tensor) -> Tensor:
            return along(preimage + self.apply(direction) - shift * direction)

        correction, first, last = iterate(system, along(pull), precondition, _SHRINK, noise, most_steps)
        return rhs + correction, last.abs() <= torch.maximum(_SHRINK * first, noise)


def _along_face(face: Map, metric: Tensor, probe: Tensor) -> Map:
    """Takes from a residual the part that a face drops, if that is a multiple of a projection.

    Conjugate gradients would let that part grow, until its rounding swamps the rest.
    """
    once = face(probe)
    twice = face(metric * once)
    share = ratio(dot(twice, metric * once), dot(once, metric * once))[:, None]
    is_flat = (share > 0) & (length(twice - share * once) <= _UNCHANGED * length(twice))[:, None]
    if not bool(is_flat.any()):
        return lambda residual: residual
    return lambda residual: torch.where(is_flat, ratio(metric * face(residual), share), residual)


@dataclass
class DiagonalHessian(Hessian):
    majorant: Tensor
    signed: Tensor
    """With any negative entries, which the model leaves out."""

    def apply(self, vector: Tensor) -> Tensor:
        return self.majorant * vector


@dataclass(init=False)
class DenseHessian(Hessian):
    matrix: Tensor
    majorant: Tensor
    row_sizes: Tensor

    def __init__(self, matrix: Tensor) -> None:
        """Gershgorin's bound, after scaling to a unit diagonal."""
        roots = matrix.diagonal(dim1=1, dim2=2).abs().sqrt()
        ones = torch.ones_like(roots)
        scaled, self.row_sizes = (torch.stack([ratio(ones, roots), ones], 1) @ matrix.abs()).unbind(1)
        self.matrix, self.majorant = matrix, 1.01 * roots * scaled

    def apply(self, vector: Tensor) -> Tensor:
        return left_product(vector, self.matrix)

    def solve(self, face: Face, shift: Tensor, rhs: Tensor) -> Tensor:
        (size, n), at_once = rhs.shape, _STORED_ENTRIES // rhs.shape[1] ** 2
        if not is_storable(size, n):  # the batch shares the matrix, but not these systems
            if not isinstance(face, (CoordinateFace, BalancedFace)):
                return super().solve(face, shift, rhs)
            chunks = torch.arange(size, device=rhs.device).split(at_once)
            return torch.cat([self.solve(*take((face, shift, rhs), rows)) for rows in chunks])
        shifted = expand(self.matrix, len(rhs)).clone(memory_format=torch.contiguous_format)
        shifted.diagonal(dim1=1, dim2=2).sub_(shift)
        system = face.apply(shifted)
        system.diagonal(dim1=1, dim2=2).add_(1.0)
        # Pivoting needs the equations at one scale, and curvatures can be 30 orders of magnitude apart.
        scale = (self.majorant + shift.abs()).sqrt()
        scale = torch.where(shift > 0, scale, 1.0)
        return solve_by_lu(system.mul_(scale[:, None]).mT, rhs * scale)


@dataclass
class ImplicitHessian(Hessian):
    """It is stored after all, if it can be, once a solve has taken as many products as that would."""

    products: Products | Differences
    majorant: Tensor
    stored: DenseHessian | None = None

    def apply(self, vector: Tensor) -> Tensor:
        return self.products(vector[:, None])[:, 0] if self.stored is None else self.stored.apply(vector)

    def solve(self, face: Face, shift: Tensor, rhs: Tensor) -> Tensor:
        if self.stored is None:
            storable = is_storable(*rhs.shape)
            solution, reached = self._iterate(face, shift, rhs, rhs.shape[1] if storable else None)
            if not storable or bool(reached.all()):
                return solution
            self.products.objective.function.findings.ill_conditioned = True
            self.store()
        assert self.stored is not None
        return self.stored.solve(face, shift, rhs)

    def store(self) -> None:
        """If it can be."""
        if self.stored is None and is_storable(*self.majorant.shape):
            self.stored = _stored(self.products, shared=False)


def hessian_at(objective: Objective, cut: Cut) -> Hessian:
    try:
        return assemble(products_at(objective, cut))
    except RuntimeError:  # f itself has already run, so it is autograd's second derivative that fails
        if objective.function.findings.differenced:
            raise
        objective.function.findings.differenced = True
    return assemble(products_at(objective, cut))


def is_cheap(objective: Objective, cut: Cut) -> bool:
    """Whether a Newton step costs less than the first-order steps that it saves."""
    return cut.x.shape[1] <= _ALWAYS_STORED or not isinstance(hessian_at(objective, cut), ImplicitHessian)


def assemble(products: Products | Differences) -> Hessian:
    """Two products show whether the Hessian is the last one stored, diagonal, or shared by the batch."""
    objective, first = products.objective, _diagonal_estimate(products, 0)
    findings, rows, (size, n) = objective.function.findings, objective.rows, first.shape
    if findings.hessian is not None:
        known, probe = findings.hessian, probe_vectors(n, first.device)[:, 0]
        known = known if rows.is_whole() else take(known, rows.index)
        if _agree(known.apply(objective.movable(probe.expand(size, n))), first * probe, known.row_sizes):
            return known
    second = _diagonal_estimate(products, 1)
    if _agree(first, second, first.abs()):
        return DiagonalHessian(first.clamp(min=0.0), first)
    shared = (
        size > 1
        and objective.region.fixed() is None
        and all(_agree(y, y[:1], y.abs()) for y in (first, second))
    )
    storing = _FACTORISING * size * n**3 + _MULTIPLYING * -(-n // (size if shared else 1)) * products.cost
    pays = storing <= _DISPATCH + _PASSES * size * n + products.cost + products.shared_cost
    pays = pays or findings.ill_conditioned or objective.region.as_constraints() is not None
    if (pays or n <= _ALWAYS_STORED) and is_storable(1 if shared else size, n):
        return _stored(products, shared=shared)
    return ImplicitHessian(products, _estimated_majorant(products, first, second))


def is_storable(size: int, n: int) -> bool:
    return n <= _ALWAYS_STORED or size * n**2 <= _STORED_ENTRIES


def _diagonal_estimate(products: Products | Differences, probe: int) -> Tensor:
    """A product divided by its vector: the diagonal itself, if the Hessian has nothing else."""
    index, n = products.objective.rows.index, products.objective.region.interior.shape[-1]
    vector = probe_vectors(n, index.device)[:, probe, None]
    return (products(vector.expand(len(index), 1, n)) / vector)[:, 0]


def _stored(products: Products | Differences, *, shared: bool) -> DenseHessian:
    objective = products.objective
    size, n, device = (
        len(objective.rows.index),
        objective.region.interior.shape[-1],
        objective.rows.index.device,
    )
    basis = torch.eye(n, dtype=torch.float64, device=device)
    if shared:  # each instance can find different rows
        rounds = -(-n // size)
        found = products(basis[torch.arange(size * rounds, device=device) % n].view(size, rounds, n))
        matrix = found.reshape(1, -1, n)[:, :n]
    else:
        matrix = products(basis.expand(size, n, n))
    if isinstance(products, Differences):
        matrix = (matrix + matrix.mT).nan_to_num(0.0, 0.0, 0.0) / 2
    hessian = DenseHessian(matrix.contiguous())
    if objective.rows.is_whole():
        objective.function.findings.hessian = hessian
    return hessian


@functools.lru_cache(maxsize=8)
def probe_vectors(n: int, device: torch.device) -> Tensor:
    """Six vectors of scattered signs, with entries between 1 and 2 in size."""
    with torch.inference_mode(False):
        spread = scattered(6 * n, device).view(1, 6, n)
        return (1 + spread) * (1 - 2 * (spread * 2**20).long().remainder(2))


def _agree(first: Tensor, second: Tensor, size: Tensor) -> bool:
    return bool(((first - second).abs() <= _UNCHANGED * size).all())


def _estimated_majorant(products: Products | Differences, first: Tensor, second: Tensor) -> Tensor:
    """The rows' norms as random products show them, times the largest eigenvalue in that metric."""
    size, n = first.shape
    signs = probe_vectors(n, first.device)[:, 2:].sign()
    images = torch.cat([products(signs.expand(size, 4, n)), first[:, None], second[:, None]], 1)
    norms = length(images.mT) / 6**0.5
    inverse_roots, vector = ratio(torch.ones_like(norms), norms.sqrt()), signs[:, 0].expand(size, n)
    for _ in range(_POWER_STEPS):
        vector = ratio(vector, length(vector)[:, None])
        vector = inverse_roots * products((inverse_roots * vector)[:, None])[:, 0]
    return 2 * length(vector)[:, None] * norms
