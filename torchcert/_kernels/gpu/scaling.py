"""A whole TAA scaling solve in one program, with its kernel matrix in registers.

It is the iteration of `_kernels/cpu/scaling.py`, and takes the same tasks.
"""

import triton
import triton.language as tl

from ..._solve import tuning

ANNEALING, COLD_ERROR = tl.constexpr(tuning.ANNEALING), tl.constexpr(tuning.COLD_ERROR)
DRIFT, LEVEL_ERROR = tl.constexpr(tuning.DRIFT), tl.constexpr(tuning.LEVEL_ERROR)
STALL_ERROR, STALL_STEPS = tl.constexpr(tuning.STALL_ERROR), tl.constexpr(tuning.STALL_STEPS)
STEP_CAP = tl.constexpr(tuning.STEP_CAP)


@triton.jit
def solve_scaling(
    costs: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    references: tl.tensor,
    potentials: tl.tensor,
    tasks: tl.tensor,
    outcomes: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    stride: tl.tensor,
    N: tl.constexpr,
    M: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    dtype: tl.constexpr = tl.float64 if WIDE else tl.float32
    floor: tl.constexpr = -300.0 if WIDE else -50.0
    unit: tl.constexpr = 2.0**-53 if WIDE else 2.0**-24
    instance, i, j = tl.program_id(0).to(tl.int64), tl.arange(0, N), tl.arange(0, M)
    entries, inside = (
        costs + instance * stride + i[:, None] * m + j[None, :],
        (i[:, None] < n) & (j[None, :] < m),
    )
    a = tl.load(rows + instance * n + i, i < n, 0.0)
    b = tl.load(columns + instance * m + j, j < m, 0.0)
    reference = tl.where(j < m, tl.load(references + instance * m + j, j < m, 0.0), -float("inf"))
    g = tl.load(potentials + instance * m + j, j < m, 0.0)
    task = tasks + instance * 8
    reg, level, fallback, goal = tl.load(task), tl.load(task + 1), tl.load(task + 2), tl.load(task + 3)
    price, rho, budget, extent = tl.load(task + 4), tl.load(task + 5), tl.load(task + 6), tl.load(task + 7)
    mass, zero = tl.sum(a), 0 * reg
    tiny, softness = (
        mass * (1e-30 if WIDE else 1e-13),
        tl.where(rho > 0, 1 / tl.where(rho > 0, rho, 1.0), 0.0),
    )
    kernel, top = tl.zeros((N, M), dtype), 0 * a
    anchor, best_g, average, move = g, g, 0 * g, 0 * g
    steps, age, weight, estimate, progress_at, plain_until = zero, zero, zero + 1, zero, zero, zero
    best_value, least_error = zero - float("inf"), zero + float("inf")
    running, restart, stalled = reg > 0, reg > 0, reg < 0
    while running:
        target = b * tl.exp(tl.minimum(tl.maximum(-g * softness, -600.0), 600.0))
        shift = rho * tl.log(tl.sum(target) / mass)  # matches the totals under a KL penalty
        g, anchor, top, target = (
            g + shift,
            anchor + shift,
            top + shift / level,
            target * tl.exp(-shift * softness),
        )
        if restart | (tl.max(tl.abs(g - anchor)) > DRIFT * level):
            exponent = (reference + g / level)[None, :] - tl.load(entries, inside, 0.0).to(tl.float64) / level
            anchor, top = g, tl.max(exponent, 1)
            kernel = tl.exp(tl.maximum(exponent - top[:, None], floor).to(dtype))
        scaling = tl.exp((g - anchor) / level)
        norms = tl.sum(kernel * scaling.to(dtype)[None, :], 1).to(tl.float64)
        sums = tl.sum(kernel * (a / norms).to(dtype)[:, None], 0).to(tl.float64) * scaling

        gradient = target - sums
        error = tl.sum(tl.abs(gradient)) / mass
        quadratic = 1.3 * rho * tl.sum(gradient * gradient / (target + sums + tiny))
        estimate = tl.where(rho > 0, quadratic, error * mass * price)
        resolution = unit + 2.0**-53 * tl.sum(sums * tl.abs(g)) / (mass * level)
        progress_at = tl.where(error < 0.9 * least_error, steps, progress_at)
        least_error = tl.where(error < 0.9 * least_error, error, least_error)
        stalled = ~(error > resolution) | (
            (error < STALL_ERROR * resolution) & (steps - progress_at > STALL_STEPS)
        )
        useless = (fallback > 0) & ~(error <= COLD_ERROR)
        done = ((estimate <= goal) | stalled) & ~useless
        running = ~(done & (level <= reg)) & (steps < budget)
        refine = (level > reg) & (done | (error <= tl.minimum(LEVEL_ERROR * level / (extent + level), 0.05)))
        offset = level * tl.sum(a * (top + tl.log(norms)))
        value = tl.sum(tl.where(rho > 0, -rho * target, b * g)) - offset
        noise = 64 * (resolution * level * mass + 2.0**-53 * (tl.abs(offset) + rho * mass))
        audit = steps == 16 * tl.floor(steps / 16)
        fell = audit & (value < best_value - noise) & (steps > plain_until)
        if running & (useless | refine):
            g = tl.where(useless, 0.0, g)
            level = tl.where(useless, fallback, tl.maximum(level / ANNEALING, reg))
            best_value, least_error, restart = zero - float("inf"), zero + float("inf"), running
        elif running & fell:
            g, plain_until, restart = best_g, steps + 8, running
        elif running:
            best_value, best_g = tl.where(audit, value, best_value), tl.where(audit, g, best_g)
            forget = restart | (tl.sum(gradient * move) < 0) | (steps < plain_until)
            age = tl.where(forget, 0.0, age)
            average = tl.where(forget, sums, average + weight * (sums - average))
            weight = tl.maximum(2 / (age + 4), tl.where(rho > 0, 2 / (1 + tl.sqrt(1 + 4 * rho / level)), 0.0))
            lookahead = average + weight * (sums - average)
            move = 2 * (1 - weight) / weight * (target - lookahead) / (target + lookahead + 2 * tiny)
            move = tl.minimum(tl.maximum(move, -STEP_CAP), STEP_CAP)
            g, age, steps, restart = g + level * move, age + 1, steps + 1, ~running
        fallback = zero
    tl.store(potentials + instance * m + j, g, j < m)
    outcome = outcomes + instance * 4
    tl.store(outcome, level)
    tl.store(outcome + 1, estimate)
    tl.store(outcome + 2, (stalled & (level <= reg)).to(tl.float64))
    tl.store(outcome + 3, steps)
