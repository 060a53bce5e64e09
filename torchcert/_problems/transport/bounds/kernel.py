"""The Gibbs kernel at a potential, with bounds on its rounding, and the plan that it gives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import INF, TINY, dot, unit
from ...._costs.base import FLOOR, Cost, Gibbs
from ...._costs.dense import DenseGibbs
from ...scaling.marginals import Exact

_UNDERFLOW = 800
"""The exponential of minus this is 0 in float64."""

_LARGEST_SUM_ERROR = 1e-3
"""The analysis is of first order in the sums' relative error, so a larger one gives no bound."""


class Potentials(NamedTuple):
    f: Tensor
    g: Tensor
    temperature: Tensor


class Kernel(NamedTuple):
    """The kernel at `g`. As computed, it is exact for a cost within `f_error_i + g_error_j` of ours."""

    gibbs: Gibbs
    temperature: Tensor
    f: Tensor
    g: Tensor
    row_sums: Tensor
    f_error: Tensor
    g_error: Tensor
    sum_error: Tensor | float
    """The relative error of its row and column sums."""

    @classmethod
    def at(cls, cost: Cost, rows: Exact, log_b: Tensor, g: Tensor, temperature: Tensor) -> "Kernel":
        terms, reg = rows.weights.shape[1] + log_b.shape[1], temperature[:, None]
        gibbs = cost.gibbs(torch.addcdiv(log_b, g, reg), reg, cost.arithmetic)
        soft_minimum = -reg * gibbs.log_norm
        f, row_sums = rows.respond(soft_minimum, reg)
        with torch.no_grad():
            sum_error = gibbs.relative_error(terms, row_sums)
            step = 8 * unit(cost.arithmetic)
            spread = step * (math.log(terms) - FLOOR[cost.arithmetic] + 2) + gibbs.exponent_error()
            reach = torch.minimum(
                soft_minimum.abs(), f.abs().add(reg, alpha=_UNDERFLOW)
            )  # further off is no mass
            spread = spread + (sum_error[:, None] if isinstance(sum_error, Tensor) else sum_error)
            f_error = (reg * spread + cost.error[:, None]).add(reach, alpha=step)
            g_error = step * torch.addcmul(g.abs(), reg, log_b.clamp(min=-_UNDERFLOW).abs())
        return cls(gibbs, temperature, f, g, row_sums, f_error, g_error, sum_error)

    @property
    def potentials(self) -> Potentials:
        return Potentials(self.f, self.g, self.temperature)

    @torch.no_grad()
    def sum_allowance(self, magnitude: Tensor) -> Tensor:
        """What the error in its sums can add to a bound whose terms have this magnitude."""
        allowance = 2 * self.sum_error * magnitude + TINY
        if isinstance(self.sum_error, Tensor):
            return allowance.masked_fill(self.sum_error > _LARGEST_SUM_ERROR, INF)
        return allowance


class Sums(NamedTuple):
    lost: Tensor
    """What `shrink` takes from each row."""
    cost: Tensor | None
    """`<C, X>`, if it was asked for."""


class ScaledPlan(NamedTuple):
    """`X = diag(row_sums) Q diag(shrink)`: the kernel's plan, cut down to fit the constraints.

    Less mass in a row or a column only lowers the potential that it stands for.
    """

    kernel: Kernel
    row_sums: Tensor
    shrink: Tensor
    kept_columns: Tensor
    """`X^T 1`"""

    @property
    def is_stored(self) -> bool:
        return isinstance(self.kernel.gibbs, DenseGibbs)

    def sums(self, *, costed: bool) -> Sums:
        if not costed:
            return Sums(self.row_sums * self.kernel.gibbs.right(1 - self.shrink), None)
        cut, row_costs = self.kernel.gibbs.right_pair(1 - self.shrink, self.shrink)
        return Sums(self.row_sums * cut, dot(self.row_sums, row_costs))

    def potential_terms(self, lost: Tensor) -> tuple[Tensor, Tensor]:
        """`<X 1, f + f_error> + <X^T 1, g + g_error>`, and the magnitude of its terms."""
        kernel, columns = self.kernel, self.kept_columns
        potentials, errors = (
            torch.cat([kernel.f, kernel.g], 1),
            torch.cat([kernel.f_error, kernel.g_error], 1),
        )
        total = dot(torch.cat([self.row_sums - lost, columns], 1), potentials + errors)
        return total, dot(torch.cat([self.row_sums, columns], 1), potentials.abs())

    def matrix(self) -> Tensor:
        """It takes over the kernel's memory, so it comes last."""
        assert isinstance(self.kernel.gibbs, DenseGibbs)
        return self.kernel.gibbs.plan(self.row_sums, self.shrink)
