"""Make use of a plan that came from outside."""

from torch import Tensor

from ..._core.numerics import safe_log
from ..._core.settings import Settings
from ..._costs.dense import DenseCost
from ..scaling.marginals import Penalised
from ..scaling.problem import sanitise
from ..scaling.system import System
from .variants.base import Instances

_HUGE_COST = 1e60
"""A candidate's mass on such a pair says nothing about the potentials."""


def usable_plan(plan: Tensor) -> Tensor:
    return plan.double().nan_to_num(0.0, 0.0, 0.0).clamp(0.0, 1e100)


def fit_potential(problem: Instances, plan: Tensor, settings: Settings) -> Tensor:
    """The `g` that an optimal plan would have, by least squares weighted with the plan itself."""
    assert isinstance(problem.cost, DenseCost)
    cost, a, columns = problem.cost.matrix, problem.constraints.rows.weights, problem.constraints.columns
    plan = plan * ((a > 0)[:, :, None] & (columns.weights > 0)[:, None] & (cost < _HUGE_COST))
    sums = plan.sum(1)
    if isinstance(columns, Penalised):
        return sanitise(columns.rho * (safe_log(columns.weights) - safe_log(sums)))
    density = safe_log(plan) - safe_log(a)[:, :, None] - safe_log(columns.weights)[:, None]
    weighted = plan * (cost + problem.reg[:, None, None] * density)
    quiet = settings._replace(on_fail="ignore", double=True)
    g = System(plan, plan.sum(2), sums, 1e-13, quiet).solve(weighted.sum(2), weighted.sum(1))[1]
    return columns.project(sanitise(g - g.amax(-1, keepdim=True) if columns.bounded else g))
