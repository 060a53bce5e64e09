"""The status of a Sinkhorn divergence from those of its three terms, with one message for all."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._solve.operation import Field, Layout, Operation
from ..._solve.records import Tensors, read
from ..._solve.report import report
from ...status import Status
from .operation import SolveTransport


class Variant(NamedTuple):
    certify: bool


class Combined(NamedTuple):
    gap: Tensor
    tol: Tensor
    worst: Tensor
    """The highest status among the terms."""


class Judgement(NamedTuple):
    converged: Tensor
    status: Tensor


class JudgeDivergence(Operation[Combined, Judgement]):
    variant_type, inputs_type = Variant, Combined

    def layout(self, inputs: Combined) -> Layout:
        return {"converged": Field(torch.bool), "status": Field(torch.int64)}

    def read_outputs(self, tensors: Tensors) -> Judgement:
        return read(Judgement, tensors)

    def run(self, inputs: Combined) -> Judgement:
        gap, tol, worst = inputs
        converged = (gap <= tol) & (worst < Status.INFEASIBLE)
        cause = worst.masked_fill(worst == Status.CONVERGED, Status.PRECISION_LIMIT)
        status = cause.masked_fill(converged, Status.CONVERGED)
        excused = (cause != Status.INVALID_INPUT) & self.variant.certify
        report(
            status.masked_fill(excused, Status.CONVERGED), gap, tol, self.settings, SolveTransport.valid_input
        )
        return Judgement(converged, status)
