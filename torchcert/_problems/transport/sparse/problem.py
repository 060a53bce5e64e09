"""How the driver works on a sparse cost."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...._core.settings import Settings
from ...._costs.listed import ListedCost
from ...._driver.certificate import Certificate
from ...scaling.problem import Attempt
from ..bounds.records import Dual, Primal
from ..intake import Prepared
from ..masks.masked import ShutOutTransport
from ..records import Solution, StaticOptions
from ..variants.base import Instances
from .pairs import ListedPairs

_FIRST_BUDGET = 200
"""Mass crosses a sparse graph an edge a step, so Newton's steps pay sooner than on a matrix."""
_REPAIRED = 1e-3
"""The share of the mass that the repair may move at the default tolerance."""


@dataclass(frozen=True)
class SparseTransport(ShutOutTransport):
    @classmethod
    def of(cls, prepared: Prepared, route: int, static: StaticOptions, settings: Settings) -> Self:
        cost, constraints = (
            prepared.cost,
            prepared.constraints.within_blocks(prepared.cost, static.mass_slack),
        )
        assert isinstance(cost, ListedCost)
        problem = super().of(prepared._replace(constraints=constraints), route, static, settings)
        return problem._without_unreached(
            cost.column_sums(cost.at_rows(constraints.rows.weights) * cost.allowed()) > 0
        )

    @classmethod
    def _instances(cls, prepared: Prepared) -> Instances:
        return replace(super()._instances(prepared), pairs=ListedPairs(prepared.inputs.b))

    def first_budget(self) -> int:
        return _FIRST_BUDGET

    def resume(self, attempt: Attempt, spent: Tensor) -> None:
        """Only the certifier can show that an instance is infeasible."""

    def _newton_pays(self, spent: Tensor) -> bool:
        return True

    def _certificate(
        self, dual: Dual, primal: Primal, temperature: Tensor, error: Tensor | None
    ) -> Certificate[Solution]:
        """Small errors in the marginals add up along a sparse graph, which the length of the repair shows."""
        if error is not None:
            cost, factors = self.instances.cost, primal.factors
            assert isinstance(cost, ListedCost) and factors is not None and factors.row_sums is not None
            gibbs = self.scaling.gibbs(factors.plan_g, temperature[:, None])
            moved = (gibbs.plan(factors.row_sums) - primal.flow).abs().sum(-1)  # type: ignore[attr-defined]
            error = torch.fmax(error, moved / (_REPAIRED * primal.mass))
        return super()._certificate(dual, primal, temperature, error)
