"""Hand a whole call, or its backward pass, to a kernel where there is one."""

import torch
from torch import Tensor

from ..._core.batch import batch_size
from ..._core.settings import Settings
from ..._core.tape import cast
from ..._driver.certificate import Outcome
from ..._kernels import Kernels
from ..._kernels.tasks import GameGiven, GameSeeds
from ..._ops.certified import Fused, Pulled
from ..fused import as_outcome, as_pulled, backward_limits, limits
from .problem import kernel_budget
from .records import Cotangents, Inputs, Solution


def solve_fused(
    kernels: Kernels, inputs: Inputs, size: int, settings: Settings
) -> Fused[Inputs, Solution] | None:
    allowed = limits(settings, inputs.tol, kernel_budget(inputs.payoff), settings.may_finish, settings.finish)
    if (certified := kernels.certify_game(GameGiven(*inputs[:-1]), size, settings.dtype, allowed)) is None:
        return None
    solution = Solution(*certified.found)

    def resumed(has_begun: Tensor) -> Inputs:
        row, col = (
            torch.where(has_begun[:, None], found.double(), 0.0 if given is None else given)
            for found, given in ((solution.row, inputs.init_row), (solution.col, inputs.init_col))
        )
        return inputs._replace(
            init_row=row, init_col=col, steps_taken=certified.outcomes.iterations * has_begun
        )

    return as_outcome(certified, solution, resumed)


def pull_back_fused(
    kernels: Kernels,
    inputs: Inputs,
    outcome: Outcome[Solution],
    cotangents: Cotangents,
    settings: Settings,
    wants_temperatures: bool,
) -> Pulled | None:
    row, col, _, *scales_and_gains = outcome.solution
    if outcome.solution.row_gains is None or not kernels.is_fused:
        return None
    slopes = (None if seed is None else cast(seed, torch.float64) for seed in cotangents)
    seeds: GameSeeds = GameSeeds._make(
        [*inputs[:3], outcome.status, row, col, *scales_and_gains, *slopes, wants_temperatures]
    )
    return as_pulled(
        kernels.pull_back_game(seeds, batch_size(seeds[:-1]), backward_limits(settings, inputs.tol))
    )
