"""The range of a cost, and which of its entries are masks; see `_problems/transport/survey.py`."""

import math
from dataclasses import replace
from typing import NamedTuple

from ...._solve import scale
from ...staging import Buffer, Value, Variable, constant, larger, loop, repeat_while, select, smaller
from ..layouts import Axis
from ..matrices import Matrix


class Survey(NamedTuple):
    low: Value
    """`-inf` if any cost is NaN."""
    high: Value
    """The greatest ordinary entry."""
    masked: Value
    has_finite_masks: Value

    @property
    def extent(self) -> Value:
        return self.high - self.low

    @property
    def largest(self) -> Value:
        return larger(self.high, -self.low)


def survey(cost: Matrix) -> Survey:
    """Entries are masks if they are infinite, or far beyond all others."""
    low, top = _extremes(cost)
    state = cost.rows.layout.state(high=top, has_finite_masks=False, suspect=top - low >= scale.SMALLEST_MASK)
    for _ in repeat_while(lambda: state.suspect):
        inner = _greatest_below(cost, low / 2 + state.high / 2)
        isolated = (inner - low <= scale.SEPARATION * (state.high - low)) & (inner >= low) & (low > -math.inf)
        state.has_finite_masks |= isolated & (state.high < math.inf)
        state.high = select(isolated, inner, state.high)
        state.suspect = isolated & (inner - low >= scale.SMALLEST_MASK)
    return Survey(low, state.high, state.high < top, state.has_finite_masks)


def typical_cost(cost: Buffer, rows: Axis, columns: Axis, found: Survey) -> Value:
    """`scale.typical_range`, for rows that are not cut into bands."""
    layout, count = rows.layout, Variable(0)
    sample = layout.axis(scale.SAMPLED**2).array()
    for i in loop(0, rows.count, (rows.count + scale.SAMPLED - 1) // scale.SAMPLED):
        for j in loop(0, columns.count, (columns.count + scale.SAMPLED - 1) // scale.SAMPLED):
            sample[count.value] = layout.read(cost, rows.origin(i), columns.origin(j))
            count.value += 1
    axis, median = replace(sample.axis, count=count.value), layout.variable(-math.inf)
    for k in axis.entries():
        below = axis.sum(lambda block: sample[block] < sample[k])
        median.value = select(2 * below < axis.count, larger(median.value, sample[k]), median.value)
    return smaller(2 * (median.value - found.low), found.extent)


def _extremes(cost: Matrix) -> tuple[Value, Value]:
    lows, highs = (Variable(constant(limit, cost.pointer.kind).spread()) for limit in (math.inf, -math.inf))
    for i in cost.rows.entries():
        row = cost.row(i)
        for j in cost.blocks():
            entries = row[j]
            lows.value = smaller(lows.value, j.keep(select(entries.is_nan(), -math.inf, entries), math.inf))
            highs.value = larger(highs.value, j.keep(entries, -math.inf))
    return cost.result(lows.value, smaller), cost.result(highs.value, larger)


def _greatest_below(cost: Matrix, limit: Value) -> Value:
    highs, limit = Variable(constant(-math.inf, cost.pointer.kind).spread()), limit.to(cost.pointer.kind)
    for i in cost.rows.entries():
        row = cost.row(i)
        for j in cost.blocks():
            highs.value = larger(highs.value, j.keep(select(row[j] < limit, row[j], -math.inf), -math.inf))
    return cost.result(highs.value, larger)
