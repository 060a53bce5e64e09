"""The backward pass at a vertex.

While its forest stays, the solution is a formula: the costs fix the potentials along each tree, and the
weights the flows. Autograd differentiates that, in changes that are all 0, in time linear in the points.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.numerics import INF, dot, ratio
from ...._costs.listed import ListedCost
from ...._costs.priced import PricedCloud
from ...._kernels.flows import on_host
from ...._ops.autograd import Seeded
from ...scaling.marginals import Penalised
from ..records import Solution
from ..variants import Partial
from ..variants.base import Constraints
from ..variants.fixed_mass import FixedMass

if TYPE_CHECKING:
    from ...._kernels.graphs.forests import Rooted


class Cotangents(NamedTuple):
    value: Tensor | None = None
    flow: Tensor | None = None
    f: Tensor | None = None
    g: Tensor | None = None
    transport_cost: Tensor | None = None


class _Graph(NamedTuple):
    """Nodes are the rows and then the columns. The edges come in the order in which the forest takes them."""

    n: int
    tails: Tensor
    heads: Tensor
    flow: Tensor
    is_edge: Tensor
    cost: Tensor
    potential: Tensor
    wanted: Tensor
    """Each node's sum."""


def seeded_formulas(
    constraints: Constraints,
    cost: PricedCloud | ListedCost,
    solution: Solution,
    cotangents: Cotangents,
    *,
    weights_move: bool,
) -> Seeded:
    """Tensors with the outputs' slopes in what `constraints` and `cost` track, each with its cotangent."""
    flow, rows, columns, (f, g) = solution.flow, solution.edge_rows, solution.edge_columns, solution[:2]
    assert flow is not None and rows is not None and columns is not None
    n, is_edge, rows = f.shape[1], rows >= 0, rows.clamp(min=0)
    costs = torch.where(is_edge, cost.at(rows, columns), 0.0)
    value = (
        dot(flow, costs) + constraints.rows.dual_terms(f).sum(-1) + constraints.columns.dual_terms(g).sum(-1)
    )
    seeded = [(value + _weightless_terms(constraints, f, g), cotangents.value)]
    if isinstance(constraints, FixedMass):
        seeded.append((value, cotangents.transport_cost))
        cotangents = cotangents._replace(transport_cost=None, flow=cotangents.flow if weights_move else None)
    if all(own is None for own in cotangents[1:]):
        return seeded
    weights = torch.cat([side.weights for side in constraints.sides], 1)
    graph = _graph(
        constraints, _Graph(n, rows, n + columns, flow, is_edge, costs, torch.cat([f, g], 1), weights)
    )
    potential, moved = _changes(graph, constraints)
    transport_cost = dot(flow, costs) + dot(moved, graph.cost.detach())
    potential = graph.potential + potential
    if isinstance(constraints, Partial):  # the row of the mass that stays has the potential 0
        shift = potential[:, :1] - potential[:, :1].detach()
        f, g = potential[:, 1 : graph.n] - shift, potential[:, graph.n : -1] + shift
    else:
        f, g = constraints.centred(potential[:, : graph.n], potential[:, graph.n :])
    return [*seeded, *zip((moved[:, : flow.shape[1]], f, g, transport_cost), cotangents[1:])]


def _weightless_terms(constraints: Constraints, f: Tensor, g: Tensor) -> Tensor | float:
    """A penalty's `dual_terms` leave out the points without weight, and so their slopes."""
    sides = [(side, own) for side, own in zip(constraints.sides, (f, g)) if isinstance(side, Penalised)]
    return sum(
        dot(side.weights * (side.weights == 0), side.dual_slopes(own)[0].detach()) for side, own in sides
    )


