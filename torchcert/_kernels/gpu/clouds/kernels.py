"""Passes over the pairs of two clouds, in float64. Each lane has a point, and meets the other side's in turn.

Costs come from differences, so they have the same bits whichever side the lanes hold.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from ...._core.numerics import LARGEST_AMOUNT
from ...._core.tuning import DOUBLE
from ...fused.layouts import AlongRows
from ...staging import (
    F64,
    Buffer,
    Run,
    Value,
    Variable,
    constant,
    exp_in_range,
    fma,
    lane_count,
    lane_numbers,
    larger,
    loop,
    select,
    smaller,
    sqrt,
)

_GROUP = 4
"""The other side's points that share a pass over a lane's coordinates."""

_LEAST_DISTANCE = 1e-150
"""Closer points have no direction between them."""


class Pairs(NamedTuple):
    size: Any
    count: Any
    others: Any
    dims: Any
    parts: Any
    """The other side is cut into so many runs, and each has its own row in the output."""
    own: Any
    other: Any
    out: Any


class Exponents(NamedTuple):
    """`logits_j - C_ij / reg - tops_i`"""

    logits: Any
    reg: Any
    tops: Any


class Factors(NamedTuple):
    plain: Any
    costed: Any


class Slopes(NamedTuple):
    """`CostSlopes`, with the mass over the rows' norms."""

    weights: Any
    rows: Any
    columns: Any
    bend: Any


class Stored(NamedTuple):
    slopes: Any
    """With the lanes' side first."""


class _Pair(NamedTuple):
    other: Value
    counts: Value
    """False where a short last group repeats its last point."""
    cost: Value


class _Tile:
    """A block of the lanes' points, and a run of the others."""

    def __init__(self, layout: AlongRows, given: Pairs, is_root: bool, holds_rows: bool = True) -> None:
        self.layout, self.given, self.is_root, self.holds_rows = layout, given, is_root, holds_rows
        task, blocks = layout.instance, _blocks(given)
        self.part, layout.instance = task // blocks % given.parts, task // blocks // given.parts
        places = task % blocks * lane_count() + lane_numbers()
        self.inside, self.point = places < given.count, smaller(places, given.count - 1)

    def groups(self) -> Iterator[list[_Pair]]:
        length = (self.given.others + self.given.parts - 1) // self.given.parts
        end = smaller((self.part + 1) * length, self.given.others)
        for first in loop(self.part * length, end, _GROUP):
            others, squares = (
                [smaller(first + k, end - 1) for k in range(_GROUP)],
                [_lanes() for _ in range(_GROUP)],
            )
            for _, offsets in self.offsets(others):
                for square, offset in zip(squares, offsets):
                    square.value = fma(offset, offset, square.value)
            costs = [sqrt(square.value) if self.is_root else square.value for square in squares]
            yield [_Pair(other, first + k < end, cost) for k, (other, cost) in enumerate(zip(others, costs))]

    def pairs(self) -> Iterator[_Pair]:
        return (pair for group in self.groups() for pair in group)

    def offsets(self, others: list[Value]) -> Iterator[tuple[Value, list[Value]]]:
        """For each coordinate."""
        for k in loop(0, self.given.dims):
            own = self.layout.read(self.given.own, self.point, k).to(F64)
            yield k, [own - self.layout.read(self.given.other, other, k) for other in others]

    def reader(self, buffer: Buffer, *, of_rows: bool) -> Callable[[_Pair], Value]:
        if of_rows != self.holds_rows:
            return lambda pair: self.layout.read(buffer, pair.other)
        own = self.layout.read(buffer, self.point)
        return lambda _: own

    def exponents(self, given: Exponents) -> Callable[[_Pair], Value]:
        logits, scale = self.reader(given.logits, of_rows=False), -1 / self.layout.read(given.reg)
        return lambda pair: fma(pair.cost, scale, logits(pair))

    def kernel(self, given: Exponents) -> Callable[[_Pair], Value]:
        exponents, tops = self.exponents(given), self.reader(given.tops, of_rows=True)
        return lambda pair: select(
            pair.counts, exp_in_range(larger(exponents(pair) - tops(pair), DOUBLE.floor)), 0.0
        )

    def write(self, row: Value, value: Value) -> None:
        self.layout.write(self.given.out, value, row, self.point, wanted=self.inside)

    def write_gradient(self, slope: Callable[[_Pair], Value]) -> None:
        """A pair whose `slope` is 0 may have any coordinates."""
        dims, lanes = self.given.dims, lane_count()
        sums = self.layout.run.allocate(F64, lambda: dims * lanes)
        for k in loop(0, dims):
            (sums + k * lanes).store_lanes(0.0)
        for group in self.groups():
            pulls = [self._pull(pair, select(pair.counts, slope(pair).to(F64), 0.0)) for pair in group]
            for k, offsets in self.offsets([pair.other for pair in group]):
                total = (sums + k * lanes).load_lanes()
                for pull, offset in zip(pulls, offsets):
                    total = select(pull == 0, total, fma(pull, offset, total))
                (sums + k * lanes).store_lanes(total)
        for k in loop(0, dims):
            self.write(self.part * dims + k, (sums + k * lanes).load_lanes())

    def _pull(self, pair: _Pair, slope: Value) -> Value:
        """The gradient in the lane's point, over its offset from the other."""
        return select(pair.cost > _LEAST_DISTANCE, slope / pair.cost, 0.0) if self.is_root else 2 * slope


