"""Read a cost argument: a matrix, a point cloud, a grid or a sparse cost."""

import math
import os
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.conversion import as_tensor, is_sparse
from ..._core.layouts import LAYOUTS
from ..._core.numerics import roundoff
from ..._core.settings import Settings
from ..._core.streams import is_cuda
from ..._core.tape import derived, is_plain_call
from ..._core.tuning import NARROW_DIMS
from ..._costs.distances import FindDistances, Points, StaticOptions
from ..._costs.grid import coordinates, grid_error
from ..._costs.metrics import Metric, condition, condition_plainly, pairwise, split_error
from ..._kernels import has_cuda
from ...costs import Grid, PointCloud, SparseCost
from .._calls.arguments import Arguments
from ..base import _is_zero
from .entries import Entries, read_entries, warn_of_bare_matrix

ROWS, COLUMNS = ("a", "row_mask"), ("b", "col_mask")
"""The names of a side's arguments."""

_DENSE_PAIRS = 4096 * 4096
_DENSE_GRID = 256
_DISTANCES = ("sqeuclidean", "euclidean")
_STORED_SHARE = 0.25
"""Of the device's memory: what a cloud may take that would be streamed by its size."""
_ASSUMED_MEMORY = 2**34
"""No more counts towards that share, since a container may have far less than its host reports."""
_HOST_MEMORY = (
    os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
)
_HAS_CUDA = has_cuda()
"""The compiler cannot trace that question."""
_COPIES = 4
"""Matrices of the plan's size that a solve holds at once."""


class Geometry(NamedTuple):
    """A stored `cost`, or else the points `x` and `y` with their `metric`, a `grid`, or sparse `entries`."""

    rows: int
    columns: int
    error: Tensor
    cost: Tensor | None = None
    x: Tensor | None = None
    y: Tensor | None = None
    metric: Metric | None = None
    grid: tuple[int, ...] | None = None
    image: tuple[int, ...] | None = None
    """The grid's shape, if the weights came as images."""
    relative_error: Tensor | None = None
    entries: Entries | None = None
    finds_vertex: bool = False
    promises_matrix: bool = False
    """Whether `plan` has to be one, though the cost is not stored."""

    def with_absolute_error(self) -> "Geometry":
        if self.relative_error is None or self.cost is None:
            return self
        error = self.error + self.relative_error * self.cost.detach().amax((-2, -1))
        return self._replace(error=error, relative_error=None)


class Purpose(NamedTuple):
    """What a cost is read for, which decides the form that it gets."""

    reg: float | Tensor = 0.0
    settings: Settings | None = None
    """With these a GPU's kernel may form the cost, and the device's memory may decide against streaming."""
    finds_vertex: bool = False
    """If the cost is not stored."""
    may_sort: bool = False
    """Points on a line."""


class Side(NamedTuple):
    """The rows or the columns, as the caller has described them."""

    weights: Any = None
    mask: Any = None

    def read(self, arguments: Arguments, names: tuple[str, str], length: int) -> Tensor:
        """The weights, which are 0 at padding, and by default uniform over the rest."""
        if self.mask is None:
            return arguments.vector(names[0], self.weights, length, 1 / length)
        given = None if self.weights is None else arguments.vector(names[0], self.weights, length, 0.0)
        mask = arguments.mask(names[1], self.mask, length)
        assert mask is not None
        return arguments.own(derived(_uniform, mask) if given is None else torch.where(mask, given, 0.0))

    def flattened(self, names: tuple[str, str], grid: Grid) -> tuple["Side", bool]:
        """And whether it came as an image."""
        (weights, is_image), (mask, is_mask_image) = (flatten_image(*own, grid) for own in zip(names, self))
        return Side(weights, mask), is_image or is_mask_image


def _uniform(mask: Tensor) -> Tensor:
    return mask / mask.sum(-1, keepdim=True, dtype=torch.float64).clamp(min=1.0)


def read_sides(arguments: Arguments, rows: Side, columns: Side, n: int, m: int) -> tuple[Tensor, Tensor]:
    return rows.read(arguments, ROWS, n), columns.read(arguments, COLUMNS, m)


