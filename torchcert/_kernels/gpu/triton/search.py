"""TAA on the columns' potential, with the steps of `_problems/scaling/search.py`.

Both sides' targets are scaled to a total of 1, so `match_totals` is needed only once, at the end.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from . import constants as c
from . import pairs
from .marginals import gain, set_log_logits, tilt, total_weight
from .memory import read, write
from .pairs import Pair
from .records import CAPPED, PENALISED, Control, Space
from .sweep import soft_minimum


class Fit(NamedTuple):
    """How well the plan meets the column marginals."""

    error: tl.tensor
    estimate: tl.tensor
    resolution: tl.tensor
    """The least error that rounding allows."""
    slope: tl.tensor
    """Of the dual value, along the last move."""


@triton.jit
def advance(
    at: Control, rows: Space, columns: Space, ROWS: tl.constexpr, COLUMNS: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """After both sweeps: stop, start a stage, go back to the best potential, or step."""
    now = Control(*read(at))
    fit = _measure(at, now, columns, ROWS, COLUMNS, BLOCK)
    stalled = _is_stalled(at, now, fit)
    useless = (now.cold_temperature > 0) & ~(fit.error <= c.COLD_ERROR)
    done, final = ((fit.estimate <= now.goal) | stalled) & ~useless, now.temperature <= now.reg
    running = ~(done & final) & (now.steps < now.budget)
    stage_error = tl.minimum(
        now.temperature * c.STAGE_ERROR / (now.extent + now.temperature), now.stage_error
    )
    cooling = ~final & (done | (fit.error <= stage_error))
    write(at.running, running)
    write(at.estimate, fit.estimate)
    write(at.stalled, stalled & final)
    write(at.cold_temperature, 0.0)
    if running & (useless | cooling):
        cooler = tl.where(useless, now.cold_temperature, tl.maximum(now.temperature / c.ANNEALING, now.reg))
        _restart(at, columns, columns.at.potential, ~useless, cooler, BLOCK)
        write(at.has_best, 0.0)
        write(at.least_error, c.INF)
    elif running:
        fell = ~running
        if (now.has_best == 0) | (now.steps.to(tl.int32) % c.AUDIT_INTERVAL == 0):
            fell = _audit(at, now, rows, columns, fit.resolution, ROWS, COLUMNS, BLOCK)
        if fell:
            _restart(at, columns, columns.at.best, fell, now.temperature, BLOCK)
            write(at.plain_until, now.steps + c.PLAIN_STEPS)
        else:
            _step(at, now, columns, (fit.slope < 0) | (now.steps < now.plain_until), COLUMNS, BLOCK)


@triton.jit
def match_totals(now: Control, ROWS: tl.constexpr) -> tuple:
    """The shift of all of `g` that gives penalised columns the rows' total, and that total's logarithm."""
    softness = 1 / (now.row_rho + now.temperature) if ROWS == PENALISED else 0.0
    shift = (now.log_wanted - now.log_held) / (1 / now.rho + softness)
    return shift, now.log_held + softness * shift


@triton.jit
def set_potential(columns: Space, j: tl.tensor, g: Pair, temperature: tl.tensor) -> None:
    pairs.store(columns.at.potential, j, columns.count, g)
    set_log_logits(columns, j, g, tl.load(columns.at.reference + j, j < columns.count, 0.0), temperature)


@triton.jit
def _measure(
    at: Control, now: Control, columns: Space, ROWS: tl.constexpr, COLUMNS: tl.constexpr, BLOCK: tl.constexpr
) -> Fit:
    m, temperature, first = columns.count, now.temperature, 0
    if COLUMNS == PENALISED:
        write(at.log_wanted, tilt(columns, 1 / now.rho, BLOCK))
        tl.debug_barrier()
    zero = tl.zeros((BLOCK,), temperature.dtype)
    errors, chi_squared, exponents, slopes = zero + 0, zero + 0, zero + 0, zero + 0
    while first < m:
        j = first + tl.arange(0, BLOCK)
        excess = pairs.minus(pairs.load(columns.at.logits, j, m), soft_minimum(columns, j, temperature))
        is_live = tl.load(columns.at.reference + j, j < m, -c.INF) > -c.INF
        sums, g = (
            tl.where(is_live, tl.exp(excess / temperature), 0.0),
            pairs.load(columns.at.potential, j, m).high,
        )
        tl.store(columns.at.sums + j, sums, j < m)
        gradient = tl.load(columns.at.target + j, j < m, 0.0) - sums
        slopes += gradient * tl.load(columns.at.move + j, j < m, 0.0)
        if COLUMNS == CAPPED:  # as far as the potential is free to rise
            gradient = tl.minimum(gradient, (sums + c.negligible(sums)) * (tl.exp(-g / temperature) - 1))
        chi_squared += gradient * (gradient / (gradient + 2 * sums + c.negligible(sums)))
        errors, exponents, first = errors + tl.abs(gradient), exponents + sums * tl.abs(g), first + BLOCK
    error, unit = tl.sum(errors), c.unit(temperature)
    estimate = error * now.gap_per_error
    resolution = unit + tl.maximum(unit * unit, c.DOUBLE_UNIT) * tl.sum(exponents) / temperature
    if COLUMNS == PENALISED:
        totals = Control(*read(at))
        estimate = now.rho * c.PENALTY_GAP * tl.exp(match_totals(totals, ROWS)[1]) * tl.sum(chi_squared)
        resolution += unit * (tl.abs(totals.log_wanted) + tl.abs(totals.log_held))
    return Fit(error, estimate, resolution, tl.sum(slopes))


@triton.jit
def _is_stalled(at: Control, now: Control, fit: Fit) -> tl.tensor:
    fell = fit.error < now.least_error * c.PROGRESS
    progress_at = tl.where(fell, now.steps, now.progress_at)
    write(at.progress_at, progress_at)
    write(at.least_error, tl.where(fell, fit.error, now.least_error))
    has_stopped = (fit.error < fit.resolution * c.STALL_ERROR) & (now.steps - progress_at > c.STALL_STEPS)
    return ~(fit.error > fit.resolution) | has_stopped


@triton.jit
def _audit(
    at: Control,
    now: Control,
    rows: Space,
    columns: Space,
    resolution: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Whether the dual value has fallen. If not, these potentials become the best."""
    row_gain, row_size = gain(rows, 1 / (now.row_rho + now.temperature), ROWS, BLOCK)
    column_gain, column_size = gain(columns, 1 / now.rho, COLUMNS, BLOCK)
    if ROWS == CAPPED:
        multiplier = Pair(now.multiplier_high, now.multiplier_low)
        change = pairs.minus(multiplier, Pair(now.best_multiplier_high, now.best_multiplier_low))
        row_gain -= change * (total_weight(rows, BLOCK) - 1)
    rounding = resolution * now.temperature + c.unit(resolution) * (row_size + column_size)
    fell = (
        (now.has_best > 0)
        & (now.steps > now.plain_until)
        & (row_gain + column_gain < -rounding * c.VALUE_NOISE)
    )
    if ~fell:
        _keep_best(rows, BLOCK)
        _keep_best(columns, BLOCK)
        write(at.best_multiplier_high, now.multiplier_high)
        write(at.best_multiplier_low, now.multiplier_low)
        write(at.has_best, 1.0)
    tl.debug_barrier()
    return fell


