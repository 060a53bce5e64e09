"""A whole TAA scaling solve per instance, with its kernel matrix in cache.

It is the iteration of `_problems/scaling/search.py` for exact rows, with two changes: the error is checked
at every step, and `2 (x - y) / (x + y)` stands in for `log(x / y)`.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import float64

from ..._solve.tuning import ANNEALING, COLD_ERROR, DRIFT, LEVEL_ERROR, STALL_ERROR, STALL_STEPS, STEP_CAP
from .simd import (
    LANES,
    Pointer,
    advance,
    copy,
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
    peak,
    pointer_at,
    routine,
    smaller,
    store,
    total,
)
from .team import ARGUMENTS, add_up, compile_kernel, join, next_instance

VECTORS = 10
"""Float64 vectors of scratch per thread, each `padded(m) + LANES` long."""
_CHECK = 8


@routine
def _build(
    cost: Pointer,
    kernel: Pointer,
    logits: Pointer,
    row: Pointer,
    mass: Pointer,
    rows: int,
    m: int,
    scale: float,
    floor: float,
) -> float:
    """Fill `kernel` with rows whose largest entry is 1; return the mass-weighted sum of their log scales."""
    width, whole, weighted = padded(m), m - m % LANES, 0.0
    store(row, width - LANES, -1e300)
    for i in range(rows):
        for j in range(0, whole, LANES):
            store(row, j, fma(like(load(cost, i * m + j), row), scale, load(logits, j)))
        for j in range(whole, m):
            row[j] = logits[j] + scale * cost[i * m + j]
        top = peak(row, width)
        weighted += mass[i] * top
        for j in range(0, width, LANES):
            store(kernel, i * width + j, exp(larger(like(load(row, j) - top, kernel), floor)))
    return weighted


@routine
def _sweep(
    kernel: Pointer, scaling: Pointer, mass: Pointer, norms: Pointer, sums: Pointer, rows: int, width: int
) -> None:
    """`norms = K scaling` and `sums = K^T (mass / norms)`, four rows at a time while they are in cache."""
    fill(sums, 0.0, width)
    for i in range(0, rows, 4):
        first = advance(kernel, i * width)
        z0 = z1 = z2 = z3 = like(0.0, kernel)
        for j in range(0, width, LANES):
            v = load(scaling, j)
            z0, z1 = fma(load(first, j), v, z0), fma(load(first, width + j), v, z1)
            z2, z3 = fma(load(first, 2 * width + j), v, z2), fma(load(first, 3 * width + j), v, z3)
        norms[i], norms[i + 1], norms[i + 2], norms[i + 3] = total(z0), total(z1), total(z2), total(z3)
        w0, w1 = mass[i] / norms[i], mass[i + 1] / norms[i + 1]
        w2, w3 = mass[i + 2] / norms[i + 2], mass[i + 3] / norms[i + 3]
        for j in range(0, width, LANES):
            lanes = fma(load(first, width + j), w1, fma(load(first, j), w0, load(sums, j)))
            store(sums, j, fma(load(first, 3 * width + j), w3, fma(load(first, 2 * width + j), w2, lanes)))


@inline
def _aim(target: Pointer, b: Pointer, g: Pointer, rho: float, width: int) -> float:
    """Set the column sums that a KL penalty asks for at `g`, and return their total."""
    mass = like(0.0, g)
    for j in range(0, width, LANES):
        wanted = load(b, j) * exp(smaller(larger(load(g, j) * (-1 / rho), -600.0), 600.0))
        store(target, j, wanted)
        mass = mass + wanted
    return total(mass)


@functools.cache
def scaling_kernel(wide_cost: bool, wide_kernel: bool) -> Any:
    cost_type, kernel_type = (np.float64 if wide else np.float32 for wide in (wide_cost, wide_kernel))
    floor, unit, negligible = (-300.0, 2.0**-53, 1e-30) if wide_kernel else (-50.0, 2.0**-24, 1e-13)

    def body(table: Pointer) -> None:
        given = advance(table, ARGUMENTS)
        size, n, m, cost_stride, wide_stride, narrow_stride = (
            given[0],
            given[1],
            given[2],
            given[3],
            given[4],
            given[5],
        )
        thread, rank, members = join(table)
        width, share = padded(m), padded((n + members - 1) // members)
        top_row = min(rank * share, n)
        rows, span = min(share, n - top_row), width + LANES
        wide = advance(pointer_at(given[13], float64), thread * wide_stride)
        kernel = advance(pointer_at(given[14], kernel_type), thread * narrow_stride)
        board = pointer_at(given[15], float64)
        g, anchor, best_g, b = wide, advance(wide, span), advance(wide, 2 * span), advance(wide, 3 * span)
        target, reference, logits = advance(wide, 4 * span), advance(wide, 5 * span), advance(wide, 6 * span)
        sums, average, move = advance(wide, 7 * span), advance(wide, 8 * span), advance(wide, 9 * span)
        scaling, partial = advance(kernel, share * width), advance(kernel, (share + 1) * width)
        mass, norms = advance(partial, width), advance(partial, width + share)
        fill(advance(kernel, rows * width), 1.0, (-rows % 4) * width)

        instance = next_instance(table, -1)
        while instance < size:
            cost = advance(pointer_at(given[6], cost_type), instance * cost_stride + top_row * m)
            a = advance(pointer_at(given[7], float64), instance * n)
            copy_padded(b, advance(pointer_at(given[8], float64), instance * m), m, 0.0)
            copy_padded(reference, advance(pointer_at(given[9], float64), instance * m), m, -1e300)
            copy_padded(g, advance(pointer_at(given[10], float64), instance * m), m, 0.0)
            task = advance(pointer_at(given[11], float64), instance * 8)
            reg, level, fallback, goal, price, rho, budget, extent = (
                task[0],
                task[1],
                task[2],
                task[3],
                task[4],
                task[5],
                task[6],
                task[7],
            )
            whole_mass = 0.0
            for i in range(n):
                whole_mass += a[i]
            fill(mass, 0.0, share)
            for i in range(rows):  # faint rows would only feed denormals into the sweep
                mass[i] = a[top_row + i] if a[top_row + i] > 1e-3 * negligible * whole_mass else 0.0
            copy(target, b, width)
            fill(move, 0.0, width)
            tiny, steps, age, weight, offset = negligible * whole_mass, 0, 0, 1.0, 0.0
            best_value, least_error, progress_at, plain_until, drift = -math.inf, math.inf, 0, 0, math.inf
            restart, stalled, estimate = True, False, math.inf

            while True:
                if rho > 0:
                    wanted = _aim(target, b, g, rho, width)
                    if restart or steps % _CHECK == 0:  # match the totals with one shift of all of g
                        shift = rho * math.log(wanted / whole_mass)
                        for j in range(0, width, LANES):
                            store(g, j, load(g, j) + shift)
                            store(anchor, j, load(anchor, j) + shift)
                        offset += whole_mass * shift / level
                        _aim(target, b, g, rho, width)
                if not drift <= DRIFT:
                    copy(anchor, g, width)
                    for j in range(0, width, LANES):
                        store(logits, j, fma(load(g, j), 1 / level, load(reference, j)))
                    offset = _build(cost, kernel, logits, sums, mass, rows, m, -1 / level, floor)
                    store(sums, width, 0.0)
                    sums[width] = offset
                    add_up(table, board, advance(sums, width), LANES, rank, members)
                    offset = sums[width]
                for j in range(0, width, LANES):
                    store(scaling, j, exp(like((load(g, j) - load(anchor, j)) * (1 / level), scaling)))
                _sweep(kernel, scaling, mass, norms, partial, rows, width)
                for j in range(0, width, LANES):
                    store(sums, j, like(load(partial, j), sums) * load(scaling, j))
                audit = steps % (2 * _CHECK) == 0
                sums[width] = 0.0
                for i in range(rows if audit else 0):
                    sums[width] += mass[i] * math.log(norms[i])
                add_up(table, board, sums, span, rank, members)

                misfit = slope = exponent = like(0.0, g)
                for j in range(0, width, LANES):
                    gradient = load(target, j) - load(sums, j)
                    misfit, slope = misfit + magnitude(gradient), fma(gradient, load(move, j), slope)
                    exponent = fma(load(sums, j), magnitude(load(g, j)), exponent)
                error = total(misfit) / whole_mass
                estimate = error * whole_mass * price
                if rho > 0:
                    misfit = like(0.0, g)
                    for j in range(0, width, LANES):
                        wanted_lanes, held = load(target, j), load(sums, j)
                        misfit = misfit + (wanted_lanes - held) * (wanted_lanes - held) / (
                            wanted_lanes + held + tiny
                        )
                    estimate = 1.3 * rho * total(misfit)
                resolution = unit + 2.0**-53 * total(exponent) / (whole_mass * level)
                if error < 0.9 * least_error:
                    least_error, progress_at = error, steps
                stalled = not error > resolution or (
                    error < STALL_ERROR * resolution and steps - progress_at > STALL_STEPS
                )
                useless, fallback_level, fallback = fallback > 0 and not error <= COLD_ERROR, fallback, 0.0
                done = (estimate <= goal or stalled) and not useless
                if (done and level <= reg) or steps >= budget:
                    break
                if useless or (
                    level > reg and (done or error <= min(0.05, LEVEL_ERROR * level / (extent + level)))
                ):
                    if useless:
                        fill(g, 0.0, width)
                    level = fallback_level if useless else max(level / ANNEALING, reg)
                    best_value, least_error, drift, restart = -math.inf, math.inf, math.inf, True
                    continue
                if audit:  # go back to the best potential, for some plain steps, if the dual value fell
                    terms = like(0.0, g)
                    for j in range(0, width, LANES):
                        terms = terms + (load(target, j) * -rho if rho > 0 else load(b, j) * load(g, j))
                    value = total(terms) - level * (offset + sums[width])
                    noise = 64 * (
                        resolution * level * whole_mass + 2.0**-53 * (abs(level * offset) + rho * whole_mass)
                    )
                    if value < best_value - noise and steps > plain_until:
                        copy(g, best_g, width)
                        plain_until, drift, restart = steps + _CHECK, math.inf, True
                        continue
                    best_value = value
                    copy(best_g, g, width)

                if restart or total(slope) < 0 or steps < plain_until:
                    age, weight = 0, 1.0
                previous, restart = weight, False
                weight = max(2 / (age + 4), 2 / (1 + math.sqrt(1 + 4 * rho / level)) if rho > 0 else 0.0)
                stride, furthest = 2 * (1 - weight) / weight, like(0.0, g)
                for j in range(0, width, LANES):
                    held, mean = load(sums, j), load(sums, j) if previous == 1.0 else load(average, j)
                    mean = fma(held - mean, previous, mean)
                    store(average, j, mean)
                    lookahead, wanted_lanes = fma(held - mean, weight, mean), load(target, j)
                    change = (wanted_lanes - lookahead) * stride / (wanted_lanes + lookahead + 2 * tiny)
                    change = smaller(larger(change, -STEP_CAP), STEP_CAP)
                    store(move, j, change)
                    store(g, j, fma(change, level, load(g, j)))
                    furthest = larger(furthest, magnitude(load(g, j) - load(anchor, j)))
                drift, age, steps = highest(furthest) / level, age + 1, steps + 1

            if rank == 0:
                result = advance(pointer_at(given[10], float64), instance * m)
                for j in range(m):
                    result[j] = g[j]
                outcome = advance(pointer_at(given[12], float64), instance * 4)
                outcome[0], outcome[1], outcome[2], outcome[3] = (
                    level,
                    estimate,
                    stalled and level <= reg,
                    steps,
                )
            instance = next_instance(table, instance)

    return compile_kernel(body)
