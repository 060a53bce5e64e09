"""Transport with masks, certified without leaving the device.

The search goes on until the plan meets its marginals to rounding. If entries too heavy to run dry link all
its points, what is missing can be sent along those, so an allowance covers it. `masked.py` takes the rest.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...._core.numerics import INF, ratio, roundoff
from ...._core.settings import Settings
from ...._driver.certificate import Certificate
from ...scaling.problem import Attempt
from ..bounds.explicit import change_allowance, evaluate_plan
from ..bounds.kernel import Kernel
from ..bounds.records import Dual, Primal
from ..intake import Prepared
from ..problem import Transport
from ..records import Solution, StaticOptions
from ..variants import Balanced
from ..variants.fixed_mass import FixedMass
from .blocks import Blocks
from .components import Components, find_components

MOST_STEPS = 1000
"""A plan that takes longer is near the edge of feasibility, where only exact routing helps."""

_ROUNDINGS = 8
"""The marginal error to reach, in units of the dtype's `eps`. A plan may misplace twice that."""


@dataclass(frozen=True)
class LinkedTransport(Transport):
    routed: Transport | None = None
    """For the history, since a search under way has no upper bound here."""

    @classmethod
    def of(cls, prepared: Prepared, route: int, static: StaticOptions, settings: Settings) -> Self:
        constraints = prepared.constraints.within_blocks(prepared.cost, static.mass_slack)
        settings = settings._replace(max_iter=min(settings.max_iter, MOST_STEPS))
        problem = super().of(prepared._replace(constraints=constraints), route, static, settings)
        if not isinstance(constraints, FixedMass):
            return problem
        rounded = _ROUNDINGS * torch.finfo(settings.dtype).eps * constraints.moved
        return replace(
            problem,
            goal=torch.minimum(problem.goal, rounded * problem.scaling.gap_per_error(prepared.inputs.reg)),
        )

    def watch(self, attempt: Attempt) -> Certificate[Solution]:
        return (self.routed or self).certify(attempt)

    def _primal(self, kernel: Kernel) -> Primal:
        problem, constraints = self.instances, self.instances.constraints
        cost, b = problem.pairs.matrix(problem), constraints.columns.weights
        plan = kernel.gibbs.plan(kernel.row_sums, (b > 0).double())  # type: ignore[attr-defined]
        plan.masked_fill_(cost > problem.high.to(cost.dtype)[:, None, None], 0.0)
        plan.mul_(ratio(kernel.row_sums, plan.sum(2))[:, :, None])
        primal, sums = evaluate_plan(problem, plan), (plan.sum(2), plan.sum(1))
        if not isinstance(constraints, FixedMass):
            return primal._replace(upper=primal.upper + constraints.infeasibility_cost(problem, *sums))
        misplaced = constraints.misplaced(*sums)
        is_rounded = misplaced <= 2 * _ROUNDINGS * torch.finfo(self.settings.dtype).eps * constraints.moved
        misplaced = misplaced + 3 * roundoff(constraints.terms) * constraints.moved
        found = find_components(plan > 3 * misplaced[:, None, None])
        repair = change_allowance(problem, misplaced * (1 + 2 * found.depth), problem.largest_cost)
        return primal._replace(
            upper=primal.upper + repair.masked_fill(~(is_rounded & self._is_linked(found)), INF)
        )

    def _certificate(
        self, dual: Dual, primal: Primal, temperature: Tensor, error: Tensor | None
    ) -> Certificate[Solution]:
        """An allowance that has grown with a mask must not raise the default."""
        return super()._certificate(dual._replace(allowance=0 * self.tol), primal, temperature, error)

    def _is_linked(self, found: Components) -> Tensor:
        """Whether each component is known to balance on its own."""
        constraints, given_b = self.instances.constraints, self.inputs.b
        a, b, split = constraints.rows.weights, constraints.columns.weights, constraints.split()
        linked = Blocks(found.rows.clamp(min=0), found.columns)
        count = (linked.column_totals(b) > 0).sum(-1)
        balances = count == (1 if split is None else (split.column_totals(b) > 0).sum(-1))
        if isinstance(constraints, Balanced) and split is None:  # uniform weights balance by their counts
            rows, columns = linked.row_totals((a > 0).long()), linked.column_totals((b > 0).long())
            in_proportion = (
                rows * columns.sum(-1, keepdim=True) == columns * rows.sum(-1, keepdim=True)
            ).all(-1)
            balances = balances | (_is_uniform(a) & _is_uniform(given_b) & in_proportion)
        return balances & ((found.rows >= 0) | (a == 0)).all(-1)


def _is_uniform(weights: Tensor) -> Tensor:
    return ((weights == weights.amax(-1, keepdim=True)) | (weights == 0)).all(-1)
