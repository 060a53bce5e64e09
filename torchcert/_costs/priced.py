"""A cloud's cost as exact transport needs it: the cheapest pairs at given potentials, and single entries."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._core.batch import batch_size, expand
from .._core.numerics import INF
from .._core.tuning import COINCIDENT, NARROW_DIMS
from .._kernels.compiling import COMPILED
from .._kernels.flows import Flows, on_host
from .._maths.ordering import spatial_order
from .cloud import CloudCost
from .metrics import Metric, pairwise

if TYPE_CHECKING:
    from .._kernels.flows.pricing import Pricing

_MOST_STORED = 2**15
"""So few pairs are not worth a tree."""


def takes_differences(metric: Metric | None, points: Tensor) -> bool:
    """Costs are then right to a rounding of themselves, wherever the points lie."""
    return isinstance(metric, str) and points.shape[-1] <= NARROW_DIMS


@dataclass
class PricedCloud(CloudCost):
    @property
    def has_tree(self) -> bool:
        """Whether a k-d tree finds the cheapest pairs. Otherwise it takes a pass over all."""
        return COMPILED and takes_differences(self.metric, self.x)

    def extremes(self, live_rows: Tensor, live_columns: Tensor) -> tuple[Tensor, Tensor]:
        if not takes_differences(self.metric, self.x):
            return super().extremes(live_rows, live_columns)
        (x_low, x_high), (y_low, y_high) = (
            (
                torch.where(live[..., None], points, INF).amin(1),
                torch.where(live[..., None], points, -INF).amax(1),
            )
            for points, live in ((self.x, live_rows), (self.y, live_columns))
        )
        high = torch.maximum(x_high - y_low, y_high - x_low).relu().square().sum(-1) * (1 + 1e-12)
        return torch.zeros_like(high), (high if self.metric == "sqeuclidean" else high.sqrt()) + self.error

    def _parts(
        self, x: Tensor, y: Tensor
    ) -> tuple[tuple[Tensor, Tensor], Callable[[Tensor, Tensor], Tensor]]:
        if self.metric == "sqeuclidean" and takes_differences(self.metric, x):
            return (x, y), lambda u, v: sum(
                (u[..., k, None] - v[..., None, :, k]).square() for k in range(u.shape[-1])
            )  # type: ignore[return-value]
        return super()._parts(x, y)

    def row_minima(self, potential: Tensor) -> Tensor:
        is_tracked = torch.is_grad_enabled() and any(own.requires_grad for own in (potential, self.x, self.y))
        return super().row_minima(potential) if is_tracked else self.cheapest(potential)[0]

    def cheapest(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        """`row_minima`, and a column that gives each."""
        size = len(potential)
        if not self.has_tree or self.x.shape[1] * self.y.shape[1] <= _MOST_STORED:
            found = self.by_rows(lambda cost, _: torch.stack((cost - potential[:, None]).min(-1), -1), size)
            return found[..., 0], found[..., 1].long()
        from .._kernels.flows.nearest import LEAF, find_nearest

        order = expand(spatial_order(self.y, LEAF), size)
        given = (
            expand(self.x, size),
            expand(self.y, size).take_along_dim(order[..., None], 1),
            -potential.gather(1, order),
        )
        is_root = self.metric == "euclidean"
        nearest = [find_nearest(x, y, extra, is_root) for x, y, extra in zip(*map(on_host, given))]
        minima, places = (torch.from_numpy(np.stack(own)).to(potential.device) for own in zip(*nearest))
        return minima, order.gather(1, places.long().clamp(min=0))

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Differentiable. A custom metric may round a lone pair otherwise than a pass does."""
        size = batch_size((rows, self.x, self.y))
        x, y = (
            expand(own, size).take_along_dim(places[..., None], 1)
            for own, places in ((self.x, rows), (self.y, columns))
        )
        if not isinstance(self.metric, str):
            return pairwise(x.flatten(0, 1)[:, None], y.flatten(0, 1)[:, None], self.metric).view(size, -1)
        squares = (x - y).square().sum(-1)
        if self.metric == "sqeuclidean":
            return squares
        is_apart = squares > (COINCIDENT * x.detach().norm(dim=-1)).square() + 1e-300
        return torch.where(is_apart, torch.where(is_apart, squares, 1.0).sqrt(), squares.detach().sqrt())

    def paid(self, flows: Flows) -> Tensor:
        """The costs of the edges with flow, as the lower bound sees them."""
        if isinstance(self.metric, str):
            return torch.where(flows.flow > 0, self.at(flows.rows, flows.columns), 0.0)
        costs = torch.zeros_like(flows.flow)
        for band, cost in self._pieces(lambda cost, _: cost, len(costs)):
            instances, edges = (
                ((flows.rows >= band.start) & (flows.rows < band.stop) & (flows.flow > 0)).nonzero().unbind(1)
            )
            pairs = flows.rows[instances, edges] - band.start, flows.columns[instances, edges]
            costs[instances, edges] = cost[instances % len(cost), *pairs]
        return costs

    def pricing(self, dearest: float) -> "Pricing":
        """Of one instance."""
        from .._kernels.flows.pricing import ByBands, ByTree

        def bands() -> Iterator[tuple[int, np.ndarray]]:
            return ((band.start, on_host(cost[0])) for band, cost in self._pieces(lambda cost, _: cost, 1))

        if self.has_tree:
            return ByTree(
                self.x.shape[1], dearest, on_host(self.x[0]), on_host(self.y[0]), self.metric == "euclidean"
            )
        return ByBands(self.x.shape[1], dearest, bands)
