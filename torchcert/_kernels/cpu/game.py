"""A whole TAA game solve per instance, which takes the steps of `_problems/game/search.py`.

Both products are sums of rows, of the matrix and of its transpose, so unplayed actions cost nothing.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, uint8

from ..._solve import tuning
from ..._solve.tuning import DOUBLE, SINGLE
from ..tasks import GameReport, GameTask
from .batches import BATCH_FIELDS, Batch
from .players import ILLEGAL, Player, Vectors, regret, reply, set_gains
from .records import carve, on_stack, read_record, write_record
from .simd import (
    LANES,
    Address,
    Pointer,
    advance,
    copy,
    copy_exactly,
    copy_padded,
    fill,
    fma,
    inline,
    like,
    load,
    padded,
    pointer_at,
    routine,
    row_at,
    store,
    total,
)
from .team import ARGUMENTS, Team, compile_kernel, join, next_instance

_CANCELLING = 1e-9
"""Below this, a difference of two replies' values has too few digits to serve as a divergence."""


class Given(NamedTuple):
    row_mask: Address
    col_mask: Address
    row: Address
    col: Address
    """The strategies are updated in place."""


class _Iterate(NamedTuple):
    """What a step replaces if it is accepted."""

    response: Pointer
    """The row player's reply to `row_gains`."""
    row_gains: Pointer
    col_gains: Pointer
    """Against the opponent's average."""
    response_gains: Pointer
    """The column player's, against `response`."""


class _Lookahead(NamedTuple):
    gains: Pointer
    answer: Pointer
    """The column player's reply to them."""


_PLAYER_VECTORS, _ITERATE_VECTORS = len(Vectors._fields), len(_Iterate._fields)
VECTORS = 2 * (_PLAYER_VECTORS + _ITERATE_VECTORS) + len(_Lookahead._fields)
"""Of float64 scratch per thread, each of `padded(max(n, m)) + LANES` entries."""


class _Work(NamedTuple):
    team: Team
    rows: Player
    cols: Player
    ahead: _Lookahead


class _State:
    weight: float
    proximal: float
    response_value: float
    steps: int
    best_gap: float
    round_gap: float
    """At the start of this round."""
    least_gap: float
    progress_at: int


_new_state = on_stack(_State)


@inline
def _solve(work: _Work, now: _Iterate, trial: _Iterate, task: GameTask[float], unit: float) -> GameReport:
    state, has_rounds = _new_state(), task.row_temperature == 0 or task.col_temperature == 0
    state.weight, state.proximal = tuning.FIRST_WEIGHT, task.proximal
    state.best_gap = state.round_gap = state.least_gap = math.inf
    set_gains(now.col_gains, work.cols, work.rows.vectors.strategy, work.team)
    set_gains(now.row_gains, work.rows, work.cols.vectors.strategy, work.team)
    while True:
        if state.steps % tuning.ROUND_INTERVAL == 0 or state.steps >= task.budget:
            gap = _measure(work, now, state)
            stalled = _is_stalled(state, gap, unit)
            if state.best_gap <= task.goal or stalled or state.steps >= task.budget:
                return GameReport(state.best_gap, state.proximal, stalled, state.steps)
            ended = has_rounds and state.steps > 0 and _round_has_ended(work, now, state.proximal)
            if ended:
                _adapt_proximal(state, gap)
            if ended or state.steps == 0:
                _start_round(work, now, state)
        if _step(work, now, trial, state):
            now, trial = trial, now
        state.steps += 1


@inline
def _measure(work: _Work, now: _Iterate, state: _State) -> float:
    """The gap of the averages, which are kept if it is the least so far."""
    rows, cols = work.rows, work.cols
    gap = regret(rows, now.row_gains) + regret(cols, now.col_gains)
    if gap < state.best_gap or state.steps == 0:
        state.best_gap = gap
        copy(rows.vectors.best, rows.vectors.strategy, rows.width)
        copy(cols.vectors.best, cols.vectors.strategy, cols.width)
    return gap


@inline
def _is_stalled(state: _State, gap: float, unit: float) -> bool:
    if gap < tuning.PROGRESS * state.least_gap:
        state.least_gap, state.progress_at = gap, state.steps
    stopped = state.steps - state.progress_at > tuning.STALL_STEPS
    return state.least_gap < tuning.GAME_STALL_ERROR * unit and stopped


