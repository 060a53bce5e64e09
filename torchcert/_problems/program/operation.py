"""A quadratic program as a solve that autograd does not see; `gradients.py` attaches its derivative."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.batch import batch_size
from ..._core.faults import anywhere, not_finite, not_positive
from ..._core.numerics import INF
from ..._core.report import Diagnosis
from ..._core.streams import refusal
from ..._driver.certificate import Certificate, Outcome
from ..._driver.history import Check
from ..._ops.certified import DOUBLE, INVALID, CertifiedOperation, Fused
from ..._ops.operation import Field, Layout
from ...status import Status
from .fused import KERNEL_COVERS, solve_fused
from .intake import LARGEST_ENTRY, Prepared, has_valid_entries, prepare
from .problem import QuadraticProblem, with_crossed_limits
from .records import Inputs, Solution, StaticOptions

_CROSSED_LIMITS = 1
"""The route beside the usual one."""


class SolveProgram(CertifiedOperation[Inputs, Prepared, Solution]):
    static_type, inputs_type, solution_type = StaticOptions, Inputs, Solution
    static: StaticOptions
    has_kernel = can_forgo_waiting = counts_finishing = True
    valid_input = f"entries must be under {LARGEST_ENTRY:g} in size; rescale the problem"

    def solution_layout(self, inputs: Inputs) -> Layout:
        x, duals = (Field(torch.float64, (k,)) for k in (inputs.q.shape[1], inputs.row_count()))
        return {"x": x, "duals": duals, "backward_error": DOUBLE, "error_bound": DOUBLE}

    def fused(self, inputs: Inputs, size: int) -> Fused[Inputs, Solution] | None:
        return solve_fused(inputs, size, self.settings, self.static) if self.settings.may_finish else None

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        valid, prepared = prepare(inputs, self.static.precision)
        is_crossed = (prepared.program.lo > prepared.program.hi).any(1)
        return torch.where(valid, _CROSSED_LIMITS * is_crossed, INVALID), prepared

    def closed_form(self, prepared: Prepared, route: int) -> Certificate[Solution] | None:
        return with_crossed_limits(prepared) if route == _CROSSED_LIMITS else None

    def problem(self, prepared: Prepared, route: int) -> QuadraticProblem:
        return QuadraticProblem.of(prepared, self.settings)

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        return outcome.solution.error_bound

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        found, given = not_positive("entropy", inputs.entropy), inputs._asdict()
        for name in "Q", "q", "G", "A", "b":
            found += [] if given[name] is None else not_finite(name, given[name])
        for name, closed in ("h", -INF), ("lo", INF), ("hi", -INF):
            if given[name] is not None:
                found += not_finite(name, given[name])[:1]
                found.append(
                    anywhere(given[name] == closed, f"{name} has {closed}; only {-closed} lifts a limit")
                )
        indefinite = "Q is not positive semidefinite; build it as L @ L.mT, or add a multiple of the identity"
        return [*found, Diagnosis(has_valid_entries(inputs), indefinite)]

    def diagnoses(self, outcome: Outcome[Solution]) -> Sequence[Diagnosis]:
        remedies = {
            Status.INFEASIBLE: "no x meets all the constraints; loosen them, or give them slack variables",
            Status.UNBOUNDED: "the objective falls without end; add limits, or curvature to Q",
        }
        return [Diagnosis(outcome.status == status, remedy) for status, remedy in remedies.items()]

    def refusal(self) -> RuntimeError:
        return refusal(self.settings, "certify" if self.static.certify else "this solve", KERNEL_COVERS)

    def _replayed(self, inputs: Inputs, outcome: Outcome[Solution]) -> list[Check]:
        """The kernel takes none of the method's steps, so there is only the start."""
        settings, log = self.settings._replace(finish=False, max_iter=0), list[Check]()
        SolveProgram(settings, self.static)._run_routes(inputs, batch_size(inputs), log)
        return log
