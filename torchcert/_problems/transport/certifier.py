"""The transport certifier. docs/certificates.md derives each bound and its rounding allowance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._costs.base import FLOOR, WALL, Gibbs
from ..._costs.dense import DenseCost, DenseGibbs
from ..._solve.batch import Tensors
from ..._solve.numerics import INF, TINY, dot, roundoff, safe_log, unit
from ..scaling.marginals import CappedRows, Relaxed
from .instances import HEAVIEST_ROW, Instances
from .plans import bound_plan, repair_allowance


class _Kernel(NamedTuple):
    """The kernel at `g`. As computed, it is exact for a cost within `f_error_i + g_error_j` of ours."""

    gibbs: Gibbs
    f: Tensor
    g: Tensor
    row_sums: Tensor
    f_error: Tensor
    g_error: Tensor
    sum_error: Tensor | float
    """The relative error of its row and column sums."""


class _Rounding(NamedTuple):
    """The feasible plan `diag(row_sums) Q diag(shrink) + missing row_share column_share^T`."""

    row_sums: Tensor
    shrink: Tensor
    lost: Tensor
    """What `shrink` takes from each row."""
    kept_columns: Tensor
    missing: Tensor
    row_share: Tensor
    column_share: Tensor
    kept_cost: Tensor | None
    """The transport cost of the first term, where there is no stored plan to take it from."""


def certify_potential(problem: Instances, g: Tensor, level: Tensor, dtype: torch.dtype) -> Tensors:
    """Bounds from the column potential `g` and the plan that it gives at regularisation `level`.

    `dtype` is the arithmetic of the passes over the matrix; all else is float64.
    """
    kernel = _evaluate(problem, g, level, dtype)
    gibbs, f = kernel.gibbs, kernel.f
    if problem.unregularised:
        below = unregularised_lower(problem, g)
    else:
        constant = level * (problem.mass_product() - kernel.row_sums.sum(-1))
        below = _lower(problem, f, g, kernel.f_error, kernel.g_error, constant)
    rounding = _round(problem, kernel, dtype)
    row_rest = rounding.missing[:, None] * rounding.row_share
    solution = {"f": f, "g": g, "plan_mass": rounding.row_sums.sum(-1)}
    solution.update(row_sums=rounding.row_sums, shrink=rounding.shrink)
    solution.update(row_rest=row_rest, column_rest=rounding.column_share)
    if problem.walls is None:
        above = _upper(problem, kernel, rounding, dtype)
        if isinstance(gibbs, DenseGibbs):
            remainder = row_rest.to(dtype)[:, :, None], rounding.column_share.to(dtype)[:, None]
            solution["plan"] = gibbs.plan(rounding.row_sums, rounding.shrink).addcmul_(*remainder)
    else:  # the rank-one remainder would land on forbidden pairs
        assert isinstance(gibbs, DenseGibbs)
        plan = gibbs.plan(rounding.row_sums, rounding.shrink).masked_fill(gibbs.cost >= WALL, 0.0)
        above = bound_plan(problem, plan, f, g, level)
    return {**solution, **below, **above, "allowance": below["allowance"] + above["allowance"]}


def unregularised_lower(problem: Instances, g: Tensor) -> Tensors:
    """The linear programme's dual at `g` and its best `f`."""
    live = g.masked_fill(problem.columns.weights == 0, -1e300)
    f = problem.rows.respond_exactly(problem.cost.row_minima(live))
    step = roundoff(8)
    f_error = step * f.detach().abs() + problem.cost.error[:, None]
    bounds = _lower(problem, f, g, f_error, step * g.detach().abs(), torch.zeros_like(problem.reg))
    return {**bounds, "exact_f": f, "exact_g": g}


def _lower(
    problem: Instances, f: Tensor, g: Tensor, f_error: Tensor, g_error: Tensor, constant: Tensor
) -> Tensors:
    """Weak duality, at potentials lowered until the exact kernel's mass is at most the computed one."""
    rows, columns = problem.rows, problem.columns
    value = rows.dual_terms(f).sum(-1) + columns.dual_terms(g).sum(-1) + constant
    safe = torch.cat([rows.dual_terms(f - f_error), columns.dual_terms(g - g_error)], -1)
    magnitude = safe.abs().sum(-1) + constant.abs() + 2 * problem.reg * problem.mass_product()
    lower = safe.sum(-1) + constant - 2 * roundoff(safe.shape[-1]) * magnitude.detach() - TINY
    return {"value": value, "lower": lower, "allowance": (value - lower).detach()}


def _evaluate(problem: Instances, g: Tensor, level: Tensor, dtype: torch.dtype) -> _Kernel:
    cost, reg = problem.cost, level[:, None]
    logits = torch.addcdiv(problem.log_b, g, reg)
    gibbs = cost.gibbs(logits, reg, dtype, dtype) if isinstance(cost, DenseCost) else cost.gibbs(logits, reg)
    soft_minimum = -reg * gibbs.log_norm
    f, row_sums = problem.rows.respond(soft_minimum, reg)
    with torch.no_grad():
        sum_error, step = gibbs.relative_error(problem.terms), 8 * unit(dtype)
        spread = step * (math.log(problem.terms) - FLOOR[dtype] + 2) + gibbs.exponent_error()
        reach = torch.minimum(soft_minimum.abs(), f.abs() + 800 * reg)  # a row further off has no mass
        f_error = step * reach + (reg * spread + (level * sum_error + cost.error)[:, None])
        g_error = step * torch.addcmul(g.abs(), reg, problem.log_b.clamp(min=-800).abs())
    return _Kernel(gibbs, f, g, row_sums, f_error, g_error, sum_error)


