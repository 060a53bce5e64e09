"""The gradient in the cost through a balanced plan, which Newton steps refine as far as that needs.

With `W` the loss's slope in the plan, it is `P * (u + v - W) / reg`, where `u` and `v` make its sums 0. If a
Newton step would multiply `P` by `1 + D`, it would change the gradient by about itself times `D`.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from ...._core import tuning
from ....status import Status
from ...staging import (
    F32,
    F64,
    Kind,
    Run,
    Value,
    Variable,
    clamp,
    constant,
    fma,
    larger,
    log,
    repeat_while,
    select,
    smaller,
    sqrt,
    when,
)
from ...tasks import Ending, Outcomes, PlanGradient, PlanSeeds
from ..batches import Batch
from ..endings import InstanceScope, instance_scopes, is_usual
from ..layouts import Array, Block, Entries, Layout
from ..matrices import Matrix, written_rows
from ..precision import safe_log
from ..scaling.gibbs import Gibbs
from ..scaling.newton import Refinement
from ..scaling.search import Schedule
from .fixed_mass import Balanced
from .intake import Extents, read_supports

_ROUNDS = 8
_FLOOR = 1e-5
"""Of its terms. A smaller gradient is held to that."""

_MOST_DIGITS = 1e11
"""Over `reg`. Beyond it a stored plan has more digits than the potentials can give it."""

_MOST_DOUBLED = 2**22
"""Entries. A float64 copy of a larger float32 plan would set the peak memory, so torch takes it in tiles."""


class _Sizes(NamedTuple):
    """Norms, in the gradient's units."""

    gradient: Value
    terms: Value


def pull_back(
    run: Run,
    batch: Batch,
    extents: Extents,
    seeds: PlanSeeds,
    outcomes: Outcomes,
    out: PlanGradient,
    layout_type: type[Layout],
    kind: Kind,
    variant: type[Balanced],
) -> None:
    layout = layout_type(run)
    for scope in instance_scopes(layout, batch, outcomes):
        search, leverage = _take_in(scope, extents, seeds, out, kind, variant)
        plan = _Plan(search, seeds)
        longest = sqrt(smaller(search.rows.axis.capacity, search.columns.axis.count).to(F64))
        rounding = tuning.SOLVE_ERROR[kind == F64]
        is_default = layout.read(seeds.tol).is_nan()
        state = layout.state(goal=math.inf, rounds=0, open=True, is_right=False)
        for _ in repeat_while(lambda: state.open):
            search.run(state.goal, constant(1), must_cool=constant(False))
            residual = search.linearise(math.inf)
            is_solved = plan.solve_adjoint(rounding)
            size, terms = plan.write_gradient(out)
            allowed = tuning.GRADIENT_ERROR * larger(size, _FLOOR * terms) / leverage
            # An error in the sums adds up along the plan's paths. The fewer terms cancel, the denser it is.
            per_error = terms * select(
                size < tuning.CANCELLED * terms, longest, smaller(terms / size, longest)
            )
            per_error = select(terms > 0, per_error, 0.0)
            is_resolved, change = (
                rounding * per_error <= allowed,
                layout.variable(select(is_default, search.state.error * per_error, 0.0)),
            )
            with when(is_solved & is_resolved & (change.value > allowed)):
                change.value = plan.change(residual)
            state.is_right = is_solved & is_resolved & (change.value <= allowed)
            state.goal = select(
                is_solved, search.state.estimate * clamp(0.3 * allowed / change.value, 1e-3, 0.3), math.inf
            )
            can_go_on = select(is_solved, is_resolved & ~search.state.stalled, search.laplacian.is_direct)
            state.open, state.rounds = (
                ~state.is_right & can_go_on & (state.rounds < _ROUNDS),
                state.rounds + 1,
            )
        may_double = constant(kind == F32) & (constant(extents.n) * extents.m <= _MOST_DOUBLED)
        scope.ending.value = select(
            state.is_right, Ending.CONVERGED, select(may_double, Ending.NEEDS_DOUBLE, Ending.UNUSUAL)
        )


def _take_in(
    scope: InstanceScope,
    extents: Extents,
    seeds: PlanSeeds,
    out: PlanGradient,
    kind: Kind,
    variant: type[Balanced],
) -> tuple[Refinement, Value]:
    """A search at the solve's potential, and by how much the caller's inputs may multiply an error."""
    layout, reg = scope.layout, scope.layout.read(seeds.reg)
    scope.require((layout.read(seeds.status) < Status.INFEASIBLE) & is_usual(reg))
    rows, columns = (own.axis for own in read_supports(scope, extents, seeds.a, seeds.b, out.cost))
    rows = rows.band()
    sides, g = variant(rows.read(seeds.a), columns.read(seeds.b)), columns.read(seeds.g)
    logs, f = columns.map(lambda j: log(sides.columns.weights[j])), rows.reader(seeds.f)
    way = larger(rows.max(lambda i: abs(f(i))), columns.max(lambda j: abs(g[j]))) / reg
    has_digits = way < _MOST_DIGITS

    def implied_costs(i: Value) -> Entries:
        def entries(j: Block) -> Value:
            stored = layout.read(seeds.plan, rows.origin(i), columns.origin(j), wanted=j.inside)
            return select(stored > 0, reg * (logs[j] - safe_log(stored)), math.inf)

        return entries

    cost = Matrix.given(seeds.cost, rows, columns).rewritten(~has_digits, implied_costs)
    search = Refinement(Gibbs(cost, logs, kind), sides.rows, sides.columns, Schedule(reg, 0.0, 0.0, 1.0))
    search.start(lambda j: select(has_digits, g[j], 0.0), reg, 0.0)
    # The slopes in a cloud's points weigh each entry by its distance, and only such costs have an `error`.
    return search, select(layout.read(seeds.error) > 0, sqrt(larger(way, 1.0)), 1.0)


