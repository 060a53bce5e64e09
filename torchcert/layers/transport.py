"""Entropic, unbalanced, partial and exact optimal transport."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import torch
from torch import Tensor

from .._costs.grid import coordinates
from .._problems.transport.records import Solution
from .._solve.certificate import Outcome
from .._solve.conversion import as_tensor
from .._solve.numerics import ratio
from ..costs import Grid, PointCloud
from ..methods import State
from ..result import Result, _register
from ..status import Status
from ._coupling import Coupling
from ._sharding import solve_across
from ._transport import Call, TransportLayer
from .base import Options, _is_zero

__all__ = ["EntropicOT", "TransportResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransportResult(Result):
    """A `Result` whose `distance` bounds the L1 norm of the plan's error.

    - `plan`: a feasible plan, `(..., n, m)`; `None` for a streamed cost, where `apply` stands in.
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
    def log_plan(self) -> Tensor:
        """The plan's logarithm, from the potentials, so it is finite where `plan` underflows."""
        if self._factors.unregularised and self.plan is not None:
            return self.plan.log()
        return self._coupling.log_plan().to(self.value.dtype)

    def apply(self, matrix: Any) -> Tensor:
        """`plan @ matrix` for `matrix` of shape `(..., m, k)` or `(m,)`, even if the plan is not stored."""
        matrix, columns = as_tensor("matrix", matrix, self.value.device), self._factors.b.shape[-1]
        if matrix.dim() == 1:
            return self.apply(matrix[:, None])[..., 0]
        if matrix.dim() == 0 or matrix.shape[-2] != columns:
            raise ValueError(f"matrix must have shape (..., {columns}, k), not {tuple(matrix.shape)}.")
        if self.plan is not None:
            return self.plan @ matrix.to(self.plan.dtype)
        return self._coupling.apply(matrix).to(self.value.dtype)

    def barycentric_map(self, points: Any = None) -> Tensor:
        """Where each row's mass goes on average; `points` default to the cost's own. 0 for empty rows."""
        if points is None and self._factors.points is None:
            raise ValueError("A cost matrix has no points of its own; pass points of shape (..., m, d).")
        given = self._factors.points if points is None else points
        points = as_tensor("points", given, self.value.device).to(self.value.dtype)
        points = torch.where((self._coupling.b > 0)[..., None], points, 0.0)
        moved = self.apply(torch.cat([points, torch.ones_like(points[..., :1])], -1))
        return ratio(moved[..., :-1], moved[..., -1:])


