"""A barycentre as one differentiable operation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._solve.autograd import recording
from ..._solve.certificate import Outcome
from ..._solve.certified import Certified
from ..._solve.operation import Field, Layout
from ..._solve.records import Tensors
from .gradients import pull_back
from .intake import Prepared, prepare
from .problem import Barycentre
from .records import Cotangents, Inputs, Solution, Variant


class SolveBarycentre(Certified[Inputs, Prepared, Solution]):
    variant_type, inputs_type, solution_type, cotangents_type = Variant, Inputs, Solution, Cotangents
    valid_input = (
        "each of the histograms must be finite, non-negative and not all 0, and so must the weights; reg "
        "must be positive, and the cost finite"
    )

    def solution_layout(self, inputs: Inputs) -> Layout:
        count, m = inputs.histograms.shape[1], inputs.columns()
        return {"barycentre": Field(self.settings.dtype, (m,)), "g": Field(torch.float64, (count, m))}

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        return prepare(inputs, self.variant)

    def problem(self, prepared: Prepared, route: int) -> Barycentre:
        return Barycentre.of(prepared, self.settings)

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
