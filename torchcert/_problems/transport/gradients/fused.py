"""The commonest backward pass in a kernel: through a stored balanced plan, into the cost alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from .... import _kernels
from ...._kernels.tasks import PlanSeeds
from ...._solve.settings import Settings
from ..records import Variant
from .doubts import shows_in_gradient
from .plans import survival
from .records import Backward


class FusedGradient(NamedTuple):
    cost: Tensor
    doubtful: Tensor
    """The instances that torch has to do again, by factorising or after refining."""


def pull_back_fused(call: Backward, variant: Variant, settings: Settings) -> FusedGradient | None:
    inputs, solution, (on_value, on_plan, *others) = call.inputs, call.outcome.solution, call.cotangents
    is_balanced = inputs.mass is None and inputs.rho_columns is None and not variant.unregularised
    if (
        on_plan is None
        or solution.plan is None
        or not is_balanced
        or any(seed is not None for seed in others)
    ):
        return None
    if torch.is_grad_enabled() or (kernels := _kernels.load(settings.backend, on_plan.device)) is None:
        return None
    found = kernels.pull_back_plan(PlanSeeds(solution.plan, inputs.reg, on_plan, on_value))
    if found is None:
        return None
    kept = survival(
        found.norm * inputs.reg, found.weighted_norm, found.slope_norm, found.mass, min(on_plan.shape[1:])
    )
    return FusedGradient(
        found.cost, (shows_in_gradient(solution, inputs, kept) | found.norm.isnan()).nonzero()[:, 0]
    )
