"""Loads and stores."""

from typing import Any, NamedTuple

from .trace import TRACE
from .values import BYTE, F32, F64, I32, I64, Kind, Operand, Value, constant

BYTES = {BYTE: 1, I32: 4, F32: 4, I64: 8, F64: 8}


class Pointer:
    """A GPU's lanes are threads, and have to meet before one touches what another has written.

    So a pointer knows the `regions` that it may point into, and whether each entry there keeps to one lane.
    """

    def __init__(self, instruction: Any, kind: Kind, regions: frozenset, keeps_lanes: bool = True) -> None:
        self._ir, self.kind, self.regions, self.keeps_lanes = instruction, kind, regions, keeps_lanes

    @classmethod
    def at(cls, address: Value, kind: Kind) -> "Pointer":
        """To the start of a region of its own."""
        instruction = TRACE.builder.inttoptr(address.ir, kind.as_pointer(TRACE.target.address_space))
        return Pointer(instruction, kind, frozenset([object()]))

    @property
    def ir(self) -> Any:
        return self._ir

    @property
    def itemsize(self) -> int:
        return BYTES[self.kind]

    @property
    def address(self) -> Value:
        return Value(TRACE.builder.ptrtoint(self.ir, I64))

    def __add__(self, entries: Operand) -> "Pointer":
        """By whole blocks, or to a row that is never reached from another start."""
        moved = TRACE.builder.gep(self.ir, [constant(entries, I64).ir])
        return Pointer(moved, self.kind, self.regions, self.keeps_lanes)

    def shifted(self, entries: Operand) -> "Pointer":
        """By any distance."""
        return Pointer((self + entries).ir, self.kind, self.regions, keeps_lanes=False)

    def load(self, index: Operand = 0, wanted: Value | None = None) -> Value:
        """One entry, or with an index per lane one for each `wanted` lane, and 0 for the rest."""
        index = constant(index, I64)
        if index.is_vector:
            return TRACE.target.gather(self, index, running(wanted))
        return TRACE.target.load(self + index)

    def store(self, index: Operand, value: Operand, wanted: Value | None = None) -> None:
        index, value = constant(index, I64), constant(value, self.kind)
        if index.is_vector:
            TRACE.target.scatter(self, index, value.spread(), running(wanted))
        else:
            TRACE.target.store(self + index, value)

    def load_lanes(self, wanted: Value | None = None) -> Value:
        """Consecutive entries. Those that are not `wanted` need not exist, and read as 0."""
        return TRACE.target.load_lanes(self, wanted)

    def store_lanes(self, value: Operand, wanted: Value | None = None) -> None:
        TRACE.target.store_lanes(self, constant(value, self.kind).spread(), wanted)

    def clear(self, entries: Value) -> None:
        TRACE.target.clear(self, entries)


def either(condition: Value, chosen: Pointer, other: Pointer) -> Pointer:
    instruction = TRACE.builder.select(condition.ir, chosen.ir, other.ir)
    return Pointer(
        instruction, chosen.kind, chosen.regions | other.regions, chosen.keeps_lanes and other.keeps_lanes
    )


def running(wanted: Value | None) -> Value | None:
    """A lane that is not running may hold any index."""
    return wanted if TRACE.mask is None else TRACE.mask if wanted is None else wanted & TRACE.mask


class Buffer(NamedTuple):
    """A tensor that a kernel is handed. Its first stride is 0 if the batch shares it."""

    pointer: Pointer
    strides: tuple[Value, ...]

    @property
    def is_given(self) -> Value:
        """False for `None`."""
        return self.pointer.address > 0

    def place(self, *position: Operand) -> Value:
        steps = (TRACE.target.unhoisted(stride) * at for stride, at in zip(self.strides, position))
        return sum(steps, constant(0))
