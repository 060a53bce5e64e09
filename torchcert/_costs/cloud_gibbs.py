"""The kernel of a point cloud, which every pass forms anew: in tiles of torch, or by a back end."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.numerics import UNIT, is_masked, left_product, right_product, roundoff
from .._kernels.clouds import CloudPasses, CostSlopes, RowNorms
from .base import FLOOR, Cost, Gibbs
from .dense import exponentiate
from .tiles import TiledCost

_DROPPED, _DROPPED_IN_SWEEPS = 50.0, 28.0
"""Exponents so far under their row's largest may be left out. The second is for float32 steps."""


def recomputed_error(
    cost: Cost, logits: Tensor, reg: Tensor, log_norm: Tensor, weights: Tensor, terms: int
) -> Tensor:
    """Every pass forms the exponents anew, so their error shows in the sums too.

    Every pass also drops the same entries. So its plan is a true one, and only the rows' norms fall short.
    """
    columns, rows = logits.masked_fill(is_masked(logits), 0.0), log_norm.masked_fill(weights == 0, 0.0)
    largest = columns.abs().amax(-1) + rows.abs().amax(-1) - FLOOR[torch.float64]
    relative = 16 * UNIT + (0.0 if cost.relative_error is None else 4 * cost.relative_error)
    dropped = terms * math.exp(1 - _DROPPED)
    return (roundoff(terms) + dropped + 4 * cost.error / reg[:, 0] + relative * largest).detach()


@dataclass
class CloudGibbs(Gibbs):
    cost: TiledCost
    logits: Tensor
    reg: Tensor
    dtype: torch.dtype
    known_norms: RowNorms | None = None

    @property
    def norms(self) -> RowNorms:
        """Computed on first use, since a fused sweep can do without that pass."""
        if self.known_norms is None:
            self.known_norms = self._find_norms()
        return self.known_norms

    @property
    def log_norm(self) -> Tensor:  # type: ignore[override]
        return self.norms.logs()

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.cost.by_rows(
            lambda c, rows: right_product(self._tile(c, rows, power), vector), self._size()
        )

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.cost.summed(
            lambda c, rows: left_product(vector[:, rows], self._tile(c, rows, power)), self._size()
        )

    def right_pair(self, plain: Tensor, costed: Tensor) -> tuple[Tensor, Tensor]:
        def both(cost: Tensor, rows: slice) -> Tensor:
            kernel = self._tile(cost, rows)
            return torch.stack([right_product(kernel, plain), right_product(kernel * cost, costed)], -1)

        products = self.cost.by_rows(both, self._size())
        return products[..., 0], products[..., 1]

    def apply(self, matrix: Tensor) -> Tensor:
        return self.cost.by_rows(lambda cost, rows: self._tile(cost, rows) @ matrix, self._size())

    def sweep(self, logs: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        scaling, sums = logs.exp(), torch.empty_like(self.norms.sums)

        def both_products(piece: Tensor, rows: slice) -> Tensor:
            kernel = self._unnormalised(piece, rows)
            sums[:, rows] = right_product(kernel, scaling)
            return left_product(mass[:, rows] / sums[:, rows], kernel)

        columns = scaling * self.cost.summed(both_products, len(mass))
        return sums / self.norms.sums, columns

    def point_gradients(self, slopes: CostSlopes) -> tuple[Tensor, Tensor]:
        """In `x` and in `y`."""

        def cotangent(cost: Tensor, rows: slice) -> Tensor:
            factor = (slopes.rows[:, rows, None] + slopes.columns[:, None]).addcmul_(
                cost, -slopes.bend[..., None]
            )
            return self._tile(cost, rows).mul_(slopes.mass[:, rows, None]).mul_(factor)

        return self.cost.gradient(cotangent, self._size())

    def relative_error(self, terms: int, weights: Tensor) -> Tensor:
        return recomputed_error(self.cost, self.logits, self.reg, self.log_norm, weights, terms)

    def _size(self) -> int:
        return len(self.norms.top)

    def _find_norms(self) -> RowNorms:
        def row_sums(cost: Tensor, _: slice) -> Tensor:
            kernel, top = exponentiate(
                self.logits[:, None], cost, -1 / self.reg[:, None], FLOOR[torch.float64]
            )
            return torch.stack([top, kernel.sum(-1)], -1)

        return RowNorms(*self.cost.by_rows(row_sums, len(self.logits)).unbind(-1))

    def _tile(self, cost: Tensor, rows: slice, power: int = 0) -> Tensor:
        """A tile of `Q`. Subtracting `log_norm` whole would leave its rounding in the rows' sums."""
        kernel = self._unnormalised(cost, rows) / self.norms.sums[:, rows, None].to(self.dtype)
        return kernel * cost**power if power else kernel

    def _unnormalised(self, cost: Tensor, rows: slice) -> Tensor:
        exponent = torch.addcmul(self.logits[:, None], cost, -1 / self.reg[:, None])
        return (
            exponent.sub_(self.norms.top[:, rows, None]).to(self.dtype).clamp_(min=FLOOR[self.dtype]).exp_()
        )


@dataclass(kw_only=True)
class FusedCloudGibbs(CloudGibbs):
    """Autograd cannot follow it. The rarest products stay in torch."""

    passes: CloudPasses

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.right_pair(vector, vector)[power] if power < 2 else super().right(vector, power)

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        if power:
            return super().left(vector, power)
        return self.passes.column_sums(self.logits, self.reg, vector, self.dtype, _DROPPED)[1]

    def right_pair(self, plain: Tensor, costed: Tensor) -> tuple[Tensor, Tensor]:
        return self.passes.row_means(self.logits, self.reg, plain, costed, self.dtype, _DROPPED)

    def sweep(self, logs: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Its norms are logarithms already."""
        if self.dtype == torch.float32:
            norms, columns = self.passes.float32_sweep(self.logits + logs, self.reg, mass, _DROPPED_IN_SWEEPS)
        else:
            norms, columns = self.passes.column_sums(self.logits + logs, self.reg, mass, self.dtype, _DROPPED)
        return norms.logs(), columns

    def row_logs(self, norms: Tensor) -> Tensor:
        return norms

    def point_gradients(self, slopes: CostSlopes) -> tuple[Tensor, Tensor]:
        return self.passes.point_gradients(self.logits, self.reg, slopes, _DROPPED)

    def _find_norms(self) -> RowNorms:
        mass = self.logits.new_zeros(1, self.cost.x.shape[1])
        return self.passes.column_sums(self.logits, self.reg, mass, torch.float64, _DROPPED)[0]