@inline
def _round_has_ended(work: _Work, now: _Iterate, proximal: float) -> bool:
    rows, cols, answer = work.rows, work.cols, work.ahead.answer
    if cols.temperature == 0:
        reply(answer, cols, now.col_gains, proximal)
    row_residual, row_moved = _round_progress(rows, now.row_gains, now.response, proximal)
    col_residual, col_moved = _round_progress(cols, now.col_gains, answer, proximal)
    noise = 1e-15 * (rows.temperature + cols.temperature) + 1e-30
    return row_residual + col_residual <= tuning.RECENTRE**2 * (row_moved + col_moved) + noise


@inline
def _round_progress(player: Player, gains: Pointer, answer: Pointer, proximal: float) -> tuple[float, float]:
    """How far a player's strategy is from its `answer` to `gains`, and from the round's centre."""
    if player.temperature > 0:
        return regret(player, gains), 0.0
    strategy, centre = player.vectors.strategy, player.vectors.centre
    residual = _paired(strategy, answer, strategy, answer, player.width)
    return proximal / 2 * residual, proximal / 2 * _paired(strategy, centre, strategy, centre, player.width)


@inline
def _adapt_proximal(state: _State, gap: float) -> None:
    factor = 1.0
    if gap > state.round_gap / tuning.SLOW_ROUND:
        factor = 0.5
    elif gap < state.round_gap / tuning.FAST_ROUND and state.round_gap < math.inf:
        factor = 1.5
    proximal = max(state.proximal * factor, min(gap, tuning.PROXIMAL_WEIGHT), tuning.LEAST_PROXIMAL_WEIGHT)
    state.weight = min(state.weight * proximal / state.proximal, tuning.FIRST_WEIGHT)
    state.proximal, state.round_gap = proximal, gap


@inline
def _start_round(work: _Work, now: _Iterate, state: _State) -> None:
    rows, cols = work.rows, work.cols
    copy(rows.vectors.centre, rows.vectors.strategy, rows.width)
    copy(cols.vectors.centre, cols.vectors.strategy, cols.width)
    state.response_value = reply(now.response, rows, now.row_gains, state.proximal)
    set_gains(now.response_gains, cols, now.response, work.team)


@inline
def _step(work: _Work, now: _Iterate, trial: _Iterate, state: _State) -> bool:
    """TAA into `trial`. Returns whether the convergence proof covers it, and only then moves the averages."""
    rows, cols, ahead, weight, proximal = work.rows, work.cols, work.ahead, state.weight, state.proximal
    _blend(ahead.gains, now.col_gains, now.response_gains, weight, cols.width)
    answer_value = reply(ahead.answer, cols, ahead.gains, proximal)
    set_gains(trial.row_gains, rows, ahead.answer, work.team)
    _blend(trial.row_gains, now.row_gains, trial.row_gains, weight, rows.width)
    response_value = reply(trial.response, rows, trial.row_gains, proximal)
    set_gains(trial.response_gains, cols, trial.response, work.team)
    _blend(trial.col_gains, now.col_gains, trial.response_gains, weight, cols.width)

    bending = _bending(cols, ahead, answer_value, trial.col_gains, proximal)
    room = _room(rows, now, trial, state.response_value - response_value, proximal)
    if not (bending <= (1 - weight) * room + 1e-30 or weight <= tuning.LEAST_WEIGHT):
        state.weight = max(weight / 2, tuning.LEAST_WEIGHT)
        return False
    _blend(rows.vectors.strategy, rows.vectors.strategy, trial.response, weight, rows.width)
    _blend(cols.vectors.strategy, cols.vectors.strategy, ahead.answer, weight, cols.width)
    state.weight, state.response_value = (
        min(weight * tuning.WEIGHT_GROWTH, tuning.LARGEST_WEIGHT),
        response_value,
    )
    return True


@inline
def _bending(cols: Player, ahead: _Lookahead, answer_value: float, gains: Pointer, proximal: float) -> float:
    """`D_f(new average | lookahead)`, or the mean of both divergences where that is more accurate."""
    value = reply(cols.vectors.spare, cols, gains, proximal)
    mean = _paired(cols.vectors.spare, ahead.answer, gains, ahead.gains, cols.width) / 2
    if cols.temperature > 0 and mean > _CANCELLING * (1 + cols.temperature):
        return value - answer_value - _along(ahead.answer, gains, ahead.gains, cols.width)
    return mean


@inline
def _room(rows: Player, now: _Iterate, trial: _Iterate, lost_value: float, proximal: float) -> float:
    """`alpha D_w(new response | response)`, likewise."""
    if rows.temperature == 0:
        return proximal / 2 * _paired(trial.response, now.response, trial.response, now.response, rows.width)
    mean = _paired(trial.response, now.response, trial.row_gains, now.row_gains, rows.width) / 2
    if mean > _CANCELLING * (1 + rows.temperature):
        return lost_value + _along(trial.response, trial.row_gains, now.row_gains, rows.width)
    return mean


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