class EntropicOT(TransportLayer):
    """Optimal transport: `min <C, P> + reg KL(P | a b^T)` over plans `P` with marginals `a` and `b`.

    - `reg`: a number, or a positive tensor, which may be learned or differ by instance. The number 0
      gives exact transport.
    - `unbalanced`: `rho` replaces the marginal constraints with `rho KL(P 1 | a) + rho KL(P^T 1 | b)`. In
      a pair, `inf` keeps that side exact.
    - `mass`: makes the marginals upper limits, and moves this much in total.
    """

    _shown = ("reg", "unbalanced", "mass")
    _input_ranks = (2, 1, 1)

    def __init__(
        self,
        reg: float | Tensor,
        *,
        unbalanced: Any = None,
        mass: float | Tensor | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(reg, unbalanced, mass, **options)
        self._check_options()

    def forward(
        self, cost: Any, a: Any = None, b: Any = None, *, init: Any = None, group: Any = None
    ) -> TransportResult:
        """Solve for a `cost` of shape `(..., n, m)`, a `PointCloud` or a `Grid`.

        `a` and `b` are uniform, of total 1, when omitted. If their masses differ by rounding, `b` is
        rescaled to the mass of `a`. A zero weight is padding, and an `inf` cost forbids a pair. `init` is an
        earlier result or a guess of `g`.

        With a `torch.distributed` process `group`, each rank passes its own rows of one problem, and gets its
        own rows of the plan. `a` is then uniform over all ranks' rows when omitted.
        """
        if group is not None:
            return torch.compiler.disable(self._run_across)(group, cost, a, b, init)
        call = self._read(cost, a, b, certify=False)
        return self._run(call if init is None else self._with_potential(call, init, cost), cost)

    def certify(self, cost: Any, a: Any = None, b: Any = None, *, candidate: Any) -> TransportResult:
        """Bound the optimum from a `candidate`, with no solve: a result, a potential `g`, or a plan.

        A tensor counts as a plan if it ends in `(n, m)` and has all the batch's dimensions before that.
        `gap`, `lower` and `upper` are differentiable in the candidate.
        """
        call = self._read(cost, a, b, certify=True)
        shape, stored = (call.geometry.rows, call.geometry.columns), call.geometry.cost is not None
        potential: TransportResult | Tensor | None
        if isinstance(candidate, TransportResult):
            potential, plan = candidate, candidate.plan if stored else None
        else:
            given = as_tensor("candidate", candidate, call.arguments.device)
            is_plan = tuple(given.shape[-2:]) == shape and given.dim() >= call.data_rank + 2
            potential, plan = (None, given) if is_plan else (given, None)
        if potential is not None:
            call = self._with_potential(call, potential, cost)
        if plan is not None:
            if not stored:
                raise ValueError("candidate is a plan, but the cost is streamed; pass g, or stream=False.")
            plan = call.arguments.read("candidate", plan, shape, data=False)
            call = call._replace(inputs=call.inputs._replace(candidate_plan=plan))
        return self._run(call, cost)

    def states(self, cost: Any, a: Any = None, b: Any = None) -> Iterator[State]:
        """The method's states, without end: `dual` is `g`, and points are the plan's column sums."""
        operation, inputs = self._operation(self._read(cost, a, b, certify=False))
        return operation.states(inputs)

    def _with_potential(self, call: Call, g: Any, cost: Any) -> Call:
        return super()._with_potential(call, g._factors.g if isinstance(g, TransportResult) else g, cost)

    def _run(self, call: Call, cost: Any) -> TransportResult:
        return self._present(call, self._transport(call), cost)

    def _run_across(self, group: Any, cost: Any, a: Any, b: Any, init: Any) -> TransportResult:
        call, outcome = solve_across(self, group, cost, a, b, init)
        if call.inputs.cost is not None and outcome.solution.plan is None:
            plan = self._couple(call, outcome.solution, None).matrix(outcome.status < Status.INFEASIBLE)
            outcome = outcome._replace(solution=outcome.solution._replace(plan=plan.to(call.arguments.dtype)))
        return self._present(call, outcome, cost)

    def _present(self, call: Call, outcome: Outcome[Solution], cost: Any) -> TransportResult:
        solution, dtype, image = outcome.solution, call.arguments.dtype, call.geometry.image
        f, g = solution.f.to(dtype), solution.g.to(dtype)
        if image is not None:
            f, g = f.unflatten(-1, image), g.unflatten(-1, image)
        return self._result(
            TransportResult,
            outcome._replace(value=outcome.value.to(dtype)),
            call.certify,
            plan=solution.plan,
            f=f,
            g=g,
            transport_cost=solution.transport_cost,
            _coupling=self._couple(call, solution, _column_points(call, cost)),
        )

    def _couple(self, call: Call, solution: Solution, points: Tensor | None) -> Coupling:
        inputs, factors, exact = call.inputs, solution.factors, _is_zero(self.reg)
        frozen = exact and factors is not None  # a vertex does not move with the cost

        def part(tensor: Any, rank: int) -> Any:
            return (
                None
                if tensor is None
                else call.arguments.spanning(tensor.detach() if frozen else tensor, rank)
            )

        f, g, rounded, sums, flipped = solution.f, solution.g, None, None, False
        if factors is not None:  # the very potentials of the certified plan, with the others' gradients
            f, g = factors.plan_f + (f - f.detach()), factors.plan_g + (g - g.detach())
            rounded, sums = factors if self.unbalanced is None else None, factors.row_sums
            flipped = self._is_flipped()
        return Coupling(
            a=part(inputs.a, 1),
            b=part(inputs.b, 1),
            f=part(f, 1),
            g=part(g, 1),
            reg=solution.temperature if frozen else part(inputs.reg, 0),
            balanced=self.unbalanced is None and self.mass is None and not call.is_rescaled,
            unregularised=exact,
            cost=part(inputs.cost, 2),
            x=part(inputs.x, 2),
            y=part(inputs.y, 2),
            metric=call.geometry.metric,
            grid=call.geometry.grid,
            shrink=None if rounded is None else rounded.shrink,
            row_rest=None if rounded is None else rounded.row_rest,
            column_rest=None if rounded is None else rounded.column_rest,
            points=None if points is None else call.arguments.spanning(points, 2),
            row_sums=None if flipped else sums,
            column_sums=sums if flipped else None,
        )


def _column_points(call: Call, cost: Any) -> Tensor | None:
    if isinstance(cost, PointCloud):
        return as_tensor("y", cost.y, call.arguments.device)
    return coordinates(tuple(cost.shape), call.inputs.a.device) if isinstance(cost, Grid) else None
