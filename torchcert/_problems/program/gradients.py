"""Give a program's solution its derivative.

`AttachSolution` takes the residuals of the optimality conditions as inputs, computed under ordinary autograd.
So a matrix that is sparse, or that the batch shares, gets its gradient without a copy for each instance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..._core.batch import batch_size, expand, take, where
from ..._core.records import Tensors, named, read
from ..._core.report import complain
from ..._core.streams import forbids_waiting, refusal
from ..._driver.certificate import Outcome
from ..._ops.autograd import is_watched
from ..._ops.operation import Field, Layout, Operation
from ...status import Status
from .adjoint import Adjoint, limit_gradients, solve_adjoint
from .fused import KERNEL_COVERS, solve_adjoint_fused
from .intake import read_matrix, read_program
from .operation import SolveProgram
from .program import Point
from .records import Inputs, Solution, StaticOptions


class Solved(NamedTuple):
    """The last four carry a graph, as do the vectors and the entropy among the `inputs`."""

    inputs: Inputs
    x: Tensor
    duals: Tensor
    value: Tensor
    status: Tensor
    curved: Tensor | None = None
    """`Q x`"""
    pushed: Tensor | None = None
    """`A^T v + G^T u`"""
    sums: Tensor | None = None
    measured: Tensor | None = None
    """`A x` and `G x`"""


class Attached(NamedTuple):
    x: Tensor
    duals: Tensor
    value: Tensor


class AttachSolution(Operation[Solved, Attached]):
    """Passes the solution on, as a function of what carries a graph."""

    static_type = StaticOptions
    differentiable = Attached._fields
    can_forgo_waiting = True

    def layout(self, inputs: Solved) -> Layout:
        passed = named(Attached(inputs.x, inputs.duals, inputs.value))
        return {name: Field(own.dtype, own.shape[1:]) for name, own in passed.items()}

    def read_inputs(self, tensors: Tensors) -> Solved:
        return read(Solved, tensors, inputs=read(Inputs, tensors))

    def read_outputs(self, tensors: Tensors) -> Attached:
        return read(Attached, tensors)

    def run(self, inputs: Solved) -> Attached:
        size = batch_size(inputs)
        return Attached(*(expand(own, size).clone() for own in (inputs.x, inputs.duals, inputs.value)))

    def pullback(
        self, inputs: Solved, outputs: Attached, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        size, given = batch_size(inputs, cotangents), inputs.inputs
        x, duals, status = (expand(own, size) for own in (inputs.x, inputs.duals, inputs.status))
        is_solved, equations = status[:, None] < Status.INFEASIBLE, given.equations()
        on_x, on_duals, on_value = (
            None if name not in cotangents else expand(cotangents[name], size) for name in Attached._fields
        )
        limits_wanted = not {"lo", "hi", "entropy"}.isdisjoint(wanted)
        needs_duals = not ({"b", "h"} if on_duals is None else {"b", "h", "sums", "measured"}).isdisjoint(
            wanted
        )
        weight = torch.zeros_like(x[:, :1]) if on_value is None else on_value[:, None].double()
        if on_x is not None or on_duals is not None or limits_wanted:
            adjoint = self._adjoint(given, Point(x, duals), status, on_x, on_duals, needs_duals)
            on_slope, on_rhs = -adjoint.x, adjoint.duals
        else:
            on_slope, on_rhs = torch.zeros_like(x), torch.zeros_like(duals)
        # Instances without a solution get zero, not NaN, which would poison inputs that the batch shares.
        on_slope = torch.where(is_solved, on_slope, 0.0)
        on_q = on_slope if on_value is None else torch.where(is_solved, on_slope.addcmul(weight, x), 0.0)
        on_rhs = torch.where(
            is_solved, on_rhs if on_value is None else on_rhs.addcmul(weight, duals, value=-1), 0.0
        )
        gradients = {"q": on_q, "pushed": on_slope, "b": on_rhs[:, :equations], "h": on_rhs[:, equations:]}
        gradients |= {
            name: -gradients[rhs] for name, rhs in (("sums", "b"), ("measured", "h")) if name in wanted
        }
        if "curved" in wanted:
            gradients["curved"] = (on_q + on_slope) / 2
        if limits_wanted:
            program = read_program(given._replace(Q=None, G=None, A=None), size)
            on_limits = named(limit_gradients(program, x, adjoint, weight[:, 0]))
            gradients |= {
                name: where(is_solved[:, 0], own, own.new_zeros(())) for name, own in on_limits.items()
            }
        return {name: own for name, own in gradients.items() if name in wanted}

    def _adjoint(
        self,
        given: Inputs,
        point: Point,
        status: Tensor,
        on_x: Tensor | None,
        on_duals: Tensor | None,
        needs_duals: bool,
    ) -> Adjoint:
        settings = self.settings
        adjoint, rows = solve_adjoint_fused(given, point, status, on_x, on_duals, settings)
        if adjoint is not None and rows is None:
            return adjoint
        if forbids_waiting(settings, status):
            raise refusal(settings, "this gradient", KERNEL_COVERS)
        adjoint = adjoint or Adjoint(*map(torch.zeros_like, (*point, point.x, point.x)))
        rows = torch.arange(len(status), device=status.device) if rows is None else rows
        seeds = [
            torch.zeros_like(own) if seed is None else seed for own, seed in zip(point, (on_x, on_duals))
        ]
        if len(rows := rows[status[rows] < Status.INFEASIBLE]):
            program = read_program(take(given, rows), len(rows))
            found, has_failed = solve_adjoint(program, *take((point, seeds[0], seeds[1]), rows), needs_duals)
            for whole, part in zip(adjoint, found):
                whole[rows] = part
        if len(rows) and (count := int(has_failed.sum())):
            complain(
                settings.on_fail,
                f"{settings.layer}: the solution or its duals are not unique on {count} of {len(status)} "
                "instances, or only within rounding, so their gradients are inexact. Add curvature to Q or "
                "raise entropy, and drop any constraint that others imply.",
            )
        return adjoint


def solve_differentiably(operation: SolveProgram, inputs: Inputs) -> Outcome[Solution]:
    """An exported program is differentiable in all its inputs, whatever its examples were."""
    if not (torch.compiler.is_compiling() or is_watched(inputs)):
        return operation(inputs)
    outcome = operation(Inputs(*[None if own is None else own.detach() for own in inputs]))  # type: ignore[arg-type]
    x, duals, equations = outcome.solution.x, outcome.solution.duals, inputs.equations()
    # Under vmap, nothing says that a tensor requires a gradient.
    is_traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    is_traced = is_traced or forward_ad._current_level >= 0
    tracked = [own is not None and (is_traced or own.requires_grad) for own in (inputs.Q, inputs.A, inputs.G)]
    curved = pushed = sums = measured = None
    if any(tracked):
        point = Point(x.nan_to_num(0.0), duals.nan_to_num(0.0))
    if tracked[0]:
        Q = read_matrix(inputs.Q, inputs.Q_places, x, x.shape[1])
        curved = (Q.times(point.x) + Q.transposed_times(point.x)) / 2
    if tracked[1]:
        A = read_matrix(inputs.A, inputs.A_places, x, equations)
        pushed, sums = A.transposed_times(point.duals[:, :equations]), A.times(point.x)
    if tracked[2]:
        G = read_matrix(inputs.G, inputs.G_places, x, inputs.inequalities())
        own, measured = G.transposed_times(point.duals[:, equations:]), G.times(point.x)
        pushed = own if pushed is None else pushed + own
    matrices = {
        name: own.detach() for name, own in zip("QAG", (inputs.Q, inputs.A, inputs.G)) if own is not None
    }
    constants = inputs._replace(tol=inputs.tol.detach(), init=None, init_duals=None, **matrices)
    solved = Solved(constants, x, duals, outcome.value, outcome.status, curved, pushed, sums, measured)
    attached = AttachSolution(operation.settings, operation.static)(solved)
    solution = outcome.solution._replace(x=attached.x, duals=attached.duals)
    return outcome._replace(solution=solution, value=attached.value)
