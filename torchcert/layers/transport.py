"""Entropic, unbalanced, partial and exact optimal transport."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.conversion import as_tensor, is_shape_only
from .._core.numerics import ratio
from .._core.tape import cast, is_plain_call
from .._costs.grid import coordinates
from .._costs.metrics import Metric
from .._driver.certificate import Outcome
from .._ops.tracing import is_exporting
from .._problems.transport.distributed.gathered import gathered
from .._problems.transport.records import Solution
from .._problems.transport.refinement.operation import Potentials, RefineRows
from ..costs import Grid, PointCloud
from ..methods import State
from ..result import Result, _register
from ..status import Status
from ._coupling import Coupling
from ._hints import naming_reg
from ._transport.base import Call, TransportLayer
from ._transport.exact import exact
from ._transport.geometry import Side
from ._transport.listed import ListedPlan
from ._transport.maps import map_points
from ._transport.plans import FactoredForm, PlanForm, form_of, with_exact_slopes
from ._transport.ranks import Reader, read_across
from ._transport.sharding import solve_sharded
from .base import Options, _is_zero, repeatable

__all__ = ["EntropicOT", "TransportResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransportResult(Result):
    """A `Result` whose `distance` bounds the L1 norm of the plan's error.

    - `plan`: a feasible plan, `(..., n, m)`. It is a sparse tensor for a `SparseCost`, and `None` for a
      streamed cost, where `apply`, `sample` and `sparse_plan` stand in.
    - `f`, `g`: the potentials of the rows and columns, in cost units.
    - `transport_cost`: `<cost, plan>`.
    """

    plan: Tensor | None
    f: Tensor
    g: Tensor
    transport_cost: Tensor
    _coupling: Coupling = field(repr=False)

    @property
    def _factors(self) -> Coupling:
        if self._coupling is None:
            raise ValueError(
                "This result was trimmed with keep=; solve without it to use the plan's factors."
            )
        return self._coupling

    @property
    def _form(self) -> PlanForm:
        return form_of(self.__dict__["plan"], self._factors, self.value.dtype)

    @property
    def sparse_plan(self) -> Tensor:
        """An exact problem's vertex, as a sparse COO tensor with fewer than `n + m` entries an instance.

        For a `SparseCost` it is `plan`.
        """
        return self._form.sparse()

    @property
    def log_plan(self) -> Tensor:
        """The plan's logarithm, from the potentials, so it is finite where `plan` underflows. It is dense."""
        if self._factors.unregularised and (matrix := self._form.dense()) is not None:
            return matrix.log()
        coupling = self._coupling if self._coupling.refinement is None else exact(self._coupling).coupling
        return coupling.log_plan().to(self.value.dtype)

    def apply(self, matrix: Any, transpose: bool = False) -> Tensor:
        """`plan @ matrix` for `matrix` of shape `(..., m, k)` or `(m,)`, even if the plan is not stored.

        With `transpose` it is `plan.mT @ matrix`, for `(..., n, k)` or `(n,)`.
        """
        matrix = as_tensor("matrix", matrix, self.value.device)
        length = self._factors.height if transpose else self._factors.b.shape[-1]
        if matrix.dim() == 1:
            return self.apply(matrix[:, None], transpose)[..., 0]
        if matrix.dim() == 0 or matrix.shape[-2] != length:
            raise ValueError(f"matrix must have shape (..., {length}, k), not {tuple(matrix.shape)}.")
        return self._form.apply(matrix, transpose)

    @torch.no_grad()
    def sample(self, k: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """The rows and the columns, each `(..., k)`, of `k` independent pairs drawn from the plan.

        The plan need not be stored. An instance that moves nothing, or has no solution, gives -1.
        """
        if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 0:
            raise ValueError(f"k must be an integer of at least 0, not {k!r}.")
        device = self.value.device if generator is None else generator.device
        draws = torch.rand(
            2, *self.status.shape, int(k), dtype=torch.float64, generator=generator, device=device
        )
        return self._form.sample(draws.to(self.value.device))

    def map_points(self, new_x: Any) -> Tensor:
        """Where the plan would send other points `(..., k, d)`: the entropic map, or at `reg = 0` its limit.

        At the cloud's own points, an entropic result gives `barycentric_map()`.
        """
        coupling = self._factors if self._factors.refinement is None else exact(self._coupling).coupling
        return map_points(coupling, as_tensor("new_x", new_x, self.value.device)).to(self.value.dtype)

    def barycentric_map(self, points: Any = None) -> Tensor:
        """Where each row's mass goes on average; `points` default to the cost's own. 0 for empty rows."""
        if points is None and self._factors.points is None:
            raise ValueError("A cost matrix has no points of its own; pass points of shape (..., m, d).")
        given = self._factors.points if points is None else points
        points = as_tensor("points", given, self.value.device).to(self.value.dtype)
        if points.dim() < 2 or points.shape[-2] != self._coupling.b.shape[-1]:
            raise ValueError(
                f"points must have shape (..., {self._coupling.b.shape[-1]}, d), not {tuple(points.shape)}."
            )
        if self._coupling.refinement is None:
            return self._mean_over_plan(points)
        coupling, has_digits = exact(self._coupling, RefineRows)
        means = coupling.mean_destinations(points).to(points.dtype)
        if isinstance(self._form, FactoredForm) or (
            is_plain_call() and not is_shape_only(has_digits) and bool(has_digits.all())
        ):
            return means
        return torch.where(has_digits[..., None, None], means, self._mean_over_plan(points))

    def _mean_over_plan(self, points: Tensor) -> Tensor:
        points = torch.where((self._coupling.b > 0)[..., None] | points.isfinite(), points, 0.0)
        moved = self.apply(torch.cat([points, torch.ones_like(points[..., :1])], -1))
        return ratio(moved[..., :-1], moved[..., -1:])


def _exact_potential(name: str) -> property:
    """The field holds the certified potential, which a read refines."""

    def read(result: TransportResult) -> Tensor:
        certified, coupling = result.__dict__[name], result._coupling
        if certified is None or coupling is None or coupling.refinement is None:
            return certified
        return getattr(exact(coupling).coupling, name).reshape(certified.shape).to(certified.dtype)

    def write(result: TransportResult, certified: Tensor) -> None:
        result.__dict__[name] = certified

    return property(read, write)


def _read_plan(result: TransportResult) -> Tensor | None:
    """A plan that is kept as a list of entries becomes a tensor when it is read."""
    stored, coupling = result.__dict__["plan"], result._coupling
    return (
        stored
        if stored is not None or coupling is None or coupling.listed is None
        else result._form.offered()
    )


TransportResult.plan = property(_read_plan, lambda result, plan: vars(result).update(plan=plan))  # type: ignore[assignment, misc]
TransportResult.f, TransportResult.g = map(_exact_potential, "fg")  # type: ignore[assignment, misc]


class EntropicOT(TransportLayer):
    """Optimal transport: `min <C, P> + reg KL(P | a b^T)` over plans `P` with marginals `a` and `b`.

    - `reg`: a number, or a positive tensor, which may be learned or differ by instance. The number 0
      gives exact transport.
    - `unbalanced`: `rho` replaces the marginal constraints with `rho KL(P 1 | a) + rho KL(P^T 1 | b)`. In
      a pair, `inf` keeps that side exact.
    - `mass`: makes the marginals upper limits, and moves this much in total.
    - `progress`: shows the steps and the gap of each solve as it runs (extra `progress`).
    """

    _shown = ("reg", "unbalanced", "mass")
    _input_ranks = (2, 1, 1)

    @naming_reg
    def __init__(
        self,
        reg: float | Tensor,
        *,
        unbalanced: Any = None,
        mass: float | Tensor | None = None,
        progress: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(reg, unbalanced, mass, progress, **options)
        self._check_options()

    @repeatable
    def forward(
        self,
        cost: Any,
        a: Any = None,
        b: Any = None,
        *,
        row_mask: Any = None,
        col_mask: Any = None,
        reg: Any = None,
        init: Any = None,
        group: Any = None,
    ) -> TransportResult:
        """Solve for a `cost` of shape `(..., n, m)`, a `PointCloud`, a `Grid` or a `SparseCost`.

        `a` and `b` are uniform, of total 1, when omitted. If their masses differ by rounding, `b` is
        rescaled to the mass of `a`. A zero weight is padding, and an `inf` cost forbids a pair. `init` is an
        earlier result or a guess of `g`, and `reg` replaces the option for this call.

        `row_mask` and `col_mask` are `False` at padding. Omitted weights are then uniform over the rest.

        With a `torch.distributed` process `group`, each rank passes its own rows of one problem, and gets its
        own rows of the plan. `a` is then uniform over all ranks' rows when omitted.
        """
        rows, columns = Side(a, row_mask), Side(b, col_mask)

        def read(cost: Any, rows: Side, is_shard: bool) -> Call:
            call = self._read(cost, rows, columns, self._reg(reg), certify=False, is_shard=is_shard)
            return call if init is None else self._with_potential(call, init, cost)

        if group is not None:
            return torch.compiler.disable(self._run_across)(group, cost, rows, read)
        return self._run(read(cost, rows, False), cost)

    def certify(
        self,
        cost: Any,
        a: Any = None,
        b: Any = None,
        *,
        candidate: Any,
        row_mask: Any = None,
        col_mask: Any = None,
        reg: Any = None,
        group: Any = None,
    ) -> TransportResult:
        """Bound the optimum from a `candidate`, with no solve: a result, a potential `g`, or a plan.

        A tensor counts as a plan if it ends in `(n, m)` and has all the batch's dimensions before that.
        `gap`, `lower` and `upper` are differentiable in the candidate. With a `group`, a plan has the rank's
        own rows, and a potential is the same on all ranks.
        """
        rows, columns = Side(a, row_mask), Side(b, col_mask)
        if group is not None:
            return torch.compiler.disable(self._certify_across)(group, cost, rows, columns, reg, candidate)
        vertex = candidate._factors.listed if isinstance(candidate, TransportResult) else None
        is_vertex = vertex is not None and candidate._factors.entries is None and _is_zero(self._reg(reg))
        call = self._read(cost, rows, columns, self._reg(reg), certify=True, finds_vertex=is_vertex)
        if vertex is not None and call.geometry.finds_vertex:
            call = _with_vertex(call, vertex)
        return self._run(self._with_candidate(call, candidate, cost, call.geometry.rows), cost)

    def states(self, cost: Any, a: Any = None, b: Any = None) -> Iterator[State]:
        """The method's states, without end: `dual` is `g`, and points are the plan's column sums."""
        operation, inputs = self._operation(
            self._read(cost, Side(a), Side(b), self.reg, certify=False, finds_vertex=False)
        )
        return operation.states(inputs)

    def _with_potential(self, call: Call, g: Any, cost: Any) -> Call:
        return super()._with_potential(call, g._factors.g if isinstance(g, TransportResult) else g, cost)

    def _run(self, call: Call, cost: Any) -> TransportResult:
        outcome = self._transport(call)
        return self._present(call, outcome, self._couple(call, outcome, cost))

    def _with_candidate(self, call: Call, candidate: Any, cost: Any, rows: int) -> Call:
        shape, stored = (rows, call.geometry.columns), call.geometry.cost is not None
        potential: TransportResult | Tensor | None
        if isinstance(candidate, TransportResult):
            potential, plan = candidate, candidate.plan if stored else None
        else:
            given = as_tensor("candidate", candidate, call.arguments.device)
            is_plan = tuple(given.shape[-2:]) == shape and given.dim() >= call.data_rank + 2
            potential, plan = (None, given) if is_plan else (given, None)
        if potential is not None:
            call = self._with_potential(call, potential, cost)
        if plan is None:
            return call
        if not stored:
            raise ValueError(
                "candidate is a plan, but the cost is streamed or sparse; pass g, or stream=False."
            )
        plan = call.arguments.read(
            "candidate", plan if rows else pad(plan, (0, 0, 0, 1)), (call.geometry.rows, shape[1]), data=False
        )
        return call._replace(inputs=call.inputs._replace(candidate_plan=plan))

    def _certify_across(
        self, processes: Any, cost: Any, rows: Side, columns: Side, reg: Any, candidate: Any
    ) -> TransportResult:
        def read(own: Any, side: Side, is_shard: bool) -> Call:
            call = self._read(own, side, columns, self._reg(reg), certify=True, is_shard=is_shard)
            if not is_shard:
                return call
            count = as_tensor("cost", cost.x if isinstance(cost, PointCloud) else cost).shape[-2]
            return self._with_candidate(call, candidate, own, count)

        return self._run_across(processes, cost, rows, read)

    def _run_across(self, processes: Any, cost: Any, rows: Side, read: Reader) -> TransportResult:
        group, call, is_gathered = read_across(self, processes, cost, rows, read)
        if is_gathered:
            operation, inputs = self._operation(call)
            outcome = self._outcome(call, gathered(operation, group), inputs)
            solution, coupling = outcome.solution, self._couple(call, outcome, cost).of_rows(group.rows)
            plan = None if solution.plan is None else solution.plan[..., group.rows, :]
            solution = solution._replace(f=solution.f[..., group.rows], plan=plan)
            return self._present(call, outcome._replace(solution=solution), coupling)
        call, outcome, potentials = solve_sharded(self, call, group)
        coupling = self._couple(call, outcome, cost, potentials)
        if call.inputs.cost is not None:
            plan = with_exact_slopes(coupling, lambda own: own.matrix(outcome.status < Status.INFEASIBLE))
            outcome = outcome._replace(solution=outcome.solution._replace(plan=plan.to(call.arguments.dtype)))
        return self._present(call, outcome, coupling)

    def _present(self, call: Call, outcome: Outcome[Solution], coupling: Coupling) -> TransportResult:
        solution, dtype, image = outcome.solution, call.arguments.dtype, call.geometry.image
        f, g = cast(solution.f, dtype), cast(solution.g, dtype)
        if image is not None:
            f, g = f.unflatten(-1, image), g.unflatten(-1, image)
        return self._result(
            TransportResult,
            call.arguments,
            outcome,
            call.certify,
            plan=solution.plan,
            f=f,
            g=g,
            transport_cost=solution.transport_cost,
            _coupling=coupling,
        )

    def _couple(
        self, call: Call, outcome: Outcome[Solution], cost: Any, potentials: Potentials | None = None
    ) -> Coupling:
        inputs, solution, points, arguments = (
            call.inputs,
            outcome.solution,
            _column_points(call, cost),
            call.arguments,
        )
        factors, unregularised, is_refined = solution.factors, call.unregularised, self._is_refined(call)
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
            rounded, sums = factors if self.unbalanced is None else None, factors.row_sums
            flipped = self._is_flipped()
        return Coupling(
            a=kept(inputs.a, 1),
            b=kept(inputs.b, 1),
            f=part(f, 1),
            g=part(g, 1),
            reg=solution.temperature if frozen else kept(inputs.reg, 0),
            balanced=self.unbalanced is None and self.mass is None and not call.is_rescaled,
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
            refinement=(tuple(self._settings(arguments)._replace(history=False)), arguments.mass_slack)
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


def _with_vertex(call: Call, vertex: ListedPlan) -> Call:
    if vertex.shape != (shape := (call.geometry.rows, call.geometry.columns)):
        raise ValueError(
            f"candidate is a result of shape {vertex.shape}, but the cost has {shape}; pass its own."
        )
    rows, columns, flow = (
        call.arguments.read("candidate", own, (sum(shape),), data=False)
        for own in (vertex.rows, vertex.columns, vertex.flow)
    )
    return call._replace(
        inputs=call.inputs._replace(candidate_rows=rows, candidate_columns=columns, candidate_flow=flow)
    )


def _given_metric(cost: Any) -> Metric | None:
    """An exported program cannot hold a function."""
    if not isinstance(cost, PointCloud):
        return "sqeuclidean" if isinstance(cost, Grid) else None
    return None if callable(cost.metric) and is_exporting() else cost.metric


def _column_points(call: Call, cost: Any) -> Tensor | None:
    if isinstance(cost, PointCloud):
        return as_tensor("y", cost.y, call.arguments.device)
    return coordinates(tuple(cost.shape), call.inputs.a.device) if isinstance(cost, Grid) else None
