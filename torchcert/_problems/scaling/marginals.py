"""What a scaling problem asks of a plan's row sums and column sums.

Potentials `f` (rows) and `g` (columns) are in cost units; `reg` and `rho` have shape `(batch, 1)`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.numerics import CANCELLING, INF, dot, log_weights, relative_entropy, safe_log
from ..._core.tuning import PENALISED_REACH
from ..._maths.projections import capped_threshold

_WIDEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Exact:
    """Sums equal to `weights`. The other kinds override what differs."""

    weights: Tensor
    bounded = False
    """Whether `project` can hold a potential still against its gradient."""

    def dual_terms(self, potential: Tensor) -> Tensor:
        """This side's share of the dual objective, term by term."""
        return self.weights * potential

    def dual_slopes(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        """Of that share: in the weights, and in the side's own parameter, if it has one."""
        return potential, torch.zeros_like(potential[:, :1])

    def parameter_slope(self, cotangent: Tensor, potential: Tensor, reg: Tensor) -> Tensor:
        """Through the side's reply, given the `cotangent` of its soft minima."""
        return torch.zeros_like(reg)

    def respond(self, soft_minimum: Tensor, reg: Tensor) -> tuple[Tensor, Tensor]:
        """As rows: the best potential, and the row sums that it gives."""
        return soft_minimum, self.weights

    def respond_beside(self, potential: Tensor, soft_minimum: Tensor, reg: Tensor) -> Tensor:
        """As rows: the best potential of one without weight, beside the others' `potential`."""
        return self.respond(soft_minimum, reg)[0]

    def density(self, potential: Tensor, soft_minimum: Tensor, reg: Tensor) -> Tensor | float:
        """A point's sum over its weight, even where that is 0."""
        return 1.0

    def respond_exactly(self, minimum: Tensor) -> Tensor:
        """As rows: the best potential without regularisation."""
        return minimum

    def reach(self, minima: Tensor, moved: Tensor) -> Tensor:
        """A cost that any good plan pays somewhere, given each point's least. The least of all is 0."""
        return minima.nan_to_num(0.0, 0.0, 0.0).amax(-1)

    def balance(self, potential: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        """As columns: two non-negative sides, wanted and held, whose difference is the dual gradient."""
        return self.weights, sums

    def project(self, potential: Tensor) -> Tensor:
        return potential

    def curvature(self, potential: Tensor) -> Tensor:
        """Minus the derivative of the dual gradient in its own potential."""
        return torch.zeros_like(potential)

    def estimate(self, potential: Tensor, sums: Tensor, residual: Tensor, gap_per_error: Tensor) -> Tensor:
        """As columns: roughly the gap that the certifier would find."""
        return residual.sum(-1) * gap_per_error

    def smoothness(self) -> Tensor | float:
        """As columns: the paper's `L`."""
        return INF

    def softness(self, reg: Tensor) -> Tensor:
        """As rows: how fast the logarithm of a sum falls as its soft minimum rises."""
        return torch.zeros_like(reg)

    def diagonal(self, sums: Tensor, reg: Tensor) -> Tensor:
        """This side's diagonal in the linearised marginal conditions."""
        return sums

    def steepness(self, soft_minimum: Tensor, reg: Tensor) -> Tensor | float:
        """The slope of a point's best potential in its soft minimum, unless it is pooled."""
        return 1.0

    def pooled(self, potential: Tensor) -> Tensor | None:
        """As rows: those that share one potential."""
        return None


@dataclass(frozen=True)
class Penalised(Exact):
    """Sums penalised by `rho KL(sums | weights)`."""

    rho: Tensor

    def target(self, potential: Tensor) -> Tensor:
        return log_weights(self.weights).addcdiv(potential, self.rho, value=-1).exp()

    def dual_terms(self, potential: Tensor) -> Tensor:
        negated = -self.rho
        return negated * self.weights * (potential / negated).masked_fill(self.weights == 0, 0.0).expm1()

    def respond(self, soft_minimum: Tensor, reg: Tensor) -> tuple[Tensor, Tensor]:
        potential = soft_minimum * (self.rho / (self.rho + reg))
        return potential, self.target(potential)

    def dual_slopes(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        change = (-potential / self.rho).clamp(max=_WIDEST_EXPONENT).expm1()
        return -self.rho * change, -dot(self.weights, change + (1 + change) * potential / self.rho)[:, None]

    def parameter_slope(self, cotangent: Tensor, potential: Tensor, reg: Tensor) -> Tensor:
        return dot(cotangent, potential)[:, None] * reg / self.rho**2

    def balance(self, potential: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        return self.target(potential), sums

    def curvature(self, potential: Tensor) -> Tensor:
        return self.target(potential) / self.rho

    def estimate(self, potential: Tensor, sums: Tensor, residual: Tensor, gap_per_error: Tensor) -> Tensor:
        target = self.target(potential)
        # Near the solution the divergence is lost to cancellation, and its chi-squared bound takes over.
        quadratic = ((sums - target).square() / (sums + target + 1e-300)).sum(-1)
        close = quadratic < CANCELLING * sums.sum(-1)
        return self.rho[:, 0] * torch.where(close, quadratic, relative_entropy(sums, target))

    def density(self, potential: Tensor, soft_minimum: Tensor, reg: Tensor) -> Tensor:
        return (-potential / self.rho).clamp(max=_WIDEST_EXPONENT).exp()

    def reach(self, minima: Tensor, moved: Tensor) -> Tensor:
        return super().reach(minima.masked_fill(minima > PENALISED_REACH * self.rho, 0.0), moved)

    def smoothness(self) -> Tensor:
        return self.rho

    def softness(self, reg: Tensor) -> Tensor:
        return 1 / (self.rho + reg)

    def diagonal(self, sums: Tensor, reg: Tensor) -> Tensor:
        return sums * (1 + reg / self.rho)

    def steepness(self, soft_minimum: Tensor, reg: Tensor) -> Tensor:
        return self.rho / (self.rho + reg)

    def penalty(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty, and the magnitude of the terms that make it up."""
        logs, own = safe_log(sums), safe_log(self.weights)
        factors = torch.stack([logs - own - 1, logs.abs() + own.abs() + 1])
        penalty, magnitude = self.rho[:, 0] * self.weights.addcmul(sums, factors).sum(-1)
        return penalty, magnitude


@dataclass(frozen=True)
class Capped(Exact):
    """Sums at most `weights`."""

    def density(self, potential: Tensor, soft_minimum: Tensor, reg: Tensor) -> Tensor:
        return ((potential - soft_minimum) / reg).clamp(max=0.0).exp()

    def reach(self, minima: Tensor, moved: Tensor) -> Tensor:
        return self._cutoff(minima, moved[:, None])[:, 0].nan_to_num(0.0, 0.0, 0.0)

    def _cutoff(self, minima: Tensor, total: Tensor) -> Tensor:
        """The least of `minima` up to which the weights add up to `total`."""
        ordered, order = minima.sort(-1)
        needed = (self.weights.gather(-1, order).cumsum(-1) < total * (1 - 1e-14)).sum(-1, keepdim=True)
        return ordered.gather(-1, needed.clamp(max=order.shape[-1] - 1))


@dataclass(frozen=True)
class CappedRows(Capped):
    """Row sums at most `weights`, adding up to `total`. The largest potential is the total's multiplier."""

    total: Tensor

    def multiplier(self, potential: Tensor) -> Tensor:
        return potential.masked_fill(self.weights == 0, -INF).amax(-1, keepdim=True)

    def pooled(self, potential: Tensor) -> Tensor:
        return (potential >= self.multiplier(potential)) & (self.weights > 0)

    def dual_terms(self, potential: Tensor) -> Tensor:
        multiplier = self.multiplier(potential)
        return torch.cat([self.weights * (potential - multiplier), multiplier * self.total], -1)

    def respond(self, soft_minimum: Tensor, reg: Tensor) -> tuple[Tensor, Tensor]:
        multiplier = reg * capped_threshold(soft_minimum / reg, self.weights, self.total)
        potential = torch.minimum(soft_minimum, multiplier)
        return potential, self.weights * ((potential - soft_minimum) / reg).exp()

    def dual_slopes(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        multiplier = self.multiplier(potential).nan_to_num(neginf=0.0)
        return potential - multiplier, multiplier

    def respond_beside(self, potential: Tensor, soft_minimum: Tensor, reg: Tensor) -> Tensor:
        return torch.minimum(soft_minimum, self.multiplier(potential))

    def respond_exactly(self, minimum: Tensor) -> Tensor:
        return torch.minimum(minimum, self._cutoff(minimum, self.total))


@dataclass(frozen=True)
class CappedColumns(Capped):
    """Column sums at most `weights`, so potentials at most 0."""

    bounded = True

    def project(self, potential: Tensor) -> Tensor:
        return potential.clamp(max=0.0)

    def steepness(self, soft_minimum: Tensor, reg: Tensor) -> Tensor:
        return (soft_minimum < 0).double()
