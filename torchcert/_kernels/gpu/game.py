"""A whole TAA game solve in one program, with the payoffs in registers.

It is the iteration of `_kernels/cpu/game.py`, and takes the same tasks.
"""

import triton
import triton.language as tl

from ..._solve import tuning

GROWTH, LARGEST = tl.constexpr(tuning.WEIGHT_GROWTH), tl.constexpr(tuning.LARGEST_WEIGHT)
PROXIMAL_WEIGHT, RECENTRE = tl.constexpr(tuning.PROXIMAL_WEIGHT), tl.constexpr(tuning.RECENTRE)
STALL_ERROR, STALL_STEPS = tl.constexpr(tuning.GAME_STALL_ERROR), tl.constexpr(tuning.STALL_STEPS)


@triton.jit
def _reply(
    gains: tl.tensor, legal: tl.tensor, centre: tl.tensor, heat: tl.tensor, proximal: tl.tensor
) -> tl.tensor:
    point = tl.where(
        legal, tl.where(heat > 0, 0.0, centre) + gains / tl.where(heat > 0, heat, proximal), -float("inf")
    )
    point -= tl.max(point)
    if heat > 0:
        reply = tl.exp(point) / tl.sum(tl.exp(point))
    else:  # Michelot's algorithm
        threshold, previous = 0 * heat - 1, 0 * heat - 2
        while threshold > previous:
            inside, previous = point > threshold, threshold
            threshold = (tl.sum(tl.where(inside, point, 0.0)) - 1) / tl.sum(inside.to(tl.float64))
        reply = tl.maximum(point - previous, 0.0)
    return reply


@triton.jit
def _divergence(new: tl.tensor, old: tl.tensor, heat: tl.tensor, proximal: tl.tensor) -> tl.tensor:
    entropic = heat * new * (tl.log(new + 1e-300) - tl.log(old + 1e-300))
    return tl.sum(tl.where(heat > 0, entropic, proximal / 2 * (new - old) * (new - old)))


@triton.jit
def _regret(strategy: tl.tensor, gains: tl.tensor, legal: tl.tensor, heat: tl.tensor) -> tl.tensor:
    shortfall = tl.max(tl.where(legal, gains, -float("inf"))) - gains
    softened = tl.log(
        tl.sum(tl.exp(tl.where(legal, -shortfall / tl.where(heat > 0, heat, 1.0), -float("inf"))))
    )
    return heat * softened + tl.sum(strategy * (shortfall + heat * tl.log(strategy + 1e-300)))


@triton.jit
def _row_gains(matrix: tl.tensor, col: tl.tensor) -> tl.tensor:
    return tl.sum(matrix * col.to(matrix.dtype)[None, :], 1).to(tl.float64)


@triton.jit
def _col_gains(matrix: tl.tensor, row: tl.tensor) -> tl.tensor:
    return -tl.sum(matrix * row.to(matrix.dtype)[:, None], 0).to(tl.float64)


