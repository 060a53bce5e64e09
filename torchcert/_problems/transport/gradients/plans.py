"""A solved plan `P`, and its products with `W`, the loss's slope in the plan's entries."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import dot, log_weights
from ...._core.tuning import SHIFT_SHARE
from ...._costs.base import Cost, Gibbs
from ...._costs.dense import inner_product
from ...._costs.sharded import ShardedGibbs
from ...._kernels.clouds import CostSlopes
from ...scaling.system import FACTORISED_SIDE, LARGEST_FACTORISED_SIDE
from ..records import Cotangents, Factors
from .geometry import through_kernel
from .records import CostGradient


class Operator(NamedTuple):
    """The plan as a `System` takes it, with its sums."""

    plan: Tensor | tuple[Tensor, Gibbs]
    row_sums: Tensor
    column_sums: Tensor


class Shift(NamedTuple):
    """The solution's part in the cost's gradient, which is `P * (u + v - per_reg W)`."""

    u: Tensor
    v: Tensor
    per_reg: Tensor | None


class Plan(ABC):
    is_factorised = False
    """Whether its linear systems are."""
    is_precise = False
    """Whether it is right to float64's rounding, whatever the working dtype."""

    @property
    @abstractmethod
    def operator(self) -> Operator: ...

    @abstractmethod
    def weighted_sums(self) -> tuple[Tensor, Tensor] | None:
        """The row and column sums of `P * W`, or `None` if `W` is 0."""

    @abstractmethod
    def cost_gradient(self, base: Tensor, shift: Shift | None, *, pair: bool) -> CostGradient:
        """`P * base`, plus the shift's part."""


class StoredPlan(Plan):
    def __init__(self, plan: Tensor, cost: Tensor, cotangents: Cotangents, *, precise: bool) -> None:
        self.plan, self.cost, self.slope = plan.double() if precise else plan, cost, cotangents.plan
        if cotangents.transport_cost is not None:
            own = cotangents.transport_cost[:, None, None] * self._live_cost
            self.slope = own if self.slope is None else own + self.slope
        self.is_precise = precise
        self.weighted_norm: Tensor | None = None
        self.is_factorised = min(plan.shape[1:]) <= (LARGEST_FACTORISED_SIDE if precise else FACTORISED_SIDE)

    @cached_property
    def operator(self) -> Operator:
        plan = self.plan.double() if self.is_factorised else self.plan
        return Operator(plan, plan.sum(2).double(), plan.sum(1).double())

    def weighted_sums(self) -> tuple[Tensor, Tensor] | None:
        if self.slope is None:
            return None
        weighted = self.plan * self.slope
        self.weighted_norm = _norm(weighted)
        return weighted.sum(2).double(), weighted.sum(1).double()

    def cost_gradient(self, base: Tensor, shift: Shift | None, *, pair: bool) -> CostGradient:
        dtype = self.plan.dtype
        if shift is None:
            gradient = self.plan * base.to(dtype)[:, :, None]
        else:
            factor = (shift.u + base).to(dtype)[:, :, None] + shift.v.to(dtype)[:, None]
            if self.slope is not None and shift.per_reg is not None:
                factor = factor.addcmul_(self.slope, shift.per_reg.to(dtype)[:, :, None], value=-1)
            gradient = factor * self.plan if torch.is_grad_enabled() else factor.mul_(self.plan)
        found = CostGradient(gradient, paired=inner_product(gradient, self._live_cost) if pair else None)
        if shift is None or shift.per_reg is None or self.weighted_norm is None:
            return found
        of_shifts = (torch.linalg.vector_norm(self.plan.detach(), dim=2) * shift.u.detach()).norm(dim=-1)
        terms = torch.maximum(shift.per_reg[:, 0] * self.weighted_norm, SHIFT_SHARE * of_shifts)
        return found._replace(survival=_norm(gradient) / terms)

    @cached_property
    def _live_cost(self) -> Tensor:
        return torch.where(self.plan > 0, self.cost.to(self.plan.dtype), 0.0)


class ImplicitPlan(Plan):
    """A plan that is never stored; `W` can then only be a multiple of the cost."""

    def __init__(
        self, cost: Cost, a: Tensor, b: Tensor, factors: Factors, reg: Tensor, cotangents: Cotangents
    ) -> None:
        self.ones, on_cost = torch.ones_like(b), cotangents.transport_cost
        self.gibbs = cost.gibbs(log_weights(b) + factors.plan_g / reg, reg)
        self.rows = (log_weights(a) + factors.plan_f / reg + self.gibbs.log_norm).exp()
        self.is_precise = isinstance(self.gibbs, ShardedGibbs)  # its rows' own gradient cancels most of this
        self.multiple = None if on_cost is None else on_cost.double()[:, None]

    @cached_property
    def operator(self) -> Operator:
        return Operator((self.rows, self.gibbs), self.rows, self.gibbs.left(self.rows))

    def weighted_sums(self) -> tuple[Tensor, Tensor] | None:
        if self.multiple is None:
            return None
        weights = self.multiple * self.rows
        return weights * self.gibbs.right(self.ones, 1), self.gibbs.left(weights, 1)

    def cost_gradient(self, base: Tensor, shift: Shift | None, *, pair: bool) -> CostGradient:
        u, v, per_reg = shift or Shift(torch.zeros_like(self.rows), torch.zeros_like(self.ones), None)
        u, gibbs = u + base, self.gibbs
        bend = torch.zeros_like(base) if self.multiple is None or per_reg is None else self.multiple * per_reg
        gradient = through_kernel(gibbs, CostSlopes(self.rows, u, v, bend))
        if not pair:
            return gradient
        moments = u * gibbs.right(self.ones, 1) + gibbs.right(v, 1) - bend * gibbs.right(self.ones, 2)
        return gradient._replace(paired=dot(self.rows, moments))


def _norm(matrix: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrix.detach(), dim=(1, 2))
