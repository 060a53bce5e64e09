"""A whole TAA scaling solve in one program, with its kernel matrix in registers.

It takes the steps of `_kernels/cpu/scaling.py`.
"""

import triton
import triton.language as tl

from . import constants as c


@triton.jit
def solve_scaling(
    costs: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    references: tl.tensor,
    potentials: tl.tensor,
    task_reg: tl.tensor,
    task_temperature: tl.tensor,
    task_cold_temperature: tl.tensor,
    task_stage_error: tl.tensor,
    task_goal: tl.tensor,
    task_gap_per_error: tl.tensor,
    task_rho: tl.tensor,
    task_extent: tl.tensor,
    task_budget: tl.tensor,
    report_temperature: tl.tensor,
    report_estimate: tl.tensor,
    report_stalled: tl.tensor,
    report_steps: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    stride: tl.tensor,
    N: tl.constexpr,
    M: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    instance, i, j = tl.program_id(0).to(tl.int64), tl.arange(0, N), tl.arange(0, M)
    entries, inside = (
        costs + instance * stride + i[:, None] * m + j[None, :],
        (i[:, None] < n) & (j[None, :] < m),
    )
    a, b = tl.load(rows + instance * n + i, i < n, 0.0), tl.load(columns + instance * m + j, j < m, 0.0)
    reference = tl.where(j < m, tl.load(references + instance * m + j, j < m, 0.0), -float("inf"))
    g, temperature, estimate, stalled, steps = _solve(
        entries,
        inside,
        a,
        b,
        reference,
        g=tl.load(potentials + instance * m + j, j < m, 0.0),
        reg=tl.load(task_reg + instance),
        temperature=tl.load(task_temperature + instance),
        cold_temperature=tl.load(task_cold_temperature + instance),
        stage_error=tl.load(task_stage_error + instance),
        goal=tl.load(task_goal + instance),
        gap_per_error=tl.load(task_gap_per_error + instance),
        rho=tl.load(task_rho + instance),
        extent=tl.load(task_extent + instance),
        budget=tl.load(task_budget + instance),
        WIDE=WIDE,
    )
    tl.store(potentials + instance * m + j, g, j < m)
    tl.store(report_temperature + instance, temperature)
    tl.store(report_estimate + instance, estimate)
    tl.store(report_stalled + instance, stalled.to(tl.float64))
    tl.store(report_steps + instance, steps)


@triton.jit
def _solve(
    entries: tl.tensor,
    inside: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    reference: tl.tensor,
    g: tl.tensor,
    reg: tl.tensor,
    temperature: tl.tensor,
    cold_temperature: tl.tensor,
    stage_error: tl.tensor,
    goal: tl.tensor,
    gap_per_error: tl.tensor,
    rho: tl.tensor,
    extent: tl.tensor,
    budget: tl.tensor,
    WIDE: tl.constexpr,
) -> tuple:
    mass, zero = tl.sum(a), 0 * reg
    tiny = mass * (c.DOUBLE_NEGLIGIBLE if WIDE else c.SINGLE_NEGLIGIBLE)
    kernel, top = tl.zeros(entries.shape, tl.float64 if WIDE else tl.float32), 0 * a
    anchor, best_g, average, move = g, g, 0 * g, 0 * g
    steps, age, weight, estimate, progress_at, plain_until = zero, zero, zero + 1, zero, zero, zero
    best_value, least_error = zero - float("inf"), zero + float("inf")
    running, restart, stalled = reg > 0, reg > 0, reg < 0
    while running:
        target, shift = _match_totals(g, b, rho, mass)
        g, anchor, top = g + shift, anchor + shift, top + shift / temperature
        if restart | (tl.max(tl.abs(g - anchor)) > c.DRIFT * temperature):
            kernel, top = _rebuild_kernel(entries, inside, reference + g / temperature, temperature, WIDE)
            anchor = g
        norms, sums = _respond(kernel, tl.exp((g - anchor) / temperature), a)
        error, estimate, resolution = _measure(
            g, target, sums, mass, tiny, rho, gap_per_error, temperature, WIDE
        )
        stalled, least_error, progress_at = _is_stalled(error, resolution, least_error, progress_at, steps)
        useless = (cold_temperature > 0) & ~(error <= c.COLD_ERROR)
        done = ((estimate <= goal) | stalled) & ~useless
        running = ~(done & (temperature <= reg)) & (steps < budget)
        cooling = (temperature > reg) & (done | (error <= _stage_error(temperature, extent, stage_error)))
        auditing = steps == c.AUDIT_INTERVAL * tl.floor(steps / c.AUDIT_INTERVAL)
        value, rounding = _audit(g, a, b, target, top + tl.log(norms), rho, temperature, mass, resolution)
        fell = auditing & (value < best_value - c.VALUE_NOISE * rounding) & (steps > plain_until)
        if running & (useless | cooling):
            g = tl.where(useless, 0.0, g)
            temperature = tl.where(useless, cold_temperature, tl.maximum(temperature / c.ANNEALING, reg))
            best_value, least_error, restart = zero - float("inf"), zero + float("inf"), running
        elif running & fell:
            g, plain_until, restart = best_g, steps + c.PLAIN_STEPS, running
        elif running:
            best_value, best_g = tl.where(auditing, value, best_value), tl.where(auditing, g, best_g)
            forget = restart | (tl.sum((target - sums) * move) < 0) | (steps < plain_until)
            move, average, weight, age = _step(
                target, sums, average, weight, age, forget, rho, temperature, tiny
            )
            g, steps, restart = g + temperature * move, steps + 1, ~running
        cold_temperature = zero
    return g, temperature, estimate, stalled & (temperature <= reg), steps


@triton.jit
def _stage_error(temperature: tl.tensor, extent: tl.tensor, limit: tl.tensor) -> tl.tensor:
    return tl.minimum(c.STAGE_ERROR * temperature / (extent + temperature), limit)


@triton.jit
def _match_totals(g: tl.tensor, b: tl.tensor, rho: tl.tensor, mass: tl.tensor) -> tuple:
    """The column sums that are wanted, and the shift of all of `g` that gives them the rows' total."""
    softness = tl.where(rho > 0, 1 / tl.where(rho > 0, rho, 1.0), 0.0)
    target = b * tl.exp(tl.minimum(tl.maximum(-g * softness, -600.0), 600.0))
    shift = rho * tl.log(tl.sum(target) / mass)
    return target * tl.exp(-shift * softness), shift


@triton.jit
def _rebuild_kernel(
    entries: tl.tensor, inside: tl.tensor, logits: tl.tensor, temperature: tl.tensor, WIDE: tl.constexpr
) -> tuple:
    """Rows whose largest entry is 1, and their log scales."""
    floor: tl.constexpr = c.DOUBLE_FLOOR if WIDE else c.SINGLE_FLOOR
    exponent = logits[None, :] - tl.load(entries, inside, 0.0).to(tl.float64) / temperature
    top = tl.max(exponent, 1)
    return tl.exp(tl.maximum(exponent - top[:, None], floor).to(tl.float64 if WIDE else tl.float32)), top


@triton.jit
def _respond(kernel: tl.tensor, scaling: tl.tensor, a: tl.tensor) -> tuple:
    """The row norms and the column sums."""
    norms = tl.sum(kernel * scaling.to(kernel.dtype)[None, :], 1).to(tl.float64)
    return norms, tl.sum(kernel * (a / norms).to(kernel.dtype)[:, None], 0).to(tl.float64) * scaling


@triton.jit
def _measure(
    g: tl.tensor,
    target: tl.tensor,
    sums: tl.tensor,
    mass: tl.tensor,
    tiny: tl.tensor,
    rho: tl.tensor,
    gap_per_error: tl.tensor,
    temperature: tl.tensor,
    WIDE: tl.constexpr,
) -> tuple:
    """The marginal error, the estimated gap, and the least error that rounding allows."""
    gradient = target - sums
    error = tl.sum(tl.abs(gradient)) / mass
    quadratic = c.PENALTY_GAP * rho * tl.sum(gradient * gradient / (target + sums + tiny))
    exponent = c.DOUBLE_UNIT * tl.sum(sums * tl.abs(g)) / (mass * temperature)
    resolution = (c.DOUBLE_UNIT if WIDE else c.SINGLE_UNIT) + exponent
    return error, tl.where(rho > 0, quadratic, error * mass * gap_per_error), resolution


@triton.jit
def _is_stalled(
    error: tl.tensor, resolution: tl.tensor, least_error: tl.tensor, progress_at: tl.tensor, steps: tl.tensor
) -> tuple:
    """Also returns the new `least_error` and `progress_at`."""
    fell = error < c.PROGRESS * least_error
    progress_at = tl.where(fell, steps, progress_at)
    stopped = (error < c.STALL_ERROR * resolution) & (steps - progress_at > c.STALL_STEPS)
    return ~(error > resolution) | stopped, tl.where(fell, error, least_error), progress_at


@triton.jit
def _audit(
    g: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    target: tl.tensor,
    log_norms: tl.tensor,
    rho: tl.tensor,
    temperature: tl.tensor,
    mass: tl.tensor,
    resolution: tl.tensor,
) -> tuple:
    """The dual value, and its rounding."""
    offset = temperature * tl.sum(a * log_norms)
    rounding = resolution * temperature * mass + c.DOUBLE_UNIT * (tl.abs(offset) + rho * mass)
    return tl.sum(tl.where(rho > 0, -rho * target, b * g)) - offset, rounding


@triton.jit
def _step(
    target: tl.tensor,
    sums: tl.tensor,
    average: tl.tensor,
    weight: tl.tensor,
    age: tl.tensor,
    forget: tl.tensor,
    rho: tl.tensor,
    temperature: tl.tensor,
    tiny: tl.tensor,
) -> tuple:
    """TAA: the move of `g` in units of the temperature, and the new average, weight and age."""
    age, average = tl.where(forget, 0.0, age), tl.where(forget, sums, average + weight * (sums - average))
    weight = tl.maximum(2 / (age + 4), tl.where(rho > 0, 2 / (1 + tl.sqrt(1 + 4 * rho / temperature)), 0.0))
    lookahead = average + weight * (sums - average)
    move = 2 * (1 - weight) / weight * (target - lookahead) / (target + lookahead + 2 * tiny)
    return tl.minimum(tl.maximum(move, -c.STEP_CAP), c.STEP_CAP), average, weight, age + 1
