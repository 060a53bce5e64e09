"""Sparse histograms on a large cost: pose each instance on the points that have weight."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.conversion import is_array, is_shape_only, is_sparse
from ..._core.layouts import LAYOUTS
from ..._core.streams import is_capturing
from ..._core.tape import is_plain_call, spoil
from ..._costs.metrics import Metric
from ...costs import PointCloud
from ...result import _register
from .._calls.arguments import Arguments
from .geometry import Side, is_streamed, read_sides

_FEWEST_PAIRS, _LEAST_SAVING = 2**16, 16
"""Of the whole cost, and how many times fewer the supports' have to be."""
_MOST_COPIED = 2**22
"""Entries of a cost that a result keeps a copy of."""


class Places(NamedTuple):
    """The points of a problem among those of the whole, `(..., k)`."""

    rows: Tensor
    columns: Tensor


@_register
@dataclass(frozen=True, eq=False)
class Whole:
    """The call as the caller has posed it: a `matrix`, or the points `x` and `y`. Tensors span the batch."""

    _static = ("metric", "stream", "version")

    a: Tensor
    b: Tensor
    matrix: Tensor | None = None
    x: Tensor | None = None
    y: Tensor | None = None
    metric: Metric | None = None
    stream: bool | None = None
    version: tuple[int, int] | None = None
    """The address and the version of a matrix that is too large to copy."""

    @property
    def has_plan(self) -> bool:
        return self.matrix is not None or not is_streamed(self._cloud(), self.a.shape[-1], self.b.shape[-1])

    def spanning(self, batch: tuple[int, ...]) -> "Whole":
        """The options may have widened the batch."""
        tensors = {name: own for name, own in vars(self).items() if isinstance(own, Tensor)}
        fields: dict[str, Any] = {
            name: own.expand(*batch, *own.shape[self.a.dim() - 1 :]) for name, own in tensors.items()
        }
        return replace(self, **fields)

    def every(self) -> Places:
        return Places(
            *(torch.arange(own.shape[-1], device=own.device).expand(own.shape) for own in (self.a, self.b))
        )

    def cost(self, places: Places) -> Tensor | PointCloud:
        if self.matrix is None:
            cloud = self._cloud()
            stream = not self.has_plan and is_streamed(cloud, places.rows.numel(), places.columns.shape[-1])
            return PointCloud(pick(cloud.x, places.rows), pick(cloud.y, places.columns), cloud.metric, stream)
        if (
            self.version is not None
            and _version(self.matrix) != self.version
            and _version(self.matrix)[0] == self.version[0]
        ):
            raise RuntimeError(
                "cost has been changed in place since the solve, and the potentials of points without weight "
                "still need it. Read f and g first, or pass a copy of the cost."
            )
        return pick(self.matrix, places.rows[..., None], places.columns[..., None, :])

    def _cloud(self) -> PointCloud:
        assert self.x is not None and self.y is not None and self.metric is not None
        return PointCloud(self.x, self.y, self.metric, self.stream)


class Restriction(NamedTuple):
    whole: Whole
    shared: Whole
    """With the cost in its own batch shape, so that its gradient does not span the batch."""
    places: Places
    precisions: list[torch.dtype]


def find_restriction(cost: Any, rows: Side, columns: Side, *, may_wait: bool) -> Restriction | None:
    """`None` unless it saves much. The usual path reports any bad input."""
    if not (is_plain_call() and LAYOUTS.may_vary and may_wait and _is_large(cost)) or is_capturing():
        return None
    if all(own is None for own in (*rows, *columns)):
        return None
    arguments = Arguments()
    try:
        given = _read(arguments, cost, rows, columns)
    except (TypeError, ValueError):
        return None
    source = given.x if given.matrix is None else given.matrix
    assert source is not None
    if 0 in arguments.batch or is_shape_only(source) or not _is_shared(source, arguments.batch):
        return None
    live = given.a != 0, given.b != 0
    counts = torch.stack([own.sum(-1).max() for own in live]).clamp(min=1).tolist()
    if _LEAST_SAVING * math.prod(counts) > given.a.shape[-1] * given.b.shape[-1]:
        return None
    spoil()
    places = Places(
        *(
            arguments.per_instance(own.byte().topk(count).indices.sort().values, 1)
            for own, count in zip(live, counts)
        )
    )
    return Restriction(_kept(arguments, given), given, places, arguments.precisions)


def _is_large(cost: Any) -> bool:
    if isinstance(cost, PointCloud):
        shapes = [getattr(points, "shape", ())[-2:-1] for points in (cost.x, cost.y)]
        return isinstance(cost.metric, str) and math.prod((*shapes[0], *shapes[1])) >= _FEWEST_PAIRS
    return (
        is_array(cost) and not is_sparse(cost) and math.prod(getattr(cost, "shape", ())[-2:]) >= _FEWEST_PAIRS
    )


def _is_shared(cost: Tensor, batch: tuple[int, ...]) -> bool:
    """Or alone, where looking at the weights takes no wait."""
    return math.prod(cost.shape[:-2]) < math.prod(batch) or (cost.is_cpu and not batch)


def _read(arguments: Arguments, cost: Any, rows: Side, columns: Side) -> Whole:
    if not isinstance(cost, PointCloud):
        matrix = arguments.read("cost", cost, ("n", "m"))
        return Whole(*read_sides(arguments, rows, columns, *matrix.shape[-2:]), matrix)
    x = arguments.read("x", cost.x, ("n", "d"))
    y = arguments.read("y", cost.y, ("m", x.shape[-1]))
    return Whole(
        *read_sides(arguments, rows, columns, x.shape[-2], y.shape[-2]), None, x, y, cost.metric, cost.stream
    )


def _kept(arguments: Arguments, given: Whole) -> Whole:
    matrix = given.matrix
    is_copied = matrix is None or matrix.numel() <= _MOST_COPIED
    tensors = {name: own for name, own in vars(given).items() if isinstance(own, Tensor)}
    kept: dict[str, Any] = {
        name: arguments.per_instance(
            own.clone() if is_copied or own is not matrix else own, 1 if name in "ab" else 2
        )
        for name, own in tensors.items()
    }
    return replace(given, **kept, version=None if is_copied else _version(kept["matrix"]))


def _version(matrix: Tensor) -> tuple[int, int]:
    return matrix.untyped_storage().data_ptr(), 0 if matrix.is_inference() else matrix._version


def pick(matrix: Tensor, *places: Tensor) -> Tensor:
    """By its last two dimensions, or the first of those. Its others broadcast with the places' batch."""
    lead, extra = matrix.dim() - 2, len(places)
    instances = [
        torch.arange(length, device=matrix.device).view(-1, *[1] * (lead - 1 - dim + extra))
        for dim, length in enumerate(matrix.shape[:lead])
    ]
    return matrix[(*instances, *places)]
