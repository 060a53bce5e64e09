"""Balanced transport: both marginals are met exactly."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...._core.numerics import INF, ratio
from ...._costs.base import Cost
from ...._kernels.flows import Flows, Priced, balanced_flows
from ...._maths.scale import median
from ...scaling.marginals import Exact
from ..masks.blocks import Blocks
from .fixed_mass import FixedMass


@dataclass(frozen=True)
class Balanced(FixedMass):
    blocks: Blocks | None = None
    """Where forbidden pairs split the problem, `b` has been rescaled in each block."""

    allows_float32 = True

    @classmethod
    def of(cls, a: Tensor, b: Tensor) -> "Balanced":
        """`b` is rescaled to the mass of `a`."""
        mass = a.sum(-1)
        return cls(Exact(a), Exact(b * ratio(mass, b.sum(-1))[:, None]), mass)

    def fits(self, mass_a: Tensor, mass_b: Tensor, slack: float) -> Tensor:
        return (mass_a - mass_b).abs() <= slack * mass_a

    def misfit(self, sums: str) -> str:
        return (
            f"{sums}, but balanced transport needs equal masses. Normalise them, or pass unbalanced= "
            "(soft marginals) or mass= (partial transport)."
        )

    def within_blocks(self, cost: Cost, slack: float) -> "Balanced":
        a, b = self.rows.weights, self.columns.weights
        if (blocks := Blocks.of(cost, a, b)) is None:
            return self
        # One block that does not balance makes the instance infeasible, and it stays as it was given.
        fit = self.fits(blocks.row_totals(a), blocks.column_totals(b), slack).all(-1, keepdim=True)
        blocks = Blocks(blocks.rows * fit, blocks.columns * fit)
        if not bool(blocks.rows.any()):
            return self
        scale = ratio(blocks.row_totals(a), blocks.column_totals(b)).gather(1, blocks.columns)
        return Balanced(self.rows, Exact(b * scale), self.moved, blocks)

    def split(self) -> Blocks | None:
        return self.blocks

    def optimal_flows(self, cost: Tensor | Priced, g: Tensor) -> Flows:
        return balanced_flows(cost, self.rows.weights, self.columns.weights, g)

    def clamped(self, g: Tensor, scale: Tensor) -> Tensor:
        top = g.masked_fill(self.columns.weights == 0, -INF).amax(-1, keepdim=True)
        return super().clamped(g - top, scale)

    def recentred(self, g: Tensor) -> Tensor:
        return g - median(g.masked_fill(self.columns.weights == 0, torch.nan))[:, None]

    def centred(self, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """Only `f + g` is determined: make `<a, f> = <b, g>` in each block."""
        rows, columns = self._per_mass(self.rows.weights * f, self.columns.weights * g)
        return f.sub(rows, alpha=0.5), g.add(columns, alpha=0.5)

    def centring_slopes(self, on_f: Tensor, on_g: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = self._per_mass(on_f, on_g)
        return rows / 2, columns / 2

    def in_given_weights(self, on_a: Tensor, on_b: Tensor, given_b: Tensor) -> tuple[Tensor, Tensor]:
        a, b = self.rows.weights, self.columns.weights
        blocks = self.blocks or Blocks.whole(a, b)
        mass = blocks.row_totals(a)
        mean, rescale = (
            ratio(blocks.column_totals(on_b * b), mass),
            ratio(mass, blocks.column_totals(given_b)),
        )
        in_b = rescale.gather(1, blocks.columns) * (on_b - mean.gather(1, blocks.columns))
        return on_a + mean.gather(1, blocks.rows), in_b

    def _per_mass(self, of_rows: Tensor, of_columns: Tensor) -> tuple[Tensor, Tensor]:
        """At each row and each column: the difference between its block's totals, over the block's mass."""
        if (blocks := self.blocks) is None:
            difference = ratio(of_rows.sum(-1) - of_columns.sum(-1), self.moved)[:, None]
            return difference, difference
        difference = blocks.row_totals(of_rows) - blocks.column_totals(of_columns)
        difference = ratio(difference, blocks.row_totals(self.rows.weights))
        return difference.gather(1, blocks.rows), difference.gather(1, blocks.columns)
