"""How the driver works on transport with masked pairs."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...._core.batch import expand, where
from ...._core.numerics import INF
from ...._core.settings import Settings
from ...._core.tuning import FIRST_TEMPERATURE
from ...._costs.base import COST_CAP
from ...._costs.dense import DenseCost
from ...._driver.certificate import Certificate
from ...._driver.loop import Miss, Retry
from ...._kernels.flows import Flows
from ...scaling.marginals import Penalised
from ...scaling.problem import Attempt
from ..bounds.certifier import widened
from ..bounds.explicit import bound_plan
from ..bounds.kernel import Potentials
from ..bounds.records import Dual, Primal
from ..intake import Prepared
from ..problem import Transport
from ..records import Solution, StaticOptions
from ..variants.base import Instances
from ..variants.fixed_mass import FixedMass
from ..variants.pairs import MaskedPairs
from .blocks import Blocks
from .huge import MaskOffset, for_proxy, split, with_offset

_SHUT_OUT = 200
"""The potential of a column that no row can reach, in units of `rho`: it then asks for no mass."""

_PAID_MASK = 10
"""A gap this many times the problem's scale shows that the plan has had to use a huge cost."""

_SAME_PLAN = 1e-9
"""Routing that moves no more than this share of the mass has only mended rounding."""

_TALLEST_ANNEALED = 1e60
"""Annealing from a greater cost would leave no digits for the ordinary ones."""


@dataclass(frozen=True)
class ShutOutTransport(Transport):
    unreachable: Tensor | None = None
    """The penalised columns that no row can reach. The search leaves them out."""

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        if self.unreachable is not None:
            shut_out = _SHUT_OUT * self.scaling.columns.smoothness()
            attempt = attempt._replace(g=torch.where(self.unreachable, shut_out, attempt.g))
        return super().certify(attempt)

    def _without_unreached(self, reached: Tensor) -> Self:
        """Masks make potentials climb to the penalty's scale, and forever in a column that is shut out."""
        if not isinstance(columns := self.scaling.columns, Penalised):
            return self
        searched = reached | ~(reached & (columns.weights > 0)).any(-1, keepdim=True)
        scaling = replace(
            self.scaling,
            columns=Penalised(columns.weights * searched, columns.rho),
            extent=torch.maximum(self.scaling.extent, columns.rho[:, 0]),
        )
        return replace(self, scaling=scaling, unreachable=~reached)


@dataclass(frozen=True)
class MaskedTransport(ShutOutTransport):
    offset: MaskOffset | None = None

    @classmethod
    def of(cls, prepared: Prepared, route: int, static: StaticOptions, settings: Settings) -> Self:
        reg, offset = prepared.inputs.reg, None
        assert isinstance(prepared.cost, DenseCost)
        cost = prepared.cost.matrix.double()
        constraints = prepared.constraints.within_blocks(prepared.cost, static.mass_slack)
        if isinstance(constraints, FixedMass):
            cost, offset = split(cost, prepared.high, prepared.extent, reg)
        prepared = prepared._replace(constraints=constraints, cost=DenseCost(cost, prepared.cost.error))
        problem = replace(super().of(prepared, route, static, settings), offset=offset)
        if isinstance(constraints, FixedMass):
            return problem
        return problem._without_unreached(
            ((cost < COST_CAP) & (constraints.rows.weights > 0)[:, :, None]).any(1)
        )

    @classmethod
    def _instances(cls, prepared: Prepared) -> Instances:
        cost = prepared.cost
        assert isinstance(cost, DenseCost)
        constraints, a, b = prepared.constraints, prepared.inputs.a, prepared.inputs.b
        pairs = MaskedPairs(cost.matrix, b, constraints.split() or Blocks.whole(a, b))
        capped = DenseCost(pairs.cost.clamp(max=COST_CAP), cost.error)
        return replace(super()._instances(prepared), cost=capped, pairs=pairs)

    def resume(self, attempt: Attempt, spent: Tensor) -> None:
        """Only the certifier can show that an instance is infeasible."""

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        """A huge finite cost that the plan has to use was no mask, so annealing starts from its scale."""
        problem, harder, exhausted, steps = super().retry(attempt, miss)
        assert isinstance(problem, MaskedTransport)
        scaling, gap, cost = problem.scaling, miss.gap, self.instances.pairs.matrix(self.instances)
        tallest = expand(cost.nan_to_num(posinf=0.0).amax((1, 2)), len(gap))
        paid = (gap < INF) & (gap > _PAID_MASK * scaling.mass[:, 0] * (scaling.extent + harder.reg))
        paid = paid & (tallest > 2 * scaling.extent) & (tallest < _TALLEST_ANNEALED)
        scaling = replace(scaling, extent=torch.where(paid, tallest, scaling.extent))
        temperature = torch.where(paid, FIRST_TEMPERATURE * tallest, harder.temperature)
        harder = harder._replace(temperature=temperature, double=harder.double | paid)
        return Retry(problem._with_scaling(scaling), harder, exhausted & ~paid, steps)

    def _vertex_primal(self, flows: Flows, guide: Potentials) -> Primal:
        """Routing moves rounding errors onto other pairs, so it serves the bound alone."""
        plan = flows.matrix(guide.f.shape[1], torch.float64)
        routed = bound_plan(self.instances, plan, guide)
        assert routed.plan is not None
        kept = (routed.plan - plan).abs().sum((1, 2)) <= _SAME_PLAN * routed.mass
        return routed._replace(plan=where(kept, plan, routed.plan))

    def _certificate(
        self, dual: Dual, primal: Primal, temperature: Tensor, error: Tensor | None
    ) -> Certificate[Solution]:
        proxy, offset = super()._certificate(dual, primal, temperature, error), self.offset
        if offset is None:
            return proxy
        assert primal.evaluated is not None
        if (certificate := with_offset(self.instances, offset, proxy, primal.evaluated)) is proxy:
            return proxy
        certificate = widened(certificate, self.relative_error)
        if proxy.tol is None:
            return certificate
        # The default is met if the proxy's is. Mass that this misplaces costs more by the ratio of the masks.
        own = (proxy.upper - proxy.lower).detach() / proxy.tol
        tol = (
            torch.where(certificate.upper > proxy.upper + proxy.tol, 4 * offset.amount / offset.height, 1.0)
            * proxy.tol
        )
        tol = (
            tol
            if self.relative_error is None
            else tol + 4 * self.relative_error * certificate.value.detach().abs()
        )
        return certificate._replace(tol=tol, error=own if error is None else torch.fmax(own, error))

    def _clamped(self, g: Tensor, reg: Tensor) -> Tensor:
        """Masks can push the optimum's potentials arbitrarily far."""
        return (
            g
            if self.offset is None
            else for_proxy(g, self.instances.constraints.columns.weights, self.offset)
        )
