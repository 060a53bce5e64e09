"""Goldfarb and Idnani's dual active-set method, in the space of the constraints.

With `Q = U^T U` and `M = U^-T C^T`, a dual moves the constraints' values along a column of `M^T M`. The
working set keeps the rows of that matrix's Cholesky factor which its members have begun.
"""

import math
from collections.abc import Callable

from ...staging import F64, I64, Value, Variable, fma, larger, loop, repeat_while, select, smaller, sqrt, when
from ..layouts import Array, Axis, Block
from ..matrices import Matrix
from .algebra import Cholesky, add_rows, blocks_from, column, first_where
from .intake import Program

_DEPENDENT = 1e-12
"""A constraint with less than this share of its squared norm outside the members' span lies in it."""


_REACH = 1e3
"""How many times the size of `x` a proximal step of a linear program may go."""


class WorkingSet:
    """`sides` is 1 for a member at its upper end, -1 at its lower end, and 0 for an equation."""

    def __init__(self, program: Program, cholesky: Cholesky) -> None:
        variables, constraints = program.variables, program.constraints
        self.program, self.cholesky, self.count = program, cholesky, Variable(0)
        self.M, self.factor = (Matrix.scratch(variables, constraints, F64) for _ in range(2))
        for k in variables.entries():
            for i in constraints.blocks():
                is_row = i.position < program.rows.count
                entries = column(program.C, k, i._replace(inside=is_row))
                self.M.row(k)[i] = select(i.position - program.rows.count == k, i.keep(1.0), entries)
        cholesky.whiten(self.M)
        self.members, self.sides = variables.array(I64), variables.map(0.0)
        self.gram, self.direction, self.is_member = (constraints.map(0.0) for _ in range(3))
        self.ratios, self.has_dependent = variables.array(), Variable(False)

    @property
    def held(self) -> Axis:
        return Axis(self.program.variables.layout, self.program.variables.capacity, self.count.value)

    def hold(self, side_of: Callable[[Value], Value]) -> None:
        """Take in every equation, and each other constraint whose side is not 0, but for dependent ones."""
        for i in self.program.constraints.entries():
            side, is_equation = side_of(i), self.program.low[i] == self.program.high[i]
            with when(is_equation | (abs(side) > 0)):
                self.consider(i)
                pivot = self.project(i)
                self.has_dependent.value |= ~(pivot > 0) & (i < self.program.equations)
                with when(pivot > 0):
                    self.add(i, select(is_equation, 0.0, side), pivot)

    def consider(self, i: Value) -> None:
        add_rows(self.gram.fill(0.0), self.M, lambda k: self.M.row(k)[i], self.M.rows.count)

    def project(self, i: Value) -> Value:
        """Find how the dual of `i` moves the values while the members stay. Returns its own rate, or 0."""
        add_rows(
            self.direction.fill(self.gram), self.factor, lambda k: -self.factor.row(k)[i], self.count.value
        )
        has_room = self.count.value < self.M.rows.count
        return select(has_room & (self.direction[i] > _DEPENDENT * self.gram[i]), self.direction[i], 0.0)

    def add(self, i: Value, side: Value, pivot: Value) -> None:
        k, scale = self.count.value, 1 / sqrt(pivot)
        self.factor.row(k).fill(lambda j: self.direction[j] * scale)
        self.members[k], self.sides[k], self.is_member[i] = i, side, 1.0
        self.count.value = k + 1

    def drop(self, place: Value, duals: Array) -> None:
        """Rotations bring the factor back to a triangle."""
        leaving = self.members[place]
        self.is_member[leaving], duals[leaving] = 0.0, 0.0
        self.count.value -= 1
        for k in loop(place, self.count.value):
            member, upper, lower = self.members[k + 1], self.factor.row(k), self.factor.row(k + 1)
            self.members[k], self.sides[k] = member, self.sides[k + 1]
            along, across = upper[member], lower[member]
            scale = 1 / sqrt(along * along + across * across)
            cosine, sine = along * scale, across * scale
            for j in blocks_from(upper.axis):
                first, second = upper[j], lower[j]
                upper[j], lower[j] = cosine * first + sine * second, cosine * second - sine * first

    def of_members(self, vector: Array, block: Block) -> Value:
        return vector.pointer.load(self.members[block], block.inside)

    def solve(self, top: Array, bottom: Array, duals: Array) -> Array:
        """`Q x + C^T duals = top`, with the members' values at `bottom`. `x` takes the place of `top`."""
        y = self.cholesky.solve_transposed(top)
        left = add_rows(
            self.direction.fill(lambda i: -bottom[i] * self.is_member[i]), self.M, y.__getitem__, y.axis.count
        )
        for k in self.held.entries():
            row = self.factor.row(k)
            self.ratios[k] = found = left[self.members[k]] / row[self.members[k]]
            for j in blocks_from(left.axis):
                left[j] = fma(-found, row[j], left[j])
        self._substitute_back()
        duals.fill(0.0)
        for k in self.held.entries():
            duals[self.members[k]] = self.ratios[k]
        pushed = y.axis.map(0.0)
        self.M.times(duals, pushed)
        return self.cholesky.solve(y.fill(lambda j: y[j] - pushed[j]))

    def enter(self, i: Value, values: Array, duals: Array, steps: Variable) -> Value:
        """Raise a violated constraint's dual, dropping the members in its way. False if nothing helps."""
        program = self.program
        side = select(values[i] > program.high[i], 1.0, -1.0)
        end, state = (
            select(side > 0, program.high[i], program.low[i]),
            program.variables.layout.state(open=True, sound=True),
        )
        self.consider(i)
        for _ in repeat_while(lambda: state.open):
            pivot, held = self.project(i), self.held
            for k in held.blocks():
                self.ratios[k] = column(self.factor, i, k)
            self._substitute_back()

            def room(k: Block) -> Value:
                fall = side * self.sides[k] * self.ratios[k]
                return select(
                    fall > 0, larger(self.sides[k] * self.of_members(duals, k), 0.0) / fall, math.inf
                )

            rooms = held.map(room)
            blocked, full = held.min(rooms), select(pivot > 0, side * (values[i] - end) / pivot, math.inf)
            length = side * smaller(blocked, full)
            state.sound, steps.value = abs(length) < math.inf, steps.value + 1
            state.open = state.sound & (blocked < full)
            with when(state.sound):
                values.fill(lambda j: fma(-length, self.direction[j], values[j]))
                for place in held.entries():
                    duals[self.members[place]] -= length * self.ratios[place]
                duals[i] += length
                with when(state.open):
                    self.drop(first_where(held, lambda k: rooms[k] == blocked), duals)
                with when(~state.open):
                    self.add(i, side, pivot)
        return state.sound

    def _substitute_back(self) -> None:
        """On `ratios`, with the members' columns of the factor."""
        layout = self.ratios.axis.layout
        for step in self.held.entries():
            k = self.count.value - 1 - step
            member = self.members[k]
            found = self.ratios[k] / self.factor.row(k)[member]
            for j in layout.blocks(k + 1):
                changed = select(
                    j.position == k, found, self.ratios[j] - found * column(self.factor, member, j)
                )
                self.ratios[j] = select(j.position <= k, changed, self.ratios[j])


def factorised(program: Program, cholesky: Cholesky) -> Value:
    """A linear program gets a weak proximal term, and refinement takes it out again."""
    variables, (low, high) = program.variables, (program.low, program.high)
    nearest = program.constraints.max(lambda i: larger(larger(low[i], -high[i]), 0.0))
    proximal = variables.max(lambda j: abs(program.q[j])) / (_REACH * larger(nearest, 1.0))
    return cholesky.factorise(program.Q, lambda _: select(program.is_linear, proximal, 0.0))
