"""Exact transport, a linear programme. The solver smooths it, and the bounds are on the programme itself."""

import torch
from torch import Tensor

from ...._core.batch import choose
from ...._core.numerics import INF, MASKED_LOG, roundoff
from ...scaling import newton
from ...scaling.problem import Scaling, sanitise
from ..bounds.kernel import Kernel, ScaledPlan
from ..bounds.records import Dual
from ..survey import Survey
from .base import Constraints, Instances, Objective, Upper
from .duality import weak_duality

ROUGH_GAP = 1e-4
"""As a share of the cost's range: the default tolerance of a smoothed plan. No first attempt aims lower."""


class Unregularised(Objective):
    def dual(self, problem: Instances, kernel: Kernel) -> Dual:
        return linear_dual(problem, kernel.g)

    def sharpened(self, problem: Instances, scaling: Scaling, kernel: Kernel, dual: Dual) -> Dual:
        if not newton.can_extrapolate(scaling):
            return dual
        rival = linear_dual(problem, sanitise(newton.extrapolate(scaling, kernel.g, kernel.temperature)))
        return choose(rival.lower > dual.lower, rival._replace(allowance=dual.allowance), dual)

    def upper(self, problem: Instances, plan: ScaledPlan) -> Upper:
        return problem.constraints.unregularised_upper(problem, plan)

    def distance(self, constraints: Constraints, reg: Tensor, gap: Tensor, plan_mass: Tensor) -> Tensor:
        return torch.full_like(gap, INF)

    def allows(self, reg: Tensor) -> bool:
        return True

    def extent(self, low: Tensor, high: Tensor) -> Tensor:
        """It sets the first smoothing, so it is positive even for a constant cost."""
        extent, largest = high - low, torch.maximum(high, -low)
        return torch.where(extent + largest > 0, torch.maximum(extent, 1e-6 * largest), 1.0)

    def tolerance(self, constraints: Constraints, reg: Tensor, cost: Survey, *, is_rough: bool) -> Tensor:
        return is_rough * ROUGH_GAP * self.extent(cost.low, cost.high)

    def first_stage(self, problem: Instances, extent: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        moved = problem.constraints.moved
        smoothing = torch.maximum(goal / moved, ROUGH_GAP * extent) / 2
        return smoothing, torch.maximum(goal / 3, smoothing * moved / 8)

    def temperature(self, reg: Tensor, reached: Tensor) -> Tensor:
        """A solve that is cut short has a better plan at the temperature that it had reached."""
        return reached


def linear_dual(problem: Instances, g: Tensor) -> Dual:
    """`<a, f> + <b, g>` for `f_i = min_j C_ij - g_j`."""
    rows, columns, step = problem.constraints.rows, problem.constraints.columns, roundoff(8)
    f = rows.respond_exactly(problem.cost.row_minima(g.masked_fill(columns.weights == 0, MASKED_LOG)))
    f_error = step * f.detach().abs() + problem.cost.error[:, None]
    return weak_duality(problem, f, g, f_error, step * g.detach().abs(), torch.zeros_like(problem.reg))


def vertex_dual(problem: Instances, g: Tensor) -> Dual:
    """With potentials that show which limits a vertex meets."""
    dual = linear_dual(problem, g)
    f, g = problem.constraints.snapped(dual.f, g, 1e-13 * (problem.largest_cost + g.abs().amax(-1))[:, None])
    return dual._replace(f=f, g=g)
