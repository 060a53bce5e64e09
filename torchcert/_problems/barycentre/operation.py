"""A barycentre as one differentiable operation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.faults import anywhere, not_amounts, not_finite, not_positive
from ..._core.records import Tensors
from ..._core.report import Diagnosis
from ..._driver.certificate import Outcome
from ..._ops.autograd import recording
from ..._ops.certified import CertifiedOperation
from ..._ops.operation import Field, Layout
from .gradients import pull_back
from .intake import Prepared, prepare
from .problem import Barycentre
from .records import Cotangents, Inputs, Solution, StaticOptions


class SolveBarycentre(CertifiedOperation[Inputs, Prepared, Solution]):
    static_type, inputs_type, solution_type, cotangents_type = StaticOptions, Inputs, Solution, Cotangents
    valid_input = (
        "each of the histograms must be finite, non-negative and not all 0, and so must the weights; reg "
        "must be positive, and the cost finite"
    )

    def solution_layout(self, inputs: Inputs) -> Layout:
        count, m = inputs.histograms.shape[1], inputs.columns()
        return {"barycentre": Field(self.settings.dtype, (m,)), "g": Field(torch.float64, (count, m))}

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        return prepare(inputs, self.static)

    def problem(self, prepared: Prepared, route: int) -> Barycentre:
        return Barycentre.of(prepared, self.settings)

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        counts = inputs.weights != 0
        return [
            *not_amounts("weights", inputs.weights),
            Diagnosis(~counts.any(-1), "weights are all 0; give some histogram a weight"),
            *not_amounts("histograms", inputs.histograms, counts[..., None]),
            anywhere(
                ~inputs.histograms.any(-1) & counts, "one of the histograms is all 0; give it a weight of 0"
            ),
            *not_positive("reg", inputs.reg),
            *([] if inputs.cost is None else not_finite("cost", inputs.cost)),
        ]

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        """Pinsker's inequality for each plan, whose column sums are the barycentre."""
        measures = prepared.measures
        return (2 * outcome.gap / (measures.reg * measures.weights.sum(-1))).sqrt().detach()

    def backward_routes(self, inputs: Inputs) -> Tensor:
        """1 at the default tolerance."""
        return inputs.tol.isnan().long()

    def implicit(
        self,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        route: int,
        wanted: Sequence[str],
    ) -> Tensors:
        with recording():
            tracked, leaves = self.track(inputs._replace(tol=outcome.tol), wanted)
            measures = self.prepare(tracked)[1].measures
        return pull_back(
            measures, leaves, outcome.solution, cotangents, self.settings, is_default=bool(route)
        )
