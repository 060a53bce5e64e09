"""Entropic, unbalanced, partial and exact optimal transport."""

from collections.abc import Callable, Iterator
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.conversion import as_tensor
from .._core.records import map_tensors
from .._core.tape import cast
from .._driver.certificate import Outcome
from .._problems.transport.distributed.gathered import gathered
from .._problems.transport.records import Solution
from ..costs import PointCloud, SparseCost
from ..methods import State
from ..status import Status
from ._calls.arguments import Arguments
from ._calls.hints import naming_reg
from ._coupling import Coupling
from ._transport.base import Call, TransportLayer
from ._transport.factors import couple
from ._transport.geometry import Side
from ._transport.listed import ListedPlan
from ._transport.plans import with_exact_slopes
from ._transport.ranks.reading import Reader, read_across
from ._transport.ranks.sharding import solve_sharded
from ._transport.restricted import Part, RestrictedResult
from ._transport.result import TransportResult
from ._transport.supports import Places, Restriction, find_restriction, pick
from .base import Options, _is_zero, repeatable

__all__ = ["EntropicOT", "TransportResult"]


class EntropicOT(TransportLayer):
    r"""Optimal transport: the cheapest plan that moves the weights `a` to the weights `b`.

    .. math::
        \min_{P \ge 0} \; \langle C, P \rangle + \mathrm{reg} \cdot \mathrm{KL}(P \,|\, a b^T)
        \quad \text{subject to} \quad P 1 = a, \; P^T 1 = b

    Call it as `layer(cost, a, b)`. It returns a :class:`TransportResult`, with the `plan`, its `value` and
    `transport_cost`, the potentials `f` and `g`, and the bounds `lower` and `upper`.

    Args:
        reg: The weight of the entropy, in the cost's units. It is a number, or a positive tensor that may be
            learnt or differ by instance. The number 0 gives exact transport.
        unbalanced: A weight `rho`, which replaces the constraints with the penalty
            `rho KL(P 1 | a) + rho KL(P^T 1 | b)`. A pair gives each side its own weight, and `inf` keeps a
            side exact. Default: `None`.
        mass: The total mass to move. The weights `a` and `b` are then upper limits. Default: `None`.
        progress: Whether to show the steps and the gap during a solve. It needs the extra `progress`.
            Default: `False`.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> cost = torch.tensor([[0.0, 1.0], [1.0, 0.0]], requires_grad=True)
        >>> result = tc.EntropicOT(reg=0.5)(cost)
        >>> result.plan.detach()
        tensor([[0.4404, 0.0596],
                [0.0596, 0.4404]])
        >>> print(f"{result.lower:.3f} <= optimum <= {result.upper:.3f}")
        0.283 <= optimum <= 0.283
        >>> result.plan.trace().backward()
        >>> cost.grad
        tensor([[-0.1050,  0.1050],
                [ 0.1050, -0.1050]])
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
        """Solve a batch of transport problems.

        Args:
            cost: A tensor `(..., n, m)`, a :class:`PointCloud`, a :class:`Grid` or a :class:`SparseCost`. A
                cost of `inf` forbids a pair.
            a: The rows' weights, `(..., n)`. By default they are equal, with a total of 1. A zero is padding.
            b: The columns' weights, `(..., m)`, likewise. If its total differs from that of `a` by rounding,
                it is rescaled.
            row_mask: Booleans `(..., n)` that are `False` at padding. Default weights are then equal over the
                other rows. By default there is no padding.
            col_mask: The same for the columns, `(..., m)`.
            reg: A value that replaces the layer's `reg` for this call.
            init: A warm start: an earlier result, or a guess of the potential `g`, `(..., m)`.
            group: A `torch.distributed` process group. Each rank then passes its own rows of one problem, and
                gets its own rows of the plan. The default `a` is equal over the rows of all ranks.
        """
        rows, columns = Side(a, row_mask), Side(b, col_mask)

        def read(cost: Any, rows: Side, is_shard: bool) -> Call:
            call = self._read(cost, rows, columns, self._reg(reg), certify=False, is_shard=is_shard)
            return call if init is None else self._with_potential(call, init, cost)

        if group is not None:
            return _untraced(self._run_across)(group, cost, rows, read)
        if isinstance(cost, SparseCost):
            return _untraced(lambda: self._run(read(cost, rows, False), cost))()
        if (restriction := find_restriction(cost, rows, columns, may_wait=self.wait)) is not None:
            return self._run_restricted(restriction, self._reg(reg), init)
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
        """Bound the optimum from a solution that you supply, without solving.

        The other arguments are those of :meth:`forward`. The result's `gap`, `lower` and `upper` are
        differentiable in the candidate.

        Args:
            candidate: A result, a potential `g` `(..., m)`, or a plan. A tensor counts as a plan if it ends
                in `(n, m)` and has all the batch's dimensions before that. With a `group`, a plan has this
                rank's rows, and a potential is the same on all ranks.
        """
        rows, columns = Side(a, row_mask), Side(b, col_mask)
        if group is not None:
            return _untraced(self._certify_across)(group, cost, rows, columns, reg, candidate)
        return (_untraced(self._certify) if isinstance(cost, SparseCost) else self._certify)(
            cost, rows, columns, reg, candidate
        )

    def _certify(self, cost: Any, rows: Side, columns: Side, reg: Any, candidate: Any) -> TransportResult:
        vertex = candidate._factors.listed if isinstance(candidate, TransportResult) else None
        is_vertex = (
            vertex is not None
            and candidate._factors.entries is None
            and type(candidate) is TransportResult
            and _is_zero(self._reg(reg))
        )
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
        return super()._with_potential(call, g._start if isinstance(g, TransportResult) else g, cost)

    def _run(self, call: Call, cost: Any) -> TransportResult:
        outcome = self._transport(call)
        return self._present(call, outcome, couple(self, call, outcome, cost))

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
            solution, coupling = outcome.solution, couple(self, call, outcome, cost).of_rows(group.rows)
            plan = None if solution.plan is None else solution.plan[..., group.rows, :]
            solution = solution._replace(f=solution.f[..., group.rows], plan=plan)
            return self._present(call, outcome._replace(solution=solution), coupling)
        call, outcome, potentials = solve_sharded(self, call, group)
        coupling = couple(self, call, outcome, cost, potentials)
        if call.inputs.cost is not None:
            plan = with_exact_slopes(coupling, lambda own: own.matrix(outcome.status < Status.INFEASIBLE))
            outcome = outcome._replace(solution=outcome.solution._replace(plan=plan.to(call.arguments.dtype)))
        return self._present(call, outcome, coupling)

    def _present(self, call: Call, outcome: Outcome[Solution], coupling: Coupling) -> TransportResult:
        return self._announced(self._assembled(call, outcome, coupling), call.certify)

    def _assembled(self, call: Call, outcome: Outcome[Solution], coupling: Coupling) -> TransportResult:
        solution, dtype, image = outcome.solution, call.arguments.dtype, call.geometry.image
        f, g = cast(solution.f, dtype), cast(solution.g, dtype)
        if image is not None:
            f, g = f.unflatten(-1, image), g.unflatten(-1, image)
        return self._built(
            TransportResult,
            call.arguments,
            outcome,
            plan=solution.plan,
            f=f,
            g=g,
            transport_cost=solution.transport_cost,
            _coupling=coupling,
        )

    def _run_restricted(self, restriction: Restriction, reg: float | Tensor, init: Any) -> TransportResult:
        (whole, shared, places, precisions), every = restriction, restriction.whole.every()

        def read(own: Places, a: Tensor, b: Tensor, g: Tensor | None) -> tuple[Call, Any]:
            cost, rows, columns = (
                shared.cost(own),
                Side(a.gather(-1, own.rows)),
                Side(b.gather(-1, own.columns)),
            )
            call = self._read(cost, rows, columns, reg, certify=False, precisions=precisions)
            return call if g is None else self._with_potential(
                call, pick(g[..., None], own.columns)[..., 0], cost
            ), cost

        def solved(call: Call, cost: Any, own: Places) -> Part:
            outcome = self._transport(call)
            result = self._assembled(call, outcome, couple(self, call, outcome, cost))
            return Part(result, *(call.arguments.per_instance(k, 1) for k in own))

        guess = init._start if isinstance(init, TransportResult) else init
        guess = (
            None
            if guess is None
            else Arguments().read("init", as_tensor("init", guess, whole.a.device), whole.b.shape[-1:])
        )
        part, widened = solved(*read(places, whole.a, whole.b, guess), places), []
        start = part.of_columns(part.result._start.detach()[..., None], whole.b.shape[-1])[..., 0]
        for name, weights, known, own in (
            ("a", whole.a, places.rows, Places(every.rows, places.columns)),
            ("b", whole.b, places.columns, Places(places.rows, every.columns)),
        ):
            if weights.requires_grad and torch.is_grad_enabled() and known.shape[-1] < weights.shape[-1]:
                with torch.no_grad():
                    call, cost = read(own, whole.a, whole.b, start)
                inputs = map_tensors(Tensor.detach, call.inputs)
                tracked = weights.scatter(-1, known, weights.detach().gather(-1, known))
                inputs = inputs._replace(a=tracked) if name == "a" else inputs._replace(b=tracked)
                widened.append(solved(call._replace(inputs=inputs, is_term=True), cost, own))
        return self._announced(
            RestrictedResult.of(whole.spanning(part.result.status.shape), part, tuple(widened)), False
        )


def _untraced(run: Callable[..., TransportResult]) -> Callable[..., TransportResult]:
    """Wrapping it takes a tenth of a small call."""
    return torch.compiler.disable(run) if torch.compiler.is_compiling() else run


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
