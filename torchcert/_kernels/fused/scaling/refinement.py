"""Newton steps alone, from a potential that has been certified. Each kind of marginals has its Hessian."""

import math

from ...._core.numerics import TINY
from ...._core.tuning import SOLVE_ERROR
from ...staging import F64, Operand, Value, constant, select, sqrt
from ..layouts import Array
from .gibbs import Gibbs
from .laplacian import PooledLaplacian, Solved
from .marginals import CappedRows, Exact, Penalised
from .newton import INEXACT, NewtonSearch
from .search import Fit, Schedule

_HELD = 1e8
"""A grounding that keeps a column's potential where it is."""


class Refinement(NewtonSearch):
    """For given sums on both sides. The subclasses override what differs."""

    def __init__(self, gibbs: Gibbs, rows: Exact, columns: Exact, reg: Value) -> None:
        super().__init__(gibbs, rows, columns, Schedule(reg, 0.0, 0.0, 1.0))

    def first_goal(self, is_default: Value) -> Operand:
        """The estimate under which the gradient is smooth in the potential."""
        return math.inf

    def row_sums(self) -> Array:
        return self.rows.weights if self.rows.has_fixed_sums else self.rows.respond(self.gibbs).sums

    def answer_as_rows(self, means: Array) -> None:
        """In place: from the mean change of each row's logarithms, to what its potential takes back."""

    def complete_rhs(self, rhs: Array, means: Array) -> None:
        """In place, for the Laplacian. It arrives as the columns' share, less the rows' `means`."""

    def free_level(self, step: Array) -> Operand:
        """The part of a step that changes no entry of the plan."""
        leak = self.laplacian.leak
        return leak.axis.sum(lambda j: leak[j] * step[j]) / leak.axis.sum(leak)

    def _is_due(self, fit: Fit) -> Value:
        return constant(True)


class _Grounded(Refinement):
    """The potentials have no free constant, and the rows need not keep their sums."""

    def complete_rhs(self, rhs: Array, means: Array) -> None:
        if not self.rows.has_fixed_sums:
            taken, passed = means.axis.map(means), rhs.axis.array()
            self.answer_as_rows(taken)
            kept = means.axis.map(lambda i: self.shares[i] * (means[i] - taken[i]), self.gibbs.kind)
            self.gibbs.set_sums(kept, constant(1.0), passed)
            rhs.fill(lambda j: (rhs[j] + passed[j]) / self._firmness())

    def free_level(self, step: Array) -> Operand:
        return 0.0

    def _firmness(self) -> Value:
        """The share of a change in its sum that a row takes back."""
        return 1 - self.schedule.reg * self.rows.softness(self.schedule.reg)


class PenalisedRefinement(_Grounded):
    columns: Penalised

    def linearise(self, reach: float) -> Array:
        wanted, sums, per_total = self.columns.target(self.gibbs), self.sums, 1 / self.state.total
        scale, reg = per_total / self._firmness(), self.schedule.reg
        of_columns, of_rows = scale * reg / self.columns.rho, scale * reg * self.rows.softness(reg)
        residual = wanted.axis.map(lambda j: (wanted[j] - sums[j]) * scale)
        self.laplacian.prepare(
            lambda j: sums[j] * per_total,
            lambda j: abs(residual[j]) * (1 / reach),
            lambda j: wanted[j] * of_columns + sums[j] * of_rows,
        )
        return residual

    def answer_as_rows(self, means: Array) -> None:
        means.fill(lambda i: means[i] * self._firmness())


class CappedRefinement(_Grounded):
    """Rows with room to spare share the total's multiplier, and columns with room stay at potential 0."""

    rows: CappedRows
    laplacian: PooledLaplacian

    def first_goal(self, is_default: Value) -> Value:
        """Which points have room has to be known."""
        return select(is_default, SOLVE_ERROR[self.gibbs.kind == F64] * self.rows.total, math.inf)

    def linearise(self, reach: float) -> Array:
        gibbs, wanted, sums, per_total = self.gibbs, self.columns.weights, self.sums, 1 / self.state.total
        self._pooled.fill(
            lambda i: select(gibbs.soft_minimum(i) < self.rows.multiplier.value, 0.0, self.shares[i])
        )
        self.laplacian.shares.fill(lambda i: self.shares[i] - self._pooled[i])
        gibbs.set_sums(
            self._pooled, 1 / sqrt(self._pooled.axis.sum(self._pooled) + TINY), self.laplacian.pool
        )
        held = self._held.fill(lambda j: (self.columns.potential(gibbs, j) == 0) & (sums[j] <= wanted[j]))
        residual = wanted.axis.map(lambda j: (1 - held[j]) * (wanted[j] - sums[j]) * per_total)
        self.laplacian.prepare(
            lambda j: sums[j] * per_total, lambda j: abs(residual[j]) * (1 / reach), lambda j: _HELD * held[j]
        )
        return residual

    def newton_step(self, residual: Array, shrink: Operand = INEXACT) -> Solved:
        """The least move would make a column count as full."""
        step, is_solved = super().newton_step(residual, shrink)
        return Solved(step.fill(lambda j: (1 - self._held[j]) * step[j]), is_solved)

    def answer_as_rows(self, means: Array) -> None:
        pooled = self._pooled
        mean = pooled.axis.sum(lambda i: pooled[i] * means[i].to(F64)) / (pooled.axis.sum(pooled) + TINY)
        means.fill(lambda i: select(pooled[i] > 0, mean, means[i]))

    def _new_laplacian(self) -> PooledLaplacian:
        self._pooled, separate = (self.rows.axis.map(0.0, self.gibbs.kind) for _ in range(2))
        self._held = self.columns.axis.array()
        return PooledLaplacian(self.gibbs, separate)
