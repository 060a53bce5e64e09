"""A kernel's records, as the 64-bit words that it is handed."""

import struct
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from torch import Tensor

from .memory import Buffer, Pointer
from .target import Run, Target
from .trace import TRACE
from .values import BYTE, F32, F64, I64, Value

KINDS = {torch.bool: BYTE, torch.int64: I64, torch.float32: F32, torch.float64: F64}

_STRIDES = 3
_ABSENT = (0,) * (_STRIDES + 1)


class Signature(NamedTuple):
    """All that a kernel is compiled for, on one target."""

    body: Callable[..., None]
    records: tuple[Any, ...]
    fields: tuple
    """Each argument's dtype, or `int` or `float`."""
    choices: tuple

    def __str__(self) -> str:
        names = [str(getattr(choice, "__qualname__", choice)) for choice in self.choices]
        return repr((self.body.__module__, self.body.__name__, self.fields, names))

    def read(self, word: Callable[[int], Value], first: int) -> list[tuple]:
        """The records as the kernel sees them, from the words that begin at `first`."""
        arguments = self._arguments(map(word, range(first, 2**31)))
        return [record(*islice(arguments, len(record._fields))) for record in self.records]

    def trace(self, run: Run, records: list[tuple]) -> None:
        self.body(run, *records, *self.choices)

    def _arguments(self, words: Iterator[Value]) -> Iterator[Buffer | Value]:
        for field in self.fields:
            if field in (int, float):
                yield next(words) if field is int else next(words).bits_as(F64)
            else:
                yield Buffer(Pointer.at(next(words), KINDS[field]), tuple(islice(words, _STRIDES)))


def encode(
    body: Callable[..., None],
    records: tuple[tuple, ...],
    choices: tuple,
    words: list[int],
    address: Callable[[Tensor], int],
) -> tuple[Signature, dict[int, Tensor]]:
    """Append to `words`. Also returns the tensors by their places. `None` stands for a float64 tensor."""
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
            words += address(argument), strides[0] * (argument.shape[0] > 1), strides[1], strides[2]
        fields.append(field)
    return Signature(body, tuple(map(type, records)), tuple(fields), choices), tensors


def begin(function: Any, target: Target) -> tuple[Any, Any]:
    """Start to fill `function`, in its prologue. Returns the first block of its body, and its last."""
    stack, prologue, start, end = (function.append_basic_block() for _ in range(4))
    TRACE.target, TRACE.stack, TRACE.mask = target, ir.IRBuilder(stack), None
    TRACE.builder = TRACE.prologue = ir.IRBuilder(prologue)
    TRACE.stack.position_before(TRACE.stack.branch(prologue))
    ir.IRBuilder(end).ret_void()
    return start, end
