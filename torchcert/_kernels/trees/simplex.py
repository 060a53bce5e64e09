"""The parametric self-dual simplex method, in its revised form.

It maximises `objective . z` subject to `matrix z = limits` and `z >= 0`. The matrix includes the slacks'
columns.
"""

from typing import NamedTuple

import numpy as np

from ..compiling import step
from . import basis
from .basis import Columns, Factors

_NOISE = 1e-13
"""Of a variable's unit."""
_LEAST_PIVOT, _LEAST_FIRST_PIVOT = 1e-9, 1e-6
_ROOM = 1e-7
"""Of a variable's unit: how far the perturbed solution starts from the limits."""
_UPDATES = 64
"""The pivots between two factorisations."""
_ROUNDS = 4


class Program(NamedTuple):
    """What a batch shares. The variables come in a good order of elimination, and the rows in its reverse."""

    starts: np.ndarray
    rows: np.ndarray
    row_starts: np.ndarray
    columns: np.ndarray
    by_rows: np.ndarray
    """The entries, in the order of `columns`."""
    is_free: np.ndarray
    units: np.ndarray
    """A row for the variables' usual sizes, and one for those of their reduced costs."""
    row_units: np.ndarray
    most_pivots: int
    most_entries: int
    """Of the factors."""


class State(NamedTuple):
    matrix: Columns
    transposed: Columns
    factors: Factors
    basic: np.ndarray
    is_basic: np.ndarray
    levels: np.ndarray
    """The value of each variable in the basis, and the reduced cost of each other one. A free one has 0."""
    lifts: np.ndarray
    """What a perturbation adds to `levels`, which makes them all positive."""


@step
def room_for(program: Program) -> Factors:
    return basis.no_factors(2 * len(program.row_units) + _UPDATES, program.most_entries)


@step
def solve(
    program: Program,
    factors: Factors,
    values: np.ndarray,
    guess: np.ndarray,
    candidates: np.ndarray,
    objectives: np.ndarray,
    limits: np.ndarray,
) -> int:
    """Go from the first basis among the `candidates` to an optimal one; returns the pivots, or -1 for none.

    `guess` has rows like `units`. The first of the `objectives` and of the `limits` are the program's own.
    They all leave as the unknowns for those limits, and the multipliers for those objectives.
    """
    m, n = len(program.row_units), len(program.is_free)
    matrix = Columns(program.starts, program.rows, values)
    transposed = Columns(program.row_starts, program.columns, values[program.by_rows])
    state = State(
        matrix, transposed, factors, np.empty(m, np.int64), np.zeros(n, np.bool_), np.zeros(n), np.zeros(n)
    )
    pivots = _optimise(program, state, guess, candidates, objectives[0], limits[0])
    for j in range(len(limits) if pivots >= 0 else 0):
        objectives[j], limits[j] = _unknowns(state, limits[j]), _multipliers(state, objectives[j])
    return pivots


@step
def _optimise(
    program: Program,
    state: State,
    guess: np.ndarray,
    candidates: np.ndarray,
    objective: np.ndarray,
    limits: np.ndarray,
) -> int:
    """Shrink the perturbation to 0, with a pivot wherever the basis would cease to be optimal.

    The perturbed solution starts at the guess, and so stays near the optimal face. It is uneven, to leave no
    ties.
    """
    taken, rounds, is_finished, least = 0, 0, True, _LEAST_FIRST_PIVOT
    while taken <= program.most_pivots and rounds < _ROUNDS:
        if not basis.factorise(
            state.matrix, candidates, program.row_units, least, state.factors, state.basic
        ):
            return -1
        state.is_basic[:] = False
        for j in state.basic:
            state.is_basic[j] = True
        unknowns, products = _unknowns(state, limits), _products(state, _multipliers(state, objective))
        for j in range(len(unknowns)):
            side = 0 if state.is_basic[j] else 1
            state.levels[j] = (
                0.0 if program.is_free[j] else products[j] - objective[j] if side else unknowns[j]
            )
            if is_finished:  # rounding may have misled it, so it looks again
                room = _ROOM * program.units[side, j] * (1 + (0.7548776662466927 * (j + 1) ** 2) % 1)
                start = guess[side, j] if taken == 0 else max(state.levels[j], 0.0)
                state.lifts[j] = 0.0 if program.is_free[j] else start + room - state.levels[j]
        steps, is_finished = _pivot_on(program, state)
        if is_finished and steps == 0:
            return taken
        is_finished = is_finished or steps == 0
        taken, rounds, least, candidates = (
            taken + steps,
            rounds + is_finished,
            0.0,
            _entries(state.is_basic),
        )
    return -1