def _graph(constraints: Constraints, vertex: _Graph) -> _Graph:
    """For a partial plan, that of the balanced problem with a first row and a last column for what stays."""
    if not isinstance(constraints, Partial):
        return vertex
    n, tails, heads, flow, is_edge, cost, potential, weights = vertex
    sums = torch.zeros_like(potential).scatter_add_(1, tails, flow).scatter_add_(1, heads, flow)
    has_room = constraints.has_room(potential[:, :n], potential[:, n:])
    room, order = torch.where(has_room, weights.detach() - sums, -INF).sort(descending=True)
    ends = torch.where(order < n, order, -1), torch.where(order < n, potential.shape[1], order)
    pairs = zip((tails, heads, flow, is_edge, cost), (*ends, room, room > -INF, torch.zeros_like(room)))
    tails, heads, flow, is_edge, cost = (torch.cat(own, 1) for own in pairs)
    wanted = torch.cat(constraints.with_slack(), 1)
    return _Graph(n + 1, tails + 1, heads + 1, flow, is_edge, cost, pad(potential, (1, 1)), wanted)


def _changes(graph: _Graph, constraints: Constraints) -> tuple[Tensor, Tensor]:
    """Of the nodes' potentials, and of the edges' flows."""
    from ...._kernels.graphs.forests import spanning_forest

    (size, nodes), n = graph.potential.shape, graph.n
    first = nodes * torch.arange(size, device=graph.tails.device)[:, None]
    tails, heads = ((own + first).flatten().cpu().numpy() for own in (graph.tails, graph.heads))
    forest = spanning_forest(
        tails, heads, np.flatnonzero(graph.is_edge.cpu().numpy()), on_host(graph.wanted.flatten())
    )
    link, root = (
        torch.from_numpy(own).to(first.device).view(size, nodes) for own in (forest.link, forest.root)
    )
    sign = torch.ones_like(graph.potential).index_fill_(1, torch.arange(n, nodes, device=first.device), -1.0)

    def over_trees(terms: Tensor) -> Tensor:
        return terms.new_zeros(size * nodes).index_add(0, root.flatten(), terms.flatten())[root]

    def wanted(change: Tensor) -> Tensor:
        own = (graph.potential + change).split([n, nodes - n], 1)
        densities = [
            torch.ones_like(p) * side.density(p, p, p) if isinstance(side, Penalised) else torch.ones_like(p)
            for side, p in zip(constraints.sides, own)
        ]
        return graph.wanted * torch.cat(densities, 1)

    along = (graph.cost - graph.cost.detach()).flatten()[link] * (link >= 0)
    change = sign * _AlongTrees.apply(forest, sign * along, False)
    sums, zero = wanted(change), torch.zeros_like(graph.potential[:, :1])
    if isinstance(constraints, FixedMass):  # a tree of a degenerate vertex has to balance on its own
        shares = ratio(sums, over_trees(sums)).detach()
        change = change - sign * over_trees(shares * sign * change)
        sums = sums - sign * shares * over_trees(sign * sums)
    else:
        softness = torch.cat([side.softness(zero).expand_as(side.weights) for side in constraints.sides], 1)
        excess = over_trees(sign * (sums - sums.detach()))
        change = change + sign * ratio(excess, over_trees(softness * sums).detach())
        sums = wanted(change)
    flows = sign * _AlongTrees.apply(forest, sign * (sums - sums.detach()), True) * (link >= 0)
    moved = flows.new_zeros(graph.cost.numel()).index_add(0, link.flatten().clamp(min=0), flows.flatten())
    return change, moved.view_as(graph.cost)


class _AlongTrees(torch.autograd.Function):
    """Sums over each node's subtree, or else over its path from the root."""

    @staticmethod
    def forward(ctx: Any, forest: "Rooted", terms: Tensor, upwards: bool) -> Tensor:
        from ...._kernels.graphs.forests import path_sums, subtree_sums

        ctx.forest, ctx.upwards, own = forest, upwards, on_host(terms.flatten())
        sums = subtree_sums(forest, own, np.full(len(own), np.inf)) if upwards else path_sums(forest, own)
        return torch.from_numpy(sums).to(terms.device).view_as(terms)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor, None]:
        return None, _AlongTrees.apply(ctx.forest, cotangent, not ctx.upwards), None
