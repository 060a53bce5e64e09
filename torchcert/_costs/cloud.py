"""A cost between two point clouds, recomputed tile by tile so that memory stays O(n + m)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._kernels import Kernels
from .._solve.autograd import recording
from .._solve.batch import expand
from .._solve.memory import keep_tiles_in_heap
from .._solve.numerics import INF, UNIT, is_masked, left_product, right_product, roundoff
from .base import FLOOR, Cost, Gibbs
from .dense import exponentiate
from .metrics import Metric, factors, pairwise

Tile = Callable[[Tensor, slice], Tensor]
"""A function of one tile of the cost and of the rows that it covers."""


@dataclass
class CloudCost(Cost):
    x: Tensor
    y: Tensor
    metric: Metric
    error: Tensor
    flipped: bool = False
    """Whether `metric` takes its arguments as `(y, x)`."""

    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> "CloudGibbs":
        return CloudGibbs(self, logits, reg, dtype)

    def apply(self, vector: Tensor) -> Tensor:
        if self.metric == "sqeuclidean":
            left, right = factors(self.x, self.y)
            return right_product(left, right_product(right, vector))
        return self.by_rows(lambda cost, _: right_product(cost, vector), len(vector))

    def row_minima(self, potential: Tensor) -> Tensor:
        return self.by_rows(lambda cost, _: (cost - potential[:, None]).amin(-1), len(potential))

    def transposed(self) -> "CloudCost":
        return CloudCost(self.y, self.x, self.metric, self.error, not self.flipped)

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
            return factors(x, y), torch.matmul
        if self.flipped:
            return (x, y), lambda u, v: pairwise(v, u, self.metric).mT
        return (x, y), lambda u, v: pairwise(u, v, self.metric)


class RowNorms(NamedTuple):
    """Each row's `logsumexp`, as `top + log(sums)`."""

    top: Tensor
    sums: Tensor
    log_norm: Tensor


@dataclass
class CloudGibbs(Gibbs):
    cost: CloudCost
    logits: Tensor
    reg: Tensor
    dtype: torch.dtype
    known_norms: RowNorms | None = None

    @property
    def norms(self) -> RowNorms:
        """Computed on first use, since a fused sweep can do without that pass."""
        if self.known_norms is None:
            top, sums = self.cost.by_rows(self._row_sums, len(self.logits)).unbind(-1)
            self.known_norms = RowNorms(top, sums, top + sums.log())
        return self.known_norms

    @property
    def log_norm(self) -> Tensor:  # type: ignore[override]
        return self.norms.log_norm

    def tile(self, cost: Tensor, rows: slice, power: int = 0) -> Tensor:
        """A tile of `Q`. Subtracting `log_norm` whole would leave its rounding in the rows' sums."""
        kernel = self._unnormalised(cost, rows) / self.norms.sums[:, rows, None].to(self.dtype)
        return kernel * cost**power if power else kernel

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        size = len(self.log_norm)
        return self.cost.by_rows(lambda cost, rows: right_product(self.tile(cost, rows, power), vector), size)

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        size = len(self.log_norm)
        return self.cost.summed(
            lambda c, rows: left_product(vector[:, rows], self.tile(c, rows, power)), size
        )

    def right_pair(self, plain: Tensor, costed: Tensor) -> tuple[Tensor, Tensor]:
        def both(cost: Tensor, rows: slice) -> Tensor:
            kernel = self.tile(cost, rows)
            return torch.stack([right_product(kernel, plain), right_product(kernel * cost, costed)], -1)

        products = self.cost.by_rows(both, len(self.log_norm))
        return products[..., 0], products[..., 1]

    def apply(self, matrix: Tensor) -> Tensor:
        return self.cost.by_rows(lambda cost, rows: self.tile(cost, rows) @ matrix, len(self.log_norm))

    def sweep(self, logs: Tensor, mass: Tensor, kernels: Kernels | None) -> tuple[Tensor, Tensor]:
        cost = self.cost
        fused = None
        if kernels is not None and isinstance(cost.metric, str):
            logits, root = self.logits + logs, cost.metric == "euclidean"
            fused = kernels.cloud_sweep(cost.x, cost.y, root, logits, self.reg, mass, self.dtype)
        if fused is not None:
            log_sums, columns = fused
            if self.known_norms is None and not bool(logs.any()):
                self.known_norms = RowNorms(log_sums, torch.ones_like(log_sums), log_sums)
            return (log_sums - self.log_norm).exp(), columns
        scaling, sums = logs.exp(), torch.empty_like(self.log_norm)

        def both_products(piece: Tensor, rows: slice) -> Tensor:
            kernel = self._unnormalised(piece, rows)
            sums[:, rows] = right_product(kernel, scaling)
            return left_product(mass[:, rows] / sums[:, rows], kernel)

        columns = scaling * cost.summed(both_products, len(mass))
        return sums / self.norms.sums, columns

    def relative_error(self, terms: int) -> Tensor:
        # Every pass forms the exponents anew, so their error shows in the sums too.
        live = self.logits.detach().masked_fill(is_masked(self.logits), 0.0)
        largest = live.abs().amax(-1) + self.log_norm.detach().abs().amax(-1) - FLOOR[torch.float64]
        return roundoff(terms) + 4 * self.cost.error / self.reg.detach()[:, 0] + 16 * UNIT * largest

    def _unnormalised(self, cost: Tensor, rows: slice) -> Tensor:
        exponent = torch.addcmul(self.logits[:, None], cost, -1 / self.reg[:, None])
        return (
            exponent.sub_(self.norms.top[:, rows, None]).to(self.dtype).clamp_(min=FLOOR[self.dtype]).exp_()
        )

    def _row_sums(self, cost: Tensor, _: slice) -> Tensor:
        kernel, top = exponentiate(self.logits[:, None], cost, -1 / self.reg[:, None], FLOOR[torch.float64])
        return torch.stack([top, kernel.sum(-1)], -1)
