"""Passes over the cost between two point clouds, a tile at a time, so that memory stays O(n + m)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.batch import expand
from .._core.memory import keep_tiles_in_heap
from .._core.numerics import squared_distance_factors
from .._core.tuning import NARROW_DIMS
from .._ops.autograd import recording
from .base import Cost
from .metrics import Metric, pairwise, wide_distances

Tile = Callable[[Tensor, slice], Tensor]
"""A function of one tile of the cost and of the rows that it covers."""


@dataclass
class TiledCost(Cost):
    x: Tensor
    y: Tensor
    metric: Metric
    error: Tensor
    flipped: bool = False
    """Whether `metric` takes its arguments as `(y, x)`."""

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
