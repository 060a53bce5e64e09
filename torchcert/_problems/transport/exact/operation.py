"""Exact transport on a cloud, a grid or a sparse cost, as one differentiable operation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._core.batch import batch_size, take
from ...._core.progress import note_gap
from ...._core.records import Tensors, map_tensors
from ...._core.streams import forbids_waiting
from ...._core.tape import spoil
from ...._costs.grid import coordinates
from ...._costs.listed import ListedCost
from ...._costs.metrics import condition, unpad
from ...._costs.priced import PricedCloud, takes_differences
from ...._driver.certificate import Certificate, Outcome, close
from ...._driver.history import Check, tabulate
from ...._driver.loop import written
from ...._kernels.flows import Flows, Priced, on_host
from ...._ops.autograd import backpropagate, recording
from ...._ops.certified import DOUBLE
from ...._ops.operation import Field, Layout
from ....status import Status
from ...scaling.problem import sanitise
from ..candidates import usable_plan
from ..intake import Prepared, Route, prepare
from ..operation import SolveTransport
from ..records import Inputs, Solution, StaticOptions
from ..survey import build_cost
from ..variants import Partial, constraints_of
from ..variants.base import Constraints
from .certifier import certify_vertex
from .clouds import solve_cloud
from .gradients import Cotangents, seeded_formulas
from .lines import is_line, solve_line


class SolveVertex(SolveTransport):
    """A cloud's points come as the caller gave them, so that a line needs no pass over them in torch."""

    cotangents_type = Cotangents  # type: ignore[assignment]
    has_kernel, fused_inputs = False, ()

    def solution_layout(self, inputs: Inputs) -> Layout:
        n, m = inputs.a.shape[1], inputs.b.shape[1]
        return {
            **dict.fromkeys(("value", "temperature"), DOUBLE),
            **dict.fromkeys(("edge_rows", "edge_columns"), Field(torch.int64, (n + m,))),
            "f": Field(torch.float64, (n,)),
            "g": Field(torch.float64, (m,)),
            "flow": Field(torch.float64, (n + m,)),
            "transport_cost": Field(self.settings.dtype),
        }

    def run(self, inputs: Inputs) -> Outcome[Solution]:
        spoil()
        size, may_wait = batch_size(inputs), not forbids_waiting(self.settings, inputs.tol)
        may_sort = size and may_wait and not self.static.certify and is_line(inputs, self.static)
        if not may_sort or (outcome := solve_line(inputs, self.static, size)) is None:
            return super().run(inputs)
        return outcome._replace(trace=tabulate([], outcome)) if self.settings.history else outcome

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        inputs, static = self._as_cloud(inputs)
        if (x := inputs.x) is not None and takes_differences(static.metric, x):
            inputs = _without_garbage(inputs)
        elif isinstance(static.metric, str) and not bool(
            inputs.error.any()
        ):  # else the layer has centred them
            assert x is not None and inputs.y is not None
            x, y, _, error = condition(x, inputs.y, inputs.a, inputs.b, static.metric)
            inputs = inputs._replace(x=x, y=y, error=error + inputs.error)
        return prepare(inputs, static, self.settings)

    def closed_form(self, prepared: Prepared, route: int) -> Certificate[Solution] | None:
        inputs = prepared.inputs
        if (certificate := super().closed_form(prepared, route)) is not None:
            flow = torch.zeros_like(torch.cat([inputs.a, inputs.b], 1))
            solution = certificate.solution._replace(
                factors=None, flow=flow, edge_rows=flow.long() - 1, edge_columns=flow.long()
            )
            return certificate._replace(solution=solution)
        if not self.static.certify:
            return None
        prepared = self._in_blocks(prepared)
        rows, columns, mass, g = (
            inputs.candidate_rows,
            inputs.candidate_columns,
            inputs.candidate_flow,
            self._start(prepared),
        )
        assert rows is not None and columns is not None and mass is not None and g is not None
        is_live = (inputs.a.gather(1, rows) > 0) & (inputs.b.gather(1, columns) > 0)
        flows = Flows(rows, columns, usable_plan(mass) * is_live, g)
        certificate = certify_vertex(
            prepared, prepared.constraints.fitted(flows), is_default=bool(route & Route.DEFAULT_TOL)
        )
        return certificate._replace(tol=inputs.tol) if certificate.tol is None else certificate

    def solve_route(self, prepared: Prepared, route: int, log: list[Check] | None) -> Outcome[Solution]:
        """An instance whose prices have lost digits starts again from its own solution."""
        prepared = self._in_blocks(prepared)
        outcome = self._attempt(prepared, route, self._start(prepared))
        if len(rows := (outcome.status == Status.MAX_ITER).nonzero()[:, 0]):
            own, g = take((prepared, outcome.solution.g), rows)
            again = self._attempt(own, route, own.constraints.recentred(g))
            outcome = written(outcome, rows, again.after_finishing(take(outcome.finishing_steps, rows)))
        return outcome._replace(
            status=outcome.status.masked_fill(outcome.status == Status.MAX_ITER, Status.PRECISION_LIMIT)
        )

    def backward_routes(self, inputs: Inputs) -> Tensor:
        return inputs.moves_nothing().long()

    def implicit(
        self,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Any,
        route: int,
        wanted: Sequence[str],
    ) -> Tensors:
        size = len(outcome.status)
        with recording():
            tracked, leaves = self.track(inputs, wanted, size)
            tracked, static = self._as_cloud(tracked.per_instance(size))
            cost = build_cost(tracked if callable(static.metric) else _without_garbage(tracked), static)
            assert isinstance(cost, PricedCloud | ListedCost)
            constraints = _tracking_mass(constraints_of(tracked), tracked)
            if {"a", "b"} & {*wanted} or cotangents.f is not None or cotangents.g is not None:
                constraints = constraints.within_blocks(cost, static.mass_slack)
            solution = map_tensors(torch.clone, outcome.solution)
            weights_move = not {*wanted} <= {"x", "y", "entries"}
            if route:
                seeded = [(constraints.penalty_without_plan() + 0 * outcome.value, cotangents.value)]
            else:
                seeded = [
                    *seeded_formulas(constraints, cost, solution, cotangents, weights_move=weights_move)
                ]
            return backpropagate(seeded, leaves)

    def fused_pullback(self, *_: object) -> None:  # type: ignore[override]
        return None

    def _as_cloud(self, inputs: Inputs) -> tuple[Inputs, StaticOptions]:
        if self.static.grid is None:
            return inputs, self.static
        points = coordinates(self.static.grid, inputs.a.device)[None]
        return inputs._replace(x=points, y=points), self.static._replace(grid=None, metric="sqeuclidean")

    def _in_blocks(self, prepared: Prepared) -> Prepared:
        return prepared._replace(
            constraints=prepared.constraints.within_blocks(prepared.cost, self.static.mass_slack)
        )

    def _start(self, prepared: Prepared) -> Tensor | None:
        """From the caller's potential, which is `f` if the layer has swapped the sides."""
        if (given := prepared.inputs.init) is None:
            return None
        constraints, g = prepared.constraints, sanitise(given)
        if self.static.flipped:
            g = sanitise(
                prepared.cost.transposed().row_minima(
                    g.masked_fill(constraints.rows.weights == 0, -torch.inf)
                )
            )
        return constraints.columns.project(
            constraints.clamped(g, (prepared.extent + prepared.high.abs())[:, None])
        )

    def _attempt(self, prepared: Prepared, route: int, g: Tensor | None) -> Outcome[Solution]:
        inputs, cost = prepared.inputs, prepared.cost
        if isinstance(cost, ListedCost):
            flows = _solve_listed(cost, prepared.constraints, torch.zeros_like(inputs.b) if g is None else g)
        else:
            assert isinstance(cost, PricedCloud)
            low, high = (
                (prepared.low, prepared.high)
                if callable(cost.metric)
                else cost.extremes(inputs.a > 0, inputs.b > 0)
            )
            parts = [
                solve_cloud(*take((cost, inputs, g), slice(k, k + 1)), dearest)
                for k, dearest in enumerate(torch.maximum(high, -low).tolist())
            ]
            flows = Flows(*map(torch.cat, zip(*parts)))
        certificate = certify_vertex(prepared, flows, is_default=bool(route & Route.DEFAULT_TOL))
        assert isinstance(flows.steps, Tensor)
        outcome = close(certificate, inputs.tol, torch.zeros_like(flows.steps), flows.steps)
        note_gap(outcome.gap, outcome.tol)
        return outcome


