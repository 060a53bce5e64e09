"""Where a pass gets its costs: from coordinates in few dimensions, and from a matrix product in many."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

from ...._core.numerics import UNIT
from ...._core.tuning import COINCIDENT, NEAR
from ...fused.layouts import AlongRows, Array, Axis, Block
from ...staging import (
    I64,
    Buffer,
    Operand,
    Value,
    Variable,
    anywhere,
    constant,
    fma,
    fold,
    lane_numbers,
    larger,
    loop,
    select,
    smaller,
    sqrt,
    when,
)
from ...staging.cpu import LANES


class Given(NamedTuple):
    size: Any
    parts: Any
    """Each instance's rows are shared among so many tasks, and each has its own sums over them."""
    first: Any
    end: Any
    """The rows of this launch."""
    width: Any
    """The columns, padded to fill the lanes."""
    dims: Any
    x: Any
    y: Any
    tile: Any
    """The squared distances of these rows, if they come from a product."""
    logits: Any
    reg: Any
    dropped: Any


def vector(axis: Axis, buffer: Buffer, *position: Operand) -> Array:
    """The instance's own, in place."""
    return Array(axis, buffer.pointer + buffer.place(axis.layout.instance, *position))


def block_at(offset: Value) -> Block:
    return Block(offset, offset + lane_numbers(), None)


class Box(NamedTuple):
    """What holds a band of rows."""

    centre: list[Value]
    reaches: list[Value]


class Standing(NamedTuple):
    """A block of columns, beside the best column for the box's centre."""

    level: Value
    """How far their exponents are above its own, there."""
    swing: Value
    """The most that this can change within the box."""
    is_negligible: Value


