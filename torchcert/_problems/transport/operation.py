"""Transport as one differentiable operation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from ..._core.batch import take
from ..._core.records import Tensors, named, read
from ..._core.report import Diagnosis
from ..._driver.certificate import Certificate, Outcome
from ..._driver.history import Check, placed
from ..._driver.loop import solve, written
from ..._kernels import Kernels
from ..._ops.autograd import recording
from ..._ops.certified import DOUBLE, Fused, Pulled
from ..._ops.operation import Field, Layout
from ..rehearsal import FusedOperation, Numbers
from .bounds.certifier import certify_empty
from .coarse import coarse_start, has_coarse_start
from .distributed.sharded import ShardedTransport
from .faults import faults
from .fused import solve_fused
from .gradients.fused import pull_back_fused
from .gradients.pullback import pull_back
from .gradients.records import Backward, Wanted
from .gradients.weightless import is_seeded, pull_through_answers
from .intake import Prepared, Route, prepare
from .masks.linked import LinkedTransport
from .masks.masked import MaskedTransport
from .problem import Transport
from .records import Cotangents, Factors, Inputs, Progress, Solution, StaticOptions
from .sparse.problem import SparseTransport


class SolveTransport(FusedOperation[Inputs, Prepared, Solution]):
    static_type, inputs_type, cotangents_type = StaticOptions, Inputs, Cotangents
    static: StaticOptions
    fused_inputs: ClassVar[tuple[str, ...]] = ("cost",)
    waiting_cotangents = ("f", "g")
    valid_input = (
        "weights must be finite, non-negative and of equal mass (else see unbalanced= and mass=), reg "
        "positive, and costs between weighted points neither NaN nor -inf; rescale masses, and an unbalanced "
        "problem's rho and reg, to between 1e-135 and 1e135"
    )

    def is_twice_differentiable(self, inputs: Inputs) -> bool:
        return inputs.cost is not None and not (self.static.certify or self.static.unregularised)

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return not callable(self.static.metric)

    def solution_layout(self, inputs: Inputs) -> Layout:
        n, m, dtype = inputs.a.shape[1], inputs.b.shape[1], self.settings.dtype
        rows, columns = Field(torch.float64, (n,)), Field(torch.float64, (m,))
        layout = {
            "value": DOUBLE,
            "f": rows,
            "g": columns,
            "temperature": DOUBLE,
            "transport_cost": Field(dtype),
        }
        if inputs.cost is not None:
            return layout | {"plan": Field(dtype, (n, m)), "marginal_error": DOUBLE}
        if inputs.entries is not None:
            layout["flow"] = Field(torch.float64, inputs.entries.shape[1:])
        layout |= dict.fromkeys(("plan_f", "row_rest", "row_sums"), rows)
        return layout | dict.fromkeys(("plan_g", "shrink", "column_rest"), columns)

    def read_solution(self, tensors: Tensors) -> Solution:
        return read(Solution, tensors, factors=read(Factors, tensors) if "plan_f" in tensors else None)

    def planted(self, numbers: Numbers, n: int, m: int) -> Inputs:
        a, b = (live.double() / live.sum(-1, keepdim=True) for live in map(numbers.padded, (n, m)))
        each, none = numbers.each, numbers.each(0.0)
        inputs = Inputs(a, b, each(0.3), each(torch.nan), none, numbers.random(n, m), init=0 * b)
        inputs = inputs._replace(rho_rows=each(2.0), rho_columns=each(1.0), mass=each(0.7))
        return inputs._replace(tightness=each(0.4), relative_error=none, is_self=none)

    def solve_fused(self, kernels: Kernels, inputs: Inputs, size: int) -> Fused[Inputs, Solution] | None:
        return solve_fused(kernels, inputs, size, self.static, self.settings)

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        return prepare(inputs, self.static, self.settings)

    def closed_form(self, prepared: Prepared, route: int) -> Certificate[Solution] | None:
        return certify_empty(prepared, self.settings.dtype) if route & Route.EMPTY else None

    def problem(self, prepared: Prepared, route: int) -> Transport:
        if prepared.inputs.entries is not None:
            return SparseTransport.of(prepared, route, self.static, self.settings)
        kind = (
            MaskedTransport if route & Route.MASKED else ShardedTransport if self.static.group else Transport
        )
        return kind.of(prepared, route, self.static, self.settings)

    def solve_route(self, prepared: Prepared, route: int, log: list[Check] | None) -> Outcome[Solution]:
        """Masked instances are routed exactly only if their plans cannot be linked."""
        if self.settings.is_tuned and not route & Route.EMPTY and has_coarse_start(prepared, self.static):
            coarse = SolveTransport(self.settings._replace(quiet=True), self.static)
            start = coarse_start(prepared, lambda inputs: coarse.run(inputs).solution)
            prepared = prepared._replace(inputs=prepared.inputs._replace(init=start))
        is_masked = route & Route.MASKED and prepared.inputs.cost is not None
        if not is_masked or self.static.unregularised or not self.settings.may_finish:
            return super().solve_route(prepared, route, log)
        problem = LinkedTransport.of(prepared, route, self.static, self.settings)
        linked = solve(
            problem if log is None else replace(problem, routed=self.problem(prepared, route)), log
        )
        rows = (~(linked.converged & linked.gap.isfinite())).nonzero()[:, 0]
        if len(rows) == 0:
            return linked
        progress = Progress(linked.solution.g, prepared.inputs.reg, linked.iterations)
        prepared = prepared._replace(inputs=prepared.inputs._replace(progress=progress))
        checks: list[Check] = []
        routed = super().solve_route(take(prepared, rows), route, None if log is None else checks)
        if log is not None:
            log += placed(checks, rows)
        return written(linked, rows, routed.after_finishing(take(linked.finishing_steps, rows)))

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        return faults(inputs, self.static)

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        gap, mass = outcome.gap.detach(), outcome.solution.plan_mass
        assert mass is not None
        return prepared.objective.distance(prepared.constraints, prepared.inputs.reg, gap, mass)

    def pull_back_fused(
        self,
        kernels: Kernels,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        wanted: Sequence[str],
    ) -> Pulled | None:
        return pull_back_fused(kernels, Backward(inputs, outcome, cotangents), self.static, self.settings)

    def backward_routes(self, inputs: Inputs) -> Tensor:
        """1 at the default tolerance."""
        return inputs.tol.isnan().long()

    def implicit(
        self,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        route: int,
        wanted: Sequence[str],
    ) -> Tensors:
        call, needs = Backward(inputs, outcome, cotangents), Wanted.among(wanted)
        direct: Tensors = {}
        if (not route or self.static.unregularised) and is_seeded(inputs, cotangents):
            with recording():
                tracked, leaves = self.track(inputs._replace(tol=outcome.tol), wanted, len(outcome.tol))
            cotangents, direct = pull_through_answers(
                tracked, leaves, outcome.solution, cotangents, self.static
            )
        call = call._replace(cotangents=cotangents)
        gradients = named(pull_back(call, needs, self.static, self.settings, is_default=bool(route)))
        return direct | {
            name: own + direct[name] if name in direct else own for name, own in gradients.items()
        }
