"""The Newton steps of `_problems/game/logits.py`, for a game with two temperatures."""

from ...._core import tuning
from ...staging import F64, Value, constant, exp_in_range, larger, log, repeat_while, select, smaller, when
from ..layouts import Array, Entries
from ..matrices import Matrix
from ..precision import safe_log
from .adjoint import Softmax, solve_adjoint
from .certifier import Side
from .intake import Game

_LEAST_LOG = -700.0
_LEFT = 0.1 * tuning.LOGIT_MISFIT
"""What the linear solve may leave in either player's logits."""


class _Logits:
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


def sharpen(game: Game, budget: Value) -> tuple[Value, Value]:
    """Replace the players' `best` if the steps succeed. Returns the misfit over its limit, and the steps."""
    sides = [Side(p.best, p.log_legal, t) for p, t in zip((game.rows, game.cols), game.temperatures)]
    band, layout = game.payoff.rows, game.payoff.rows.layout
    row, col, matrix = _Logits(sides[0].of_band(band)), _Logits(sides[1]), _legal_payoffs(game)
    left = _LEFT * smaller(game.temperatures[0] / game.scale, 1.0)
    goal, losses = game.temperatures[1] * left * left, col.axis.array()
    state = layout.state(misfit=constant(2.0), steps=0)

    def set_gains() -> None:
        matrix.times(col.strategy, row.gains)
        matrix.combine(lambda i: -row.strategy[i], col.gains)

    set_gains()
    for _ in repeat_while(lambda: (state.misfit > 1) & (state.steps < tuning.LOGIT_STEPS)):
        seeds = row.marginal_gains(1), col.marginal_gains(-1)
        step = solve_adjoint(
            matrix, row.softmax, col.softmax, *seeds, lambda first: larger(goal, 1e-26 * first), budget
        )
        matrix.combine(step.alpha.__getitem__, losses)
        row.reply_to(lambda i: row.gains[i] - step.lost_gains[i])
        col.reply_to(lambda j: col.gains[j] - losses[j])
        set_gains()
        state.misfit, state.steps = (row.misfit() + col.misfit()) / tuning.LOGIT_MISFIT, state.steps + 1
    with when(state.misfit <= 1):
        game.cols.best.fill(col.strategy)
        game.rows.best.fill(row.strategy.from_all_bands(game.rows.actions))
    return select(state.misfit < 1e6, state.misfit, 1e6), state.steps


def _legal_payoffs(game: Game) -> Matrix:
    """Centred, in float64, and 0 at illegal actions."""
    given = game.payoff
    matrix = Matrix.scratch(given.rows, given.columns, F64)
    for i in given.rows.entries():
        is_legal = game.rows.log_legal[given.rows.origin(i)] == 0
        for j in given.blocks():
            matrix.row(i)[j] = select(is_legal & game.cols.is_legal(j), given.row(i)[j] - game.centre, 0.0)
    return matrix
