"""The commonest backward pass in a kernel: through a stored balanced plan, into the cost alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from .... import _kernels
from ...._core.settings import Settings
from ...._kernels.tasks import PlanSeeds
from ..records import StaticOptions
from .doubts import shows_in_gradient
from .records import Backward


class FusedGradient(NamedTuple):
    cost: Tensor
    doubtful: Tensor
    """The instances that torch has to do again, by factorising or after refining."""


def pull_back_fused(call: Backward, static: StaticOptions, settings: Settings) -> FusedGradient | None:
    inputs, solution, (on_value, on_plan, *others) = call.inputs, call.outcome.solution, call.cotangents
    is_balanced = inputs.mass is None and inputs.rho_columns is None and not static.unregularised
    if (
        on_plan is None
        or solution.plan is None
        or inputs.cost is None
        or not is_balanced
        or any(seed is not None for seed in others)
    ):
        return None
    if torch.is_grad_enabled() or (kernels := _kernels.load(settings.backend, on_plan.device)) is None:
        return None
    problem = inputs.cost, inputs.a, inputs.b, inputs.reg
    found = kernels.pull_back_plan(
        PlanSeeds(*problem, solution.f, solution.g, solution.plan, on_plan, on_value)
    )
    if found is None:
        return None
    is_doubtful = shows_in_gradient(solution, inputs, found.survival) | found.survival.isnan()
    return FusedGradient(found.cost, is_doubtful.nonzero()[:, 0])