def _round(problem: Instances, kernel: _Kernel, dtype: torch.dtype) -> _Rounding:
    """Scale the overfull columns down, then spread what is missing over the room that is left."""
    gibbs, row_sums, rows, b = kernel.gibbs, kernel.row_sums, problem.rows, problem.columns.weights
    # Less mass in a row only lowers the potential that it stands for, so f still bounds its cost.
    if isinstance(rows, CappedRows):
        row_sums = row_sums * (rows.total / row_sums.sum(-1, keepdim=True)).clamp(max=1.0)
    elif isinstance(rows, Relaxed):
        row_sums = row_sums.clamp(max=HEAVIEST_ROW)
    sums = gibbs.column_sums(row_sums)
    underflow = TINY + 4 * problem.terms * torch.finfo(dtype).tiny
    shrink = (b > 0).double() if problem.relaxed else b / torch.maximum(sums + underflow, b)
    if problem.walls is None and (problem.unregularised or not isinstance(gibbs, DenseGibbs)):
        cut, row_costs = gibbs.right_pair(1 - shrink, shrink)
        kept_cost = dot(row_sums, row_costs)
    else:
        cut, kept_cost = gibbs.right(1 - shrink), None
    lost, kept = row_sums * cut, sums * shrink
    if problem.relaxed:  # nothing is owed
        nothing = torch.zeros_like(problem.moved), torch.zeros_like(row_sums), torch.zeros_like(b)
        return _Rounding(row_sums, shrink, lost, kept, *nothing, kept_cost)
    rooms = (rows.weights - row_sums) + lost, (b - kept).clamp(min=0.0)
    row_room, column_room = (room.sum(-1) for room in rooms)
    missing = (problem.moved - row_sums.sum(-1)).clamp(min=0.0) + lost.sum(-1)
    missing = torch.minimum(missing, torch.minimum(row_room, column_room))
    shares = rooms[0] / (row_room[:, None] + TINY), rooms[1] / (column_room[:, None] + TINY)
    return _Rounding(row_sums, shrink, lost, kept, missing, *shares, kept_cost)


def _upper(problem: Instances, kernel: _Kernel, rounding: _Rounding, dtype: torch.dtype) -> Tensors:
    """The rounded plan's objective, bounded from its sums by convexity."""
    cost, reg, (_, f, g, _, f_error, g_error, sum_error) = problem.cost, problem.reg, kernel
    row_sums, shrink, lost, kept_columns, missing, p, q, kept_cost = rounding
    kept_rows, rest_cost = row_sums - lost, missing
    mass = row_sums.sum(-1) if problem.relaxed else problem.moved
    if not problem.relaxed:
        rest_cost = missing * dot(p, cost.apply(q, dtype) if isinstance(cost, DenseCost) else cost.apply(q))
    outputs = {} if kept_cost is None else {"transport_cost": kept_cost + rest_cost}
    if problem.unregularised:
        upper = outputs["transport_cost"] + mass * cost.error
        magnitude = mass * torch.maximum(problem.high, -problem.low)
    else:
        upper = dot(kept_rows, f + f_error) + dot(kept_columns, g + g_error) + rest_cost
        upper = upper + reg * (problem.mass_product() - mass)
        magnitude = (
            dot(row_sums, f.abs()) + dot(kept_columns, g.abs()) + reg * (problem.mass_product() + mass)
        )
        if not problem.relaxed:
            spread = dot(p, safe_log(p) - safe_log(problem.rows.weights)) + dot(
                q, safe_log(q) - problem.log_b
            )
            mixing = missing * (spread + mass.log() + 1) + dot(kept_columns, safe_log(shrink))
            upper = upper + reg * mixing + missing * cost.error
    for side, marginal in ((problem.rows, kept_rows), (problem.columns, kept_columns)):
        if isinstance(side, Relaxed):
            penalty, size = side.penalty(marginal)
            upper, magnitude = upper + penalty, magnitude + size
    with torch.no_grad():
        allowance = 2 * sum_error * magnitude + TINY
        if isinstance(sum_error, Tensor):  # the analysis is of first order in it
            allowance = allowance.masked_fill(sum_error > 1e-3, INF)
        if not problem.relaxed:  # `lost` and `rest_cost` are plain sums, but of a small mass
            plain = (problem.terms + 8) * unit(dtype)
            share = plain * missing / mass
            allowance = allowance + share * magnitude + plain * dot(lost, f.abs())
            allowance = allowance + repair_allowance(problem, sum_error + share)
    return {**outputs, "upper": upper + allowance, "allowance": allowance}
