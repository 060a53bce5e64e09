"""Unbalanced transport: a KL penalty stands in for one marginal or both, so the kernel's plan is feasible."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...._core.numerics import INF, ratio, within_range
from ...._core.tuning import PENALISED_GAP
from ...._kernels.flows import Flows, Priced, elastic_flows
from ....status import Status
from ...scaling.marginals import Exact, Penalised
from ...scaling.problem import Scaling
from ..bounds.kernel import Kernel, Potentials, ScaledPlan
from ..bounds.records import HEAVIEST_ROW
from ..survey import Survey
from .base import Constraints, Instances, Repair, Upper

_EMPTY_ROW = 1e-280
"""A row of a candidate plan with less mass than this has no shape worth scaling up."""


@dataclass(frozen=True)
class SemiRelaxed(Constraints):
    """The rows are exact, and the columns penalised."""

    columns: Penalised

    @classmethod
    def of(cls, a: Tensor, b: Tensor, rho: Tensor) -> "SemiRelaxed":
        return cls(Exact(a), Penalised(b, rho[:, None]), a.sum(-1))

    def entropic_upper(self, problem: Instances, plan: ScaledPlan) -> Upper:
        """`<X1, f> + <X^T 1, g> + reg (|a| |b| - |X|)`, plus the penalties."""
        reg, mass, (lost, kept_cost) = (
            problem.reg,
            plan.row_sums.sum(-1),
            plan.sums(costed=not plan.is_stored),
        )
        potentials, magnitude = plan.potential_terms(lost)
        upper = potentials + reg * (problem.mass_product - mass)
        return self._penalised(plan, lost, kept_cost, upper, magnitude + reg * (problem.mass_product + mass))

    def unregularised_upper(self, problem: Instances, plan: ScaledPlan) -> Upper:
        """`<C, X>`, plus the penalties."""
        mass, (lost, kept_cost) = plan.row_sums.sum(-1), plan.sums(costed=True)
        assert kept_cost is not None
        upper = kept_cost + mass * problem.cost.error
        return self._penalised(plan, lost, kept_cost, upper, mass * problem.largest_cost)

    def _penalised(
        self, plan: ScaledPlan, lost: Tensor, kept_cost: Tensor | None, upper: Tensor, magnitude: Tensor
    ) -> Upper:
        for penalty, size in self.penalties(plan.row_sums - lost, plan.kept_columns):
            upper, magnitude = upper + penalty, magnitude + size
        allowance = plan.kernel.sum_allowance(magnitude)
        return Upper(upper + allowance, allowance, kept_cost)

    def penalties(self, row_sums: Tensor, column_sums: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [self.columns.penalty(column_sums)]

    def fit(self, problem: Instances, kernel: Kernel) -> ScaledPlan:
        """Only the columns without weight are cleared, which the kernel's floor has let some mass into."""
        shrink = (self.columns.weights > 0).double()
        return ScaledPlan(kernel, kernel.row_sums, shrink, kernel.gibbs.column_sums(kernel.row_sums) * shrink)

    def repair(self, problem: Instances, plan: Tensor, allowed: Tensor, guide: Potentials) -> Repair:
        a, b = self.rows.weights, self.columns.weights
        plan = torch.where(plan.sum(-1, keepdim=True) > _EMPTY_ROW, plan, allowed * b[:, None])
        plan = ratio(plan, plan.sum(-1, keepdim=True)) * a[:, :, None]
        stranded = ((a > 0) & ~allowed.any(-1)).any(-1)
        return Repair(
            plan, torch.zeros_like(problem.reg).masked_fill(stranded, INF), Status.INFEASIBLE * stranded
        )

    def is_in_range(self, reg: Tensor) -> Tensor:
        rho = torch.stack([side.rho[:, 0] for side in self._penalised_sides()])
        return (rho.amin(0) > 0) & within_range(torch.cat([rho, reg[None]])).all(0)

    def entropic_tolerance(self, reg: Tensor, cost: Survey) -> Tensor:
        return self._tolerance(reg)

    def _tolerance(self, reg: Tensor) -> Tensor:
        rho = self.columns.rho[:, 0]
        return PENALISED_GAP * torch.minimum(rho, (rho * reg).sqrt())

    def accurate_estimate(self, scaling: Scaling, reg: Tensor, tightness: Tensor | None) -> Tensor:
        return self._tolerance(reg) * (2.0 if tightness is None else tightness.square())

    def marginal_error(self, scaling: Scaling, reg: Tensor, estimate: Tensor) -> Tensor:
        return (2 * estimate.abs() / self.columns.rho[:, 0]).sqrt()

    def optimal_flows(self, cost: Tensor | Priced, g: Tensor) -> Flows:
        sides, zero = (self.rows, self.columns), torch.zeros_like(self.columns.rho)
        weights = torch.cat([side.weights for side in sides], 1)
        softness = torch.cat([side.softness(zero).expand_as(side.weights) for side in sides], 1)
        return self.fitted(elastic_flows(cost, weights, softness, g))

    def infeasibility_cost(self, problem: Instances, row_sums: Tensor, column_sums: Tensor) -> Tensor | float:
        """The rows have been scaled to their weights, unless they are empty."""
        return torch.zeros_like(self.moved).masked_fill(
            ((self.rows.weights > 0) & (row_sums == 0)).any(-1), INF
        )

    def vertex_temperature(self, extent: Tensor) -> Tensor:
        return 1e-8 * torch.stack([side.rho[:, 0] for side in self._penalised_sides()]).amin(0)

    def fitted(self, flows: Flows) -> Flows:
        a = self.rows.weights
        return flows._replace(flow=flows.flow * ratio(a, flows.row_sums(a.shape[1])).gather(1, flows.rows))

    def penalty_magnitude(self) -> Tensor:
        rho = torch.stack([side.rho[:, 0] for side in self._penalised_sides()]).amax(0)
        return 20 * rho * (self.rows.weights.sum(-1) + self.columns.weights.sum(-1))

    def penalty_without_plan(self) -> Tensor | float:
        return sum(side.rho[:, 0] * side.weights.sum(-1) for side in self._penalised_sides())

    def clamped(self, g: Tensor, scale: Tensor) -> Tensor:
        return super().clamped(g, scale + self.columns.rho)

    def _penalised_sides(self) -> tuple[Penalised, ...]:
        return (self.columns,)


