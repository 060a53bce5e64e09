"""The progress bar of the solve that this thread is in, if its layer has asked for one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from .._extras import require
from .tape import spoil


class _Thread(threading.local):
    bar: Any = None


_THREAD = _Thread()


@contextmanager
def showing_progress(name: str) -> Iterator[None]:
    spoil()  # a repeat would show nothing
    outer = _THREAD.bar
    with require("tqdm", "progress").tqdm(desc=name, unit=" steps") as _THREAD.bar:
        try:
            yield
        finally:
            _THREAD.bar = outer


def note_steps(steps: int | Tensor) -> None:
    """Of the method, or pivots."""
    if _THREAD.bar is not None:
        _THREAD.bar.update(steps if isinstance(steps, int) else int(steps.max()))


def note_gap(gap: Tensor, tol: Tensor) -> None:
    if _THREAD.bar is not None:
        worst = (gap / tol).argmax()
        _THREAD.bar.set_postfix_str(f"gap {float(gap[worst]):.2g}, tol {float(tol[worst]):.2g}")
