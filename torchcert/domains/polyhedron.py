"""The set that linear constraints leave."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.conversion import as_tensor, is_shape_only
from .._core.numerics import INF
from .._core.settings import Settings
from .._problems.program.intake import has_valid_entries
from .._problems.program.operation import SolveProgram
from .._problems.program.oracle import exact_solver, minimise_separable, project
from .._problems.program.records import Inputs
from .base import Domain, _count, _held
from .boxes import _radius

_RANKS = {"G": 2, "h": 1, "A": 2, "b": 1, "lo": 1, "hi": 1}


class Polyhedron(Domain):
    r"""Vectors that meet linear constraints, any of which may be left out.

    .. math::
        G x \le h, \quad A x = b, \quad \mathrm{lo} \le x \le \mathrm{hi}

    A layer whose `alpha` is 0 needs the set to be bounded. An instance whose set is empty is `INFEASIBLE`.

    Args:
        G: The rows of the inequalities, `(..., m, n)`. A sparse matrix is stored dense.
        h: Their right-hand sides: a number, or `(..., m)`. They may be infinite.
        A: The rows of the equations, `(..., p, n)`.
        b: Their right-hand sides: a number, or `(..., p)`.
        lo: The lower limits: a number, or `(..., n)`. They may be infinite.
        hi: The upper limits, likewise.
        n: The vectors' length, which is needed only if no other argument shows it.

    Example:
        >>> import torch, torchcert as tc
        >>> triangle = tc.Polyhedron(G=[[1.0, 2.0]], h=[4.0], lo=0)
        >>> tc.ConvexLayer(lambda x: -x.log().sum(-1), triangle)().x
        tensor([2., 1.])
    """

    G: Tensor | None
    h: Tensor | None
    A: Tensor | None
    b: Tensor | None
    lo: Tensor | None
    hi: Tensor | None
    _settings = Settings("Polyhedron", 0, "taa", "auto", "warn", True, False, True)
    """A layer puts its own on the copy that it solves on."""

    def __init__(
        self,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lo: Any = None,
        hi: Any = None,
        n: int | None = None,
    ) -> None:
        given = {name: own for name, own in zip(_RANKS, (G, h, A, b, lo, hi)) if own is not None}
        for pair in ("G", "h"), ("A", "b"), ("h", "G"), ("b", "A"):
            if pair[0] in given and pair[1] not in given:
                raise ValueError(f"{pair[0]} needs {pair[1]}; pass both, or neither.")
        tensors = {name: as_tensor(name, own) for name, own in given.items()}
        is_narrow = any(own.is_floating_point() and own.dtype != torch.float64 for own in tensors.values())
        self._precision = torch.finfo(torch.float32 if is_narrow else torch.float64).eps
        vars(self).update(dict.fromkeys(_RANKS) | {name: _held(own) for name, own in tensors.items()})
        self.shape, self.batch_shape = _shapes(tensors, n)
        self.radius = INF
        if any(map(is_shape_only, tensors.values())):
            return
        with torch.no_grad():
            constraints = self._constraints(self.batch_shape, _device(tensors))
            if not bool(has_valid_entries(constraints).all()):
                raise ValueError(
                    "G, A and b must be finite, and h, lo and hi may be infinite only where that lifts a "
                    "limit. None may have a NaN."
                )
            if constraints.lo is not None and constraints.hi is not None:
                self.radius = _radius(torch.maximum(constraints.lo.abs(), constraints.hi.abs()))

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        batch, constraints, point = self._flattened(point)
        return project(self._solver(), constraints, point).solution.x.reshape(*batch, self.size)

    def minimum(self, slope: Tensor) -> Tensor:
        batch, constraints, slope = self._flattened(slope)
        return minimise_separable(self._solver(), constraints, None, slope).lower.reshape(batch)

    def regularised_minimum(self, slope: Tensor, alpha: Tensor) -> Tensor:
        batch, constraints, slope = self._flattened(slope / alpha)
        return alpha[..., 0] * project(self._solver(), constraints, -slope).lower.reshape(batch)

    def _rebuilt(self) -> Domain:
        twin = Polyhedron(self.G, self.h, self.A, self.b, self.lo, self.hi, self.size)
        twin._precision = max(twin._precision, self._precision)
        return twin

    def _solver(self) -> SolveProgram:
        return exact_solver(self._settings, self._precision)

    def _flattened(self, points: Tensor) -> tuple[tuple[int, ...], Inputs, Tensor]:
        batch = tuple(torch.broadcast_shapes(points.shape[:-1], self.batch_shape))
        return batch, self._constraints(batch, points.device), _flat(points, batch, (self.size,))

    def _constraints(self, batch: tuple[int, ...], device: torch.device) -> Inputs:
        """As a program without an objective, with a row per instance or one for all."""
        m, p = (0 if own is None else own.shape[-2] for own in (self.G, self.A))
        shapes = (m, self.size), (m,), (p, self.size), (p,), self.shape, self.shape
        G, h, A, b, lo, hi = (
            None if own is None or 0 in shape else _flat(own.to(device, torch.float64), batch, shape)
            for own, shape in zip((self.G, self.h, self.A, self.b, self.lo, self.hi), shapes)
        )
        zeros = torch.zeros(1, self.size, dtype=torch.float64, device=device)
        return Inputs(zeros, zeros[:, 0] * torch.nan, None, G, h, A, b, lo, hi)


def _shapes(tensors: dict[str, Tensor], n: int | None) -> tuple[tuple[int], tuple[int, ...]]:
    """Of a point, and of the batch."""
    listed = ", ".join(f"{name} {tuple(own.shape)}" for name, own in tensors.items())
    for matrix, rhs in ("G", "h"), ("A", "b"):
        if matrix in tensors and (
            tensors[matrix].dim() < 2 or tensors[rhs].shape[-1:] not in ((), tensors[matrix].shape[-2:-1])
        ):
            raise ValueError(f"{matrix} must have shape (..., rows, n) and {rhs} (..., rows), not {listed}.")
    lengths = {own.shape[-1] for name, own in tensors.items() if own.dim() and name not in ("h", "b")}
    lengths |= set() if n is None else {_count("n", n)}
    if not lengths:
        raise ValueError("No argument shows the length of x, so pass n as well.")
    try:
        batch = torch.broadcast_shapes(*(own.shape[: -_RANKS[name]] for name, own in tensors.items()))
    except RuntimeError as error:
        raise ValueError(f"{listed} must agree in their leading dimensions.") from error
    if len(lengths) > 1 or 0 in lengths:
        raise ValueError(f"{listed} and n={n} must agree in the length of x, which is at least 1.")
    return (lengths.pop(),), tuple(batch)


def _flat(tensor: Tensor, batch: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    if math.prod(tensor.shape[: -len(shape)]) == 1:
        return tensor.reshape(1, *tensor.shape[-len(shape) :]).expand(1, *shape)
    return tensor.expand(*batch, *shape).reshape(-1, *shape)


def _device(tensors: dict[str, Tensor]) -> torch.device:
    devices = (own.device for own in tensors.values())
    return max(devices, key=lambda device: device.type != "cpu", default=torch.device("cpu"))
