"""A cost between two point clouds, which is never stored."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .. import _kernels
from .._core.numerics import INF, right_product, squared_distance_factors, unit
from .._kernels.clouds import CloudPasses
from .._kernels.interface import Kernels
from .._kernels.scaling import Cloud
from .cloud_gibbs import CloudGibbs, FusedCloudGibbs
from .metrics import split_error, streamed_error
from .tiles import TiledCost

_FLOAT32_LOG_EXTENT = 20.0
"""Beyond this logarithm of the costs' range, float32 products near overflow or underflow."""


@dataclass
class CloudCost(TiledCost):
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
        if (kernels := self._back_end()) is None:
            return CloudGibbs(self, logits, reg, dtype)
        self.passes = self.passes or kernels.lay_out_cloud(self._points())
        if self.passes is None:
            return CloudGibbs(self, logits, reg, dtype)
        return FusedCloudGibbs(self, logits, reg, dtype, passes=self.passes)

    def _back_end(self) -> Kernels | None:
        if self.backend == "torch" or not isinstance(self.metric, str) or torch.is_grad_enabled():
            return None
        return _kernels.load(self.backend, self.x.device)

    def _points(self) -> Cloud:
        return Cloud(self.x, self.y, self.metric == "euclidean")

    def float32_error(self, extent: Tensor) -> Tensor | None:
        if not self._is_wide():
            return None
        return torch.where(extent.log().abs() < _FLOAT32_LOG_EXTENT, unit(torch.float32) / 4 * extent, INF)

    def apply(self, vector: Tensor) -> Tensor:
        if self.metric == "sqeuclidean":
            left, right = squared_distance_factors(self.x, self.y)
            return right_product(left, right_product(right, vector))
        kernels = self._back_end()
        if kernels is not None and (product := kernels.apply_cloud(self._points(), vector)) is not None:
            return product
        return self.by_rows(lambda cost, _: right_product(cost, vector), len(vector))

    def row_minima(self, potential: Tensor) -> Tensor:
        return self.by_rows(lambda cost, _: (cost - potential[:, None]).amin(-1), len(potential))

    def entries(self) -> Tensor:
        return self.by_rows(lambda cost, _: cost, max(len(self.x), len(self.y)))

    def transposed(self) -> Self:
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
