"""One scaling step on a point-cloud cost: each row of the kernel is formed once, used twice and dropped."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from ..._solve.tuning import DOUBLE, SINGLE
from .records import read_record
from .simd import (
    LANES,
    Address,
    Pointer,
    advance,
    exp,
    fma,
    highest,
    inline,
    larger,
    like,
    load,
    pointer_at,
    root,
    row_at,
    store,
    total,
)
from .team import ARGUMENTS, compile_kernel, next_instance, thread_number


class Sweep(NamedTuple):
    size: int
    n: int
    width: int
    dims: int
    parts: int
    """Each instance's rows are cut into so many, and each part has its own column sums."""
    root: int
    x: Address
    y: Address
    """In blocks of `LANES` points, coordinate by coordinate."""
    logits: Address
    reg: Address
    mass: Address
    log_sums: Address
    columns: Address
    exponents: Address
    kernel: Address
    """The last two are each thread's scratch for one row."""


@inline
def _set_exponents(
    out: Pointer, point: Pointer, y: Pointer, logits: Pointer, scale: float, sweep: Sweep
) -> float:
    """`logits + scale * cost` for one point; returns the largest."""
    tops = like(-math.inf, logits)
    for j in range(0, sweep.width, LANES):
        distance = like(0.0, logits)
        for k in range(sweep.dims):
            offset = load(y, j * sweep.dims + k * LANES) - point[k]
            distance = fma(offset, offset, distance)
        exponent = fma(root(distance) if sweep.root else distance, scale, load(logits, j))
        store(out, j, exponent)
        tops = larger(tops, exponent)
    return highest(tops)


@inline
def _exponentiate(kernel: Pointer, exponents: Pointer, top: float, floor: float, width: int) -> float:
    """Returns the row's sum."""
    sums = like(0.0, kernel)
    for j in range(0, width, LANES):
        entries = exp(larger(like(load(exponents, j) - top, kernel), floor))
        store(kernel, j, entries)
        sums = sums + entries
    return total(sums)


@inline
def _sweep_part(sweep: Sweep, task: int, exponents: Pointer, kernel: Pointer, floor: float) -> None:
    instance, part, n, width = task // sweep.parts, task % sweep.parts, sweep.n, sweep.width
    y, logits = row_at(sweep.y, instance, sweep.dims * width), row_at(sweep.logits, instance, width)
    mass, log_sums = row_at(sweep.mass, instance, n), row_at(sweep.log_sums, instance, n)
    columns, scale = row_at(sweep.columns, task, width), -1 / pointer_at(sweep.reg, float64)[instance]
    for i in range(part * n // sweep.parts, (part + 1) * n // sweep.parts):
        top = _set_exponents(
            exponents, row_at(sweep.x, instance * n + i, sweep.dims), y, logits, scale, sweep
        )
        norm = _exponentiate(kernel, exponents, top, floor, width)
        log_sums[i], weight = top + math.log(float64(norm)), mass[i] / norm
        for j in range(0, width, LANES):
            store(columns, j, fma(like(load(kernel, j), columns), weight, load(columns, j)))


@functools.cache
def cloud_kernel(wide_kernel: bool) -> Any:
    kernel_type, floor = (np.float64, DOUBLE.floor) if wide_kernel else (np.float32, SINGLE.floor)

    def body(table: Pointer) -> None:
        sweep, thread = read_record(advance(table, ARGUMENTS), 0, Sweep), thread_number(table)
        exponents = row_at(sweep.exponents, thread, sweep.width)
        kernel = advance(pointer_at(sweep.kernel, kernel_type), thread * sweep.width)
        task = next_instance(table, -1)
        while task < sweep.size * sweep.parts:
            _sweep_part(sweep, task, exponents, kernel, floor)
            task = next_instance(table, task)

    return compile_kernel(body)