@dataclass(frozen=True)
class Relaxed(SemiRelaxed):
    """Both sides are penalised."""

    rows: Penalised

    @classmethod
    def between(cls, a: Tensor, b: Tensor, rho_rows: Tensor, rho_columns: Tensor) -> "Relaxed":
        moved = torch.minimum(a.sum(-1), b.sum(-1))
        return cls(Penalised(a, rho_rows[:, None]), Penalised(b, rho_columns[:, None]), moved)

    def penalties(self, row_sums: Tensor, column_sums: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [self.rows.penalty(row_sums), self.columns.penalty(column_sums)]

    def fit(self, problem: Instances, kernel: Kernel) -> ScaledPlan:
        return super().fit(problem, kernel._replace(row_sums=kernel.row_sums.clamp(max=HEAVIEST_ROW)))

    def repair(self, problem: Instances, plan: Tensor, allowed: Tensor, guide: Potentials) -> Repair:
        return Repair(plan)

    def infeasibility_cost(self, problem: Instances, row_sums: Tensor, column_sums: Tensor) -> float:
        return 0.0

    def fitted(self, flows: Flows) -> Flows:
        return flows

    def distance(self, divergence: Tensor, plan_mass: Tensor) -> Tensor:
        """The totals differ too, and then `d^2 <= (2 mass + 4 d / 3) KL`."""
        return 4 / 3 * divergence + (2 * plan_mass * divergence).sqrt()

    def _penalised_sides(self) -> tuple[Penalised, ...]:
        return self.rows, self.columns
