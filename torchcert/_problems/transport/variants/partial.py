"""Partial transport: the marginals are upper limits, and a given mass moves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...._solve.numerics import within_range
from ...scaling.marginals import CappedColumns, CappedRows
from .fixed_mass import FixedMass


@dataclass(frozen=True)
class Partial(FixedMass):
    rows: CappedRows
    asked: Tensor
    """The caller's mass, which may exceed `moved` by rounding."""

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

    def _fitted_rows(self, row_sums: Tensor) -> Tensor:
        return row_sums * (self.rows.total / row_sums.sum(-1, keepdim=True)).clamp(max=1.0)

    def _limited_total(self) -> Tensor:
        return self.moved
