"""The derivative of the solution, from its optimality conditions.

`AttachGradient` takes `f` and its gradient at the solution as inputs, computed under ordinary autograd. So
gradients reach everything that `f` reads, even tensors that it only closes over.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import where
from ..._core.numerics import dot
from ..._core.records import Tensors, named, read
from ..._core.report import complain
from ..._core.settings import Settings
from ..._driver.certificate import Outcome
from ..._ops.autograd import recording
from ..._ops.operation import Field, Layout, Operation
from ...domains import Domain
from ...status import Status
from .evaluation.derivatives import gradient_of, products, reads_other_leaves
from .evaluation.function import Function, StaticOptions
from .intake import read_objective
from .objective import Cut, Objective
from .operation import NOT_SMOOTH, SolveConvex
from .records import Cotangents, Inputs, Solution
from .regularisers import Entropy
from .second_order.curvature import Graph, Products
from .second_order.hessians import assemble
from .second_order.model import Model

_EXACT = 1e-6
_LARGEST_ERROR = 1e-3
_MOST_REFINEMENTS = 4
_NOT_UNIQUE = "the solution is not unique there, or nearly so. Pass alpha above 0"


@dataclass
class Snapshot:
    """All that the backward pass reads of `f` and the domain, so that it never calls `f` itself."""

    objective: Objective
    graph: Graph


class Solved(NamedTuple):
    """Only `objective` (`f` at `x`), `gradient` (its slope), `response` and `alpha` carry a graph."""

    inputs: Inputs
    solution: Solution
    value: Tensor
    status: Tensor
    objective: Tensor
    gradient: Tensor
    response: Tensor | None = None
    """A proximal step from `x`, which stays there, as a function of the domain's tensors."""


class Attached(NamedTuple):
    x: Tensor
    value: Tensor
    snapshot: Tensor


class Gradients(NamedTuple):
    objective: Tensor
    gradient: Tensor | None
    alpha: Tensor | None
    response: Tensor | None


