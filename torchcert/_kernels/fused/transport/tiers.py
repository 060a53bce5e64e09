"""Allowed pairs that no plan can use, as under a causal mask.

If some rows weigh as much as all the columns that they may use, no other row can use those. So the points
fall into tiers, each of which balances on its own. The sets tried are those of the rows with fewest columns.
"""

import math
import operator
from typing import NamedTuple

from ...staging import F64, I64, Value, constant, larger, repeat_while, select, smaller, when
from ..layouts import Array, Axis
from .components import Edges


class Tiers(NamedTuple):
    """Each point's number. A row is allowed no column of a later tier."""

    rows: Array
    columns: Array
    last: Value


def find_tiers(rows: Axis, columns: Axis, edges: Edges, is_uniform: Value) -> Tiers:
    """Under other weights than uniform ones there is one tier, since no balance is known to be exact."""
    found = Tiers(rows.map(math.inf), columns.map(math.inf), constant(0.0))
    state = rows.layout.state(last=0.0, is_peeling=is_uniform)
    n, m = rows.sum(lambda i: 1.0), columns.count.to(F64)
    for _ in repeat_while(lambda: state.is_peeling):
        row_ranks, column_ranks = _ranks(found, edges)
        supply, demand = (
            _counts(*own, columns) for own in ((found.rows, row_ranks), (found.columns, column_ranks))
        )
        tiers, left, before = columns.map(0.0), columns.sum(supply), state.last
        sums = rows.layout.state(supply=0.0, demand=0.0)
        for k in columns.entries():
            tiers[k], sums.supply, sums.demand = state.last, sums.supply + supply[k], sums.demand + demand[k]
            state.last += (supply[k] > 0) & (sums.supply * m == sums.demand * n) & (sums.supply < left)
        for own, ranks in (found.rows, row_ranks), (found.columns, column_ranks):
            own.fill(
                lambda k: smaller(own[k], select(tiers[ranks[k]] < state.last, tiers[ranks[k]], math.inf))
            )
        state.is_peeling = state.last > before
    for own in found[:2]:
        own.fill(lambda k: smaller(own[k], state.last))
    return found._replace(last=state.last)


def _ranks(found: Tiers, edges: Edges) -> tuple[Array, Array]:
    """Among points without a tier: a row's number of columns less 1, and a column's least among its rows."""
    rows, columns = found.rows.axis, found.columns.axis
    row_ranks, column_ranks = rows.map(columns.count - 1, I64), columns.map(columns.count - 1, I64)
    for i in rows.entries():
        with when(found.rows[i] == math.inf):
            is_edge = edges(i)
            is_open = columns.map(lambda j: is_edge(j) & (found.columns[j] == math.inf))
            row_ranks[i] = rank = larger(columns.sum(is_open).to(I64) - 1, 0)
            column_ranks.fill(
                lambda j: select(is_open[j] > 0, smaller(column_ranks[j], rank), column_ranks[j])
            )
    column_ranks.combine_over_team(smaller)
    return row_ranks, column_ranks


def _counts(tiers: Array, ranks: Array, columns: Axis) -> Array:
    """Of the points without a tier, by rank."""
    counts = columns.map(0.0)
    for k in tiers.axis.entries():
        counts[ranks[k]] += tiers[k] == math.inf
    if tiers.axis.is_band:
        counts.combine_over_team(operator.add)
    return counts
