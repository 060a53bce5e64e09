"""The status of a Sinkhorn divergence from those of its three terms, with one message for all."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.faults import not_amounts, not_finite, not_positive
from ..._core.records import Matrix, Scalar, Tensors, Vector, ranks, read
from ..._core.report import Diagnosis, Explanations, Failures, report
from ..._core.streams import forbids_waiting
from ..._ops.operation import Field, Layout, Operation
from ...status import Status
from .operation import SolveTransport


class StaticOptions(NamedTuple):
    certify: bool


class Combined(NamedTuple):
    gap: Scalar
    tol: Scalar
    worst: Scalar
    """The highest status among the terms."""
    reg: Scalar | None = None
    a: Vector | None = None
    b: Vector | None = None
    x: Matrix | None = None
    y: Matrix | None = None
    """These five only explain an invalid instance. A program of format 2 or earlier does not pass them."""

    def faults(self) -> list[Diagnosis]:
        found = not_positive("reg", self.reg)
        for name, weights, points_name, points in ("a", self.a, "x", self.x), ("b", self.b, "y", self.y):
            if weights is not None:
                found += not_amounts(name, weights)
                found += [] if points is None else not_finite(points_name, points, weights[..., None] > 0)
        return found


class Judgement(NamedTuple):
    converged: Tensor
    status: Tensor


def judge(gap: Tensor, tol: Tensor, worst: Tensor) -> Judgement:
    converged = (gap <= tol) & (worst < Status.INFEASIBLE)
    cause = worst.masked_fill(worst == Status.CONVERGED, Status.PRECISION_LIMIT)
    return Judgement(converged, cause.masked_fill(converged, Status.CONVERGED))


class JudgeDivergence(Operation[Combined, Judgement]):
    static_type, inputs_type = StaticOptions, Combined
    ranks, can_forgo_waiting = ranks(Combined), True

    def layout(self, inputs: Combined) -> Layout:
        return {"converged": Field(torch.bool), "status": Field(torch.int64)}

    def read_outputs(self, tensors: Tensors) -> Judgement:
        return read(Judgement, tensors)

    def run(self, inputs: Combined) -> Judgement:
        gap, tol, worst, *_ = inputs
        converged, status = judge(gap, tol, worst)
        if forbids_waiting(self.settings, gap):
            return Judgement(converged, status)
        excused = (worst != Status.INVALID_INPUT) & self.static.certify
        failures = Failures(status.masked_fill(excused, Status.CONVERGED), gap, tol)
        report(failures, self.settings, Explanations(SolveTransport.valid_input, inputs.faults))
        return Judgement(converged, status)
