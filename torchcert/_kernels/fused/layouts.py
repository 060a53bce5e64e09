"""What the lanes hold: a stretch of one instance's row, or the same entry of many instances.

Kernels are written against `Axis` and `Array`, so one source serves both. A number that belongs to an
instance is then a single one, or one per lane.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..staging import (
    F64,
    I32,
    I64,
    Buffer,
    Kind,
    Operand,
    Pointer,
    Run,
    State,
    Value,
    Variable,
    constant,
    fold,
    lane_count,
    lane_numbers,
    larger,
    loop,
    repeat_while,
    select,
    smaller,
    when,
)

Combine = Callable[[Value, Value], Value]

_NEUTRAL: dict[Combine, float] = {operator.add: 0.0, larger: -math.inf, smaller: math.inf}


class Block(NamedTuple):
    """The entries of an axis that fill the lanes once."""

    offset: Value
    position: Value
    inside: Value | None
    """The lanes that lie before the end of the axis, or `None` if all do."""

    def keep(self, value: Operand, filler: float = 0) -> Value:
        return constant(value) if self.inside is None else select(self.inside, value, filler)


Entries = Callable[[Block], Operand]


class Layout(ABC):
    group: int
    """The rows that a product works on at once."""
    instance: Value

    def __init__(self, run: Run) -> None:
        self.run = run

    @abstractmethod
    def instances(self, first: Value, end: Value) -> Iterator[None]:
        """The loop over this thread's share of the batch."""

    @abstractmethod
    def blocks(self, count: Value) -> Iterator[Block]: ...

    @abstractmethod
    def peeled_blocks(self, count: Value) -> Iterator[Block]:
        """The same, with the last block apart, so that the others need no mask."""

    @abstractmethod
    def room(self, count: Operand) -> Value:
        """The memory for so many entries."""

    @abstractmethod
    def entry(self, index: Value) -> Value:
        """Where in an array an instance has that entry."""

    @abstractmethod
    def first_entry(self, block: Block) -> Value: ...

    @abstractmethod
    def fold(self, lanes: Value, combine: Combine) -> Value:
        """An instance's result, from partial ones over blocks."""

    @abstractmethod
    def chosen(
        self, axis: "Axis", wanted: Callable[[Value], Value], capacity: Operand, is_whole: Value
    ) -> "Axis":
        """An axis that has the `wanted` entries, and as few others as it can."""

    def variable(self, first: Operand) -> Variable:
        """With a number per instance."""
        return Variable(constant(first).spread() if self.instance.is_vector else first)

    def state(self, **first: Operand) -> State:
        return State(**{name: self.variable(value) for name, value in first.items()})

    def axis(self, length: Operand) -> "Axis":
        return Axis(self, length, constant(length))

    def read(self, buffer: Buffer, *position: Value, wanted: Value | None = None) -> Value:
        return buffer.pointer.load(buffer.place(self.instance, *position), wanted)

    def read_optional(self, buffer: Buffer, default: float) -> Value:
        found = self.variable(default)
        with when(buffer.is_given):
            found.value = self.read(buffer)
        return found.value

    def write(self, buffer: Buffer, value: Operand, *position: Value, wanted: Value | None = None) -> None:
        """A single entry is the same for the whole team, so its first member writes it."""
        place = buffer.place(self.instance, *position)
        with when(constant(True) if place.is_vector else self.run.rank == 0):
            buffer.pointer.store(place, value, wanted)


class AlongRows(Layout):
    """A thread, or a team, works on one instance at a time."""

    group = 4

    def instances(self, first: Value, end: Value) -> Iterator[None]:
        index = Variable(first)

        def advance() -> Value:
            index.value = first + self.run.take_task(1)
            return index.value < end

        for _ in repeat_while(advance):
            self.instance = index.value
            yield

    def blocks(self, count: Value) -> Iterator[Block]:
        for offset in loop(0, count, lane_count()):
            yield self._last_block(offset, count)

    def peeled_blocks(self, count: Value) -> Iterator[Block]:
        whole = count & -lane_count()
        for offset in loop(0, whole, lane_count()):
            yield Block(offset, offset + lane_numbers(), None)
        with when(whole < count):
            yield self._last_block(whole, count)

    def room(self, count: Operand) -> Value:
        return (constant(count) + lane_count() - 1) & -lane_count()

    def entry(self, index: Value) -> Value:
        return index

    def first_entry(self, block: Block) -> Value:
        return block.offset

    def fold(self, lanes: Value, combine: Combine) -> Value:
        return fold(lanes, combine)

    def chosen(
        self, axis: "Axis", wanted: Callable[[Value], Value], capacity: Operand, is_whole: Value
    ) -> "Axis":
        origins, count = axis.array(I64), Variable(0)
        with when(is_whole):
            origins.fill(lambda block: block.position)
            count.value = axis.count
        with when(~is_whole):
            for index in axis.entries():  # without a branch, which would often be mispredicted
                origins[count.value] = index
                count.value += wanted(index).to(I64)
        return Axis(self, capacity, count.value, origins=origins)

    def _last_block(self, offset: Value, count: Value) -> Block:
        return Block(offset, offset + lane_numbers(), lane_numbers().to(I32) < (count - offset).to(I32))


