"""Compile a kernel for its arguments' dtypes, and run it as a C function of one table of words."""

import functools
import subprocess
from array import array
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from torch import Tensor

from ...._core.report import BackendRetired
from ...._core.tape import THREAD, Launched
from ... import retire
from ..arguments import KINDS, Signature, begin, encode
from ..control import Variable, when
from ..memory import BYTES, Pointer
from ..target import Run
from ..trace import TRACE, in_prologue
from ..values import I32, I64, Kind, Operand, Value, constant
from .machine import Code, load_or_compile
from .modes import enter_ieee_mode, set_mode
from .target import Vectors
from .threads import Scratch, Workers

_CACHE_LINE = 64

# The table's header. The kernel's arguments follow it.
_NEXT_THREAD, _NEXT_TASK, _NOTES, _NEEDED, _TEAM_SIZE, _BARRIER, _SCRATCH, _SCRATCH_STRIDE, _ARGUMENTS = (
    range(9)
)


def launch(body: Callable[..., None], records: tuple[tuple, ...], workers: Workers, *choices: Any) -> int:
    """Returns the bits that the kernel has noted."""
    words: list[int] = [0, 0, 0, 0, *workers.hooks(), 0, 0]
    signature, tensors = encode(body, records, choices, words, _address)
    code = _code(signature)
    notes = _run(code, array("q", words), workers, records)
    if THREAD.tape is not None:
        again = functools.partial(_run_again, code, array("q", words), workers, tuple(tensors), notes)
        THREAD.tape.steps.append(Launched(tuple(tensors.values()), again))
    return notes


def _run_again(
    code: Code, words: array, workers: Workers, places: tuple[int, ...], notes: int, tensors: Sequence[Tensor]
) -> bool:
    words = words[:]
    for place, tensor in zip(places, tensors):
        words[place] = tensor.data_ptr()
    return _run(code, words, workers, tensors) == notes


def _run(code: Code, words: array, workers: Workers, memory: Any) -> int:
    scratch = Scratch.kept()
    while True:
        table, stride = words[:], scratch.size // workers.threads // _CACHE_LINE * _CACHE_LINE
        table[_SCRATCH], table[_SCRATCH_STRIDE] = scratch.address, stride
        workers.run(code, table.buffer_info()[0], (table, memory, scratch))
        if table[_NEEDED] <= stride:
            return table[_NOTES]
        scratch = Scratch.of_size(table[_NEEDED] * workers.threads)  # the kernel has not started


def _address(tensor: Tensor) -> int:
    """Lazy, wrapped and freed tensors have no memory that holds their values."""
    address = tensor.data_ptr()
    is_plain = tensor.is_cpu and not tensor.is_neg() and tensor.dtype in KINDS
    if not is_plain or (address <= 8 * tensor.storage_offset() and tensor.numel()):
        raise TypeError(
            f"A CPU kernel cannot read a {type(tensor).__name__} of {tensor.dtype} and shape "
            f'{tuple(tensor.shape)} from memory; pass plain tensors, or use backend="torch".'
        )
    return address


class Thread(Run):
    is_on_host = True

    def __init__(self, table: Pointer) -> None:
        self._table, thread = table, _atomically("add", table + _NEXT_THREAD, 1)
        self._together, members, self._taken = table.load(_BARRIER) > 0, Variable(1), Variable(0)
        with when(self._together):
            members.value = self.call(table.load(_TEAM_SIZE))
        self.members, self.rank = members.value, thread * self._together.to(I64)
        self._stride, self._used = table.load(_SCRATCH_STRIDE), constant(0)
        self._scratch = table.load(_SCRATCH) + thread * self._stride

    def allocate(self, kind: Kind, count: Callable[[], Operand]) -> Pointer:
        with in_prologue():
            start = self._used
            self._used += (constant(count()) * BYTES[kind] + _CACHE_LINE - 1) // _CACHE_LINE * _CACHE_LINE
            return Pointer.at(self._scratch + start, kind)

    def stride(self) -> Value:
        return self._stride

    def take_task(self, count: int) -> Value:
        """A launch has one team, or as many as threads."""
        task = Variable(self._taken.value)
        self._taken.value += count
        with when(~self._together):
            task.value = _atomically("add", self._table + _NEXT_TASK, count)
        return task.value

    def wait_for_team(self) -> None:
        self.call(self._table.load(_BARRIER))

    def note(self, bit: int) -> None:
        notes = self._table + _NOTES
        with when((notes.load() & 1 << bit) == 0):  # a write would take the cache line from the other threads
            _atomically("or", notes, 1 << bit)

    def call(self, address: Value, *arguments: Value | Pointer) -> Value:
        """Of a C function that returns an `int`."""
        signature = ir.FunctionType(I32, [argument.ir.type for argument in arguments])
        function = TRACE.builder.inttoptr(address.ir, signature.as_pointer())
        return Value(TRACE.builder.call(function, [argument.ir for argument in arguments]))

    def has_room(self) -> Value:
        with when(self._used > self._stride):
            self._table.store(_NEEDED, self._used)
        return self._used <= self._stride


def _atomically(operation: str, at: Pointer, value: int) -> Value:
    """Returns what was there before."""
    return Value(TRACE.builder.atomic_rmw(operation, at.ir, at.kind(value), "seq_cst"))


@functools.cache
def _code(signature: Signature) -> Code:
    def emit(function: Any) -> None:
        start, end = begin(function, Vectors())
        table = Pointer(function.args[0], I64, frozenset())
        run, records = Thread(table), signature.read(table.load, _ARGUMENTS)
        TRACE.builder = ir.IRBuilder(start)
        mode = enter_ieee_mode()
        signature.trace(run, records)
        set_mode(mode)
        TRACE.builder.branch(end)
        with in_prologue():
            TRACE.builder.cbranch(run.has_room().ir, start, end)

    try:
        return load_or_compile(str(signature), emit)
    except (RuntimeError, OSError, subprocess.SubprocessError) as error:
        retire("numba", "A CPU kernel of torchcert failed to load", error)
        raise BackendRetired from error
