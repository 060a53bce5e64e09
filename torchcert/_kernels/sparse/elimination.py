"""The sparse `L D L^T` factorisation, a row at a time. Indices are positions in the order of elimination."""

from typing import NamedTuple

import numpy as np

from ..compiling import entry, step


class Matrix(NamedTuple):
    """The entries below the diagonal, by rows."""

    order: np.ndarray
    """The caller's index of each position."""
    starts: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    """Where each entry is among the caller's values."""


class Shape(NamedTuple):
    """Where `L` has entries. A factor is those by columns, and then `D`."""

    column_starts: np.ndarray
    rows: np.ndarray
    row_starts: np.ndarray
    columns: np.ndarray
    """Rising, within each row."""


@entry
def analyse(matrix: Matrix, most: int) -> Shape:
    """Beyond `most` entries it gives up, and only `column_starts` tells so."""
    size = len(matrix.order)
    parents, counts = np.full(size, size), np.zeros(size + 1, np.int64)
    row_starts, columns = np.zeros(size + 1, np.uint32), np.empty(4 * size, np.uint32)
    seen, filled = np.full(size, -1), 0
    for row in range(size):
        if filled + size > len(columns):
            columns = np.concatenate((columns, columns))
        seen[row] = row
        for k in range(matrix.starts[row], matrix.starts[row + 1]):
            column = np.int64(matrix.columns[k])
            while seen[column] != row:  # up the elimination tree
                seen[column], parents[column] = row, min(parents[column], row)
                columns[filled], filled = column, filled + 1
                counts[column + 1] += 1
                column = parents[column]
        row_starts[row + 1] = filled
        if filled > most:
            break
    ends = np.cumsum(counts)
    column_starts, rows = ends.astype(np.uint32), np.empty(filled * (filled <= most), np.uint32)
    if filled <= most:
        _transpose(row_starts, columns, ends, rows)
        _transpose(column_starts, rows, row_starts.astype(np.int64), columns)
    return Shape(column_starts, rows, row_starts, columns[: len(rows)])


@step
def _transpose(starts: np.ndarray, indices: np.ndarray, ends: np.ndarray, transposed: np.ndarray) -> None:
    for line in range(len(starts) - 1):
        for k in range(starts[line], starts[line + 1]):
            transposed[ends[indices[k]]] = line
            ends[indices[k]] += 1


@entry
def factorise(
    matrix: Matrix, shape: Shape, diagonals: np.ndarray, values: np.ndarray, factors: np.ndarray
) -> None:
    for instance in range(len(factors)):
        factorise_one(matrix, shape, diagonals[instance], values[instance], factors[instance])


@step
def factorise_one(
    matrix: Matrix, shape: Shape, diagonal: np.ndarray, values: np.ndarray, factor: np.ndarray
) -> None:
    size, rows = len(matrix.order), shape.rows
    work, pivots, ends = np.zeros(size), factor[len(rows) :], shape.column_starts.copy()
    for row in range(size):
        for k in range(matrix.starts[row], matrix.starts[row + 1]):
            work[matrix.columns[k]] += values[matrix.sources[k]]
        pivot = diagonal[matrix.order[row]]
        for k in range(shape.row_starts[row], shape.row_starts[row + 1]):
            column = shape.columns[k]
            value, work[column] = work[column], 0.0
            for above in range(shape.column_starts[column], ends[column]):
                work[rows[above]] -= factor[above] * value
            factor[ends[column]] = value / pivots[column]
            pivot -= factor[ends[column]] * value
            ends[column] += 1
        pivots[row] = pivot if pivot != 0 else 1e30


@entry
def solve(
    matrix: Matrix,
    shape: Shape,
    diagonals: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    sides: np.ndarray,
    passes: int,
) -> None:
    for instance in range(len(sides)):
        solve_one(
            matrix, shape, diagonals[instance], values[instance], factors[instance], sides[instance], passes
        )


@step
def solve_one(
    matrix: Matrix,
    shape: Shape,
    diagonal: np.ndarray,
    values: np.ndarray,
    factor: np.ndarray,
    side: np.ndarray,
    passes: int,
) -> None:
    """In place, on the right-hand `side`. All `passes` but the first take out the error of not pivoting."""
    size, order = len(matrix.order), matrix.order
    residual, found = np.empty(size), np.zeros(size)
    for turn in range(passes):
        for row in range(size):
            residual[row] = side[order[row]] - diagonal[order[row]] * found[row]
            for k in range(matrix.starts[row], matrix.starts[row + (turn > 0)]):
                value, column = values[matrix.sources[k]], matrix.columns[k]
                residual[row] -= value * found[column]
                residual[column] -= value * found[row]
        _substitute(shape, factor, residual)
        for row in range(size):
            found[row] += residual[row]
    for row in range(size):
        side[order[row]] = found[row]


@step
def _substitute(shape: Shape, factor: np.ndarray, vector: np.ndarray) -> None:
    starts, rows = shape.column_starts, shape.rows
    for column in range(len(vector)):
        value = vector[column]
        for k in range(starts[column], starts[column + 1]):
            vector[rows[k]] -= factor[k] * value
    for column in range(len(vector) - 1, -1, -1):
        value = vector[column] / factor[len(rows) + column]
        for k in range(starts[column], starts[column + 1]):
            value -= factor[k] * vector[rows[k]]
        vector[column] = value
