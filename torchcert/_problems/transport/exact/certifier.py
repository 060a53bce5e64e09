"""The certificate of a vertex."""

from dataclasses import replace

import torch
from torch import Tensor

from ...._core.numerics import INF, UNIT, log_weights, roundoff
from ...._core.tuning import GARBAGE_POTENTIAL
from ...._costs.base import COST_CAP, Cost
from ...._costs.listed import ListedCost
from ...._costs.priced import PricedCloud, takes_differences
from ...._driver.certificate import Certificate
from ...._kernels.flows import Flows
from ...._maths.scale import median
from ...scaling.problem import sanitise
from ..bounds.certifier import assemble, widened
from ..bounds.records import Dual, Primal
from ..bounds.vertex import bound_vertex
from ..intake import Prepared
from ..records import Solution
from ..sparse.pairs import ListedPairs
from ..variants.base import Instances
from ..variants.fixed_mass import FixedMass, repair_allowance
from ..variants.pairs import AllPairs
from ..variants.unregularised import vertex_dual

_LOOSE = 1e-6
"""Of the value. A wider gap comes from costs that the vertex does not pay."""
_SAMPLED = 1024
_BLUR = 1e-5
"""Of a typical edge's cost. Prices with more rounding than this may have chosen the wrong edges."""


def certify_vertex(prepared: Prepared, flows: Flows, *, is_default: bool) -> Certificate[Solution]:
    inputs, constraints, objective, cost, *_ = prepared
    pairs = ListedPairs(inputs.b) if isinstance(cost, ListedCost) else AllPairs()
    log_b = log_weights(constraints.columns.weights)
    problem = Instances.of(
        cost, constraints, objective, pairs, log_b, inputs.reg, prepared.low, prepared.high
    )
    dual, (primal, costs) = vertex_dual(problem, flows.g), _primal(problem, flows, inputs.b)
    shown, edges = _with_idle_points(problem, dual, flows)
    f, g = constraints.centred(shown.f, shown.g)
    certificate = assemble(shown._replace(f=f, g=g), primal, torch.ones_like(dual.value), torch.float64)
    is_solved = certificate.value.isfinite()[:, None]
    solution = certificate.solution._replace(
        flow=edges.flow * is_solved, edge_rows=edges.rows, edge_columns=edges.columns
    )
    # The plan's own objective has all its digits, where the potentials may cancel.
    sums = flows.row_sums(inputs.a.shape[1]), flows.column_sums()
    value = sum((penalty for penalty, _ in constraints.penalties(*sums)), (flows.flow * costs).sum(-1))
    certificate = certificate._replace(solution=solution, finishing_steps=flows.steps)
    certificate = widened(certificate, cost.relative_error)
    value = torch.where(is_solved[:, 0] & (primal.upper < INF), value, certificate.value)
    if not is_default:
        return certificate._replace(value=value)
    usual = torch.minimum(inputs.tol, _LOOSE * value.detach().abs().nan_to_num(0.0, 0.0))
    tol = torch.maximum(usual, 64 * certificate.allowance.nan_to_num(0.0, 0.0))
    return certificate._replace(value=value, tol=tol, error=_blur(cost, flows, dual, costs))


def _primal(problem: Instances, flows: Flows, given_b: Tensor) -> tuple[Primal, Tensor]:
    """With the costs of the edges that have flow."""
    cost = problem.cost
    if isinstance(cost, PricedCloud):
        primal = bound_vertex(problem, flows, costs := cost.paid(flows))
        if not isinstance(problem.constraints, FixedMass):
            return primal, costs
        upper = primal.upper
        if bool((upper - primal.transport_cost > _LOOSE * primal.transport_cost.abs()).any()):
            upper = torch.fmin(upper, _on_its_edges(problem, flows, costs, given_b).upper)
        rounding = repair_allowance(problem, 4 * roundoff(problem.constraints.terms)) + primal.allowance
        allowance = torch.minimum(upper - primal.transport_cost, rounding).detach()
        return primal._replace(upper=upper, allowance=allowance), costs
    assert isinstance(cost, ListedCost) and isinstance(problem.pairs, ListedPairs)
    places = cost.places(flows.rows, flows.columns)
    flow = flows.flow.new_zeros(len(places), cost.values.shape[1]).scatter_add(1, places, flows.flow)
    costs = torch.where(flows.flow > 0, cost.values.expand_as(flow).gather(1, places), 0.0)
    return problem.pairs.bound(problem, flow, flows.g, may_repair=False), costs


