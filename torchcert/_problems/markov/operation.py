"""A Markov game as one differentiable operation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.numerics import INF
from ..._core.records import Tensors, named
from ..._core.report import Diagnosis
from ..._driver.certificate import Outcome
from ..._ops.certified import INVALID, CertifiedOperation
from ..._ops.operation import Field, Layout
from ..game.intake import routes
from .gradients import pull_back
from .intake import Prepared, faults, prepare, read_game
from .problem import MarkovProblem
from .records import Cotangents, Inputs, Solution, StaticOptions


class SolveMarkovGame(CertifiedOperation[Inputs, Prepared, Solution]):
    static_type, inputs_type, solution_type, cotangents_type = StaticOptions, Inputs, Solution, Cotangents
    valid_input = "rewards must be finite, and the discounted transitions must add up to under 1"

    def solution_layout(self, inputs: Inputs) -> Layout:
        states, n, m = inputs.rewards.shape[1:]
        shapes = (states,), (states, n), (states, m), (states,), (states,)
        return {name: Field(torch.float64, shape) for name, shape in zip(Solution._fields, shapes)}

    def prepare(self, inputs: Inputs) -> tuple[Tensor, Prepared]:
        valid, prepared = prepare(inputs)
        return torch.where(valid, routes(inputs), INVALID), prepared

    def problem(self, prepared: Prepared, route: int) -> MarkovProblem:
        return MarkovProblem(self.settings, prepared.tol, prepared, route)

    def distance(self, prepared: Prepared, outcome: Outcome[Solution]) -> Tensor:
        values, _, _, lower, upper = outcome.solution
        return torch.maximum(upper - values, values - lower).amax(1).detach() * (1 + 1e-15)

    def faults(self, inputs: Inputs) -> Sequence[Diagnosis]:
        return faults(inputs)

    def implicit(
        self,
        inputs: Inputs,
        outcome: Outcome[Solution],
        cotangents: Cotangents,
        route: int,
        wanted: Sequence[str],
    ) -> Tensors:
        game = read_game(inputs._replace(tol=outcome.tol))
        return named(pull_back(game, outcome.solution, cotangents, self.settings, wanted))

    def _invalid(self, inputs: Inputs, size: int) -> Outcome[Solution]:
        outcome = super()._invalid(inputs, size)
        never = torch.full_like(outcome.solution.values, INF)
        return outcome._replace(solution=outcome.solution._replace(state_lower=-never, state_upper=never))
