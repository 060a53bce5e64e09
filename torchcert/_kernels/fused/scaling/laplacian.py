"""Linear solves with the Hessian of a scaling problem's dual, once the rows are eliminated.

It is the Laplacian of a graph on the columns, whose link between two is the mass that rows share between
them. A `leak` on its diagonal makes it definite. All is in units of the total mass.
"""

import operator
from dataclasses import replace
from typing import NamedTuple

from ...staging import (
    F32,
    F64,
    Operand,
    Value,
    Variable,
    constant,
    fma,
    loop,
    repeat_while,
    select,
    smaller,
    sqrt,
    when,
)
from ..layouts import Array, Entries
from ..matrices import Matrix, row_groups
from .gibbs import Gibbs

LEAST_LEAK = {F32: 3e-7, F64: 1e-14}
"""Of a column's sum. A constant is left undetermined, and rounding could turn its eigenvalue negative."""

_MOST_FACTORISED = 640
_ALWAYS_FACTORISED = 48
"""Between these numbers of columns, conjugate gradients are tried first."""

_MOST_STEPS = 200
_CHUNK = 64
"""So many rows are added to the links at once."""

_LEAST_LINK = {F32: 1e-17, F64: 1e-100}
"""Every link gets this much, so that no product of two is a denormal."""


class Solved(NamedTuple):
    solution: Array
    is_reached: Value


