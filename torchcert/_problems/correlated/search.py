"""The paper's methods, on the dual of the linear program with an entropy that an equilibrium solves."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..._core.settings import Settings
from ...methods import METHODS
from ..program import search
from ..program.linear.matrices import Sparse, joined
from ..program.program import FAR, Point, Program
from .deviations import Deviations
from .intake import Game


@dataclass(frozen=True)
class _Constraints:
    """The deviations and then the total, with as much of a program's matrix as its search asks for."""

    deviations: Deviations

    @property
    def shape(self) -> tuple[int, int]:
        return self.deviations.shape[0] + 1, self.deviations.shape[1]

    def times(self, joint: Tensor) -> Tensor:
        return joined(self.deviations.times(joint), joint.sum(1, keepdim=True))

    def transposed_times(self, duals: Tensor) -> Tensor:
        return self.deviations.transposed_times(duals[:, :-1]) + duals[:, -1:]

    def magnitudes(self) -> Self:
        return replace(self, deviations=self.deviations.magnitudes())


def first_attempt(game: Game, duals: Tensor, goal: float) -> search.Attempt:
    return search.Attempt.first(point_of(game, duals), goal)


def point_of(game: Game, duals: Tensor) -> Point:
    logits = game.logits(duals)
    return Point(logits.softmax(1), joined(duals, logits.logsumexp(1, keepdim=True) - 1))


def dual_search(game: Game, attempt: search.Attempt, settings: Settings) -> search.DualSearch:
    constraints: Any = _Constraints(game.deviations)
    zeros, ones, n = torch.zeros_like(game.bonus), torch.ones_like(game.bonus[:, :1]), game.bonus.shape[1]
    rhs, is_equation = joined(game.allowed, ones), joined(game.allowed < 0, ones > 0)
    program = Program(
        Sparse.zeros(ones, n, n), ones, -game.bonus, constraints, rhs, is_equation, zeros, zeros + FAR, ones
    )
    return search.DualSearch(program, attempt, METHODS[settings.method], settings.adaptive)
