"""Read an instance, and choose its tolerance, as `_problems/transport/intake.py` does.

Nothing is refused here: whatever is out of the ordinary goes to the driver, which says what is wrong with it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ...._core import tuning
from ...staging import F32, F64, Buffer, Kind, Value, anywhere, larger, log, select, smaller, sqrt, when
from ...tasks import Ending, TransportGiven
from ..endings import USUAL_SCALE, InstanceScope, is_usual
from ..layouts import Axis, Layout
from ..matrices import Matrix
from ..precision import LEAST_NORMAL, PRECISIONS, sum_error
from .constraints import Constraints, Instance
from .reduction import Unreduced
from .survey import survey, typical_cost

HAS_NEGLIGIBLE_WEIGHTS = max(Ending) + 1
"""The bit that a kernel notes if some potentials have yet to be filled in."""


class Extents(NamedTuple):
    """Of the caller's matrices. `Batch` has those of the rows and columns with weight."""

    n: Any
    m: Any
    is_cleared: Any
    """Whether the plans hold zeros to begin with."""


class Support(NamedTuple):
    axis: Axis
    """The points with weight."""
    least: Value
    mass: Value
    is_usual: Value


class Task(NamedTuple):
    instance: Instance
    constraints: Constraints
    tol: Value
    is_default: Value
    accurate_estimate: Value
    """Per unit of mass; infinite at an explicit tolerance."""
    goal: Value
    tightness: Value
    """NaN unless it is a term of a divergence."""
    typical_cost: Callable[[], Value]
    reduction: Unreduced


def read_support(layout: Layout, weights: Buffer, length: Value, capacity: Value) -> Support:
    whole = layout.axis(length)
    given = whole.read(weights)
    least, mass = whole.min(given), whole.sum(given)
    lightest = whole.min(
        lambda k: select(given[k] > 0, given[k], math.inf)
    )  # a denormal has no logarithm here
    usual = (least >= 0) & (lightest >= LEAST_NORMAL[F64]) & is_usual(mass)
    return Support(whole.chosen(lambda k: given[k] > 0, capacity, is_whole=least > 0), least, mass, usual)


def take_in(
    scope: InstanceScope,
    extents: Extents,
    given: TransportGiven,
    plan: Buffer,
    kind: Kind,
    variant: type[Constraints],
) -> Task:
    layout, rows, columns = scope.layout, *read_supports(scope, extents, given.a, given.b, plan)
    band, reg, error = rows.axis.band(), layout.read(given.reg), layout.read(given.error)
    constraints, cost = (
        variant(band.read(given.a), columns.axis.read(given.b), given),
        Matrix.given(given.cost, band, columns.axis),
    )
    reduction = constraints.reduction(
        cost, constraints.rows.weights, constraints.columns.weights, reg, error == 0
    )
    cost, terms = reduction.cost, extents.n + extents.m
    found = survey(cost, reduction.extremes, reg, constraints.rows)
    found = found._replace(has_finite_masks=found.has_finite_masks | reduction.applies)
    gap_per_error = (tuning.MOVED_SHARE + 1 / sqrt(columns.axis.count.to(F64))) * found.extent + 2 * reg
    instance = Instance(
        cost,
        found,
        reg,
        error,
        sum_error(terms),
        gap_per_error,
        layout.read_optional(given.relative_error, 0.0),
    )
    is_in_range = (
        is_usual(reg) & is_usual(constraints.moved) & (found.largest < USUAL_SCALE) & (error < USUAL_SCALE)
    )
    scope.require(is_in_range & constraints.is_usual(given.mass_slack))
    scope.require(constraints.within_blocks(instance, given.mass_slack))
    with when(anywhere(smaller(rows.least, columns.least) <= tuning.NEGLIGIBLE_WEIGHT * constraints.moved)):
        layout.run.note(HAS_NEGLIGIBLE_WEIGHTS)

    tol, tightness = layout.variable(layout.read(given.tol)), layout.read_optional(given.tightness, math.nan)
    typical = partial(typical_cost, given.cost, rows.axis, columns.axis, found)
    is_default, moved = tol.value.is_nan(), constraints.moved
    with when(is_default):
        automatic = constraints.tolerance(instance, typical)
        tol.value = larger(automatic * moved, _least_default(instance, constraints, columns.mass))
    # A float32 plan cannot show a smaller gap, and the driver says so.
    resolution = (plan.pointer.kind == F32) * PRECISIONS[F32].unit / 8 * moved * found.extent
    scope.require(is_default | (tol.value >= resolution))
    accurate = select(
        is_default,
        constraints.accurate_estimate(instance, tightness),
        math.inf,
    )
    goal = constraints.first_goal(instance, tol.value, is_default, PRECISIONS[kind].unit, rounded_error(plan))
    if kind == F32:
        scope.require((goal > 0) & (abs(log(moved)) < tuning.FLOAT32_LOG_MASS), Ending.NEEDS_DOUBLE)
    return Task(
        instance,
        constraints,
        tol.value,
        is_default,
        accurate,
        smaller(goal, 0.9 * accurate * moved),
        tightness,
        typical,
        reduction,
    )


def rounded_error(plan: Buffer) -> float:
    return tuning.ROUNDED_ERROR[plan.pointer.kind == F64]


def read_supports(
    scope: InstanceScope, extents: Extents, a: Buffer, b: Buffer, plan: Buffer
) -> tuple[Support, Support]:
    """It clears the `plan` if they leave any points out."""
    layout, batch = scope.layout, scope.batch
    rows, columns = (
        read_support(layout, a, extents.n, batch.n),
        read_support(layout, b, extents.m, batch.m),
    )
    least = smaller(rows.least, columns.least)
    scope.require(rows.is_usual & columns.is_usual)
    if layout.instance.is_vector:
        scope.require(least > 0, Ending.NEEDS_ROWS)
    else:
        with when((least == 0) & (extents.is_cleared == 0) & (layout.run.rank == 0)):
            (plan.pointer + plan.place(layout.instance)).clear(extents.n * extents.m)
    return rows, columns


def _least_default(instance: Instance, constraints: Constraints, mass_b: Value) -> Value:
    """Well above what the allowance can come to in float64."""
    moved, entropic = constraints.moved, 40 + mass_b + abs(log(mass_b))
    magnitude = moved * (instance.survey.largest + instance.reg * entropic) + constraints.penalty_magnitude()
    return 64 * (instance.sum_error * magnitude + moved * instance.error)
