"""The bounds of `_problems/program/bounds/`, for a definite `Q` or none, at a nondegenerate point."""

import math
from typing import NamedTuple

from ...._core.numerics import TINY
from ...._core.tuning import PROGRAM_GAP
from ...staging import F64, Value, Variable, constant, fma, larger, select, smaller, sqrt, when
from ..endings import Bounds
from ..layouts import Array, Axis, Block
from ..matrices import Matrix
from ..precision import sum_error
from .active import WorkingSet
from .algebra import Cholesky, blocks_from
from .intake import Program, magnitudes_times

_EXACT = 1e-11
"""The error in each optimality condition, relative to its terms, beyond which the host takes over."""
_NEAR, _UNDERFLOW = 1e-9, 1e-300
_FIRST_SHIFT = 2.0**-6


class Certificate(NamedTuple):
    bounds: Bounds
    tol: Value
    backward_error: Value
    distance: Value
    is_exact: Value


class _Slopes(NamedTuple):
    """Of the objective and of the Lagrangian, each with its terms."""

    objective: Array
    objective_terms: Array
    lagrangian: Array
    terms: Array


class _Rows(NamedTuple):
    excess: Array
    terms: Array
    error: Array
    worst: Array
    """The most by which each can be violated."""


def certify(working: WorkingSet, x: Array, duals: Array, allowed: Value, asked: Value) -> Certificate:
    program, variables, rows = working.program, x.axis, working.program.rows
    modulus, slopes, own = _modulus(program, working.cholesky), _slopes(program, x, duals), _rows(program, x)
    value = variables.sum(lambda j: (program.q[j] + slopes.objective[j]) * x[j]) / 2
    terms = variables.sum(lambda j: slopes.objective_terms[j] * abs(x[j]))
    dual_terms = rows.sum(lambda i: select(abs(duals[i]) > 0, abs(duals[i]) * own.terms[i], 0.0))
    slack = 2 * program.rounding * (terms + dual_terms) + TINY
    fall, tilt, slope_change = _fall(program, x, slopes, modulus)
    radius, is_proven = _feasible_radius(program, x, own)
    bent = magnitudes_times(program.Q, radius, variables.map(0.0))
    rise = variables.sum(
        lambda j: (abs(slopes.lagrangian[j]) + 2 * program.rounding * slopes.terms[j] + bent[j]) * radius[j]
    )
    relaxes = ~is_proven & working.has_dependent.value
    row_change = rows.max(lambda i: select(own.worst[i] > 0, own.worst[i] / own.terms[i], 0.0))
    shift = rows.sum(
        lambda i: select(abs(duals[i]) > 0, abs(duals[i]) * (abs(own.excess[i]) + own.error[i]), 0.0)
    )
    moved = variables.sum(lambda j: tilt[j] * (abs(x[j]) + select(is_proven, radius[j], 0.0)))
    widening = 1.01 * moved + select(relaxes, 2 * shift, 0.0)
    paid = rows.sum(lambda i: select(abs(duals[i]) > 0, duals[i] * own.excess[i], 0.0))
    lower = value + paid - (1 + 2 * program.rounding) * fall - slack - widening
    upper = value + select(is_proven, 1.01 * (rise + shift), 0.0) + slack + widening
    backward_error = larger(slope_change, select(relaxes, row_change, 0.0))
    allowance = 2 * slack + select(program.is_linear, 0.0, fall)  # not what roomy limits make of it
    tol = select(asked.is_nan(), larger(PROGRAM_GAP * allowed * terms, 8 * allowance), asked)
    least = variables.min(modulus)
    distance = sqrt(2 * (upper - lower) / least) + sqrt(variables.sum(lambda j: radius[j] * radius[j]))
    is_exact = (
        _is_exact(program, x, duals, slopes, own) & ((least > 0) | program.is_linear) & (is_proven | relaxes)
    )
    distance = select((least > 0) & is_proven, distance, math.inf)
    return Certificate(
        Bounds(value, lower, upper, allowance),
        tol,
        backward_error,
        distance,
        is_exact & (backward_error <= allowed),
    )


def _modulus(program: Program, cholesky: Cholesky) -> Array:
    """A diagonal that is at most `Q`. Inverse iteration guesses it, and the proof overwrites the factor."""
    variables, diagonal, least = program.variables, program.diagonal, Variable(0.0)
    with when(~program.is_linear):
        vector = variables.map(lambda j: ((j.position * 40503 & 1023) - 400).to(F64) / sqrt(diagonal[j]))
        guess = Variable(1.0)
        for _ in variables.layout.axis(2).entries():
            before = variables.sum(lambda j: vector[j] * vector[j] * diagonal[j])
            cholesky.solve(cholesky.solve_transposed(vector.fill(lambda j: vector[j] * diagonal[j])))
            guess.value = sqrt(before / variables.sum(lambda j: vector[j] * vector[j] * diagonal[j]))
        least.value = cholesky.least_eigenvalue(program.Q, diagonal, smaller(guess.value, 1.0) / 4)
    return variables.map(lambda j: least.value * diagonal[j])


def _slopes(program: Program, x: Array, duals: Array) -> _Slopes:
    variables = x.axis
    curved, sizes = variables.map(0.0), magnitudes_times(program.Q, x, variables.map(0.0))
    program.Q.times(x, curved)
    objective = variables.map(lambda j: program.q[j] + curved[j])
    objective_terms = variables.map(lambda j: abs(program.q[j]) + sizes[j])
    lagrangian, terms = variables.map(objective), variables.map(objective_terms)
    for i in program.rows.entries():
        with when(abs(duals[i]) > 0):
            for j in blocks_from(variables):
                term = duals[i] * program.C.row(i)[j]
                lagrangian[j], terms[j] = lagrangian[j] + term, terms[j] + abs(term)
    return _Slopes(objective, objective_terms, lagrangian, terms)