class AcrossInstances(Layout):
    """An instance in each lane, for matrices whose rows would leave most lanes empty."""

    group = 1

    def instances(self, first: Value, end: Value) -> Iterator[None]:
        index = Variable(first)

        def advance() -> Value:
            index.value = first + self.run.take_task(lane_count())
            return index.value < end

        for _ in repeat_while(advance):
            self.instance = smaller(index.value + lane_numbers(), end - 1)  # spare lanes repeat the last
            yield

    def blocks(self, count: Value) -> Iterator[Block]:
        for index in loop(0, count):
            yield Block(index * lane_count(), index, None)

    peeled_blocks = blocks

    def room(self, count: Operand) -> Value:
        return constant(count) * lane_count()

    def entry(self, index: Value) -> Value:
        return index * lane_count() + lane_numbers()

    def first_entry(self, block: Block) -> Value:
        return block.position

    def fold(self, lanes: Value, combine: Combine) -> Value:
        return lanes

    def chosen(
        self, axis: "Axis", wanted: Callable[[Value], Value], capacity: Operand, is_whole: Value
    ) -> "Axis":
        return axis


@dataclass(frozen=True)
class Array:
    """It is indexed by a block, or by the number of an entry."""

    axis: "Axis"
    pointer: Pointer
    is_foreign: bool = False
    """Whether it may end with the axis. Scratch has room for a whole last block."""

    def __getitem__(self, at: Block | Value) -> Value:
        if isinstance(at, Block):
            return (self.pointer + at.offset).load_lanes(at.inside if self.is_foreign else None)
        if self.axis.layout.instance.is_vector and not at.is_vector:
            return (self.pointer + at * lane_count()).load_lanes()
        return self.pointer.load(self.axis.layout.entry(at))

    def __setitem__(self, at: Block | Value, value: Operand) -> None:
        if isinstance(at, Block):
            (self.pointer + at.offset).store_lanes(value, at.inside if self.is_foreign else None)
        elif self.axis.layout.instance.is_vector and not at.is_vector:
            (self.pointer + at * lane_count()).store_lanes(value)
        else:
            self.pointer.store(self.axis.layout.entry(at), value)

    def __call__(self, block: Block) -> Value:
        return self[block]

    def fill(self, entries: Entries | Operand, filler: float = 0) -> "Array":
        """The lanes beyond the end get the `filler`."""
        for block in self.axis.blocks():
            own = constant(entries(block) if callable(entries) else entries, self.pointer.kind)
            self[block] = block.keep(own, filler)
        return self

    def is_uniform(self) -> Value:
        return self.axis.min(self) == self.axis.max(self)

    def from_all_bands(self, axis: "Axis") -> "Array":
        """On the `axis` of which this thread has a band."""
        whole = axis.map(0.0)
        Array(self.axis, whole.pointer.shifted(self.axis.first)).fill(self)
        whole.combine_over_team(operator.add)
        return whole

    def combine_over_team(self, combine: Combine) -> None:
        """One member combines each block for all, so that all get the same bits and branch alike."""
        run, axis, lanes = self.axis.layout.run, self.axis, lane_count()
        if axis.layout.instance.is_vector:
            return
        with when(run.members > 1):
            posted, combined = (axis.array(self.pointer.kind) for _ in range(2))
            for block in axis.blocks():
                posted[block] = self[block]
            run.wait_for_team()
            for offset in loop(run.rank * lanes, axis.count, run.members * lanes):
                total = Variable(run.of_member(constant(0), posted.pointer + offset).load_lanes())
                for rank in loop(1, run.members):
                    total.value = combine(
                        total.value, run.of_member(rank, posted.pointer + offset).load_lanes()
                    )
                (combined.pointer + offset).store_lanes(total.value)
            run.wait_for_team()
            owner = Variable(0)
            for block in axis.blocks():
                self[block] = run.of_member(owner.value, combined.pointer + block.offset).load_lanes()
                owner.value = select(owner.value + 1 < run.members, owner.value + 1, 0)


