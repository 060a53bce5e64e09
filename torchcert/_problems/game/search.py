"""The paper's methods on a game, whose payoffs have been scaled to unit range.

`x` is the row strategy, kept beside its image `A^T x`, and the dual is the column player's average
reply. A player without a temperature gets a Euclidean term centred on the current strategy, and rounds
of the method then make up a proximal-point iteration.

The kernels in `_kernels/*/game/` take the same steps.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import tuning
from ..._core.batch import choose, where
from ..._core.numerics import INF, dot, entropy, left_product, right_product, unit
from ..._core.settings import Settings
from ..._driver.stalls import Progress
from ..._driver.weights import accept_or_shrink
from ..._maths.projections import project_simplex
from ...methods import METHODS, Method, State
from .certifier import Player
from .records import Pair


class Attempt(NamedTuple):
    """Candidate strategies, and the work asked on them. Gaps are in units of the payoff range."""

    row: Tensor
    col: Tensor
    goal: Tensor
    estimate: Tensor
    proximal: Tensor
    stalled: Tensor
    double: Tensor
    """Whether the matrix is to be float64 whatever the working dtype."""


@dataclass
class Side:
    """A player who maximises `<payoffs, x>` plus entropy, or else minus `proximal |x - centre|^2 / 2`."""

    player: Player
    centre: Tensor
    proximal: Tensor
    start: Tensor = field(init=False)
    """The reply to zero payoffs, before it is normalised."""

    def __post_init__(self) -> None:
        self.start = torch.where(
            self.player.legal, 0.0 if self.player.entropic else self.centre, -INF
        ).double()

    def reply(self, payoffs: Tensor, sign: int = 1) -> Tensor:
        if self.player.entropic:
            return torch.addcdiv(self.start, payoffs, self.player.temperature, value=sign).softmax(-1)
        return project_simplex(torch.addcdiv(self.start, payoffs, self.proximal, value=sign))

    def divergence(self, new: Tensor, old: Tensor) -> Tensor:
        if self.player.entropic:
            return self.player.temperature[:, 0] * torch.xlogy(new, new / (old + 1e-300)).sum(-1)
        return self.proximal[:, 0] * (new - old).square().sum(-1) / 2


@dataclass(init=False)
class GameSearch:
    matrix: Tensor
    players: tuple[Player, Player]
    attempt: Attempt
    method: Method
    adaptive: bool
    has_rounds: bool
    interval: int
    sides: tuple[Side, ...]
    proximal: Tensor
    weight: Tensor
    state: State
    asked: Tensor | None
    answer: Tensor
    """The last point that the column player replied to, and the reply."""
    noise: Tensor
    """In a divergence."""
    round_gap: Tensor
    """At the start of this round."""
    progress: Progress
    best: Attempt
    first_proximal = tuning.PROXIMAL_WEIGHT

    def __init__(
        self, matrix: Tensor, players: tuple[Player, Player], attempt: Attempt, settings: Settings
    ) -> None:
        self.matrix, self.players, self.attempt = matrix, players, attempt
        self.method, self.adaptive = METHODS[settings.method], settings.adaptive
        self.has_rounds = not all(player.entropic for player in players) and self.adaptive
        self.interval = 1 if not self.adaptive else 5 if self.has_rounds else 8
        self.proximal, self.asked, self.answer = attempt.proximal[:, None], None, attempt.col
        solved = players if self.adaptive else _smoothed(players, attempt.goal)
        self.sides = self._first_sides(solved, (attempt.row, attempt.col))
        self.state = self._start(attempt.row, attempt.col)
        self.weight = torch.full_like(self.proximal, tuning.FIRST_WEIGHT)
        if not self.adaptive:  # smoothness in the L1 norm
            largest = matrix.abs().amax((1, 2)).double()[:, None]
            self.weight = self.method.weight(largest**2 / (solved[0].temperature * solved[1].temperature))
        self.noise = 4e-16 * (players[0].temperature + players[1].temperature)[:, 0] + 1e-30
        self.round_gap, self.progress = torch.full_like(attempt.goal, INF), Progress.none(attempt.goal)
        self.best = attempt._replace(estimate=self.round_gap)

    @property
    def count(self) -> int:
        """Of the row player's actions."""
        return self.attempt.row.shape[1]

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        self.asked, self.answer = point, self.sides[1].reply(point[:, self.count :], -1)
        return dual.lerp(self.answer, weight)

    def respond(self, dual: Tensor) -> Tensor:
        return self._with_image(self.sides[0].reply(self._gains(dual)))

    def step(self) -> None:
        old, new = self.state, self.method.step(self, self.state, self.weight)
        if not self.adaptive:
            self.state = new
            return
        accepted = self._is_covered(old, new)[:, None] | (self.weight <= tuning.LEAST_WEIGHT)
        self.state, self.weight = accept_or_shrink(accepted, old, new, self.weight, tuning.LEAST_WEIGHT)

    def check(self) -> tuple[Attempt, Tensor]:
        n, col = self.count, self.state.dual
        row, losses = self.state.average[:, :n], self.state.average[:, n:]
        strategies, gains = (row, col), (self._gains(col), -losses)
        gap = self._measure(strategies, gains)
        self.progress = self.progress.after(gap, self.interval)
        near_rounding = self.progress.least < tuning.GAME_STALL_ERROR * unit(self.matrix.dtype)
        stalled = near_rounding & self.progress.has_stopped() & self.adaptive
        better = ~(gap > self.best.estimate) | (not self.adaptive)
        self.best = choose(better, self.attempt._replace(row=row, col=col, estimate=gap), self.best)
        if self.has_rounds:
            ended = self._round_has_ended(strategies, gains)
            self._adapt_proximal(ended, gap)
            self._start_round(ended, strategies, gains)
        best = self.best._replace(proximal=self.proximal[:, 0], stalled=stalled)
        return best, (best.estimate <= best.goal) | stalled

    def _gains(self, col: Tensor) -> Tensor:
        return right_product(self.matrix, col)

    def _losses(self, row: Tensor) -> Tensor:
        return left_product(row, self.matrix)

    def _first_sides(self, players: tuple[Player, Player], strategies: Pair) -> tuple[Side, ...]:
        return tuple(Side(player, centre, self.proximal) for player, centre in zip(players, strategies))

    def _is_covered(self, old: State, new: State) -> Tensor:
        """Whether the convergence proof covers a step."""
        (rows, cols), n = self.sides, self.count
        reached, base, factor = self.method.smoothness_test(old, new, self.weight)
        before = self.answer if base is self.asked else cols.reply(base[:, n:], -1)
        after = cols.reply(reached[:, n:], -1)
        if cols.player.entropic:
            bending = cols.divergence(before, after)
        else:  # the mean of the two Bregman divergences, which has no cancellation
            bending = dot(before - after, reached[:, n:] - base[:, n:]) / 2
        moved = rows.divergence(new.response[:, :n], old.response[:, :n])
        return bending <= torch.addcmul(self.noise, factor[:, 0], moved)

    def _measure(self, strategies: Pair, gains: Pair) -> Tensor:
        """The gap, without an allowance."""
        gap = self.players[0].best_value(gains[0]) + self.players[1].best_value(gains[1])
        for player, strategy in zip(self.players, strategies):
            gap = gap - player.temperature[:, 0] * entropy(strategy) if player.entropic else gap
        return gap

    def _round_has_ended(self, strategies: Pair, gains: Pair) -> Tensor:
        residual = moved = torch.zeros_like(self.round_gap)
        for side, strategy, own in zip(self.sides, strategies, gains):
            residual = residual + side.divergence(strategy, side.reply(own))
            moved = moved if side.player.entropic else moved + side.divergence(strategy, side.centre)
        return residual <= tuning.RECENTRE**2 * moved + self.noise

    def _adapt_proximal(self, ended: Tensor, gap: Tensor) -> None:
        slow, fast = gap > self.round_gap / tuning.SLOW_ROUND, gap < self.round_gap / tuning.FAST_ROUND
        factor = torch.where(
            ended & (self.round_gap < INF), torch.where(slow, 0.5, 1 + fast.double() / 2), 1.0
        )
        least = gap.clamp(tuning.LEAST_PROXIMAL_WEIGHT, self.first_proximal)
        proximal = where(ended, torch.maximum(self.proximal * factor[:, None], least[:, None]), self.proximal)
        weight = (self.weight * proximal / self.proximal).clamp(max=tuning.FIRST_WEIGHT)
        self.weight, self.proximal = where(ended, weight, self.weight), proximal
        self.round_gap = torch.where(ended, gap, self.round_gap)

    def _start_round(self, ended: Tensor, strategies: Pair, gains: Pair) -> None:
        self.sides = self._recentred(ended, strategies, gains)
        fresh = self._begin(
            strategies[1], self._with_image(self.sides[0].reply(gains[0])), self.state.average
        )
        self.state = choose(ended, fresh, self.state)

    def _recentred(self, ended: Tensor, strategies: Pair, gains: Pair) -> tuple[Side, ...]:
        sides = zip(self.sides, strategies)
        return tuple(Side(side.player, where(ended, own, side.centre), self.proximal) for side, own in sides)

    def _start(self, row: Tensor, col: Tensor) -> State:
        point = self._with_image(row)
        dual = col if self.adaptive else self.sides[1].reply(point[:, self.count :], -1)
        return self._begin(dual, self.respond(dual), point)

    def _begin(self, dual: Tensor, response: Tensor, point: Tensor) -> State:
        state = self.method.start(dual, response, point)
        return state._replace(average=point) if self.adaptive else state  # keep what a warm start knows

    def _with_image(self, row: Tensor) -> Tensor:
        return torch.cat([row, self._losses(row)], -1)


def _smoothed(players: tuple[Player, Player], goal: Tensor) -> tuple[Player, Player]:
    """The paper's `alpha = eps / 2M`, where `M` bounds the entropy of the players that need it."""
    most = sum(p.most_entropy().clamp(min=0.5) for p in players if not p.entropic)
    first, second = (
        p if p.entropic else replace(p, temperature=(goal / (2 * most))[:, None], entropic=True)
        for p in players
    )
    return first, second
