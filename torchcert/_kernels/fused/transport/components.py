"""The connected components of a bipartite graph on the rows and columns."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from ...staging import I32, I64, Operand, Value, constant, larger, repeat_while, select, smaller
from ..layouts import Array, Axis, Block

_DEPTH_BITS = 16
MOST_COLUMNS = 2**15 - 1
_UNREACHED = MOST_COLUMNS << _DEPTH_BITS

Edges = Callable[[Value], Callable[[Block], Value]]
"""From a row to its edges."""


class Components(NamedTuple):
    """A point's key holds a column that it has a path to, and in the low bits that path's length."""

    row_keys: Array
    column_keys: Array
    label_sum: Value
    """Over the columns. It is 0 for a connected graph, and grows whenever a component splits."""
    has_lone_row: Value

    def depth(self) -> Value:
        """No point is further than this from the first column of its component."""
        return self.column_keys.axis.max(lambda j: self.column_keys[j] & (2**_DEPTH_BITS - 1)) + 1

    def totals(self, keys: Array, weights: Array) -> Array:
        """Each component's weight on one side, under the number of its first column."""
        totals = self.column_keys.axis.map(0.0)
        for k in keys.axis.entries():
            totals[label(keys[k])] += weights[k]
        if keys.axis.is_band:
            totals.combine_over_team(operator.add)
        return totals


def label(key: Value) -> Value:
    return (key >> _DEPTH_BITS).to(I64)


def find_components(rows: Axis, columns: Axis, edges: Edges, least_sum: Operand) -> Components:
    """Pass the least key along the edges until none falls, or `label_sum` is down to `least_sum`."""
    unreached = constant(_UNREACHED, I32)
    row_keys, keys = rows.array(I32), columns.map(lambda j: j.position << _DEPTH_BITS, I32)
    state = rows.layout.state(falling=True, label_sum=-1.0)
    for _ in repeat_while(lambda: state.falling):
        for i in rows.entries():
            is_edge = edges(i)
            offered = columns.map(lambda j: select(is_edge(j), 0, unreached), I32)
            row_keys[i] = key = columns.reduce(lambda j: larger(keys[j], offered[j]), smaller, unreached) + 1
            for j in columns.blocks():
                keys[j] = smaller(keys[j], larger(offered[j], key + 1))
        if rows.is_band:
            keys.combine_over_team(smaller)
        label_sum = columns.sum(lambda j: label(keys[j]))
        state.falling, state.label_sum = (label_sum > least_sum) & ~(label_sum == state.label_sum), label_sum
    return Components(row_keys, keys, state.label_sum, rows.max(lambda i: row_keys[i]) >= _UNREACHED)
