"""From a call and its outcome to what its result keeps of the plan."""

from typing import Any

import torch
from torch import Tensor

from ..._core.conversion import as_tensor
from ..._costs.grid import coordinates
from ..._costs.metrics import Metric
from ..._driver.certificate import Outcome
from ..._ops.tracing import is_exporting
from ..._problems.transport.records import Solution
from ..._problems.transport.refinement.operation import Potentials
from ...costs import Grid, PointCloud
from .._coupling import Coupling
from .base import Call, TransportLayer
from .listed import ListedPlan


def couple(
    layer: TransportLayer,
    call: Call,
    outcome: Outcome[Solution],
    cost: Any,
    potentials: Potentials | None = None,
) -> Coupling:
    inputs, solution, points, arguments = (
        call.inputs,
        outcome.solution,
        _column_points(call, cost),
        call.arguments,
    )
    factors, unregularised, is_refined = solution.factors, call.unregularised, layer._is_refined(call)
    frozen = unregularised and factors is not None  # a vertex does not move with the cost
    finds_vertex = call.geometry.finds_vertex

    def part(tensor: Any, rank: int) -> Any:
        return (
            None
            if tensor is None
            else call.arguments.per_instance(tensor.detach() if frozen else tensor, rank)
        )

    def kept(tensor: Any, rank: int) -> Any:
        return None if tensor is None else part(arguments.kept(tensor), rank)

    f, g, rounded, sums, flipped = solution.f, solution.g, None, None, False
    if factors is not None:  # the very potentials of the certified plan, with the others' gradients
        f, g = factors.plan_f + (f - f.detach()), factors.plan_g + (g - g.detach())
        rounded, sums = factors if layer.unbalanced is None else None, factors.row_sums
        flipped = layer._is_flipped()
    return Coupling(
        a=kept(inputs.a, 1),
        b=kept(inputs.b, 1),
        f=part(f, 1),
        g=part(g, 1),
        reg=solution.temperature if frozen else kept(inputs.reg, 0),
        balanced=layer.unbalanced is None and layer.mass is None and not call.is_rescaled,
        unregularised=unregularised,
        cost=(part if unregularised or points is not None else kept)(inputs.cost, 2),
        x=None if finds_vertex else part(inputs.x, 2),
        y=None if finds_vertex else part(inputs.y, 2),
        metric=None if finds_vertex else call.geometry.metric,
        grid=call.geometry.grid,
        shrink=None if rounded is None else rounded.shrink,
        row_rest=None if rounded is None else rounded.row_rest,
        column_rest=None if rounded is None else rounded.column_rest,
        points=None if points is None else arguments.per_instance(points.clone(), 2),
        row_sums=None if flipped else sums,
        column_sums=sums if flipped else None,
        refinement=(tuple(layer._settings(arguments)._replace(history=False)), arguments.mass_slack)
        if is_refined
        else None,
        status=outcome.status,
        error=part(inputs.error, 0),
        rho_rows=kept(inputs.rho_rows, 0),
        rho_columns=kept(inputs.rho_columns, 0),
        mass=kept(inputs.mass, 0),
        exact=None if potentials is None else tuple(potentials),
        listed=_listed(call, solution),
        entries=None if finds_vertex else kept(inputs.entries, 1),
        given_metric=_given_metric(cost),
    )


def _listed(call: Call, solution: Solution) -> ListedPlan | None:
    geometry, (a, b, *_), flow = call.geometry, call.inputs, solution.flow
    if flow is None:
        return None
    layout = "sparse" if geometry.entries is not None else "dense" if geometry.promises_matrix else None
    if solution.edge_rows is None or solution.edge_columns is None:
        assert geometry.entries is not None
        rows, columns, values = (call.arguments.per_instance(own, 1) for own in geometry.entries)
        is_shown = values != torch.inf
    else:  # an edge without flow matters only to the slope in a weight
        rows, columns = solution.edge_rows.clamp(min=0), solution.edge_columns
        is_shown = solution.edge_rows >= 0 if a.requires_grad or b.requires_grad else flow != 0
    return ListedPlan(rows, columns, flow, is_shown, (a.shape[-1], b.shape[-1]), layout)


def _given_metric(cost: Any) -> Metric | None:
    """An exported program cannot hold a function."""
    if not isinstance(cost, PointCloud):
        return "sqeuclidean" if isinstance(cost, Grid) else None
    return None if callable(cost.metric) and is_exporting() else cost.metric


def _column_points(call: Call, cost: Any) -> Tensor | None:
    if isinstance(cost, PointCloud):
        return as_tensor("y", cost.y, call.arguments.device)
    return coordinates(tuple(cost.shape), call.inputs.a.device) if isinstance(cost, Grid) else None
