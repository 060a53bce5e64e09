"""Where a pass gets its costs: from coordinates in few dimensions, and from a matrix product in many."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

from ...._solve.numerics import UNIT
from ...._solve.tuning import COINCIDENT, NEAR
from ...staging import (
    I64,
    LANES,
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
from ..layouts import AlongRows, Array, Axis, Block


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


class Pairs(ABC):
    band: int
    """The rows that share a choice of columns."""

    def __init__(self, layout: AlongRows, given: Given, is_root: bool) -> None:
        self.layout, self.given, self.is_root = layout, given, is_root
        self.columns = layout.axis(given.width)
        self.logits, self.scale = vector(self.columns, given.logits), -1 / layout.read(given.reg)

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

    def rows(self, first: Value, end: Value) -> Iterator[Value]:
        sides = [self._side(first, end, k) for k in range(len(self.y))]
        self.point = [centre for centre, _ in sides]
        self._choose([reach for _, reach in sides])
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

    def _choose(self, reaches: list[Value]) -> None:
        """Keep the blocks whose exponents can come near that of the best column for the box's centre.

        Within the box, the difference between two columns' costs moves by at most `2 <reach, |y - y'|>` if
        they are squared, and by `2 |reach|` if not.
        """
        exponents, tops = self.columns.array(), Variable(constant(-math.inf).spread())
        places = Variable(constant(0).spread())
        for j in self.all_blocks():
            exponents[j] = own = fma(self.cost(j), self.scale, self.logits[j])
            places.value, tops.value = (
                select(own > tops.value, j.position, places.value),
                larger(tops.value, own),
            )
        best = fold(select(tops.value == fold(tops.value, larger), places.value, 0), larger)
        top, target, diagonal = exponents[best], [own[best] for own in self.y], sqrt(_sum_of_squares(reaches))
        self.count.value = 0
        for j in self.all_blocks():
            terms = (reach * abs(own[j] - theirs) for reach, own, theirs in zip(reaches, self.y, target))
            swing = -2 * self.scale * (diagonal if self.is_root else reduce(operator.add, terms))
            rounding = 64 * UNIT * (abs(exponents[j]) + abs(top))  # a box with padding in it can be vast
            is_negligible = (exponents[j] - top) + swing + rounding < -self.given.dropped
            self.kept.store(self.count.value, j.offset)
            self.count.value += anywhere(~is_negligible).to(I64)


class WidePairs(Pairs):
    """`y` is laid out point by point."""

    band = 1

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
