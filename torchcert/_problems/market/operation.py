"""A market as one differentiable operation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.faults import anywhere, not_amounts, not_positive
from ..._core.records import Tensors
from ..._core.report import Diagnosis
from ..._driver.certificate import Outcome
from ..._kernels import Kernels
from ..._ops.autograd import recording
from ..._ops.certified import DOUBLE, Fused, Pulled
from ..._ops.operation import Field, Layout
from ..rehearsal import FusedOperation, Numbers
from .defaults import ExactMarket, SmoothedMarket
from .fused import is_free, pull_back_fused, solve_fused
from .gradients import pull_back, refined
from .intake import DEFAULT_TOL, Prepared, prepare
from .problem import Market
from .records import Cotangents, Inputs, Solution, StaticOptions


class SolveMarket(FusedOperation[Inputs, Prepared, Solution]):
    static_type, inputs_type, solution_type, cotangents_type = StaticOptions, Inputs, Solution, Cotangents
    fused_inputs = ("valuations",)
    valid_input = (
        "valuations, budgets and supplies must be finite and non-negative, every buyer with a budget must "
        "value some good in supply, price_bounds must be ordered, and a tensor smoothing, penalty and "
        "reference_prices must be positive; rescale money so that the total budget, its product with "
        "smoothing, and the penalty are well under 1e300"
    )

    def solution_layout(self, inputs: Inputs) -> Layout:
        (n, m), dtype = inputs.valuations.shape[1:], self.settings.dtype
        smoothed = {"log_prices": Field(torch.float64, (m,)), "temperature": DOUBLE}
        edges = dict.fromkeys(("buyers", "goods"), Field(torch.int64, (n + m,))) | {
            "bids": Field(torch.float64, (n + m,))
        }
        solution = {"prices": Field(dtype, (m,)), "allocation": Field(dtype, (n, m))} | smoothed
        return solution | edges if self.static.exact else solution

    def planted(self, numbers: Numbers, n: int, m: int) -> Inputs:
        budgets, supplies = (numbers.padded(count) * (0.5 + numbers.random(count)) for count in (n, m))
        options = numbers.each(0.3), numbers.each(torch.nan)
        return Inputs(numbers.random(n, m), budgets, supplies, *options, init=1 + numbers.random(m))

    def solve_fused(self, kernels: Kernels, inputs: Inputs, size: int) -> Fused[Inputs, Solution] | None:
        return (
            None
            if self.static.exact or not is_free(inputs)
            else solve_fused(kernels, inputs, size, self.settings)
        )

    def pull_back_fused(
        self,
        kernels: Kernels,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        wanted: Sequence[str],
    ) -> Pulled | None:
        if self.static.exact or not is_free(inputs):
            return None
        return pull_back_fused(kernels, inputs, outcome, cotangents, self.settings)

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        return prepare(inputs, self.static.exact)

    def problem(self, prepared: Prepared, route: int) -> Market:
        kind = Market if route != DEFAULT_TOL else ExactMarket if self.static.exact else SmoothedMarket
        return kind.of(prepared, self.settings)

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        valuations, has_budget, is_supplied = (
            inputs.valuations,
            inputs.budgets > 0,
            inputs.supplies[:, None] > 0,
        )
        is_idle = has_budget & ~((valuations > 0) & is_supplied).any(-1)
        return [
            *not_amounts("budgets", inputs.budgets),
            *not_amounts("supplies", inputs.supplies),
            *not_amounts("valuations", valuations, has_budget[..., None] & is_supplied),
            anywhere(
                is_idle, "a buyer has valuations of 0 for every good in supply; give that one no budget"
            ),
            *not_positive("smoothing", None if self.static.exact else inputs.smoothing),
            *not_positive("penalty", inputs.penalty),
            *not_positive("reference_prices", inputs.reference),
        ]

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        """Strong convexity in the log prices, which only the penalty gives."""
        penalty = prepared.economy.penalty
        return (
            outcome.distance if penalty is None else (2 * outcome.gap.detach() / penalty.weight[:, 0]).sqrt()
        )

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
            economy = self.prepare(tracked)[1].economy
        solution = outcome.solution
        if route and not self.static.exact and not self.static.certify:
            better = refined(economy, solution, self.settings).log_prices
            solution = solution._replace(
                log_prices=better + (solution.log_prices - solution.log_prices.detach())
            )
        return pull_back(economy, leaves, solution, cotangents, self.settings)
