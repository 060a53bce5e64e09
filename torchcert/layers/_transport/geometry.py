"""Read a cost argument: a matrix, a point cloud or a grid."""

import math
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.conversion import as_tensor
from ..._core.numerics import roundoff
from ..._core.settings import Settings
from ..._core.streams import is_cuda
from ..._core.tape import derived, is_plain_call
from ..._costs.distances import FindDistances, Points, StaticOptions
from ..._costs.grid import coordinates, grid_error
from ..._costs.metrics import Metric, condition, condition_plainly, pairwise, split_error
from ..._kernels import has_cuda
from ...costs import Grid, PointCloud
from .._arguments import Arguments

ROWS, COLUMNS = ("a", "row_mask"), ("b", "col_mask")
"""The names of a side's arguments."""

_DENSE_PAIRS = 4096 * 4096
_DENSE_GRID = 256
_HAS_CUDA = has_cuda()
"""The compiler cannot trace that question."""
_COPIES = 4
"""Matrices of the plan's size that a solve holds at once."""


class Geometry(NamedTuple):
    """A stored `cost`, or else the points `x` and `y` with their `metric`, or else a `grid`."""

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

    def with_absolute_error(self) -> "Geometry":
        if self.relative_error is None or self.cost is None:
            return self
        error = self.error + self.relative_error * self.cost.detach().amax((-2, -1))
        return self._replace(error=error, relative_error=None)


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
    reg: float | Tensor = 0.0,
    settings: Settings | None = None,
) -> tuple[Geometry, Tensor, Tensor]:
    """The cost, and the two weights. With `settings`, a GPU's kernel may form the cost."""
    if isinstance(cost, PointCloud):
        return _read_cloud(arguments, cost, a, b, reg, settings)
    if isinstance(cost, Grid):
        return _read_images(arguments, cost, a, b)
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
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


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
    reg: float | Tensor,
    settings: Settings | None,
) -> tuple[Geometry, Tensor, Tensor]:
    x = arguments.read("x", cloud.x, ("n", "d"))
    y = arguments.read("y", cloud.y, ("m", x.shape[-1]))
    n, m = x.shape[-2], y.shape[-2]
    a, b = read_sides(arguments, rows, columns, n, m)
    if settings is not None and has_distance_kernel(cloud, x, y, settings.backend):
        require_memory(arguments, 2 * n * m)
        return (
            _from_kernel(
                arguments, x, y, FindDistances(settings, StaticOptions(cloud.metric == "euclidean"))
            ),
            a,
            b,
        )
    may_read = x.is_cpu and is_plain_call() and isinstance(reg, float) and not is_streamed(cloud, n, m)
    if may_read and (plain := condition_plainly(x, y, cloud.metric, float(reg))) is not None:
        require_memory(arguments, 2 * n * m)
        return Geometry(n, m, plain[2], pairwise(*plain[:2], cloud.metric)), a, b
    x, y, metric, error = condition(x, y, a, b, cloud.metric)
    if not is_streamed(cloud, n, m):
        require_memory(arguments, 2 * n * m)
        cost, relative = pairwise(x, y, metric), None
        if cloud.metric in ("sqeuclidean", "euclidean"):
            error, relative = split_error(error, x, cost.detach().amin(-1), str(metric))
        return Geometry(n, m, error, cost, relative_error=relative), a, b
    if callable(metric) and _has_parameters(metric, x, y):
        raise ValueError(
            "metric depends on tensors that require a gradient, which a streamed cost cannot give them. "
            "Apply the learned map to x and y first, or pass stream=False."
        )
    return Geometry(n, m, error, x=x, y=y, metric=metric), a, b


def has_distance_kernel(cloud: PointCloud, x: Tensor, y: Tensor, backend: str) -> bool:
    if not is_cuda(x.device) or backend == "torch" or cloud.metric not in ("sqeuclidean", "euclidean"):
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
