"""A whole TAA game solve in one program, with the payoffs in registers.

It takes the steps of `_kernels/cpu/game.py`.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from . import constants as c


class Player(NamedTuple):
    legal: tl.tensor
    temperature: tl.tensor
    centre: tl.tensor
    """Of the proximal term."""


class Iterate(NamedTuple):
    """What a step replaces if it is accepted."""

    response: tl.tensor
    row_gains: tl.tensor
    col_gains: tl.tensor
    response_gains: tl.tensor


@triton.jit
def solve_game(
    matrices: tl.tensor,
    row_masks: tl.tensor,
    col_masks: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    task_row_temperature: tl.tensor,
    task_col_temperature: tl.tensor,
    task_goal: tl.tensor,
    task_proximal: tl.tensor,
    task_budget: tl.tensor,
    report_estimate: tl.tensor,
    report_proximal: tl.tensor,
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
        matrices + instance * stride + i[:, None] * m + j[None, :],
        (i[:, None] < n) & (j[None, :] < m),
    )
    row, col, gap, proximal, stalled, steps = _solve(
        matrix=tl.load(entries, inside, 0.0),
        row_legal=tl.load(row_masks + instance * n + i, i < n, 0) != 0,
        col_legal=tl.load(col_masks + instance * m + j, j < m, 0) != 0,
        row=tl.load(rows + instance * n + i, i < n, 0.0),
        col=tl.load(cols + instance * m + j, j < m, 0.0),
        row_temperature=tl.load(task_row_temperature + instance),
        col_temperature=tl.load(task_col_temperature + instance),
        goal=tl.load(task_goal + instance),
        proximal=tl.load(task_proximal + instance),
        budget=tl.load(task_budget + instance),
        UNIT=c.DOUBLE_UNIT if WIDE else c.SINGLE_UNIT,
    )
    tl.store(rows + instance * n + i, row, i < n)
    tl.store(cols + instance * m + j, col, j < m)
    tl.store(report_estimate + instance, gap)
    tl.store(report_proximal + instance, proximal)
    tl.store(report_stalled + instance, stalled.to(tl.float64))
    tl.store(report_steps + instance, steps)


@triton.jit
def _solve(
    matrix: tl.tensor,
    row_legal: tl.tensor,
    col_legal: tl.tensor,
    row: tl.tensor,
    col: tl.tensor,
    row_temperature: tl.tensor,
    col_temperature: tl.tensor,
    goal: tl.tensor,
    proximal: tl.tensor,
    budget: tl.tensor,
    UNIT: tl.constexpr,
) -> tuple:
    has_rounds, zero = (row_temperature == 0) | (col_temperature == 0), 0 * goal
    row_gains, col_gains = _row_gains(matrix, col), _col_gains(matrix, row)
    # Copies, since Triton does not carry a variable through a loop if it starts as another's alias.
    response, response_gains = row + 0, col_gains + 0
    row_centre, col_centre, best_row, best_col = row + 0, col + 0, row + 0, col + 0
    weight, steps, progress_at = zero + c.FIRST_WEIGHT, zero + 0, zero + 0
    best_gap, least_gap, round_gap = zero + float("inf"), zero + float("inf"), zero + float("inf")
    running, stalled = budget >= 0, budget < 0
    while running:
        rows, cols = (
            Player(row_legal, row_temperature, row_centre),
            Player(col_legal, col_temperature, col_centre),
        )
        gap = _measure(rows, cols, row, col, row_gains, col_gains)
        best_row, best_col = tl.where(gap < best_gap, row, best_row), tl.where(gap < best_gap, col, best_col)
        best_gap = tl.minimum(gap, best_gap)
        stalled, least_gap, progress_at = _is_stalled(gap, least_gap, progress_at, steps, UNIT)
        running, ended = (best_gap > goal) & ~stalled & (steps < budget), steps == 0
        if has_rounds & (steps > 0) & (steps == c.ROUND_INTERVAL * tl.floor(steps / c.ROUND_INTERVAL)):
            ended = _round_has_ended(rows, cols, row, col, response, col_gains, proximal)
        if ended:
            weight, proximal = _adapt_proximal(weight, proximal, gap, round_gap)
            round_gap, row_centre, col_centre = tl.where(steps > 0, gap, round_gap), row, col
            response = _reply(Player(row_legal, row_temperature, row_centre), row_gains, proximal)
            response_gains = _col_gains(matrix, response)
        if running:
            rows, cols = (
                Player(row_legal, row_temperature, row_centre),
                Player(col_legal, col_temperature, col_centre),
            )
            now = Iterate(response, row_gains, col_gains, response_gains)
            accepted, answer, trial = _step(matrix, rows, cols, now, weight, proximal)
            if accepted:
                response, row_gains, col_gains, response_gains = trial
                row, col = row + weight * (response - row), col + weight * (answer - col)
            weight = tl.where(accepted, tl.minimum(weight * c.WEIGHT_GROWTH, c.LARGEST_WEIGHT), weight / 2)
            steps += 1
    return best_row, best_col, best_gap, proximal, stalled, steps


@triton.jit
def _measure(
    rows: Player, cols: Player, row: tl.tensor, col: tl.tensor, row_gains: tl.tensor, col_gains: tl.tensor
) -> tl.tensor:
    return _regret(rows, row, row_gains) + _regret(cols, col, col_gains)


@triton.jit
def _is_stalled(
    gap: tl.tensor, least_gap: tl.tensor, progress_at: tl.tensor, steps: tl.tensor, UNIT: tl.constexpr
) -> tuple:
    """Also returns the new `least_gap` and `progress_at`."""
    fell = gap < c.PROGRESS * least_gap
    least_gap, progress_at = tl.where(fell, gap, least_gap), tl.where(fell, steps, progress_at)
    return (
        (least_gap < c.GAME_STALL_ERROR * UNIT) & (steps - progress_at > c.STALL_STEPS),
        least_gap,
        progress_at,
    )


@triton.jit
def _round_has_ended(
    rows: Player,
    cols: Player,
    row: tl.tensor,
    col: tl.tensor,
    response: tl.tensor,
    gains: tl.tensor,
    proximal: tl.tensor,
) -> tl.tensor:
    """`gains` are the column player's."""
    answer = _reply(cols, gains, proximal)
    residual = _divergence(rows, row, response, proximal) + _divergence(cols, col, answer, proximal)
    moved = _moved(rows, row, proximal) + _moved(cols, col, proximal)
    return residual <= c.RECENTRE * c.RECENTRE * moved + _noise(rows, cols)


