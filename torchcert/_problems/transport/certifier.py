"""The transport certifier. docs/certificates.md derives each bound and its rounding allowance."""

import math

import torch
from torch import Tensor

from ..._costs.base import FLOOR, WALL
from ..._costs.dense import DenseCost, DenseGibbs
from ..._solve.batch import Tensors
from ..._solve.numerics import INF, TINY, dot, roundoff, safe_log, unit
from ..scaling.marginals import CappedRows, Relaxed
from .instances import HEAVIEST_ROW, Instances
from .plans import bound_plan, repair_allowance


def certify_potential(problem: Instances, g: Tensor, level: Tensor, dtype: torch.dtype) -> Tensors:
    """Bounds from the column potential `g` and the plan that it gives at regularisation `level`.

    `dtype` is the arithmetic of the passes over the matrix; all else is float64.
    """
    cost, rows, columns, reg = problem.cost, problem.rows, problem.columns, level[:, None]
    a, b = rows.weights, columns.weights
    terms = a.shape[-1] + b.shape[-1]
    logits = torch.addcdiv(problem.log_b, g, reg)
    gibbs = cost.gibbs(logits, reg, dtype, dtype) if isinstance(cost, DenseCost) else cost.gibbs(logits, reg)
    soft_minimum = -reg * gibbs.log_norm
    f, row_sums = rows.respond(soft_minimum, reg)

    with torch.no_grad():  # the kernel as computed is exact for a cost within f_error_i + g_error_j of ours
        sum_error, step = gibbs.relative_error(terms), 8 * unit(dtype)
        spread = step * (math.log(terms) - FLOOR[dtype] + 2) + gibbs.exponent_error()
        reach = torch.minimum(soft_minimum.abs(), f.abs() + 800 * reg)  # a row further off has no mass
        f_error = step * reach + (reg * spread + (level * sum_error + cost.error)[:, None])
        g_error = step * torch.addcmul(g.abs(), reg, problem.log_b.clamp(min=-800).abs())

    if problem.unregularised:
        bounds = unregularised_lower(problem, g)
    else:
        bounds = _lower(problem, f, g, f_error, g_error, level * (problem.mass_product() - row_sums.sum(-1)))

    # Less mass in a row only lowers the potential that it stands for, so f still bounds its cost.
    if isinstance(rows, CappedRows):
        row_sums = row_sums * (rows.total / row_sums.sum(-1, keepdim=True)).clamp(max=1.0)
    elif isinstance(rows, Relaxed):
        row_sums = row_sums.clamp(max=HEAVIEST_ROW)
    sums = gibbs.column_sums(row_sums)
    underflow = TINY + 4 * terms * torch.finfo(dtype).tiny
    shrink = (b > 0).double() if problem.relaxed else b / torch.maximum(sums + underflow, b)
    costed = problem.walls is None and (problem.unregularised or not isinstance(gibbs, DenseGibbs))
    cut, row_costs = gibbs.right_pair(1 - shrink, shrink) if costed else (gibbs.right(1 - shrink), None)
    lost = row_sums * cut
    if problem.relaxed:
        kept_rows, kept_columns = row_sums, sums * shrink
        row_rest, column_rest = torch.zeros_like(a), torch.zeros_like(b)
    else:  # the overfull columns are scaled down; spread what is missing over the room that is left
        kept_rows, kept_columns = row_sums - lost, sums * shrink
        room_rows, room_columns = (a - row_sums) + lost, (b - kept_columns).clamp(min=0.0)
        row_room, column_room = room_rows.sum(-1), room_columns.sum(-1)
        missing = (problem.moved - row_sums.sum(-1)).clamp(min=0.0) + lost.sum(-1)
        missing = torch.minimum(missing, torch.minimum(row_room, column_room))
        row_share, column_rest = (
            room_rows / (row_room[:, None] + TINY),
            room_columns / (column_room[:, None] + TINY),
        )
        row_rest = missing[:, None] * row_share
    solution = {"f": f, "g": g, "shrink": shrink, "row_rest": row_rest, "column_rest": column_rest}
    solution["plan_mass"] = row_sums.sum(-1)

    if problem.walls is not None:  # the rank-one remainder would land on forbidden pairs
        assert isinstance(gibbs, DenseGibbs)
        plan = gibbs.plan(row_sums, shrink).masked_fill(gibbs.cost >= WALL, 0.0)
        above = bound_plan(problem, plan, f, g, level)
        return {**solution, **bounds, **above, "allowance": bounds["allowance"] + above["allowance"]}

    rest_cost = torch.zeros_like(level)
    if not problem.relaxed:
        product = cost.apply(column_rest, dtype) if isinstance(cost, DenseCost) else cost.apply(column_rest)
        rest_cost = dot(row_rest, product)
    if row_costs is not None:
        solution["transport_cost"] = dot(row_sums, row_costs) + rest_cost
    if problem.unregularised:
        upper = solution["transport_cost"] + row_sums.sum(-1) * cost.error
        magnitude = row_sums.sum(-1) * torch.maximum(problem.high, -problem.low)
    else:
        upper = dot(kept_rows, f + f_error) + dot(kept_columns, g + g_error) + rest_cost
        upper = upper + level * (
            problem.mass_product() - (row_sums.sum(-1) if problem.relaxed else problem.moved)
        )
        magnitude = dot(row_sums, f.abs() + reg) + dot(kept_columns, g.abs()) + level * problem.mass_product()
        if not problem.relaxed:
            mixing = dot(row_rest, safe_log(row_share) - safe_log(a)) + dot(kept_columns, safe_log(shrink))
            spreading = dot(column_rest, safe_log(column_rest) - problem.log_b) + problem.moved.log() + 1
            upper = upper + level * (mixing + missing * spreading)
            upper = upper + missing * cost.error
    if problem.relaxed:
        for side, marginal in ((rows, kept_rows), (columns, kept_columns)):
            if isinstance(side, Relaxed):
                penalty, size = side.penalty(marginal)
                upper, magnitude = upper + penalty, magnitude + size
    with torch.no_grad():
        allowance = 2 * sum_error * magnitude
        if isinstance(sum_error, Tensor):  # the analysis is of first order in it
            allowance = allowance.masked_fill(sum_error > 1e-3, INF)
        if not problem.relaxed:  # `lost` and `product` are plain sums, but of a small mass
            share = (terms + 8) * unit(dtype) * missing / problem.moved
            allowance = allowance + share * magnitude + (terms + 8) * unit(dtype) * dot(lost, f.abs())
            allowance = allowance + repair_allowance(problem, sum_error + share)

    if isinstance(gibbs, DenseGibbs):
        plan = gibbs.plan(row_sums, shrink)
        solution["plan"] = plan.addcmul_(row_rest.to(dtype)[:, :, None], column_rest.to(dtype)[:, None])
    return {**solution, **bounds, "upper": upper + allowance, "allowance": bounds["allowance"] + allowance}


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
    lower = safe.sum(-1) + constant - 2 * roundoff(safe.shape[-1]) * magnitude.detach()
    return {"value": value, "lower": lower, "allowance": (value - lower).detach()}
