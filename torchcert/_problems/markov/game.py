"""A batch of Markov games, as the stage game that each state poses for given values of the others."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import expand
from ..._core.numerics import entropy, roundoff
from ..._core.settings import Settings
from ..._driver.certificate import Outcome
from ..game import records as matrix
from ..game.certifier import Player
from ..game.intake import Route
from ..game.operation import SolveGame
from ..program.linear.matrices import Matrix
from .chain import Chain
from .records import Policies


class Side(NamedTuple):
    """A state that has ended the game has one action for each player."""

    legal: Tensor
    temperature: Tensor

    def at_each_state(self, entropic: bool) -> Player:
        heat = self.temperature[:, None].expand(self.legal.shape[:2])
        return Player(self.legal.flatten(0, 1), heat.reshape(-1, 1), entropic)

    def bonus(self, policy: Tensor) -> Tensor:
        return self.temperature[:, None] * entropy(policy)


@dataclass(frozen=True)
class Game:
    """All but the `transitions` have a row per instance, and every entry is finite."""

    rewards: Tensor
    transitions: Matrix
    discounts: Tensor
    """For each state and pair of actions; 0 where they are illegal."""
    contraction: Tensor
    """At least the discount times the mass of any legal pair's successors, and under 1."""
    start: Tensor
    rows: Side
    cols: Side
    is_live: Tensor
    """The states at which both players have a legal action."""

    @property
    def rounding(self) -> float:
        """Of a stage game's payoff, relative to its terms."""
        return roundoff(self.transitions.longest_row)

    def players(self, route: int) -> tuple[Player, Player]:
        rows = self.rows.at_each_state(bool(route & Route.ROW_ENTROPIC))
        return rows, self.cols.at_each_state(bool(route & Route.COL_ENTROPIC))

    def ahead(self, values: Tensor) -> Tensor:
        """The expected value of the next state."""
        return self.transitions.times(values).view(self.rewards.shape)

    def payoffs(self, values: Tensor) -> Tensor:
        return self.rewards + self.discounts * self.ahead(values)

    def terms(self, values: Tensor) -> Tensor:
        """The magnitude of what makes up the `payoffs`."""
        return (self.rewards.abs() + self.discounts * self.ahead(values.abs())).detach()

    def stage_value(self, payoffs: Tensor, policies: Policies) -> Tensor:
        played = (policies.joint() * payoffs).sum((2, 3))
        return played + self.rows.bonus(policies.row) - self.cols.bonus(policies.col)

    def chain(self, policies: Policies) -> Chain:
        with torch.no_grad():
            transitions = self.transitions.detached()
            return Chain(transitions, self.discounts * policies.joint(), self.contraction)

    def solve_stages(
        self, payoffs: Tensor, guess: Policies | None, tol: Tensor, settings: Settings
    ) -> Outcome[matrix.Solution]:
        """As one batch of matrix games. `tol` has an entry for each state."""
        rows, cols = self.players(0)
        masks = (None if bool(own.legal.all()) else own.legal for own in (rows, cols))
        starts = (None, None) if guess is None else (own.flatten(0, 1) for own in guess)
        options = rows.temperature[:, 0], cols.temperature[:, 0], expand(tol, len(payoffs)).flatten()
        inputs = matrix.Inputs(payoffs.flatten(0, 1), *options, *masks, *starts)  # type: ignore[call-overload]
        stage = settings._replace(double=True, history=False, quiet=True)
        return SolveGame(stage, matrix.StaticOptions(False))(inputs)