class AttachGradient(Operation[Solved, Attached]):
    """Passes `x` and `value` on, as functions of what carries a graph."""

    static_type = StaticOptions
    traceable = batched = False
    differentiable = Cotangents._fields

    def __init__(self, settings: Settings, static: StaticOptions, recorded: Snapshot | None) -> None:
        """Under `torch.func` nothing can be `recorded` beforehand, so `run` does it."""
        super().__init__(settings, static)
        self.recorded, self.snapshots = recorded, [recorded] if recorded else []
        """One snapshot for each slice under `vmap`; the output `snapshot` says which."""

    def layout(self, inputs: Solved) -> Layout:
        x = Field(torch.float64, inputs.solution.x.shape[1:])
        return {"x": x, "value": Field(inputs.value.dtype), "snapshot": Field(torch.int64)}

    def read_inputs(self, tensors: Tensors) -> Solved:
        return read(Solved, tensors, inputs=Inputs.among(tensors), solution=read(Solution, tensors))

    def read_outputs(self, tensors: Tensors) -> Attached:
        return read(Attached, tensors)

    def run(self, inputs: Solved) -> Attached:
        if self.recorded is None:
            objective = read_objective(inputs.inputs, self.static)[0]
            self.snapshots.append(Snapshot(objective, Graph(objective, inputs.solution.inside)))
        number = torch.full_like(inputs.status, len(self.snapshots) - 1, device="cpu")
        return Attached(inputs.solution.x.clone(), inputs.value.clone(), number)

    def pullback(
        self, inputs: Solved, outputs: Attached, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        snapshot, solved = self.snapshots[int(outputs.snapshot[0])], inputs.status < Status.INFEASIBLE
        (on_x, on_value), region, solution = (
            read(Cotangents, cotangents),
            snapshot.objective.region,
            inputs.solution,
        )
        x = where(solved, solution.x, region.interior.expand_as(solution.x))
        weight = x.new_zeros(len(x)) if on_value is None else torch.where(solved, on_value, 0.0)
        on_gradient = None if on_x is None else -self._adjoint(snapshot, solution._replace(x=x), on_x, solved)
        on_alpha = None
        if "alpha" in wanted:
            with recording():
                leaf = x.clone().requires_grad_()
                regulariser = region.regulariser(leaf)
                slope = gradient_of(regulariser, leaf, create_graph=False)
            on_alpha = weight * regulariser.detach() + (
                0.0 if on_gradient is None else dot(on_gradient, slope)
            )
        on_response = None
        if "response" in wanted and on_x is not None and on_gradient is not None:
            graph, is_proximal = snapshot.graph, not isinstance(snapshot.objective.regulariser, Entropy)
            bent = products(graph.gradient, graph.leaf, on_gradient[:, None])[:, 0].nan_to_num(0.0, 0.0, 0.0)
            pulled = on_x + bent - is_proximal * solution.stiffness[:, None] * on_gradient
            on_response = where(solved, pulled, torch.zeros_like(x))
        return named(Gradients(weight, on_gradient, on_alpha, on_response))

    def _adjoint(self, snapshot: Snapshot, solution: Solution, on_x: Tensor, solved: Tensor) -> Tensor:
        if self.static.findings.differenced:
            raise NotImplementedError(
                "The gradient of x needs second derivatives of f, which one of its operations lacks. "
                "Write it with other operations, or differentiate only the value."
            )
        cotangent = where(solved, on_x, torch.zeros_like(solution.x))
        self._complain(solution.kinked & cotangent.any(-1), NOT_SMOOTH)
        adjoint, failed = _solve_adjoint(snapshot, solution.x, solution.slope, cotangent, solved)
        self._complain(failed & ~solution.kinked, _NOT_UNIQUE)
        return adjoint

    def _complain(self, failed: Tensor, cause: str) -> None:
        if count := int(failed.sum()):
            complain(
                self.settings.on_fail,
                f"{self.settings.layer}: the backward linear solve fell short on {count} of {len(failed)} "
                f"instances, so their gradients are inexact: {cause}.",
            )


def attach_gradient(
    operation: SolveConvex, inputs: Inputs, outcome: Outcome[Solution], learnt: Domain | None
) -> Outcome[Solution]:
    """Give `x` and `value` their derivative, if there is any. `learnt` is the domain with its graphs."""
    settings, static = operation.settings, operation.static
    size, recorded = static.domain.size, None
    inside = outcome.solution.inside.nan_to_num(1 / size)
    if torch._C._are_functorch_transforms_active():
        value, pull = torch.func.vjp(Function(static, inputs.held), inside.reshape(*static.batch, size))[:2]
        (gradient,) = pull(torch.ones_like(value))
    else:
        objective = read_objective(inputs._replace(alpha=inputs.alpha.detach()), static)[0]
        recorded = Snapshot(objective, graph := Graph(objective, inside))
        value, gradient = graph.value, graph.gradient
    value, gradient, response = value.reshape(-1), gradient.reshape(-1, size), None
    if learnt is not None:
        response, simple = _respond(learnt, static, inputs.alpha.detach(), outcome, gradient.detach())
        value = value + (simple - simple.detach())
    if recorded is not None and not inputs.alpha.requires_grad and not reads_other_leaves(value, graph.leaf):
        return outcome
    if static.findings.differenced:  # or even the value's gradient would ask for the missing derivative
        gradient = gradient.detach()
    constants, solution = (
        inputs.detached()._replace(alpha=inputs.alpha),
        outcome.solution._replace(inside=inside),
    )
    solved = Solved(constants, solution, outcome.value, outcome.status, value, gradient, response)
    attached = AttachGradient(settings, static, recorded)(solved)
    return outcome._replace(solution=solution._replace(x=attached.x), value=attached.value)


def _respond(
    domain: Domain, static: StaticOptions, alpha: Tensor, outcome: Outcome[Solution], gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """The response that `x` is a fixed point of, and the objective there with `f` linearised."""
    solution, solved = outcome.solution, outcome.status < Status.INFEASIBLE
    is_entropic = domain.entropic and not static.unregularised

    def batched(tensor: Tensor, filling: float) -> Tensor:
        usable = where(solved, tensor, torch.full_like(tensor, filling)).nan_to_num(0.0, 1e100, -1e100)
        return usable.reshape(*static.batch, -1)

    x, slope = batched(solution.x, 0.0), batched(solution.slope if is_entropic else gradient, 0.0)
    alpha, step = batched(alpha, 1.0), 1 / batched(solution.stiffness + alpha, 1.0)
    if is_entropic:
        y = domain.regularised_minimiser(slope, alpha)
    else:
        y = domain.project(x - step * (slope + alpha * x), step)
    simple = dot(slope, y) + domain.penalty(y)
    simple = simple if static.unregularised else simple + alpha[..., 0] * domain.regulariser(y)
    return y.reshape(solution.x.shape), simple.reshape(-1).nan_to_num(0.0, 0.0, 0.0)


def _solve_adjoint(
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
