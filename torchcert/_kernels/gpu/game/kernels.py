"""The game kernels: a whole search, and its steps one by one. Only the first reads float64."""

from typing import NamedTuple

import triton
import triton.language as tl

from .. import constants as c
from ..memory import instance_index, read, read_after_all, write
from .records import FIRST, Control, Given, Memory, Space, Task, control_of, load, space_of, store, task_of
from .search import advance, multiply_band, respond

START, RESPOND, ADVANCE = map(tl.constexpr, range(3))


class Sizes(NamedTuple):
    n: tl.tensor
    m: tl.tensor
    is_batched: tl.tensor
    """0 if the batch shares the matrix."""
    row_parts: tl.tensor
    col_parts: tl.tensor


@triton.jit(do_not_specialize=Sizes._fields)
def search_resident(
    given: Given,
    memory: Memory,
    n: tl.tensor,
    m: tl.tensor,
    is_batched: tl.tensor,
    row_parts: tl.tensor,
    col_parts: tl.tensor,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    # Both parts are 1. As constants they would leave loops dead, on which Triton 3.5 fails.
    at, rows, cols = (
        control_of(memory),
        space_of(memory.rows, n, row_parts),
        space_of(memory.cols, m, col_parts),
    )
    matrix = given.matrix + instance_index() * is_batched * n * m
    _start(given, at, rows, cols, BLOCK)
    while read_after_all(at.running) > 0:
        _multiply(matrix, rows, cols, False, TILE)
        respond(at, rows, BLOCK)
        tl.debug_barrier()
        _multiply(matrix, cols, rows, True, TILE)
        advance(at, rows, cols, BLOCK)


@triton.jit(do_not_specialize=Sizes._fields)
def multiply(
    given: Given,
    memory: Memory,
    n: tl.tensor,
    m: tl.tensor,
    is_batched: tl.tensor,
    row_parts: tl.tensor,
    col_parts: tl.tensor,
    TRANSPOSED: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """The grid is instances by bands by parts."""
    rows, cols = space_of(memory.rows, n, row_parts), space_of(memory.cols, m, col_parts)
    matrix, band, part = (
        given.matrix + instance_index() * is_batched * n * m,
        tl.program_id(1),
        tl.program_id(2),
    )
    if tl.load(control_of(memory).running) > 0:
        if TRANSPOSED:
            multiply_band(matrix, cols, rows, band, part, True, TILE)
        else:
            multiply_band(matrix, rows, cols, band, part, False, TILE)


@triton.jit(do_not_specialize=Sizes._fields)
def between_products(
    given: Given,
    memory: Memory,
    n: tl.tensor,
    m: tl.tensor,
    is_batched: tl.tensor,
    row_parts: tl.tensor,
    col_parts: tl.tensor,
    PHASE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    at, rows, cols = (
        control_of(memory),
        space_of(memory.rows, n, row_parts),
        space_of(memory.cols, m, col_parts),
    )
    if PHASE == START:
        _start(given, at, rows, cols, BLOCK)
    elif tl.load(at.running) > 0:
        if PHASE == RESPOND:
            respond(at, rows, BLOCK)
        else:
            advance(at, rows, cols, BLOCK)


@triton.jit
def _multiply(
    matrix: tl.tensor, own: Space, other: Space, TRANSPOSED: tl.constexpr, TILE: tl.constexpr
) -> None:
    band = 0
    while band * TILE < own.count:
        multiply_band(matrix, own, other, band, 0 * band, TRANSPOSED, TILE)
        band += 1
    tl.debug_barrier()


@triton.jit
def _start(given: Given, at: Control, rows: Space, cols: Space, BLOCK: tl.constexpr) -> None:
    """The memory starts as zeros."""
    task = Task(*read(task_of(given)))
    write(at.running, 1.0)
    write(at.row_temperature, task.row_temperature)
    write(at.col_temperature, task.col_temperature)
    write(at.goal, task.goal * c.GOAL_MARGIN)
    write(at.proximal, task.proximal)
    write(at.budget, tl.minimum(task.budget, c.MOST_STEPS))
    write(at.purpose, FIRST)
    write(at.weight, c.FIRST_WEIGHT)
    write(at.best_gap, c.INF)
    write(at.least_gap, c.INF)
    write(at.round_gap, c.INF)
    _load_player(given.row_mask, given.row, rows, BLOCK)
    _load_player(given.col_mask, given.col, cols, BLOCK)


@triton.jit
def _load_player(masks: tl.tensor, strategies: tl.tensor, side: Space, BLOCK: tl.constexpr) -> None:
    k, first = tl.arange(0, BLOCK), instance_index() * side.count
    store(side.at.log_legal, side, tl.where(tl.load(masks + first + k, k < side.count, 0) != 0, 0.0, -c.INF))
    strategy = load(strategies + first, side, BLOCK)
    store(side.at.reply, side, strategy)
    store(side.at.best, side, strategy)
