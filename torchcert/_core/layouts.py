"""What a result holds may follow the values or the batch's size, but not in pieces that are to be joined."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Layouts(threading.local):
    may_vary = True
    entries = 1
    """The least length of a sparse cost's lists."""


LAYOUTS = _Layouts()


@contextmanager
def fixed_layouts(entries: int) -> Iterator[None]:
    outer, (LAYOUTS.may_vary, LAYOUTS.entries) = (LAYOUTS.may_vary, LAYOUTS.entries), (False, entries)
    try:
        yield
    finally:
        LAYOUTS.may_vary, LAYOUTS.entries = outer
