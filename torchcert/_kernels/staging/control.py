"""Branches, loops and variables."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from .trace import TRACE
from .values import I64, Operand, Value, constant, select


def anywhere(condition: Value) -> Value:
    """Whether it holds in any lane that is running."""
    if not condition.is_vector:
        return condition
    return TRACE.target.vote(_narrowed(condition))


@contextmanager
def when(condition: Value) -> Iterator[None]:
    outer, inner = TRACE.mask, _narrowed(condition)
    with TRACE.builder.if_then(anywhere(condition).ir), TRACE.target.in_branch():
        TRACE.mask = inner
        yield
    TRACE.mask = outer


class Cases:
    """`if`, `elif`, `elif`: each `when` leaves out what an earlier one took."""

    def __init__(self) -> None:
        self.open = constant(True)

    def when(self, condition: Value) -> AbstractContextManager[None]:
        taken, self.open = self.open & condition, self.open & ~condition
        return when(taken)


def repeat_while(test: Callable[[], Value]) -> Iterator[None]:
    builder, outer = TRACE.builder, TRACE.mask
    head, body, end = (builder.append_basic_block() for _ in range(3))
    entry = builder.block
    builder.branch(head)
    builder.position_at_end(head)
    with TRACE.target.in_loop(entry) as after_test:
        condition = test()
        inner = _narrowed(condition)
        builder.cbranch(anywhere(condition).ir, body, end)
        builder.position_at_end(body)
        after_test()
        TRACE.mask = inner
        yield
        TRACE.mask = outer
    builder.branch(head)
    builder.position_at_end(end)


def loop(start: Operand, stop: Operand, step: Operand = 1) -> Iterator[Value]:
    """Like `range`. All lanes take the same turns."""
    index = Variable(constant(start, I64))
    for _ in repeat_while(lambda: index.value < stop):
        yield index.value
        index.value += step


class Variable:
    """It keeps the kind and the lanes of its first value."""

    def __init__(self, first: Operand) -> None:
        self._first, self._mask = constant(first), TRACE.mask
        self._slot = TRACE.stack.alloca(self._first.ir.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(TRACE.builder.load(self._slot))

    @value.setter
    def value(self, new: Operand) -> None:
        new = constant(new, self._first.kind)
        if self._first.is_vector:
            new = new.spread() if TRACE.mask is self._mask else select(TRACE.mask, new, self.value)
        TRACE.builder.store(new.ir, self._slot)


class State:
    """A record of variables, which are read and assigned as attributes."""

    def __init__(self, **variables: Variable) -> None:
        vars(self)["_variables"] = variables

    def __getattr__(self, name: str) -> Value:
        return self._variables[name].value  # type: ignore[index]

    def __setattr__(self, name: str, value: Any) -> None:
        self._variables[name].value = value  # type: ignore[index]


def _narrowed(condition: Value) -> Any:
    """The mask under `condition`."""
    if not condition.is_vector:
        return TRACE.mask
    return condition if TRACE.mask is None else condition & TRACE.mask
