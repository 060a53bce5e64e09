"""A cost between two point clouds, recomputed tile by tile so that memory stays O(n + m)."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._solve.batch import expand
from .._solve.numerics import INF, UNIT, left_product, right_product, roundoff
from .base import FLOOR, Cost, Gibbs
from .dense import exponentiate
from .metrics import Metric, pairwise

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
        return self.by_rows(lambda cost, _: right_product(cost, vector), len(vector))

    def row_minima(self, potential: Tensor) -> Tensor:
        return self.by_rows(lambda cost, _: (cost - potential[:, None]).amin(-1), len(potential))

    def transposed(self) -> "CloudCost":
        return CloudCost(self.y, self.x, self.metric, self.error, not self.flipped)

    def extremes(self, live_rows: Tensor, live_columns: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds on the least and greatest cost between live points."""
        if isinstance(self.metric, str):
            sides = ((self.x, live_rows), (self.y, live_columns))
            reach = sum((points.norm(dim=-1) * live).amax(-1) for points, live in sides)
            high = torch.as_tensor(reach) ** (2 if self.metric == "sqeuclidean" else 1)
            return torch.zeros_like(high), high + self.error

        def row_extremes(cost: Tensor, rows: slice) -> Tensor:
            live = live_rows[:, rows, None] & live_columns[:, None]
            return torch.stack([torch.where(live, side, -INF).amax(-1) for side in (-cost, cost)], -1)

        negated_low, high = self.by_rows(row_extremes, len(live_rows)).amax(1).unbind(-1)
        return -negated_low, high

    def gradient(self, cotangent: Tile, size: int) -> tuple[Tensor, Tensor]:
        """The gradients in `x` and `y`, given each tile's gradient in the cost."""
        x, y = (expand(points, size) for points in (self.x, self.y))
        x_gradient, y_gradient = torch.empty_like(x), torch.zeros_like(y)
        for rows in self.slices(size):
            cost, pull = torch.func.vjp(lambda u, v: pairwise(u, v, self.metric), x[:, rows], y)[:2]
            x_gradient[:, rows], share = pull(cotangent(cost, rows))
            y_gradient += share
        return x_gradient, y_gradient

    def by_rows(self, function: Tile, size: int) -> Tensor:
        """The tiles' results, stacked along the rows."""
        stacked = None
        for rows in self.slices(size):
            piece = self.on_tile(function, rows)
            if stacked is None:  # one allocation: a list of pieces would fragment the heap between tiles
                stacked = piece.new_empty(piece.shape[0], self.x.shape[1], *piece.shape[2:])
            stacked[:, rows] = piece
        assert stacked is not None
        return stacked

    def summed(self, function: Tile, size: int) -> Tensor:
        first, *rest = self.slices(size)
        total = self.on_tile(function, first)
        for rows in rest:
            total += self.on_tile(function, rows)
        return total

    def slices(self, size: int) -> list[slice]:
        # Autograd keeps a small record per tile, and on the CPU those pin freed tiles in the heap.
        # Tiles above 32 MiB bypass the heap.
        large = self.x.device.type != "cpu" or torch.is_grad_enabled()
        entries, width = 2**22 if large else 2**18, size * self.y.shape[1]
        height = entries // width + 1
        return [slice(top, top + height) for top in range(0, self.x.shape[1], height)]

    def on_tile(self, function: Tile, rows: slice) -> Tensor:
        def evaluate(x: Tensor, y: Tensor) -> Tensor:
            cost = pairwise(y, x, self.metric).mT if self.flipped else pairwise(x, y, self.metric)
            return function(cost, rows)

        if torch.is_grad_enabled():
            return checkpoint(evaluate, self.x[:, rows], self.y, use_reentrant=False)
        return evaluate(self.x[:, rows], self.y)


@dataclass
class CloudGibbs(Gibbs):
    cost: CloudCost
    logits: Tensor
    reg: Tensor
    dtype: torch.dtype

    @property
    def log_norm(self) -> Tensor:  # type: ignore[override]
        """Computed on first use, since a fused sweep can do without that pass."""
        if "normaliser" not in vars(self):
            self.normaliser = self.cost.by_rows(self._log_sums, len(self.logits))
        return self.normaliser

    def tile(self, cost: Tensor, rows: slice, power: int = 0) -> Tensor:
        exponent = torch.addcmul(self.logits[:, None], cost, -1 / self.reg[:, None])
        exponent = exponent.sub_(self.normaliser[:, rows, None]).to(self.dtype)
        kernel = exponent.clamp_(min=FLOOR[self.dtype]).exp_()
        return kernel * cost**power if power else kernel

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        size = len(self.log_norm)
        return self.cost.by_rows(lambda cost, rows: right_product(self.tile(cost, rows, power), vector), size)

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        size = len(self.log_norm)
        return self.cost.summed(
            lambda c, rows: left_product(vector[:, rows], self.tile(c, rows, power)), size
        )

    def apply(self, matrix: Tensor) -> Tensor:
        return self.cost.by_rows(lambda cost, rows: self.tile(cost, rows) @ matrix, len(self.log_norm))

    def sweep(self, scaling: Tensor, mass: Tensor, kernels: ModuleType | None) -> tuple[Tensor, Tensor]:
        cost = self.cost
        if kernels is not None and isinstance(cost.metric, str):
            logits, root = self.logits + scaling.log(), cost.metric == "euclidean"
            log_sums, columns = kernels.cloud_sweep(cost.x, cost.y, root, logits, self.reg, mass, self.dtype)
            if "normaliser" not in vars(self) and bool((scaling == 1).all()):
                self.normaliser = log_sums
            return (log_sums - self.log_norm).exp(), columns
        sums = torch.empty_like(self.log_norm)

        def both_products(piece: Tensor, rows: slice) -> Tensor:
            kernel = self.tile(piece, rows)
            sums[:, rows] = right_product(kernel, scaling)
            return left_product(mass[:, rows] / sums[:, rows], kernel)

        return sums, scaling * cost.summed(both_products, len(mass))

    def relative_error(self, terms: int) -> Tensor:
        # Every pass forms the exponents anew, so their error shows in the sums too.
        live = self.logits.detach().masked_fill(self.logits < -1e299, 0.0)
        largest = live.abs().amax(-1) + self.log_norm.detach().abs().amax(-1) - FLOOR[torch.float64]
        return roundoff(terms) + 4 * self.cost.error / self.reg.detach()[:, 0] + 16 * UNIT * largest

    def _log_sums(self, cost: Tensor, _: slice) -> Tensor:
        kernel, top = exponentiate(self.logits[:, None], cost, -1 / self.reg[:, None], FLOOR[torch.float64])
        return top + kernel.sum(-1).log()
