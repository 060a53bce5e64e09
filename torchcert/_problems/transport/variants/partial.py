"""Partial transport: the marginals are upper limits, and a given mass moves."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...._core.numerics import INF, within_range
from ...._kernels.flows import Flows, Priced, balanced_flows, with_slack
from ...scaling.marginals import CappedColumns, CappedRows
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

    def optimal_flows(self, cost: Tensor | Priced, g: Tensor) -> Flows:
        (n, m), (a, b) = (side.weights.shape[1] for side in self.sides), self.with_slack()
        minima = (
            (cost - g.masked_fill(self.columns.weights == 0, -INF)[:, None]).amin(-1)
            if isinstance(cost, Tensor)
            else cost.f
        )
        f = self.rows.respond_exactly(minima)
        guess = torch.cat([g, -self.rows.multiplier(f).nan_to_num(0.0, 0.0, 0.0)], 1)
        found = balanced_flows(
            with_slack(cost if isinstance(cost, Tensor) else cost._replace(f=f)), a, b, guess
        )
        real, g = (found.rows > 0) & (found.columns < m), found.g[:, :-1]
        top = g.masked_fill(self.columns.weights == 0, -INF).amax(-1, keepdim=True)
        edges = (found.rows - 1) * real, found.columns * real, found.flow * real
        return Flows(*edges, self.columns.project(g - top), found.steps).largest(n + m)

    def with_slack(self) -> tuple[Tensor, Tensor]:
        """The weights of a balanced problem whose first row and last column take the mass that stays."""
        a, b = self.rows.weights, self.columns.weights
        stays_a, stays_b = ((side.sum(-1, keepdim=True) - self.rows.total).clamp(min=0.0) for side in (a, b))
        return torch.cat([stays_b, a], 1), torch.cat([b, stays_a], 1)

    def has_room(self, f: Tensor, g: Tensor) -> Tensor:
        return torch.cat([f >= self.rows.multiplier(f), g >= 0], 1)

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
