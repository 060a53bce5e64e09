"""A whole TAA game solve per instance: the iteration of `_problems/game/search.py`, checked at every step.

Both products are sums of rows, of the matrix and of its transpose, so unplayed actions cost nothing.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import float64, int32, uint8

from ..._solve.tuning import (
    GAME_STALL_ERROR,
    LARGEST_WEIGHT,
    PROXIMAL_WEIGHT,
    RECENTRE,
    STALL_STEPS,
    WEIGHT_GROWTH,
)
from .simd import (
    LANES,
    Pointer,
    advance,
    copy,
    copy_padded,
    exceeds,
    exp,
    fill,
    fma,
    inline,
    larger,
    like,
    load,
    padded,
    peak,
    pointer_at,
    pointer_like,
    routine,
    store,
    total,
)
from .team import ARGUMENTS, add_up, compile_kernel, join, next_instance

VECTORS = 14
"""Float64 vectors of scratch per player and thread."""
_ILLEGAL = -1e300
_ROUND = 4


@routine
def _combine(
    matrix: Pointer,
    weights: Pointer,
    sign: float,
    first: int,
    count: int,
    width: int,
    partial: Pointer,
    out: Pointer,
) -> None:
    """`out = sign * weights[first : first + count] @ matrix`, four played rows at a time."""
    played, listed = pointer_like(advance(partial, width), int32), 0
    for i in range(count):  # without a branch, which would be mispredicted half the time
        played[listed] = i
        listed += weights[first + i] > 1e-20
    played[listed] = played[listed + 1] = played[listed + 2] = 0
    fill(partial, 0.0, width)
    for k in range(0, listed, 4):
        i0, i1, i2, i3 = played[k], played[k + 1], played[k + 2], played[k + 3]
        w0, w1 = weights[first + i0], weights[first + i1] * (k + 1 < listed)
        w2, w3 = weights[first + i2] * (k + 2 < listed), weights[first + i3] * (k + 3 < listed)
        for j in range(0, width, LANES):
            lanes = fma(
                load(matrix, i1 * width + j), w1, fma(load(matrix, i0 * width + j), w0, load(partial, j))
            )
            store(
                partial,
                j,
                fma(load(matrix, i3 * width + j), w3, fma(load(matrix, i2 * width + j), w2, lanes)),
            )
    for j in range(0, width, LANES):
        store(out, j, load(partial, j) * sign)


@routine
def _reply(
    out: Pointer,
    gains: Pointer,
    barrier: Pointer,
    centre: Pointer,
    heat: float,
    proximal: float,
    width: int,
) -> float:
    """The best reply to `gains`; under a temperature, also returns its value.

    The entry after the end of `centre` holds the projection's last threshold.
    """
    for j in range(0, width, LANES):
        pull = load(barrier, j) if heat > 0 else load(barrier, j) + load(centre, j)
        store(out, j, fma(load(gains, j), 1 / (heat if heat > 0 else proximal), pull))
    top = peak(out, width)
    if heat > 0:
        mass = like(0.0, out)
        for j in range(0, width, LANES):
            shifted = load(out, j) - top
            store(out, j, exp(larger(shifted, -300.0)) * exceeds(shifted, -300.0))
            mass = mass + load(out, j)
        for j in range(0, width, LANES):
            store(out, j, load(out, j) * (1 / total(mass)))
        return heat * (top + math.log(total(mass)))
    threshold, played = centre[width], -1.0
    for sweep in range(width + 2):  # Michelot's algorithm, from the threshold that this player had last
        mass = count = like(0.0, out)
        for j in range(0, width, LANES):
            shifted = load(out, j) - top
            inside = exceeds(shifted, threshold)
            mass, count = fma(inside, shifted, mass), count + inside
        if total(count) == played:
            break
        played = total(count)
        threshold = max(threshold if sweep else -1.0, (total(mass) - 1) / played)
    centre[width] = threshold
    for j in range(0, width, LANES):
        store(out, j, larger(load(out, j) - top - threshold, 0.0))
    return 0.0


@inline
def _blend(out: Pointer, old: Pointer, new: Pointer, weight: float, width: int) -> None:
    for j in range(0, width, LANES):
        store(out, j, fma(load(new, j) - load(old, j), weight, load(old, j)))


@inline
def _paired(x: Pointer, y: Pointer, u: Pointer, v: Pointer, width: int) -> float:
    """`<x - y, u - v>`"""
    lanes = like(0.0, x)
    for j in range(0, width, LANES):
        lanes = fma(load(x, j) - load(y, j), load(u, j) - load(v, j), lanes)
    return total(lanes)


@routine
def _regret(
    strategy: Pointer, gains: Pointer, barrier: Pointer, scratch: Pointer, heat: float, width: int
) -> float:
    """What a best reply to `gains` would add to `strategy`'s value."""
    if heat > 0:
        regret = _reply(scratch, gains, barrier, barrier, heat, 1.0, width)
        for j in range(width):
            if strategy[j] > 0:
                regret -= strategy[j] * (gains[j] - heat * math.log(strategy[j]))
        return regret
    earned = like(0.0, gains)
    for j in range(0, width, LANES):
        store(scratch, j, load(gains, j) + load(barrier, j))
        earned = fma(load(strategy, j), load(gains, j), earned)
    return peak(scratch, width) - total(earned)


