"""The commonest backward passes, through a stored plan into the cost alone."""

from .... import _kernels
from ...._core.batch import batch_size
from ...._core.settings import Settings
from ...._kernels.tasks import KernelGradient, PlanSeeds
from ....status import Status
from ..records import StaticOptions
from .records import Backward


def pull_back_fused(call: Backward, static: StaticOptions, settings: Settings) -> KernelGradient | None:
    (inputs, outcome, (on_value, on_plan, *others)), solution = call, call.outcome.solution
    if solution.plan is None or inputs.cost is None or any(seed is not None for seed in others):
        return None
    if on_plan is None:
        assert on_value is not None
        gradient = solution.plan * on_value.to(solution.plan.dtype)[:, None, None]
        if not outcome.status.is_cpu or bool(outcome.status.any()):
            gradient = gradient.masked_fill_((outcome.status >= Status.INFEASIBLE)[:, None, None], 0.0)
        return KernelGradient(gradient, None)
    is_balanced = inputs.mass is None and inputs.rho_columns is None and not static.unregularised
    if not is_balanced or (kernels := _kernels.load(settings.backend, on_plan.device)) is None:
        return None
    problem = inputs.cost, inputs.a, inputs.b, inputs.reg, inputs.tol, inputs.error
    seeds = PlanSeeds(*problem, outcome.status, solution.f, solution.g, solution.plan, on_plan, on_value)
    return kernels.pull_back_plan(seeds, batch_size(seeds))
