"""The ranks that share one problem's rows, and the collectives among them.

A tensor is either a rank's own, or common: every rank holds the same one, and the same whole gradient.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable


class Group:
    """Rows lie along the last dimension. A rank without any works on one of weight 0, which stays its own."""

    def __init__(self, processes: Any, counts: Sequence[int]) -> None:
        self.processes, self.counts, self.rank = processes, counts, dist.get_rank(processes)
        first = sum(counts[: self.rank])
        self.rows = slice(first, first + counts[self.rank])

    def own(self, common: Tensor, filler: float = 0.0) -> Tensor:
        if self.counts[self.rank]:
            return common[..., self.rows]
        return torch.nn.functional.pad(common[..., :0], (0, 1), value=filler)

    def gather(self, own: Tensor) -> Tensor:
        """The inverse of `own`."""
        return _Gather.apply(self, own)

    def sum(self, own: Tensor) -> Tensor:
        return _Sum.apply(self, own)

    def max(self, own: Tensor) -> Tensor:
        """For tensors without NaN. It has no gradient."""
        return self._reduced(own, dist.ReduceOp.MAX)

    def stack(self, own: Tensor) -> Tensor:
        """Every rank's, along a new first dimension. It has no gradient."""
        stacked = own.new_empty(len(self.counts), *own.shape)
        dist.all_gather(list(stacked[:, None]), own.detach()[None].contiguous(), self.processes)
        return stacked

    def first(self, own: Tensor) -> Tensor:
        """The first rank's. It has no gradient."""
        found = _fresh(own)
        dist.broadcast(found, dist.get_global_rank(self.processes, 0), self.processes)
        return found

    def share(self, own: Tensor) -> Tensor:
        """A tensor that all ranks have passed, as a common one. Each gets an equal part of its gradient."""
        return _Share.apply(len(self.counts), own) if own.requires_grad else own

    def adopt(self, *common: Tensor) -> Sequence[Tensor]:
        """For each rank's own use. The backward pass adds up what the ranks have done with them."""
        return _Adopt.apply(self, *common)

    def _reduced(self, own: Tensor, operation: Any = dist.ReduceOp.SUM) -> Tensor:
        total = _fresh(own)
        dist.all_reduce(total, operation, self.processes)
        return total


def _fresh(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Group, own: Tensor) -> Tensor:
        ctx.group = group
        pieces = group.stack(torch.nn.functional.pad(own, (0, max(group.counts) - own.shape[-1])))
        places = (
            torch.arange(pieces.shape[-1], device="cpu") < torch.tensor(group.counts, device="cpu")[:, None]
        )
        return pieces.movedim(0, -2).flatten(-2)[..., places.flatten().nonzero()[:, 0].to(own.device)]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, ctx.group.own(gradient)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Group, own: Tensor) -> Tensor:
        return group._reduced(own)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, gradient


class _Share(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, count: int, own: Tensor) -> Tensor:
        ctx.count = count
        return own.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, gradient / ctx.count


class _Adopt(torch.autograd.Function):
    """One node for all the tensors, so that ranks whose losses read different ones still meet."""

    @staticmethod
    def forward(ctx: Any, group: Group, *common: Tensor) -> tuple[Tensor, ...]:
        ctx.group, ctx.shapes, ctx.device = group, [own.shape for own in common], common[0].device
        ctx.set_materialize_grads(False)
        return tuple(own.clone() for own in common)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        here = torch.tensor([own is not None for own in gradients], dtype=torch.float64, device=ctx.device)
        read = [k for k, anywhere in enumerate(ctx.group.max(here).tolist()) if anywhere]
        sizes = [ctx.shapes[k].numel() for k in read]
        packed = here.new_zeros(sum(sizes))
        for k, part in zip(read, packed.split(sizes)):
            if (own := gradients[k]) is not None:
                part.copy_(own.flatten())
        totals = dict(zip(read, ctx.group.sum(packed).split(sizes)))
        return None, *(totals[k].view(shape) if k in totals else None for k, shape in enumerate(ctx.shapes))
