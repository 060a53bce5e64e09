"""The Triton back end. `Kernels` says what each function does.

It only proposes. The certifiers stay in torch, so that a kernel's bug costs time and never truth.
"""

from typing import Any

import torch
from torch import Tensor

from ..._maths.tableau import Tableau
from ..scaling import ScalingGiven
from ..tasks import GameReport, GameTask, ScalingReport, ScalingTask
from . import checks, game, scaling
from .guard import guarded


def _not_covered(*_: Any) -> None:
    return None


certify_transport = certify_game = certify_assignment = _not_covered
pull_back_plan = pull_back_game = active_set = lay_out_cloud = _not_covered


def solve_scaling(
    given: ScalingGiven, task: ScalingTask, dtype: torch.dtype
) -> tuple[Tensor, ScalingReport] | None:
    specialisation = scaling.Specialisation.of(given, dtype)
    return guarded(
        checks.check_scaling,
        specialisation,
        given.g.device,
        lambda: scaling.solve(specialisation, given, task),
    )


def solve_game(
    matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
) -> tuple[Tensor, Tensor, GameReport] | None:
    if max(matrix.shape[1:]) > game.MOST_ACTIONS:
        return None
    specialisation, masks = game.Specialisation.of(matrix), (row_mask, col_mask)
    return guarded(
        checks.check_game,
        specialisation,
        row.device,
        lambda: game.solve(specialisation, matrix, masks, row, col, task),
    )


def pivot(tableau: Tableau, merits: Tensor) -> Tableau | None:
    if max(tableau.shape) > game.MOST_ACTIONS:
        return None
    plan = game.Specialisation.of(tableau.entries[:, :-2, :-2]).plan
    return guarded(checks.check_pivots, plan, merits.device, lambda: game.pivot(plan, tableau, merits))