@triton.jit
def _adapt_proximal(weight: tl.tensor, proximal: tl.tensor, gap: tl.tensor, round_gap: tl.tensor) -> tuple:
    fast = (gap < round_gap / c.FAST_ROUND) & (round_gap < float("inf"))
    adapted = proximal * tl.where(gap > round_gap / c.SLOW_ROUND, 0.5, tl.where(fast, 1.5, 1.0))
    adapted = tl.maximum(adapted, tl.maximum(tl.minimum(gap, c.PROXIMAL_WEIGHT), c.LEAST_PROXIMAL_WEIGHT))
    return tl.minimum(weight * adapted / proximal, c.FIRST_WEIGHT), adapted


@triton.jit
def _step(
    matrix: tl.tensor, rows: Player, cols: Player, now: Iterate, weight: tl.tensor, proximal: tl.tensor
) -> tuple:
    """TAA. Returns whether the proof covers the step, the column player's answer, and the new iterate."""
    response, row_gains, col_gains, response_gains = now
    lookahead = col_gains + weight * (response_gains - col_gains)
    answer = _reply(cols, lookahead, proximal)
    row_gains = row_gains + weight * (_row_gains(matrix, answer) - row_gains)
    new_response = _reply(rows, row_gains, proximal)
    response_gains = _col_gains(matrix, new_response)
    col_gains = col_gains + weight * (response_gains - col_gains)
    bending = _bending(cols, lookahead, answer, col_gains, proximal)
    room = _divergence(rows, new_response, response, proximal)
    accepted = (bending <= (1 - weight) * room + _noise(rows, cols)) | (weight <= c.LEAST_WEIGHT)
    return accepted, answer, Iterate(new_response, row_gains, col_gains, response_gains)


@triton.jit
def _bending(
    cols: Player, lookahead: tl.tensor, answer: tl.tensor, gains: tl.tensor, proximal: tl.tensor
) -> tl.tensor:
    """`D_f(new average | lookahead)`, or without a temperature the mean of both divergences."""
    after = _reply(cols, gains, proximal)
    mean = tl.sum((after - answer) * (gains - lookahead)) / 2
    return tl.where(cols.temperature > 0, _divergence(cols, answer, after, proximal), mean)


@triton.jit
def _moved(player: Player, strategy: tl.tensor, proximal: tl.tensor) -> tl.tensor:
    offset = strategy - player.centre
    return tl.where(player.temperature > 0, 0.0, tl.sum(proximal / 2 * offset * offset))


@triton.jit
def _noise(rows: Player, cols: Player) -> tl.tensor:
    return 4e-16 * (rows.temperature + cols.temperature) + 1e-30


@triton.jit
def _reply(player: Player, gains: tl.tensor, proximal: tl.tensor) -> tl.tensor:
    legal, temperature, centre = player
    point = tl.where(
        legal,
        tl.where(temperature > 0, 0.0, centre) + gains / tl.where(temperature > 0, temperature, proximal),
        -float("inf"),
    )
    point -= tl.max(point)
    if temperature > 0:
        reply = tl.exp(point) / tl.sum(tl.exp(point))
    else:  # Michelot's algorithm
        threshold, previous = 0 * temperature - 1, 0 * temperature - 2
        while threshold > previous:
            inside, previous = point > threshold, threshold
            threshold = (tl.sum(tl.where(inside, point, 0.0)) - 1) / tl.sum(inside.to(tl.float64))
        reply = tl.maximum(point - previous, 0.0)
    return reply


@triton.jit
def _divergence(player: Player, new: tl.tensor, old: tl.tensor, proximal: tl.tensor) -> tl.tensor:
    temperature = player.temperature
    entropic = temperature * new * (tl.log(new + 1e-300) - tl.log(old + 1e-300))
    return tl.sum(tl.where(temperature > 0, entropic, proximal / 2 * (new - old) * (new - old)))


@triton.jit
def _regret(player: Player, strategy: tl.tensor, gains: tl.tensor) -> tl.tensor:
    legal, temperature = player.legal, player.temperature
    shortfall = tl.max(tl.where(legal, gains, -float("inf"))) - gains
    softened = tl.log(
        tl.sum(
            tl.exp(tl.where(legal, -shortfall / tl.where(temperature > 0, temperature, 1.0), -float("inf")))
        )
    )
    return temperature * softened + tl.sum(strategy * (shortfall + temperature * tl.log(strategy + 1e-300)))


@triton.jit
def _row_gains(matrix: tl.tensor, col: tl.tensor) -> tl.tensor:
    return tl.sum(matrix * col.to(matrix.dtype)[None, :], 1).to(tl.float64)


@triton.jit
def _col_gains(matrix: tl.tensor, row: tl.tensor) -> tl.tensor:
    return -tl.sum(matrix * row.to(matrix.dtype)[:, None], 0).to(tl.float64)
