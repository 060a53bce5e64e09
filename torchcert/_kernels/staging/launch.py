"""Compile a kernel for its arguments' dtypes, and run it.

A kernel's source is `body(run, *records, *choices)`. Its `records` are named tuples, which hold tensors,
integers and floats outside, and `Buffer`s and `Value`s inside. Its `choices` are fixed while compiling. The
machine code is a C function of one table of 64-bit words.
"""

import functools
import struct
import subprocess
from array import array
from collections.abc import Callable, Sequence
from itertools import chain, islice
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

from ..._core.report import BackendRetired
from ..._core.tape import THREAD, Launched
from .. import retire
from .control import Variable, when
from .machine import Code, load_or_compile
from .memory import BYTES, Buffer, Pointer
from .modes import enter_ieee_mode, set_mode
from .threads import Scratch, Workers
from .trace import TRACE, in_prologue
from .values import BYTE, F32, F64, I32, I64, Kind, Operand, Value, constant

_KINDS = {torch.bool: BYTE, torch.int64: I64, torch.float32: F32, torch.float64: F64}
_STRIDES = 3
_ABSENT = (0,) * (_STRIDES + 1)
_CACHE_LINE = 64

# The table's header. The kernel's arguments follow it.
_NEXT_THREAD, _NEXT_TASK, _NOTES, _NEEDED, _TEAM_SIZE, _BARRIER, _SCRATCH, _SCRATCH_STRIDE, _ARGUMENTS = (
    range(9)
)


def launch(body: Callable[..., None], records: tuple[tuple, ...], workers: Workers, *choices: Any) -> int:
    """Returns the bits that the kernel has noted. `None` stands for a float64 tensor that is not given."""
    words: list[int] = [0, 0, 0, 0, *workers.hooks(), 0, 0]
    fields: list[Any] = []
    tensors: dict[int, Tensor] = {}
    for argument in chain(*records):
        field: Any = type(argument)
        if field is int or field is bool:
            field = int
            words.append(argument)
        elif argument is None:
            field = torch.float64
            words += _ABSENT
        elif field is float:
            words += struct.unpack("q", struct.pack("d", argument))
        else:
            field, strides = argument.dtype, argument.stride() + _ABSENT
            tensors[len(words)] = argument
            words += _address(argument), strides[0] * (argument.shape[0] > 1), strides[1], strides[2]
        fields.append(field)
    code = _code(body, tuple(map(type, records)), tuple(fields), choices)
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
    is_plain = tensor.is_cpu and not tensor.is_neg() and tensor.dtype in _KINDS
    if not is_plain or (address <= 8 * tensor.storage_offset() and tensor.numel()):
        raise TypeError(
            f"A CPU kernel cannot read a {type(tensor).__name__} of {tensor.dtype} and shape "
            f'{tuple(tensor.shape)} from memory; pass plain tensors, or use backend="torch".'
        )
    return address


class Run:
    """A launch, as one of its threads sees it."""

    def __init__(self, table: Pointer) -> None:
        self._table, self.thread = table, (table + _NEXT_THREAD).atomically("add", 1)
        self.together, members = table.load(_BARRIER) > 0, Variable(1)
        with when(self.together):
            members.value = self.call(table.load(_TEAM_SIZE))
        self.members, self.rank = members.value, self.thread * self.together.to(I64)
        self._stride, self._used = table.load(_SCRATCH_STRIDE), constant(0)
        self._scratch = table.load(_SCRATCH) + self.thread * self._stride

    def allocate(self, kind: Kind, count: Callable[[], Operand]) -> Pointer:
        """This thread's own memory, for the whole launch. `count` may read the kernel's arguments alone."""
        with in_prologue():
            start = self._used
            self._used += (constant(count()) * BYTES[kind] + _CACHE_LINE - 1) // _CACHE_LINE * _CACHE_LINE
            return Pointer.at(self._scratch + start, kind)

    def of_member(self, rank: Value, own: Pointer) -> Pointer:
        """Where another thread of the team has the memory that this one has at `own`."""
        return Pointer.at(own.address + (rank - self.rank) * self._stride, own.kind)

    def take_task(self, count: Operand) -> Value:
        """The first of the next `count` tasks, which no other thread gets."""
        return (self._table + _NEXT_TASK).atomically("add", count)

    def wait_for_team(self) -> None:
        self.call(self._table.load(_BARRIER))

    def note(self, bit: int) -> None:
        notes = self._table + _NOTES
        with when((notes.load() & 1 << bit) == 0):  # a write would take the cache line from the other threads
            notes.atomically("or", 1 << bit)

    def call(self, address: Value, *arguments: Value | Pointer) -> Value:
        """Of a C function that returns an `int`."""
        signature = ir.FunctionType(I32, [argument.ir.type for argument in arguments])
        function = TRACE.builder.inttoptr(address.ir, signature.as_pointer())
        return Value(TRACE.builder.call(function, [argument.ir for argument in arguments]))

    def _has_room(self) -> Value:
        with when(self._used > self._stride):
            self._table.store(_NEEDED, self._used)
        return self._used <= self._stride


@functools.cache
def _code(body: Callable[..., None], records: tuple, fields: tuple, choices: tuple) -> Code:
    """`fields` has each argument's dtype, or `int` or `float`."""

    def emit(function: Any) -> None:
        stack, prologue, start, end = (function.append_basic_block() for _ in range(4))
        TRACE.stack, TRACE.mask, table = ir.IRBuilder(stack), None, Pointer(function.args[0], I64)
        TRACE.builder = TRACE.prologue = ir.IRBuilder(prologue)
        run, arguments = Run(table), iter(_read_arguments(table + _ARGUMENTS, fields))
        TRACE.builder = ir.IRBuilder(start)
        mode = enter_ieee_mode()
        body(run, *(record(*islice(arguments, len(record._fields))) for record in records), *choices)
        set_mode(mode)
        TRACE.builder.branch(end)
        TRACE.stack.branch(prologue)
        with in_prologue():
            TRACE.builder.cbranch(run._has_room().ir, start, end)
        ir.IRBuilder(end).ret_void()

    names = [getattr(choice, "__qualname__", choice) for choice in choices]
    try:
        return load_or_compile(repr((body.__module__, body.__name__, fields, [*map(str, names)])), emit)
    except (RuntimeError, OSError, subprocess.SubprocessError) as error:
        retire("numba", "A CPU kernel of torchcert failed to load", error)
        raise BackendRetired from error


def _read_arguments(words: Pointer, fields: tuple) -> list[Buffer | Value]:
    arguments: list[Buffer | Value] = []
    for field in fields:
        if field in (int, float):
            arguments.append(words.load() if field is int else words.load().bits_as(F64))
            words += 1
        else:
            strides = tuple(words.load(1 + k) for k in range(_STRIDES))
            arguments.append(Buffer(Pointer.at(words.load(), _KINDS[field]), strides))
            words += 1 + _STRIDES
    return arguments
