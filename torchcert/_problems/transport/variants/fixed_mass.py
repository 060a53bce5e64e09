"""The upper bound where the plan's total `M` is fixed, after Altschuler, Weed and Rigollet (2017)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...._core.numerics import TINY, dot, matrix_total, roundoff, safe_log, unit
from ...._core.tuning import MARGINAL_ERROR
from ...._maths.scale import entropic_tolerance, typical_range
from ...scaling.problem import Scaling
from ..bounds.kernel import Kernel, Potentials, ScaledPlan
from ..bounds.records import Primal
from ..survey import Survey
from .base import Constraints, Instances, Remainder, Repair, Upper


@dataclass(frozen=True)
class FixedMass(Constraints):
    def entropic_tolerance(self, reg: Tensor, cost: Survey) -> Tensor:
        return entropic_tolerance(reg, typical_range(cost.median, cost.low, cost.high))

    def accurate_estimate(self, scaling: Scaling, reg: Tensor, tightness: Tensor | None) -> Tensor:
        if tightness is not None:
            return tightness * entropic_tolerance(reg, scaling.extent)
        return MARGINAL_ERROR * scaling.gap_per_error(reg)

    def marginal_error(self, scaling: Scaling, reg: Tensor, estimate: Tensor) -> Tensor:
        return estimate / scaling.gap_per_error(reg)

    def cost_per_error(self, problem: Instances, scaling: Scaling, primal: Primal) -> Tensor:
        return self.moved * scaling.gap_per_error(torch.minimum(problem.reg, scaling.extent / 2))

    def fit(self, problem: Instances, kernel: Kernel) -> ScaledPlan:
        """Scale the overfull columns down."""
        row_sums, b = self._fitted_rows(kernel.row_sums), self._capacities()[1]
        sums = kernel.gibbs.column_sums(row_sums)
        underflow = TINY + 4 * self.terms * torch.finfo(problem.cost.arithmetic).tiny
        shrink = b / torch.maximum(sums + underflow, b)
        return ScaledPlan(kernel, row_sums, shrink, sums * shrink)

    def entropic_upper(self, problem: Instances, plan: ScaledPlan) -> Upper:
        """`<X1, f> + <X^T 1, g + reg log s> + d p^T C q + reg d (KL(p|a) + KL(q|b) + log M + 1)
        + reg (|a| |b| - M)`, for the plan `X + d p q^T` and `s = shrink`."""
        reg, mass, (lost, kept_cost) = problem.reg, self.moved, plan.sums(costed=not plan.is_stored)
        remainder = missing, p, q = self._remainder(plan, lost)
        mean_cost, (potentials, magnitude) = dot(p, problem.cost.apply(q)), plan.potential_terms(lost)
        shares, log_weights = torch.cat([p, q], 1), torch.cat([safe_log(self.rows.weights), problem.log_b], 1)
        spread = dot(shares, safe_log(shares) - log_weights)
        mixing = dot(plan.kept_columns, safe_log(plan.shrink)).addcmul(missing, spread + mass.log() + 1)
        upper = potentials.addcmul(missing, mean_cost + problem.cost.error)
        upper = upper.addcmul(reg, problem.mass_product - mass + mixing)
        magnitude = magnitude.addcmul(reg, problem.mass_product + mass)
        allowance = self._allowance(problem, plan.kernel, lost, missing, magnitude)
        return Upper(
            upper + allowance,
            allowance,
            None if kept_cost is None else kept_cost + missing * mean_cost,
            remainder,
        )

    def unregularised_upper(self, problem: Instances, plan: ScaledPlan) -> Upper:
        """`<C, X> + d p^T C q`"""
        lost, kept_cost = plan.sums(costed=True)
        remainder = missing, p, q = self._remainder(plan, lost)
        assert kept_cost is not None
        transport_cost = kept_cost + missing * dot(p, problem.cost.apply(q))
        allowance = self._allowance(problem, plan.kernel, lost, missing, self.moved * problem.largest_cost)
        upper = transport_cost + self.moved * problem.cost.error
        return Upper(upper + allowance, allowance, transport_cost, remainder)

    def repair(self, problem: Instances, plan: Tensor, allowed: Tensor, guide: Potentials) -> Repair:
        a, b = self.rows.weights, self.columns.weights
        plan = plan * (a / torch.maximum(plan.sum(2) + TINY, a))[:, :, None]
        plan = plan * (b / torch.maximum(plan.sum(1) + TINY, b))[:, None]
        plan = plan * (self.moved / torch.maximum(matrix_total(plan), self.moved))[:, None, None]
        return problem.pairs.complete(problem, plan, guide, self._limited_total())

    def infeasibility_cost(self, problem: Instances, row_sums: Tensor, column_sums: Tensor) -> Tensor:
        return repair_allowance(
            problem, 2 * roundoff(self.terms) + self.misplaced(row_sums, column_sums) / self.moved
        )

    def misplaced(self, row_sums: Tensor, column_sums: Tensor) -> Tensor:
        """Scaling such a plan down until it fits takes at most this away, and leaves at most this to add."""
        rows, columns = (row_sums - self.rows.weights).relu(), (column_sums - self.columns.weights).relu()
        return rows.sum(-1) + columns.sum(-1) + (row_sums.sum(-1) - self.moved).abs()

    def vertex_temperature(self, extent: Tensor) -> Tensor:
        return 1e-12 * extent

    def has_gauge(self, column_slopes: Tensor) -> Tensor:
        return ((column_slopes > 0) | (self.columns.weights == 0)).all(-1, keepdim=True)

    def _capacities(self) -> tuple[Tensor, Tensor]:
        """What a plan may place at each row and column."""
        return self.rows.weights, self.columns.weights

    def _fitted_rows(self, row_sums: Tensor) -> Tensor:
        return row_sums

    def _limited_total(self) -> Tensor | None:
        """`None` if the plan is to fill its marginals."""
        return None

    def _remainder(self, plan: ScaledPlan, lost: Tensor) -> Remainder:
        """What is missing, spread over the room that is left."""
        a, b = self._capacities()
        rows, columns = (a - plan.row_sums) + lost, (b - plan.kept_columns).clamp(min=0.0)
        row_room, column_room = rows.sum(-1), columns.sum(-1)
        missing = (self.moved - plan.row_sums.sum(-1)).clamp(min=0.0) + lost.sum(-1)
        missing = torch.minimum(missing, torch.minimum(row_room, column_room))
        return Remainder(missing, rows / (row_room[:, None] + TINY), columns / (column_room[:, None] + TINY))

    @torch.no_grad()
    def _allowance(
        self, problem: Instances, kernel: Kernel, lost: Tensor, missing: Tensor, magnitude: Tensor
    ) -> Tensor:
        plain = (self.terms + 8) * unit(problem.cost.arithmetic)  # the error of the sums over a small mass
        share = plain * missing / self.moved
        allowance = kernel.sum_allowance(magnitude).addcmul(share, magnitude)
        allowance = allowance.add(dot(lost, kernel.f.abs()), alpha=plain)
        return allowance + repair_allowance(problem, kernel.sum_error + share)


def repair_allowance(problem: Instances, error: Tensor | float) -> Tensor:
    """What it can cost to make a plan exactly feasible when its sums are off by a relative `error`."""
    mass, log_error = problem.constraints.moved, error.log() if isinstance(error, Tensor) else math.log(error)
    entropy = mass.log().abs().sub(log_error, alpha=2) + 2
    return 4 * error * mass * (problem.largest_cost + problem.cost.error).addcmul(problem.reg, entropy)
