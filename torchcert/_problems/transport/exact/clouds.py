"""The vertex between two clouds, each started from the vertex between its clusters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...._core.batch import batch_size, expand
from ...._core.numerics import INF
from ...._core.tuning import COINCIDENT, NARROW_DIMS
from ...._costs.cloud import CloudCost
from ...._costs.metrics import pairwise
from ...._kernels.compiling import COMPILED
from ...._kernels.flows import Flows, Priced, on_host
from ...._maths.ordering import merged, spatial_order
from ..records import Inputs
from ..variants import constraints_of

if TYPE_CHECKING:
    from ...._kernels.flows.pricing import Pricing

_CLUSTER = 4
_FEWEST_CLUSTERED, _MOST_STORED = 64, 2**15
"""Of a side's points, and of the pairs."""


@dataclass
class PricedCloud(CloudCost):
    """With what exact transport asks of a cloud."""

    @classmethod
    def of(cls, cloud: CloudCost) -> "PricedCloud":
        return cls(**vars(cloud))

    @property
    def has_tree(self) -> bool:
        """Whether a k-d tree finds the cheapest pairs. Otherwise it takes a pass over all."""
        return COMPILED and isinstance(self.metric, str) and self.x.shape[2] <= NARROW_DIMS

    def row_minima(self, potential: Tensor) -> Tensor:
        is_tracked = torch.is_grad_enabled() and any(own.requires_grad for own in (potential, self.x, self.y))
        return super().row_minima(potential) if is_tracked else self.cheapest(potential)[0]

    def cheapest(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        """`row_minima`, and a column that gives each."""
        size = len(potential)
        if not self.has_tree or self.x.shape[1] * self.y.shape[1] <= _MOST_STORED:
            found = self.by_rows(lambda cost, _: torch.stack((cost - potential[:, None]).min(-1), -1), size)
            return found[..., 0], found[..., 1].long()
        from ...._kernels.flows.nearest import LEAF, find_nearest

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
        from ...._kernels.flows.pricing import ByBands, ByTree

        def bands() -> Iterator[tuple[int, np.ndarray]]:
            return ((band.start, on_host(cost[0])) for band, cost in self._pieces(lambda cost, _: cost, 1))

        if self.has_tree:
            return ByTree(
                self.x.shape[1], dearest, on_host(self.x[0]), on_host(self.y[0]), self.metric == "euclidean"
            )
        return ByBands(self.x.shape[1], dearest, bands)


def solve_cloud(cloud: PricedCloud, inputs: Inputs, g: Tensor | None, dearest: float) -> Flows:
    """Of one instance, on its points with weight."""
    rows, columns = (_ordered(*own) for own in ((cloud.x, inputs.a), (cloud.y, inputs.b)))
    own = replace(cloud, x=cloud.x[:, rows], y=cloud.y[:, columns])
    weights = inputs._replace(a=inputs.a[:, rows], b=inputs.b[:, columns])
    found = _solve(own, weights, None if g is None else g[:, columns], dearest)
    spare = 0, inputs.a.shape[1] + inputs.b.shape[1] - found.flow.shape[1]
    edges = (
        torch.nn.functional.pad(own, spare) for own in (rows[found.rows], columns[found.columns], found.flow)
    )
    return Flows(*edges, torch.zeros_like(inputs.b).index_copy_(1, columns, found.g), found.steps)  # type: ignore[call-arg]


def _ordered(points: Tensor, weights: Tensor) -> Tensor:
    live = weights[0].nonzero()[:, 0]
    return live[spatial_order(points[:, live], _CLUSTER)[0]] if len(live) > _FEWEST_CLUSTERED else live


def _solve(cloud: PricedCloud, inputs: Inputs, g: Tensor | None, dearest: float) -> Flows:
    constraints, (n, m) = constraints_of(inputs), (inputs.a.shape[1], inputs.b.shape[1])
    steps: Tensor | int = 0
    if n * m <= _MOST_STORED:
        return constraints.optimal_flows(cloud.entries(), torch.zeros_like(inputs.b) if g is None else g)
    if g is None:
        (x, a), (y, b) = (
            _clusters(*own, isinstance(cloud.metric, str))
            for own in ((cloud.x, inputs.a), (cloud.y, inputs.b))
        )
        clusters = replace(cloud, x=x, y=y)
        *_, g, steps = _solve(clusters, inputs._replace(a=a, b=b), None, dearest)
        f = _answers(clusters.pricing(dearest), torch.full_like(a, -INF), g)[0]
        f = constraints_of(inputs._replace(a=a, b=b)).rows.respond_exactly(f)
        g = _answers(replace(cloud, x=x).pricing(dearest), f, torch.full_like(inputs.b, -INF))[1]
    pricing, g = cloud.pricing(dearest), constraints.columns.project(g)
    f = _answers(pricing, torch.full_like(inputs.a, -INF), g)[0]
    found = constraints.optimal_flows(Priced([pricing], f), g)
    return found._replace(steps=found.steps + steps)


def _answers(pricing: "Pricing", f: Tensor, g: Tensor) -> list[Tensor]:
    return [torch.from_numpy(own[None]).to(f.device) for own in pricing.answers(on_host(f[0]), on_host(g[0]))]


def _clusters(points: Tensor, weights: Tensor, has_means: bool) -> tuple[Tensor, Tensor]:
    """A custom metric may not be defined between the points, so there one of them stands for its cluster."""
    if weights.shape[1] <= _FEWEST_CLUSTERED:
        return points, weights
    centres, masses = merged(points, weights, _CLUSTER)
    return centres if has_means else points[:, ::_CLUSTER], masses
