"""A game as one differentiable operation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.batch import per_instance
from ..._core.faults import anywhere, not_amounts, not_finite
from ..._core.records import Tensors, named
from ..._core.report import Diagnosis
from ..._driver.certificate import Outcome
from ..._kernels import Kernels
from ..._ops.certified import DOUBLE, Fused, Pulled
from ..._ops.operation import Field, Layout
from ..rehearsal import FusedOperation, Numbers
from .fused import pull_back_fused, solve_fused
from .gradients import pull_back
from .intake import Payoffs, Prepared, Route, distance, legal_payoffs, prepare, read_players, routes
from .nash import NashGame
from .problem import Game, QuantalGame
from .records import Cotangents, Inputs, Solution, StaticOptions

_MOST_PLANTED_NASH = 200
"""In actions."""


class SolveGame(FusedOperation[Inputs, Prepared, Solution]):
    static_type, inputs_type, solution_type, cotangents_type = StaticOptions, Inputs, Solution, Cotangents
    fused_inputs = "payoff", "row_temperature", "col_temperature"
    valid_input = (
        "payoffs of legal actions must be finite (mark the others in row_mask and col_mask), each player "
        "needs a legal action, and temperature must be finite and at least 0"
    )

    def is_twice_differentiable(self, inputs: Inputs) -> bool:
        positive = (inputs.row_temperature != 0).all() & (inputs.col_temperature != 0).all()
        return not self.static.certify and bool(positive)

    def solution_layout(self, inputs: Inputs) -> Layout:
        (n, m), dtype = inputs.payoff.shape[1:], self.settings.dtype
        strategies = {"row": Field(dtype, (n,)), "col": Field(dtype, (m,))}
        gains = {"row_gains": Field(torch.float64, (n,)), "col_gains": Field(torch.float64, (m,))}
        return strategies | gains | {"exploitability": Field(dtype), "centre": DOUBLE, "scale": DOUBLE}

    def planted(self, numbers: Numbers, n: int, m: int) -> Inputs:
        """The second is a Nash game, if it is small enough for the kernels to finish it, backward too."""
        temperature, masks = (
            numbers.each(0.2, 0.1 * (n + m > _MOST_PLANTED_NASH)),
            map(numbers.padded, (n, m)),
        )
        game = numbers.random(n, m), temperature, temperature, numbers.each(torch.nan)
        return Inputs._make([*game, *masks, numbers.random(n), numbers.random(m), None])

    def solve_fused(self, kernels: Kernels, inputs: Inputs, size: int) -> Fused[Inputs, Solution] | None:
        return solve_fused(kernels, inputs, size, self.settings)

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        return prepare(inputs)

    def problem(self, prepared: Prepared, route: int) -> Game:
        kind = (
            Game if not route & Route.DEFAULT_TOL else NashGame if route == Route.DEFAULT_TOL else QuantalGame
        )
        return kind.of(prepared, read_players(prepared.inputs, route), self.settings)

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        found = [
            *not_amounts("temperature", inputs.row_temperature),
            *not_amounts("temperature", inputs.col_temperature),
        ]
        for name, mask in ("row_mask", inputs.row_mask), ("col_mask", inputs.col_mask):
            found += (
                [] if mask is None else [Diagnosis(~mask.any(-1), f"{name} is all False; allow an action")]
            )
        payoff = legal_payoffs(per_instance(inputs, payoff=inputs.payoff))
        forbidding = anywhere(
            payoff.isinf(), "payoff has an infinite entry; forbid actions by row_mask or col_mask"
        )
        return [*found, forbidding, *not_finite("payoff", payoff)]

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        return distance(prepared, outcome.gap)

    def pull_back_fused(
        self,
        kernels: Kernels,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        wanted: Sequence[str],
    ) -> Pulled | None:
        return pull_back_fused(
            kernels, inputs, outcome, cotangents, self.settings, tuple(wanted) != ("payoff",)
        )

    def backward_routes(self, inputs: Inputs) -> Tensor:
        return routes(inputs)

    def implicit(
        self,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        route: int,
        wanted: Sequence[str],
    ) -> Tensors:
        solution, inputs = outcome.solution, per_instance(inputs, len(outcome.value), payoff=inputs.payoff)
        if solution.centre is None or solution.scale is None:
            payoffs = prepare(inputs)[1].payoffs
        else:
            matrix = legal_payoffs(inputs)  # if it is shared, it stays so
            payoffs = Payoffs(matrix, solution.centre[: len(matrix)], solution.scale[: len(matrix)])
        return named(pull_back(payoffs, read_players(inputs, route), solution, cotangents, self.settings))
