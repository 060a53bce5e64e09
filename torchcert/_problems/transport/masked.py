"""How the driver works on transport with masked pairs."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..._costs.base import COST_CAP
from ..._costs.dense import DenseCost
from ..._solve.batch import expand
from ..._solve.certificate import Certificate
from ..._solve.driver import Miss, Retry
from ..._solve.numerics import INF
from ..._solve.settings import Settings
from ..scaling.marginals import Penalised
from ..scaling.problem import FIRST_TEMPERATURE, Attempt
from .instances import Instances
from .intake import Prepared
from .problem import Transport
from .records import Solution, Variant
from .variants.pairs import MaskedPairs

_SHUT_OUT = 200
"""The potential of a column that no row can reach, in units of `rho`: it then asks for no mass."""

_PAID_MASK = 1e3
"""A gap this many times the problem's scale shows that the plan has had to use a huge cost."""

_TALLEST_ANNEALED = 1e60
"""Annealing from a greater cost would leave no digits for the ordinary ones."""


@dataclass(frozen=True)
class MaskedTransport(Transport):
    unreachable: Tensor | None = None
    """The penalised columns that no row can reach. The search leaves them out."""

    @classmethod
    def of(cls, prepared: Prepared, route: int, variant: Variant, settings: Settings) -> Self:
        problem = super().of(prepared, route, variant, settings)
        instances, rows, columns = problem.instances, prepared.constraints.rows, prepared.constraints.columns
        if not isinstance(columns, Penalised):
            return problem
        # Masks make potentials climb to the penalty's scale, and forever in a column that is shut out.
        reached = ((instances.pairs.matrix(instances) < COST_CAP) & (rows.weights > 0)[:, :, None]).any(1)
        reached = reached | ~(reached & (columns.weights > 0)).any(-1, keepdim=True)
        scaling = replace(
            problem.scaling,
            columns=Penalised(columns.weights * reached, columns.rho),
            extent=torch.maximum(prepared.extent, columns.rho[:, 0]),
        )
        return replace(problem, scaling=scaling, unreachable=~reached)

    @classmethod
    def _instances(cls, prepared: Prepared) -> Instances:
        cost = prepared.survey.cost
        assert isinstance(cost, DenseCost)
        pairs = MaskedPairs(cost.matrix.double(), prepared.inputs.b)
        capped = DenseCost(pairs.cost.clamp(max=COST_CAP), cost.error)
        return replace(super()._instances(prepared), cost=capped, pairs=pairs)

    def is_premature(self, attempt: Attempt) -> bool:
        """Only the certifier can show that an instance is infeasible."""
        return False

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        if self.unreachable is not None:
            shut_out = _SHUT_OUT * self.scaling.columns.smoothness()
            attempt = attempt._replace(g=torch.where(self.unreachable, shut_out, attempt.g))
        return super().certify(attempt)

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        """A huge finite cost that the plan has to use was no mask, so annealing starts from its scale."""
        problem, harder, exhausted = super().retry(attempt, miss)
        assert isinstance(problem, MaskedTransport)
        scaling, gap, cost = self.scaling, miss.gap, self.instances.pairs.matrix(self.instances)
        tallest = expand(cost.nan_to_num(posinf=0.0).amax((1, 2)), len(gap))
        paid = (gap < INF) & (gap > _PAID_MASK * scaling.mass[:, 0] * (scaling.extent + harder.reg))
        paid = paid & (tallest > 2 * scaling.extent) & (tallest < _TALLEST_ANNEALED)
        scaling = replace(scaling, extent=torch.where(paid, tallest, scaling.extent))
        temperature = torch.where(paid, FIRST_TEMPERATURE * tallest, harder.temperature)
        harder = harder._replace(temperature=temperature, double=harder.double | paid)
        return Retry(replace(problem, scaling=scaling), harder, exhausted & ~paid)

    def _tamed(self, g: Tensor, reg: Tensor) -> Tensor:
        """Masks can push the optimum's potentials arbitrarily far."""
        return g
