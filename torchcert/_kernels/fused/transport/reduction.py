"""Masks that a plan has to pay, or that leave allowed pairs unused. A search would crawl on either.

A constant is taken off each row, or each column, that has only masks, and pairs between tiers are forbidden.
The plans of that cost are plans of the caller's. docs/proofs.md shows when its lower bound holds too.
"""

import math
from collections.abc import Callable

from ...._core import tuning
from ...._maths import scale
from ...staging import Operand, Value, Variable, anywhere, constant, larger, select, smaller, when
from ...tasks import Advice
from ..endings import Bounds
from ..layouts import Array, Block, Entries
from ..matrices import Matrix
from ..precision import PRECISIONS
from .survey import Extremes, around, extremes, row_minima
from .tiers import find_tiers

_NEGLIGIBLE = 100.0
"""The mass at an exponent under minus this is far within the lower bound's allowance."""

_FURTHEST_TIER = 1e9
"""In units of `reg`. Potentials further apart would lose digits."""


class Unreduced:
    def __init__(self, cost: Matrix, a: Array, b: Array, reg: Value, is_exact: Value) -> None:
        self.cost, self.extremes, self.applies = cost, extremes(cost), constant(False)

    def restore(self, bounds: Bounds, f: Array, g: Array, sum_error: Value) -> tuple[Bounds, Operand]:
        """The caller's bounds, and what the constants add to a plan's cost. `f` and `g` change in place."""
        return bounds, 0.0


