"""The derivative of the solution, from its optimality conditions.

`AttachGradient` takes `f` and its gradient at the solution as inputs, computed under ordinary autograd. So
gradients reach everything that `f` reads, even tensors that it only closes over.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._solve.batch import Tensors, where
from ..._solve.numerics import dot
from ..._solve.operation import Layout, Operation, recording
from ..._solve.report import complain
from ..._solve.settings import Settings
from ...status import Status
from .curvature import Graph, Products
from .derivatives import gradient_of, reads_other_leaves
from .function import Function, Variant
from .hessians import assemble
from .intake import read_objective
from .model import Model
from .objective import Cut, Objective
from .operation import NOT_SMOOTH
from .regularisers import Entropy

_EXACT = 1e-6
_LARGEST_ERROR = 1e-3
_MOST_REFINEMENTS = 4
_NOT_UNIQUE = "the solution is not unique there, or nearly so. Pass alpha above 0"


@dataclass
class Snapshot:
    """All that the backward pass reads of `f` and the domain, so that it never calls `f` itself."""

    objective: Objective
    graph: Graph


class AttachGradient(Operation):
    """Passes `x` and `value` on, as functions of `alpha`, `objective` (`f`) and `gradient` (its slope)."""

    variant_type = Variant
    traceable = batched = False
    differentiable = ("x", "value")

    def __init__(self, settings: Settings, variant: Variant, recorded: Snapshot | None) -> None:
        """Under `torch.func` nothing can be `recorded` beforehand, so `run` does it."""
        super().__init__(settings, variant)
        self.recorded, self.snapshots = recorded, [recorded] if recorded else []
        """One snapshot for each slice under `vmap`; the output `snapshot` says which."""

    def layout(self, inputs: Tensors) -> Layout:
        value = (), inputs["value"].dtype
        return {"x": (inputs["x"].shape[1:], torch.float64), "value": value, "snapshot": ((), torch.int64)}

    def run(self, inputs: Tensors) -> Tensors:
        if self.recorded is None:
            objective = read_objective(inputs, self.variant)[0]
            self.snapshots.append(Snapshot(objective, Graph(objective, inputs["inside"])))
        number = torch.full_like(inputs["status"], len(self.snapshots) - 1, device="cpu")
        return {"x": inputs["x"].clone(), "value": inputs["value"].clone(), "snapshot": number}

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        snapshot, solved = self.snapshots[int(outputs["snapshot"][0])], inputs["status"] < Status.INFEASIBLE
        region = snapshot.objective.region
        x = where(solved, inputs["x"], region.interior.expand_as(inputs["x"]))
        weight = (
            torch.where(solved, cotangents["value"], 0.0) if "value" in cotangents else x.new_zeros(len(x))
        )
        gradients = {"objective": weight}
        if "x" in cotangents:
            if self.variant.findings.differenced:
                raise NotImplementedError(
                    "The gradient of x needs second derivatives of f, which one of its operations lacks. "
                    "Write it with other operations, or differentiate only the value."
                )
            cotangent = where(solved, cotangents["x"], torch.zeros_like(x))
            self._complain(inputs["kinked"] & cotangent.any(-1), NOT_SMOOTH)
            adjoint, failed = _adjoint(snapshot, x, inputs["slope"], cotangent, solved)
            self._complain(failed & ~inputs["kinked"], _NOT_UNIQUE)
            gradients["gradient"] = -adjoint
        if "alpha" in wanted:
            with recording():
                leaf = x.clone().requires_grad_()
                regulariser = region.regulariser(leaf)
                slope = gradient_of(regulariser, leaf, create_graph=False)
            through_x = dot(gradients["gradient"], slope) if "x" in cotangents else 0.0
            gradients["alpha"] = weight * regulariser.detach() + through_x
        return gradients

    def _complain(self, failed: Tensor, cause: str) -> None:
        if count := int(failed.sum()):
            complain(
                self.settings.on_fail,
                f"{self.settings.layer}: the backward linear solve fell short on {count} of {len(failed)} "
                f"instances, so their gradients are inexact: {cause}.",
            )


def attach_gradient(settings: Settings, variant: Variant, inputs: Tensors, outputs: Tensors) -> Tensors:
    """The solve's `x` and `value` with their derivative; nothing if there is nothing to differentiate in."""
    size, alpha, recorded = variant.domain.size, inputs["alpha"], None
    inside = outputs["inside"].nan_to_num(1 / size)
    if torch._C._are_functorch_transforms_active():
        value, pull = torch.func.vjp(Function(variant, inputs), inside.reshape(*variant.batch, size))[:2]
        (gradient,) = pull(torch.ones_like(value))
    else:
        objective = read_objective(inputs | {"alpha": alpha.detach()}, variant)[0]
        recorded = Snapshot(objective, graph := Graph(objective, inside))
        if not alpha.requires_grad and not reads_other_leaves(graph.value, graph.leaf):
            return {}
        value, gradient = graph.value, graph.gradient
    if variant.findings.differenced:  # or even the value's gradient would ask for the missing derivative
        gradient = gradient.detach()
    solution = {name: outputs[name] for name in ("x", "value", "slope", "kinked", "status")}
    constants = {name: tensor.detach() for name, tensor in inputs.items()} | solution | {"inside": inside}
    attached = {"objective": value.reshape(-1), "gradient": gradient.reshape(-1, size), "alpha": alpha}
    return AttachGradient(settings, variant, recorded)(constants | attached)


def _adjoint(
    snapshot: Snapshot, x: Tensor, certified: Tensor, cotangent: Tensor, solved: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve `y + J (H - metric) y = J cotangent`, from `x = respond(x)`; also says where that failed."""
    objective, graph, zero = snapshot.objective, snapshot.graph, torch.zeros_like(x)
    # Under an entropy the gradient at x can give a response far from x; the certified slope cannot.
    slope = certified if isinstance(objective.regulariser, Entropy) else graph.gradient.detach()
    cut = Cut(x, x, zero[:, 0], objective.movable(where(solved, slope, zero)))
    model = Model.at(objective, cut, assemble(Products(objective, graph, solved)))
    face = model.respond(x).face

    def project(vector: Tensor) -> Tensor:
        return face.apply(vector[:, None])[:, 0]

    rhs = residual = project(cotangent)
    adjoint, negligible = zero, 1e-14 * _norm(cotangent / model.weights)
    for _ in range(_MOST_REFINEMENTS):  # the solve is damped, and may be iterative
        correction = model.solve(face, residual)
        adjoint = adjoint + correction
        residual = rhs - adjoint - project(model.hessian.apply(adjoint) - model.metric * adjoint)
        exact = _norm(residual * model.weights) <= _EXACT * _norm(rhs * model.weights) + negligible
        if bool(exact.all()):
            break
    failed = ~exact & ~(_norm(correction) <= _LARGEST_ERROR * _norm(adjoint)) & cotangent.isfinite().all(-1)
    return where(solved, adjoint, zero), failed & solved


def _norm(vector: Tensor) -> Tensor:
    return vector.abs().amax(-1)
