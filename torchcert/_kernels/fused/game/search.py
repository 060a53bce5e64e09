"""A whole game solve, in the steps of `_problems/game/search.py`. TAA and GEM take the same ones here."""

import math
from typing import NamedTuple

from ...._core import tuning
from ...staging import Operand, Value, Variable, fma, larger, repeat_while, select, smaller, when
from ..layouts import Array
from .players import Player

_CANCELLING = 1e-9
"""Below this, a difference of two replies' values has too few digits to serve as a divergence."""


class _Iterate(NamedTuple):
    """What a step replaces if it is accepted."""

    response: Array
    """The row player's reply to `row_gains`."""
    row_gains: Array
    col_gains: Array
    """Against the opponent's average."""
    response_gains: Array
    """The column player's, against `response`."""


class Search:
    """It starts from the players' strategies, and leaves the best that it finds in their `best`."""

    def __init__(self, rows: Player, cols: Player, proximal: Operand, unit: float) -> None:
        self.rows, self.cols, self.unit = rows, cols, unit
        self.now, self.trial = (
            _Iterate(*(side.actions.array() for side in (rows, rows, cols, cols))) for _ in range(2)
        )
        self.lookahead, self.answer, self.later_answer = (cols.actions.array() for _ in range(3))
        self.turn, self.state = (
            Variable(0),
            rows.actions.layout.state(
                running=True,
                weight=tuning.FIRST_WEIGHT,
                proximal=proximal,
                response_value=0.0,
                steps=0,
                best_gap=math.inf,
                round_gap=math.inf,  # at the start of this round
                least_gap=math.inf,
                progress_at=0,
                stalled=False,
                restart=False,
            ),
        )

    def run(self, goal: Value, budget: Value) -> None:
        """The `budget` is the same in all lanes."""
        state, turn = self.state, self.turn
        state.running, turn.value = True, 0
        self.cols.set_gains(self.now.col_gains, self.rows.strategy)
        self.rows.set_gains(self.now.row_gains, self.cols.strategy)
        for _ in repeat_while(lambda: state.running):
            with when((turn.value % tuning.ROUND_INTERVAL == 0) | (turn.value >= budget)):
                self._check(goal, turn.value >= budget)
            with when(state.running):
                self._step()
                state.steps += 1
            turn.value += 1

    def _check(self, goal: Value, spent: Value) -> None:
        state, gap = self.state, self._measure()
        state.stalled, state.restart = self._is_stalled(gap), self.turn.value == 0
        state.running = ~((state.best_gap <= goal) | state.stalled | spent)
        with when(state.running & ~state.restart & ~(self.rows.is_entropic & self.cols.is_entropic)):
            state.restart = self._round_has_ended()
            with when(state.restart):
                self._adapt_proximal(gap)
        with when(state.running & state.restart):
            self._start_round()

    def _measure(self) -> Value:
        """The gap of the averages, which are kept if it is the least so far."""
        gap = self.rows.regret(self.now.row_gains) + self.cols.regret(self.now.col_gains)
        with when((gap < self.state.best_gap) | (self.state.steps == 0)):
            self.state.best_gap = gap
            for player in (self.rows, self.cols):
                player.best.fill(player.strategy)
        return gap

    def _is_stalled(self, gap: Value) -> Value:
        state = self.state
        progress = gap < tuning.PROGRESS * state.least_gap
        state.least_gap = select(progress, gap, state.least_gap)
        state.progress_at = select(progress, state.steps, state.progress_at)
        stopped = state.steps - state.progress_at > tuning.STALL_STEPS
        return (state.least_gap < tuning.GAME_STALL_ERROR * self.unit) & stopped

    def _round_has_ended(self) -> Value:
        rows, cols, now, proximal = self.rows, self.cols, self.now, self.state.proximal
        cols.reply(self.answer, now.col_gains, proximal)
        progress = rows.actions.layout.state(residual=0.0, moved=0.0)
        for player, gains, answer in (
            (rows, now.row_gains, now.response),
            (cols, now.col_gains, self.answer),
        ):
            with when(player.is_entropic):
                progress.residual += player.regret(gains)
            with when(~player.is_entropic):
                progress.residual += proximal / 2 * _paired(player.strategy, answer, player.strategy, answer)
                progress.moved += (
                    proximal / 2 * _paired(player.strategy, player.centre, player.strategy, player.centre)
                )
        noise = 1e-15 * (rows.temperature + cols.temperature) + 1e-30
        return progress.residual <= tuning.RECENTRE**2 * progress.moved + noise

    def _adapt_proximal(self, gap: Value) -> None:
        state = self.state
        fast = (gap < state.round_gap / tuning.FAST_ROUND) & (state.round_gap < math.inf)
        factor = select(gap > state.round_gap / tuning.SLOW_ROUND, 0.5, select(fast, 1.5, 1.0))
        least = larger(smaller(gap, tuning.PROXIMAL_WEIGHT), tuning.LEAST_PROXIMAL_WEIGHT)
        proximal = larger(state.proximal * factor, least)
        state.weight = smaller(state.weight * proximal / state.proximal, tuning.FIRST_WEIGHT)
        state.proximal, state.round_gap = proximal, gap

    def _start_round(self) -> None:
        for player in (self.rows, self.cols):
            player.centre.fill(player.strategy)
        self.state.response_value = self.rows.reply(
            self.now.response, self.now.row_gains, self.state.proximal
        )
        self.cols.set_gains(self.now.response_gains, self.now.response)

    def _step(self) -> None:
        """One step into `trial`, which is kept only if the convergence proof covers it."""
        rows, cols, now, trial, state = self.rows, self.cols, self.now, self.trial, self.state
        weight, proximal = state.weight, state.proximal
        _blend(self.lookahead, now.col_gains, now.response_gains, weight)
        answer_value = cols.reply(self.answer, self.lookahead, proximal)
        rows.set_gains(trial.row_gains, self.answer)
        _blend(trial.row_gains, now.row_gains, trial.row_gains, weight)
        response_value = rows.reply(trial.response, trial.row_gains, proximal)
        cols.set_gains(trial.response_gains, trial.response)
        _blend(trial.col_gains, now.col_gains, trial.response_gains, weight)

        room = (1 - weight) * self._room(state.response_value - response_value) + 1e-30
        accepted = (self._bending(answer_value) <= room) | (weight <= tuning.LEAST_WEIGHT)
        grown = smaller(weight * tuning.WEIGHT_GROWTH, tuning.LARGEST_WEIGHT)
        state.weight = select(accepted, grown, larger(weight / 2, tuning.LEAST_WEIGHT))
        with when(accepted):
            _blend(rows.strategy, rows.strategy, trial.response, weight)
            _blend(cols.strategy, cols.strategy, self.answer, weight)
            state.response_value = response_value
            for old, new in zip(now, trial):
                old.fill(new)

    def _bending(self, answer_value: Value) -> Value:
        """`D_f(new average | lookahead)`, or the mean of both divergences where that is more accurate."""
        cols, gains = self.cols, self.trial.col_gains
        value = cols.reply(self.later_answer, gains, self.state.proximal)
        mean = _paired(self.later_answer, self.answer, gains, self.lookahead) / 2
        exact = value - answer_value - _along(self.answer, gains, self.lookahead)
        return select(cols.is_entropic & (mean > _CANCELLING * (1 + cols.temperature)), exact, mean)

    def _room(self, lost_value: Value) -> Value:
        """`alpha D_w(new response | response)`, likewise."""
        rows, now, trial, room = self.rows, self.now, self.trial, self.rows.actions.layout.variable(0.0)
        with when(rows.is_entropic):
            mean = _paired(trial.response, now.response, trial.row_gains, now.row_gains) / 2
            exact = lost_value + _along(trial.response, trial.row_gains, now.row_gains)
            room.value = select(mean > _CANCELLING * (1 + rows.temperature), exact, mean)
        with when(~rows.is_entropic):
            room.value = (
                self.state.proximal / 2 * _paired(trial.response, now.response, trial.response, now.response)
            )
        return room.value


def _blend(out: Array, old: Array, new: Array, weight: Value) -> None:
    out.fill(lambda j: fma(new[j] - old[j], weight, old[j]))


def _paired(x: Array, y: Array, u: Array, v: Array) -> Value:
    """`<x - y, u - v>`"""
    return x.axis.sum(lambda j: (x[j] - y[j]) * (u[j] - v[j]))


def _along(x: Array, u: Array, v: Array) -> Value:
    """`<x, u - v>`"""
    return x.axis.sum(lambda j: x[j] * (u[j] - v[j]))
