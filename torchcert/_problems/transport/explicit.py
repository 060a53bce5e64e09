"""The upper bound from a stored plan: make it feasible, then evaluate it."""

import torch
from torch import Tensor

from ..._solve.numerics import INF, TINY, matrix_total, roundoff, safe_log
from .instances import Instances, Primal
from .kernel import Potentials


def bound_plan(problem: Instances, plan: Tensor, guide: Potentials) -> Primal:
    """`<C, P> + reg KL(P | a b^T)` plus any penalties, for a feasible `P` near the non-negative `plan`."""
    constraints, reg, cost = problem.constraints, problem.reg, problem.pairs.matrix(problem)
    a, b = constraints.rows.weights, constraints.columns.weights
    allowed = (a > 0)[:, :, None] & (b > 0)[:, None] & (cost < INF)
    plan, repair, verdict = constraints.repair(problem, plan * allowed, allowed, guide)

    mass, costs = plan.sum((1, 2)), plan * torch.where(plan > 0, cost, 0.0)
    log_plan, log_a, log_b = safe_log(plan), safe_log(a)[:, :, None], safe_log(b)[:, None]
    divergence = matrix_total(plan * (log_plan - log_a - log_b)) - mass + constraints.mass_product()
    entropic = matrix_total(plan * (log_plan.abs() + log_a.abs() + log_b.abs() + 2))
    objective = matrix_total(costs) + reg * divergence
    magnitude = matrix_total(costs.abs()) + reg * (entropic + constraints.mass_product())
    for penalty, size in constraints.penalties(plan.sum(2), plan.sum(1)):
        objective, magnitude = objective + penalty, magnitude + size
    allowance = (4 * roundoff(constraints.terms) * magnitude + mass * problem.cost.error).detach()
    allowance = allowance + repair + TINY
    return Primal(
        objective + allowance, allowance, mass, matrix_total(costs), plan, verdict=verdict, evaluated=plan
    )
