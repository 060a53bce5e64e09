"""The Newton steps of `_problems/game/logits.py`, for a game with two temperatures."""

import math
from typing import NamedTuple

from ...._core import tuning
from ...staging import (
    F64,
    Operand,
    Value,
    Variable,
    constant,
    exp_in_range,
    larger,
    log,
    repeat_while,
    select,
    smaller,
    sqrt,
    when,
)
from ..layouts import Array, Entries
from ..matrices import Matrix
from ..precision import safe_log
from .adjoint import Softmax, solve_adjoint
from .certifier import Side
from .intake import Game

_LEAST_LOG = -700.0
_LEFT = 0.1
"""Of the misfit's limit: what the linear solve may leave in either player's logits."""
_BUDGET = 500
"""Of conjugate gradients, in one step."""

_FIRST_HEAT, _REHEAT, _FIRST_FALL = 4.0, 4.0, 2.0
_STAGE_MISFIT, _STAGE_STEPS, _COOLING_STEPS = 0.05, 5, 200


class _Payoffs(NamedTuple):
    """Centred, and 0 at illegal actions."""

    exact: Matrix
    """In float64, for the misfit."""
    rough: Matrix
    """For the steps. On a GPU it has the search's dtype."""


class Logits:
    """A player's strategy with its logarithms. The row player's are those of this thread's band."""

    def __init__(self, side: Side) -> None:
        self.axis, self.side, self.strategy = side.strategy.axis, side, side.strategy.axis.map(side.strategy)
        self.logs = self.axis.map(lambda k: larger(safe_log(self.strategy[k]), _LEAST_LOG))
        self.gains, self.softmax = self.axis.map(0.0), Softmax(self.strategy, side.temperature)

    def marginal_gains(self, sign: int) -> Array:
        return self.axis.map(lambda k: sign * (self.gains[k] - self.side.temperature * self.logs[k]))

    def reply_to(self, gains: Entries) -> None:
        axis, coldness = self.axis, 1 / self.side.temperature
        top = axis.max(self.logs.fill(lambda k: gains(k) * coldness + self.side.log_legal[k]))
        self.logs.fill(lambda k: larger(self.logs[k] - top, _LEAST_LOG))
        mass = axis.sum(
            self.strategy.fill(lambda k: select(self.logs[k] > _LEAST_LOG, exp_in_range(self.logs[k]), 0.0))
        )
        scale, shift = 1 / mass, log(mass)
        self.strategy.fill(lambda k: self.strategy[k] * scale)
        self.logs.fill(lambda k: self.logs[k] - shift)

    def misfit(self) -> Value:
        coldness = 1 / self.side.temperature
        logs = self.axis.map(lambda k: self.gains[k] * coldness + self.side.log_legal[k])
        shift = self.axis.sum(
            lambda k: select(self.strategy[k] > 0, self.strategy[k] * (logs[k] - self.logs[k]), 0.0)
        )
        logs.fill(lambda k: larger(logs[k] - shift, _LEAST_LOG))
        return self.axis.max(lambda k: abs(logs[k] - larger(self.logs[k], _LEAST_LOG)) / (1 - self.logs[k]))


class Newton:
    """Steps from the players' `best`, at `heat` times their temperatures."""

    def __init__(self, game: Game, payoffs: _Payoffs, heat: Operand) -> None:
        sides = [
            Side(p.best, p.log_legal, t * heat) for p, t in zip((game.rows, game.cols), game.temperatures)
        ]
        self.game, (self.exact, self.matrix), matrix = game, payoffs, payoffs.exact
        self.row, self.col = Logits(sides[0].of_band(matrix.rows)), Logits(sides[1])

    def run(self, limit: Operand, most_steps: int) -> tuple[Value, Value]:
        """Replace `best` if the steps bring the misfit within `limit`.

        Returns it over that, and the steps.
        """
        game, matrix, row, col = self.game, self.matrix, self.row, self.col
        left = _LEFT * limit * smaller(row.side.temperature / game.scale, 1.0)
        goal, losses = col.side.temperature * left * left, col.axis.array()
        state = matrix.rows.layout.state(misfit=constant(2.0), steps=0)
        self.set_gains()
        for _ in repeat_while(lambda: (state.misfit > 1) & (state.steps < most_steps)):
            seeds = row.marginal_gains(1), col.marginal_gains(-1)
            step = solve_adjoint(
                matrix,
                row.softmax,
                col.softmax,
                *seeds,
                lambda first: larger(goal, 1e-26 * first),
                constant(_BUDGET),
            )
            matrix.combine(step.alpha.__getitem__, losses)
            row.reply_to(lambda i: row.gains[i] - step.lost_gains[i])
            col.reply_to(lambda j: col.gains[j] - losses[j])
            self.set_gains()
            state.misfit, state.steps = (row.misfit() + col.misfit()) / limit, state.steps + 1
        return self.conclude(state.misfit), state.steps

    def conclude(self, misfit: Value) -> Value:
        with when(misfit <= 1):
            self.game.cols.best.fill(self.col.strategy)
            self.game.rows.best.fill(self.row.strategy.from_all_bands(self.game.rows.actions))
        return select(misfit < 1e6, misfit, 1e6)

    def set_gains(self) -> None:
        self.exact.times(self.col.strategy, self.row.gains)
        self.exact.combine(lambda i: -self.row.strategy[i], self.col.gains)


def cool(game: Game, gap: Value, steps: Variable) -> None:
    """Follow the equilibria down from temperatures at which `best`, with this gap, is nearly one.

    If that ends at the game's own, the search goes on from there.
    """
    payoffs, players = legal_payoffs(game), (game.rows, game.cols)
    before = [player.actions.map(player.best) for player in players]
    heat = larger(_FIRST_HEAT * gap / smaller(*game.temperatures), 1.0)
    state = game.payoff.rows.layout.state(heat=heat, reached=math.inf, fall=_FIRST_FALL)
    for _ in repeat_while(lambda: (state.reached > 1) & (steps.value < _COOLING_STEPS)):
        misfit, taken = Newton(game, payoffs, state.heat).run(
            select(state.heat > 1, _STAGE_MISFIT, tuning.LOGIT_MISFIT), _STAGE_STEPS
        )
        is_right, has_begun = misfit <= 1, state.reached < math.inf
        state.fall = select(
            is_right,
            select(taken <= 2, 1.5 * state.fall, state.fall),
            select(has_begun, sqrt(state.reached / state.heat), state.fall),
        )
        state.reached = select(is_right, state.heat, state.reached)
        state.heat = select(
            is_right | has_begun, larger(state.reached / state.fall, 1.0), _REHEAT * state.heat
        )
        steps.value += taken
    for player, old in zip(players, before):
        with when(state.reached == 1):
            player.strategy.fill(player.best)
        player.best.fill(old)


def legal_payoffs(game: Game) -> _Payoffs:
    given, rough = game.payoff, game.rows.payoffs.pointer.kind
    kinds = [F64] if given.rows.layout.run.is_on_host or rough == F64 else [F64, rough]
    matrices = [Matrix.scratch(given.rows, given.columns, kind) for kind in kinds]
    for i in given.rows.entries():
        is_legal = game.rows.log_legal[given.rows.origin(i)] == 0
        for j in given.blocks():
            entries = select(is_legal & game.cols.is_legal(j), given.row(i)[j] - game.centre, 0.0)
            for matrix in matrices:
                matrix.row(i)[j] = entries
    return _Payoffs(matrices[0], matrices[-1])
