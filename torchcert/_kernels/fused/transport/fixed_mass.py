"""Balanced and partial transport, in which the plan's total `M` is fixed."""

import math
from collections.abc import Callable

from ...._core import tuning
from ...._core.numerics import TINY
from ...staging import F64, Operand, Value, clamp, larger, log, select, smaller, when
from ...tasks import PlanSeeds, TransportGiven
from ..layouts import Array, Block
from ..precision import safe_log
from ..scaling.gibbs import Gibbs
from ..scaling.marginals import CappedColumns, CappedRows, Exact, Response
from ..scaling.newton import NewtonSearch
from ..scaling.refinement import CappedRefinement
from .components import MOST_COLUMNS, find_components, label
from .constraints import Constraints, Instance, Side, Written
from .plan import Factors, PlanSums, Remainder
from .reduction import Reduced

_FEASIBLE = 4
"""A plan that misplaces more, in units of its dtype's rounded error, is not returned."""


class FixedMass(Constraints):
    def __init__(self, rows: Exact, columns: Exact, moved: Value) -> None:
        self.rows, self.columns, self.moved = rows, columns, moved
        self.label_sum = rows.axis.layout.variable(0.0)
        """Of the blocks that are known to balance on their own."""
        self.is_complete = rows.axis.layout.variable(False)
        """Whether every pair inside each of those is allowed, so that any deficit can be sent at once."""

    def tolerance(self, instance: Instance, typical_cost: Callable[[], Value]) -> Value:
        tol = self.rows.axis.layout.variable(_tolerance(instance.reg, instance.survey.extent))
        with when(tol.value > _tolerance(instance.reg, 0.0)):
            tol.value = _tolerance(instance.reg, typical_cost())
        return tol.value

    def accurate_estimate(self, instance: Instance, tightness: Value) -> Value:
        tight = tightness * _tolerance(instance.reg, instance.survey.extent)
        return select(tightness.is_nan(), tuning.MARGINAL_ERROR * instance.gap_per_error, tight)

    def marginal_error(self, instance: Instance, estimate: Value) -> Value:
        return estimate / instance.gap_per_error

    def estimate_for_cost(self, instance: Instance, sums: PlanSums, error: Value) -> Value:
        per_error = instance.gap_per_error - larger(2 * instance.reg - instance.survey.extent, 0.0)
        return error * instance.gap_per_error / larger(per_error, TINY)

    def first_goal(
        self, instance: Instance, tol: Value, is_default: Value, unit: float, rounded_error: float
    ) -> Value:
        """No remainder can be spread over masks, so there the search itself has to meet the marginals."""
        size = 4 * instance.survey.largest + instance.reg * (900 + 4 * self.columns.axis.depth())
        rounding, tight = unit * self.moved * size, rounded_error * self.moved * instance.gap_per_error
        goal = select(2 * rounding <= tol, 0.9 * (tol - rounding), 0.0)
        return select(instance.survey.masked, smaller(goal, tight), goal)

    def fit(self, instance: Instance, gibbs: Gibbs, response: Response, column_sums: Array) -> Factors:
        """Scale the overfull columns down, and spread what they lose over the room that is left."""
        rows, columns, b, kind = self.rows.axis, self.columns.axis, self.columns.weights, gibbs.kind
        excess = columns.map(
            lambda j: select(instance.survey.masked, 0.0, larger(column_sums[j] - b[j], 0.0))
        )
        cut = columns.map(lambda j: excess[j] / (column_sums[j] + TINY))
        row_room = rows.map(lambda i: larger(self.rows.weights[i] - response.sums[i], 0.0))
        column_room, missing = columns.map(lambda j: larger(b[j] - column_sums[j], 0.0)), columns.sum(excess)
        share = missing / (rows.sum(row_room) + missing + TINY) / (columns.sum(column_room) + TINY)
        return Factors(
            rows.map(lambda i: response.sums[i] / gibbs.norms[i], kind),
            columns.map(
                lambda j: gibbs.scaling[j] * smaller(select(excess[j] > 0, b[j] / column_sums[j], 1.0), 1.0),
                kind,
            ),
            Remainder(
                columns.map(lambda j: gibbs.scaling[j] * cut[j], kind),
                rows.map(row_room, kind),
                columns.map(lambda j: column_room[j] * share, kind),
            ),
        )

    def repair_allowance(self, instance: Instance, plan: Written) -> Value:
        """Scaling down takes at most `misplaced` away, and leaves at most that to add, along `paths`."""
        rows, columns, sums, mass = self.rows, self.columns, plan.sums, self.moved
        misplaced = abs(sums.mass - mass)
        logs = 2 * abs(log(mass)) + 3
        for side, own in ((rows, sums.rows), (columns, sums.columns)):
            misplaced += side.axis.sum(lambda k: larger(own[k] - side.weights[k], 0.0))
            logs += side.axis.max(lambda k: abs(safe_log(side.weights[k])))
        is_feasible = misplaced <= (_FEASIBLE * plan.rounded_error + instance.sum_error / 4) * mass
        is_feasible &= ~instance.survey.masked | (plan.search.state.error <= 2 * plan.rounded_error)
        misplaced += 3 * instance.sum_error * larger(sums.mass, mass)
        paths = rows.axis.layout.variable(1.0)
        with when(instance.survey.masked & ~self.is_complete.value):
            paths.value = self._longest_path(instance, plan, misplaced)
        changed, entries = misplaced * (1 + paths.value), (rows.axis.capacity * columns.axis.count).to(F64)
        slope = (
            instance.survey.largest + instance.error + instance.reg * (logs + log(entries * mass / changed))
        )
        return select(is_feasible & (3 * changed < mass), changed * slope, math.inf)

    def _longest_path(self, instance: Instance, plan: Written, misplaced: Value) -> Value:
        """Between a row and a column, over ordinary entries that are too heavy to run dry."""
        gibbs, factors, high = (
            plan.search.gibbs,
            plan.factors,
            instance.survey.high.to(instance.cost.pointer.kind),
        )

        def edges(i: Value) -> Callable[[Block], Value]:
            kernel, costs, least = (
                gibbs.matrix.row(i),
                instance.cost.row(i),
                (3 * misplaced / factors.row_scale[i]).to(gibbs.kind),
            )
            return lambda j: (kernel[j] * factors.column_scale[j] > least) & (costs[j] <= high)

        found = find_components(self.rows.axis, self.columns.axis, edges, self.label_sum.value)
        is_linked = (found.label_sum == self.label_sum.value) & ~found.has_lone_row
        return select(is_linked, 2 * found.depth(), math.inf)

    def within_blocks(self, instance: Instance, slack: Value) -> Value:
        return ~instance.survey.masked | (self.columns.axis.count < MOST_COLUMNS)


