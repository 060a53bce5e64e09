"""The Triton back end. `Kernels` says what each function does."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from ..._solve.batch import expand
from ..._solve.polytope import Polytope
from ..tasks import GameReport, GameTask, ScalingReport, ScalingTask
from . import game, scaling
from .sweeps import sweep_cloud, sweep_dense

_REGISTER_BYTES = 2**16
"""The largest matrix that one program holds."""
_PROGRAMS = 512
TILE = {"N": 16, "M": 128}


def certify_transport(*_: Any) -> None:
    """Not covered: the certifiers stay in torch here, so that a kernel's bug costs time and never truth."""


certify_game = pull_back_game = pull_back_plan = certify_transport


def solve_scaling(
    cost: Tensor, a: Tensor, b: Tensor, reference: Tensor, g: Tensor, task: ScalingTask, dtype: torch.dtype
) -> tuple[Tensor, ScalingReport] | None:
    g = _fresh(g)
    report = _solve_all(scaling.solve_scaling, cost, (a, b, reference, g), task, ScalingReport, dtype)
    return None if report is None else (g, report)


def solve_game(
    matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
) -> tuple[Tensor, Tensor, GameReport] | None:
    row, col = _fresh(row), _fresh(col)
    vectors = row_mask.to(torch.uint8), col_mask.to(torch.uint8), row, col
    report = _solve_all(game.solve_game, matrix, vectors, task, GameReport, matrix.dtype)
    return None if report is None else (row, col, report)


def active_set(
    hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
) -> None:
    """Not covered: batched dense solves suit a GPU better."""


def dense_sweep(kernel: Tensor, scaling: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    return _sweep(sweep_dense, (kernel, scaling, mass), kernel.shape[2])


def cloud_sweep(
    x: Tensor, y: Tensor, root: bool, logits: Tensor, reg: Tensor, mass: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    given = expand(x, len(mass)), expand(y, len(mass)), logits, reg, mass
    return _sweep(
        sweep_cloud, given, y.shape[1], dims=x.shape[2], EUCLIDEAN=root, WIDE=dtype == torch.float64
    )


def _solve_all(
    kernel: Any,
    matrix: Tensor,
    vectors: tuple[Tensor, ...],
    task: ScalingTask | GameTask,
    report: Any,
    dtype: torch.dtype,
) -> Any:
    """Returns a record of class `report`, or `None` if the matrix does not fit in registers."""
    size, (n, m) = len(task.budget), matrix.shape[1:]
    rows, columns = (max(triton.next_power_of_2(count), 2) for count in (n, m))
    if rows * columns * dtype.itemsize > _REGISTER_BYTES:
        return None
    reported = report(*task.budget.new_empty(len(report._fields), size))
    fields = {f"task_{name}": field.contiguous() for name, field in task._asdict().items()}
    fields |= {f"report_{name}": field for name, field in reported._asdict().items()}
    with _on(matrix.device):
        kernel[(size,)](
            *(tensor.contiguous() for tensor in (matrix, *vectors)),
            **fields,
            n=n,
            m=m,
            stride=n * m * (len(matrix) > 1),
            N=rows,
            M=columns,
            WIDE=dtype == torch.float64,
            num_warps=min(16, max(1, rows * columns // 1024)),
        )
    return reported


def _fresh(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _sweep(kernel: Any, given: tuple[Tensor, ...], m: int, **options: Any) -> tuple[Tensor, Tensor]:
    size, n = given[-1].shape
    parts = min(triton.cdiv(n, TILE["N"]), triton.cdiv(_PROGRAMS, size))
    rows, shares = given[-1].new_empty(size, n), given[-1].new_zeros(size, parts, m)
    with _on(rows.device):
        kernel[size, parts](*(t.contiguous() for t in given), rows, shares, n, m, **TILE, **options)
    return rows, shares.sum(1)


def _on(device: torch.device) -> Any:
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
