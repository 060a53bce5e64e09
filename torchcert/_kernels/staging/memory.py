"""Loads and stores."""

from typing import Any, NamedTuple

from llvmlite import ir

from .machine import avoids_masked_stores
from .trace import TRACE
from .values import (
    BOOL,
    BYTE,
    F32,
    F64,
    I32,
    I64,
    LANES,
    Kind,
    Operand,
    Value,
    call,
    constant,
    lanes_of,
    select,
)

BYTES = {BYTE: 1, I32: 4, F32: 4, I64: 8, F64: 8}


class Pointer:
    def __init__(self, instruction: Any, kind: Kind) -> None:
        self.ir, self.kind = instruction, kind

    @classmethod
    def at(cls, address: Value, kind: Kind) -> "Pointer":
        return cls(TRACE.builder.inttoptr(address.ir, kind.as_pointer()), kind)

    @property
    def address(self) -> Value:
        return Value(TRACE.builder.ptrtoint(self.ir, I64))

    def __add__(self, entries: Operand) -> "Pointer":
        return Pointer(TRACE.builder.gep(self.ir, [constant(entries, I64).ir]), self.kind)

    def load(self, index: Operand = 0, wanted: Value | None = None) -> Value:
        """One entry, or with an index per lane one for each `wanted` lane, and 0 for the rest."""
        index = constant(index, I64)
        if not index.is_vector:
            return Value(TRACE.builder.load((self + index).ir))
        return self._masked_load("gather", self._addresses(index), _running(wanted))

    def store(self, index: Operand, value: Operand, wanted: Value | None = None) -> None:
        index, value = constant(index, I64), constant(value, self.kind)
        if not index.is_vector:
            TRACE.builder.store(value.ir, (self + index).ir)
        else:
            self._masked_store("scatter", self._addresses(index), value, _running(wanted))

    def load_lanes(self, wanted: Value | None = None) -> Value:
        """Consecutive entries. Those that are not `wanted` need not exist, and read as 0."""
        if wanted is not None:
            return self._masked_load("load", self._lanes(), wanted)
        return Value(TRACE.builder.load(self._lanes(), align=BYTES[self.kind]))

    def store_lanes(self, value: Operand, wanted: Value | None = None) -> None:
        value = constant(value, self.kind).spread()
        if TRACE.mask is not None:
            source = self._disguised() if avoids_masked_stores() else self
            value = select(TRACE.mask, value, source.load_lanes(wanted))
        if wanted is None:
            TRACE.builder.store(value.ir, self._lanes(), align=BYTES[self.kind])
        else:
            self._masked_store("store", self._lanes(), value, wanted)

    def clear(self, entries: Value) -> None:
        start, size = TRACE.builder.bitcast(self.ir, BYTE.as_pointer()), entries * BYTES[self.kind]
        call("llvm.memset.p0i8.i64", ir.VoidType(), start, BYTE(0), size.ir, BOOL(0))

    def atomically(self, operation: str, value: Operand) -> Value:
        """Returns what was there before."""
        return Value(TRACE.builder.atomic_rmw(operation, self.ir, constant(value, self.kind).ir, "seq_cst"))

    def _disguised(self) -> "Pointer":
        """The same address, hidden from LLVM, which would fold load, select and store into a masked store."""
        signature = ir.FunctionType(self.ir.type, [self.ir.type])
        return Pointer(TRACE.builder.asm(signature, "", "=r,0", [self.ir], side_effect=False), self.kind)

    def _lanes(self) -> Any:
        return TRACE.builder.bitcast(self.ir, lanes_of(self.kind).as_pointer())

    def _addresses(self, index: Value) -> Any:
        addresses = self.address + index * BYTES[self.kind]
        return TRACE.builder.inttoptr(addresses.ir, lanes_of(self.kind.as_pointer()))

    def _masked_load(self, name: str, where: Any, wanted: Value | None) -> Value:
        vector = lanes_of(self.kind)
        return Value(
            call(self._masked(name), vector, where, I32(BYTES[self.kind]), _mask(wanted), vector(None))
        )

    def _masked_store(self, name: str, where: Any, value: Value, wanted: Value | None) -> None:
        call(
            self._masked(name), ir.VoidType(), value.spread().ir, where, I32(BYTES[self.kind]), _mask(wanted)
        )

    def _masked(self, name: str) -> str:
        element, vector = self.kind.intrinsic_name, f"v{LANES}{self.kind.intrinsic_name}"
        pointer = f"p0{vector}" if name in ("load", "store") else f"v{LANES}p0{element}"
        return f"llvm.masked.{name}.{vector}.{pointer}"


def _running(wanted: Value | None) -> Value | None:
    """A lane that is not running may hold any index."""
    return wanted if TRACE.mask is None else TRACE.mask if wanted is None else wanted & TRACE.mask


def _mask(wanted: Value | None) -> Any:
    return (constant(True) if wanted is None else wanted).spread().ir


class Buffer(NamedTuple):
    """A tensor that a kernel is handed. Its first stride is 0 if the batch shares it."""

    pointer: Pointer
    strides: tuple[Value, ...]

    @property
    def is_given(self) -> Value:
        """False for `None`."""
        return self.pointer.address > 0

    def place(self, *position: Operand) -> Value:
        return sum((stride * at for stride, at in zip(self.strides, position)), constant(0))
