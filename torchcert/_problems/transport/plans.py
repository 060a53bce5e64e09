"""The upper bound from an explicit plan: make it feasible, then evaluate it."""

import math

import torch
from torch import Tensor

from ..._costs.dense import DenseCost
from ..._solve.batch import Tensors, expand
from ..._solve.numerics import INF, TINY, ratio, roundoff, safe_log
from ...status import Status
from ..scaling.marginals import CappedRows, Relaxed
from .instances import Instances
from .routing import route

_ROUNDED_WEIGHTS = 1e-6
"""A smaller share of stranded mass is put down to the rounding of the weights."""


def repair_allowance(problem: Instances, error: Tensor | float) -> Tensor:
    """What it can cost to make a plan exactly feasible when its sums are off by a relative `error`."""
    largest = torch.maximum(problem.high, -problem.low) + problem.cost.error
    entropy = problem.reg * (2 * _log_bound(error) + problem.moved.log().abs() + 2)
    return 4 * error * problem.moved * (largest + entropy)


def bound_plan(problem: Instances, plan: Tensor, f: Tensor, g: Tensor, level: Tensor) -> Tensors:
    """A feasible plan near the non-negative `plan`, and its objective. The potentials only guide routing."""
    assert isinstance(problem.cost, DenseCost)
    rows, columns = problem.rows, problem.columns
    a, b = rows.weights, columns.weights
    cost = problem.cost.matrix if problem.walls is None else problem.walls
    allowed = (a > 0)[:, :, None] & (b > 0)[:, None] & (cost < INF)
    plan = plan * allowed
    error = roundoff(problem.terms)
    result: Tensors = {}
    repair: Tensor | float = 0.0
    if not problem.relaxed:
        plan = _within_marginals(problem, plan)
        if problem.walls is None:
            plan, repair = _filled(problem, plan), repair_allowance(problem, 2 * error).detach()
        else:
            routed, stranded = _routed(problem, plan.detach(), cost, f, g, level)
            plan = routed + (plan - plan.detach())
            failure = torch.where(stranded > _ROUNDED_WEIGHTS, Status.INFEASIBLE, Status.PRECISION_LIMIT)
            result["verdict"], repair = (
                failure * (stranded > 0),
                torch.zeros_like(stranded).masked_fill(stranded > 0, INF),
            )
    elif not isinstance(rows, Relaxed):
        fallback = allowed * b[:, None]
        plan = torch.where(plan.sum(-1, keepdim=True) > 1e-280, plan, fallback)
        plan = ratio(plan, plan.sum(-1, keepdim=True)) * a[:, :, None]
        stranded = ((a > 0) & ~allowed.any(-1)).any(-1)
        result["verdict"], repair = (
            Status.INFEASIBLE * stranded,
            torch.zeros_like(problem.reg).masked_fill(stranded, INF),
        )

    reg, mass = problem.reg, plan.sum((1, 2))
    costs = plan * torch.where(plan > 0, cost, 0.0)
    logs = safe_log(plan), safe_log(a)[:, :, None], safe_log(b)[:, None]
    divergence = _total(plan * (logs[0] - logs[1] - logs[2])) - mass + problem.mass_product()
    objective = _total(costs) + reg * divergence
    entropic = _total(plan * (logs[0].abs() + logs[1].abs() + logs[2].abs() + 2)) + problem.mass_product()
    magnitude = _total(costs.abs()) + reg * entropic
    for side, sums in ((rows, plan.sum(2)), (columns, plan.sum(1))):
        if isinstance(side, Relaxed):
            penalty, size = side.penalty(sums)
            objective, magnitude = objective + penalty, magnitude + size
    allowance = (4 * error * magnitude + mass * problem.cost.error).detach() + repair + TINY
    return {
        **result,
        "plan": plan,
        "plan_mass": mass,
        "transport_cost": _total(costs),
        "upper": objective + allowance,
        "allowance": allowance,
    }


def _log_bound(error: Tensor | float) -> Tensor | float:
    return -error.log() if isinstance(error, Tensor) else -math.log(error)


def _total(matrix: Tensor) -> Tensor:
    return matrix.sum(2).sum(1)  # in two stages, so that no sum has more than n + m roundings


def _within_marginals(problem: Instances, plan: Tensor) -> Tensor:
    a, b = problem.rows.weights, problem.columns.weights
    plan = plan * (a / torch.maximum(plan.sum(2) + TINY, a))[:, :, None]
    plan = plan * (b / torch.maximum(plan.sum(1) + TINY, b))[:, None]
    return plan * (problem.moved / torch.maximum(_total(plan), problem.moved))[:, None, None]


def _filled(problem: Instances, plan: Tensor) -> Tensor:
    """Add the rank-one remainder of Altschuler, Weed and Rigollet (2017)."""
    rows = (problem.rows.weights - plan.sum(2)).clamp(min=0.0)
    columns = (problem.columns.weights - plan.sum(1)).clamp(min=0.0)
    row_room, column_room = rows.sum(-1, keepdim=True), columns.sum(-1, keepdim=True)
    missing = (problem.moved - _total(plan)).clamp(min=0.0)[:, None]
    missing = torch.minimum(missing, torch.minimum(row_room, column_room))
    return plan + (missing * ratio(rows, row_room))[:, :, None] * ratio(columns, column_room)[:, None]


@torch.no_grad()
def _routed(
    problem: Instances, plan: Tensor, cost: Tensor, f: Tensor, g: Tensor, level: Tensor
) -> tuple[Tensor, Tensor]:
    extent = problem.high - problem.low
    cheap = cost - f[:, :, None] - g[:, None] <= (4 * level + extent / 16)[:, None, None]
    ordinary = expand(cost, len(plan)) <= problem.high[:, None, None]
    tiers = torch.stack([cheap & ordinary, ordinary, expand(cost < INF, len(plan))], 1)
    arrays = [t.detach().cpu().numpy() for t in (plan, tiers, problem.rows.weights, problem.given_b)]
    partial = isinstance(problem.rows, CappedRows)
    totals = problem.moved.tolist() if partial else [None] * len(plan)
    plans, stranded = zip(*(route(*instance) for instance in zip(*arrays, totals)))
    return torch.stack([torch.from_numpy(p) for p in plans]).to(plan.device), plan.new_tensor(stranded)
