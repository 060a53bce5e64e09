"""The upper bound from a stored plan: make it feasible, then evaluate it."""

from typing import NamedTuple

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


class PlanSums(NamedTuple):
    rows: Tensor
    columns: Tensor
    terms: Tensor
    """`<C, P>` and `<P, log P>`, each followed by the magnitude of its terms, and each summed row by row."""


def evaluate_plan(problem: Instances, plan: Tensor) -> Primal:
    cost, terms = problem.pairs.matrix(problem), plan.new_empty(4, *plan.shape[:2])
    for instances, rows in tiles(plan.shape, plan.device):
        own = plan[instances, rows]
        terms[:2, instances, rows] = _row_sums(
            own * torch.where(own > 0, tile_of(cost, instances, rows), 0.0)
        )
        terms[2:, instances, rows] = _row_sums(own * safe_log(own))
    primal = evaluate_sums(problem, PlanSums(plan.sum(2), plan.sum(1), terms.sum(-1)))
    return primal._replace(plan=plan, evaluated=plan)


def evaluate_sums(problem: Instances, sums: PlanSums) -> Primal:
    """`<C, P> + reg KL(P | a b^T)` plus any penalties, and the rounding of those sums."""
    constraints, reg = problem.constraints, problem.reg
    transport_cost, cost_size, logs, log_size = sums.terms
    for side, own in zip(constraints.sides, sums):
        terms = own * safe_log(side.weights)
        logs, log_size = logs - terms.sum(-1), log_size + (terms.abs() + own).sum(-1)
    mass, product = sums.rows.sum(1), problem.mass_product
    objective, magnitude = (
        transport_cost + reg * (logs - mass + product),
        cost_size + reg * (log_size + product),
    )
    for penalty, size in constraints.penalties(sums.rows, sums.columns):
        objective, magnitude = objective + penalty, magnitude + size
    allowance = (4 * roundoff(constraints.terms) * magnitude + mass * problem.cost.error).detach() + TINY
    return Primal(objective + allowance, allowance, mass, transport_cost)


def change_allowance(problem: Instances, changed: Tensor, largest_cost: Tensor) -> Tensor:
    """The most that the objective rises if entries of at most this cost change by so much in all."""
    constraints, mass = problem.constraints, problem.constraints.moved
    a, b = constraints.rows.weights, constraints.columns.weights
    logs = sum((safe_log(weights).abs() * (weights > 0)).amax(-1) for weights in (a, b))
    logs = logs + 2 * mass.log().abs() + 3 + (a.shape[1] * b.shape[1] * mass / changed).log()
    allowance = changed * (largest_cost + problem.cost.error + problem.reg * logs)
    return allowance.masked_fill(~(3 * changed < mass), INF)


def _row_sums(terms: Tensor) -> Tensor:
    return torch.stack([terms.sum(-1), torch.linalg.vector_norm(terms.detach(), 1, -1)])
