"""Lanes as LLVM's vectors, which it splits into whatever the processor has."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from ..memory import Pointer
from ..target import Target
from ..trace import TRACE
from ..values import BOOL, BYTE, I32, I64, Value, call, constant, lanes_of, select
from .machine import avoids_masked_stores

LANES = 16


class Vectors(Target):
    lanes = width = LANES

    def lane_numbers(self) -> Value:
        return Value(lanes_of(I64)(list(range(LANES))))

    def fold(self, vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
        count, builder = LANES, TRACE.builder
        while count > 1:
            count //= 2
            halves = (ir.VectorType(I32, count)(list(range(first, first + count))) for first in (0, count))
            vector = combine(*(Value(builder.shuffle_vector(vector.ir, vector.ir, half)) for half in halves))
        return Value(builder.extract_element(vector.ir, I32(0)))

    def vote(self, condition: Value) -> Value:
        bits = TRACE.builder.bitcast(condition.ir, ir.IntType(LANES))
        return Value(TRACE.builder.icmp_unsigned("!=", bits, bits.type(0)))

    def load(self, at: Pointer) -> Value:
        return Value(TRACE.builder.load(at.ir))

    def store(self, at: Pointer, value: Value) -> None:
        TRACE.builder.store(value.ir, at.ir)

    def load_lanes(self, at: Pointer, wanted: Value | None) -> Value:
        if wanted is not None:
            return _masked_load("load", at, _as_lanes(at), wanted)
        return Value(TRACE.builder.load(_as_lanes(at), align=at.itemsize))

    def store_lanes(self, at: Pointer, value: Value, wanted: Value | None) -> None:
        if TRACE.mask is not None:
            source = _disguised(at) if avoids_masked_stores() else at
            value = select(TRACE.mask, value, source.load_lanes(wanted))
        if wanted is None:
            TRACE.builder.store(value.ir, _as_lanes(at), align=at.itemsize)
        else:
            _masked_store("store", at, _as_lanes(at), value, wanted)

    def gather(self, at: Pointer, index: Value, wanted: Value | None) -> Value:
        return _masked_load("gather", at, _addresses(at, index), wanted)

    def scatter(self, at: Pointer, index: Value, value: Value, wanted: Value | None) -> None:
        _masked_store("scatter", at, _addresses(at, index), value, wanted)

    def clear(self, at: Pointer, entries: Value) -> None:
        start, size = TRACE.builder.bitcast(at.ir, BYTE.as_pointer()), entries * at.itemsize
        call("llvm.memset.p0i8.i64", ir.VoidType(), start, BYTE(0), size.ir, BOOL(0))


def _disguised(at: Pointer) -> Pointer:
    """The same address, hidden from LLVM, which would fold load, select and store into a masked store."""
    signature = ir.FunctionType(at.ir.type, [at.ir.type])
    return Pointer(TRACE.builder.asm(signature, "", "=r,0", [at.ir], side_effect=False), at.kind, at.regions)


def _as_lanes(at: Pointer) -> Any:
    return TRACE.builder.bitcast(at.ir, lanes_of(at.kind).as_pointer())


def _addresses(at: Pointer, index: Value) -> Any:
    return TRACE.builder.inttoptr((at.address + index * at.itemsize).ir, lanes_of(at.kind.as_pointer()))


def _masked_load(name: str, at: Pointer, where: Any, wanted: Value | None) -> Value:
    vector = lanes_of(at.kind)
    return Value(call(_masked(name, at), vector, where, I32(at.itemsize), _mask(wanted), vector(None)))


def _masked_store(name: str, at: Pointer, where: Any, value: Value, wanted: Value | None) -> None:
    call(_masked(name, at), ir.VoidType(), value.ir, where, I32(at.itemsize), _mask(wanted))


def _masked(name: str, at: Pointer) -> str:
    element, vector = at.kind.intrinsic_name, f"v{LANES}{at.kind.intrinsic_name}"
    pointer = f"p0{vector}" if name in ("load", "store") else f"v{LANES}p0{element}"
    return f"llvm.masked.{name}.{vector}.{pointer}"


def _mask(wanted: Value | None) -> Any:
    return (constant(True) if wanted is None else wanted).spread().ir
