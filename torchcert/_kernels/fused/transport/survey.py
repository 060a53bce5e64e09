"""The range of a cost, and which of its entries are masks; see `_problems/transport/survey.py`."""

import math
from dataclasses import replace
from typing import NamedTuple

from ...._maths import scale
from ...staging import (
    F64,
    Buffer,
    Value,
    Variable,
    constant,
    larger,
    loop,
    repeat_while,
    select,
    smaller,
    when,
)
from ..layouts import Array, Axis
from ..matrices import Matrix
from ..scaling.marginals import Exact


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


class Extremes(NamedTuple):
    low: Value
    top: Value


def survey(cost: Matrix, found: Extremes, reg: Value, rows: Exact) -> Survey:
    """Entries are masks if they are infinite, or beyond `scale.ordinary_reach`."""
    (low, top), layout, least = found, cost.rows.layout, scale.BLUR * reg
    state = layout.state(
        high=top,
        level=least,
        has_finite_masks=False,
        climbing=(top - low >= scale.FAR * least) & (low > -math.inf),
    )
    with when(state.climbing):
        needed = rows.reach(row_minima(cost, low))
        ceiling = scale.UNBEARABLE * larger(least, needed)
        for _ in repeat_while(lambda: state.climbing):
            is_short = state.level < needed
            limit = smaller(select(is_short, scale.UNBEARABLE, scale.FAR) * state.level, ceiling)
            state.high, beyond = around(cost, low + limit)
            state.has_finite_masks = beyond < math.inf
            state.climbing = (state.high - low > state.level) & state.has_finite_masks
            state.level = select(is_short, smaller(state.high - low, needed), state.high - low)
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


def extremes(cost: Matrix) -> Extremes:
    lows, highs = (Variable(constant(limit, cost.pointer.kind).spread()) for limit in (math.inf, -math.inf))
    for i in cost.rows.entries():
        row = cost.row(i)
        for j in cost.blocks():
            entries = row[j]
            lows.value = smaller(lows.value, j.keep(select(entries.is_nan(), -math.inf, entries), math.inf))
            highs.value = larger(highs.value, j.keep(entries, -math.inf))
    return Extremes(cost.result(lows.value, smaller), cost.result(highs.value, larger))


def row_minima(cost: Matrix, low: Value) -> Array:
    minima = cost.rows.map(0.0)
    for i in cost.rows.entries():
        row, lows = cost.row(i), Variable(constant(math.inf, cost.pointer.kind).spread())
        for j in cost.blocks():
            lows.value = smaller(lows.value, j.keep(row[j], math.inf))
        minima[i] = cost.rows.layout.fold(lows.value, smaller).to(F64) - low
    return minima


def around(cost: Matrix, limit: Value) -> tuple[Value, Value]:
    """The greatest finite entry within the limit, and the least beyond it."""
    highs, lows = (Variable(constant(start, cost.pointer.kind).spread()) for start in (-math.inf, math.inf))
    limit = limit.to(cost.pointer.kind)
    for i in cost.rows.entries():
        row = cost.row(i)
        for j in cost.blocks():
            entries = j.keep(row[j], math.inf)
            is_within = (entries <= limit) & (entries < math.inf)
            highs.value = larger(highs.value, select(is_within, entries, -math.inf))
            lows.value = smaller(lows.value, select(is_within, math.inf, entries))
    return cost.result(highs.value, larger), cost.result(lows.value, smaller)