def read_transport(
    arguments: Arguments,
    cost: Any,
    a: Side,
    b: Side,
    purpose: Purpose,
) -> tuple[Geometry, Tensor, Tensor]:
    """The cost, and the two weights."""
    if isinstance(cost, PointCloud):
        return _read_cloud(arguments, cost, a, b, purpose)
    if isinstance(cost, Grid):
        geometry, rows, columns = _read_images(arguments, cost, a, b)
        return geometry._replace(finds_vertex=purpose.finds_vertex and geometry.cost is None), rows, columns
    if isinstance(cost, SparseCost):
        entries, (n, m) = read_entries(arguments, cost.matrix), cost.matrix.shape[-2:]
        geometry = Geometry(n, m, arguments.constant(0.0), entries=entries, finds_vertex=purpose.finds_vertex)
        return geometry, *read_sides(arguments, a, b, n, m)
    if is_sparse(cost):
        warn_of_bare_matrix()
    matrix = arguments.read("cost", cost, ("n", "m"))
    n, m = matrix.shape[-2:]
    weights = read_sides(arguments, a, b, n, m)
    require_memory(arguments, n * m)
    return Geometry(n, m, arguments.constant(0.0), arguments.widened(matrix)), *weights


def read_grid(arguments: Arguments, grid: Grid) -> Geometry:
    shape, size = tuple(grid.shape), math.prod(grid.shape)
    error = arguments.constant(grid_error(shape))
    if grid.stream or (grid.stream is None and size > _DENSE_GRID):
        require_memory(arguments, size * sum(shape) // 2, "Use a coarser Grid, or a streamed tc.PointCloud")
        return Geometry(size, size, error, grid=shape)
    require_memory(arguments, size * size)
    points = coordinates(shape, error.device)
    return Geometry(size, size, error, (points[:, None] - points).square().sum(-1))


def is_streamed(cloud: PointCloud, n: int, m: int) -> bool:
    return bool(cloud.stream or (cloud.stream is None and n * m > _DENSE_PAIRS))


def flatten_image(name: str, weights: Any, grid: Grid) -> tuple[Any, bool]:
    if weights is None:
        return None, False
    tensor, rank = as_tensor(name, weights), len(grid.shape)
    if rank > 1 and tuple(tensor.shape[-rank:]) == tuple(grid.shape):
        return tensor.flatten(-rank), True
    return weights, False


def require_memory(
    arguments: Arguments,
    entries: int,
    remedy: str = "Pass tc.PointCloud(x, y, stream=True) or tc.Grid(shape), which never store the plan",
) -> None:
    """Refuse at once what would exhaust the device part-way through."""
    if torch.compiler.is_compiling() or arguments.device == torch.device("meta"):
        return
    needed = _COPIES * math.prod(arguments.batch) * entries * arguments.dtype.itemsize
    if needed > 2**28 and needed > (available := _memory(arguments.device)):
        raise MemoryError(
            f"This batch needs about {needed / 2**30:.0f} GiB, and the device has {available / 2**30:.0f}. "
            f"{remedy}, or split the batch with tc.solve_in_chunks."
        )


def _memory(device: torch.device | None) -> float:
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return _HOST_MEMORY


def _read_images(
    arguments: Arguments, grid: Grid, rows: Side, columns: Side
) -> tuple[Geometry, Tensor, Tensor]:
    if all(own is None for own in (*rows, *columns)):
        raise ValueError("A Grid cost needs the weights a or b; both uniform would be the same image.")
    (rows, a_image), (columns, b_image) = rows.flattened(ROWS, grid), columns.flattened(COLUMNS, grid)
    size = math.prod(grid.shape)
    if rows.weights is None and rows.mask is None:  # the one that is given decides the device
        b, a = columns.read(arguments, COLUMNS, size), arguments.constant(1 / size, size)
    else:
        a, b = read_sides(arguments, rows, columns, size, size)
    return read_grid(arguments, grid)._replace(image=tuple(grid.shape) if a_image or b_image else None), a, b


def _read_cloud(
    arguments: Arguments,
    cloud: PointCloud,
    rows: Side,
    columns: Side,
    purpose: Purpose,
) -> tuple[Geometry, Tensor, Tensor]:
    x = arguments.read("x", cloud.x, ("n", "d"))
    y = arguments.read("y", cloud.y, ("m", x.shape[-1]))
    n, m = x.shape[-2], y.shape[-2]
    a, b = read_sides(arguments, rows, columns, n, m)
    reg, settings = purpose.reg, purpose.settings
    if settings is not None and not _is_zero(reg) and _is_worth_storing(arguments, cloud, x, y):
        cloud = replace(cloud, stream=False)
    is_line = purpose.may_sort and x.shape[-1] == 1 and cloud.metric in _DISTANCES
    if purpose.finds_vertex and (is_line or is_streamed(cloud, n, m)):
        geometry = _streamed(arguments, cloud, x, y, a, b, is_raw=cloud.metric in _DISTANCES)
        return geometry._replace(finds_vertex=True, promises_matrix=not is_streamed(cloud, n, m)), a, b
    if is_streamed(cloud, n, m):
        return _streamed(arguments, cloud, x, y, a, b, is_raw=False), a, b
    if settings is not None and has_distance_kernel(cloud, x, y, settings.backend):
        require_memory(arguments, 2 * n * m)
        return (
            _from_kernel(
                arguments, x, y, FindDistances(settings, StaticOptions(cloud.metric == "euclidean"))
            ),
            a,
            b,
        )
    may_read = x.is_cpu and is_plain_call() and isinstance(reg, float)
    if may_read and (plain := condition_plainly(x, y, cloud.metric, float(reg))) is not None:
        require_memory(arguments, 2 * n * m)
        return Geometry(n, m, plain[2], pairwise(*plain[:2], cloud.metric)), a, b
    x, y, metric, error = condition(x, y, a, b, cloud.metric)
    require_memory(arguments, 2 * n * m)
    cost, relative = pairwise(x, y, metric), None
    if cloud.metric in _DISTANCES:
        error, relative = split_error(error, x, cost.detach().amin(-1), str(metric))
    return Geometry(n, m, error, cost, relative_error=relative), a, b


def _is_worth_storing(arguments: Arguments, cloud: PointCloud, x: Tensor, y: Tensor) -> bool:
    """In many dimensions no pair can be skipped, and each streamed pass takes a matrix product."""
    if cloud.stream is not None or callable(cloud.metric) or x.shape[-1] <= NARROW_DIMS:
        return False
    if not (torch.compiler.is_compiling() or LAYOUTS.may_vary):
        return False
    needed = _COPIES * 8 * math.prod(arguments.batch) * x.shape[-2] * y.shape[-2]
    return needed <= _STORED_SHARE * min(_memory(x.device), _ASSUMED_MEMORY)


def _streamed(
    arguments: Arguments, cloud: PointCloud, x: Tensor, y: Tensor, a: Tensor, b: Tensor, *, is_raw: bool
) -> Geometry:
    """If `is_raw`, the operation conditions floating-point points itself."""
    if is_raw and x.is_floating_point() and y.is_floating_point():
        x, y, metric, error = x.double(), y.double(), cloud.metric, arguments.constant(0.0)
    else:
        x, y, metric, error = condition(x, y, a, b, cloud.metric)
    if callable(metric) and _has_parameters(metric, x, y):
        raise ValueError(
            "metric depends on tensors that require a gradient, which a streamed cost cannot give them. "
            "Apply the learned map to x and y first, or pass stream=False."
        )
    return Geometry(x.shape[-2], y.shape[-2], error, x=x, y=y, metric=metric)


def has_distance_kernel(cloud: PointCloud, x: Tensor, y: Tensor, backend: str) -> bool:
    if not is_cuda(x.device) or backend == "torch" or cloud.metric not in _DISTANCES:
        return False
    return (
        x.is_floating_point()
        and y.is_floating_point()
        and not is_streamed(cloud, x.shape[-2], y.shape[-2])
        and _HAS_CUDA
    )


def _from_kernel(arguments: Arguments, x: Tensor, y: Tensor, operation: FindDistances) -> Geometry:
    """The cost has the points' own batch, since the weights may share it."""
    own = Arguments()
    points = Points(*(arguments.widened(own.read("x", side, ("n", "d"))) for side in (x, y)))
    cost = own.unflatten(operation(own.flat(points, operation.ranks))).cost
    error, relative = arguments.constant(1e-150), arguments.constant(roundoff(x.shape[-1]))
    return Geometry(x.shape[-2], y.shape[-2], error, cost, relative_error=relative)


def _has_parameters(metric: Metric, x: Tensor, y: Tensor) -> bool:
    return pairwise(x[..., :1, :].detach(), y[..., :1, :].detach(), metric).requires_grad