class Pairs(ABC):
    band: int
    """The rows that share a choice of columns."""

    def __init__(self, layout: AlongRows, given: Given, is_root: bool) -> None:
        self.layout, self.given, self.is_root = layout, given, is_root
        self.columns = layout.axis(given.width)
        self.logits, self.scale = vector(self.columns, given.logits), -1 / layout.read(given.reg)

    @abstractmethod
    def choose_columns(self, first: Value, end: Value) -> None:
        """For this band of rows."""

    @abstractmethod
    def rows(self, first: Value, end: Value) -> Iterator[Value]:
        """The other methods are about the row that this has reached."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[Block, Block]]:
        """Each block of columns that counts: its place in the scratch arrays, and among all."""

    @abstractmethod
    def square(self, j: Block) -> Value: ...

    @abstractmethod
    def squared_norm(self) -> Value: ...

    def all_blocks(self) -> Iterator[Block]:
        return map(block_at, loop(0, self.given.width, LANES))

    def cost(self, j: Block) -> Value:
        return sqrt(self.square(j)) if self.is_root else self.square(j)

    def least_distance(self) -> Value:
        """Closer points have no direction between them."""
        return fma(sqrt(self.squared_norm()), COINCIDENT, 1e-150)


class NarrowPairs(Pairs):
    """The points are in spatial order, so a band of rows finds most blocks of columns negligible.

    `y` is laid out coordinate by coordinate.
    """

    band = 2 * LANES

    def __init__(self, layout: AlongRows, given: Given, is_root: bool, dims: int) -> None:
        super().__init__(layout, given, is_root)
        self.y = [vector(self.columns, given.y, k) for k in range(dims)]
        self.kept, self.count = self.columns.array(I64).pointer, Variable(0)
        self.at_centre = self.columns.array()

    def choose_columns(self, first: Value, end: Value) -> None:
        """Keep the blocks whose exponents can come near that of the best column for the box's centre."""
        self.box = Box(*map(list, zip(*(self._side(first, end, k) for k in range(len(self.y))))))
        self.point, self.diagonal = self.box.centre, sqrt(_sum_of_squares(self.box.reaches))
        best = self._best_column()
        self.top, self.best_logit = self.at_centre[best], self.logits[best]
        self.best_point, self.count.value = [own[best] for own in self.y], 0
        for j in self.all_blocks():
            self.kept.store(self.count.value, j.offset)
            self.count.value += anywhere(~self.standing(j).is_negligible).to(I64)

    def standing(self, j: Block) -> Standing:
        """The difference between two columns' costs moves by at most `2 <reach, |y - y'|>` if they are
        squared, and by `2 |reach|` if not.
        """
        span = self.diagonal if self.is_root else reduce(operator.add, map(abs, self.spans(j)))
        level, swing = self.at_centre[j] - self.top, -2 * self.scale * span
        rounding = 64 * UNIT * (abs(self.at_centre[j]) + abs(self.top))  # a box with padding can be vast
        return Standing(level, swing, level + swing + rounding < -self.given.dropped)

    def spans(self, j: Block) -> list[Value]:
        return [reach * (y[j] - best) for reach, y, best in zip(self.box.reaches, self.y, self.best_point)]

    def best_exponent(self) -> Value:
        """That column's in this row, for squared distances."""
        square = _sum_of_squares([own - theirs for own, theirs in zip(self.point, self.best_point)])
        return fma(square, self.scale, self.best_logit)

    def rows(self, first: Value, end: Value) -> Iterator[Value]:
        for i in loop(first, end):
            self.point = [self.layout.read(self.given.x, i, constant(k)) for k in range(len(self.y))]
            yield i

    def blocks(self) -> Iterator[tuple[Block, Block]]:
        for place in loop(0, self.count.value):
            yield block_at(place * LANES), block_at(self.kept.load(place))

    def offsets(self, j: Block) -> list[Value]:
        return [own - theirs[j] for own, theirs in zip(self.point, self.y)]

    def square(self, j: Block) -> Value:
        return _sum_of_squares(self.offsets(j))

    def squared_norm(self) -> Value:
        return _sum_of_squares(self.point)

    def _side(self, first: Value, end: Value, k: int) -> tuple[Value, Value]:
        """The middle of the rows' bounding box, and how far it reaches."""
        low, high = Variable(math.inf), Variable(-math.inf)
        for i in loop(first, end):
            own = self.layout.read(self.given.x, i, constant(k))
            low.value, high.value = smaller(low.value, own), larger(high.value, own)
        centre = (low.value + high.value) / 2
        return centre, larger(high.value - centre, centre - low.value)

    def _best_column(self) -> Value:
        """Leaves every column's exponent in `at_centre`."""
        top, best = Variable(-math.inf), Variable(0)
        for j in self.all_blocks():
            self.at_centre[j] = own = fma(self.cost(j), self.scale, self.logits[j])
            with when(anywhere(own > top.value)):
                top.value = fold(select(own > top.value, own, top.value), larger)
                best.value = j.offset
        j = block_at(best.value)
        return fold(select(self.at_centre[j] == top.value, j.position, 0), larger)


class WidePairs(Pairs):
    """`y` is laid out point by point."""

    band = 1

    def choose_columns(self, first: Value, end: Value) -> None:
        """All count."""

    def rows(self, first: Value, end: Value) -> Iterator[Value]:
        coordinates = self.layout.axis(self.given.dims)
        self.point = Array(coordinates, vector(coordinates, self.given.x, first).pointer, is_foreign=True)
        self.squares = vector(self.columns, self.given.tile, first - self.given.first)
        if self.is_root:
            self._mend_near_pairs()
        yield first

    def blocks(self) -> Iterator[tuple[Block, Block]]:
        return ((j, j) for j in self.all_blocks())

    def square(self, j: Block) -> Value:
        return self.squares[j]

    def squared_norm(self) -> Value:
        return self.point.axis.sum(lambda k: self.point[k] * self.point[k])

    def _mend_near_pairs(self) -> None:
        """The root of a small product would lose half its digits, so those come from differences."""
        coordinates, least = self.point.axis, (NEAR**2 * self.squared_norm()).to(self.squares.pointer.kind)
        for j in self.all_blocks():
            with when(anywhere(~(self.squares[j] > least))):
                for column in loop(j.offset, j.offset + LANES):
                    with when(~(self.squares[column] > least)):
                        other = Array(coordinates, vector(coordinates, self.given.y, column).pointer, True)
                        self.squares[column] = coordinates.sum(
                            lambda k: _sum_of_squares([self.point[k] - other[k]])
                        )


def _sum_of_squares(terms: list[Value]) -> Value:
    return reduce(lambda total, term: fma(term, term, total), terms[1:], terms[0] * terms[0])
