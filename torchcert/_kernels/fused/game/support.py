"""The adjoint of a game in which a player has no temperature, from `_problems/game/conditions.py`.

Its unknowns are those of the played actions, and then a multiplier for each player.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from ...._core.tuning import DEGENERATE_SHIFT, STRATEGY_ERROR
from ...staging import (
    F64,
    I64,
    Buffer,
    Value,
    Variable,
    constant,
    fma,
    in_prologue,
    larger,
    loop,
    select,
    smaller,
    when,
)
from ...tasks import Fallback
from ..layouts import Array, Axis
from ..matrices import Matrix
from .adjoint import Softmax

_MOST_UNKNOWNS = 256, 1024
"""The first holds if the host can take over, whose factorisation is blocked."""

_LEAST_PIVOT, _LEAST_SPREAD = 1e-6, 1e-12
"""In units of the payoffs that are played, and of their whole range. Below that pivot, the host judges."""
_LAST_PIVOT = STRATEGY_ERROR / DEGENERATE_SHIFT
"""If the host cannot take over, only a smaller pivot marks a degenerate game."""


class Support(NamedTuple):
    """A player's vectors over all its actions. The `adjoint` is that of this worker's band."""

    played: Axis
    strategy: Array
    seed: Array
    temperature: Value
    adjoint: Array

    @classmethod
    def of(cls, softmax: Softmax, gains: Array, seed: Array, adjoint: Array, scale: Value) -> "Support":
        (strategy, temperature), axis = softmax, gains.axis
        top, whole = axis.max(gains), axis.layout.axis(axis.capacity)
        played = axis.map(
            lambda k: select((temperature > 0) | (strategy[k] * scale > top - gains[k]), strategy[k], 0.0)
        )
        if axis.is_band:
            played, seed = played.from_all_bands(whole), seed.from_all_bands(whole)
        return cls(whole.chosen(lambda k: played[k] > 0), played, seed, temperature, adjoint)


def solve_on_supports(
    payoff: Buffer, centre: Value, scale: Value, row: Support, col: Support, fallback: Value
) -> Value:
    """Set the adjoints, and return whether they will do. A degenerate game has many to choose from."""
    layout, count = row.played.layout, row.played.count + col.played.count
    with in_prologue():
        most = select(fallback > Fallback.HOST, *_MOST_UNKNOWNS[::-1])
        capacity = smaller(constant(row.played.capacity) + col.played.capacity, most) + 3
    is_solved = Variable(count + 3 <= capacity)
    with when(is_solved.value):
        equations, terms = (replace(layout.axis(capacity), count=count + more) for more in (2, 3))
        system = Matrix(
            equations,
            terms,
            layout.run.allocate(F64, lambda: capacity * layout.room(capacity)),
            layout.room(terms.count),
        )
        unit = _fill(system, payoff, centre, scale, row, col)
        solution, is_regular = _eliminate(system, select(fallback > Fallback.HOST, _LAST_PIVOT, _LEAST_PIVOT))
        for side, first in (row, 0), (col, row.played.count):
            whole = side.strategy.axis.map(0.0)
            for k in side.played.entries():
                whole[side.played.origin(k)] = solution[first + k] / unit
            side.adjoint.fill(Array(side.adjoint.axis, whole.pointer.shifted(side.adjoint.axis.first)))
        is_solved.value = is_regular | (fallback > Fallback.HOST)
    return is_solved.value


def _fill(system: Matrix, payoff: Buffer, centre: Value, scale: Value, row: Support, col: Support) -> Value:
    """The last column is the right side. Returns the unit of the payoffs."""
    layout, k, count = row.played.layout, row.played.count, system.rows.count - 2

    def entry(i: Value, j: Value, wanted: Value | None = None) -> Value:
        return layout.read(payoff, i, j, wanted=wanted) - centre

    def mean(own: Array, entries: Array, played: Axis) -> Value:
        return played.sum(lambda at: own.pointer.load(played.origin(at), at.inside) * entries[at])

    first = row.played.origin(constant(0))
    level = mean(
        col.strategy, col.played.map(lambda j: entry(first, col.played.origin(j), j.inside)), col.played
    )
    spread = Variable(0.0)
    for i in map(row.played.origin, row.played.entries()):
        sizes = col.played.map(lambda j: abs(entry(i, col.played.origin(j), j.inside) - level))
        spread.value = fma(row.strategy[i], mean(col.strategy, sizes, col.played), spread.value)
    unit = select(spread.value > _LEAST_SPREAD * scale, spread.value, larger(scale, 1e-300))
    for own, other, start, other_start, sign in (row, col, constant(0), k, 1), (col, row, k, constant(0), -1):
        multiplier = count + (sign < 0)
        for place in own.played.entries():
            action, equation = own.played.origin(place), system.row(start + place).fill(0.0)
            share, warmth = own.strategy[action], own.temperature / unit
            weight = share / (share + warmth)
            shifted = Array(other.played, equation.pointer.shifted(other_start), True)
            for j in other.played.blocks():
                reply = other.played.origin(j)
                paid = entry(action, reply, j.inside) if sign > 0 else entry(reply, action, j.inside)
                shifted[j] = (paid - level) * (sign * weight / unit)
            equation[start + place], equation[multiplier] = warmth / (share + warmth), weight
            equation[count + 2] = weight * own.seed[action]
        system.row(multiplier).fill(lambda j: (j.position >= start) & (j.position < start + own.played.count))
    return unit


def _eliminate(system: Matrix, least_pivot: Value) -> tuple[Array, Value]:
    """Gauss-Jordan elimination on each equation's largest entry. An equation without a pivot is dropped."""
    terms, last = system.columns, system.rows.count
    pivots, solution, is_regular = system.rows.array(I64), system.rows.map(0.0), Variable(True)
    for i in system.rows.entries():
        row = system.row(i)
        sizes = terms.map(lambda j: select(j.position < last, abs(row[j]), 0.0))
        size = terms.max(sizes)
        pivots[i], is_regular.value = -1, is_regular.value & (size > least_pivot)
        with when(size > least_pivot):
            pivots[i] = pivot = terms.min(lambda j: select(sizes[j] == size, j.position, math.inf)).to(I64)
            scale = 1 / row[pivot]
            row.fill(lambda j: row[j] * scale)
            for other in loop(0, last):
                with when(~(other == i)):
                    changed, factor = system.row(other), -system.row(other)[pivot]
                    changed.fill(lambda j: fma(row[j], factor, changed[j]))
    for i in system.rows.entries():
        with when(pivots[i] >= 0):
            solution[pivots[i]] = system.row(i)[last]
    return solution, is_regular.value