class Balanced(FixedMass):
    """The caller's `b` is rescaled to the mass of the caller's `a`."""

    search, reduction = NewtonSearch, Reduced

    def __init__(self, a: Array, b: Array, given: TransportGiven | PlanSeeds) -> None:
        self.given_weights = a, b
        a, b = self.as_given(a, b)
        kept, self.given_mass = Exact(a), b.axis.sum(b)
        scale = kept.mass / self.given_mass
        super().__init__(*self.as_given(kept, Exact(b.axis.map(lambda j: b[j] * scale))), kept.mass)

    def is_usual(self, slack: Value) -> Value:
        return abs(self.moved - self.given_mass) <= slack * self.moved

    def within_blocks(self, instance: Instance, slack: Value) -> Value:
        usual = self.rows.axis.layout.variable(super().within_blocks(instance, slack))
        with when(instance.survey.masked & usual.value):
            usual.value = self._rescale_blocks(instance, slack)
        return usual.value

    def clamped(self, g: Array, scale: Value) -> Callable[..., Value]:
        top = g.axis.max(g)
        return super().clamped(g.fill(lambda j: g[j] - top), scale)

    def centring_shift(self, f: Array, g: Array) -> Value:
        rows = f.axis.sum(lambda i: self.rows.weights[i] * f[i])
        return (rows - g.axis.sum(lambda j: self.columns.weights[j] * g[j])) / (2 * self.moved)

    def _rescale_blocks(self, instance: Instance, slack: Value) -> Value:
        rows, columns = self.rows.axis, self.columns.axis
        high = instance.survey.high.to(instance.cost.pointer.kind)
        found = find_components(rows, columns, lambda i: lambda j: instance.cost.row(i)[j] <= high, 0.0)
        usual = rows.layout.variable(~found.has_lone_row)
        a, b = self.as_given(self.rows.weights, self.columns.weights)
        a_keys, b_keys = self.as_given(found.row_keys, found.column_keys)
        with when(usual.value & (found.label_sum > 0)):
            supply, demand = found.totals(a_keys, a), found.totals(b_keys, b)
            leeway = select(instance.survey.has_finite_masks, self._exact_leeway(instance), slack)
            usual.value = columns.max(lambda k: abs(supply[k] - demand[k]) - leeway * supply[k]) <= 0
            for j in b.axis.entries():
                b[j] *= supply[label(b_keys[j])] / demand[label(b_keys[j])]
            self.label_sum.value = found.label_sum
            widths, pairs = found.totals(found.column_keys, columns.map(1.0)), rows.map(0.0)
            for i in rows.entries():
                pairs[i] = widths[label(found.row_keys[i])] - columns.sum(
                    lambda j: instance.cost.row(i)[j] <= high
                )
            self.is_complete.value = rows.max(pairs) == 0
        return usual.value

    def _exact_leeway(self, instance: Instance) -> Value:
        """Finite masks rescale nothing. But uniform weights that balance this closely do so exactly."""
        a, b = self.given_weights
        is_uniform = a.is_uniform() & b.is_uniform()
        return select(is_uniform, 0.5 / (a.axis.capacity * b.axis.count) - 4 * instance.sum_error, -1.0)


class Transposed(Balanced):
    """The kernel's rows are the caller's columns, so it is they that are rescaled."""

    @staticmethod
    def as_given(rows: Side, columns: Side) -> tuple[Side, Side]:
        return columns, rows


class Partial(FixedMass):
    refinement = CappedRefinement

    def __init__(self, a: Array, b: Array, given: TransportGiven | PlanSeeds) -> None:
        columns, self.asked = CappedColumns(b), a.axis.layout.read(given.mass)
        moved = smaller(self.asked, smaller(a.axis.sum(a), columns.mass))
        super().__init__(CappedRows(a, moved), columns, moved)

    def is_usual(self, slack: Value) -> Value:
        return self.asked <= self.moved * (1 + slack)


def _tolerance(reg: Value, typical: Operand) -> Value:
    """`scale.entropic_tolerance`"""
    return clamp(tuning.TYPICAL_GAP * typical, tuning.LEAST_GAP * reg, tuning.LARGEST_GAP * reg)
