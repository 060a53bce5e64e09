"""A user's objective as a solve that autograd does not see; `gradients.py` attaches its derivative."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._core.faults import not_finite, not_positive
from ..._core.numerics import INF
from ..._core.records import Tensors, map_tensors
from ..._core.report import Diagnosis
from ..._driver.certificate import Certificate, Outcome
from ..._ops.certified import DOUBLE, INVALID, CertifiedOperation
from ..._ops.operation import Field, Layout
from ...methods import State
from ...status import Status
from .evaluation.function import StaticOptions
from .intake import Instances, prepare
from .problem import Convex
from .records import Inputs, Solution, param_name, state_name

NOT_SMOOTH = (
    "f is not smooth there, since its slope jumps. Move an L1 term into tc.L1Box. For a maximum, a hinge or "
    "an absolute value of linear terms, minimise a new variable t with each term at most t: that is a linear "
    "program for tc.QuadraticProgram, or a tc.Polyhedron. Or smooth the kink, such as with a Huber loss, "
    "softplus or logsumexp"
)


class SolveConvex(CertifiedOperation[Inputs, Instances, Solution]):
    static_type, inputs_type, solution_type = StaticOptions, Inputs, Solution
    traceable = batched = False
    valid_input = (
        "f must be convex, and finite inside the domain, but it gave NaN or inf, or its cuts or its Hessian "
        "contradict convexity, so nothing is certified there; a mask must leave an entry, and a tensor alpha "
        "be positive. If f is finite on only a part of the domain, pass a point of that part as init"
    )

    def solution_layout(self, inputs: Inputs) -> Layout:
        vector = Field(torch.float64, (self.static.domain.size,))
        return dict(zip(Solution._fields, (vector, vector, vector, Field(torch.bool), DOUBLE, DOUBLE)))

    def read_inputs(self, tensors: Tensors) -> Inputs:
        return Inputs.among(tensors)

    def run(self, inputs: Inputs) -> Outcome[Solution]:
        if self.static.certify:
            return super().run(inputs)
        with torch.inference_mode():  # a small solve is mostly dispatch, which this shortens
            outcome = super().run(inputs)
        return map_tensors(torch.clone, outcome)

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Instances]:
        """The route is the status that is known at once, or 0."""
        instances, verdict = prepare(inputs, self.static, at_centre=not self.settings.adaptive)
        return verdict.masked_fill(verdict == Status.INVALID_INPUT, INVALID), instances

    def closed_form(self, prepared: Instances, route: int) -> Certificate[Solution] | None:
        if route != Status.INFEASIBLE:
            return None
        tol, x = prepared.tol.nan_to_num(0.0), torch.full_like(prepared.start.x, torch.nan)
        never, solution = tol + INF, Solution(x, x, x, tol < 0, 0 * tol + 1, 0 * tol)
        return Certificate(solution, never, never, never, tol, torch.full_like(tol, route).long(), tol)

    def problem(self, prepared: Instances, route: int) -> Convex:
        return Convex(self.settings, prepared.tol, prepared, self.static)

    def distance(self, prepared: Instances, outcome: Outcome[Solution]) -> Tensor:
        if self.static.unregularised:
            return outcome.distance
        return (2 * outcome.gap.detach() / prepared.objective.regulariser.alpha[:, 0]).sqrt()

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        """An infinite entry may be a mask, so only a NaN is to blame."""
        batch, found = (
            self.static.batch,
            not_positive("alpha", None if self.static.unregularised else inputs.alpha),
        )
        names = {param_name(k): f"params[{k}]" for k in range(len(self.static.params))}
        names |= {state_name(name): f"f.{name}" for name in self.static.state}
        for key, tensor in inputs.held.items():
            is_batched = tuple(tensor.shape[1 : 1 + len(batch)]) == batch
            found += not_finite(names[key], tensor.flatten(0, len(batch)) if is_batched else tensor)[:1]
        return found

    def diagnoses(self, outcome: Outcome[Solution]) -> Sequence[Diagnosis]:
        limited = outcome.status == Status.PRECISION_LIMIT
        rounding = "raise tol, scale x and f nearer to 1, or narrow a domain that is far wider than x"
        empty = Diagnosis(outcome.status == Status.INFEASIBLE, "the domain is empty; loosen its constraints")
        return Diagnosis(outcome.solution.kinked, NOT_SMOOTH), Diagnosis(limited, rounding), empty

    def states(self, inputs: Inputs) -> Iterator[State]:
        for state in super().states(inputs):  # without the magnitudes that the certifier averages alongside
            yield state._replace(dual=state.dual.chunk(2, -1)[0])
