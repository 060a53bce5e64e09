"""Transport as one differentiable operation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._solve.batch import Tensors
from ..._solve.certified import Certified
from ..._solve.driver import Problem
from ..._solve.numerics import INF
from ..._solve.operation import Layout
from .candidates import bound_candidate
from .gradients import pull_back
from .instances import Variant
from .intake import Route, prepare
from .problem import Transport, without_mass


class SolveTransport(Certified):
    variant_type = Variant
    solution = ("value", "plan", "f", "g", "transport_cost")
    valid_input = (
        "weights must be finite, non-negative and of equal mass (else see unbalanced= and mass=), reg "
        "positive, and costs between weighted points neither NaN nor -inf; rescale masses, and an unbalanced "
        "problem's rho and reg, to between 1e-135 and 1e135"
    )

    def is_twice_differentiable(self, inputs: Tensors) -> bool:
        variant = self.variant
        return not (variant.certify or variant.unregularised or variant.metric or variant.grid)

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return not callable(self.variant.metric)

    def fields(self, inputs: Tensors) -> Layout:
        n, m, dtype = inputs["a"].shape[1], inputs["b"].shape[1], self.settings.dtype
        wide = {"value": (), "f": (n,), "g": (m,), "level": ()}
        if "cost" not in inputs:  # what it takes to apply the plan without storing it
            wide.update(plan_f=(n,), plan_g=(m,), shrink=(m,), row_rest=(n,), column_rest=(m,), row_sums=(n,))
        layout: Layout = {name: (shape, torch.float64) for name, shape in wide.items()}
        layout["transport_cost"] = ((), dtype)
        if "cost" in inputs:
            layout["plan"] = ((n, m), dtype)
        return layout

    def route(self, inputs: Tensors) -> tuple[Tensor, Tensors]:
        return prepare(inputs, self.variant, self.settings)

    def problem(self, inputs: Tensors, route: int) -> Problem | Tensors:
        if route & Route.EMPTY:
            return without_mass(inputs)
        return Transport(inputs, route, self.variant, self.settings)

    def bound(self, problem: Problem, inputs: Tensors) -> Tensors:
        assert isinstance(problem, Transport)
        return bound_candidate(problem, inputs.get("init"), inputs.get("candidate_plan"))

    def distance(self, inputs: Tensors, outputs: Tensors) -> Tensor:
        """Pinsker's inequality, from `reg KL(plan | optimal plan) <= gap`."""
        if self.variant.unregularised:
            return torch.full_like(outputs["gap"], INF)
        divergence, mass = outputs["gap"].detach() / inputs["reg"], inputs["moved"]
        if "rho_rows" in inputs:  # the totals differ too, and then d^2 <= (2 mass + 4 d / 3) KL
            return 4 / 3 * divergence + (2 * outputs.get("plan_mass", mass) * divergence).sqrt()
        return (2 * mass * divergence).sqrt()

    def implicit(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        return pull_back(inputs, outputs, cotangents, wanted, self.variant, self.settings)
