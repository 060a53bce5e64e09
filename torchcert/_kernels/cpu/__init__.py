"""The Numba back end: lay tensors out for the kernels, and launch them in pieces short enough for Ctrl-C."""

from typing import Any

import torch
from torch import Tensor

from ..._solve.batch import expand, take
from ..._solve.memory import large_empty
from ..._solve.polytope import Polytope
from . import game, scaling
from .cloud import cloud_kernel
from .quadratic import POINT, WORK_VECTORS, active_set_kernel
from .simd import LANES
from .team import launch, share_instances, thread_count

_ENTRIES_PER_LAUNCH = 4 * 10**9
"""The most matrix entries that one launch sweeps, which takes a second or two."""

_LARGEST_ACTIVE_SET = 128
"""The kernel changes one constraint at a time. Beyond this dimension a few dense solves are quicker."""


def scale(
    cost: Tensor, a: Tensor, b: Tensor, reference: Tensor, g: Tensor, tasks: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Tasks are `(reg, level, fallback, goal, price, rho, budget, extent)`, with `rho = 0` for exact columns.

    Returns `g`, and `(level, estimate, stalled, steps)`.
    """
    cost = cost.to(torch.promote_types(cost.dtype, dtype))
    n, width, g = cost.shape[1], _padded(cost.shape[2]), g.clone(memory_format=torch.contiguous_format)
    scratch = scaling.VECTORS * (width + LANES), (_padded(n) + 2) * width + 2 * _padded(n)
    kernel = scaling.scaling_kernel(cost.dtype == torch.float64, dtype == torch.float64)
    return g, _solve_all(kernel, cost, (a, b, reference, g), tasks, 6, scratch, dtype)


def play(
    matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, tasks: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Tasks are `(t_row, t_col, goal, proximal, budget)`.

    Returns the strategies, and `(estimate, proximal, stalled, steps)`.
    """
    n, m = matrix.shape[1:]
    row, col = (strategy.clone(memory_format=torch.contiguous_format) for strategy in (row, col))
    both = _padded(n) + _padded(m)
    scratch = game.VECTORS * both, n * _padded(m) + m * _padded(n) + both + LANES
    kernel = game.game_kernel(matrix.dtype == torch.float64)
    return (
        row,
        col,
        _solve_all(kernel, matrix, (row_mask, col_mask, row, col), tasks, 4, scratch, matrix.dtype),
    )


def active_set(
    hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
) -> tuple[Tensor, Tensor] | None:
    """The minimiser of a quadratic model at `x` on a polytope, and for which instances it was found."""
    size, n = x.shape
    if n > _LARGEST_ACTIVE_SET:
        return None
    penalty, threads = polytope.l1 or [x.new_zeros(())] * 2, min(thread_count(size * n * n), size)
    given = x, torch.addcmul(slope, alpha, x), alpha, damping, polytope.lo, polytope.hi, *penalty
    vectors = torch.stack(torch.broadcast_tensors(*given), 1).contiguous()
    solved = x.new_empty(size, dtype=torch.int64)
    work = x.new_empty(threads, n + WORK_VECTORS, n), solved.new_empty(threads, 2, n)
    sizes = size, n, len(hessians), int(polytope.total is not None)
    launch(active_set_kernel(), [*sizes, hessians.contiguous(), vectors, solved, *work], threads)
    return vectors[:, POINT], solved > 0


def dense_sweep(kernel: Tensor, scaling: Tensor, mass: Tensor) -> None:
    """Not covered: `scale` takes over the solves in which it would pay."""


def cloud_sweep(
    x: Tensor, y: Tensor, euclidean: bool, logits: Tensor, reg: Tensor, mass: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Each row's `logsumexp`, and the column sums of the plan whose rows have `mass`."""
    (size, m), (n, dims) = logits.shape, x.shape[1:]
    width, threads = _padded(m), thread_count(size * n * m)
    blocks = torch.nn.functional.pad(expand(y, size), (0, 0, 0, width - m)).unflatten(1, (-1, LANES)).mT
    logits = torch.nn.functional.pad(logits, (0, width - m), value=-1e300)
    given = [t.contiguous() for t in (expand(x, size), blocks, logits, reg, mass)]
    log_sums, columns = logits.new_empty(size, n), logits.new_zeros(size, threads, width)
    scratch = logits.new_empty(threads, width), logits.new_empty(threads, width, dtype=dtype)
    arguments = [size, n, width, dims, threads, int(euclidean), *given, log_sums, columns, *scratch]
    launch(cloud_kernel(dtype == torch.float64), arguments, threads)
    return log_sums, columns.sum(1)[:, :m]


def _solve_all(
    kernel: Any,
    matrix: Tensor,
    vectors: tuple[Tensor, ...],
    tasks: Tensor,
    budget: int,
    scratch: tuple[int, int],
    dtype: torch.dtype,
) -> Tensor:
    """Launch a whole-solve kernel over the batch.

    `budget` is the column of `tasks` that limits steps. `scratch` counts the float64 and the `dtype` entries
    that a thread needs for a whole instance, since OpenMP may give a smaller team than it is asked for.
    """
    size, (n, m) = len(tasks), matrix.shape[1:]
    threads = thread_count(size * n * m)
    together = share_instances(size, n * m, threads)
    threads = threads if together else min(threads, size)
    entries = (n + LANES) * (m + LANES)
    most_steps = int(tasks[:, budget].clamp_(max=max(200, _ENTRIES_PER_LAUNCH // entries)).max())
    wide, narrow = (_padded(count) for count in scratch)
    room = [tasks.new_empty(threads * wide), large_empty(tasks, (threads * narrow,), dtype)]
    room.append(tasks.new_empty(threads * (_padded(max(n, m)) + LANES)))
    outcomes = tasks.new_empty(size, 4)
    whole = tuple(t.contiguous() for t in (matrix, *vectors, tasks, outcomes))
    piece = max(1 if together else 2 * threads, _ENTRIES_PER_LAUNCH // (entries * max(most_steps, 1)))
    for first in range(0, size, piece):
        shape = [min(piece, size - first), n, m, n * m * (len(matrix) > 1), wide, narrow]
        part = whole if piece >= size else take(whole, slice(first, first + piece))
        launch(kernel, [*shape, *part, *room], threads, together)
    return outcomes


def _padded(count: int) -> int:
    return -(-count // LANES) * LANES
