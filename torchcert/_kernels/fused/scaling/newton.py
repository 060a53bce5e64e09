"""A balanced search that turns to Newton steps once the method's have become slow."""

from ...staging import Operand, Value, clamp, select, smaller, when
from ..layouts import Array
from .gibbs import Gibbs
from .laplacian import Laplacian, Solved
from .marginals import Exact
from .search import Fit, Schedule, Search

_PATIENCE = 4
"""Newton steps begin once the method's have cost as much as so many of them."""

_MOST_STEPS = 100
_REACH = 6.0
"""A leak of each column's residual over this keeps the whole step within it, by the maximum principle."""

_OVERSHOT = -0.7
"""A step goes half the way back if the slope along it ends under this multiple of its first."""

_MILD, _LINEAR = 50.0, 5e-2
"""If the costs' range is under the first times `reg`, the problem is nearly linear from the second error on.
Conjugate gradients then take fewer sweeps than momentum does."""

INEXACT = 1e-2
"""The share of the residual that an iterative solve may leave."""

_STALL_WORTH = 16
"""In telling a stall, a Newton step counts as so many of the method's."""


class NewtonSearch(Search):
    def __init__(self, gibbs: Gibbs, rows: Exact, columns: Exact, schedule: Schedule) -> None:
        super().__init__(gibbs, rows, columns, schedule)
        self.laplacian = self._new_laplacian()
        self.newton = columns.axis.layout.state(steps=0, slope=0.0)

    def finishing_steps(self) -> Value:
        return self.newton.steps

    def linearise(self, reach: float) -> Array:
        """Prepare the Laplacian for a step within `reach`, and return what the columns lack."""
        per_total, wanted = 1 / self.state.total, self.columns.weights
        residual = wanted.axis.map(lambda j: (wanted[j] - self.sums[j]) * per_total)
        self.laplacian.prepare(lambda j: self.sums[j] * per_total, lambda j: abs(residual[j]) * (1 / reach))
        return residual

    def newton_step(self, residual: Array, shrink: Operand = INEXACT) -> Solved:
        return self.laplacian.solve(residual, shrink * shrink * self.laplacian.size(residual))

    def _new_laplacian(self) -> Laplacian:
        return Laplacian(self.gibbs, self.shares)

    def _is_due(self, fit: Fit) -> Value:
        state, schedule, laplacian = self.state, self.schedule, self.laplacian
        is_slow = laplacian.may_factorise & (state.steps >= _PATIENCE * laplacian.cost())
        is_mild = schedule.extent < _MILD * schedule.reg
        is_linear = (
            is_mild & ~laplacian.is_direct & (state.error < _LINEAR) & (state.steps > 1) & ~fit.is_quick
        )
        return schedule.may_finish & (is_slow | is_linear | (self.newton.steps > 0))

    def _clock(self) -> Value:
        return self.state.steps + _STALL_WORTH * self.newton.steps

    def _step(self, fit: Fit) -> None:
        state, newton, axis, move, offset = (
            self.state,
            self.newton,
            self.columns.axis,
            self.move,
            self.gibbs.offset,
        )
        is_due = self._is_due(fit) & (newton.steps < _MOST_STEPS)
        with when(~is_due):
            super()._step(fit)
        with when(is_due):
            overshot = ~state.restart & (newton.slope > 0) & (fit.slope < _OVERSHOT * newton.slope)
            with when(overshot):
                move.fill(lambda j: move[j] / 2)
                offset.fill(lambda j: self.columns.project_offset(self.gibbs, j, offset[j] - move[j]))
            with when(~overshot):
                step = self.newton_step(
                    self.linearise(_REACH),
                    clamp(0.5 * state.goal / state.estimate, smaller(state.error, 0.3), 0.3),
                ).solution
                move.fill(lambda j: select(abs(step[j]) <= 2 * _REACH, step[j], 0.0))
                offset.fill(lambda j: self.columns.project_offset(self.gibbs, j, offset[j] + move[j]))
            newton.slope = select(
                overshot, newton.slope / 2, axis.sum(lambda j: (fit.target[j] - self.sums[j]) * move[j])
            )
            newton.steps += 1
            state.drift, state.restart = axis.max(lambda j: abs(offset[j])), newton.steps == _MOST_STEPS