@step
def _pivot_on(program: Program, state: State) -> tuple[int, bool]:
    """Until the factors are due for renewal. Returns the number of pivots, and whether it is optimal."""
    levels, lifts = state.levels, state.lifts
    for steps in range(_UPDATES):
        own, left = _first_to_fail(program, state)
        if own < 0:
            return steps, True
        if not basis.has_room(state.factors, len(state.basic)):
            return steps, False
        if state.is_basic[own]:
            leaving, (others, row) = own, _tableau_row(state, own)
            entering = _first_to_block(program, state, others, -row[others], left, own)
            if entering < 0:
                return steps, False
            places, column = _tableau_column(state, entering)
        else:
            entering, (places, column) = own, _tableau_column(state, own)
            leaving = _first_to_block(program, state, state.basic[places], column[places], left, own)
            if leaving < 0:
                return steps, False
            others, row = _tableau_row(state, leaving)
        place = _place(state, leaving)
        for side in (levels, lifts):
            primal_step, dual_step = side[leaving] / column[place], -side[entering] / column[place]
            for i in places:
                if not program.is_free[state.basic[i]]:
                    side[state.basic[i]] -= primal_step * column[i]
            for j in others:
                side[j] += dual_step * row[j]
            side[entering], side[leaving] = primal_step, dual_step
        basis.append(state.factors, place, column[place], places, column)
        state.basic[place], state.is_basic[entering], state.is_basic[leaving] = entering, True, False
    return _UPDATES, False


@step
def _first_to_fail(program: Program, state: State) -> tuple[int, float]:
    """The variable whose level turns negative first as the perturbation shrinks, and at what share of it."""
    found, left, levels, lifts, is_basic, units = (
        -1,
        0.0,
        state.levels,
        state.lifts,
        state.is_basic,
        program.units,
    )
    for j in range(len(levels)):
        if (
            levels[j] + left * max(lifts[j], 0.0) < 0
            and levels[j] < -_NOISE * units[0 if is_basic[j] else 1, j]
        ):
            found, left = j, -levels[j] / max(lifts[j], -levels[j])
    return found, left


@step
def _first_to_block(
    program: Program, state: State, variables: np.ndarray, rates: np.ndarray, left: float, own: int
) -> int:
    """Harris's ratio test: of those that reach 0 first, to within noise, the fastest."""
    units, longest, found, fastest = program.units[1 if state.is_basic[own] else 0], np.inf, -1, 0.0
    for rate, j in zip(rates, variables):
        if rate * units[own] > _LEAST_PIVOT * units[j] and not program.is_free[j]:
            longest = min(
                longest, (max(state.levels[j] + left * state.lifts[j], 0.0) + _NOISE * units[j] / 2) / rate
            )
    for rate, j in zip(rates, variables):
        is_blocking = state.levels[j] + left * state.lifts[j] <= longest * rate < np.inf
        if is_blocking and rate > fastest * units[j] and not program.is_free[j]:
            found, fastest = j, rate / units[j]
    return found


@step
def _place(state: State, variable: int) -> int:
    basic, place = state.basic, 0
    while basic[place] != variable:
        place += 1
    return place


@step
def _tableau_column(state: State, variable: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of its entries, and the column. `_tableau_row` returns the like."""
    (starts, rows, values), column = state.matrix, np.zeros(len(state.basic))
    for k in range(starts[variable], starts[variable + 1]):
        column[rows[k]] += values[k]
    basis.solve(state.factors, column)
    return _entries(column), column


@step
def _tableau_row(state: State, variable: int) -> tuple[np.ndarray, np.ndarray]:
    weights = np.zeros(len(state.basic))
    weights[_place(state, variable)] = 1.0
    basis.solve_transposed(state.factors, weights)
    row = _products(state, weights)
    return _entries(row), row


@step
def _entries(vector: np.ndarray) -> np.ndarray:
    found, count = np.empty(len(vector), np.uint32), np.uint32(0)
    for k in range(len(vector)):
        found[count] = k
        count += np.uint32(vector[k] != 0)
    return found[:count]


@step
def _products(state: State, weights: np.ndarray) -> np.ndarray:
    """With each column outside the basis."""
    (starts, columns, values), is_basic = state.transposed, state.is_basic
    products = np.zeros(len(is_basic))
    for i in range(len(weights)):
        if weights[i] != 0:
            for k in range(starts[i], starts[i + 1]):
                products[columns[k]] += values[k] * weights[i] * (not is_basic[columns[k]])
    return products


@step
def _unknowns(state: State, limits: np.ndarray) -> np.ndarray:
    """With one step of refinement, like `_multipliers`."""
    (starts, rows, values), found = state.matrix, np.zeros(len(limits))
    for _ in range(2):
        residual = limits.copy()
        for i, j in enumerate(state.basic):
            for k in range(starts[j], starts[j + 1]):
                residual[rows[k]] -= values[k] * found[i]
        basis.solve(state.factors, residual)
        found += residual
    unknowns = np.zeros(len(state.is_basic))
    for i, j in enumerate(state.basic):
        unknowns[j] = found[i]
    return unknowns


@step
def _multipliers(state: State, objective: np.ndarray) -> np.ndarray:
    (starts, rows, values), found = state.matrix, np.zeros(len(state.basic))
    for _ in range(2):
        residual = objective[state.basic]
        for i, j in enumerate(state.basic):
            for k in range(starts[j], starts[j + 1]):
                residual[i] -= values[k] * found[rows[k]]
        basis.solve_transposed(state.factors, residual)
        found += residual
    return found
