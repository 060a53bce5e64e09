"""The scaling kernels: a whole search, and its steps one by one. Only the first and last use float64."""

from typing import NamedTuple

import triton
import triton.language as tl

from . import constants as c
from . import pairs
from .marginals import respond
from .memory import fields, instance_index, read, read_after_all, write
from .records import PENALISED, Control, Given, Memory, Space, Task, control_of, space_of, task_of
from .search import advance, advance_symmetric, match_totals, set_potential
from .sweep import Cost, sweep_band

START, RESPOND, ADVANCE, FINISH = map(tl.constexpr, range(4))


class Sizes(NamedTuple):
    n: tl.tensor
    m: tl.tensor
    dims: tl.tensor
    is_batched: tl.tensor
    """0 if the batch shares the cost."""
    row_parts: tl.tensor
    column_parts: tl.tensor


@triton.jit(do_not_specialize=Sizes._fields)
def search_resident(
    given: Given,
    memory: Memory,
    n: tl.tensor,
    m: tl.tensor,
    dims: tl.tensor,
    is_batched: tl.tensor,
    row_parts: tl.tensor,
    column_parts: tl.tensor,
    COST: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SYMMETRIC: tl.constexpr,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    # Both parts are 1. As constants they would leave loops dead, on which Triton 3.5 fails.
    rows, columns = space_of(memory.rows, n, row_parts), space_of(memory.columns, m, column_parts)
    at = control_of(memory)
    forwards, backwards = _costs(given, n, m, dims, is_batched)
    _start(given, at, rows, columns, SYMMETRIC, BLOCK)
    while read_after_all(at.running) > 0:
        temperature = tl.load(at.temperature)
        _sweep(forwards, rows, columns, temperature, COST, TILE)
        if SYMMETRIC:
            advance_symmetric(at, rows, columns, COLUMNS, BLOCK)
        else:
            respond(at, rows, ROWS, BLOCK)
            tl.debug_barrier()
            _sweep(backwards, columns, rows, temperature, COST, TILE)
            advance(at, rows, columns, ROWS, COLUMNS, BLOCK)
    _finish(given, memory, at, columns, ROWS, COLUMNS, SYMMETRIC, BLOCK)


@triton.jit(do_not_specialize=Sizes._fields)
def sweep(
    given: Given,
    memory: Memory,
    n: tl.tensor,
    m: tl.tensor,
    dims: tl.tensor,
    is_batched: tl.tensor,
    row_parts: tl.tensor,
    column_parts: tl.tensor,
    COST: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """The grid is instances by bands by parts. A band takes every so many, if there are too few programs."""
    at, band = control_of(memory), tl.program_id(1)
    rows, columns = space_of(memory.rows, n, row_parts), space_of(memory.columns, m, column_parts)
    forwards, backwards = _costs(given, n, m, dims, is_batched)
    running, temperature = tl.load(at.running) > 0, tl.load(at.temperature)
    while running & (band * TILE < (m if TRANSPOSED else n)):
        if TRANSPOSED:
            sweep_band(backwards, columns, rows, temperature, band, tl.program_id(2), COST, TILE)
        else:
            sweep_band(forwards, rows, columns, temperature, band, tl.program_id(2), COST, TILE)
        band += tl.num_programs(1)


@triton.jit(do_not_specialize=Sizes._fields)
def between_sweeps(
    given: Given,
    memory: Memory,
    n: tl.tensor,
    m: tl.tensor,
    dims: tl.tensor,
    is_batched: tl.tensor,
    row_parts: tl.tensor,
    column_parts: tl.tensor,
    PHASE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SYMMETRIC: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    at = control_of(memory)
    rows, columns = space_of(memory.rows, n, row_parts), space_of(memory.columns, m, column_parts)
    if PHASE == START:
        _start(given, at, rows, columns, SYMMETRIC, BLOCK)
    elif PHASE == FINISH:
        _finish(given, memory, at, columns, ROWS, COLUMNS, SYMMETRIC, BLOCK)
    elif tl.load(at.running) > 0:
        if PHASE == RESPOND:
            respond(at, rows, ROWS, BLOCK)
        elif SYMMETRIC:
            advance_symmetric(at, rows, columns, COLUMNS, BLOCK)
        else:
            advance(at, rows, columns, ROWS, COLUMNS, BLOCK)


@triton.jit
def _costs(given: Given, n: tl.tensor, m: tl.tensor, dims: tl.tensor, is_batched: tl.tensor) -> tuple:
    index = instance_index() * is_batched
    x, y = given.x + index * n * dims, given.y + index * m * dims
    return Cost(x, y, dims), Cost(y, x, dims)


@triton.jit
def _sweep(
    cost: Cost,
    own: Space,
    other: Space,
    temperature: tl.tensor,
    COST: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    band = 0
    while band * TILE < own.count:
        sweep_band(cost, own, other, temperature, band, 0 * band, COST, TILE)
        band += 1
    tl.debug_barrier()


@triton.jit
def _start(
    given: Given, at: Control, rows: Space, columns: Space, SYMMETRIC: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """The memory starts as zeros."""
    dtype: tl.constexpr = at.reg.dtype.element_ty
    task, m, first = Task(*read(task_of(given))), columns.count, 0
    temperature = task.reg if SYMMETRIC else task.temperature
    write(at.running, 1.0)
    write(at.reg, task.reg)
    write(at.temperature, temperature)
    write(at.cold_temperature, task.cold_temperature)
    write(at.stage_error, task.stage_error)
    write(at.goal, task.goal * c.GOAL_MARGIN / task.mass)
    write(at.gap_per_error, task.gap_per_error)
    write(at.rho, task.rho)
    write(at.row_rho, task.row_rho)
    write(at.extent, task.extent)
    write(at.budget, tl.minimum(task.budget, c.MOST_STEPS))
    write(at.least_error, c.INF)
    _load_weights(given.a, rows, task.mass, BLOCK)
    _load_weights(given.b, columns, task.mass, BLOCK)
    while first < m:
        j = first + tl.arange(0, BLOCK)
        reference = tl.load(given.reference + instance_index() * m + j, j < m, 0.0)
        tl.store(columns.at.reference + j, tl.where(reference > -1e30, reference, -c.INF).to(dtype), j < m)
        g = pairs.split(tl.load(given.g + instance_index() * m + j, j < m, 0.0), dtype)
        tl.debug_barrier()
        set_potential(columns, j, g, temperature.to(dtype))
        first += BLOCK


@triton.jit
def _load_weights(weights: tl.tensor, side: Space, mass: tl.tensor, BLOCK: tl.constexpr) -> None:
    first, scale = 0, 1 / mass
    while first < side.count:
        k = first + tl.arange(0, BLOCK)
        own = tl.load(weights + instance_index() * side.count + k, k < side.count, 0.0) * scale
        tl.store(side.at.weights + k, own, k < side.count)
        tl.store(side.at.target + k, own, k < side.count)
        first += BLOCK


@triton.jit
def _finish(
    given: Given,
    memory: Memory,
    at: Control,
    columns: Space,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SYMMETRIC: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    task, now, m, first = Task(*read(task_of(given))), Control(*read(at)), columns.count, 0
    shift = match_totals(now, ROWS)[0] if COLUMNS == PENALISED and not SYMMETRIC else 0 * now.reg
    while first < m:
        j = first + tl.arange(0, BLOCK)
        g = pairs.joined(pairs.load(columns.at.potential, j, m)) + shift.to(tl.float64)
        tl.store(memory.found + instance_index() * m + j, g, j < m)
        first += BLOCK
    temperature, estimate, stalled, steps = fields(memory.reports + instance_index() * 4, 1, 4)
    write(temperature, tl.where(now.temperature <= now.reg, task.reg, now.temperature.to(tl.float64)))
    write(estimate, now.estimate.to(tl.float64) * task.mass)
    write(stalled, now.stalled)
    write(steps, now.steps)
