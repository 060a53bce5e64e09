"""The bounds of the fused game kernel, as in `_problems/game/certifier.py`."""

import math
import operator
from dataclasses import replace
from typing import NamedTuple

from ...._core.numerics import roundoff
from ...staging import F64, Value, Variable, constant, exp, fma, larger, log, select, when
from ..endings import Bounds
from ..layouts import Array, Axis, Entries
from ..matrices import Matrix
from ..precision import safe_log, sum_error


class Side(NamedTuple):
    """A player as the certifier sees it. The arrays may be those of a band of the actions."""

    strategy: Array
    log_legal: Array
    temperature: Value

    def of_band(self, band: Axis) -> "Side":
        strategy, log_legal = (
            replace(own, axis=band, pointer=own.pointer.shifted(band.first)) for own in self[:2]
        )
        return Side(strategy, log_legal, self.temperature)

    def bonus(self) -> Value:
        return -self.temperature * self.strategy.axis.sum(
            lambda k: self.strategy[k] * safe_log(self.strategy[k])
        )

    def best_payoff(self, payoffs: Entries) -> Value:
        return self.strategy.axis.max(lambda k: select(self.log_legal[k] == 0, payoffs(k), -math.inf))

    def best_value(self, payoffs: Entries) -> Value:
        """The most that this player can get from `payoffs`, entropy included."""
        axis, top = self.strategy.axis, self.best_payoff(payoffs)
        value = axis.layout.variable(top)
        with when(self.temperature > 0):
            mass = axis.sum(
                lambda k: select(self.log_legal[k] == 0, exp((payoffs(k) - top) / self.temperature), 0.0)
            )
            value.value = top + self.temperature * log(mass)
        return value.value


class Certificate(NamedTuple):
    bounds: Bounds
    exploitability: Value
    row_gains: Array
    col_gains: Array


def certify(payoff: Matrix, maximiser: Side, minimiser: Side) -> Certificate:
    """Each player's guarantee against the other's best reply. The strategies are distributions."""
    n, m, rows = maximiser.strategy.axis.count, minimiser.strategy.axis.count, maximiser.of_band(payoff.rows)
    row_payoffs, row_sizes, col_losses, col_sizes = _products(payoff, rows, minimiser)
    error, row_bonus, col_bonus = 2 * sum_error(n + m), rows.bonus(), minimiser.bonus()
    upper = rows.best_value(lambda i: fma(row_sizes[i], error, row_payoffs[i])) - col_bonus
    lower = row_bonus - minimiser.best_value(lambda j: fma(col_sizes[j], error, -col_losses[j]))
    entropies = error * (rows.temperature + minimiser.temperature) * (1 + 2 * log(larger(n, m).to(F64)))
    allowance = entropies + roundoff(0) * (abs(upper) + abs(lower)) + 1e-300
    value, size = (payoff.rows.sum(lambda i: rows.strategy[i] * own[i]) for own in (row_payoffs, row_sizes))
    return Certificate(
        Bounds(
            value + row_bonus - col_bonus,
            lower - allowance,
            upper + allowance,
            2 * (allowance + error * size),
        ),
        larger(rows.best_payoff(row_payoffs) + minimiser.best_payoff(lambda j: -col_losses[j]), 0.0),
        row_payoffs.fill(lambda i: select(rows.log_legal[i] == 0, row_payoffs[i], -math.inf)),
        col_losses.fill(lambda j: select(minimiser.log_legal[j] == 0, -col_losses[j], -math.inf)),
    )


def _products(payoff: Matrix, rows: Side, cols: Side) -> tuple[Array, Array, Array, Array]:
    """`A col`, `|A| col`, `row A` and `row |A|`, over the legal actions."""
    row_payoffs, row_sizes, losses, sizes = (
        axis.map(0.0) for axis in (payoff.rows,) * 2 + (payoff.columns,) * 2
    )
    for i in payoff.rows.entries():
        own, own_size = (Variable(constant(0.0).spread()) for _ in range(2))
        row, share, is_legal = payoff.row(i), rows.strategy[i], rows.log_legal[i] == 0
        for j in payoff.blocks():
            entries = select(is_legal & (cols.log_legal[j] == 0), row[j].to(F64), 0.0)
            own.value = fma(entries, cols.strategy[j], own.value)
            own_size.value = fma(abs(entries), cols.strategy[j], own_size.value)
            losses[j], sizes[j] = fma(entries, share, losses[j]), fma(abs(entries), share, sizes[j])
        row_payoffs[i], row_sizes[i] = (
            payoff.rows.layout.fold(lanes.value, operator.add) for lanes in (own, own_size)
        )
    losses.combine_over_team(operator.add)
    sizes.combine_over_team(operator.add)
    return row_payoffs, row_sizes, losses, sizes