class _Plan:
    """The plan of the search's potential, with the loss's slope in it.

    The stored plan would not do: a loss may weigh the far pairs heavily, where the repair has put mass.
    """

    def __init__(self, search: Refinement, seeds: PlanSeeds) -> None:
        self.search, self.gibbs = search, search.gibbs
        self.rows, self.columns, layout = search.rows.axis, search.columns.axis, search.rows.axis.layout
        self.slope = Matrix.given(seeds.on_plan, self.rows, self.columns)
        self.per_reg, self.on_value = 1 / layout.read(seeds.reg), layout.read_optional(seeds.on_value, 0.0)
        self.u, self.v = self.rows.map(0.0), self.columns.array(self.gibbs.kind)
        self.sizes = layout.state(weighted=0.0, steepest=0.0)

    def solve_adjoint(self, rounding: float) -> Value:
        """Set `u` and `v`, and return whether they were found."""
        kind, rhs = self.gibbs.kind, self.columns.map(0.0)
        energy, squares, steepest = _lanes(F64), _lanes(F64), _lanes(self.slope.pointer.kind)
        for i in self.rows.entries():
            shares, slopes, weight = self._shares(i), self.slope.row(i), self.search.shares[i]
            moment, own_energy, own_squares = _lanes(kind), _lanes(kind), _lanes(kind)
            for j in self.slope.blocks():
                weighted = shares(j) * slopes[j]
                moment.value += weighted
                own_energy.value = fma(weighted, slopes[j], own_energy.value)
                own_squares.value = fma(weighted, weighted, own_squares.value)
                steepest.value = larger(steepest.value, abs(slopes[j]))
            self.u[i] = mean = self.rows.layout.fold(moment.value, operator.add)
            energy.value = fma(own_energy.value, weight, energy.value)
            squares.value = fma(own_squares.value, weight.to(F64) * weight, squares.value)
            for j in self.slope.blocks():
                rhs[j] += shares(j) * (slopes[j] - mean) * weight
        rhs.combine_over_team(operator.add)
        self.sizes.weighted, self.sizes.steepest = (
            self._norm(squares),
            self.slope.result(steepest.value, larger),
        )
        total = self.slope.result(energy.value, operator.add)
        v, is_solved = self.search.laplacian.solve(rhs, rounding * rounding * total)
        means = self._row_means(self.v.fill(v))
        self.u.fill(lambda i: self.u[i] - means[i])
        return is_solved & ((self.sizes.steepest == 0) & (total == 0) | is_usual(total))

    def write_gradient(self, out: PlanGradient) -> _Sizes:
        squares, shifts, total = _lanes(F64), _lanes(F64), self.search.state.total
        for i, written in written_rows(out.cost, self.rows, self.columns):
            gradient, shares, shift = self._gradient(i), self._shares(i), self.u[i] * self.search.shares[i]
            for j in self.slope.blocks():
                written[j] = entries = j.keep(gradient(j))
                squares.value = fma(entries.to(F64), entries, squares.value)
                shifted = shares(j) * shift
                shifts.value = fma(shifted, shifted, shifts.value)
        terms = larger(self.sizes.weighted, tuning.SHIFT_SHARE * self._norm(shifts))
        return _Sizes(self._norm(squares), total * self.per_reg * terms)

    def change(self, residual: Array) -> Value:
        """What a Newton step would do to the gradient.

        What leaks has to go by links that are not there yet.
        """
        search, columns, squares = self.search, self.columns, _lanes(F64)
        (step, is_solved), leak = search.newton_step(residual), search.laplacian.leak
        level = columns.sum(lambda j: leak[j] * step[j]) / columns.sum(leak)
        moves = columns.map(lambda j: step[j] - level, self.gibbs.kind)
        leaked, means = columns.sum(lambda j: leak[j] * abs(moves[j])), self._row_means(moves)
        for i in self.rows.entries():
            gradient, mean = self._gradient(i), means[i]
            for j in self.slope.blocks():
                entries = j.keep(gradient(j) * (moves[j] - mean)).to(F64)
                squares.value = fma(entries, entries, squares.value)
        missing = leaked * search.state.total * self.sizes.steepest * self.per_reg
        return select(is_solved, self._norm(squares) + missing, math.inf)

    def _shares(self, i: Value) -> Callable[[Block], Value]:
        """Of a row's mass."""
        kernel, scale = self.gibbs.matrix.row(i), 1 / self.gibbs.norms[i]
        return lambda j: kernel[j] * self.gibbs.scaling[j] * scale

    def _gradient(self, i: Value) -> Callable[[Block], Value]:
        kind, shares, slopes, mass = (
            self.gibbs.kind,
            self._shares(i),
            self.slope.row(i),
            self.search.rows.weights[i],
        )
        steepness, shift = (
            (mass * self.per_reg).to(kind),
            (mass * fma(self.u[i], self.per_reg, self.on_value)).to(kind),
        )
        return lambda j: shares(j) * fma(self.v[j] - slopes[j], steepness, shift)

    def _row_means(self, vector: Array) -> Array:
        gibbs, products = self.gibbs, self.rows.map(0.0, self.gibbs.kind)
        gibbs.matrix.times(self.columns.map(lambda j: vector[j] * gibbs.scaling[j], gibbs.kind), products)
        return products.fill(lambda i: products[i] / gibbs.norms[i])

    def _norm(self, squares: Variable) -> Value:
        return sqrt(self.slope.result(squares.value, operator.add))


def _lanes(kind: Kind) -> Variable:
    return Variable(constant(0.0, kind).spread())
