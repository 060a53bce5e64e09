"""The upper bound from a stored plan: make it feasible, then evaluate it."""

import torch
from torch import Tensor

from ...._core.batch import tile_of, tiles
from ...._core.numerics import INF, TINY, roundoff, safe_log
from ..variants.base import Instances
from .kernel import Potentials
from .records import Primal


def bound_plan(problem: Instances, plan: Tensor, guide: Potentials) -> Primal:
    """The objective of a feasible plan near the non-negative `plan`."""
    constraints, cost = problem.constraints, problem.pairs.matrix(problem)
    allowed = (
        (constraints.rows.weights > 0)[:, :, None] & (constraints.columns.weights > 0)[:, None] & (cost < INF)
    )
    plan, repair, verdict = constraints.repair(problem, plan * allowed, allowed, guide)
    primal = evaluate_plan(problem, plan)
    return primal._replace(upper=primal.upper + repair, allowance=primal.allowance + repair, verdict=verdict)


def evaluate_plan(problem: Instances, plan: Tensor) -> Primal:
    """`<C, P> + reg KL(P | a b^T)` plus any penalties, and the rounding of those sums."""
    constraints, reg = problem.constraints, problem.reg
    transport_cost, cost_size, logs, log_size = _entry_sums(problem, plan)
    mass, product = plan.sum(2).sum(1), problem.mass_product
    objective, magnitude = (
        transport_cost + reg * (logs - mass + product),
        cost_size + reg * (log_size + product),
    )
    for penalty, size in constraints.penalties(plan.sum(2), plan.sum(1)):
        objective, magnitude = objective + penalty, magnitude + size
    allowance = (4 * roundoff(constraints.terms) * magnitude + mass * problem.cost.error).detach() + TINY
    return Primal(objective + allowance, allowance, mass, transport_cost, plan, evaluated=plan)


def _entry_sums(problem: Instances, plan: Tensor) -> tuple[Tensor, ...]:
    """`<C, P>` and `<P, log(P / a b^T)>`, each followed by the magnitude of its terms."""
    cost, sums, constraints = (
        problem.pairs.matrix(problem),
        plan.new_empty(4, *plan.shape[:2]),
        problem.constraints,
    )
    for instances, rows in tiles(plan.shape, plan.device):
        own = plan[instances, rows]
        sums[:2, instances, rows] = _row_sums(own * torch.where(own > 0, tile_of(cost, instances, rows), 0.0))
        sums[2:, instances, rows] = _row_sums(own * safe_log(own))
    transport_cost, cost_size, logs, log_size = sums.sum(-1)
    for side, own in ((constraints.rows, plan.sum(2)), (constraints.columns, plan.sum(1))):
        terms = own * safe_log(side.weights)
        logs, log_size = logs - terms.sum(-1), log_size + (terms.abs() + own).sum(-1)
    return transport_cost, cost_size, logs, log_size


def _row_sums(terms: Tensor) -> Tensor:
    return torch.stack([terms.sum(-1), torch.linalg.vector_norm(terms.detach(), 1, -1)])
