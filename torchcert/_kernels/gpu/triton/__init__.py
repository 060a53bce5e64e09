"""The search on a streamed cloud, in Triton. It only proposes, so a fault here costs time and never truth."""

from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import expand
from ...._core.report import note_compilation
from ...interface import Kernels
from ...scaling import Cloud, Marginal, ScalingGiven
from ...tasks import ScalingReport, ScalingTask
from ..checks import check_scaling
from ..guard import guarded, require_tested
from . import kernels, records
from .plans import PRODUCT_PLAN, Plan, plan_for, run_steps, zeroed

_MOST_BANDS = 2**15
"""In a grid's second dimension."""

_WIDE = 9
"""From so many coordinates on, a padded product of tiles takes fewer operations than differences do."""


class Specialisation(NamedTuple):
    """All that the kernels are compiled for."""

    plan: Plan
    dtype: torch.dtype
    cost: int
    rows: Marginal
    columns: Marginal
    is_symmetric: bool

    @classmethod
    def of(cls, cloud: Cloud, given: ScalingGiven, dtype: torch.dtype) -> "Specialisation":
        plan, kind = (
            plan_for(given.a.shape[1], given.b.shape[1]),
            records.DISTANCE if cloud.is_root else records.SQUARED_DISTANCE,
        )
        if not plan.is_resident and dtype == torch.float32 and cloud.x.shape[2] >= _WIDE:
            plan, kind = (
                PRODUCT_PLAN,
                records.WIDE_DISTANCE if cloud.is_root else records.WIDE_SQUARED_DISTANCE,
            )
        return cls(plan, dtype, kind.value, given.rows, given.columns, given.is_symmetric)


class TritonKernels(Kernels):
    def solve_scaling(
        self, given: ScalingGiven, task: ScalingTask, dtype: torch.dtype
    ) -> tuple[Tensor, ScalingReport] | None:
        if not isinstance(given.cost, Cloud):
            return None
        specialisation, device = Specialisation.of(given.cost, given, dtype), given.g.device

        def check() -> bool:
            note_compilation("GPU")
            tile = specialisation.plan.tile  # the sides are longer, and ragged
            return check_scaling(partial(solve, specialisation), given, (tile + 3, tile + 7))

        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            return guarded("triton", lambda: solve(specialisation, given, task), check)


def solve(
    specialisation: Specialisation, given: ScalingGiven, task: ScalingTask
) -> tuple[Tensor, ScalingReport]:
    plan, (size, m), n = specialisation.plan, given.g.shape, given.a.shape[1]
    require_tested((specialisation, given.g.device))
    assert isinstance(given.cost, Cloud)
    x, y = _cost_arrays(given.cost, specialisation)
    parts = plan.parts(size, n, m), plan.parts(size, m, n)
    sizes = kernels.Sizes(n, m, x.shape[1], int(len(x) > 1), *parts)
    tasks = torch.stack(torch.broadcast_tensors(*task, given.row_rho, given.mass), 1)
    a, b, reference, g = (
        expand(vector, size).contiguous() for vector in (given.a, given.b, given.reference, given.g)
    )
    memory = _allocate(given.g, sizes, specialisation.dtype)
    arguments, options = (records.Given(x, y, a, b, reference, g, tasks), memory, *sizes), plan.options()
    kinds = {
        "ROWS": int(specialisation.rows),
        "COLUMNS": int(specialisation.columns),
        "SYMMETRIC": specialisation.is_symmetric,
    }

    def sweep(count: int, parts: int, *, transposed: bool) -> None:
        grid = size, min(plan.bands(count), _MOST_BANDS), parts
        kernels.sweep[grid](*arguments, specialisation.cost, transposed, plan.tile, **options)

    def between_sweeps(phase: int) -> None:
        kernels.between_sweeps[(size,)](*arguments, PHASE=phase, **kinds, BLOCK=plan.block, **options)

    def step() -> None:
        sweep(n, sizes.row_parts, transposed=False)
        if not specialisation.is_symmetric:
            between_sweeps(kernels.RESPOND.value)
            sweep(m, sizes.column_parts, transposed=True)
        between_sweeps(kernels.ADVANCE.value)

    if plan.is_resident:
        shape = {"TILE": plan.tile, "BLOCK": plan.block}
        kernels.search_resident[(size,)](*arguments, COST=specialisation.cost, **kinds, **shape, **options)
    else:
        between_sweeps(kernels.START.value)
        run_steps(step, records.Control(*memory.controls.unbind(1)).running)
        between_sweeps(kernels.FINISH.value)
    return memory.found, ScalingReport(*memory.reports.unbind(1))


def _cost_arrays(cost: Cloud, specialisation: Specialisation) -> tuple[Tensor, Tensor]:
    def laid_out(array: Tensor) -> Tensor:
        return array.to(specialisation.dtype, memory_format=torch.contiguous_format).contiguous()

    size = max(len(cost.x), len(cost.y))
    x, y = cost.x, cost.y
    if specialisation.cost in (records.WIDE_SQUARED_DISTANCE.value, records.WIDE_DISTANCE.value):
        x, y = (torch.cat([points, points.square().sum(-1, keepdim=True)], -1) for points in (x, y))
    return laid_out(expand(x, size).mT), laid_out(expand(y, size).mT)


def _allocate(g: Tensor, sizes: kernels.Sizes, dtype: torch.dtype) -> records.Memory:
    size, fields = len(g), len(records.Side._fields) - 1
    shapes = (
        (len(records.Control._fields),),
        (fields + sizes.row_parts, sizes.n, 2),
        (fields + sizes.column_parts, sizes.m, 2),
    )
    controls, rows, columns = zeroed(g, dtype, shapes)
    return records.Memory(
        controls,
        rows,
        columns,
        found=g.new_empty(g.shape),
        reports=g.new_empty(size, len(ScalingReport._fields)),
    )
