"""The blocks into which forbidden pairs split a problem."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Blocks(NamedTuple):
    """The number of each row's and each column's block, which is less than `n + m`."""

    rows: Tensor
    columns: Tensor

    @classmethod
    def whole(cls, a: Tensor, b: Tensor) -> "Blocks":
        return cls(torch.zeros_like(a, dtype=torch.int64), torch.zeros_like(b, dtype=torch.int64))

    @classmethod
    def among(cls, allowed: Tensor, a: Tensor, b: Tensor) -> "Blocks":
        """A point without weight connects nothing, and joins the block of any neighbour."""
        given = (tensor.cpu().numpy() for tensor in (allowed.expand(len(a), -1, -1), a > 0, b > 0))
        sides = zip(*map(_label, *given))
        return cls(*(torch.from_numpy(np.stack(side)).to(a.device) for side in sides))

    def row_totals(self, vector: Tensor) -> Tensor:
        return self._zeros(vector).scatter_add(1, self.rows, vector)

    def column_totals(self, vector: Tensor) -> Tensor:
        return self._zeros(vector).scatter_add(1, self.columns, vector)

    def _zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(like), self.rows.shape[1] + self.columns.shape[1])


def _label(
    allowed: np.ndarray, live_rows: np.ndarray, live_columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, m = allowed.shape
    rows, columns = np.zeros(n, np.int64), n + np.arange(m)
    open_rows, open_columns, block = live_rows.copy(), live_columns.copy(), 0
    while open_rows.any():
        frontier = np.flatnonzero(open_rows)[:1]
        while len(frontier):
            rows[frontier], open_rows[frontier] = block, False
            reached = np.flatnonzero(allowed[frontier].any(0) & open_columns)
            columns[reached], open_columns[reached] = block, False
            frontier = np.flatnonzero(allowed[:, reached].any(1) & open_rows)
        block += 1
    rows[~live_rows] = columns[(allowed[~live_rows] & live_columns).argmax(1)]
    columns[~live_columns] = rows[(allowed[:, ~live_columns] & live_rows[:, None]).argmax(0)]
    return rows, columns
