"""Hand a whole call to a kernel that certifies too, where there is one."""

import torch

from ..._core.settings import Settings
from ..._driver.loop import FIRST_BUDGET
from ..._kernels import Kernels
from ..._kernels.tasks import TransportGiven
from ..._ops.certified import Fused
from ..fused import as_outcome, limits
from .masks import advice
from .records import Inputs, Progress, Solution, StaticOptions


def solve_fused(
    kernels: Kernels, inputs: Inputs, size: int, static: StaticOptions, settings: Settings
) -> Fused[Inputs, Solution] | None:
    if inputs.cost is None or static.unregularised or (static.flipped and inputs.init is not None):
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
    allowed = limits(settings, inputs.tol, FIRST_BUDGET, settings.may_polish)
    if (certified := kernels.certify_transport(given, size, settings.dtype, allowed)) is None:
        return None
    advice.give(certified.advice, settings)
    outcomes, (f, g, temperature, transport_cost, plan, marginal_error) = certified[:2]

    def resumed(has_begun: torch.Tensor) -> Inputs:
        return inputs._replace(progress=Progress(g, temperature, outcomes.iterations * has_begun))

    return as_outcome(
        certified, Solution(f, g, temperature, transport_cost, plan, None, marginal_error), resumed
    )
