"""The gradient in the cost through a plan, which Newton steps refine as far as that needs.

With `W` the loss's slope in the plan, it is `P * (u + v - W) / reg`, where `u` and `v` keep the marginals'
conditions. If a Newton step would multiply `P` by `1 + D`, it would change the gradient by about itself
times `D`.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...._core import tuning
from ...staging import (
    F64,
    Buffer,
    Kind,
    Operand,
    Value,
    Variable,
    clamp,
    constant,
    fma,
    larger,
    loop,
    repeat_while,
    select,
    smaller,
    sqrt,
    when,
)
from ..endings import is_usual
from ..layouts import Array, Block
from ..matrices import Matrix, written_rows
from .refinement import Refinement

_ROUNDS = 8
_FLOOR = 1e-5
"""Of its terms. A smaller gradient is held to that."""


class _Sizes(NamedTuple):
    """Norms, in the gradient's units."""

    gradient: Value
    terms: Value


class Adjoint:
    """At the plan of the search's potential, with the loss's `slope` in it.

    The stored plan would not do: a loss may weigh the far pairs heavily, where the repair has put mass.
    """

    def __init__(self, search: Refinement, slope: Matrix, on_value: Value) -> None:
        self.search, self.gibbs, self.slope, self.on_value = search, search.gibbs, slope, on_value
        self.rows, self.columns, self.per_reg = search.rows.axis, search.columns.axis, 1 / search.schedule.reg
        self.u, self.v = self.rows.map(0.0), self.columns.array(self.gibbs.kind)
        self.sizes = self.rows.layout.state(weighted=0.0, steepest=0.0)

    def write(self, out: Buffer, is_default: Value, leverage: Operand = 1.0) -> Value:
        """Returns whether the gradient is right, if the caller's inputs multiply its error by `leverage`."""
        search, layout = self.search, self.rows.layout
        longest = sqrt(smaller(self.rows.capacity, self.columns.count).to(F64))
        rounding, first = tuning.SOLVE_ERROR[self.gibbs.kind == F64], search.first_goal(is_default)
        state = layout.state(goal=first, rounds=0, open=True, is_right=False)
        for _ in repeat_while(lambda: state.open):
            search.run(state.goal, constant(1), must_cool=constant(False))
            residual = search.linearise(math.inf)
            is_solved = self._solve(rounding)
            size, terms = self._write_gradient(out)
            allowed = tuning.GRADIENT_ERROR * larger(size, _FLOOR * terms) / leverage
            # An error in the sums adds up along the plan's paths. The fewer terms cancel, the denser it is.
            per_error = terms * select(
                size < tuning.CANCELLED * terms, longest, smaller(terms / size, longest)
            )
            per_error = select(terms > 0, per_error, 0.0)
            is_resolved = (
                (rounding * per_error <= allowed) & (allowed < math.inf) & ~(search.state.estimate > first)
            )
            change = layout.variable(select(is_default, search.state.error * per_error, 0.0))
            with when(is_solved & is_resolved & (change.value > allowed)):
                change.value = self._change(residual)
            state.is_right = is_solved & is_resolved & (change.value <= allowed)
            fall = clamp(0.3 * allowed / change.value, 1e-3, 0.3)
            state.goal = select(is_solved, search.state.estimate * fall, first)
            can_go_on = select(is_solved, is_resolved & ~search.state.stalled, search.laplacian.is_direct)
            state.open = ~state.is_right & can_go_on & (state.rounds < _ROUNDS)
            state.rounds += 1
        return state.is_right

    def chain(self, i: Value) -> Callable[[Block, Value], Value]:
        """From a slope in a row's costs to one in what the caller has passed."""
        return lambda _, slope: slope

    def add_pull(self, rhs: Array) -> Operand:
        """For any slope of the loss in `g`. Returns its size, as `Laplacian.size` has it."""
        return 0.0

    def _solve(self, rounding: float) -> Value:
        """Set `u` and `v`, and return whether they were found."""
        search, kind, rhs = self.search, self.gibbs.kind, self.columns.array()
        energy, squares, steepest = _lanes(F64), _lanes(F64), _lanes(self.slope.pointer.kind)
        for i, partial in self._rows_adding_to(rhs):
            shares, slopes, weight, chain = (
                self._shares(i),
                self.slope.row(i),
                search.shares[i],
                self.chain(i),
            )
            moment, own_energy, own_squares = _lanes(kind), _lanes(kind), _lanes(kind)
            for j in self.slope.blocks():
                weighted = shares(j) * slopes[j]
                moment.value += weighted
                own_energy.value = fma(weighted, slopes[j], own_energy.value)
                term = chain(j, weighted)
                own_squares.value = fma(term, term, own_squares.value)
                steepest.value = larger(steepest.value, abs(slopes[j]))
            self.u[i] = mean = self.rows.layout.fold(moment.value, operator.add)
            energy.value = fma(own_energy.value, weight, energy.value)
            squares.value = fma(own_squares.value, weight.to(F64) * weight, squares.value)
            for j in self.slope.blocks():
                partial[j] += shares(j) * (slopes[j] - mean) * weight
        self.sizes.weighted, self.sizes.steepest = (
            self._norm(squares),
            self.slope.result(steepest.value, larger),
        )
        total = self.slope.result(energy.value, operator.add) + self.add_pull(rhs)
        search.complete_rhs(rhs, self.u)
        v, is_solved = search.laplacian.solve(rhs, rounding * rounding * total)
        means = self._row_means(self.v.fill(v))
        search.answer_as_rows(self.u.fill(lambda i: self.u[i] - means[i]))
        return is_solved & ((self.sizes.steepest == 0) & (total == 0) | is_usual(total))

    def _write_gradient(self, out: Buffer) -> _Sizes:
        squares, shifts, search, kind = _lanes(F64), _lanes(F64), self.search, self.gibbs.kind
        masses = search.row_sums()
        for i, written in written_rows(out, self.rows, self.columns):
            gradient, shares, chain = self._gradient(i), self._shares(i), self.chain(i)
            mass, shift = masses[i] * self.per_reg, self.u[i] * search.shares[i]
            own, own_shares = _lanes(kind), _lanes(kind)
            for j in self.slope.blocks():
                entries, share = j.keep(gradient(j)), chain(j, shares(j))
                written[j] = entries * mass.to(kind)
                own.value, own_shares.value = (
                    fma(entries, entries, own.value),
                    fma(share, share, own_shares.value),
                )
            squares.value = fma(own.value, mass * mass, squares.value)
            shifts.value = fma(own_shares.value, shift * shift, shifts.value)
        terms = larger(self.sizes.weighted, tuning.SHIFT_SHARE * self._norm(shifts))
        return _Sizes(self._norm(squares), search.state.total * self.per_reg * terms)

    def _change(self, residual: Array) -> Value:
        """What a Newton step would do to the gradient. What leaks needs links that are not there yet."""
        search, columns, squares, masses = self.search, self.columns, _lanes(F64), self.search.row_sums()
        (step, is_solved), leak = search.newton_step(residual), search.laplacian.leak
        level = search.free_level(step)
        moves = columns.map(lambda j: step[j] - level, self.gibbs.kind)
        leaked, means = columns.sum(lambda j: leak[j] * abs(moves[j])), self._row_means(moves)
        search.answer_as_rows(means)
        for i in self.rows.entries():
            gradient, mean, own = self._gradient(i), means[i], _lanes(self.gibbs.kind)
            for j in self.slope.blocks():
                entries = j.keep(gradient(j) * (moves[j] - mean))
                own.value = fma(entries, entries, own.value)
            mass = masses[i] * self.per_reg
            squares.value = fma(own.value, mass * mass, squares.value)
        missing = leaked * search.state.total * self.sizes.steepest * self.per_reg
        return select(is_solved, self._norm(squares) + missing, math.inf)

    def _rows_adding_to(self, out: Array) -> Iterator[tuple[Value, Array]]:
        for first, end, partial in self.gibbs.matrix.chunks(out, self.rows.count):
            for i in loop(first, end):
                yield i, partial

    def _shares(self, i: Value) -> Callable[[Block], Value]:
        """Of a row's mass."""
        kernel, scale = self.gibbs.matrix.row(i), 1 / self.gibbs.norms[i]
        return lambda j: kernel[j] * self.gibbs.scaling[j] * scale

    def _gradient(self, i: Value) -> Callable[[Block], Value]:
        """Over the row's mass, and times `reg`."""
        shares, slopes, chain = self._shares(i), self.slope.row(i), self.chain(i)
        shift = fma(self.on_value, self.search.schedule.reg, self.u[i]).to(self.gibbs.kind)
        return lambda j: chain(j, shares(j) * (self.v[j] - slopes[j] + shift))

    def _row_means(self, vector: Array) -> Array:
        gibbs, products = self.gibbs, self.rows.map(0.0, self.gibbs.kind)
        gibbs.matrix.times(self.columns.map(lambda j: vector[j] * gibbs.scaling[j], gibbs.kind), products)
        return products.fill(lambda i: products[i] / gibbs.norms[i])

    def _norm(self, squares: Variable) -> Value:
        return sqrt(self.slope.result(squares.value, operator.add))


def _lanes(kind: Kind) -> Variable:
    return Variable(constant(0.0, kind).spread())
