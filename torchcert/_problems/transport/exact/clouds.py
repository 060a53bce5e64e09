"""The vertex between two clouds, each started from the vertex between its clusters."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...._core.numerics import INF
from ...._costs.priced import PricedCloud
from ...._kernels.flows import Flows, Priced, on_host
from ...._maths.ordering import merged, spatial_order
from ..records import Inputs
from ..variants import constraints_of

if TYPE_CHECKING:
    from ...._kernels.flows.pricing import Pricing

_CLUSTER = 4
_FEWEST_CLUSTERED, _MOST_STORED = 64, 2**15
"""Of a side's points, and of the pairs."""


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
