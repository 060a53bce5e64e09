"""The paper's methods on a game, whose payoffs have been scaled to unit range.

`x` is the row strategy, kept beside its image `A^T x`, and the dual is the column player's average
reply. A player without a temperature gets a Euclidean term centred on the current strategy, and rounds
of the method then make up a proximal-point iteration.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solve.batch import where
from ..._solve.numerics import INF, dot, entropy, left_product, right_product, safe_log, unit
from ..._solve.projections import project_simplex
from ..._solve.settings import Settings
from ..._solve.tuning import GAME_STALL_ERROR, PROXIMAL_WEIGHT, RECENTRE, STALL_STEPS
from ..._solve.weights import accept_or_shrink
from ...methods import METHODS, State
from .certifier import Player


class Play(NamedTuple):
    """Candidate strategies, and the work asked on them. Gaps are in units of the payoff range."""

    row: Tensor
    col: Tensor
    goal: Tensor
    estimate: Tensor
    proximal: Tensor
    stalled: Tensor
    fine: Tensor


@dataclass
class Side:
    """A player who maximises `<payoffs, x>` plus entropy, or else minus `proximal |x - centre|^2 / 2`."""

    player: Player
    centre: Tensor
    proximal: Tensor

    def __post_init__(self) -> None:
        self.barrier = self.player.legal.double().log()

    def reply(self, payoffs: Tensor) -> Tensor:
        if self.player.entropic:
            return torch.addcdiv(self.barrier, payoffs, self.player.temperature).softmax(-1)
        return project_simplex(torch.addcdiv(self.centre + self.barrier, payoffs, self.proximal))

    def divergence(self, new: Tensor, old: Tensor) -> Tensor:
        if self.player.entropic:
            return self.player.temperature[:, 0] * dot(new, safe_log(new) - safe_log(old))
        return self.proximal[:, 0] * (new - old).square().sum(-1) / 2


@dataclass(init=False)
class GameSearch:
    def __init__(
        self, matrix: Tensor, players: tuple[Player, Player], play: Play, settings: Settings
    ) -> None:
        self.matrix, self.players, self.play, self.count = matrix, players, play, matrix.shape[1]
        self.method, self.adaptive = METHODS[settings.method], settings.adaptive
        self.exact = not all(player.entropic for player in players) and self.adaptive
        self.interval = 1 if not self.adaptive else 5 if self.exact else 8
        self.proximal = play.proximal[:, None]
        solved = players if self.adaptive else _smoothed(players, play.goal)
        self.sides = tuple(Side(p, c, self.proximal) for p, c in zip(solved, (play.row, play.col)))
        self.state = self._start(play.row, play.col)
        self.weight = torch.full_like(self.proximal, 0.5)
        if not self.adaptive:  # smoothness in the L1 norm
            largest = matrix.abs().amax((1, 2)).double()[:, None]
            self.weight = self.method.weight(largest**2 / (solved[0].temperature * solved[1].temperature))
        self.round_gap, self.least_gap = (torch.full_like(play.goal, INF) for _ in range(2))
        self.since_progress, self.best = torch.zeros_like(play.goal), play._replace(estimate=self.least_gap)

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        self.asked, self.answer = point, self.sides[1].reply(-point[:, self.count :])
        return dual.lerp(self.answer, weight)

    def respond(self, dual: Tensor) -> Tensor:
        return self._with_image(self.sides[0].reply(right_product(self.matrix, dual)))

    def step(self) -> None:
        old, (rows, cols), n = self.state, self.sides, self.count
        new = self.method.step(self, old, self.weight)
        if not self.adaptive:
            self.state = new
            return
        reached, base, factor = self.method.smoothness_test(old, new, self.weight)
        before = self.answer if base is self.asked else cols.reply(-base[:, n:])
        after = cols.reply(-reached[:, n:])
        if cols.player.entropic:
            bending = cols.divergence(before, after)
        else:  # the mean of the two Bregman divergences, which has no cancellation
            bending = dot(before - after, reached[:, n:] - base[:, n:]) / 2
        room = factor[:, 0] * rows.divergence(new.response[:, :n], old.response[:, :n])
        accepted = (bending <= room + self._noise())[:, None] | (self.weight <= 1e-9)
        self.state, self.weight = accept_or_shrink(accepted, old, new, self.weight, 1e-9)

    def check(self) -> tuple[Play, Tensor]:
        n, col = self.count, self.state.dual
        row, losses = self.state.average[:, :n], self.state.average[:, n:]
        payoffs = right_product(self.matrix, col)
        gap = self.players[0].best_value(payoffs) + self.players[1].best_value(-losses)
        for player, strategy in zip(self.players, (row, col)):
            gap = gap - player.temperature[:, 0] * entropy(strategy) if player.entropic else gap
        progress = gap < 0.9 * self.least_gap
        self.least_gap = torch.where(progress, gap, self.least_gap)
        self.since_progress = (self.since_progress + self.interval) * ~progress
        floor = GAME_STALL_ERROR * unit(self.matrix.dtype)
        stalled = (self.least_gap < floor) & (self.since_progress > STALL_STEPS) & self.adaptive
        current = self.play._replace(row=row, col=col, estimate=gap)
        better = ~(gap > self.best.estimate) | (not self.adaptive)
        self.best = Play(*(where(better, a, b) if a is not b else a for a, b in zip(current, self.best)))
        if self.exact:
            self._recentre(row, col, payoffs, losses, gap)
        best = self.best._replace(proximal=self.proximal[:, 0], stalled=stalled)
        return best, (best.estimate <= best.goal) | stalled

    def _recentre(self, row: Tensor, col: Tensor, payoffs: Tensor, losses: Tensor, gap: Tensor) -> None:
        residual = moved = torch.zeros_like(gap)
        for side, strategy, gains in zip(self.sides, (row, col), (payoffs, -losses)):
            residual = residual + side.divergence(strategy, side.reply(gains))
            moved = moved if side.player.entropic else moved + side.divergence(strategy, side.centre)
        ended = residual <= RECENTRE**2 * moved + self._noise()
        factor = torch.where(gap > self.round_gap / 2, 0.5, 1 + (gap < self.round_gap / 5).double() / 2)
        factor = torch.where(ended & (self.round_gap < INF), factor, 1.0)[:, None]
        least = torch.minimum(gap, torch.full_like(gap, PROXIMAL_WEIGHT))[:, None].clamp(min=1e-12)
        proximal = torch.maximum(self.proximal * factor, least)
        proximal = where(ended, proximal, self.proximal)
        self.weight = (
            (self.weight * proximal / self.proximal).clamp(max=0.5).where(ended[:, None], self.weight)
        )
        self.proximal, self.round_gap = proximal, torch.where(ended, gap, self.round_gap)
        centres = (where(ended, strategy, side.centre) for side, strategy in zip(self.sides, (row, col)))
        self.sides = tuple(Side(side.player, centre, proximal) for side, centre in zip(self.sides, centres))
        fresh = self._begin(col, self._with_image(self.sides[0].reply(payoffs)), self.state.average)
        self.state = State(*(where(ended, a, b) for a, b in zip(fresh, self.state)))

    def _start(self, row: Tensor, col: Tensor) -> State:
        point = self._with_image(row)
        dual = col if self.adaptive else self.sides[1].reply(-point[:, self.count :])
        return self._begin(dual, self.respond(dual), point)

    def _begin(self, dual: Tensor, response: Tensor, point: Tensor) -> State:
        state = self.method.start(dual, response, point)
        return state._replace(average=point) if self.adaptive else state  # keep what a warm start knows

    def _with_image(self, row: Tensor) -> Tensor:
        return torch.cat([row, left_product(row, self.matrix)], -1)

    def _noise(self) -> Tensor:
        temperatures = (self.players[0].temperature + self.players[1].temperature)[:, 0]
        return 4e-16 * temperatures + 1e-30


def _smoothed(players: tuple[Player, Player], goal: Tensor) -> tuple[Player, Player]:
    """The paper's `alpha = eps / 2M`, where `M` bounds the entropy of the players that need it."""
    most = sum(p.legal.sum(-1).double().log().clamp(min=0.5) for p in players if not p.entropic)
    first, second = (
        p if p.entropic else Player(p.legal, (goal / (2 * most))[:, None], True) for p in players
    )
    return first, second
