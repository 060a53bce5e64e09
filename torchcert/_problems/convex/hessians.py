"""The Hessian of `f` at a point: stored where it is small, and otherwise applied through autograd."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._solve.batch import expand, take
from ..._solve.linear import iterate
from ..._solve.numerics import dot, left_product, length, ratio
from ..._solve.operation import recording
from .derivatives import gradient_of, products
from .objective import Cut, Objective
from .probes import coordinate_scales
from .regions import Face
from .regions.base import scattered

_ALWAYS_STORED = 32
_STORED_WORK = 2**32
_STORED_ENTRIES = 2**25
"""Up to this `batch n^3` and `batch n^2`, a factorisation beats conjugate gradients on a hard problem."""

_UNCHANGED = 1e-9
"""A matrix that predicts a product with the Hessian this well is taken to be the Hessian."""

_POWER_STEPS = 8


class Graph:
    """The gradient of `f` at the points of the whole batch, recorded. It keeps `f` as it is now."""

    def __init__(self, objective: Objective, point: Tensor) -> None:
        self.saved_entries, rows = 0, objective.rows
        with recording(self._count):
            self.leaf = rows.spread(objective.lifted(point)).detach().clone().requires_grad_()
            self.value = objective.function(self.leaf.view(*rows.batch, -1)).reshape(-1)
        with recording():
            self.gradient = gradient_of(self.value, self.leaf, create_graph=True)

    def _count(self, tensor: Tensor) -> None:
        """A vectorised pass copies a batch of matrices for each row, but shares a single one."""
        self.saved_entries += tensor.numel() if tensor.dim() != 2 or tensor.requires_grad else 0


@dataclass
class Products:
    """Products with the Hessian of some of a graph's instances."""

    objective: Objective
    graph: Graph
    valid: Tensor | None = None
    """The others get zero, since `f` may be NaN there."""

    def __call__(self, rows: Tensor) -> Tensor:
        graph, objective = self.graph, self.objective
        spread = objective.rows.spread(objective.movable(rows))
        found = products(graph.gradient, graph.leaf, spread, graph.saved_entries)
        found = objective.movable(objective.rows.gather(found))
        return found if self.valid is None else found.masked_fill(~self.valid[:, None, None], 0.0)


@dataclass
class Differences:
    """The same from differences of slopes, for an `f` that autograd cannot differentiate twice."""

    objective: Objective
    cut: Cut

    def __call__(self, rows: Tensor) -> Tensor:
        scales = coordinate_scales(self.objective, self.cut.x) + 1e-3 * length(self.cut.x)[:, None]
        found = []
        for row in rows.unbind(1):
            step = ratio(
                torch.full_like(row[:, :1], 2.0**-24), ratio(row.abs(), scales).amax(-1, keepdim=True)
            )
            found.append(ratio(self.objective.cut(self.cut.x + step * row).slope - self.cut.slope, step))
        return torch.stack(found, 1)


class Hessian(ABC):
    """Subclasses are dataclasses."""

    majorant: Tensor
    """A diagonal that is at least the Hessian."""

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor: ...

    def solve(self, face: Face, shift: Tensor, rhs: Tensor) -> Tensor:
        """`d` with `d + J (H - diag(shift)) d = rhs`, where `J` is the face."""

        def precondition(vector: Tensor) -> Tensor:
            return face.apply(vector[:, None])[:, 0]

        def system(direction: Tensor, preimage: Tensor) -> Tensor:
            return preimage + self.apply(direction) - shift * direction

        pull = shift * rhs - self.apply(rhs)
        return rhs + iterate(system, pull, precondition, 1e-20, 1e-30 * dot(self.majorant * rhs, rhs))[0]


@dataclass
class DiagonalHessian(Hessian):
    majorant: Tensor

    def apply(self, vector: Tensor) -> Tensor:
        return self.majorant * vector


@dataclass
class ImplicitHessian(Hessian):
    products: Products | Differences
    majorant: Tensor

    def apply(self, vector: Tensor) -> Tensor:
        return self.products(vector[:, None])[:, 0]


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
        shifted = expand(self.matrix, len(rhs)).clone(memory_format=torch.contiguous_format)
        shifted.diagonal(dim1=1, dim2=2).sub_(shift)
        system = face.apply(shifted)
        system.diagonal(dim1=1, dim2=2).add_(1.0)
        # Pivoting needs the equations at one scale, and curvatures can be 30 orders of magnitude apart.
        scale = (self.majorant + shift.abs()).sqrt()
        scale = torch.where(shift > 0, scale, 1.0)
        return torch.linalg.solve_ex(system.mul_(scale[:, None]).mT, rhs * scale).result