def _on_its_edges(problem: Instances, flows: Flows, costs: Tensor, given_b: Tensor) -> Primal:
    """With all other pairs forbidden, their costs are no part of the allowance. The bound may be infinite."""
    shape, values = (
        (problem.constraints.rows.weights.shape[1], given_b.shape[1]),
        costs.masked_fill(flows.flow == 0, COST_CAP),
    )
    edges, paid = (
        ListedCost(flows.rows, flows.columns, values, shape, problem.cost.error),
        costs.detach().abs().amax(-1),
    )
    restricted = replace(problem, cost=edges, low=-paid, high=paid, largest_cost=paid)
    return ListedPairs(given_b, may_route=False).bound(restricted, flows.flow, flows.g, may_repair=False)


def _with_idle_points(problem: Instances, dual: Dual, flows: Flows) -> tuple[Dual, Flows]:
    """A point without flow gets an edge to its best partner, and if it has no weight its best potential too.

    Those give the slopes in its weight. A spare edge has the row -1.
    """
    constraints, cost, (f, g), n = problem.constraints, problem.cost, dual[:2], dual.f.shape[1]
    assert isinstance(cost, PricedCloud | ListedCost)
    a, b = constraints.rows.weights, constraints.columns.weights
    is_idle = torch.cat([flows.row_sums(n), flows.column_sums()], 1) == 0
    if not bool(is_idle.any()):
        return dual, flows._replace(rows=flows.rows.masked_fill(flows.flow == 0, -1))
    with torch.no_grad():
        least_f, of_rows = cost.cheapest(g.masked_fill(b == 0, -INF))
        least_g, of_columns = cost.transposed().cheapest(f.masked_fill(a == 0, -INF))
    f = torch.where(a > 0, f, sanitise(f, GARBAGE_POTENTIAL))
    g = torch.where(b > 0, g, sanitise(constraints.columns.project(least_g), GARBAGE_POTENTIAL))
    is_idle = (
        is_idle & (torch.cat([least_f, least_g], 1).abs() < GARBAGE_POTENTIAL) & ~constraints.has_room(f, g)
    )
    points = torch.arange(is_idle.shape[1], device=f.device).expand_as(is_idle)
    rows = torch.cat([flows.rows, points[:, :n], of_columns], 1)
    columns = torch.cat([flows.columns, of_rows, points[:, n:] - n], 1)
    ranks, kept = torch.cat([2 * (flows.flow > 0), is_idle], 1).sort(descending=True, stable=True)
    edges = rows, columns, torch.cat([flows.flow, torch.zeros_like(flows.flow)], 1)
    rows, columns, flow = (own.gather(1, kept[:, : points.shape[1]]) for own in edges)
    is_spare = ranks[:, : points.shape[1]] == 0
    return dual._replace(f=f, g=g), Flows(
        rows.masked_fill(is_spare, -1), columns.masked_fill(is_spare, 0), flow, g
    )


@torch.no_grad()
def _blur(cost: Cost, flows: Flows, dual: Dual, costs: Tensor) -> Tensor:
    """Outliers widen the tolerance, so the gap alone would not show that other points have lost digits."""
    places = flows.flow.topk(min(_SAMPLED, costs.shape[1]), sorted=False).indices.sort().values
    rows, columns, flow, paid = (
        own.gather(1, places) for own in (flows.rows, flows.columns, flows.flow, costs)
    )
    prices, noise = dual.f.gather(1, rows).abs() + dual.g.gather(1, columns).abs(), cost.error / 16
    if isinstance(cost, PricedCloud):  # mass that hardly moves still has neighbours to choose from
        others = cost.at(rows, columns.roll(columns.shape[1] // 2, 1)).abs() / costs.shape[1]
        if cost.metric == "sqeuclidean" and not takes_differences(cost.metric, cost.x):
            prices = prices + cost.x.square().sum(-1).expand(len(rows), -1).gather(
                1, rows
            )  # as a product rounds
        noise = noise * (16 * UNIT if cost.metric == "sqeuclidean" else 1)
    else:
        assert isinstance(cost, ListedCost)
        others = cost.values.abs().masked_fill(~cost.allowed(), torch.nan)[
            :, :: 1 + cost.values.shape[1] // _SAMPLED
        ]
    price, usual = (median(own.masked_fill(flow == 0, torch.nan)) for own in (prices, paid.abs()))
    scale = torch.fmax(usual, median(others))
    return (UNIT * price / (_BLUR * scale)).masked_fill(~(scale > noise), 0.0).nan_to_num(0.0)