def _solve_listed(cost: ListedCost, constraints: Constraints, g: Tensor) -> Flows:
    from ...._kernels.flows.arcs import Arcs
    from ...._kernels.flows.pricing import ByList

    n, is_live = cost.shape[0], constraints.columns.weights > 0
    ends = [own.int().cpu().contiguous().numpy() for own in (cost.rows, n + cost.columns)]
    values = on_host(cost.values.masked_fill(~cost.allowed(), torch.inf))
    dearest = np.abs(np.nan_to_num(values, posinf=0.0)).max(1).tolist()
    each = [
        ByList(n, dearest[k % len(values)], Arcs(*(own[k % len(own)] for own in (*ends, values))))
        for k in range(len(g))
    ]
    f = sanitise(cost.row_minima(g.masked_fill(~is_live, -torch.inf)), 1e99)
    return constraints.optimal_flows(Priced(each, f), g)


def _without_garbage(inputs: Inputs) -> Inputs:
    if inputs.x is None or inputs.y is None:
        return inputs
    return inputs._replace(x=unpad(inputs.x, inputs.a, 0.0), y=unpad(inputs.y, inputs.b, 0.0))


def _tracking_mass(constraints: Constraints, inputs: Inputs) -> Constraints:
    """The total follows `mass`, even where it is all that a side has."""
    if not isinstance(constraints, Partial):
        return constraints
    total = constraints.moved.detach() + (constraints.asked - constraints.asked.detach())
    return replace(constraints, rows=replace(constraints.rows, total=total[:, None]), moved=total)
