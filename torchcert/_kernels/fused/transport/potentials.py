"""Give points with next to no weight their best potential, as `_problems/transport/potentials.py` does."""

import math
from typing import NamedTuple

from ...._core import tuning
from ...staging import (
    F64,
    Buffer,
    Kind,
    Operand,
    Run,
    Value,
    Variable,
    anywhere,
    constant,
    exp_in_range,
    fma,
    lane_count,
    larger,
    log,
    select,
    smaller,
    when,
)
from ...tasks import Ending, Outcomes, TransportFound, TransportGiven
from ..batches import Batch
from ..layouts import AlongRows, Array, Axis, Block
from ..precision import PRECISIONS
from .constraints import Constraints
from .intake import Extents, read_support

_GARBAGE_COST = 1e36
"""Stands in for padding that is no usable number."""


class _Side(NamedTuple):
    points: Axis
    weights: Buffer
    potential: Buffer
    stride: Value
    """Between its points, in the cost."""
    logits: Array
    """Of the points with weight."""
    mass: Value
    rho: Value


def fill_in(
    run: Run,
    batch: Batch,
    extents: Extents,
    given: TransportGiven,
    outcomes: Outcomes,
    found: TransportFound,
    kind: Kind,
    constraints: type[Constraints],
) -> None:
    layout = AlongRows(run)
    for _ in layout.instances(batch.first, batch.end):
        with when(layout.read(outcomes.status) <= Ending.MAX_ITER):
            reg, strides = layout.read(given.reg), given.cost.strides
            rows = _side(layout, extents.n, given.a, found.f, strides[1], given.rho_rows, reg)
            columns = _side(layout, extents.m, given.b, found.g, strides[2], given.rho_columns, reg)
            is_partial, support = given.mass.is_given, rows.logits.axis
            is_balanced = ~(is_partial | given.rho_columns.is_given)
            a, b = constraints.as_given(rows, columns)
            shift = select(is_balanced, reg * log(b.mass / a.mass), 0.0)  # `b` was rescaled
            row_shift, column_shift = constraints.as_given(shift, constant(0.0))
            multiplier = select(is_partial, support.max(support.reader(found.f)), math.inf)
            with when(run.members > 1):
                run.wait_for_team()  # all have read the potentials
            _answer(given, rows, columns, 0.0, row_shift, multiplier, kind)
            lightest = tuning.NEGLIGIBLE_WEIGHT * larger(rows.mass, columns.mass)
            _answer(given, columns, rows, lightest, column_shift, select(is_partial, 0.0, math.inf), kind)


def _side(
    layout: AlongRows,
    length: Value,
    weights: Buffer,
    potential: Buffer,
    stride: Value,
    rho: Buffer,
    reg: Value,
) -> _Side:
    support = read_support(layout, weights, length, length)
    own, potentials = support.axis.reader(weights), support.axis.reader(potential)
    logits = support.axis.map(lambda k: log(own(k)) + potentials(k) / reg)
    return _Side(
        layout.axis(length).band(),
        weights,
        potential,
        stride,
        logits,
        support.mass,
        layout.read_optional(rho, math.inf),
    )


def _answer(
    given: TransportGiven, own: _Side, other: _Side, lightest: Operand, shift: Operand, cap: Value, kind: Kind
) -> None:
    layout = own.points.layout
    reg = layout.read(given.reg)
    for block in own.points.blocks():
        wanted = block.inside & (own.points.reader(own.weights)(block) <= lightest)
        with when(anywhere(wanted)):
            soft_minimum = shift - reg * _log_sum(given.cost, block, own, other, -1 / reg, kind)
            potential = smaller(soft_minimum / (1 + reg / own.rho), cap)
            usable = abs(potential) < tuning.GARBAGE_POTENTIAL
            layout.write(
                own.potential, select(usable, potential, 0.0), own.points.origin(block), wanted=wanted
            )


def _log_sum(cost: Buffer, block: Block, own: _Side, other: _Side, scale: Value, kind: Kind) -> Value:
    """`logsumexp(logits + scale * cost)` over the other side, for a block of this one."""
    layout, support, floor = own.points.layout, other.logits.axis, PRECISIONS[kind].floor
    places, costs = own.points.origin(block) * own.stride, Variable(constant(0, cost.pointer.kind).spread())
    top, total = Variable(constant(-math.inf).spread()), Variable(constant(0, kind).spread())

    def exponent(k: Value) -> Value:
        start = cost.pointer + cost.place(layout.instance) + support.origin(k) * other.stride
        with when(own.stride == 1):
            costs.value = (start + own.points.origin(block.offset)).load_lanes(block.inside)
        with when(~(own.stride == 1)):
            costs.value = start.load(places, block.inside)
        return fma(
            select(abs(costs.value) < _GARBAGE_COST, costs.value, _GARBAGE_COST), scale, other.logits[k]
        )

    # A GPU has too many lanes to keep each one's exponents.
    kept = (
        layout.run.allocate(F64, lambda: support.capacity * lane_count()) if layout.run.is_on_host else None
    )
    for k in support.entries():
        top.value = larger(top.value, found := exponent(k))
        if kept is not None:
            (kept + k * lane_count()).store_lanes(found)
    for k in support.entries():
        found = exponent(k) if kept is None else (kept + k * lane_count()).load_lanes()
        total.value += exp_in_range(larger((found - top.value).to(kind), floor))
    return top.value + log(total.value.to(F64))
