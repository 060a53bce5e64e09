"""A whole TAA scaling solve per instance, with its kernel matrix in cache.

It takes the steps of `_problems/scaling/search.py` for exact rows, with two changes: the error is measured
at every step, and `2 (x - y) / (x + y)` stands in for `log(x / y)`.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from ..._solve import tuning
from ..._solve.tuning import DOUBLE, SINGLE, Precision
from ..tasks import ScalingReport, ScalingTask
from .batches import BATCH_FIELDS, Batch
from .gibbs import Band, build_kernel, own_band, sweep
from .records import carve, on_stack, read_record, write_record
from .simd import (
    LANES,
    Address,
    Pointer,
    advance,
    copy,
    copy_exactly,
    copy_padded,
    exp,
    fill,
    fma,
    highest,
    inline,
    larger,
    like,
    load,
    magnitude,
    padded,
    pointer_at,
    row_at,
    smaller,
    store,
    total,
)
from .team import ARGUMENTS, Team, add_up, compile_kernel, join, next_instance

_LIGHTEST_ROW = 1e-3
"""Rows under this share of a negligible mass would only feed denormals into the sweep."""


class Given(NamedTuple):
    a: Address
    b: Address
    reference: Address
    g: Address
    """Updated in place."""


class Vectors(NamedTuple):
    """Float64 scratch, each of `padded(m) + LANES` entries."""

    g: Pointer
    anchor: Pointer
    """The potential at which the kernel was built."""
    best_g: Pointer
    b: Pointer
    target: Pointer
    """The column sums that are wanted at `g`."""
    reference: Pointer
    logits: Pointer
    sums: Pointer
    """One more entry follows the columns, for a scalar that the team adds up along with them."""
    average: Pointer
    move: Pointer


class _Work(NamedTuple):
    team: Team
    band: Band
    vectors: Vectors
    task: ScalingTask[float]
    mass: float
    precision: Precision


class _State:
    temperature: float
    offset: float
    """The mass-weighted sum of the logarithms that the kernel's rows were divided by."""
    drift: float
    """How far `g` is from its anchor, in units of the temperature."""
    restart: bool
    weight: float
    age: int
    steps: int
    best_value: float
    plain_until: int
    least_error: float
    progress_at: int


_new_state = on_stack(_State)


class _Fit(NamedTuple):
    error: float
    estimate: float
    resolution: float
    """The least error that rounding allows."""
    downhill: bool
    """Whether the last move went against the gradient here."""


@inline
def _solve(work: _Work) -> ScalingReport:
    task, state, cold_temperature = work.task, _new_state(), work.task.cold_temperature
    _start_stage(state, task.temperature)
    while True:
        if task.rho > 0:
            _match_totals(work, state)
        if not state.drift <= tuning.DRIFT:
            _rebuild_kernel(work, state)
        auditing = state.steps % tuning.AUDIT_INTERVAL == 0
        log_norms = _respond(work, state, auditing)
        fit = _measure(work, state)
        stalled, final = _is_stalled(state, fit), state.temperature <= task.reg
        useless = cold_temperature > 0 and not fit.error <= tuning.COLD_ERROR
        done = (fit.estimate <= task.goal or stalled) and not useless
        if (done and final) or state.steps >= task.budget:
            return ScalingReport(state.temperature, fit.estimate, stalled and final, state.steps)
        if useless:
            fill(work.vectors.g, 0.0, work.band.width)
            _start_stage(state, cold_temperature)
        elif not final and (done or fit.error <= _stage_error(state.temperature, task)):
            _start_stage(state, max(state.temperature / tuning.ANNEALING, task.reg))
        elif not (auditing and _audit(work, state, fit, log_norms)):
            _step(work, state, fit)
        cold_temperature = 0.0


@inline
def _start_stage(state: _State, temperature: float) -> None:
    state.temperature, state.restart, state.drift = temperature, True, math.inf
    state.best_value, state.least_error = -math.inf, math.inf


@inline
def _stage_error(temperature: float, task: ScalingTask[float]) -> float:
    return min(task.stage_error, tuning.STAGE_ERROR * temperature / (task.extent + temperature))


