"""The inverse of a simplex basis, as a product of sparse elementary matrices.

A factorisation writes those of L and then those of U, and every pivot adds one more. A basic variable's
place is the row in which its column was eliminated.
"""

from typing import NamedTuple

import numpy as np

from ..compiling import step

_CANCELLED = 1e-13
"""A difference that keeps less than this share of its terms is 0."""
_STABLE = 0.1
"""A pivot is at least this share of the largest that its column offers."""
_BLOCK = 64


class Columns(NamedTuple):
    """A sparse matrix. Entries in one place add up."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Factors(NamedTuple):
    """Each divides one row by its pivot, and takes multiples of that from other rows."""

    columns: Columns
    places: np.ndarray
    pivots: np.ndarray
    number: np.ndarray
    """How many there are, as its one entry."""


@step
def no_factors(count: int, entries: int) -> Factors:
    columns = Columns(np.zeros(count + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries))
    return Factors(columns, np.empty(count, np.uint32), np.empty(count), np.zeros(1, np.int64))


@step
def has_room(factors: Factors, entries: int) -> bool:
    count, (starts, rows, _) = factors.number[0], factors.columns
    return count < len(factors.places) and starts[count] + entries <= len(rows)


@step
def append(factors: Factors, place: int, pivot: float, rows: np.ndarray, column: np.ndarray) -> None:
    """With the entries of `column` in `rows`."""
    count, (starts, own_rows, values) = factors.number[0], factors.columns
    end = starts[count]
    for i in rows:
        if column[i] != 0 and i != place:
            own_rows[end], values[end] = i, column[i]
            end += 1
    factors.places[count], factors.pivots[count], starts[count + 1] = place, pivot, end
    factors.number[0] += 1


@step
def solve(factors: Factors, vector: np.ndarray) -> None:
    (starts, rows, values), places, pivots, count = factors
    for k in range(count[0]):
        value = vector[places[k]]
        if value != 0:
            vector[places[k]] = value = value / pivots[k]
            for entry in range(starts[k], starts[k + 1]):
                rest = vector[rows[entry]] - values[entry] * value
                vector[rows[entry]] = rest if abs(rest) > _CANCELLED * abs(vector[rows[entry]]) else 0.0


@step
def solve_transposed(factors: Factors, vector: np.ndarray) -> None:
    (starts, rows, values), places, pivots, count = factors
    for k in range(count[0] - 1, -1, -1):
        value = vector[places[k]]
        size = abs(value)
        for entry in range(starts[k], starts[k + 1]):
            term = values[entry] * vector[rows[entry]]
            value, size = value - term, size + abs(term)
        vector[places[k]] = value / pivots[k] if abs(value) > _CANCELLED * size else 0.0


@step
def factorise(
    matrix: Columns,
    candidates: np.ndarray,
    units: np.ndarray,
    least: float,
    factors: Factors,
    basic: np.ndarray,
) -> bool:
    """Take the candidates in turn, if they have a pivot above `least`, until they make a basis.

    `units` are those of the rows, of which the last are preferred. It fails if `factors` has no room.
    """
    size = len(basic)
    upper, lower = no_factors(size, len(factors.columns.rows)), factors.columns
    column, touched, is_touched = np.zeros(size), np.empty(size, np.uint32), np.zeros(size, np.bool_)
    factor_of, is_due = np.full(size, -1), np.zeros(size // _BLOCK + 1, np.bool_)
    basic[:], factors.number[0] = -1, 0
    for own in candidates:
        count = 0
        for entry in range(matrix.starts[own], matrix.starts[own + 1]):
            i = matrix.rows[entry]
            column[i] += matrix.values[entry]
            count = _touch(i, count, touched, is_touched, factor_of, is_due)
        for block in range(factors.number[0] // _BLOCK + 1):
            if is_due[block]:
                for k in range(block * _BLOCK, min((block + 1) * _BLOCK, factors.number[0])):
                    value = column[factors.places[k]]
                    for entry in range(lower.starts[k], lower.starts[k + 1] if value != 0 else 0):
                        i = lower.rows[entry]
                        rest = column[i] - lower.values[entry] * value
                        column[i] = rest if abs(rest) > _CANCELLED * abs(column[i]) else 0.0
                        count = _touch(i, count, touched, is_touched, factor_of, is_due)
                is_due[block] = False
        rows = touched[:count]
        place = _best_pivot(column, rows, units, basic, least)
        if place >= 0:
            if not (has_room(factors, count) and has_room(upper, count)):
                return False
            pivot = column[place]
            above = 0
            for k, i in enumerate(rows):
                if basic[i] >= 0:
                    rows[k], rows[above], above = rows[above], i, above + 1
            append(upper, place, pivot, rows[:above], column)
            below = rows[above:]
            if len(below) > 1:
                for i in below:
                    column[i] /= pivot
                factor_of[place] = factors.number[0]
                append(factors, place, 1.0, below, column)
            basic[place] = own
        for i in rows:
            column[i], is_touched[i] = 0.0, False
        if upper.number[0] == size:
            return _append_reversed(factors, upper, column)
    return False


@step
def _touch(
    row: int,
    count: int,
    touched: np.ndarray,
    is_touched: np.ndarray,
    factor_of: np.ndarray,
    is_due: np.ndarray,
) -> int:
    if is_touched[row]:
        return count
    is_touched[row], touched[count] = True, row
    if factor_of[row] >= 0:
        is_due[factor_of[row] // _BLOCK] = True
    return count + 1


@step
def _best_pivot(
    column: np.ndarray, rows: np.ndarray, units: np.ndarray, basic: np.ndarray, least: float
) -> int:
    largest, place = 0.0, -1
    for i in rows:
        if basic[i] < 0:
            largest = max(largest, abs(column[i]) / units[i])
    for i in rows:
        if basic[i] < 0 and largest > least and abs(column[i]) >= _STABLE * largest * units[i]:
            place = max(place, i)
    return place


@step
def _append_reversed(factors: Factors, upper: Factors, column: np.ndarray) -> bool:
    starts, rows, values = upper.columns
    for k in range(upper.number[0] - 1, -1, -1):
        if not has_room(factors, starts[k + 1] - starts[k]):
            return False
        if starts[k + 1] > starts[k] or upper.pivots[k] != 1:
            for entry in range(starts[k], starts[k + 1]):
                column[rows[entry]] = values[entry]
            append(factors, upper.places[k], upper.pivots[k], rows[starts[k] : starts[k + 1]], column)
    return True