def hessian_at(objective: Objective, cut: Cut) -> Hessian:
    """The Hessian at a cut, by differences if autograd has no second derivative."""
    findings = objective.function.findings
    if not findings.differenced:
        try:
            return assemble(Products(objective, Graph(objective, cut.point)))
        except RuntimeError:  # f itself has already run, so it is the second derivative that fails
            findings.differenced = True
    return assemble(Differences(objective, cut))


def lacks_second_derivative(objective: Objective, cut: Cut) -> bool:
    """Whether autograd's product with the Hessian is at odds with the change in the slope."""
    direction = (coordinate_scales(objective, cut.x) * (scattered(cut.x.shape[-1], cut.x.device) - 0.3))[
        :, None
    ]
    expected = Differences(objective, cut)(direction)
    try:
        found = Products(objective, Graph(objective, cut.point))(direction)
    except RuntimeError:
        return True
    noise = 1e-6 * cut.slope.abs().amax(-1)
    return bool(((found - expected).abs().amax((1, 2)) > 1e-3 * expected.abs().amax((1, 2)) + noise).any())


def is_separable(objective: Objective, cut: Cut) -> bool:
    """Whether the Hessian is diagonal, so that a Newton step is cheap in any dimension."""
    if objective.function.findings.differenced:
        return False
    probes = _probes(cut.x.shape[-1], cut.x.device)[:, :2]
    try:
        images = Products(objective, Graph(objective, cut.point))(probes.expand(len(cut.x), -1, -1))
    except RuntimeError:
        return False
    first, second = (images / probes).unbind(1)
    return _agree(first, second, first.abs())


def assemble(products: Products | Differences) -> Hessian:
    """The cheapest form that serves. Two products show whether it is diagonal, or the last one stored."""
    objective = products.objective
    findings, rows = objective.function.findings, objective.rows
    size, n, device = len(rows.index), objective.region.interior.shape[-1], rows.index.device
    probes = objective.movable(_probes(n, device)[:, :2].expand(size, 2, n))
    image = products(probes[:, :1])[:, 0]
    if findings.hessian is not None:
        known = findings.hessian if rows.is_whole() else take(findings.hessian, rows.index)
        if _agree(known.apply(probes[:, 0]), image, known.row_sizes):
            return known
    first, second = (
        torch.stack([image, products(probes[:, 1:])[:, 0]], 1) / _probes(n, device)[:, :2]
    ).unbind(1)
    if _agree(first, second, first.abs()):
        return DiagonalHessian(first.clamp(min=0.0))
    if n > _ALWAYS_STORED and (size * n**3 > _STORED_WORK or size * n**2 > _STORED_ENTRIES):
        return ImplicitHessian(products, _estimated_majorant(products, first, second))
    basis = torch.eye(n, dtype=torch.float64, device=device)
    if (
        size > 1
        and objective.region.fixed() is None
        and all(_agree(y, y[:1], y.abs()) for y in (first, second))
    ):
        rounds = -(-n // size)  # the batch shares its Hessian, so each instance can find different rows
        found = products(basis[torch.arange(size * rounds, device=device) % n].view(size, rounds, n))
        matrix = found.reshape(1, -1, n)[:, :n]
    else:
        matrix = products(basis.expand(size, n, n))
    if isinstance(products, Differences):
        matrix = (matrix + matrix.mT).nan_to_num(0.0, 0.0, 0.0) / 2
    hessian = DenseHessian(matrix.contiguous())
    if rows.is_whole():
        findings.hessian = hessian
    return hessian


@functools.lru_cache(maxsize=8)
def _probes(n: int, device: torch.device) -> Tensor:
    """Eight vectors of scattered signs, with entries between 1 and 2 in size."""
    with torch.inference_mode(False):
        spread = scattered(8 * n, device).view(1, 8, n)
        return (1 + spread) * (1 - 2 * (spread * 2**20).long().remainder(2))


def _agree(first: Tensor, second: Tensor, size: Tensor) -> bool:
    return bool(((first - second).abs() <= _UNCHANGED * size).all())


def _estimated_majorant(products: Products | Differences, first: Tensor, second: Tensor) -> Tensor:
    """The rows' norms as random products show them, times the largest eigenvalue in that metric."""
    size, n = first.shape
    signs = _probes(n, first.device)[:, 2:].sign()
    images = torch.cat([products(signs.expand(size, 6, n)), first[:, None], second[:, None]], 1)
    norms = length(images.mT) / 8**0.5
    inverse_roots, vector = ratio(torch.ones_like(norms), norms.sqrt()), signs[:, 0].expand(size, n)
    for _ in range(_POWER_STEPS):
        vector = ratio(vector, length(vector)[:, None])
        vector = inverse_roots * products((inverse_roots * vector)[:, None])[:, 0]
    return 1.5 * length(vector)[:, None] * norms