@inline
def _along(x: Pointer, u: Pointer, v: Pointer, width: int) -> float:
    """`<x, u - v>`"""
    lanes = like(0.0, x)
    for j in range(0, width, LANES):
        lanes = fma(load(x, j), load(u, j) - load(v, j), lanes)
    return total(lanes)


@inline
def _lay_out(wide: Pointer, narrow: Pointer, n: int, m: int, task: GameTask, team: Team) -> tuple:
    """This thread's work and two iterates. `narrow` holds its share of the matrix and of the transpose."""
    tall, broad = padded(n), padded(m)
    row_share, col_share = (n + team.members - 1) // team.members, (m + team.members - 1) // team.members
    top, left = min(team.rank * row_share, n), min(team.rank * col_share, m)
    transposed, span = advance(narrow, row_share * broad), max(tall, broad) + LANES
    partial, iterates = advance(transposed, col_share * tall), advance(wide, 2 * _PLAYER_VECTORS * span)
    own = carve(wide, span, Vectors), carve(advance(wide, _PLAYER_VECTORS * span), span, Vectors)
    rows = Player(
        own[0], task.row_temperature, tall, transposed, left, min(col_share, m - left), 1.0, partial
    )
    cols = Player(own[1], task.col_temperature, broad, narrow, top, min(row_share, n - top), -1.0, partial)
    now, trial = (
        carve(iterates, span, _Iterate),
        carve(advance(iterates, _ITERATE_VECTORS * span), span, _Iterate),
    )
    ahead = carve(advance(iterates, 2 * _ITERATE_VECTORS * span), span, _Lookahead)
    return _Work(team, rows, cols, ahead), now, trial


@routine
def _load_payoffs(rows: Player, cols: Player, payoff: Pointer, n: int, m: int) -> None:
    for i in range(cols.actions):
        copy_padded(advance(cols.payoffs, i * cols.width), advance(payoff, (cols.first + i) * m), m, 0.0)
    for j in range(rows.actions):
        store(rows.payoffs, (j + 1) * rows.width - LANES, 0.0)
    for block in range(0, n, LANES):
        for j in range(rows.actions):
            for i in range(block, min(block + LANES, n)):
                rows.payoffs[j * rows.width + i] = payoff[i * m + rows.first + j]


@routine
def _load_player(own: Vectors, masks: Address, strategies: Address, instance: int, count: int) -> None:
    legal = advance(pointer_at(masks, uint8), instance * count)
    fill(own.log_legal, ILLEGAL, padded(count))
    for i in range(count):
        own.log_legal[i] *= 1 - legal[i]
    copy_padded(own.strategy, row_at(strategies, instance, count), count, 0.0)
    own.centre[padded(count)] = -1.0


@functools.cache
def game_kernel(wide_matrix: bool) -> Any:
    matrix_type, unit = (np.float64, DOUBLE.unit) if wide_matrix else (np.float32, SINGLE.unit)

    def body(table: Pointer) -> None:
        batch = read_record(advance(table, ARGUMENTS), 0, Batch)
        given = read_record(advance(table, ARGUMENTS + BATCH_FIELDS), 0, Given)
        team, n, m = join(table, batch.board), batch.n, batch.m
        wide = row_at(batch.wide, team.thread, batch.wide_stride)
        narrow = advance(pointer_at(batch.narrow, matrix_type), team.thread * batch.narrow_stride)
        instance = next_instance(table, -1)
        while instance < batch.size:
            task = read_record(pointer_at(batch.tasks, float64), instance, GameTask)
            work, now, trial = _lay_out(wide, narrow, n, m, task, team)
            payoff = advance(pointer_at(batch.matrices, matrix_type), instance * batch.matrix_stride)
            _load_payoffs(work.rows, work.cols, payoff, n, m)
            _load_player(work.rows.vectors, given.row_mask, given.row, instance, n)
            _load_player(work.cols.vectors, given.col_mask, given.col, instance, m)
            report = _solve(work, now, trial, task, unit)
            if team.rank == 0:
                copy_exactly(row_at(given.row, instance, n), work.rows.vectors.best, n)
                copy_exactly(row_at(given.col, instance, m), work.cols.vectors.best, m)
                write_record(pointer_at(batch.reports, float64), instance, report)
            instance = next_instance(table, instance)

    return compile_kernel(body)
