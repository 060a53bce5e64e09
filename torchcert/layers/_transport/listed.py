"""A transport plan as a list of entries. A result holds these dense tensors, which every transform knows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...result import _register

_AT_ONCE = 2**24
"""Entries times the columns of a matrix that is applied."""


@_register
@dataclass(frozen=True, eq=False)
class ListedPlan:
    """Tensors are `(..., entries)`, and span the batch."""

    _static = ("shape", "layout")

    rows: Tensor
    columns: Tensor
    flow: Tensor
    is_shown: Tensor
    """False where an entry only fills the list."""
    shape: tuple[int, int]
    layout: str | None
    """That of the result's `plan`, `"dense"` or `"sparse"`, if it has one."""

    def of_rows(self, rows: slice) -> "ListedPlan":
        is_own, height = (self.rows >= rows.start) & (self.rows < rows.stop), rows.stop - rows.start
        own = (self.rows - rows.start) * is_own, self.columns, self.flow * is_own, self.is_shown & is_own
        places, columns, flow, is_shown = (field[..., : None if height else 0] for field in own)
        return ListedPlan(places, columns, flow, is_shown, (height, self.shape[1]), self.layout)

    def apply(self, matrix: Tensor, transpose: bool) -> Tensor:
        batch = torch.broadcast_shapes(self.flow.shape[:-1], matrix.shape[:-2])
        ours, theirs = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        width = max(1, _AT_ONCE // max(1, batch.numel() * self.flow.shape[-1]))

        def product(part: Tensor) -> Tensor:
            shape = *batch, self.flow.shape[-1], part.shape[-1]
            picked = part.expand(*batch, -1, -1).gather(-2, theirs[..., None].expand(shape))
            terms = self.flow[..., None] * torch.where(self.is_shown[..., None], picked, 0)
            sums = terms.new_zeros(*batch, self.shape[transpose], part.shape[-1])
            return sums.scatter_add(-2, ours[..., None].expand(shape), terms)

        return torch.cat([*map(product, matrix.split(width, -1))], -1)

    def dense(self, dtype: torch.dtype) -> Tensor:
        """An instance without a solution is NaN throughout."""
        blank = (0 * self.flow.detach().sum(-1, keepdim=True)).to(dtype)
        matrix = blank.expand(*blank.shape[:-1], self.shape[0] * self.shape[1])
        return matrix.scatter_add(
            -1, self.rows * self.shape[1] + self.columns, self.flow.to(dtype)
        ).unflatten(-1, self.shape)

    def sparse(self, dtype: torch.dtype) -> Tensor:
        *instances, _ = places = self.is_shown.nonzero(as_tuple=True)
        indices, shape = (
            torch.stack([*instances, self.rows[places], self.columns[places]]),
            (*self.flow.shape[:-1], *self.shape),
        )
        return torch.sparse_coo_tensor(
            indices, self.flow[places].to(dtype), shape, check_invariants=False
        ).coalesce()
