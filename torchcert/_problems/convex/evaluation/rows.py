"""Some instances of a batch, for functions that only run on all of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...._ops.autograd import savable


@dataclass
class Rows:
    """Nothing says which of `f`'s arguments span the batch, so `f` cannot be given a part of it."""

    batch: tuple[int, ...]
    index: Tensor
    """The instances' positions in the flattened batch."""

    @classmethod
    def every(cls, batch: tuple[int, ...], device: torch.device) -> "Rows":
        return cls(batch, torch.arange(math.prod(batch), device=device))

    def is_whole(self) -> bool:
        return len(self.index) == math.prod(self.batch)

    def spread(self, tensor: Tensor) -> Tensor:
        """`tensor` with a row for every instance; the others get a copy of the first."""
        if self.is_whole():
            return tensor
        return (
            tensor[:1]
            .detach()
            .expand(math.prod(self.batch), *tensor.shape[1:])
            .index_copy(0, savable(self.index), tensor)
        )

    def gather(self, tensor: Tensor) -> Tensor:
        return tensor if len(self.index) == len(tensor) else tensor[savable(self.index)]

    def apply(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """`function`, which takes and returns tensors with the batch's own shape, on these rows."""
        if len(self.batch) == 1 and self.is_whole():
            return function(*arguments)
        result = function(*(self.spread(t).reshape(*self.batch, t.shape[-1]) for t in arguments))
        return self.gather(result.reshape(math.prod(self.batch), *result.shape[len(self.batch) :]))

    def flatten(self, tensor: Tensor) -> Tensor:
        """One row per instance of the whole batch from `(..., n)`, or a single row if they share it."""
        width = tensor.shape[-1]
        return (tensor if tensor.numel() == width else tensor.expand(*self.batch, width)).reshape(-1, width)
