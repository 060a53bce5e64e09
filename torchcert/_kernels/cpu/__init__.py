"""The Numba back end: lay tensors out for the kernels. `Kernels` says what each function does."""

import torch
from torch import Tensor

from ..._maths.polytope import Polytope
from ..._maths.tableau import Tableau
from ..scaling import Marginal, ScalingGiven
from ..staging import Workers, launch
from ..tasks import GameReport, GameTask, Limits, ScalingReport, ScalingTask
from .assignment import certify_assignment
from .batches import KINDS, Shape, solve_all
from .clouds import lay_out_cloud
from .game import certify_game, pull_back_game
from .game import kernel as game
from .scaling import kernel as scaling
from .transport import certify_transport, pull_back_plan

__all__ = [
    "certify_assignment",
    "certify_game",
    "certify_transport",
    "lay_out_cloud",
    "pull_back_game",
    "pull_back_plan",
]

_LARGEST_ACTIVE_SET = 128
"""The kernel changes one constraint at a time. Beyond this dimension a few dense solves are quicker."""


def solve_scaling(
    problem: ScalingGiven, task: ScalingTask, dtype: torch.dtype
) -> tuple[Tensor, ScalingReport] | None:
    cost, a, b, reference, g, rows, *_ = problem
    if not isinstance(cost, Tensor) or rows != Marginal.EXACT or problem.is_symmetric:
        return None
    reports = g.new_empty(len(g), len(ScalingReport._fields))
    given = scaling.Arguments(cost, a, b, reference, _fresh(g), torch.stack(task, 1), reports)
    solve_all(
        scaling.solve_scaling,
        Shape(len(g), *cost.shape[1:]),
        _limits(task),
        (given,),
        KINDS[dtype],
        problem.columns == Marginal.PENALISED,
    )
    return given.g, ScalingReport(*reports.unbind(1))


def solve_game(
    matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
) -> tuple[Tensor, Tensor, GameReport]:
    reports = row.new_empty(len(row), len(GameReport._fields))
    given = game.Arguments(
        matrix, row_mask, col_mask, _fresh(row), _fresh(col), torch.stack(task, 1), reports
    )
    solve_all(game.solve_game, Shape(len(row), *matrix.shape[1:]), _limits(task), (given,))
    return given.row, given.col, GameReport(*reports.unbind(1))


def active_set(
    hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
) -> tuple[Tensor, Tensor] | None:
    from . import quadratic  # on first use, since it imports Numba itself

    size, n = x.shape
    if n > _LARGEST_ACTIVE_SET:
        return None
    penalty = polytope.l1 or [x.new_zeros(())] * 2
    vectors = x, torch.addcmul(slope, alpha, x), alpha, damping, polytope.lo, polytope.hi, *penalty
    given = quadratic.Arguments(
        size,
        n,
        balanced=polytope.total is not None,
        solver=quadratic.instance_solver().address,
        hessians=hessians.contiguous(),
        vectors=torch.stack(torch.broadcast_tensors(*vectors), 1).contiguous(),
        solved=x.new_empty(size, dtype=torch.int64),
    )
    launch(quadratic.solve_programs, (given,), Workers.for_tasks(size, n * n))
    return given.vectors[:, quadratic.POINT], given.solved > 0


def pivot(tableau: Tableau, merits: Tensor) -> None:
    """Not covered: `certify_game` has pivots of its own."""


def _limits(task: ScalingTask | GameTask) -> Limits:
    budget = int(task.budget.max())
    return Limits(budget, budget)


def _fresh(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