def write_costs(run: Run, given: Pairs, is_root: bool) -> None:
    """An overflowed cost must not read as a forbidden pair."""
    for tile in _tiles(run, given, is_root):
        for pair in tile.pairs():
            tile.write(pair.other, select(pair.cost < LARGEST_AMOUNT, pair.cost, math.nan))


def stored_gradient(run: Run, given: Pairs, stored: Stored, is_root: bool) -> None:
    """A cost that was written as NaN, such as one of a padded point, depends on no coordinate."""
    for tile in _tiles(run, given, is_root):
        read = partial(tile.layout.read, stored.slopes, tile.point)
        tile.write_gradient(lambda pair: select(pair.cost < LARGEST_AMOUNT, read(pair.other), 0.0))


def find_tops(run: Run, given: Pairs, exponents: Exponents, is_root: bool) -> None:
    for tile in _tiles(run, given, is_root):
        top, exponent = _lanes(-math.inf), tile.exponents(exponents)
        for pair in tile.pairs():
            top.value = larger(top.value, exponent(pair))
        tile.write(tile.part, top.value)


def add_up(
    run: Run, given: Pairs, exponents: Exponents, factors: Factors, is_root: bool, holds_rows: bool
) -> None:
    """The kernel's products with the `plain` factors, and those of kernel times cost with the others."""
    for tile in _tiles(run, given, is_root, holds_rows):
        plain, costed, kernel, read = _lanes(), _lanes(), tile.kernel(exponents), tile.layout.read
        for pair in tile.pairs():
            entry = kernel(pair)
            plain.value = fma(entry, read(factors.plain, pair.other), plain.value)
            costed.value = fma(entry * read(factors.costed, pair.other), pair.cost, costed.value)
        tile.write(2 * tile.part, plain.value)
        tile.write(2 * tile.part + 1, costed.value)


def streamed_gradient(
    run: Run, given: Pairs, exponents: Exponents, slopes: Slopes, is_root: bool, holds_rows: bool
) -> None:
    for tile in _tiles(run, given, is_root, holds_rows):
        weights, rows = (tile.reader(own, of_rows=True) for own in (slopes.weights, slopes.rows))
        kernel, columns, bend = (
            tile.kernel(exponents),
            tile.reader(slopes.columns, of_rows=False),
            tile.layout.read(slopes.bend),
        )
        tile.write_gradient(
            lambda pair: kernel(pair) * weights(pair) * fma(-bend, pair.cost, rows(pair) + columns(pair))
        )


def _tiles(run: Run, given: Pairs, is_root: bool, holds_rows: bool = True) -> Iterator[_Tile]:
    layout = AlongRows(run)
    for _ in layout.instances(constant(0), given.size * given.parts * _blocks(given)):
        yield _Tile(layout, given, is_root, holds_rows)


def _blocks(given: Pairs) -> Value:
    return (given.count + lane_count() - 1) // lane_count()


def _lanes(first: float = 0.0) -> Variable:
    return Variable(constant(first).spread())
