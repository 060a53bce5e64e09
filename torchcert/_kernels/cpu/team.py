"""Run a kernel on several threads, and let them share the work.

The threads are torch's own OpenMP team where that can be reached. A second pool would compete with those
threads, which spin for milliseconds after every torch operation. Kernels are C functions of one table of
integers, so no Python runs on the workers, and the GIL is free throughout.
"""

import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic
from torch import Tensor

from ..._solve import tuning
from .. import tasks
from .simd import LANES, Address, Pointer, advance, inline, load, pointer_at, primitive, store

# The table's header. The kernel's own arguments follow it.
_NEXT_RANK, _NEXT_INSTANCE, _TOGETHER, _TEAM_SIZE, _BARRIER, ARGUMENTS = range(6)

_forked = False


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


@functools.cache
def _source_digest() -> str:
    """Of all the source that goes into a kernel."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(tasks.__file__), Path(tuning.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def compile_kernel(body: Callable[[Pointer], None]) -> Any:
    # Numba files a kernel under its name, and watches only the file that defines it.
    body.__qualname__ += f"_{_source_digest()}"
    options = {"nogil": True, "error_model": "numpy"}
    signature = types.void(types.CPointer(types.int64))
    try:
        return cfunc(signature, cache=True, **options)(body)
    except RuntimeError:  # nowhere to write the cache
        return cfunc(signature, **options)(body)


def thread_count(work: int) -> int:
    """The threads worth waking for so many matrix entries."""
    return 1 if _forked or work < 2**12 else torch.get_num_threads()


def share_instances(size: int, entries: int, threads: int) -> bool:
    """Whether all threads should work on each instance, rather than take one each."""
    return size < 2 * threads and entries >= 2**16 and threads > 1 and _openmp() is not None


def launch(kernel: Any, arguments: Sequence[Tensor | int], threads: int, together: bool = False) -> None:
    runtime = _openmp() if threads > 1 else None
    hooks = (runtime.omp_get_num_threads, runtime.GOMP_barrier) if together and runtime else (0, 0)
    values = [0, 0, int(together), *(ctypes.cast(hook, ctypes.c_void_p).value or 0 for hook in hooks)]
    values += [argument.data_ptr() if isinstance(argument, Tensor) else argument for argument in arguments]
    table = (ctypes.c_int64 * len(values))(*values)
    if runtime is not None:
        runtime.GOMP_parallel(kernel.address, table, threads, 0)
        return
    # Each helper holds the arguments, which must outlive it even if Ctrl-C cuts the joins short.
    helpers = [
        threading.Thread(target=lambda _: kernel.ctypes(table), args=(arguments,)) for _ in range(threads - 1)
    ]
    for helper in helpers:
        helper.start()
    kernel.ctypes(table)
    for helper in helpers:
        helper.join()


@intrinsic
def _take_ticket(_: Any, counter: Any) -> tuple:
    return primitive(
        types.int64, (counter,), lambda _, b, p: b.atomic_rmw("add", p, ir.IntType(64)(1), "seq_cst")
    )


@intrinsic
def _call_address(_: Any, address: Any) -> tuple:
    function = ir.FunctionType(ir.IntType(32), []).as_pointer()
    return primitive(types.int32, (address,), lambda _, b, x: b.call(b.inttoptr(x, function), []))


class Team(NamedTuple):
    """The threads that share an instance, as one of them sees it."""

    thread: int
    rank: int
    members: int
    board: Pointer
    barrier: Address


@inline
def thread_number(table: Pointer) -> int:
    """Each thread asks once."""
    return _take_ticket(advance(table, _NEXT_RANK))


@inline
def join(table: Pointer, board: Address) -> Team:
    thread, rank, members = thread_number(table), 0, 1
    if table[_TOGETHER]:
        rank, members = thread, types.int64(_call_address(table[_TEAM_SIZE]))
    return Team(thread, rank, members, pointer_at(board, types.float64), table[_BARRIER])


@inline
def next_instance(table: Pointer, previous: int) -> int:
    return previous + 1 if table[_TOGETHER] else _take_ticket(advance(table, _NEXT_INSTANCE))


@inline
def add_up(team: Team, vector: Pointer, width: int) -> None:
    """Replace `vector` with its sum over the team, added in one order so that all take the same branches."""
    if team.members == 1:
        return
    for j in range(0, width, LANES):
        store(team.board, team.rank * width + j, load(vector, j))
    _call_address(team.barrier)
    for j in range(0, width, LANES):
        lanes = load(team.board, j)
        for member in range(1, team.members):
            lanes = lanes + load(team.board, member * width + j)
        store(vector, j, lanes)
    _call_address(team.barrier)
