"""The Triton back end. Its functions take what those of the Numba back end take."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from ..._solve.batch import expand
from ..._solve.polytope import Polytope
from .game import solve_game
from .scaling import solve_scaling
from .sweeps import sweep_cloud, sweep_dense

_REGISTER_BYTES = 2**16
"""The largest matrix that one program holds."""
_PROGRAMS = 512
TILE = {"N": 16, "M": 128}


def scale(
    cost: Tensor, a: Tensor, b: Tensor, reference: Tensor, g: Tensor, tasks: Tensor, dtype: torch.dtype
) -> tuple[Tensor, ...] | None:
    return _solve_all(solve_scaling, cost, (a, b, reference), (g,), tasks, dtype)


def play(
    matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, tasks: Tensor
) -> tuple[Tensor, ...] | None:
    masks = row_mask.to(torch.uint8), col_mask.to(torch.uint8)
    return _solve_all(solve_game, matrix, masks, (row, col), tasks, matrix.dtype)


def active_set(
    hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
) -> None:
    """Not covered: batched dense solves suit a GPU better."""


def dense_sweep(kernel: Tensor, scaling: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """`z = kernel @ scaling` and `(mass / z) @ kernel`."""
    return _sweep(sweep_dense, (kernel, scaling, mass), kernel.shape[2])


def cloud_sweep(
    x: Tensor, y: Tensor, euclidean: bool, logits: Tensor, reg: Tensor, mass: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    given = expand(x, len(mass)), expand(y, len(mass)), logits, reg, mass
    return _sweep(
        sweep_cloud, given, y.shape[1], dims=x.shape[2], EUCLIDEAN=euclidean, WIDE=dtype == torch.float64
    )


def _solve_all(
    kernel: Any,
    matrix: Tensor,
    given: tuple[Tensor, ...],
    updated: tuple[Tensor, ...],
    tasks: Tensor,
    dtype: torch.dtype,
) -> tuple[Tensor, ...] | None:
    n, m = matrix.shape[1:]
    rows, columns = (max(triton.next_power_of_2(count), 2) for count in (n, m))
    if rows * columns * dtype.itemsize > _REGISTER_BYTES:
        return None
    results = [t.clone(memory_format=torch.contiguous_format) for t in updated]
    outcomes, warps = tasks.new_empty(len(tasks), 4), min(16, max(1, rows * columns // 1024))
    tensors = (t.contiguous() for t in (matrix, *given, *results, tasks, outcomes))
    with _on(matrix.device):
        stride = n * m * (len(matrix) > 1)
        kernel[(len(tasks),)](*tensors, n, m, stride, rows, columns, dtype == torch.float64, num_warps=warps)
    return *results, outcomes


def _sweep(kernel: Any, given: tuple[Tensor, ...], m: int, **options: Any) -> tuple[Tensor, Tensor]:
    size, n = given[-1].shape
    parts = min(triton.cdiv(n, TILE["N"]), triton.cdiv(_PROGRAMS, size))
    rows, shares = given[-1].new_empty(size, n), given[-1].new_zeros(size, parts, m)
    with _on(rows.device):
        kernel[size, parts](*(t.contiguous() for t in given), rows, shares, n, m, **TILE, **options)
    return rows, shares.sum(1)


def _on(device: torch.device) -> Any:
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
