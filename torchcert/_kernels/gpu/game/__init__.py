"""Launch a game's search, and the pivots that finish it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._maths.tableau import Tableau
from ...tasks import GameReport, GameTask
from ..plans import Plan, plan_for, run_steps, zeroed
from . import kernels, pivots, records

_BLOCKS = {128: 4, 512: 4, 2048: 8, 4096: 32}
"""A reply needs all of a player's actions in one program: these lengths, with their warps.

The last fills the register file, and spills a few words. That still beats a launch per operation.
"""

MOST_ACTIONS = max(_BLOCKS)


class Specialisation(NamedTuple):
    """All that the kernels are compiled for."""

    plan: Plan
    dtype: torch.dtype

    @classmethod
    def of(cls, matrix: Tensor) -> "Specialisation":
        (n, m), plan = matrix.shape[1:], plan_for(*matrix.shape[1:])
        if max(n, m) > plan.block:
            block = min(length for length in _BLOCKS if length >= max(n, m))
            plan = plan._replace(block=block, warps=_BLOCKS[block])
        return cls(plan, matrix.dtype)


def solve(
    specialisation: Specialisation,
    matrix: Tensor,
    masks: tuple[Tensor, Tensor],
    row: Tensor,
    col: Tensor,
    task: GameTask,
) -> tuple[Tensor, Tensor, GameReport]:
    plan, size, (n, m), fields = (
        specialisation.plan,
        len(row),
        matrix.shape[1:],
        len(records.Side._fields) - 1,
    )
    sizes = kernels.Sizes(n, m, int(len(matrix) > 1), plan.parts(size, n, m), plan.parts(size, m, n))
    arrays = matrix, *(mask.contiguous().view(torch.uint8) for mask in masks), row, col, torch.stack(task, 1)
    shapes = (len(records.Control._fields),), (fields + sizes.row_parts, n), (fields + sizes.col_parts, m)
    memory = records.Memory(*zeroed(row, specialisation.dtype, shapes))
    arguments, options = (records.Given(*map(Tensor.contiguous, arrays)), memory, *sizes), plan.options()

    def between_products(phase: int) -> None:
        kernels.between_products[(size,)](*arguments, phase, plan.block, **options)

    def step() -> None:
        kernels.multiply[size, plan.bands(n), sizes.row_parts](*arguments, False, plan.tile, **options)
        between_products(kernels.RESPOND.value)
        kernels.multiply[size, plan.bands(m), sizes.col_parts](*arguments, True, plan.tile, **options)
        between_products(kernels.ADVANCE.value)

    if plan.is_resident:
        kernels.search_resident[(size,)](*arguments, plan.tile, plan.block, **options)
    else:
        between_products(kernels.START.value)
        run_steps(step, records.Control(*memory.controls.unbind(1)).running)
    end = records.Control(*memory.controls.double().unbind(1))
    row, col = (side[:, records.Side._fields.index("best")].double() for side in (memory.rows, memory.cols))
    return row, col, GameReport(end.best_gap, end.proximal, end.stalled, end.steps)


def pivot(plan: Plan, tableau: Tableau, merits: Tensor) -> Tableau:
    size, n, m = len(merits), *tableau.shape
    scratch = merits.new_empty(size, n + m + 4)
    arrays = *tableau, merits.contiguous(), scratch
    pivots.solve[(size,)](*arrays, n, m, plan.tile, plan.block, **plan.options())
    return tableau