@dataclass(frozen=True)
class Axis:
    """An instance's rows or columns, or some of them."""

    layout: Layout
    capacity: Operand
    """The most entries for any instance; an argument of the kernel."""
    count: Value
    origins: Array | None = None
    """Each entry's place in the caller's tensors, if some are left out."""
    first: Operand = 0
    is_band: bool = False
    """Whether the team shares the entries out, and this thread's begin at `first`."""

    def blocks(self) -> Iterator[Block]:
        return self.layout.blocks(self.count)

    def entries(self) -> Iterator[Value]:
        return loop(0, self.count)

    def chosen(
        self, wanted: Callable[[Value], Value], capacity: Operand | None = None, is_whole: Operand = False
    ) -> "Axis":
        """`is_whole` says that all are wanted."""
        return self.layout.chosen(
            self, wanted, self.capacity if capacity is None else capacity, constant(is_whole)
        )

    def band(self) -> "Axis":
        if self.layout.instance.is_vector:
            return self
        share = self.share(self.count)
        first = smaller(self.layout.run.rank * share, self.count)
        return replace(self, count=smaller(share, self.count - first), first=first, is_band=True)

    def share(self, count: Operand) -> Value:
        """Of so many entries, the most that one thread of the team gets."""
        return (count + self.layout.run.members - 1) // self.layout.run.members

    def origin(self, at: Block | Value) -> Value:
        if self.origins is None:
            return (at.position if isinstance(at, Block) else at) + self.first
        return Array(
            self, self.origins.pointer.shifted(self.first) if self.is_band else self.origins.pointer
        )[at]

    def is_contiguous(self) -> Value:
        last = larger(self.count - 1, 0)
        return self.origin(last) - self.origin(constant(0)) == last

    def depth(self) -> Value:
        """The most additions that a term goes through in one of its sums."""
        lanes = lane_count()
        return self.count if self.layout.instance.is_vector else self.count // lanes + lanes.bit_length()

    def array(self, kind: Kind = F64) -> Array:
        return Array(
            self, self.layout.run.allocate(kind, lambda: self.layout.room(self.capacity) + lane_count())
        )

    def map(self, entries: Entries | Operand, kind: Kind = F64, filler: float = 0) -> Array:
        return self.array(kind).fill(entries, filler)

    def reader(self, buffer: Buffer) -> Callable[[Block], Value]:
        return lambda block: self.layout.read(buffer, self.origin(block), wanted=block.inside)

    def read(self, buffer: Buffer) -> Array:
        return self.map(self.reader(buffer))

    def write(self, buffer: Buffer, entries: Entries) -> None:
        with when((self.layout.run.rank == 0) | self.is_band):
            for block in self.blocks():
                self.layout.write(buffer, entries(block), self.origin(block), wanted=block.inside)

    def sum(self, entries: Entries) -> Value:
        return self.reduce(entries, operator.add, constant(0.0))

    def max(self, entries: Entries) -> Value:
        return self.reduce(entries, larger, constant(-math.inf))

    def min(self, entries: Entries) -> Value:
        return self.reduce(entries, smaller, constant(math.inf))

    def reduce(self, entries: Entries, combine: Combine, neutral: Value) -> Value:
        lanes = Variable(neutral.spread())
        for block in self.blocks():
            own = constant(entries(block), neutral.kind)
            lanes.value = combine(
                lanes.value, own if block.inside is None else select(block.inside, own, neutral)
            )
        return self.over_team(self.layout.fold(lanes.value, combine), combine)

    def over_team(self, own: Value, combine: Combine) -> Value:
        """The result for all bands, from that for this one."""
        if not self.is_band:
            return own
        run, result = self.layout.run, Variable(own)
        with when(run.members > 1):
            posted = run.allocate(own.kind, lambda: 1)
            posted.store(0, own)
            run.wait_for_team()
            first, lanes = (
                run.of_member(constant(0), posted),
                Variable(constant(_NEUTRAL[combine], own.kind).spread()),
            )
            for ranks in self.layout.blocks(run.members):
                theirs = first.load(ranks.position * (run.stride() // posted.itemsize), ranks.inside)
                lanes.value = combine(lanes.value, ranks.keep(theirs, _NEUTRAL[combine]))
            result.value = fold(lanes.value, combine)
            run.wait_for_team()
        return result.value