class Laplacian:
    def __init__(self, gibbs: Gibbs, shares: Array) -> None:
        """`shares` are the rows' sums."""
        self.gibbs, self.shares, self.columns = gibbs, shares, gibbs.matrix.columns
        columns = self.columns
        self.leak, self._excess, self._diagonal, self._per_pivot = (columns.map(0.0) for _ in range(4))
        self.may_factorise = constant(columns.capacity) <= _MOST_FACTORISED
        self._is_direct = Variable(self.may_factorise & (columns.count <= _ALWAYS_FACTORISED))
        self._links = self._small_matrix(columns.capacity)

    @property
    def is_direct(self) -> Value:
        return constant(True) if self.columns.layout.instance.is_vector else self._is_direct.value

    def cost(self) -> Value:
        """Of a factorisation and a solve, in sweeps."""
        n, m = self.gibbs.matrix.rows.capacity, self.columns.count
        return 3 + m // 6 + m * m // (6 * n)

    def prepare(self, sums: Entries, leak: Entries, grounding: Entries = lambda _: 0.0) -> None:
        """At the Gibbs kernel's scaling and norms, with the column `sums` there.

        The `grounding` is a leak that belongs to the problem.
        """
        least, tiny = LEAST_LEAK[self.gibbs.kind], self.gibbs.precision.negligible**2
        self.leak.fill(lambda j: fma(sums(j), least, leak(j)) + tiny)
        self._excess.fill(lambda j: self.leak[j] + grounding(j))
        self._diagonal.fill(lambda j: sums(j) + self._excess[j], 1)
        with when(self.is_direct):
            self._set_links()
            self._eliminate()

    def solve(self, rhs: Array, goal: Operand) -> Solved:
        """An iteration stops at `goal` in `size`. If it falls short, the next `prepare` factorises."""
        solution, is_reached = self.columns.map(rhs), self.columns.layout.variable(True)
        is_direct = self.is_direct
        with when(is_direct):
            self._substitute(solution)
        if not self.columns.layout.instance.is_vector:
            with when(~is_direct):
                is_reached.value = self._iterate(rhs, solution, goal)
                self._is_direct.value = ~is_reached.value & self.may_factorise
        return Solved(solution, is_reached.value)

    def size(self, residual: Array) -> Value:
        return self.columns.sum(lambda j: residual[j] * residual[j] / self._diagonal[j])

    def _small_matrix(self, height: Operand) -> Matrix:
        columns, layout, most = self.columns, self.columns.layout, self.columns.capacity
        pointer = layout.run.allocate(
            self.gibbs.kind, lambda: select(constant(most) <= _MOST_FACTORISED, height * layout.room(most), 0)
        )
        return Matrix(columns, columns, pointer, layout.room(columns.count))

    def _first_links(self, j: Value) -> Entries:
        """A column's, before any row is added."""
        return lambda _: _LEAST_LINK[self.gibbs.kind]

    def _complete_image(self, direction: Array, image: Array) -> None:
        """For any links that are not the rows'."""

    def _set_links(self) -> None:
        """Those below the diagonal."""
        gibbs, columns, links, least = self.gibbs, self.columns, self._links, _LEAST_LINK[self.gibbs.kind]
        rows, chunk = gibbs.matrix.rows, self._small_matrix(_CHUNK)
        for j in columns.entries():
            links.row(j).fill(self._first_links(j))
        for first in loop(0, rows.count, _CHUNK):
            count = smaller(rows.count - first, _CHUNK)
            for i in loop(0, count):
                kernel, scale = (
                    gibbs.matrix.row(first + i),
                    sqrt(self.shares[first + i]) / gibbs.norms[first + i],
                )
                for k in columns.blocks():
                    entries = kernel[k] * gibbs.scaling[k] * scale
                    chunk.row(i)[k] = select(entries > least, entries, 0.0)
            for group in row_groups(columns.layout, constant(1), columns.count):
                for k in columns.layout.blocks(group[-1]):
                    sums = [Variable(links.row(j)[k]) for j in group]
                    for i in loop(0, count):
                        row, entries = chunk.row(i), chunk.row(i)[k]
                        for j, own in zip(group, sums):
                            own.value = fma(entries, row[j], own.value)
                    for j, own in zip(group, sums):
                        links.row(j)[k] = own.value
        with when(columns.layout.run.members > 1):
            for j in columns.entries():
                links.row(j).combine_over_team(operator.add)

    def _links_before(self, last: Value) -> Array:
        return Array(replace(self.columns, count=last), self._links.row(last).pointer)

    def _eliminate(self) -> None:
        """From the last column to the first. Nothing is subtracted, so the lightest link keeps its digits.

        That is the elimination of Grassmann, Taksar and Heyman (1985).
        """
        columns, links, leak = self.columns, self._links, self.columns.map(self._excess)
        for turn in columns.entries():
            own = self._links_before(last := columns.count - 1 - turn)
            lost = leak[last]
            self._per_pivot[last] = per_pivot = 1 / (own.axis.sum(own) + lost)
            for k in own.axis.blocks():
                shares = k.keep(own[k]) * per_pivot.to(self.gibbs.kind)
                leak[k] = fma(shares, lost, leak[k])
                for j in loop(columns.layout.first_entry(k) + 1, last):
                    links.row(j)[k] = fma(shares, own[j], links.row(j)[k])

    def _substitute(self, vector: Array) -> None:
        columns = self.columns
        for turn in columns.entries():
            own = self._links_before(last := columns.count - 1 - turn)
            passed = vector[last] * self._per_pivot[last]
            for k in own.axis.blocks():
                vector[k] = fma(k.keep(own[k]), passed, vector[k])
        for last in columns.entries():
            own = self._links_before(last)
            vector[last] = (vector[last] + own.axis.sum(lambda k: own[k] * vector[k])) * self._per_pivot[last]

    def _iterate(self, rhs: Array, solution: Array, goal: Operand) -> Value:
        """Conjugate gradients, for as long as they may be quicker than a factorisation."""
        gibbs, columns, diagonal = self.gibbs, self.columns, self._diagonal
        residual, image, scaled = columns.map(rhs), columns.array(), columns.array(gibbs.kind)
        weights = gibbs.matrix.rows.map(
            lambda i: self.shares[i] / (gibbs.norms[i] * gibbs.norms[i]), gibbs.kind
        )
        direction, budget = (
            columns.map(lambda j: rhs[j] / diagonal[j]),
            select(self.may_factorise, 2 * self.cost(), _MOST_STEPS),
        )
        solution.fill(0.0)
        state = columns.layout.state(size=self.size(residual), steps=0)
        for _ in repeat_while(lambda: (state.size > goal) & (state.steps < budget)):
            scaled.fill(lambda j: direction[j] * gibbs.scaling[j])
            gibbs.matrix.sweep(scaled, lambda i, product: product * weights[i], image, state.steps)
            image.fill(lambda j: diagonal[j] * direction[j] - image[j] * gibbs.scaling[j])
            self._complete_image(direction, image)
            length = state.size / columns.sum(lambda j: direction[j] * image[j])
            solution.fill(lambda j: fma(direction[j], length, solution[j]))
            size = self.size(residual.fill(lambda j: fma(image[j], -length, residual[j])))
            carry = size / state.size
            direction.fill(lambda j: fma(direction[j], carry, residual[j] / diagonal[j]))
            state.size, state.steps = size, state.steps + 1
        return state.size <= goal


class PooledLaplacian(Laplacian):
    """With one more row, for all those that share a potential. `pool` is its entries over its sum's root."""

    def __init__(self, gibbs: Gibbs, shares: Array) -> None:
        super().__init__(gibbs, shares)
        self.pool = self.columns.map(0.0)

    def _first_links(self, j: Value) -> Entries:
        own = select(self.columns.layout.run.rank == 0, self.pool[j], 0.0)  # the team's links are added up
        return lambda k: fma(self.pool[k], own, _LEAST_LINK[self.gibbs.kind])

    def _complete_image(self, direction: Array, image: Array) -> None:
        along = self.columns.sum(lambda j: self.pool[j] * direction[j])
        image.fill(lambda j: fma(self.pool[j], -along, image[j]))
