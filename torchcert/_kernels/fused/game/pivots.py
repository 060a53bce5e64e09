"""The simplex pivots of `_maths/tableau.py`."""

import math
from collections.abc import Callable

from ...._core.tuning import LEAST_FIRST_PIVOT, LEAST_PIVOT, PIVOT_CRUMB, PIVOTS_PER_ACTION
from ...staging import F64, I64, Buffer, Value, Variable, constant, fma, larger, repeat_while, select, when
from ..layouts import Array, Axis, Block, Entries
from ..matrices import Matrix
from .players import Player


class _Side:
    """The variables on one edge of the tableau, whose `values + perturbation * nudges` stay non-negative."""

    def __init__(self, axis: Axis, values: Entries | float, first_label: Value) -> None:
        self.axis, self.values, self.nudges = axis, axis.map(values), axis.map(0.0)
        self.labels = axis.map(lambda k: k.position + first_label, I64)

    def nudge(self) -> None:
        self.nudges.fill(lambda k: 1 + (k.position * 40503 & 65535) / 65536.0)

    def most_violated(self) -> tuple[Value, Value]:
        """The perturbation below which a value would turn negative, and where."""
        return _best(
            self.axis, lambda k: select(self.nudges[k] > 0, -self.values[k] / self.nudges[k], -math.inf)
        )

    def ratio_test(self, rates: Array, perturbation: Value) -> tuple[Value, Value]:
        """Whether any value falls at these `rates`, and the first to reach 0."""

        def score(k: Block) -> Value:
            level = fma(self.nudges[k], perturbation, self.values[k])
            return select(rates[k] > LEAST_PIVOT, -level / rates[k], -math.inf)

        best, where = _best(self.axis, score)
        return best > -math.inf, where

    def eliminate(self, rates: Array, at: Value) -> None:
        for vector in (self.values, self.nudges):
            length = vector[at] / rates[at]
            vector.fill(lambda k: fma(rates[k], -length, vector[k]))
            vector[at] = length

    def read_strategy(self, player: Player, first_label: Value) -> None:
        player.strategy.fill(0.0)
        for k in self.axis.entries():
            action = self.labels[k] - first_label
            with when((action >= 0) & (action < player.actions.count) & (self.values[k] > PIVOT_CRUMB)):
                player.strategy[action] = self.values[k]


class _Tableau:
    """The columns' actions have the labels from 0 on, and the rows' those from `m` on."""

    def __init__(self, payoff: Buffer, rows: Player, cols: Player, scaled: Callable[[Value], Value]) -> None:
        self.matrix, layout = Matrix.scratch(rows.actions, cols.actions, F64), rows.actions.layout
        for i in rows.actions.entries():
            row, is_legal = self.matrix.row(i), rows.log_legal[i] == 0
            for j in cols.actions.blocks():
                entries = scaled(layout.read(payoff, i, j.position, wanted=j.inside).to(F64)) + 1
                row[j] = select(is_legal & cols.is_legal(j), entries, 0.0)
        self.primal = _Side(rows.actions, 1.0, cols.actions.count)
        self.dual = _Side(cols.actions, lambda j: select(cols.is_legal(j), -1.0, 1.0), constant(0))
        self.row, self.column = cols.actions.array(), rows.actions.map(0.0)
        self.pivots = layout.variable(0)

    def read_row(self, i: Value) -> Array:
        """Negated, since those are the rates at which the dual values fall."""
        return self.row.fill(lambda j: -self.matrix.row(i)[j])

    def read_column(self, j: Value) -> Array:
        for i in self.primal.axis.entries():
            self.column[i] = self.matrix.row(i)[j]
        return self.column

    def pivot(self, i: Value, j: Value) -> None:
        rates, column = self.read_row(i), self.read_column(j)
        self.pivots.value += 1
        self.primal.eliminate(column, i)
        self.dual.eliminate(rates, j)
        self.primal.labels[i], self.dual.labels[j] = self.dual.labels[j], self.primal.labels[i]
        inverse = 1 / column[i]
        change = rates.fill(lambda k: select(k.position == j, -1 - inverse, rates[k] * inverse))
        for other in self.primal.axis.entries():
            row, factor = self.matrix.row(other), column[other]
            for k in self.dual.axis.blocks():
                row[k] = fma(change[k], factor, row[k])
        self.matrix.row(i).fill(lambda k: select(k.position == j, inverse, -change[k]))


def finish(
    payoff: Buffer, rows: Player, cols: Player, scaled: Callable[[Value], Value], pivots: Variable
) -> None:
    """Replace the players' `best`, unless the pivots fail."""
    tableau, n, m = _Tableau(payoff, rows, cols, scaled), rows.actions.count, cols.actions.count
    _enter_support(tableau, _merits(rows, cols), _merits(cols, rows))
    tableau.primal.nudge()
    tableau.dual.nudge()
    state = rows.actions.layout.state(running=True, solved=False, pivots=0)
    for _ in repeat_while(lambda: state.running):
        (primal, i), (dual, j) = tableau.primal.most_violated(), tableau.dual.most_violated()
        state.solved, leaving, entering = larger(primal, dual) <= PIVOT_CRUMB, Variable(i), Variable(j)
        state.running = ~state.solved & (state.pivots < PIVOTS_PER_ACTION * (n + m))
        with when(state.running & (dual >= primal)):
            state.running, leaving.value = tableau.primal.ratio_test(tableau.read_column(j), dual)
        with when(state.running & ~(dual >= primal)):
            state.running, entering.value = tableau.dual.ratio_test(tableau.read_row(i), primal)
        with when(state.running):
            tableau.pivot(leaving.value, entering.value)
            state.pivots += 1
    pivots.value = tableau.pivots.value
    with when(state.solved):
        for side, player, first_label in ((tableau.primal, cols, constant(0)), (tableau.dual, rows, m)):
            side.read_strategy(player, first_label)
            player.best.fill(player.strategy)


def _merits(player: Player, opponent: Player) -> Array:
    """Positive for the actions that seem to be played."""
    gains = player.actions.array()
    player.set_gains(gains, opponent.best)
    top = player.actions.max(lambda j: gains[j] + player.log_legal[j])
    return gains.fill(lambda j: player.best[j] - (top - gains[j]) + player.log_legal[j])


def _enter_support(tableau: _Tableau, row_merits: Array, column_merits: Array) -> None:
    """Gaussian elimination on the guessed support, for as long as both players have actions left."""
    for i in row_merits.axis.entries():
        with when(row_merits[i] > 0):
            size, j = _best(
                column_merits.axis,
                lambda k: select(column_merits[k] > 0, abs(tableau.matrix.row(i)[k]), 0.0),
            )
            with when(size > LEAST_FIRST_PIVOT):
                tableau.pivot(i, j)
                column_merits[j] = 0.0


def _best(axis: Axis, score: Entries) -> tuple[Value, Value]:
    """The highest score, and the first entry that has it."""
    scores = axis.map(score)
    best = axis.max(scores)
    return best, axis.min(lambda k: select(scores[k] == best, k.position, axis.count - 1)).to(I64)
