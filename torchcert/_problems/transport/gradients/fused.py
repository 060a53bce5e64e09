"""The commonest backward passes, through a stored plan into the cost alone."""

import torch

from ...._core.batch import batch_size
from ...._core.settings import Settings
from ...._core.streams import is_cuda
from ...._kernels import Kernels
from ...._kernels.tasks import PlanSeeds
from ...._ops.certified import Pulled
from ....status import Status
from ...fused import as_pulled, backward_limits
from ..records import StaticOptions
from .records import Backward


def pull_back_fused(
    kernels: Kernels, call: Backward, static: StaticOptions, settings: Settings
) -> Pulled | None:
    (inputs, outcome, (on_value, on_plan, on_f, on_g, on_cost)), solution = call, call.outcome.solution
    if solution.plan is None or inputs.cost is None or on_f is not None or on_g is not None:
        return None
    if on_plan is None and on_cost is None:
        assert on_value is not None
        dtype = solution.plan.dtype if solution.plan.is_cpu else inputs.cost.dtype
        gradient = solution.plan * on_value.to(dtype)[:, None, None]
        if not outcome.status.is_cpu or bool(outcome.status.any()):
            gradient = gradient.masked_fill_((outcome.status >= Status.INFEASIBLE)[:, None, None], 0.0)
        return Pulled({"cost": gradient})
    if static.unregularised or not kernels.is_fused or (on_cost is not None and not is_cuda(on_cost.device)):
        return None
    if on_cost is not None:  # most of this slope cancels, so it is not rounded
        own = torch.where(solution.plan > 0, on_cost.double()[:, None, None] * inputs.cost, 0.0)
        on_plan, on_value = (
            own if on_plan is None else own + on_plan,
            on_cost.double() + (0.0 if on_value is None else on_value),
        )
    problem = inputs.cost, inputs.a, inputs.b, inputs.reg, inputs.tol, inputs.error
    variant, found = (
        (inputs.rho_rows, inputs.rho_columns, inputs.mass),
        (solution.f, solution.g, solution.plan),
    )
    seeds: PlanSeeds = PlanSeeds._make([*problem, *variant, outcome.status, *found, on_plan, on_value])
    return as_pulled(kernels.pull_back_plan(seeds, batch_size(seeds), backward_limits(settings, inputs.tol)))
