"""Lanes as the threads of a block. A vector of length 1 marks a value that differs between them."""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from llvmlite import ir

from ..control import loop
from ..memory import Pointer, running
from ..target import Target
from ..trace import TRACE, in_prologue
from ..values import BOOL, BYTE, F32, F64, I32, I64, Kind, Value, call, constant
from .hazards import Hazards, Toucher

WARP = 32

_GLOBAL, _SHARED = 1, 3
_WHOLE_WARP = I32(-1)
_SHORT = ir.IntType(16)
"""PTX has no narrower register."""
_REGISTERS = {BOOL: "b", _SHORT: "h", I32: "r", I64: "l", F32: "f", F64: "d"}
_TYPES = {BYTE: "u8", I32: "b32", I64: "b64", F32: "f32", F64: "f64"}

_EXCHANGES = 4
"""Folds take turns among so many places in shared memory, which spares most of them a second barrier."""


class Threads(Target):
    width, address_space = 1, _GLOBAL

    def __init__(self, lanes: int, module: Any) -> None:
        self.lanes, self.hazards = lanes, Hazards(self._meet)
        places = (_shared(module, f"exchange_{k}", lanes // WARP) for k in range(_EXCHANGES))
        self._exchanges = itertools.cycle(places)

    def lane(self) -> Value:
        return special("tid.x")

    def lane_numbers(self) -> Value:
        return self.lane().spread()

    def fold(self, vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
        """All get the first lane's result. Their own could differ in a NaN, and split them at a branch."""
        result = _fold_warp(own(vector), combine, WARP)
        return _shuffled(result if self.lanes == WARP else self._fold_warps(result, combine), "idx", 0)

    def _fold_warps(self, result: Value, combine: Callable[[Value, Value], Value]) -> Value:
        place, warps, lane = next(self._exchanges), self.lanes // WARP, self.lane()
        slots = TRACE.builder.bitcast(place, result.kind.as_pointer(_SHARED))
        self.hazards.before([place], Toucher.ANY_LANE, writes=True)
        slot = Value(TRACE.builder.ptrtoint(TRACE.builder.gep(slots, [(lane >> 5).ir]), I64))
        assemble(f"@$2 st.shared.{_TYPES[result.kind]} [$0], $1;", None, slot, result, lane & WARP - 1 == 0)
        self.hazards.before([place], Toucher.ANY_LANE, writes=False)
        partial = Value(TRACE.builder.load(TRACE.builder.gep(slots, [(lane & warps - 1).ir])))
        return _fold_warp(partial, combine, warps)

    def vote(self, condition: Value) -> Value:
        if self.lanes == WARP:
            return Value(call("llvm.nvvm.vote.any.sync", BOOL, _WHOLE_WARP, own(condition).ir))
        self.hazards.note_barrier()
        return assemble("bar.red.or.pred $0, 0, $1;", BOOL, own(condition))

    def load(self, at: Pointer) -> Value:
        return self._load(at, Toucher.ANY_LANE, None)

    def store(self, at: Pointer, value: Value) -> None:
        self._store(at, value, Toucher.FIRST_LANE, self.lane() == 0)

    def load_lanes(self, at: Pointer, wanted: Value | None) -> Value:
        return self._load(at + self.lane(), _toucher(at), wanted).spread()

    def store_lanes(self, at: Pointer, value: Value, wanted: Value | None) -> None:
        self._store(at + self.lane(), own(value), _toucher(at), running(wanted))

    def gather(self, at: Pointer, index: Value, wanted: Value | None) -> Value:
        return self._load(at + own(index), Toucher.ANY_LANE, wanted).spread()

    def scatter(self, at: Pointer, index: Value, value: Value, wanted: Value | None) -> None:
        self._store(at + own(index), own(value), Toucher.ANY_LANE, wanted)

    def clear(self, at: Pointer, entries: Value) -> None:
        self.hazards.barrier()  # other accesses give these entries to other lanes
        for first in loop(0, entries, self.lanes):
            (at + first).store_lanes(0, first + self.lane_numbers() < entries)
        self.hazards.barrier()

    def unhoisted(self, word: Value) -> Value:
        """LLVM would carry an address for each tensor round the loop over instances, and ptxas spill them."""
        return assemble("mov.b64 $0, $1;", I64, word)

    def in_branch(self) -> AbstractContextManager[None]:
        return self.hazards.branch()

    def in_loop(self, entry: Any) -> AbstractContextManager[Callable[[], None]]:
        return self.hazards.loop(entry)

    def _load(self, at: Pointer, toucher: Toucher, wanted: Value | None) -> Value:
        self.hazards.before(at.regions, toucher, writes=False)
        if wanted is None:
            return Value(TRACE.builder.load(at.ir))
        kind = _SHORT if at.kind == BYTE else at.kind
        code = f"mov.b{max(16, 8 * at.itemsize)} $0, 0; @$2 ld.global.{_TYPES[at.kind]} $0, [$1];"
        loaded = assemble(code, kind, at.address, own(wanted))
        return Value(TRACE.builder.trunc(loaded.ir, BYTE)) if at.kind == BYTE else loaded

    def _store(self, at: Pointer, value: Value, toucher: Toucher, wanted: Value | None) -> None:
        self.hazards.before(at.regions, toucher, writes=True)
        if wanted is None:
            TRACE.builder.store(value.ir, at.ir)
        else:
            value = Value(TRACE.builder.zext(value.ir, _SHORT)) if at.kind == BYTE else value
            assemble(f"@$2 st.global.{_TYPES[at.kind]} [$0], $1;", None, at.address, value, own(wanted))

    def _meet(self) -> None:
        assemble("bar.warp.sync -1;" if self.lanes == WARP else "bar.sync 0;", None)


def assemble(code: str, result: Kind | None, *operands: Value) -> Any:
    """A line of PTX that LLVM leaves where it is. `$0` is the `result`, if there is one."""
    registers = [*(["=&" + _REGISTERS[result]] if result else []), *(_REGISTERS[x.kind] for x in operands)]
    signature = ir.FunctionType(result or ir.VoidType(), [x.kind for x in operands])
    line = ir.InlineAsm(signature, code, ",".join([*registers, "~{memory}"]), side_effect=True)
    instruction = TRACE.builder.call(line, [x.ir for x in operands], attrs=("convergent",))
    return Value(instruction) if result else None


def special(register: str) -> Value:
    with in_prologue():
        return Value(call(f"llvm.nvvm.read.ptx.sreg.{register}", I32)).to(I64)


def own(value: Value) -> Value:
    """This thread's entry."""
    return Value(TRACE.builder.extract_element(value.ir, I32(0))) if value.is_vector else value


def _toucher(at: Pointer) -> Toucher:
    return Toucher.ITS_LANE if at.keeps_lanes else Toucher.ANY_LANE


def _shared(module: Any, name: str, words: int) -> Any:
    place = ir.GlobalVariable(module, ir.ArrayType(I64, words), name, _SHARED)
    place.linkage, place.initializer = "internal", place.value_type(ir.Undefined)
    return place


def _fold_warp(value: Value, combine: Callable[[Value, Value], Value], count: int) -> Value:
    """Over each run of `count` lanes."""
    while count > 1:
        count //= 2
        value = combine(value, _shuffled(value, "bfly", count))
    return value


def _shuffled(value: Value, mode: str, lane: int) -> Value:
    def move(word: Value) -> Value:
        operands = _WHOLE_WARP, word.ir, I32(lane), I32(WARP - 1)
        return Value(call(f"llvm.nvvm.shfl.sync.{mode}.i32", I32, *operands))

    if value.kind in (F32, I32):
        return move(value.bits_as(I32)).bits_as(value.kind)
    bits = value.bits_as(I64)
    low, high = (move(half.to(I32)).to(I64) for half in (bits, bits >> 32))
    return (low & constant(2**32 - 1) | high << 32).bits_as(value.kind)
