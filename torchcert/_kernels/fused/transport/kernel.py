"""Entropic transport on a stored cost in one kernel: intake, search, plan and certificate."""

import math

from ...._core import tuning
from ...staging import F32, Kind, Run, Value, clamp, larger, log, repeat_while, select, smaller, when
from ...tasks import Ending, Fallback, Outcomes, TransportFound, TransportGiven
from ..batches import Batch
from ..endings import InstanceScope, instance_scopes
from ..layouts import Layout
from ..precision import PRECISIONS
from ..salvage import Output, salvage_solution
from ..scaling.gibbs import Gibbs
from ..scaling.search import Schedule, Search
from .certifier import Certificate, certify
from .constraints import Constraints
from .intake import Extents, Task, rounded_error, take_in

_ATTEMPTS = 4
_HOPELESS = 1e6
"""An error over what is allowed, for one that no step can mend."""
_ROUGH_REACH = 1e4
"""In units of the temperature: the costs up to which a GPU anneals with float32 exponents."""


def certify_transport(
    run: Run,
    batch: Batch,
    extents: Extents,
    given: TransportGiven,
    outcomes: Outcomes,
    found: TransportFound,
    layout_type: type[Layout],
    kind: Kind,
    variant: type[Constraints],
) -> None:
    layout = layout_type(run)
    lengths = (extents.n,), (extents.m,), (), (), (extents.n, extents.m), ()
    for scope in instance_scopes(
        layout, batch, outcomes, salvage_solution(outcomes, [*map(Output, found, lengths)])
    ):
        task = take_in(scope, extents, given, found.plan, kind, variant)
        search, state = _start(task, given, batch, kind), layout.state(goal=task.goal, attempts=0, open=True)
        for _ in repeat_while(lambda: state.open):
            search.run(
                state.goal,
                batch.budget,
                must_cool=(batch.budget >= batch.max_iter) | (batch.fallback > Fallback.HOST),
            )
            certificate = certify(
                task.instance, task.constraints, search, found.plan, rounded_error(found.plan)
            )
            tol = _final_tolerance(task, certificate, kind)
            accurate = _accurate_estimate(task, certificate, search, found.plan.pointer.kind)
            is_final = _report(scope, found, task, search, certificate, tol, accurate)
            fall = clamp(0.5 * tol / certificate.bounds.gap, 1e-3, 0.5)
            state.goal = smaller(fall * search.state.estimate, 0.7 * accurate)
            state.attempts += 1
            can_go_on = (search.state.steps < batch.budget) & ~search.state.stalled & (state.goal > 0)
            state.open = ~is_final & can_go_on & (state.attempts < _ATTEMPTS)


def _start(task: Task, given: TransportGiven, batch: Batch, kind: Kind) -> Search:
    instance, constraints, columns = task.instance, task.constraints, task.constraints.columns
    hot = (
        None
        if columns.axis.layout.run.is_on_host
        else larger(instance.survey.largest / _ROUGH_REACH, instance.reg)
    )
    gibbs = Gibbs(instance.cost, columns.axis.map(lambda j: log(columns.weights[j])), kind, rough_above=hot)
    schedule = Schedule(
        instance.reg,
        instance.survey.extent,
        tuning.USUAL_STAGE_ERROR,
        instance.gap_per_error,
        batch.may_finish > 0,
    )
    search, g, is_warm = (
        constraints.search(gibbs, constraints.rows, columns, schedule),
        columns.axis.map(0.0),
        given.init.is_given,
    )
    with when(is_warm):
        guess = columns.axis.read(given.init)
        guess.fill(lambda j: select(abs(guess[j]) < tuning.WILDEST_POTENTIAL, guess[j], 0.0))
        g.fill(constraints.clamped(guess, instance.survey.largest + instance.reg))
    hottest = larger(tuning.FIRST_TEMPERATURE * instance.survey.extent, instance.reg)
    is_self = columns.axis.layout.read_optional(given.is_self, 0.0) > 0
    search.start(g, select(is_warm | is_self, instance.reg, hottest), select(is_warm, hottest, 0.0))
    with when(is_self), when(constraints.rows.axis.sum(lambda i: 1.0) == columns.axis.count):
        search.average_sides(task.goal / 2, batch.budget)
    return search


