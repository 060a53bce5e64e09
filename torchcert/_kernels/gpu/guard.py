"""Trust a compiled kernel only once it has solved a small problem on its device."""

import threading
from collections.abc import Callable, Hashable

import torch

from ..._core.streams import is_capturing
from .. import retire
from ..interface import Found

_NAMES = {"cuda": "GPU", "triton": "Triton"}

_passed: set[Hashable] = set()


class _Untested(Exception):
    pass


class _Rehearsal(threading.local):
    """A pass launches a chain of kernels, each for what the last has left. Each leads in one rehearsal."""

    kernels: set[Hashable] | None = None
    """Those that have run, while a check is under way."""
    skipped = 0
    chain = 1


REHEARSAL = _Rehearsal()


def require_tested(kernel: Hashable) -> None:
    """Before each launch, which has to be `guarded`."""
    if REHEARSAL.kernels is not None:
        REHEARSAL.kernels.add(kernel)
    elif kernel not in _passed:
        raise _Untested("its test problem has missed it")


def guarded(backend: str, work: Callable[[], Found], check: Callable[[], bool]) -> Found | None:
    """What `work` finds. After any failure the back end is left alone for good, with one warning."""
    if REHEARSAL.kernels is not None:
        return work()
    try:
        try:
            return work()
        except _Untested:
            if not is_capturing():
                _rehearse(check)
                return work()
    except (torch.OutOfMemoryError, Warning):  # the latter if the caller has made it an error
        raise
    except Exception as error:  # a compiler, a driver or a launcher can raise anything
        retire(backend, f"A {_NAMES[backend]} kernel of torchcert failed", error)
        return None
    raise RuntimeError(
        "A kernel of torchcert tests itself on first use, which a CUDA graph cannot capture. Run the same "
        "step once before the capture, forward and backward."
    )


def _rehearse(check: Callable[[], bool]) -> None:
    kernels: set[Hashable] = set()
    REHEARSAL.kernels = kernels
    try:
        while REHEARSAL.skipped < REHEARSAL.chain:
            if not check():
                raise ArithmeticError("it got a test problem wrong")
            REHEARSAL.skipped += 1
    finally:
        vars(REHEARSAL).clear()
    _passed.update(kernels)
