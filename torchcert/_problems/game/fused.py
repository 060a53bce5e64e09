"""Hand a whole call, or its backward pass, to a kernel where there is one."""

import torch
from torch import Tensor

from ... import _kernels
from ..._core.batch import batch_size
from ..._core.settings import Settings
from ..._core.tape import cast
from ..._driver.certificate import Outcome
from ..._kernels.tasks import GameGiven, GameSeeds, KernelGradient, Limits
from ..._ops.certified import Fused
from ..fused import as_outcome
from .problem import kernel_budget
from .records import Cotangents, Inputs, Solution


def solve_fused(inputs: Inputs, size: int, settings: Settings) -> Fused[Inputs, Solution] | None:
    if (kernels := _kernels.load(settings.backend, inputs.payoff.device)) is None:
        return None
    limits = Limits(kernel_budget(inputs.payoff), settings.max_iter, settings.may_finish, settings.finish)
    if (certified := kernels.certify_game(GameGiven(*inputs[:-1]), size, settings.dtype, limits)) is None:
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
    inputs: Inputs, outcome: Outcome[Solution], cotangents: Cotangents, settings: Settings
) -> KernelGradient | None:
    """The gradient in the payoffs of games with two temperatures."""
    solution = outcome.solution
    if solution.centre is None or any(seed is not None for seed in cotangents[3:]):
        return None
    if (kernels := _kernels.load(settings.backend, inputs.payoff.device)) is None:
        return None
    game = inputs.payoff, solution.centre, inputs.row_temperature, inputs.col_temperature, outcome.status
    seeds: GameSeeds = GameSeeds._make(
        [
            *game,
            solution.row,
            solution.col,
            *(None if seed is None else cast(seed, torch.float64) for seed in cotangents[:3]),
        ]
    )
    return kernels.pull_back_game(seeds, batch_size(seeds))
