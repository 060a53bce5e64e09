"""One scaling step on a point-cloud cost: each row of the kernel is formed once, used twice and dropped."""

import math
import operator
from typing import Any, NamedTuple

from ..staging import (
    F64,
    LANES,
    Kind,
    Run,
    Variable,
    constant,
    exp_in_range,
    fma,
    fold,
    larger,
    log,
    loop,
    sqrt,
)
from .layouts import AlongRows, Array
from .precision import PRECISIONS


class Arguments(NamedTuple):
    size: Any
    n: Any
    width: Any
    dims: Any
    parts: Any
    """Each instance's rows are cut into so many, and each part has its own column sums."""
    x: Any
    y: Any
    """In blocks of `LANES` points, coordinate by coordinate."""
    logits: Any
    reg: Any
    mass: Any
    log_sums: Any
    columns: Any


def sweep_cloud(run: Run, given: Arguments, kind: Kind, takes_root: bool) -> None:
    layout, floor = AlongRows(run), PRECISIONS[kind].floor
    for _ in layout.instances(constant(0), given.size * given.parts):
        part, layout.instance = layout.instance % given.parts, layout.instance // given.parts
        axis, scale = layout.axis(given.width), -1 / layout.read(given.reg)
        logits, exponents, kernel, sums = (
            axis.read(given.logits),
            axis.array(),
            axis.array(kind),
            axis.map(0.0),
        )
        for i in loop(part * given.n // given.parts, (part + 1) * given.n // given.parts):
            top, norms = (
                _set_exponents(exponents, layout, given, i, logits, scale, takes_root),
                Variable(constant(0, kind).spread()),
            )
            for j in axis.blocks():
                kernel[j] = entries = exp_in_range(larger((exponents[j] - top).to(kind), floor))
                norms.value += entries
            norm = fold(norms.value, operator.add).to(F64)
            layout.write(given.log_sums, top + log(norm), i)
            weight = layout.read(given.mass, i) / norm
            for j in axis.blocks():
                sums[j] = fma(kernel[j], weight, sums[j])
        for j in axis.blocks():
            layout.write(given.columns, sums[j], part, j.position)


def _set_exponents(
    out: Array, layout: AlongRows, given: Arguments, i: Any, logits: Array, scale: Any, takes_root: bool
) -> Any:
    """`logits + scale * cost` for one point; returns the largest."""
    tops, y = Variable(constant(-math.inf).spread()), given.y.pointer + given.y.place(layout.instance)
    for j in out.axis.blocks():
        distance = Variable(constant(0.0).spread())
        for k in loop(0, given.dims):
            offset = (y + j.offset * given.dims + k * LANES).load_lanes() - layout.read(given.x, i, k)
            distance.value = fma(offset, offset, distance.value)
        out[j] = exponent = fma(sqrt(distance.value) if takes_root else distance.value, scale, logits[j])
        tops.value = larger(tops.value, exponent)
    return fold(tops.value, larger)
