"""The status of a Sinkhorn divergence from those of its three terms, with one message for all."""

from typing import NamedTuple

import torch

from ..._solve.batch import Tensors
from ..._solve.operation import Layout, Operation
from ..._solve.report import report
from ...status import Status
from .operation import SolveTransport


class Variant(NamedTuple):
    certify: bool


class JudgeDivergence(Operation):
    """Takes the combined `gap` and `tol`, and the `worst` status among the terms."""

    variant_type = Variant

    def layout(self, inputs: Tensors) -> Layout:
        return {"converged": ((), torch.bool), "status": ((), torch.int64)}

    def run(self, inputs: Tensors) -> Tensors:
        converged = (inputs["gap"] <= inputs["tol"]) & (inputs["worst"] < Status.INFEASIBLE)
        cause = inputs["worst"].masked_fill(inputs["worst"] == Status.CONVERGED, Status.PRECISION_LIMIT)
        outputs = {"converged": converged, "status": cause.masked_fill(converged, Status.CONVERGED)}
        excused = (cause != Status.INVALID_INPUT) & self.variant.certify
        report(
            {**inputs, **outputs, "converged": converged | excused}, self.settings, SolveTransport.valid_input
        )
        return outputs
