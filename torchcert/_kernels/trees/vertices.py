"""From a pair of plans to a vertex of the linear program in `_problems/tree/vertex.py`."""

from typing import NamedTuple

import numpy as np

from ..compiling import entry, step
from . import simplex
from .replies import Tree, multiply, regrets

_NOISE = 1e-13
"""Of a probability."""
_REGRET_NOISE = 1e-6
"""What rounding a plan to float32 leaves, of a regret's usual size."""


class Layout(NamedTuple):
    """Where the simplex method has what the linear program lists."""

    constants: np.ndarray
    entries: np.ndarray
    """For each entry of the matrix: its leaf, or after the leaves its constant."""
    variables: np.ndarray
    rows: np.ndarray


@entry
def solve(
    rows: Tree,
    cols: Tree,
    layout: Layout,
    program: simplex.Program,
    entries: np.ndarray,
    row_sides: np.ndarray,
    col_sides: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """A side is a plan, perhaps with its cotangent. They leave as the vertex, and its change for the other's.

    Instances whose `pivots` are not 0 are left alone. It is -1 where no optimum was reached.
    """
    factors, depth = simplex.room_for(program), row_sides.shape[1]
    m, first = col_sides.shape[2], len(layout.variables) - row_sides.shape[2]
    values = np.empty(len(layout.entries))
    for k in range(len(entries)):
        if pivots[k] != 0:
            continue
        row, col, leaves = row_sides[k], col_sides[k], entries.shape[1]
        for place, own in enumerate(layout.entries):
            values[place] = -entries[k, own] if own < leaves else layout.constants[own - leaves]
        objectives, limits = np.zeros((depth, len(layout.variables))), np.zeros((depth, len(layout.rows)))
        for j, own in enumerate(layout.variables):
            objectives[0, j] = own == m
            if depth > 1 and own >= first:
                objectives[1, j] = row[1, own - first]
        for i, own in enumerate(layout.rows):
            limits[0, i] = own == m
            if depth > 1 and own < m:
                limits[1, i] = col[1, own]
        guess, candidates = _guess(rows, cols, layout, program, entries[k], row[0], col[0])
        pivots[k] = simplex.solve(program, factors, values, guess, candidates, objectives, limits)
        for side in range(depth if pivots[k] >= 0 else 0):
            for j, own in enumerate(layout.variables):
                if own >= first:
                    row[side, own - first] = objectives[side, j] if side or objectives[0, j] > _NOISE else 0.0
            for i, own in enumerate(layout.rows):
                if own < m:
                    col[side, own] = limits[side, i] if side or limits[0, i] > _NOISE else 0.0


@step
def _guess(
    rows: Tree,
    cols: Tree,
    layout: Layout,
    program: simplex.Program,
    entries: np.ndarray,
    row: np.ndarray,
    col: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The variables with their reduced costs, and their order as candidates for a first basis.

    That has those above 0 first, and then those at 0 whose cost is 0 too.
    """
    row_regrets, col_regrets, count = np.empty(len(row)), np.empty(len(col)), len(layout.variables)
    multiply(entries, rows, cols, col, 1.0, row_regrets)
    multiply(entries, cols, rows, row, -1.0, col_regrets)
    regrets(rows, row_regrets)
    regrets(cols, col_regrets)
    guess, ranks, first = np.zeros((2, count)), np.empty(count), count - len(row)
    for j, own in enumerate(layout.variables):
        is_regret = own < len(col)
        if is_regret:
            guess[0, j], guess[1, j] = col_regrets[own], col[own]
        elif own >= first:
            guess[0, j], guess[1, j] = row[own - first], row_regrets[own - first]
        size, cost = guess[0, j] / program.units[0, j], guess[1, j] / program.units[1, j]
        is_large = size > max(cost, _REGRET_NOISE * is_regret)
        ranks[j] = -2.0 if program.is_free[j] else (-3.0 if is_regret else -1.0) if is_large else cost
    return guess, np.argsort(ranks, kind="mergesort").astype(np.uint32)