def _final_tolerance(task: Task, certificate: Certificate, kind: Kind) -> Value:
    """Neither a plan's mass under penalties nor the allowance is known beforehand."""
    mass, allowance = certificate.sums.mass, 8 * certificate.bounds.allowance
    # One that comes from float32, or from a mask that the plan pays, says that another path is better.
    limited = smaller(allowance / 2, task.constraints.tolerated_rounding(task.instance) * mass)
    allowance = select(task.instance.survey.masked | (kind == F32), limited, allowance)
    return select(
        task.is_default, larger(task.tol * larger(mass / task.constraints.moved, 1.0), allowance), task.tol
    )


def _accurate_estimate(task: Task, certificate: Certificate, search: Search, working: Kind) -> Value:
    """The estimate at which the plan, `value` and `transport_cost` are right, as in `Transport.certify`.

    It is 0 if the passes' rounding shows in the value.
    """
    instance, sums, value = task.instance, certificate.sums, certificate.bounds.value
    is_term, noise = (
        ~task.tightness.is_nan(),
        tuning.VALUE_ROUNDINGS * search.gibbs.precision.unit * instance.reg * sums.mass,
    )

    def needed(least: Value) -> Value:
        allowed = tuning.OUTPUT_ERROR * abs(value)
        for_cost = task.constraints.estimate_for_cost(
            instance, sums, larger(tuning.OUTPUT_ERROR * abs(sums.cost), least)
        )
        is_noisy = noise > larger(allowed * select(is_term, task.tightness * task.tightness, 1.0), least)
        return select(is_noisy, 0.0, smaller(larger(allowed, least), select(is_term, math.inf, for_cost)))

    least = sums.mass * (tuning.LEAST_OUTPUT * instance.survey.largest + tuning.LEAST_VALUE * instance.reg)
    found = certificate.f.axis.layout.variable(needed(least))
    with when(task.is_default & ~(search.state.estimate < found.value)):
        typical = larger(task.typical_cost(), abs(instance.survey.low))
        found.value = needed(larger(least, sums.mass * 2 * PRECISIONS[working].unit * typical))
    return select(task.is_default, smaller(found.value, task.accurate_estimate * sums.mass), math.inf)


def _report(
    scope: InstanceScope,
    found: TransportFound,
    task: Task,
    search: Search,
    certificate: Certificate,
    tol: Value,
    accurate: Value,
) -> Value:
    """Write the outcome, and return whether it is final."""
    (bounds, f, g, sums), layout, constraints, state = (
        certificate,
        scope.layout,
        task.constraints,
        search.state,
    )
    reduced = bounds
    bounds, paid = task.reduction.restore(bounds, f, g, task.instance.sum_error)
    tol = select(task.is_default, tol + 2 * (bounds.allowance - reduced.allowance), tol)
    scope.finishing_steps.value = search.finishing_steps()
    shift, estimate = constraints.centring_shift(f, g), state.estimate / sums.mass
    f.axis.write(found.f, lambda i: f[i] - shift)
    g.axis.write(found.g, lambda j: g[j] + shift)
    layout.write(found.temperature, search.gibbs.temperature)
    layout.write(found.transport_cost, sums.cost + paid)
    layout.write(
        found.marginal_error,
        select(task.is_default, constraints.marginal_error(task.instance, estimate), 0.0),
    )
    layout.write(scope.outcomes.distance, constraints.distance(bounds.gap / task.instance.reg, sums.mass))
    is_cool = search.gibbs.temperature == task.instance.reg  # the lower bound is for no other kernel
    hopeless = Ending.NEEDS_DOUBLE if search.gibbs.kind == F32 else Ending.UNUSUAL
    usable = (state.error < 1) & (abs(bounds.value) < tuning.WILDEST_POTENTIAL) & ~task.reduction.applies
    hands_over = (state.steps >= scope.batch.budget) | (usable & (search.gibbs.kind != F32))
    bounds = bounds._replace(lower=select(is_cool, bounds.lower, -math.inf))
    return scope.judge(
        bounds,
        tol,
        select(accurate > 0, smaller(state.estimate / accurate, _HOPELESS), _HOPELESS),
        state.steps,
        select(hands_over, Ending.UNFINISHED, hopeless),
    )
