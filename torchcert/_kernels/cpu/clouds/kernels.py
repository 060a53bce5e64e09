"""The passes. Each forms a row of the kernel once, with float64 exponents, uses it and drops it."""

import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...fused.layouts import AlongRows, Array, Block
from ...fused.precision import PRECISIONS
from ...staging import (
    F64,
    Kind,
    Run,
    Value,
    Variable,
    constant,
    exp_in_range,
    fma,
    fold,
    larger,
    loop,
    select,
    smaller,
)
from .pairs import Given, NarrowPairs, Pairs, WidePairs, vector


class Specialisation(NamedTuple):
    dims: int | None
    """`None` for wide points."""
    is_root: bool


class Sums(NamedTuple):
    mass: Any
    tops: Any
    norms: Any
    columns: Any


class Means(NamedTuple):
    plain: Any
    costed: Any
    of_plain: Any
    of_costed: Any


class Slopes(NamedTuple):
    """The first four are the `CostSlopes`. Wide points leave their slopes in the tile instead."""

    mass: Any
    rows: Any
    columns: Any
    bend: Any
    in_x: Any
    in_y: Any


class Row(NamedTuple):
    pairs: Pairs
    part: Value
    i: Value
    kernel: Array
    top: Value
    norm: Value

    def entries(self) -> Iterator[tuple[Block, Value]]:
        return ((j, self.kernel[place]) for place, j in self.pairs.blocks())

    def read(self, buffer: Any) -> Value:
        return self.pairs.layout.read(buffer, self.i)

    def write(self, buffer: Any, value: Value, *position: Value) -> None:
        self.pairs.layout.write(buffer, value, self.i, *position)


class Band(NamedTuple):
    pairs: Pairs
    part: Value
    first: Value
    end: Value
    exponents: Array
    kernel: Array

    def rows(self) -> Iterator[Row]:
        pairs, exponents, kernel, kind = self.pairs, self.exponents, self.kernel, self.kernel.pointer.kind
        floor = PRECISIONS[kind].floor
        for i in pairs.rows(self.first, self.end):
            tops, norms = _lanes(-math.inf), _lanes(0.0, kind)
            for place, j in pairs.blocks():
                exponents[place] = exponent = fma(pairs.cost(j), pairs.scale, pairs.logits[j])
                tops.value = larger(tops.value, exponent)
            top = fold(tops.value, larger)
            for place, _ in pairs.blocks():
                kernel[place] = entries = exp_in_range(larger((exponents[place] - top).to(kind), floor))
                norms.value += entries
            yield Row(pairs, self.part, i, kernel, top, _total(norms))


def column_sums(run: Run, given: Given, own: Sums, specialisation: Specialisation, kind: Kind) -> None:
    for row in _rows(run, given, specialisation, kind):
        add_row(row, own)


def add_row(row: Row, own: Sums) -> None:
    row.write(own.tops, row.top)
    row.write(own.norms, row.norm)
    sums, weight = vector(row.pairs.columns, own.columns, row.part), row.read(own.mass) / row.norm
    for j, entries in row.entries():
        sums[j] = fma(entries, weight, sums[j])


def row_means(run: Run, given: Given, own: Means, specialisation: Specialisation, kind: Kind) -> None:
    for row in _rows(run, given, specialisation, kind):
        plain, costed = (vector(row.pairs.columns, buffer) for buffer in (own.plain, own.costed))
        of_plain, of_costed = _lanes(), _lanes()
        for j, entries in row.entries():
            of_plain.value = fma(entries, plain[j], of_plain.value)
            of_costed.value = fma(entries * costed[j], row.pairs.cost(j), of_costed.value)
        row.write(own.of_plain, _total(of_plain) / row.norm)
        row.write(own.of_costed, _total(of_costed) / row.norm)


def point_gradients(run: Run, given: Given, own: Slopes, specialisation: Specialisation, kind: Kind) -> None:
    for row in _rows(run, given, specialisation, kind):
        pairs = row.pairs
        if isinstance(pairs, WidePairs):
            for j, pull in _pulls(row, own):
                pairs.squares[j] = pull
            continue
        assert isinstance(pairs, NarrowPairs)
        dims = range(len(pairs.y))
        in_x = [_lanes() for _ in dims]
        in_y = [vector(pairs.columns, own.in_y, row.part * len(dims) + k) for k in dims]
        for j, pull in _pulls(row, own):
            for offset, ours, theirs in zip(pairs.offsets(j), in_x, in_y):
                ours.value, theirs[j] = fma(pull, offset, ours.value), fma(-pull, offset, theirs[j])
        for k in dims:
            row.write(own.in_x, _total(in_x[k]), constant(k))


def _pulls(row: Row, own: Slopes) -> Iterator[tuple[Block, Value]]:
    """Each pair's gradient in `x`, over `x - y`."""
    pairs, weight, shift = row.pairs, row.read(own.mass) / row.norm, row.read(own.rows)
    columns, bend, least = (
        vector(pairs.columns, own.columns),
        pairs.layout.read(own.bend),
        pairs.least_distance(),
    )
    for j, entries in row.entries():
        cost = pairs.cost(j)
        slope = entries * weight * fma(-bend, cost, shift + columns[j])
        yield j, select(cost > least, slope / cost, 0.0) if pairs.is_root else 2 * slope


def _rows(run: Run, given: Given, specialisation: Specialisation, kind: Kind) -> Iterator[Row]:
    for band in bands(run, given, specialisation, kind):
        yield from band.rows()


def bands(run: Run, given: Given, specialisation: Specialisation, kind: Kind) -> Iterator[Band]:
    layout = AlongRows(run)
    for _ in layout.instances(constant(0), given.size * given.parts):
        part, layout.instance = layout.instance % given.parts, layout.instance // given.parts
        pairs = (
            WidePairs(layout, given, specialisation.is_root)
            if specialisation.dims is None
            else NarrowPairs(layout, given, specialisation.is_root, specialisation.dims)
        )
        exponents, kernel = pairs.columns.array(), pairs.columns.array(kind)
        for first in loop(given.first + part * pairs.band, given.end, given.parts * pairs.band):
            end = smaller(first + pairs.band, given.end)
            pairs.choose_columns(first, end)
            yield Band(pairs, part, first, end, exponents, kernel)


def _lanes(first: float = 0.0, kind: Kind = F64) -> Variable:
    return Variable(constant(first, kind).spread())


def _total(lanes: Variable) -> Value:
    return fold(lanes.value, operator.add).to(F64)
