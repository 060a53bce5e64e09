"""Maximise, over column potentials `g`, the dual of `min <C,P> + reg KL(P) + rows(P1) + columns(P^T 1)`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._costs.base import Cost, Gibbs
from ..._costs.dense import DenseCost
from ..._costs.stacked import StackedCost
from ..._solve.numerics import matrix_dtype
from ..._solve.settings import Settings
from .marginals import Exact, Relaxed

NEGLIGIBLE = {torch.float32: 1e-13, torch.float64: 1e-30}
"""Columns with less than this share of the mass are left alone: the clamped kernel cannot resolve them."""


class Aim(NamedTuple):
    """A candidate and the work asked on it. All but `g` have one entry per instance."""

    g: Tensor
    reg: Tensor
    level: Tensor
    """The regularisation that `g` belongs to; annealing lowers it to `reg`."""
    fallback: Tensor
    """The level of a cold start if `g` turns out to be useless, or 0 to keep `g` regardless."""
    goal: Tensor
    estimate: Tensor
    """The search's own estimate of the gap; it stops when this reaches `goal`."""
    stalled: Tensor
    fine: Tensor
    """Whether the kernel matrix is to be float64 whatever the working dtype."""


@dataclass
class Scaling:
    cost: Cost | StackedCost
    reference: Tensor
    """The logarithm of the column weights inside the kernel."""
    rows: Exact
    columns: Exact
    mass: Tensor
    """The scale of the plan's total, `(batch, 1)`."""
    extent: Tensor
    """The range of the ordinary costs, `(batch,)`."""
    settings: Settings

    def gibbs(self, g: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> Gibbs:
        return self.cost.gibbs(self.reference + g / reg, reg, dtype)

    def dual_value(self, g: Tensor, f: Tensor, row_sums: Tensor, reg: Tensor) -> Tensor:
        """The dual objective, up to a constant."""
        rows = self.rows.dual_terms(f).sum(-1) - reg[:, 0] * row_sums.sum(-1)
        return rows + self.columns.dual_terms(g).sum(-1)

    def residual(self, g: Tensor, sums: Tensor, reg: Tensor, negligible: Tensor) -> Tensor:
        """How much each column's sum has to change, as far as its potential is free to move."""
        wanted, held = (side + negligible for side in self.columns.balance(g, sums))
        if not self.columns.bounded:
            return (wanted - held).abs()
        move = (self.columns.project(g + reg * (wanted / held).log()) - g) / reg
        return (held * move.expm1()).abs()

    def price(self, reg: Tensor) -> Tensor:
        """Roughly what a unit of marginal error adds to the gap: half of it is moved a typical distance."""
        scatter = self.reference.shape[1] ** -0.5  # few columns can all be dear ones
        return (0.19 + scatter) * self.extent + 2 * reg

    def kernel_dtype(self, aim: Aim) -> torch.dtype:
        if self.settings.double or not self.settings.adaptive or bool(aim.fine.any()):
            return torch.float64
        return matrix_dtype(torch.float32, aim.g.device)

    def beyond_float32(self, goal: Tensor) -> Tensor:
        mass = self.mass[:, 0]
        first_order = not isinstance(self.columns, Relaxed)  # a penalty's gap is quadratic in the error
        return (mass.log().abs() > 14) | (goal < first_order * 2e-7 * mass * self.extent)

    def first_aim(self, reg: Tensor, goal: Tensor, coarsest: Tensor, init: Tensor | None) -> Aim:
        coarsest = torch.maximum(coarsest, reg) if self.settings.adaptive else reg
        if init is None:
            g, level, fallback = torch.zeros_like(self.reference), coarsest, torch.zeros_like(reg)
        else:
            g, level, fallback = sanitise(init).expand_as(self.reference), reg, coarsest
        fine = self.beyond_float32(goal)
        return Aim(self.columns.project(g), reg, level, fallback, goal, goal, torch.zeros_like(fine), fine)

    def fused(self, aim: Aim, budget: Tensor) -> tuple[Aim, Tensor] | None:
        kernels = _kernels.load(self.settings.backend, aim.g.device)
        covered = type(self.rows) is Exact and type(self.columns) in (Exact, Relaxed)
        if kernels is None or not covered or not isinstance(self.cost, DenseCost):
            return None
        rho = self.columns.rho[:, 0] if isinstance(self.columns, Relaxed) else torch.zeros_like(aim.reg)
        scalars = [
            aim.reg,
            aim.level,
            aim.fallback,
            aim.goal,
            self.price(aim.reg),
            rho,
            budget.double(),
            self.extent,
        ]
        vectors = self.rows.weights, self.columns.weights, self.reference, aim.g
        answer = kernels.scale(self.cost.matrix, *vectors, torch.stack(scalars, 1), self.kernel_dtype(aim))
        if answer is None:
            return None
        level, estimate, stalled, steps = answer[1].unbind(1)
        aim = aim._replace(fallback=torch.zeros_like(level))
        return aim._replace(g=answer[0], level=level, estimate=estimate, stalled=stalled > 0), steps.long()


def sanitise(potential: Tensor, limit: float = 1e60) -> Tensor:
    """Any potential certifies something, so entries that are not usable numbers become 0."""
    return torch.where(potential.abs() < limit, potential, 0.0).double()
