"""The kernel that is being compiled. A lock lets there be only one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Trace:
    target: Any
    """The `Target` that it is for."""
    builder: Any
    """Where instructions go."""
    stack: Any
    """The builder of the first block, which holds the variables."""
    prologue: Any
    """The builder of the straight code that runs before the kernel's body."""
    mask: Any
    """The lanes that are running, or `None` if all are."""


TRACE, LOCK = _Trace(), threading.Lock()


@contextmanager
def in_prologue() -> Iterator[None]:
    """For values that depend on the kernel's arguments alone, and can then be used anywhere in it."""
    body, TRACE.builder = TRACE.builder, TRACE.prologue
    yield
    TRACE.builder = body
