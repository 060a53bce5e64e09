"""The Numba back end: lay tensors out for the kernels. `Kernels` says what each function does."""

import torch
from torch import Tensor

from ..._solve.batch import expand
from ..._solve.numerics import MASKED_LOG
from ..._solve.polytope import Polytope
from ..tasks import GameReport, GameTask, ScalingReport, ScalingTask
from . import cloud, game, quadratic, scaling
from .batches import Scratch, rounded_up, solve_all
from .simd import LANES
from .team import launch, thread_count

_LARGEST_ACTIVE_SET = 128
"""The kernel changes one constraint at a time. Beyond this dimension a few dense solves are quicker."""


def solve_scaling(
    cost: Tensor, a: Tensor, b: Tensor, reference: Tensor, g: Tensor, task: ScalingTask, dtype: torch.dtype
) -> tuple[Tensor, ScalingReport]:
    cost, g = cost.to(torch.promote_types(cost.dtype, dtype)), _fresh(g)
    tall, width = rounded_up(cost.shape[1]), rounded_up(cost.shape[2])
    scratch = Scratch(len(scaling.Vectors._fields) * (width + LANES), (tall + 2) * width + 2 * tall, dtype)
    kernel = scaling.scaling_kernel(cost.dtype == torch.float64, dtype == torch.float64)
    return g, solve_all(kernel, cost, scaling.Given(a, b, reference, g), task, scratch, ScalingReport)


def solve_game(
    matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
) -> tuple[Tensor, Tensor, GameReport]:
    (n, m), given = matrix.shape[1:], game.Given(row_mask, col_mask, _fresh(row), _fresh(col))
    tall, broad = rounded_up(n), rounded_up(m)
    wide, narrow = game.VECTORS * (max(tall, broad) + LANES), (n + 1) * broad + (m + 1) * tall + LANES
    kernel = game.game_kernel(matrix.dtype == torch.float64)
    report = solve_all(kernel, matrix, given, task, Scratch(wide, narrow, matrix.dtype), GameReport)
    return given.row, given.col, report


def active_set(
    hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
) -> tuple[Tensor, Tensor] | None:
    size, n = x.shape
    if n > _LARGEST_ACTIVE_SET:
        return None
    penalty, threads = polytope.l1 or [x.new_zeros(())] * 2, min(thread_count(size * n * n), size)
    given = x, torch.addcmul(slope, alpha, x), alpha, damping, polytope.lo, polytope.hi, *penalty
    programs = quadratic.Programs(
        size,
        n,
        hessian_count=len(hessians),
        balanced=int(polytope.total is not None),
        hessians=hessians.contiguous(),
        vectors=torch.stack(torch.broadcast_tensors(*given), 1).contiguous(),
        solved=x.new_empty(size, dtype=torch.int64),
        work=x.new_empty(threads, n + quadratic.WORK_VECTORS, n),
        members=x.new_empty(threads, 2, n, dtype=torch.int64),
    )
    launch(quadratic.active_set_kernel(), programs, threads)
    return programs.vectors[:, quadratic.POINT], programs.solved > 0


def dense_sweep(kernel: Tensor, scaling: Tensor, mass: Tensor) -> None:
    """Not covered: `solve_scaling` takes over the solves in which it would pay."""


def cloud_sweep(
    x: Tensor, y: Tensor, root: bool, logits: Tensor, reg: Tensor, mass: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    (size, m), (n, dims) = logits.shape, x.shape[1:]
    width, threads = rounded_up(m), thread_count(size * n * m)
    blocks = torch.nn.functional.pad(expand(y, size), (0, 0, 0, width - m)).unflatten(1, (-1, LANES)).mT
    sweep = cloud.Sweep(
        size,
        n,
        width,
        dims,
        parts=threads,
        root=int(root),
        x=expand(x, size).contiguous(),
        y=blocks.contiguous(),
        logits=torch.nn.functional.pad(logits, (0, width - m), value=MASKED_LOG).contiguous(),
        reg=reg.contiguous(),
        mass=mass.contiguous(),
        log_sums=logits.new_empty(size, n),
        columns=logits.new_zeros(size, threads, width),
        exponents=logits.new_empty(threads, width),
        kernel=logits.new_empty(threads, width, dtype=dtype),
    )
    launch(cloud.cloud_kernel(dtype == torch.float64), sweep, threads)
    return sweep.log_sums, sweep.columns.sum(1)[:, :m]


def _fresh(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
