"""Passes over the pairs of two point clouds, as a back end offers them.

Each forms `Q = softmax_j(logits_j - C_ij / reg)` anew. Vectors are float64, whatever `dtype` a pass works in.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class RowNorms(NamedTuple):
    """Each row's `logsumexp`, as `top + log(sums)`."""

    top: Tensor
    sums: Tensor

    def logs(self) -> Tensor:
        return self.top + self.sums.log()


class CostSlopes(NamedTuple):
    """A loss's slope in the cost: `Q_ij mass_i (rows_i + columns_j - bend C_ij)`."""

    mass: Tensor
    rows: Tensor
    columns: Tensor
    bend: Tensor


class CloudPasses(Protocol):
    """They may leave out entries under `exp(-dropped)` of their row's largest."""

    def column_sums(
        self, logits: Tensor, reg: Tensor, mass: Tensor, dtype: torch.dtype, dropped: float
    ) -> tuple[RowNorms, Tensor]:
        """`mass @ Q`"""

    def float32_sweep(
        self, logits: Tensor, reg: Tensor, mass: Tensor, dropped: float
    ) -> tuple[RowNorms, Tensor]:
        """The same for a search, with no bound on its error. A row's `top` may be under its largest."""

    def row_means(
        self, logits: Tensor, reg: Tensor, plain: Tensor, costed: Tensor, dtype: torch.dtype, dropped: float
    ) -> tuple[Tensor, Tensor]:
        """`Q @ plain` and `(Q * C) @ costed`."""

    def point_gradients(
        self, logits: Tensor, reg: Tensor, slopes: CostSlopes, dropped: float
    ) -> tuple[Tensor, Tensor]:
        """In `x` and in `y`."""
