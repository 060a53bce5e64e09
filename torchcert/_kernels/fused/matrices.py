"""A thread's band of a matrix: reading it, writing it, and its products with vectors."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from ..staging import (
    F64,
    Buffer,
    Kind,
    Pointer,
    Value,
    Variable,
    constant,
    either,
    fma,
    loop,
    select,
    smaller,
    when,
)
from .layouts import Array, Axis, Block, Combine, Entries, Layout

_CHUNK = 64
"""Sums run over so many rows in the matrix's own dtype, before float64 takes over."""


@dataclass(frozen=True)
class Matrix:
    rows: Axis
    columns: Axis
    pointer: Pointer
    stride: Value
    spare: "Matrix | None" = None
    """Scratch of its size, if it may be the caller's own memory."""

    @property
    def is_foreign(self) -> bool:
        return self.spare is not None

    @classmethod
    def scratch(cls, rows: Axis, columns: Axis, kind: Kind) -> "Matrix":
        layout = rows.layout
        pointer = layout.run.allocate(kind, lambda: rows.share(rows.capacity) * layout.room(columns.capacity))
        return cls(rows, columns, pointer, layout.room(columns.count))

    @classmethod
    def given(cls, buffer: Buffer, rows: Axis, columns: Axis) -> "Matrix":
        """The caller's own memory if its rows can be read as they lie, and otherwise a copy."""
        copy, in_place = cls.scratch(rows, columns, buffer.pointer.kind), _lies_in_rows(buffer, rows, columns)
        with when(~in_place):
            for i in rows.entries():
                row, origin = copy.row(i), rows.origin(i)
                for j in columns.blocks():
                    row[j] = rows.layout.read(buffer, origin, columns.origin(j), wanted=j.inside)
        if rows.layout.instance.is_vector:
            return copy
        own = cls(rows, columns, _start(buffer, rows.origin(constant(0)), columns), buffer.strides[1], copy)
        return own._or_spare(~in_place)

    def rewritten(self, condition: Value, entries: Callable[[Value], Entries]) -> "Matrix":
        """With other `entries` in each row where the condition holds. It takes this one's place."""
        with when(condition):
            for i in self.rows.entries():
                row, own = (self.spare or self).row(i), entries(i)
                for j in self.blocks():
                    row[j] = own(j)
        return self._or_spare(condition)

    def row(self, i: Value) -> Array:
        return Array(self.columns, self.pointer + i * self.stride, self.is_foreign)

    def blocks(self) -> Iterator[Block]:
        """Of a row."""
        layout, count = self.columns.layout, self.columns.count
        return layout.peeled_blocks(count) if self.is_foreign else layout.blocks(count)

    def result(self, lanes: Value, combine: Combine) -> Value:
        """For the whole matrix and in float64, from partial ones over this band's blocks."""
        return self.rows.over_team(self.rows.layout.fold(lanes, combine).to(F64), combine)

    def times(self, vector: Array, out: Array) -> None:
        """`out = matrix @ vector`, where `vector` is 0 beyond its end."""
        if vector.pointer.kind != self.pointer.kind:
            vector = self.columns.map(vector, self.pointer.kind)
        for group in row_groups(self.rows.layout, constant(0), self.rows.count):
            for i, product in zip(group, self._dots(group, vector)):
                out[i] = product

    def combine(self, weights: Callable[[Value], Value], out: Array, among: Axis | None = None) -> None:
        """`out = weights @ matrix`, from the rows `among` alone."""
        order = (lambda k: k) if among is None or among.origins is None else among.origins.__getitem__
        self._accumulate(lambda group: [*map(weights, group)], out, (among or self.rows).count, order)

    def sweep(self, vector: Array, weigh: Callable[[Value, Value], Value], out: Array, turn: Value) -> None:
        """`out = weigh(matrix @ vector) @ matrix`, with both products of a row while it is in cache.

        An odd `turn` goes backwards, so that it starts with the rows that the cache still holds.
        """
        last, is_odd = self.rows.count - 1, (turn & 1) > 0
        self._accumulate(
            lambda group: [*map(weigh, group, self._dots(group, vector))],
            out,
            self.rows.count,
            lambda k: select(is_odd, last - k, k),
        )

    def chunks(self, out: Array, count: Value) -> Iterator[tuple[Value, Value, Array]]:
        """Runs of so many rows, each with partial sums in the matrix's dtype. `out` gets the total."""
        partial = self.columns.array(self.pointer.kind)
        out.fill(0.0)
        for first in loop(0, count, _CHUNK):
            yield first, smaller(first + _CHUNK, count), partial.fill(0.0)
            for j in self.columns.blocks():
                out[j] += partial[j]
        out.combine_over_team(operator.add)

    def _or_spare(self, condition: Value) -> "Matrix":
        if self.spare is None:
            return self
        pointer = either(condition, self.spare.pointer, self.pointer)
        return replace(self, pointer=pointer, stride=select(condition, self.spare.stride, self.stride))

    def _dots(self, group: Sequence[Value], vector: Array) -> list[Value]:
        rows, sums = (
            [*map(self.row, group)],
            [Variable(constant(0, self.pointer.kind).spread()) for _ in group],
        )
        for j in self.blocks():
            entries = vector[j]
            for row, lanes in zip(rows, sums):
                lanes.value = fma(row[j], entries, lanes.value)
        return [self.rows.layout.fold(lanes.value, operator.add) for lanes in sums]

    def _accumulate(
        self,
        weigh: Callable[[list[Value]], list[Value]],
        out: Array,
        count: Value,
        order: Callable[[Value], Value],
    ) -> None:
        for first, end, partial in self.chunks(out, count):
            for group in row_groups(self.rows.layout, first, end):
                indices = [*map(order, group)]
                weights = [weight.to(self.pointer.kind) for weight in weigh(indices)]
                weights[1:] = [
                    select(i > before, w, 0.0) for before, i, w in zip(group, group[1:], weights[1:])
                ]
                rows = [*map(self.row, indices)]
                for j in self.blocks():
                    lanes = partial[j]
                    for row, weight in zip(rows, weights):
                        lanes = fma(row[j], weight, lanes)
                    partial[j] = lanes


def row_groups(layout: Layout, first: Value, end: Value) -> Iterator[list[Value]]:
    """A short last group repeats its last row."""
    for i in loop(first, end, layout.group):
        yield [i, *(smaller(i + k, end - 1) for k in range(1, layout.group))]


def written_rows(buffer: Buffer, rows: Axis, columns: Axis) -> Iterator[tuple[Value, Array]]:
    """Each row of an output, for the loop's body to fill."""
    layout, spare, in_place = (
        rows.layout,
        columns.array(buffer.pointer.kind),
        _lies_in_rows(buffer, rows, columns),
    )
    for i in rows.entries():
        origin = rows.origin(i)
        if layout.instance.is_vector:
            yield i, spare
        else:
            yield i, Array(columns, either(in_place, _start(buffer, origin, columns), spare.pointer), True)
        with when(~in_place):
            for j in columns.blocks():
                layout.write(buffer, spare[j], origin, columns.origin(j), wanted=j.inside)


def _lies_in_rows(buffer: Buffer, rows: Axis, columns: Axis) -> Value:
    if rows.layout.instance.is_vector:
        return constant(False)
    return (buffer.strides[2] == 1) & rows.is_contiguous() & columns.is_contiguous()


def _start(buffer: Buffer, row: Value, columns: Axis) -> Pointer:
    return buffer.pointer + buffer.place(columns.layout.instance, row, columns.origin(constant(0)))
