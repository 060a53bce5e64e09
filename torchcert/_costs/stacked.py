"""Several copies of one cost on a block diagonal: one transport problem per measure of a barycentre."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.batch import take
from .base import Cost, Gibbs


def repeated(cost: Cost, size: int, copies: int) -> Cost:
    """Each instance's cost `copies` times over; a shared cost stays shared."""
    return take(cost, torch.arange(size * copies, device=cost.error.device) // copies)


@dataclass
class StackedCost:
    base: Cost
    copies: int

    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> "StackedGibbs":
        cost, blocks = (
            repeated(self.base, len(logits), self.copies),
            logits.reshape(len(logits) * self.copies, -1),
        )
        return StackedGibbs(cost.gibbs(blocks, reg.repeat_interleave(self.copies, 0), dtype), self.copies)


class StackedGibbs(Gibbs):
    def __init__(self, blocks: Gibbs, copies: int) -> None:
        self.blocks, self.copies = blocks, copies
        self.log_norm = self._joined(blocks.log_norm)

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        return self._joined(self.blocks.right(self._split(vector), power))

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        return self._joined(self.blocks.left(self._split(vector), power))

    def take_instances(self, index: Tensor) -> "StackedGibbs":
        rows = index[:, None] * self.copies + torch.arange(self.copies, device=index.device)
        return StackedGibbs(take(self.blocks, rows.flatten()), self.copies)

    def _split(self, vector: Tensor) -> Tensor:
        return vector.reshape(len(vector) * self.copies, -1)

    def _joined(self, vector: Tensor) -> Tensor:
        return vector.reshape(len(vector) // self.copies, -1)