def _rows(program: Program, x: Array) -> _Rows:
    rows, high, products = program.rows, program.high, program.rows.map(0.0)
    program.C.times(x, products)
    sizes = magnitudes_times(program.C, x, rows.map(0.0))
    live = magnitudes_times(program.C, x.axis.map(lambda j: abs(x[j]) > 0), rows.map(0.0))
    excess, terms = rows.map(lambda i: products[i] - high[i]), rows.map(lambda i: sizes[i] + abs(high[i]))
    error = rows.map(
        lambda i: select((live[i] > 0) & (high[i] < math.inf), program.rounding * terms[i] + _UNDERFLOW, 0.0)
    )
    worst = rows.map(lambda i: select(i.position < program.equations, abs(excess[i]), excess[i]) + error[i])
    return _Rows(excess, terms, error, worst)


def _is_exact(program: Program, x: Array, duals: Array, slopes: _Slopes, own: _Rows) -> Value:
    def is_balanced(j: Block) -> Value:
        slope = slopes.lagrangian[j]
        left = larger(select(x[j] > program.lo[j], slope, 0.0), select(x[j] < program.hi[j], -slope, 0.0))
        return left <= _EXACT * slopes.terms[j]

    def is_met(i: Block) -> Value:
        is_equation = i.position < program.equations
        excess = select(is_equation | (duals[i] > 0), abs(own.excess[i]), own.excess[i])
        return (excess <= _EXACT * own.terms[i]) & (is_equation | (duals[i] >= 0))

    return x.axis.sum(lambda j: ~is_balanced(j)) + program.rows.sum(lambda i: ~is_met(i)) == 0


def _fall(program: Program, x: Array, slopes: _Slopes, modulus: Array) -> tuple[Value, Array, Value]:
    """How far the Lagrangian can fall. Where nothing stops it, `q` is tilted by the second result."""

    def loss(j: Block, sign: float) -> Value:
        slope = fma(sign * program.rounding, slopes.terms[j], slopes.lagrangian[j])
        room, steepness = select(slope > 0, x[j] - program.lo[j], program.hi[j] - x[j]), abs(slope)
        step = select(steepness < modulus[j] * room, steepness / modulus[j], room)
        return select(
            steepness > 0, select(step < math.inf, (steepness - modulus[j] * step / 2) * step, step), 0.0
        )

    losses = x.axis.map(lambda j: larger(loss(j, -1.0), loss(j, 1.0)))
    tilt = x.axis.map(
        lambda j: select(
            losses[j] < math.inf, 0.0, abs(slopes.lagrangian[j]) + program.rounding * slopes.terms[j]
        )
    )
    share = x.axis.max(lambda j: select(tilt[j] > 0, tilt[j] / slopes.terms[j], 0.0))
    return x.axis.sum(lambda j: select(tilt[j] > 0, 0.0, losses[j])), tilt, share


def _feasible_radius(program: Program, x: Array, own: _Rows) -> tuple[Array, Value]:
    """Make the tight rows exact, with each variable moving in proportion to its room."""
    variables, layout = x.axis, x.axis.layout
    extent = variables.max(lambda j: abs(x[j])) + 2.0**-30
    room = variables.map(lambda j: smaller(smaller(x[j] - program.lo[j], program.hi[j] - x[j]), extent))
    is_tight = program.rows.map(
        lambda i: (i.position < program.equations) | (own.worst[i] > -_NEAR * own.terms[i])
    )
    weighted, state = (
        Matrix.scratch(variables, variables, F64),
        layout.state(count=0, squares=0.0, is_stuck=False),
    )
    for i in program.rows.entries():
        with when(is_tight[i] > 0):
            row, needed = (
                variables.map(lambda j: program.C.row(i)[j] * room[j]),
                abs(own.excess[i]) + own.error[i],
            )
            norm = sqrt(variables.sum(lambda j: row[j] * row[j]))
            counts = (norm > 1e-140) & (state.count < variables.count)
            state.is_stuck |= (norm > 1e-140) & ~counts | ~counts & (needed > 0)
            with when(counts):
                weighted.row(state.count).fill(lambda j: row[j] / norm)
                state.count += 1
                state.squares += (needed / norm + 1e-150) * (needed / norm + 1e-150) * (needed > 0)
    tight = Axis(layout, variables.capacity, state.count)
    gram, weighted = (
        Matrix.scratch(tight, tight, F64),
        Matrix(tight, variables, weighted.pointer, weighted.stride),
    )
    for k in tight.entries():
        weighted.times(weighted.row(k), gram.row(k).fill(0.0))
    least = Cholesky(tight).least_eigenvalue(gram, tight.map(1.0), constant(_FIRST_SHIFT))
    least = least - 2 * sum_error(variables.count) * state.count
    share = select(state.squares > 0, 1.01 * sqrt(state.squares / least), 0.0)
    radius = variables.map(lambda j: share * room[j])
    reach = magnitudes_times(program.C, radius, program.rows.map(0.0))
    broken = program.rows.sum(lambda i: ~((is_tight[i] > 0) | (own.worst[i] + 2 * reach[i] <= 0)))
    is_proven = ~state.is_stuck & (share <= 0.5) & (broken == 0)
    return radius.fill(lambda j: select(is_proven, radius[j], 0.0)), is_proven
