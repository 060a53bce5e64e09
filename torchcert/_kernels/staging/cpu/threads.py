"""The threads of a launch, and their scratch memory.

They are torch's own OpenMP team where that can be reached. A second pool would compete with those,
which spin for milliseconds after every torch operation. No Python runs on them, and the GIL stays free.
"""

import ctypes
import functools
import os
import threading
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._core.memory import large_empty
from .machine import Code
from .modes import CAN_SET_MODE

_WORTH_A_THREAD, _WORTH_A_TEAM = 2**12, 2**16
"""In matrix entries: of the batch, and of one instance."""

_LEAST_SHARE = 16
"""Of an instance's rows, for each thread of a team."""

_KEPT_SCRATCH = 2**24
"""The most bytes that stay allocated between launches, since faulting them in anew costs several passes."""

_forked, _kept = False, threading.local()


def _note_fork() -> None:
    global _forked
    _forked = True  # the child has none of the parent's OpenMP threads, and would wait for them forever


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@functools.cache
def _openmp() -> Any:
    try:
        runtime = ctypes.CDLL(torch._C.__file__)
        runtime.GOMP_parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        return runtime if runtime.GOMP_barrier and runtime.omp_get_num_threads else None
    except (OSError, AttributeError):
        return None


class Workers(NamedTuple):
    threads: int
    together: bool = False
    """Whether all threads work on each instance, rather than take one each."""

    @classmethod
    def for_tasks(cls, count: int, entries: int) -> "Workers":
        """For independent tasks of so many matrix entries each."""
        return cls(1 if _forked or count * entries < _WORTH_A_THREAD else min(torch.get_num_threads(), count))

    @classmethod
    def for_matrices(cls, size: int, n: int, m: int) -> "Workers":
        if n * m >= _WORTH_A_TEAM and CAN_SET_MODE and not _forked and _openmp() is not None:
            threads = min(torch.get_num_threads(), n // _LEAST_SHARE)
            if threads > 1 and size < 2 * threads and size % threads:
                return cls(threads, together=True)
        return cls.for_tasks(size, n * m)

    def hooks(self) -> tuple[int, int]:
        """The addresses of the functions that count the team and wait for it, or 0."""
        if not self.together:
            return 0, 0
        count, wait = (
            ctypes.cast(hook, ctypes.c_void_p)
            for hook in (_openmp().omp_get_num_threads, _openmp().GOMP_barrier)
        )
        return count.value or 0, wait.value or 0

    def run(self, code: Code, table: int, memory: Any) -> None:
        if self.threads == 1:
            code.call(table)
        elif (runtime := _openmp()) is not None:
            runtime.GOMP_parallel(code.address, table, self.threads, 0)
        else:
            # Each helper holds the memory, which must outlive it even if Ctrl-C cuts the joins short.
            helpers = [
                threading.Thread(target=lambda _: code.call(table), args=(memory,))
                for _ in range(self.threads - 1)
            ]
            for helper in helpers:
                helper.start()
            code.call(table)
            for helper in helpers:
                helper.join()


class Scratch(NamedTuple):
    block: Tensor | None = None
    address: int = 0
    size: int = 0

    @classmethod
    def kept(cls) -> "Scratch":
        return getattr(_kept, "scratch", _NO_SCRATCH)

    @classmethod
    def of_size(cls, size: int) -> "Scratch":
        block = large_empty(torch.empty(0, device="cpu"), (size // 8,), torch.float64)
        scratch = cls(block, block.data_ptr(), size)
        if size <= _KEPT_SCRATCH:
            _kept.scratch = scratch
        return scratch


_NO_SCRATCH = Scratch()