@triton.jit
def _keep_best(side: Space, BLOCK: tl.constexpr) -> None:
    first = 0
    while first < side.count:
        k = first + tl.arange(0, BLOCK)
        pairs.store(side.at.best, k, side.count, pairs.load(side.at.potential, k, side.count))
        first += BLOCK


@triton.jit
def _restart(
    at: Control,
    columns: Space,
    source: tl.tensor,
    is_kept: tl.tensor,
    temperature: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """From the potential at `source` if that `is_kept`, or else from 0."""
    first = 0
    while first < columns.count:
        j = first + tl.arange(0, BLOCK)
        set_potential(columns, j, pairs.load(source, j, tl.where(is_kept, columns.count, 0)), temperature)
        first += BLOCK
    write(at.temperature, temperature)
    write(at.age, 0.0)


@triton.jit
def _step(
    at: Control, now: Control, columns: Space, forget: tl.tensor, COLUMNS: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    age, m, first = tl.where(forget, 0.0, now.age), columns.count, 0
    weight = 2 / (age + 4)
    if COLUMNS == PENALISED:
        weight = tl.maximum(weight, 2 / (1 + tl.sqrt(1 + 4 * now.rho / now.temperature)))
    while first < m:
        j = first + tl.arange(0, BLOCK)
        sums, target = tl.load(columns.at.sums + j, j < m, 0.0), tl.load(columns.at.target + j, j < m, 0.0)
        average = tl.load(columns.at.average + j, j < m, 0.0)
        average = tl.where(age == 0, sums, average + now.weight * (sums - average))
        lookahead = average + weight * (sums - average)
        move = (
            2 * (1 - weight) / weight * (target - lookahead) / (target + lookahead + 2 * c.negligible(sums))
        )
        move, old = (
            tl.minimum(tl.maximum(move, -c.STEP_CAP), c.STEP_CAP),
            pairs.load(columns.at.potential, j, m),
        )
        g = pairs.plus(old, now.temperature * move)
        if COLUMNS == CAPPED:
            g = pairs.choose(g.high < 0, g, Pair(0 * weight, 0 * weight))
            move = pairs.minus(g, old) / now.temperature
        tl.store(columns.at.average + j, average, j < m)
        tl.store(columns.at.move + j, move, j < m)
        set_potential(columns, j, g, now.temperature)
        first += BLOCK
    write(at.weight, weight)
    write(at.age, age + 1)
    write(at.steps, now.steps + 1)


@triton.jit
def advance_symmetric(
    at: Control, rows: Space, columns: Space, KIND: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """After the rows' sweep: stop, or average `g` with its answer, as in `_problems/scaling/symmetric.py`."""
    now, n, first = Control(*read(at)), rows.count, 0
    zero = tl.zeros((BLOCK,), now.reg.dtype)
    errors, chi_squared, totals = zero + 0, zero + 0, zero + 0
    while first < n:
        i = first + tl.arange(0, BLOCK)
        f, wanted = soft_minimum(rows, i, now.reg), tl.load(rows.at.weights + i, i < n, 0.0)
        if KIND == PENALISED:
            f = pairs.plus(f, -f.high * (now.reg / (now.rho + now.reg)))
            wanted = tl.where(wanted > 0, wanted * tl.exp(-f.high / now.rho), 0.0)
        offset = tl.where(wanted > 0, pairs.minus(f, pairs.load(columns.at.potential, i, n)), 0.0)
        tl.store(columns.at.move + i, offset / 2, i < n)
        gradient = wanted * (1 - tl.exp(-offset / now.reg))
        chi_squared += gradient * (gradient / (2 * wanted - gradient + c.tiny(wanted)))
        errors, totals, first = errors + 2 * tl.abs(gradient), totals + wanted, first + BLOCK
    error, first = tl.sum(errors), 0
    estimate = now.rho * tl.sum(chi_squared) if KIND == PENALISED else error * now.gap_per_error
    has_steps = now.steps < tl.minimum(now.budget, c.SYMMETRIC_STEPS)
    running = (estimate > now.goal) & (error >= 8 * c.unit(error) * tl.sum(totals)) & has_steps
    tl.debug_barrier()
    while running & (first < n):
        i = first + tl.arange(0, BLOCK)
        move = tl.load(columns.at.move + i, i < n, 0.0)
        set_potential(columns, i, pairs.plus(pairs.load(columns.at.potential, i, n), move), now.reg)
        first += BLOCK
    write(at.running, running)
    write(at.estimate, estimate)
    write(at.steps, now.steps + running.to(now.steps.dtype))
