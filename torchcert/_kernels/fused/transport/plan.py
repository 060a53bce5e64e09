"""Write a plan out, and add up what its objective needs from the very entries that were written."""

import operator
from typing import NamedTuple

from ...staging import F64, Buffer, Value, Variable, constant, fma, select
from ..layouts import Array
from ..matrices import written_rows
from ..precision import safe_log
from ..scaling.gibbs import Gibbs


class Remainder(NamedTuple):
    """Row `i` gets `(room_i + row_scale_i <K_i, cut>) spread`."""

    cut: Array
    room: Array
    spread: Array


class Factors(NamedTuple):
    """`diag(row_scale) K diag(column_scale)`, plus any remainder."""

    row_scale: Array
    column_scale: Array
    remainder: Remainder | None = None


class PlanSums(NamedTuple):
    cost: Value
    """`<C, P>`"""
    entropy: Value
    """`<P, log P>`"""
    rows: Array
    columns: Array
    mass: Value


def write_plan(out: Buffer, gibbs: Gibbs, factors: Factors) -> PlanSums:
    cost, rows, columns, rest = gibbs.cost, gibbs.cost.rows, gibbs.cost.columns, factors.remainder
    row_sums, column_sums = rows.map(0.0), columns.map(0.0)
    costs, entropies = _lanes(), _lanes()
    for i, written in written_rows(out, rows, columns):
        kernel, given, scale = gibbs.matrix.row(i), cost.row(i), factors.row_scale[i]
        if rest is not None:
            lost = columns.reduce(lambda j: kernel[j] * rest.cut[j], operator.add, constant(0, gibbs.kind))
            share = fma(scale, lost, rest.room[i])
        mass, own_cost, own_entropy = _lanes(), _lanes(), _lanes()  # so that no sum has over n + m terms
        for j in cost.blocks():
            entry = kernel[j] * factors.column_scale[j] * scale
            written[j] = entry = j.keep(entry if rest is None else fma(rest.spread[j], share, entry))
            wide = entry.to(F64)
            own_cost.value = fma(wide, select(entry > 0, given[j], 0.0), own_cost.value)
            own_entropy.value = fma(wide, safe_log(entry), own_entropy.value)
            mass.value += wide
            column_sums[j] += wide
        row_sums[i] = rows.layout.fold(mass.value, operator.add)
        costs.value, entropies.value = costs.value + own_cost.value, entropies.value + own_entropy.value
    column_sums.combine_over_team(operator.add)
    totals = (cost.result(lanes.value, operator.add) for lanes in (costs, entropies))
    return PlanSums(next(totals), next(totals), row_sums, column_sums, rows.sum(row_sums))


def _lanes() -> Variable:
    return Variable(constant(0.0).spread())
