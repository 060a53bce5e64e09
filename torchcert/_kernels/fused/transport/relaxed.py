"""Unbalanced transport, in which the kernel's plan is feasible as it stands."""

import math
from collections.abc import Callable

from ...._core import tuning
from ...._core.numerics import TINY
from ...staging import Operand, Value, larger, select, smaller, sqrt
from ...tasks import PlanSeeds, TransportGiven
from ..endings import is_usual
from ..layouts import Array
from ..precision import safe_log
from ..scaling.gibbs import Gibbs
from ..scaling.marginals import Exact, Penalised, Response, Terms
from ..scaling.refinement import PenalisedRefinement
from .constraints import Constraints, Instance, Written
from .plan import Factors, PlanSums

_TOLERATED_ROUNDING = 2e-4
"""In units of `reg`. The search's estimate, and not the gap, is what makes a default plan right."""

_LARGEST_STRETCH = 1e-3


class SemiRelaxed(Constraints):
    """The rows are exact, and the columns penalised."""

    columns: Penalised
    refinement = PenalisedRefinement

    def __init__(self, a: Array, b: Array, given: TransportGiven | PlanSeeds) -> None:
        self.rows, self.columns = Exact(a), Penalised(b, a.axis.layout.read(given.rho_columns))
        self.moved = self.rows.mass

    def is_usual(self, slack: Value) -> Value:
        return is_usual(self.columns.rho)

    def tolerance(self, instance: Instance, typical_cost: Callable[[], Value]) -> Value:
        return self._tolerance(instance.reg)

    def accurate_estimate(self, instance: Instance, tightness: Value) -> Value:
        return self._tolerance(instance.reg) * select(tightness.is_nan(), 2.0, tightness * tightness)

    def marginal_error(self, instance: Instance, estimate: Value) -> Value:
        return sqrt(2 * estimate / self.columns.rho)

    def estimate_for_cost(self, instance: Instance, sums: PlanSums, error: Value) -> Value:
        misfit = error / (abs(sums.cost) + 2 * sums.mass * larger(-instance.survey.low, 0.0) + TINY)
        return sums.mass * self.columns.rho * misfit * misfit / 2

    def first_goal(
        self, instance: Instance, tol: Value, is_default: Value, unit: float, rounded_error: float
    ) -> Value:
        rounding = select(
            is_default, 0.0, unit * self.moved * instance.reg * (300 + 4 * self.columns.axis.depth())
        )
        return select(2 * rounding <= tol, 0.9 * (tol - rounding), 0.0)

    def penalty_magnitude(self) -> Value:
        return 20 * self._stiffest() * (self.rows.mass + self.columns.mass)

    def tolerated_rounding(self, instance: Instance) -> Value:
        return _TOLERATED_ROUNDING * instance.reg

    def clamped(self, g: Array, scale: Value) -> Callable[..., Value]:
        return super().clamped(g, scale + self.columns.rho)

    def fit(self, instance: Instance, gibbs: Gibbs, response: Response, column_sums: Array) -> Factors:
        return Factors(
            self.rows.axis.map(lambda i: response.sums[i] / gibbs.norms[i], gibbs.kind), gibbs.scaling
        )

    def repair_allowance(self, instance: Instance, plan: Written) -> Operand:
        """Scaling the rows to their weights changes no entry by more than the share `stretch`."""
        a, b, sums = self.rows.weights, self.columns.weights, plan.sums
        stretch = 1.01 * a.axis.max(lambda i: abs(sums.rows[i] - a[i]) / a[i]) + instance.sum_error
        slope = b.axis.sum(
            lambda j: sums.columns[j] * (abs(safe_log(sums.columns[j]) - safe_log(b[j])) + 3 * stretch)
        )
        return select(
            stretch < _LARGEST_STRETCH, stretch * (plan.magnitude + self.columns.rho * slope), math.inf
        )

    def penalties(self, sums: PlanSums) -> list[Terms]:
        return [self.columns.penalty(sums.columns)]

    def _tolerance(self, reg: Value) -> Value:
        return tuning.PENALISED_GAP * smaller(self.columns.rho, sqrt(self.columns.rho * reg))

    def _stiffest(self) -> Value:
        return self.columns.rho


class Relaxed(SemiRelaxed):
    """Both sides are penalised."""

    rows: Penalised

    def __init__(self, a: Array, b: Array, given: TransportGiven | PlanSeeds) -> None:
        read = a.axis.layout.read
        self.rows, self.columns = Penalised(a, read(given.rho_rows)), Penalised(b, read(given.rho_columns))
        self.moved = smaller(self.rows.mass, self.columns.mass)

    def is_usual(self, slack: Value) -> Value:
        return is_usual(self.rows.rho) & is_usual(self.columns.rho)

    def repair_allowance(self, instance: Instance, plan: Written) -> Operand:
        return 0.0

    def penalties(self, sums: PlanSums) -> list[Terms]:
        return [self.rows.penalty(sums.rows), self.columns.penalty(sums.columns)]

    def distance(self, divergence: Value, plan_mass: Value) -> Value:
        return 4 / 3 * divergence + sqrt(2 * plan_mass * divergence)

    def _stiffest(self) -> Value:
        return larger(self.rows.rho, self.columns.rho)