@inline
def _match_totals(work: _Work, state: _State) -> None:
    """Set the penalty's target. Now and then, first shift all of `g` so that the total masses match."""
    v, rho, width = work.vectors, work.task.rho, work.band.width
    wanted = _set_target(v.target, v.b, v.g, rho, width)
    if state.restart or state.steps % tuning.PLAIN_STEPS == 0:
        shift = rho * math.log(wanted / work.mass)
        for j in range(0, width, LANES):
            store(v.g, j, load(v.g, j) + shift)
            store(v.anchor, j, load(v.anchor, j) + shift)
        state.offset += work.mass * shift / state.temperature
        _set_target(v.target, v.b, v.g, rho, width)


@inline
def _set_target(target: Pointer, b: Pointer, g: Pointer, rho: float, width: int) -> float:
    """`b exp(-g / rho)`; returns its total."""
    mass = like(0.0, g)
    for j in range(0, width, LANES):
        wanted = load(b, j) * exp(smaller(larger(load(g, j) * (-1 / rho), -600.0), 600.0))
        store(target, j, wanted)
        mass = mass + wanted
    return total(mass)


@inline
def _rebuild_kernel(work: _Work, state: _State) -> None:
    v, width = work.vectors, work.band.width
    copy(v.anchor, v.g, width)
    for j in range(0, width, LANES):
        store(v.logits, j, fma(load(v.g, j), 1 / state.temperature, load(v.reference, j)))
    offset = build_kernel(work.band, v.logits, v.sums, -1 / state.temperature, work.precision.floor)
    store(v.sums, width, 0.0)
    v.sums[width] = offset
    add_up(work.team, advance(v.sums, width), LANES)
    state.offset = v.sums[width]


@inline
def _respond(work: _Work, state: _State, auditing: bool) -> float:
    """Set the column sums at `g`. For an audit, also return the mass-weighted logarithms of the row norms."""
    v, band, width, coldness = work.vectors, work.band, work.band.width, 1 / state.temperature
    for j in range(0, width, LANES):
        store(band.scaling, j, exp(like((load(v.g, j) - load(v.anchor, j)) * coldness, band.scaling)))
    sweep(band.kernel, band.scaling, band.mass, band.norms, band.sums, band.rows, width)
    for j in range(0, width, LANES):
        store(v.sums, j, like(load(band.sums, j), v.sums) * load(band.scaling, j))
    v.sums[width] = 0.0
    for i in range(band.rows if auditing else 0):
        v.sums[width] += band.mass[i] * math.log(band.norms[i])
    add_up(work.team, v.sums, width + LANES)
    return v.sums[width]


@inline
def _measure(work: _Work, state: _State) -> _Fit:
    v, task, width = work.vectors, work.task, work.band.width
    misfit = slope = exponent = like(0.0, v.g)
    for j in range(0, width, LANES):
        gradient = load(v.target, j) - load(v.sums, j)
        misfit, slope = misfit + magnitude(gradient), fma(gradient, load(v.move, j), slope)
        exponent = fma(load(v.sums, j), magnitude(load(v.g, j)), exponent)
    error = total(misfit) / work.mass
    estimate = error * work.mass * task.gap_per_error
    if task.rho > 0:
        misfit, tiny = like(0.0, v.g), work.precision.negligible * work.mass
        for j in range(0, width, LANES):
            wanted, held = load(v.target, j), load(v.sums, j)
            misfit = misfit + (wanted - held) * (wanted - held) / (wanted + held + tiny)
        estimate = tuning.PENALTY_GAP * task.rho * total(misfit)
    resolution = work.precision.unit + DOUBLE.unit * total(exponent) / (work.mass * state.temperature)
    return _Fit(error, estimate, resolution, total(slope) < 0)


@inline
def _is_stalled(state: _State, fit: _Fit) -> bool:
    if fit.error < tuning.PROGRESS * state.least_error:
        state.least_error, state.progress_at = fit.error, state.steps
    stopped = state.steps - state.progress_at > tuning.STALL_STEPS
    return not fit.error > fit.resolution or (fit.error < tuning.STALL_ERROR * fit.resolution and stopped)


