"""A user's objective as two operations: a solve that autograd does not see, and its derivative.

The second takes `f` and its gradient at the solution as inputs, computed under ordinary autograd. So
gradients reach everything that `f` reads, even tensors that it only closes over.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._solve.batch import Tensors, where
from ..._solve.certified import Certified
from ..._solve.driver import Problem
from ..._solve.linear import conjugate_gradients
from ..._solve.numerics import INF
from ..._solve.operation import Layout, Operation, backpropagate, recording
from ...status import Status
from .objective import Variant
from .problem import Convex, prepare, read_composite


class SolveConvex(Certified):
    variant_type = Variant
    traceable = batched = False
    solution = ()
    valid_input = (
        "f must be convex and finite, but it gave NaN or inf, or its cuts contradict convexity, so nothing "
        "is certified there; a tensor alpha must also be positive"
    )

    def fields(self, inputs: Tensors) -> Layout:
        shapes = {"x": (self.variant.domain.size,), "slope": (self.variant.domain.size,), "curvature": ()}
        return {name: (shape, torch.float64) for name, shape in shapes.items()}

    def route(self, inputs: Tensors) -> tuple[Tensor, Tensors]:
        return prepare(inputs, self.variant)

    def problem(self, inputs: Tensors, route: int) -> Problem:
        return Convex(inputs, self.variant, self.settings)

    def bound(self, problem: Problem, inputs: Tensors) -> Tensors:
        return problem.certify(problem.first_attempt())

    def distance(self, inputs: Tensors, outputs: Tensors) -> Tensor:
        gap = outputs["gap"].detach()
        return torch.full_like(gap, INF) if self.variant.unregularised else (2 * gap / inputs["alpha"]).sqrt()


class AttachGradient(Operation):
    """Passes `x` and `value` on, as functions of `gradient` (of `f + alpha w` at `x`) and of `objective`."""

    variant_type = Variant
    traceable = batched = False
    differentiable = ("x", "value")

    def layout(self, inputs: Tensors) -> Layout:
        return {"x": (inputs["x"].shape[1:], torch.float64), "value": ((), inputs["value"].dtype)}

    def run(self, inputs: Tensors) -> Tensors:
        return {"x": inputs["x"].clone(), "value": inputs["value"].clone()}

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        solved = inputs["status"] < Status.INFEASIBLE
        gradients = (
            {"objective": torch.where(solved, cotangents["value"], 0.0)} if "value" in cotangents else {}
        )
        if "x" in cotangents:
            gradients["gradient"] = -self._adjoint(inputs, cotangents["x"], solved)
        return gradients

    def _adjoint(self, inputs: Tensors, cotangent: Tensor, solved: Tensor) -> Tensor:
        """At the solution `x = respond(grad f(x) - pull x)`, so solve `(J^-1 + H - pull) y = cotangent`."""
        index = torch.arange(len(solved), device=solved.device)
        problem = read_composite({**inputs, "index": index}, self.variant)
        objective, zero = problem.objective, torch.zeros_like(cotangent)
        proximal = problem.unregularised or not objective.domain.entropic
        with recording():
            x = where(solved, inputs["x"], zero).clone().requires_grad_()
            gradient = objective.cut(x).slope
            pull = (inputs["curvature"][:, None] * proximal).nan_to_num(1.0)
            # Under an entropy the gradient at x can give a response far from x; the certified slope cannot.
            slope = gradient.detach() - pull * x.detach() if proximal else inputs["slope"]
            slope = where(solved, slope, zero).clone().requires_grad_()
            strength = where(solved, problem.alpha + pull, torch.ones_like(pull))
            if proximal:
                response = objective.ask("project", -slope / strength, 1 / strength)
            else:
                response = objective.ask("regularised_minimiser", slope, strength)

        def product(output: Tensor, leaf: Tensor, vector: Tensor) -> Tensor:
            found = backpropagate({"": output}, {"": vector}, {"": leaf}, keep=True)
            return where(solved, found.get("", zero), zero)

        def apply(direction: Tensor, preimage: Tensor) -> Tensor:
            return preimage + product(gradient, x, direction) - pull * direction

        rhs = where(solved, cotangent, zero)
        noise = 1e-15 * rhs.square().sum(-1) / strength[:, 0]
        return conjugate_gradients(
            apply, rhs, lambda r: -product(response, slope, r), self.settings, noise=noise
        )
