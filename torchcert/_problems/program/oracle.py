"""Programs that the library solves for its own ends, such as projections."""

import torch
from torch import Tensor

from ..._core.numerics import UNIT
from ..._core.settings import Settings
from ..._driver.certificate import Outcome
from .fused import MOST_VARIABLES
from .gradients import solve_differentiably
from .operation import SolveProgram
from .records import Inputs, Solution, StaticOptions


def exact_solver(settings: Settings, precision: float = 2 * UNIT) -> SolveProgram:
    """It keeps the caller's back end, and only its backward pass reports a failure."""
    exact = settings._replace(
        max_iter=20_000, method="taa", adaptive=True, finish=True, history=False, double=True, quiet=True
    )
    return SolveProgram(exact, StaticOptions(False, precision))


def minimise_separable(
    solver: SolveProgram, constraints: Inputs, curvature: Tensor | None, slope: Tensor
) -> Outcome[Solution]:
    """`sum curvature x^2 / 2 + slope x`, in the place of the objective that `constraints` have."""
    n, inputs = slope.shape[1], constraints._replace(q=slope, Q=None, Q_places=None)
    is_dense = inputs.G_places is None and inputs.A_places is None and n <= MOST_VARIABLES
    if curvature is not None and is_dense:
        inputs = inputs._replace(Q=torch.diag_embed(curvature.expand(-1, n)))
    elif curvature is not None:
        diagonal = torch.arange(n, device=slope.device).expand(1, 2, n)
        inputs = inputs._replace(Q=curvature.expand(-1, n)[:, None], Q_places=diagonal)
    return solve_differentiably(solver, inputs)


def project(solver: SolveProgram, constraints: Inputs, point: Tensor) -> Outcome[Solution]:
    return minimise_separable(solver, constraints, point.new_ones(1, 1), -point)
