"""A user's objective as a solve that autograd does not see; `gradients.py` attaches its derivative."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._solve.batch import Tensors
from ..._solve.certified import INVALID, Certified
from ..._solve.driver import Problem
from ..._solve.numerics import INF
from ..._solve.operation import Layout
from ..._solve.report import Diagnosis
from ...methods import State
from ...status import Status
from .function import Variant
from .intake import prepare
from .problem import Convex

NOT_SMOOTH = (
    "f is not smooth there, since its slope jumps. Move an L1 term into tc.L1Box, or smooth the kink, such "
    "as with a Huber loss, softplus or logsumexp"
)


class SolveConvex(Certified):
    variant_type = Variant
    traceable = batched = False
    solution = ()
    valid_input = (
        "f must be convex, and finite inside the domain, but it gave NaN or inf, or its cuts contradict "
        "convexity, so nothing is certified there; a mask must leave an entry, and a tensor alpha be "
        "positive. If f is finite on only a part of the domain, pass a point of that part as init"
    )

    def fields(self, inputs: Tensors) -> Layout:
        vectors: Layout = dict.fromkeys(
            ("x", "inside", "slope"), ((self.variant.domain.size,), torch.float64)
        )
        return {**vectors, "kinked": ((), torch.bool)}

    def run(self, inputs: Tensors) -> Tensors:
        if self.variant.certify:
            return super().run(inputs)
        with torch.inference_mode():  # a small solve is mostly dispatch, which this shortens
            outputs = super().run(inputs)
        return {name: field.clone() for name, field in outputs.items()}

    def route(self, inputs: Tensors) -> tuple[Tensor, Tensors]:
        instances, valid = prepare(inputs, self.variant, at_centre=not self.settings.adaptive)
        prepared: dict[str, Any] = {"instances": instances, "tol": inputs["tol"], "alpha": inputs["alpha"]}
        return INVALID * ~valid, prepared

    def problem(self, inputs: dict[str, Any], route: int) -> Convex:
        return Convex(inputs["instances"], self.variant, self.settings)

    def bound(self, problem: Problem, inputs: Tensors) -> Tensors:
        return problem.certify(problem.first_attempt())

    def distance(self, inputs: Tensors, outputs: Tensors) -> Tensor:
        gap = outputs["gap"].detach()
        return torch.full_like(gap, INF) if self.variant.unregularised else (2 * gap / inputs["alpha"]).sqrt()

    def diagnoses(self, outputs: Tensors) -> Sequence[Diagnosis]:
        limited = outputs["status"] == Status.PRECISION_LIMIT
        rounding = "raise tol, scale x and f nearer to 1, or narrow a domain that is far wider than x"
        return Diagnosis(outputs["kinked"], NOT_SMOOTH), Diagnosis(limited, rounding)

    def states(self, inputs: Tensors) -> Iterator[State]:
        for state in super().states(inputs):  # without the magnitudes that the certifier averages alongside
            yield state._replace(dual=state.dual.chunk(2, -1)[0])