@inline
def _audit(work: _Work, state: _State, fit: _Fit, log_norms: float) -> bool:
    """Whether the dual value fell. Then `g` goes back to the best potential, and plain steps follow."""
    v, rho, width, temperature = work.vectors, work.task.rho, work.band.width, state.temperature
    terms = like(0.0, v.g)
    for j in range(0, width, LANES):
        terms = terms + (load(v.target, j) * -rho if rho > 0 else load(v.b, j) * load(v.g, j))
    value = total(terms) - temperature * (state.offset + log_norms)
    size = abs(temperature * state.offset) + rho * work.mass
    rounding = fit.resolution * temperature * work.mass + DOUBLE.unit * size
    if value < state.best_value - tuning.VALUE_NOISE * rounding and state.steps > state.plain_until:
        copy(v.g, v.best_g, width)
        state.plain_until, state.drift, state.restart = state.steps + tuning.PLAIN_STEPS, math.inf, True
        return True
    state.best_value = value
    copy(v.best_g, v.g, width)
    return False


@inline
def _step(work: _Work, state: _State, fit: _Fit) -> None:
    """TAA: average the column sums, look ahead from there, and move `g` towards the target."""
    v, rho, temperature = work.vectors, work.task.rho, state.temperature
    if state.restart or fit.downhill or state.steps < state.plain_until:
        state.age, state.weight = 0, 1.0
    previous, tiny = state.weight, work.precision.negligible * work.mass
    weight = max(2 / (state.age + 4), 2 / (1 + math.sqrt(1 + 4 * rho / temperature)) if rho > 0 else 0.0)
    stride, furthest = 2 * (1 - weight) / weight, like(0.0, v.g)
    for j in range(0, work.band.width, LANES):
        held, wanted = load(v.sums, j), load(v.target, j)
        average = held if previous == 1.0 else load(v.average, j)
        average = fma(held - average, previous, average)
        lookahead = fma(held - average, weight, average)
        move = (wanted - lookahead) * stride / (wanted + lookahead + 2 * tiny)
        move = smaller(larger(move, -tuning.STEP_CAP), tuning.STEP_CAP)
        g = fma(move, temperature, load(v.g, j))
        store(v.average, j, average)
        store(v.move, j, move)
        store(v.g, j, g)
        furthest = larger(furthest, magnitude(g - load(v.anchor, j)))
    state.weight, state.restart, state.drift = weight, False, highest(furthest) / temperature
    state.age, state.steps = state.age + 1, state.steps + 1


@inline
def _load(batch: Batch, given: Given, instance: int, band: Band, v: Vectors, negligible: float) -> float:
    """Copy an instance's vectors into the scratch, and return its mass."""
    a, m = row_at(given.a, instance, batch.n), batch.m
    copy_padded(v.b, row_at(given.b, instance, m), m, 0.0)
    copy_padded(v.reference, row_at(given.reference, instance, m), m, -1e300)
    copy_padded(v.g, row_at(given.g, instance, m), m, 0.0)
    copy(v.target, v.b, band.width)
    fill(v.move, 0.0, band.width)
    mass = 0.0
    for i in range(batch.n):
        mass += a[i]
    fill(band.mass, 0.0, padded(band.rows))
    for i in range(band.rows):
        band.mass[i] = a[band.top + i] if a[band.top + i] > _LIGHTEST_ROW * negligible * mass else 0.0
    return mass


@functools.cache
def scaling_kernel(wide_cost: bool, wide_kernel: bool) -> Any:
    cost_type, kernel_type = (np.float64 if wide else np.float32 for wide in (wide_cost, wide_kernel))
    precision = DOUBLE if wide_kernel else SINGLE

    def body(table: Pointer) -> None:
        batch = read_record(advance(table, ARGUMENTS), 0, Batch)
        given = read_record(advance(table, ARGUMENTS + BATCH_FIELDS), 0, Given)
        team, width = join(table, batch.board), padded(batch.m)
        vectors = carve(row_at(batch.wide, team.thread, batch.wide_stride), width + LANES, Vectors)
        narrow = advance(pointer_at(batch.narrow, kernel_type), team.thread * batch.narrow_stride)
        instance = next_instance(table, -1)
        while instance < batch.size:
            cost = advance(pointer_at(batch.matrices, cost_type), instance * batch.matrix_stride)
            band = own_band(cost, narrow, batch.n, batch.m, team)
            mass = _load(batch, given, instance, band, vectors, precision.negligible)
            task = read_record(pointer_at(batch.tasks, float64), instance, ScalingTask)
            report = _solve(_Work(team, band, vectors, task, mass, precision))
            if team.rank == 0:
                copy_exactly(row_at(given.g, instance, batch.m), vectors.g, batch.m)
                write_record(pointer_at(batch.reports, float64), instance, report)
            instance = next_instance(table, instance)

    return compile_kernel(body)