@triton.jit
def solve_game(
    matrices: tl.tensor,
    row_masks: tl.tensor,
    col_masks: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    tasks: tl.tensor,
    outcomes: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    stride: tl.tensor,
    N: tl.constexpr,
    M: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    unit: tl.constexpr = 2.0**-53 if WIDE else 2.0**-24
    instance, i, j = tl.program_id(0).to(tl.int64), tl.arange(0, N), tl.arange(0, M)
    matrix = tl.load(
        matrices + instance * stride + i[:, None] * m + j[None, :], (i[:, None] < n) & (j[None, :] < m), 0.0
    )
    row_legal = tl.load(row_masks + instance * n + i, i < n, 0) != 0
    col_legal = tl.load(col_masks + instance * m + j, j < m, 0) != 0
    y, z = tl.load(rows + instance * n + i, i < n, 0.0), tl.load(cols + instance * m + j, j < m, 0.0)
    task = tasks + instance * 5
    row_heat, col_heat, goal = tl.load(task), tl.load(task + 1), tl.load(task + 2)
    proximal, budget, zero = tl.load(task + 3), tl.load(task + 4), 0 * goal
    exact, noise = (row_heat == 0) | (col_heat == 0), 4e-16 * (row_heat + col_heat) + 1e-30
    v, payoffs = _col_gains(matrix, y), _row_gains(matrix, z)
    x, u, row_centre, col_centre, best_row, best_col = y, v, y, z, y, z
    weight, steps, progress_at = zero + 0.5, zero, zero
    best_gap, least_gap, round_gap = zero + float("inf"), zero + float("inf"), zero + float("inf")
    running, stalled = budget >= 0, budget < 0
    while running:
        gap = _regret(y, payoffs, row_legal, row_heat) + _regret(z, v, col_legal, col_heat)
        best_row, best_col = tl.where(gap < best_gap, y, best_row), tl.where(gap < best_gap, z, best_col)
        best_gap = tl.minimum(gap, best_gap)
        progress_at = tl.where(gap < 0.9 * least_gap, steps, progress_at)
        least_gap = tl.where(gap < 0.9 * least_gap, gap, least_gap)
        stalled = (least_gap < STALL_ERROR * unit) & (steps - progress_at > STALL_STEPS)
        running = (best_gap > goal) & ~stalled & (steps < budget)
        new_round = steps == 0
        if exact & (steps > 0) & (steps == 4 * tl.floor(steps / 4)):
            reply = _reply(v, col_legal, col_centre, col_heat, proximal)
            residual = _divergence(y, x, row_heat, proximal) + _divergence(z, reply, col_heat, proximal)
            moved = tl.where(row_heat > 0, 0.0, _divergence(y, row_centre, zero, proximal))
            moved += tl.where(col_heat > 0, 0.0, _divergence(z, col_centre, zero, proximal))
            new_round = residual <= RECENTRE * RECENTRE * moved + noise
        if new_round:
            fast = (gap < round_gap / 5) & (round_gap < float("inf"))
            adapted = proximal * tl.where(gap > round_gap / 2, 0.5, tl.where(fast, 1.5, 1.0))
            adapted = tl.maximum(adapted, tl.maximum(tl.minimum(gap, PROXIMAL_WEIGHT), 1e-12))
            weight, proximal = tl.minimum(weight * adapted / proximal, 0.5), adapted
            round_gap, row_centre, col_centre = tl.where(steps > 0, gap, round_gap), y, z
            x = _reply(payoffs, row_legal, row_centre, row_heat, proximal)
            u = _col_gains(matrix, x)
        if running:
            lookahead = v + weight * (u - v)
            answer = _reply(lookahead, col_legal, col_centre, col_heat, proximal)
            payoffs_new = payoffs + weight * (_row_gains(matrix, answer) - payoffs)
            x_new = _reply(payoffs_new, row_legal, row_centre, row_heat, proximal)
            u_new = _col_gains(matrix, x_new)
            v_new = v + weight * (u_new - v)
            after = _reply(v_new, col_legal, col_centre, col_heat, proximal)
            mean_bending = tl.sum((after - answer) * (v_new - lookahead)) / 2
            bending = tl.where(col_heat > 0, _divergence(answer, after, col_heat, proximal), mean_bending)
            if (bending <= (1 - weight) * _divergence(x_new, x, row_heat, proximal) + noise) | (
                weight <= 1e-9
            ):
                y, z = y + weight * (x_new - y), z + weight * (answer - z)
                x, u, v, payoffs = x_new, u_new, v_new, payoffs_new
                weight = tl.minimum(weight * GROWTH, LARGEST)
            else:
                weight = weight / 2
            steps += 1
    tl.store(rows + instance * n + i, best_row, i < n)
    tl.store(cols + instance * m + j, best_col, j < m)
    outcome = outcomes + instance * 4
    tl.store(outcome, best_gap)
    tl.store(outcome + 1, proximal)
    tl.store(outcome + 2, stalled.to(tl.float64))
    tl.store(outcome + 3, steps)