@inline
def _vectors(base: Pointer, width: int, first: int) -> tuple:
    """Seven consecutive scratch vectors."""
    p = advance(base, first * width)
    return (
        p,
        advance(p, width),
        advance(p, 2 * width),
        advance(p, 3 * width),
        advance(p, 4 * width),
        advance(p, 5 * width),
        advance(p, 6 * width),
    )


@functools.cache
def game_kernel(wide_matrix: bool) -> Any:
    matrix_type, unit = (np.float64, 2.0**-53) if wide_matrix else (np.float32, 2.0**-24)

    def body(table: Pointer) -> None:
        given = advance(table, ARGUMENTS)
        size, n, m, matrix_stride, wide_stride, narrow_stride = (
            given[0],
            given[1],
            given[2],
            given[3],
            given[4],
            given[5],
        )
        thread, rank, members = join(table)
        tall, broad = padded(n), padded(m)
        row_share, col_share = (n + members - 1) // members, (m + members - 1) // members
        top, left = min(rank * row_share, n), min(rank * col_share, m)
        rows, cols = min(row_share, n - top), min(col_share, m - left)
        wide = advance(pointer_at(given[13], float64), thread * wide_stride)
        matrix = advance(pointer_at(given[14], matrix_type), thread * narrow_stride)
        transposed = advance(matrix, row_share * broad)
        partial, board = advance(transposed, col_share * tall), pointer_at(given[15], float64)
        # x is the row player's response and y its average; u and v are what they offer the column player.
        x, y, payoffs, x_new, payoffs_new, _, row_barrier = _vectors(wide, tall, 0)
        row_scratch, best_row, zero_row, _, _, row_centre, _ = _vectors(wide, tall, 7)
        z, u, v, u_new, v_new, _, col_barrier = _vectors(advance(wide, VECTORS * tall), broad, 0)
        col_scratch, best_col, zero_col, lookahead, answer, col_centre, _ = _vectors(
            advance(wide, VECTORS * tall), broad, 7
        )
        fill(zero_row, 0.0, tall)
        fill(zero_col, 0.0, broad)

        instance = next_instance(table, -1)
        while instance < size:
            payoff = advance(pointer_at(given[6], matrix_type), instance * matrix_stride)
            for i in range(rows):
                copy_padded(advance(matrix, i * broad), advance(payoff, (top + i) * m), m, 0.0)
            for j in range(cols):
                store(transposed, (j + 1) * tall - LANES, 0.0)
            for block in range(0, n, LANES):
                for j in range(cols):
                    for i in range(block, min(block + LANES, n)):
                        transposed[j * tall + i] = payoff[i * m + left + j]
            fill(row_barrier, _ILLEGAL, tall)
            fill(col_barrier, _ILLEGAL, broad)
            for i in range(n):
                row_barrier[i] *= 1 - pointer_at(given[7], uint8)[instance * n + i]
            for j in range(m):
                col_barrier[j] *= 1 - pointer_at(given[8], uint8)[instance * m + j]
            row_result = advance(pointer_at(given[9], float64), instance * n)
            col_result = advance(pointer_at(given[10], float64), instance * m)
            copy_padded(y, row_result, n, 0.0)
            copy_padded(z, col_result, m, 0.0)
            task = advance(pointer_at(given[11], float64), instance * 5)
            row_heat, col_heat, goal, proximal, budget = task[0], task[1], task[2], task[3], task[4]
            exact, noise = row_heat == 0 or col_heat == 0, 1e-15 * (row_heat + col_heat) + 1e-30
            _combine(matrix, y, -1.0, top, rows, broad, partial, v)
            add_up(table, board, v, broad, rank, members)
            _combine(transposed, z, 1.0, left, cols, tall, partial, payoffs)
            add_up(table, board, payoffs, tall, rank, members)
            row_centre[tall] = col_centre[broad] = -1.0
            weight, steps, progress_at, new_round, stalled = 0.5, 0, 0, True, False
            best_gap = least_gap = round_gap = math.inf

            while True:
                if steps % _ROUND == 0 or steps >= budget:
                    gap = _regret(y, payoffs, row_barrier, row_scratch, row_heat, tall)
                    gap += _regret(z, v, col_barrier, col_scratch, col_heat, broad)
                    if gap < best_gap or steps == 0:
                        best_gap = gap
                        copy(best_row, y, tall)
                        copy(best_col, z, broad)
                    if gap < 0.9 * least_gap:
                        least_gap, progress_at = gap, steps
                    stalled = least_gap < GAME_STALL_ERROR * unit and steps - progress_at > STALL_STEPS
                    if best_gap <= goal or stalled or steps >= budget:
                        break
                    if exact and not new_round:
                        residual = moved = 0.0
                        if row_heat > 0:
                            residual += _regret(y, payoffs, row_barrier, row_scratch, row_heat, tall)
                        else:
                            residual += proximal / 2 * _paired(x, y, x, y, tall)
                            moved += proximal / 2 * _paired(y, row_centre, y, row_centre, tall)
                        if col_heat > 0:
                            residual += _regret(z, v, col_barrier, col_scratch, col_heat, broad)
                        else:
                            _reply(answer, v, col_barrier, col_centre, 0.0, proximal, broad)
                            residual += proximal / 2 * _paired(z, answer, z, answer, broad)
                            moved += proximal / 2 * _paired(z, col_centre, z, col_centre, broad)
                        if residual <= RECENTRE**2 * moved + noise:
                            factor = (
                                0.5
                                if gap > round_gap / 2
                                else 1.5
                                if gap < round_gap / 5 and round_gap < math.inf
                                else 1.0
                            )
                            adapted = max(proximal * factor, min(gap, PROXIMAL_WEIGHT), 1e-12)
                            weight, proximal, round_gap, new_round = (
                                min(weight * adapted / proximal, 0.5),
                                adapted,
                                gap,
                                True,
                            )
                if new_round:
                    copy(row_centre, y, tall)
                    copy(col_centre, z, broad)
                    row_value = _reply(x, payoffs, row_barrier, row_centre, row_heat, proximal, tall)
                    _combine(matrix, x, -1.0, top, rows, broad, partial, u)
                    add_up(table, board, u, broad, rank, members)
                    new_round = False

                _blend(lookahead, v, u, weight, broad)
                col_value = _reply(answer, lookahead, col_barrier, col_centre, col_heat, proximal, broad)
                _combine(transposed, answer, 1.0, left, cols, tall, partial, payoffs_new)
                add_up(table, board, payoffs_new, tall, rank, members)
                _blend(payoffs_new, payoffs, payoffs_new, weight, tall)
                new_row_value = _reply(x_new, payoffs_new, row_barrier, row_centre, row_heat, proximal, tall)
                _combine(matrix, x_new, -1.0, top, rows, broad, partial, u_new)
                add_up(table, board, u_new, broad, rank, members)
                _blend(v_new, v, u_new, weight, broad)
                new_col_value = _reply(col_scratch, v_new, col_barrier, col_centre, col_heat, proximal, broad)
                # The Bregman divergences of entropy come from the replies' values, until those cancel.
                bending = _paired(col_scratch, answer, v_new, lookahead, broad) / 2
                if col_heat > 0 and bending > 1e-9 * (1 + col_heat):
                    bending = new_col_value - col_value - _paired(answer, zero_col, v_new, lookahead, broad)
                room = proximal / 2 * _paired(x_new, x, x_new, x, tall)
                if row_heat > 0:
                    room = _paired(x_new, x, payoffs_new, payoffs, tall) / 2
                    if room > 1e-9 * (1 + row_heat):
                        room = (
                            row_value - new_row_value + _paired(x_new, zero_row, payoffs_new, payoffs, tall)
                        )
                if bending <= (1 - weight) * room + 1e-30 or weight <= 1e-9:
                    _blend(y, y, x_new, weight, tall)
                    _blend(z, z, answer, weight, broad)
                    x, x_new, payoffs, payoffs_new = x_new, x, payoffs_new, payoffs
                    u, u_new, v, v_new = u_new, u, v_new, v
                    weight, row_value = min(weight * WEIGHT_GROWTH, LARGEST_WEIGHT), new_row_value
                else:
                    weight = max(weight / 2, 1e-9)
                steps += 1

            if rank == 0:
                for i in range(n):
                    row_result[i] = best_row[i]
                for j in range(m):
                    col_result[j] = best_col[j]
                outcome = advance(pointer_at(given[12], float64), instance * 4)
                outcome[0], outcome[1], outcome[2], outcome[3] = best_gap, proximal, stalled, steps
            instance = next_instance(table, instance)

    return compile_kernel(body)
