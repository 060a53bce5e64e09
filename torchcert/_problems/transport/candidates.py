"""Bounds for a potential or a plan that came from outside."""

import torch
from torch import Tensor

from ..._costs.dense import DenseCost
from ..._solve.batch import Tensors
from ..._solve.numerics import safe_log
from ..scaling.marginals import CappedColumns, Relaxed
from ..scaling.problem import sanitise
from ..scaling.system import System
from .certifier import certify_potential
from .plans import bound_plan
from .problem import Transport


def bound_candidate(problem: Transport, potential: Tensor | None, plan: Tensor | None) -> Tensors:
    instances = problem.instances
    level = 1e-3 * problem.scaling.extent if problem.unregularised else instances.reg
    if plan is not None:
        plan = plan.double().nan_to_num(0.0, 0.0, 0.0).clamp(0.0, 1e100)
    if potential is None:
        assert plan is not None
        g = instances.columns.project(sanitise(_fit_potential(problem, plan)))
    else:
        g = problem.column_potential(potential, level)
    certificate = certify_potential(instances, g, level, torch.float64)
    if plan is not None:
        certificate.update(bound_plan(instances, plan, certificate["f"], g, level))
    return problem.finish(certificate, level)


def _fit_potential(problem: Transport, plan: Tensor) -> Tensor:
    """The `g` that an optimal plan would have, by least squares weighted with the plan itself."""
    instances = problem.instances
    assert isinstance(instances.cost, DenseCost)
    a, columns = instances.rows.weights, instances.columns
    plan = plan * ((a > 0)[:, :, None] & (columns.weights > 0)[:, None] & (instances.cost.matrix < 1e60))
    sums = plan.sum(1)
    if isinstance(columns, Relaxed):
        return columns.rho * (safe_log(columns.weights) - safe_log(sums))
    density = safe_log(plan) - safe_log(a)[:, :, None] - safe_log(columns.weights)[:, None]
    weighted = plan * (instances.cost.matrix + instances.reg[:, None, None] * density)
    quiet = problem.settings._replace(on_fail="ignore", double=True)
    g = System(plan, plan.sum(2), sums, 1e-13, quiet).solve(weighted.sum(2), weighted.sum(1))[1]
    return g - g.amax(-1, keepdim=True) if isinstance(columns, CappedColumns) else g
