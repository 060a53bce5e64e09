"""Launch a whole-solve kernel over a batch, in pieces short enough for Ctrl-C."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._solve.batch import take
from ..._solve.memory import large_empty
from ..tasks import GameTask, ScalingTask
from .simd import LANES, Address, padded
from .team import launch, share_instances, thread_count

_ENTRIES_PER_LAUNCH = 4 * 10**9
"""The most matrix entries that one launch sweeps, which takes a second or two."""

_LEAST_BUDGET = 200
"""A shorter launch would spend too much of its time on starting again."""


class Batch(NamedTuple):
    """The first arguments of a whole-solve kernel. Its own vectors follow."""

    size: int
    n: int
    m: int
    matrix_stride: int
    matrices: Address
    tasks: Address
    reports: Address
    wide_stride: int
    wide: Address
    """Each thread's float64 scratch."""
    narrow_stride: int
    narrow: Address
    """Each thread's scratch in the dtype of the passes."""
    board: Address
    """Where a team adds up its vectors."""


BATCH_FIELDS = len(Batch._fields)


class Scratch(NamedTuple):
    """The entries that a thread needs for a whole instance, since OpenMP may give too small a team."""

    wide: int
    narrow: int
    dtype: torch.dtype


def solve_all(
    kernel: Any, matrices: Tensor, vectors: tuple, task: ScalingTask | GameTask, scratch: Scratch, report: Any
) -> Any:
    """Returns a record of class `report`. The kernel updates the contiguous ones of `vectors` in place."""
    size, (n, m) = len(task.budget), matrices.shape[1:]
    threads = thread_count(size * n * m)
    together = share_instances(size, n * m, threads)
    threads = threads if together else min(threads, size)
    entries = (n + LANES) * (m + LANES)
    budget = task.budget.clamp(max=max(_LEAST_BUDGET, _ENTRIES_PER_LAUNCH // entries))
    tasks, reports = torch.stack(task._replace(budget=budget), 1), budget.new_empty(size, len(report._fields))
    wide_stride, narrow_stride = rounded_up(scratch.wide), rounded_up(scratch.narrow)
    room = (
        wide_stride,
        tasks.new_empty(threads * wide_stride),
        narrow_stride,
        large_empty(tasks, (threads * narrow_stride,), scratch.dtype),
        tasks.new_empty(threads * (rounded_up(max(n, m)) + LANES)),
    )
    whole = (matrices.contiguous(), tasks, reports), tuple(vector.contiguous() for vector in vectors)
    piece = max(1 if together else 2 * threads, _ENTRIES_PER_LAUNCH // (entries * max(int(budget.max()), 1)))
    for first in range(0, size, piece):
        (own_matrices, own_tasks, own_reports), own = (
            whole if piece >= size else take(whole, slice(first, first + piece))
        )
        batch = Batch(
            min(piece, size - first),
            n,
            m,
            n * m * (len(matrices) > 1),
            own_matrices,
            own_tasks,
            own_reports,
            *room,
        )
        launch(kernel, [*batch, *own], threads, together)
    return report(*reports.unbind(1))


def rounded_up(count: int) -> int:
    """`padded`, for use outside a kernel."""
    return padded.py_func(count)