class Reduced(Unreduced):
    """For balanced problems, on a cost that `is_exact`."""

    def __init__(self, cost: Matrix, a: Array, b: Array, reg: Value, is_exact: Value) -> None:
        super().__init__(cost, a, b, reg, is_exact)
        rows, columns, kind = cost.rows, cost.columns, cost.pointer.kind
        self.given, self.a, self.b, self.reg = cost, a, b, reg
        self.offsets, self.tiers = (rows.array(kind), columns.array(kind)), (rows.array(), columns.array())
        self.state = state = rows.layout.state(
            applies=False, cut=math.inf, last=0.0, mask=math.inf, least=math.inf
        )
        low, top = self.extremes
        with when(is_exact & (top >= tuning.LEAST_MASK) & (low > -math.inf)):
            high, mask = around(cost, constant(tuning.LEAST_MASK))
            level, is_constant = high - low + scale.BLUR * reg, rows.layout.variable(True)
            with when(mask < math.inf):
                spread = around(cost, 1.5 * mask)[0] - mask
                is_constant.value = spread <= tuning.MASK_SPREAD * (level + 2 * PRECISIONS[kind].unit * mask)
            with when(
                is_constant.value
                & (high >= low)
                & (mask - low >= tuning.MASK_GAP * level)
                & (mask > 2 * high)
            ):
                state.cut = mask / 2
                self._plan()
        self.applies = state.applies
        self.cost = cost.rewritten(self.applies, self._kept)
        found = rows.layout.state(low=low, top=top)
        with when(self.applies):
            found.low, found.top = extremes(self.cost)
        self.extremes = Extremes(found.low, found.top)

    def restore(self, bounds: Bounds, f: Array, g: Array, sum_error: Value) -> tuple[Bounds, Value]:
        state, found = self.state, f.axis.layout.state(paid=0.0, is_bound=True)
        with when(self.applies):
            reach = larger(f.axis.max(f) + g.axis.max(g), 0.0) + _NEGLIGIBLE * self.reg
            least = select(state.last > 0, 1.01 * larger(reach - state.least, 0.0), 0.0)
            step = larger(
                least,
                select(
                    state.mask < math.inf,
                    smaller(state.mask / (state.last + 1), _FURTHEST_TIER * self.reg),
                    0.0,
                ),
            )
            found.is_bound = reach + least * state.last < 0.99 * state.mask
            for own, offsets, tiers, weights, sign in zip(
                (f, g), self.offsets, self.tiers, (self.a, self.b), (-1, 1)
            ):
                own.fill(lambda k: own[k] + (offsets[k] + sign * step * tiers[k]))
                found.paid += own.axis.sum(lambda k: offsets[k] * weights[k])
        paid, (value, lower, upper, allowance) = found.paid, bounds
        rounding = select(paid > 0, 2 * sum_error * (paid + abs(value)), 0.0)
        lower = select(found.is_bound, lower + (paid - rounding), -math.inf)
        return Bounds(value + paid, lower, upper + (paid + rounding), allowance + 2 * rounding), paid

    def _plan(self) -> None:
        """Find the offsets and the tiers, and whether they change anything."""
        cost, state, (a, b), run = self.given, self.state, (self.a, self.b), self.a.axis.layout.run
        rows, columns, (row_offsets, column_offsets) = cost.rows, cost.columns, self.offsets
        minima = row_minima(cost, constant(0.0))
        row_offsets.fill(lambda i: self._if_mask(minima[i]))
        column_offsets.fill(0.0)
        given, left = self._column_minima(lambda i: cost.row(i)), self._column_minima(self._entries)
        column_offsets.fill(lambda j: self._if_mask(left[j]))
        shut_rows = rows.sum(lambda i: select(row_offsets[i] > 0, a[i], 0.0))
        shut_columns = columns.sum(lambda j: select(self._if_mask(given[j]) > 0, b[j], 0.0))
        has_column_offsets = columns.max(column_offsets) > 0

        def edges(i: Value) -> Callable[[Block], Value]:
            entries = self._entries(i)
            return lambda j: entries(j) < state.cut

        *tiers, state.last = find_tiers(rows, columns, edges, a.is_uniform() & b.is_uniform())
        for own, found in zip(self.tiers, tiers):
            own.fill(found)
        starves = rows.layout.variable(False)
        with when((state.last > 0) | (shut_rows > 0) | has_column_offsets):
            starves.value = self._survey_omitted()
            # With one offset at most, the subtraction is exact at each entry that is kept (Sterbenz's lemma).
            state.applies = select(
                shut_rows > 0, ~has_column_offsets, has_column_offsets | (state.least < state.cut)
            )
        with when(
            anywhere(abs(shut_rows - shut_columns) > tuning.MARGINAL_ERROR * larger(shut_rows, shut_columns))
        ):
            run.note(Advice.PADDING_GETS_MASS)
        with when(anywhere(starves.value & ~has_column_offsets)):
            run.note(Advice.PAIRS_GET_NONE)

    def _survey_omitted(self) -> Value:
        """Set the least omitted entry, and the least that tiers do not help.

        Was any of an ordinary row allowed?
        """
        cost, state, (row_tiers, column_tiers) = self.given, self.state, self.tiers
        least, masks = cost.rows.map(math.inf), Variable(constant(math.inf).spread())
        for i in cost.rows.entries():
            entries, tier, lows = self._entries(i), row_tiers[i], Variable(constant(math.inf).spread())
            for j in cost.blocks():
                own = j.keep(entries(j), math.inf)
                is_earlier, is_kept = column_tiers[j] < tier, (column_tiers[j] == tier) & (own < state.cut)
                lows.value = smaller(lows.value, select(is_earlier, own, math.inf))
                masks.value = smaller(masks.value, select(is_earlier | is_kept, math.inf, own))
            least[i] = cost.rows.layout.fold(lows.value, smaller)
        state.least, state.mask = cost.rows.min(least), cost.result(masks.value, smaller)
        return cost.rows.min(lambda i: select(self.offsets[0][i] > 0, math.inf, least[i])) < state.cut

    def _if_mask(self, least: Value) -> Value:
        return select((least > self.state.cut) & (least < math.inf), least, 0.0)

    def _entries(self, i: Value) -> Callable[[Block], Value]:
        row, offset = self.given.row(i), self.offsets[0][i]
        return lambda j: row[j] - offset - self.offsets[1][j]

    def _kept(self, i: Value) -> Entries:
        entries, tier = self._entries(i), self.tiers[0][i]
        return lambda j: select(
            (self.tiers[1][j] == tier) & (entries(j) < self.state.cut), entries(j), math.inf
        )

    def _column_minima(self, entries: Callable[[Value], Entries]) -> Array:
        minima = self.given.columns.map(math.inf, self.given.pointer.kind)
        for i in self.given.rows.entries():
            own = entries(i)
            for j in self.given.blocks():
                minima[j] = smaller(minima[j], own(j))
        minima.combine_over_team(smaller)
        return minima
