"""A cost between two point clouds, recomputed tile by tile so that memory stays O(n + m)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .. import _kernels
from .._kernels.clouds import CloudPasses
from .._kernels.scaling import Cloud
from .._solve.autograd import recording
from .._solve.batch import expand
from .._solve.memory import keep_tiles_in_heap
from .._solve.numerics import INF, right_product, squared_distance_factors, unit
from .._solve.tuning import NARROW_DIMS
from .base import Cost
from .cloud_gibbs import CloudGibbs, FusedCloudGibbs
from .metrics import Metric, pairwise, split_error, streamed_error, wide_distances

Tile = Callable[[Tensor, slice], Tensor]
"""A function of one tile of the cost and of the rows that it covers."""

_FLOAT32_LOG_EXTENT = 20.0
"""Beyond this logarithm of the costs' range, float32 products near overflow or underflow."""


@dataclass
class CloudCost(Cost):
    x: Tensor
    y: Tensor
    metric: Metric
    error: Tensor
    flipped: bool = False
    """Whether `metric` takes its arguments as `(y, x)`."""
    backend: str = "torch"
    passes: CloudPasses | None = None
    """The back end's, once they have been needed."""
    relative_error: Tensor | None = None

    @torch.no_grad()
    def with_relative_error(self) -> "CloudCost":
        """The same cost, with no error from outliers in its ordinary entries. It takes a pass."""
        if not isinstance(self.metric, str):
            return self
        nearest = self.row_minima(self.y.new_zeros(max(len(self.x), len(self.y)), self.y.shape[1]))
        lost = streamed_error(torch.ones_like(self.error), self.metric, self.x.shape[2])
        error, relative = split_error(self.error / lost, self.x, nearest, self.metric)
        return replace(self, error=lost * error, relative_error=lost * relative)

    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> CloudGibbs:
        kernels = _kernels.load(self.backend, self.x.device) if self.backend != "torch" else None
        if kernels is None or not isinstance(self.metric, str) or torch.is_grad_enabled():
            return CloudGibbs(self, logits, reg, dtype)
        self.passes = self.passes or kernels.lay_out_cloud(Cloud(self.x, self.y, self.metric == "euclidean"))
        if self.passes is None:
            return CloudGibbs(self, logits, reg, dtype)
        return FusedCloudGibbs(self, logits, reg, dtype, passes=self.passes)

    def float32_error(self, extent: Tensor) -> Tensor | None:
        if not self._is_wide():
            return None
        return torch.where(extent.log().abs() < _FLOAT32_LOG_EXTENT, unit(torch.float32) / 4 * extent, INF)

    def apply(self, vector: Tensor) -> Tensor:
        if self.metric == "sqeuclidean":
            left, right = squared_distance_factors(self.x, self.y)
            return right_product(left, right_product(right, vector))
        return self.by_rows(lambda cost, _: right_product(cost, vector), len(vector))

    def row_minima(self, potential: Tensor) -> Tensor:
        return self.by_rows(lambda cost, _: (cost - potential[:, None]).amin(-1), len(potential))

    def entries(self) -> Tensor:
        return self.by_rows(lambda cost, _: cost, max(len(self.x), len(self.y)))

    def transposed(self) -> "CloudCost":
        return replace(self, x=self.y, y=self.x, flipped=not self.flipped, passes=None)

    def extremes(self, live_rows: Tensor, live_columns: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds on the least and greatest cost between live points."""
        if isinstance(self.metric, str):
            sides = ((self.x, live_rows), (self.y, live_columns))
            first, second = ((points.norm(dim=-1) * live).amax(-1) for points, live in sides)
            high = (first + second) ** (2 if self.metric == "sqeuclidean" else 1)
            return torch.zeros_like(high), high + self.error

        def row_extremes(cost: Tensor, rows: slice) -> Tensor:
            live = live_rows[:, rows, None] & live_columns[:, None]
            return torch.stack([torch.where(live, side, -INF).amax(-1) for side in (-cost, cost)], -1)

        negated_low, high = self.by_rows(row_extremes, len(live_rows)).amax(1).unbind(-1)
        return -negated_low, high

    def gradient(self, cotangent: Tile, size: int) -> tuple[Tensor, Tensor]:
        """The gradients in `x` and `y`, given each tile's gradient in the cost."""
        with recording():
            points = [expand(side, size).detach().requires_grad_() for side in (self.x, self.y)]
            parts, combine = self._parts(*points)
        left, right = (part.detach() for part in parts)
        left_gradient, right_gradient = torch.empty_like(left), torch.zeros_like(right)
        for rows in self.slices(size):
            with recording():
                leaves = left[:, rows].requires_grad_(), right.requires_grad_()
                cost = combine(*leaves)
            left_gradient[:, rows], share = torch.autograd.grad(cost, leaves, cotangent(cost.detach(), rows))
            right_gradient += share
        x_gradient, y_gradient = torch.autograd.grad(parts, points, (left_gradient, right_gradient))
        return x_gradient, y_gradient

    def by_rows(self, function: Tile, size: int) -> Tensor:
        """The tiles' results, stacked along the rows."""
        stacked = None
        for rows, piece in self._pieces(function, size):
            if stacked is None:  # one allocation: a list of pieces would fragment the heap between tiles
                stacked = piece.new_empty(piece.shape[0], self.x.shape[1], *piece.shape[2:])
            stacked[:, rows] = piece
        assert stacked is not None
        return stacked

    def summed(self, function: Tile, size: int) -> Tensor:
        pieces = self._pieces(function, size)
        total = next(pieces)[1].clone()
        for _, piece in pieces:
            total += piece
        return total

    def slices(self, size: int) -> list[slice]:
        # Autograd keeps a small record per tile, and on the CPU those pin freed tiles in the heap.
        # Tiles above 32 MiB bypass the heap.
        keep_tiles_in_heap()
        large = self.x.device.type != "cpu" or torch.is_grad_enabled()
        entries, width = 2**22 if large else 2**18, size * self.y.shape[1]
        height = entries // width + 1
        return [slice(top, top + height) for top in range(0, self.x.shape[1], height)]

    def _is_wide(self) -> bool:
        return isinstance(self.metric, str) and self.x.shape[2] > NARROW_DIMS

    def _pieces(self, function: Tile, size: int) -> Iterator[tuple[slice, Tensor]]:
        (left, right), combine = self._parts(self.x, self.y)

        def evaluate(band: Tensor, whole: Tensor, rows: slice) -> Tensor:
            return function(combine(band, whole), rows)

        for rows in self.slices(size):
            if torch.is_grad_enabled():
                yield rows, checkpoint(evaluate, left[:, rows], right, rows, use_reentrant=False)
            else:
                yield rows, evaluate(left[:, rows], right, rows)

    def _parts(
        self, x: Tensor, y: Tensor
    ) -> tuple[tuple[Tensor, Tensor], Callable[[Tensor, Tensor], Tensor]]:
        """What a pass prepares once, and how a band of the first part and all the second make a tile."""
        if self.metric == "sqeuclidean":
            return squared_distance_factors(x, y), torch.matmul
        if self._is_wide() and not torch.compiler.is_compiling():
            return (x, y), wide_distances
        if self.flipped:
            return (x, y), lambda u, v: pairwise(v, u, self.metric).mT
        return (x, y), lambda u, v: pairwise(u, v, self.metric)
