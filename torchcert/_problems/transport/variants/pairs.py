"""Transport in which every pair is allowed, and transport with masked pairs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...._core.batch import expand
from ...._core.numerics import INF, matrix_total, ratio, roundoff
from ...._costs.base import COST_CAP
from ...._costs.dense import DenseCost, inner_product
from ....status import Status
from ..bounds.explicit import bound_plan
from ..bounds.kernel import Potentials, ScaledPlan
from ..bounds.records import Primal
from ..masks.blocks import Blocks
from ..masks.routing import route_blocks
from ..records import Factors
from .base import Instances, Pairs, Remainder, Repair
from .fixed_mass import repair_allowance

_ROUNDED_WEIGHTS = 1e-6
"""A smaller share of stranded mass is put down to the rounding of the weights."""


class AllPairs(Pairs):
    """A rank-one remainder completes a plan, so its sums are enough to bound it."""

    def primal(self, problem: Instances, plan: ScaledPlan) -> Primal:
        upper, allowance, transport_cost, remainder = problem.objective.upper(problem, plan)
        stored = _stored(plan, remainder) if plan.is_stored else None
        if transport_cost is None:
            assert stored is not None
            transport_cost = inner_product(stored, self.matrix(problem))
        factors = None if plan.is_stored else _factors(plan, remainder)
        return Primal(upper, allowance, plan.row_sums.sum(-1), transport_cost, stored, factors)

    def matrix(self, problem: Instances) -> Tensor:
        assert isinstance(problem.cost, DenseCost)
        return problem.cost.matrix

    def complete(self, problem: Instances, plan: Tensor, guide: Potentials, total: Tensor | None) -> Repair:
        constraints = problem.constraints
        rows = (constraints.rows.weights - plan.sum(2)).clamp(min=0.0)
        columns = (constraints.columns.weights - plan.sum(1)).clamp(min=0.0)
        row_room, column_room = rows.sum(-1, keepdim=True), columns.sum(-1, keepdim=True)
        missing = (constraints.moved - matrix_total(plan)).clamp(min=0.0)[:, None]
        missing = torch.minimum(missing, torch.minimum(row_room, column_room))
        remainder = (missing * ratio(rows, row_room))[:, :, None] * ratio(columns, column_room)[:, None]
        return Repair(plan + remainder, repair_allowance(problem, 2 * roundoff(constraints.terms)).detach())


@dataclass(frozen=True)
class MaskedPairs(Pairs):
    """A remainder would land on forbidden or huge costs, so a plan is routed and then evaluated."""

    cost: Tensor
    """As given, where the problem's own is capped at `COST_CAP`."""
    given_b: Tensor
    """`b` before any rescaling, which routing redoes exactly."""
    blocks: Blocks
    """Each is rescaled and routed on its own."""

    def primal(self, problem: Instances, plan: ScaledPlan) -> Primal:
        return bound_plan(
            problem, plan.matrix().masked_fill(self.cost >= COST_CAP, 0.0), plan.kernel.potentials
        )

    def matrix(self, problem: Instances) -> Tensor:
        return self.cost

    def complete(self, problem: Instances, plan: Tensor, guide: Potentials, total: Tensor | None) -> Repair:
        given = (
            plan,
            self._tiers(problem, guide),
            problem.constraints.rows.weights,
            self.given_b,
            *self.blocks,
        )
        arrays = [tensor.detach().cpu().numpy() for tensor in given]
        totals = [None] * len(plan) if total is None else total.tolist()
        plans, shares = zip(*(route_blocks(*instance) for instance in zip(*arrays, totals)))
        routed, stranded = (
            torch.stack([*map(torch.from_numpy, plans)]).to(plan.device),
            plan.new_tensor(shares),
        )
        allowance = torch.zeros_like(stranded).masked_fill(stranded > 0, INF)
        return Repair(
            routed + (plan - plan.detach()), allowance, stranding_verdict(stranded, max(plan.shape[1:]))
        )

    @torch.no_grad()
    def _tiers(self, problem: Instances, guide: Potentials) -> Tensor:
        """The pairs that routing may use, cheapest first. They affect the bound's size, not its truth."""
        cost, slack = (
            expand(self.cost, len(guide.f)),
            4 * guide.temperature + (problem.high - problem.low) / 16,
        )
        cheap = cost - guide.f[:, :, None] - guide.g[:, None] <= slack[:, None, None]
        ordinary = cost <= problem.high[:, None, None]
        return torch.stack([cheap & ordinary, ordinary, cost < INF], 1)


def stranding_verdict(share: Tensor, points: int) -> Tensor:
    """The status if this share of the mass cannot move. A good part of a point's is never rounding."""
    is_real = share > min(_ROUNDED_WEIGHTS, 0.25 / points)
    return torch.where(is_real, Status.INFEASIBLE, Status.PRECISION_LIMIT) * (share > 0)


def _stored(plan: ScaledPlan, remainder: Remainder | None) -> Tensor:
    matrix = plan.matrix()
    if remainder is None:
        return matrix
    rows, columns = (remainder.mass[:, None] * remainder.p).to(matrix.dtype), remainder.q.to(matrix.dtype)
    return matrix.addcmul_(rows[:, :, None], columns[:, None])


def _factors(plan: ScaledPlan, remainder: Remainder | None) -> Factors:
    if remainder is None:
        rest = torch.zeros_like(plan.row_sums), torch.zeros_like(plan.shrink)
    else:
        rest = remainder.mass[:, None] * remainder.p, remainder.q
    return Factors(plan.kernel.f, plan.kernel.g, plan.shrink, *rest, plan.row_sums)
