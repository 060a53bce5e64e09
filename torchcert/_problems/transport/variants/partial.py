"""Partial transport: the marginals are upper limits, and a given mass moves."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...._core.numerics import INF, within_range
from ...._kernels.flows import Flows, balanced_flows
from ...scaling.marginals import CappedColumns, CappedRows
from .base import Instances
from .fixed_mass import FixedMass


@dataclass(frozen=True)
class Partial(FixedMass):
    rows: CappedRows
    asked: Tensor
    """The caller's mass, which may exceed `moved` by rounding."""
    near: tuple[Tensor, Tensor] | None = None
    """The rows and columns that a plan may use. The remainder would otherwise fill the outliers' room."""

    @classmethod
    def of(cls, a: Tensor, b: Tensor, mass: Tensor) -> "Partial":
        moved = torch.minimum(mass, torch.minimum(a.sum(-1), b.sum(-1)))
        return cls(CappedRows(a, moved[:, None]), CappedColumns(b), moved, mass)

    def is_in_range(self, reg: Tensor) -> Tensor:
        return within_range(self.asked)

    def fits(self, mass_a: Tensor, mass_b: Tensor, slack: float) -> Tensor:
        return (self.asked <= self.moved * (1 + slack)) & (self.moved >= 0)

    def misfit(self, sums: str) -> str:
        return f"mass={self.asked[0].item():.6g} is out of reach: {sums}. Lower mass."

    def among(self, rows: Tensor, columns: Tensor) -> "Partial":
        return replace(self, near=(rows, columns))

    def optimal_flows(self, problem: Instances, g: Tensor) -> Flows:
        """One more row and one more column take, at no cost, the mass that stays."""
        a, b, total = self.rows.weights, self.columns.weights, self.rows.total
        cost = torch.nn.functional.pad(problem.pairs.matrix(problem), (0, 1, 0, 1))
        cost[:, -1, -1] = INF
        stays_a, stays_b = ((side.sum(-1, keepdim=True) - total).relu() for side in (a, b))
        multiplier = self.rows.multiplier(self.rows.respond_exactly(problem.cost.row_minima(g)))
        padded = (torch.cat(pair, 1) for pair in ((a, stays_b), (b, stays_a), (g, -multiplier)))
        rows, columns, flow, g, steps = balanced_flows(cost, *padded)
        real, g = (rows < a.shape[1]) & (columns < b.shape[1]), g[:, :-1]
        top = g.masked_fill(b == 0, -INF).amax(-1, keepdim=True)
        return Flows(rows * real, columns * real, flow * real, self.columns.project(g - top), steps)

    def snapped(self, f: Tensor, g: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
        multiplier = self.rows.multiplier(f)
        return torch.where(f >= multiplier - rounding, multiplier, f), g * (g < -rounding)

    def shifted(self, f: Tensor, g: Tensor, by_f: Tensor, by_g: Tensor) -> tuple[Tensor, Tensor]:
        """The backward pass tells by the potentials which rows and columns are full, so that has to stay."""
        rows, columns = super().shifted(f, g, by_f, by_g)
        top = self.rows.multiplier(rows).detach()
        below = torch.minimum(rows, top.nextafter(torch.full_like(top, -INF)))
        return torch.where(f < self.rows.multiplier(f), below, top), torch.minimum(columns, g) * (g < 0)

    def _capacities(self) -> tuple[Tensor, Tensor]:
        a, b = super()._capacities()
        return (a, b) if self.near is None else (a * self.near[0], b * self.near[1])

    def _fitted_rows(self, row_sums: Tensor) -> Tensor:
        row_sums = row_sums if self.near is None else row_sums * self.near[0]
        return row_sums * (self.rows.total / row_sums.sum(-1, keepdim=True)).clamp(max=1.0)

    def _limited_total(self) -> Tensor:
        return self.moved
