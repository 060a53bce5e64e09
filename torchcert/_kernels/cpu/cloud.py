"""One scaling step on a point-cloud cost: each row of the kernel is formed once, used twice and dropped."""

import functools
import math
from typing import Any

import numpy as np
from numba import float64

from .simd import (
    LANES,
    Pointer,
    advance,
    exp,
    fma,
    highest,
    larger,
    like,
    load,
    pointer_at,
    root,
    store,
    total,
)
from .team import ARGUMENTS, compile_kernel, join, next_instance


@functools.cache
def cloud_kernel(wide_kernel: bool) -> Any:
    kernel_type, floor = (np.float64, -300.0) if wide_kernel else (np.float32, -50.0)

    def body(table: Pointer) -> None:
        given = advance(table, ARGUMENTS)
        size, n, width, dims, parts, euclidean = given[0], given[1], given[2], given[3], given[4], given[5]
        thread = join(table)[0]
        exponents = advance(pointer_at(given[13], float64), thread * width)
        kernel = advance(pointer_at(given[14], kernel_type), thread * width)
        task = next_instance(table, -1)
        while task < size * parts:
            instance, part = task // parts, task % parts
            x = advance(pointer_at(given[6], float64), instance * n * dims)
            y = advance(pointer_at(given[7], float64), instance * dims * width)
            logits = advance(pointer_at(given[8], float64), instance * width)
            scale = -1 / pointer_at(given[9], float64)[instance]
            mass = advance(pointer_at(given[10], float64), instance * n)
            log_sums = advance(pointer_at(given[11], float64), instance * n)
            columns = advance(pointer_at(given[12], float64), task * width)
            for i in range(part * n // parts, (part + 1) * n // parts):
                tops = like(-math.inf, logits)
                for j in range(0, width, LANES):
                    distance = like(0.0, logits)
                    for k in range(dims):
                        offset = load(y, j * dims + k * LANES) - x[i * dims + k]
                        distance = fma(offset, offset, distance)
                    exponent = fma(root(distance) if euclidean else distance, scale, load(logits, j))
                    store(exponents, j, exponent)
                    tops = larger(tops, exponent)
                top, sums = highest(tops), like(0.0, kernel)
                for j in range(0, width, LANES):
                    entries = exp(larger(like(load(exponents, j) - top, kernel), floor))
                    store(kernel, j, entries)
                    sums = sums + entries
                log_sums[i], weight = top + math.log(float64(total(sums))), mass[i] / total(sums)
                for j in range(0, width, LANES):
                    store(columns, j, fma(like(load(kernel, j), columns), weight, load(columns, j)))
            task = next_instance(table, task)

    return compile_kernel(body)
