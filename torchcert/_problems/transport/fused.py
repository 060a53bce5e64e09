"""Hand a whole call to a kernel that certifies too, where there is one."""

import torch

from ... import _kernels
from ..._core.settings import Settings
from ..._driver.loop import FIRST_BUDGET
from ..._kernels.tasks import Limits, TransportGiven
from ..._ops.certified import Fused
from ..fused import as_outcome
from .masks import advice
from .records import Inputs, Progress, Solution, StaticOptions


def solve_fused(
    inputs: Inputs, size: int, static: StaticOptions, settings: Settings
) -> Fused[Inputs, Solution] | None:
    if inputs.cost is None or static.unregularised or (static.flipped and inputs.init is not None):
        return None
    if (kernels := _kernels.load(settings.backend, inputs.cost.device)) is None:
        return None
    given = TransportGiven(
        inputs.cost,
        inputs.a,
        inputs.b,
        inputs.reg,
        inputs.tol,
        inputs.error,
        inputs.rho_rows,
        inputs.rho_columns,
        inputs.mass,
        None if inputs.init is None else inputs.init.double(),
        inputs.tightness,
        inputs.relative_error,
        torch.ones_like(inputs.reg) if static.symmetric and inputs.init is None else inputs.is_self,
        float(static.mass_slack),
    )
    limits = Limits(FIRST_BUDGET, settings.max_iter, settings.may_polish)
    if (certified := kernels.certify_transport(given, size, settings.dtype, limits)) is None:
        return None
    advice.give(certified.advice, settings)
    outcomes, (f, g, temperature, transport_cost, plan, marginal_error) = certified[:2]

    def resumed(has_begun: torch.Tensor) -> Inputs:
        return inputs._replace(progress=Progress(g, temperature, outcomes.iterations * has_begun))

    return as_outcome(
        certified, Solution(f, g, temperature, transport_cost, plan, None, marginal_error), resumed
    )
