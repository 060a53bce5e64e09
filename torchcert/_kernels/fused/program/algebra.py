"""Dense linear algebra on one worker's scratch, in float64. Rows are 0 beyond their end."""

import operator
from collections.abc import Callable, Iterator
from itertools import pairwise

from ...._core.numerics import UNIT
from ...staging import (
    F64,
    Operand,
    Value,
    Variable,
    constant,
    fma,
    lane_count,
    lane_numbers,
    loop,
    repeat_while,
    select,
    smaller,
    sqrt,
)
from ..layouts import Array, Axis, Block, Entries
from ..matrices import Matrix, row_groups

_SHRINK = 1 / 16
"""Of a shift that has proved too large."""


def blocks_from(axis: Axis, first: Operand = 0) -> Iterator[Block]:
    """Whole ones, from that which has the entry `first`."""
    for offset in loop(constant(first) & -lane_count(), axis.count, lane_count()):
        yield Block(offset, offset + lane_numbers(), None)


def add_rows(out: Array, matrix: Matrix, weights: Callable[[Value], Value], count: Value) -> Array:
    """`out += weights @ matrix[:count]`"""
    for group in row_groups(out.axis.layout, constant(0), count):
        own = [
            weights(group[0]),
            *(select(i > before, weights(i), 0.0) for before, i in pairwise(group)),
        ]
        for j in blocks_from(out.axis):
            total = out[j]
            for i, weight in zip(group, own):
                total = fma(weight, matrix.row(i)[j], total)
            out[j] = total
    return out


def column(matrix: Matrix, index: Value, block: Block) -> Value:
    return matrix.pointer.load(block.position * matrix.stride + index, block.inside)


def first_where(axis: Axis, holds: Entries) -> Value:
    """The place of an entry, or the axis's length if there is none."""
    end = axis.count.to(F64)
    least = axis.min(lambda j: select(constant(holds(j)), j.position.to(F64), end))
    return smaller(least, end).to(axis.count.kind)


class Cholesky:
    """`U^T U` for a symmetric matrix. It keeps `U` without its diagonal, and the reciprocals of that."""

    def __init__(self, axis: Axis) -> None:
        self.axis, self.upper, self.inverses = axis, Matrix.scratch(axis, axis, F64), axis.array()

    def factorise(self, source: Matrix, added: Entries) -> Value:
        """With something `added` to the diagonal. Says whether every pivot is above 0."""
        shifts, is_definite = self.axis.map(added), Variable(True)
        for i in self.axis.entries():
            for j in blocks_from(self.axis, i & -self.axis.layout.group):
                self.upper.row(i)[j] = source.row(i)[j] + select(j.position == i, shifts[j], 0.0)

        def pivot(first: Value, i: Value) -> None:
            square = Variable(self.upper.row(i)[i])
            for k in loop(first, i):
                square.value -= self.upper.row(k)[i] * self.upper.row(k)[i]
            is_definite.value &= square.value > 0
            self.inverses[i] = 1 / sqrt(square.value)

        self._eliminate(self.upper, pivot)
        return is_definite.value

    def least_eigenvalue(self, source: Matrix, diagonal: Array, guess: Value) -> Value:
        """Proven as in `_problems/program/linear/definite.py`, in the diagonal's metric; 0 if it fails."""
        count = self.axis.count.to(F64)
        error, shift, is_open = 1.01 * UNIT * (count + 12) * count, Variable(guess / _SHRINK), Variable(True)
        for _ in repeat_while(lambda: is_open.value & (shift.value * _SHRINK > 2 * error)):
            shift.value *= _SHRINK
            is_open.value = ~self.factorise(source, lambda j: -shift.value * diagonal[j])
        return select(is_open.value, 0.0, shift.value - error)

    def whiten(self, target: Matrix) -> None:
        """`target = U^-T target`"""
        self._eliminate(target, None)

    def solve_transposed(self, vector: Array) -> Array:
        for k in self.axis.entries():
            found, row = vector[k] * self.inverses[k], self.upper.row(k)
            for j in blocks_from(self.axis, k):
                vector[j] = select(j.position == k, found, fma(-found, row[j], vector[j]))
        return vector

    def solve(self, vector: Array) -> Array:
        layout = self.axis.layout
        for step in self.axis.entries():
            k, lanes = self.axis.count - 1 - step, Variable(constant(0.0).spread())
            for j in blocks_from(self.axis, k):
                lanes.value = fma(self.upper.row(k)[j], vector[j], lanes.value)
            found = (vector[k] - layout.fold(lanes.value, operator.add)) * self.inverses[k]
            own = Block(k & -lane_count(), (k & -lane_count()) + lane_numbers(), None)
            vector[own] = select(own.position == k, found, vector[own])
        return vector

    def _eliminate(self, target: Matrix, pivot: Callable[[Value, Value], None] | None) -> None:
        """A few rows at a time, which stay in registers while all earlier rows pass."""
        upper, layout = self.upper, self.axis.layout
        for group in row_groups(layout, constant(0), self.axis.count):
            first = group[0]
            for j in blocks_from(target.columns, first if pivot else 0):
                sums = [Variable(target.row(i)[j]) for i in group]
                for k in loop(0, first):
                    entries = target.row(k)[j]
                    for i, own in zip(group, sums):
                        own.value = fma(-upper.row(k)[i], entries, own.value)
                for i, own in zip(group, sums):
                    target.row(i)[j] = own.value
            for i in loop(first, group[-1] + 1):
                if pivot:
                    pivot(first, i)
                for j in blocks_from(target.columns, first if pivot else 0):
                    own = Variable(target.row(i)[j])
                    for k in loop(first, i):
                        own.value = fma(-upper.row(k)[i], target.row(k)[j], own.value)
                    scaled = own.value * self.inverses[i]
                    target.row(i)[j] = select(j.position > i, scaled, 0.0) if pivot else scaled
