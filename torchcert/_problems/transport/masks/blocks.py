"""The blocks into which forbidden pairs split a problem."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import INF
from ...._costs.base import Cost
from ...._costs.dense import DenseCost
from ...._costs.listed import ListedCost
from ...._kernels.graphs import components
from .components import find_components, least_neighbour


class Blocks(NamedTuple):
    """The number of each row's and each column's block, which is less than `n + m`."""

    rows: Tensor
    columns: Tensor

    @classmethod
    def whole(cls, a: Tensor, b: Tensor) -> "Blocks":
        return cls(torch.zeros_like(a, dtype=torch.int64), torch.zeros_like(b, dtype=torch.int64))

    @classmethod
    @torch.no_grad()
    def of(cls, cost: Cost, a: Tensor, b: Tensor) -> "Blocks | None":
        """`None` if the cost forbids no pair."""
        if isinstance(cost, ListedCost):
            return cls._listed(cost, a > 0, b > 0)
        if not isinstance(cost, DenseCost) or bool((allowed := cost.matrix < INF).all()):
            return None
        return cls.among(allowed, a, b)

    @classmethod
    def among(cls, allowed: Tensor, a: Tensor, b: Tensor) -> "Blocks":
        """A point without weight connects nothing, and joins the block of any neighbour."""
        (n, m), live_rows, live_columns = allowed.shape[1:], a > 0, b > 0
        rows, columns, _ = find_components(allowed & live_rows[:, :, None] & live_columns[:, None])
        rows = torch.where(rows < 0, m + torch.arange(n, device=a.device), rows).masked_fill(
            ~live_rows, n + m
        )
        columns = columns.masked_fill(~live_columns, n + m)
        rows, columns = (
            torch.where(live_rows, rows, least_neighbour(allowed, columns)),
            torch.where(live_columns, columns, least_neighbour(allowed.mT, rows)),
        )
        return cls._from_zero(rows, columns)

    @classmethod
    def _listed(cls, cost: ListedCost, live_rows: Tensor, live_columns: Tensor) -> "Blocks":
        nodes, allowed = sum(cost.shape), cost.allowed()
        roots = components(
            cost.rows, cost.shape[0] + cost.columns, allowed & cost.between(live_rows, live_columns), nodes
        )
        rows, columns = roots.masked_fill(~torch.cat([live_rows, live_columns], 1), nodes).split(
            cost.shape, 1
        )
        joined = (
            torch.where(live, own, side.row_least(torch.where(allowed, side.at_columns(other), nodes), nodes))
            for side, live, own, other in (
                (cost, live_rows, rows, columns),
                (cost.transposed(), live_columns, columns, rows),
            )
        )
        return cls._from_zero(*joined)

    @classmethod
    def _from_zero(cls, rows: Tensor, columns: Tensor) -> "Blocks":
        """A problem in one piece is all block 0, as is a point that has joined none."""
        nodes, first = rows.shape[1] + columns.shape[1], torch.cat([rows, columns], 1).amin(-1, keepdim=True)
        return cls(*(side * ((side != first) & (side < nodes)) for side in (rows, columns)))

    def renumbered(self, a: Tensor, b: Tensor) -> tuple["Blocks", int]:
        """Without gaps among the blocks that have weight, and the most that any instance has."""
        numbers = (self.row_totals(a) + self.column_totals(b) > 0).cumsum(-1)
        rows, columns = ((numbers.gather(1, side) - 1).clamp(min=0) for side in self)
        return Blocks(rows, columns), int(numbers.max())

    def row_totals(self, vector: Tensor) -> Tensor:
        return self._zeros(vector).scatter_add(1, self.rows, vector)

    def column_totals(self, vector: Tensor) -> Tensor:
        return self._zeros(vector).scatter_add(1, self.columns, vector)

    def _zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(like), self.rows.shape[1] + self.columns.shape[1])
