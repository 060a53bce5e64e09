"""The layout of a block's own memory.

The host has to know its size before a launch, and cannot ask the kernel. So the integer instructions that
give each array's length become a formula, which the host evaluates on the kernel's words.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

from llvmlite import ir

Formula = int | list
"""A number, `["word", place]`, or an operation followed by its operands."""

_ALIGNMENT = 128
_OPERATIONS: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "sdiv": operator.floordiv,
    "and": operator.and_,
    "slt": operator.lt,
    "sle": operator.le,
    "sgt": operator.gt,
    "sge": operator.ge,
    "select": lambda condition, chosen, other: chosen if condition else other,
}


def formula(instruction: Any, places: dict[Any, int]) -> Formula:
    """`places` has the instructions that read a word."""
    if isinstance(instruction, ir.Constant):
        return int(instruction.constant)
    if instruction in places:
        return ["word", places[instruction]]
    name = instruction.op if instruction.opname == "icmp" else instruction.opname
    return [name, *(formula(operand, places) for operand in instruction.operands)]


def words_read(own: Formula) -> Iterator[int]:
    if isinstance(own, list):
        yield from own[1:] if own[0] == "word" else (k for part in own[1:] for k in words_read(part))


def offsets(sizes: Sequence[Formula], words: dict[int, int]) -> list[int]:
    """In bytes, of each array and then of the end."""
    return [*accumulate((-(-_value(own, words) // _ALIGNMENT) * _ALIGNMENT for own in sizes), initial=0)]


def _value(own: Formula, words: dict[int, int]) -> int:
    if isinstance(own, int):
        return own
    return words[own[1]] if own[0] == "word" else _OPERATIONS[own[0]](*(_value(x, words) for x in own[1:]))
