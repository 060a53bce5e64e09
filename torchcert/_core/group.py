"""The ranks that share one problem's rows, and the collectives among them.

A tensor is either a rank's own, or common: every rank holds the same one, and the same whole gradient.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

_ODD = 0x2545F4914F6CDD1D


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

    def join(self, *own: Tensor) -> Sequence[Tensor]:
        """All ranks' rows, which here lie along the last dimension but one, for each rank's own use.

        It takes one collective, and the backward pass one that adds up what the ranks have done with them.
        """
        return _Join.apply(self, *own)

    def is_common(self, *own: Tensor) -> bool:
        """Whether all ranks have the same, to the bit."""
        digest = checksum(*own) >> 1
        highest, negated_lowest = self.max(torch.stack([digest, -digest])).tolist()
        return highest == -negated_lowest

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


def checksum(*tensors: Tensor) -> Tensor:
    """Of their values in float64. It stays on their device."""
    bits = torch.cat([own.detach().double().flatten() for own in tensors]).view(torch.int64)
    places = torch.arange(1, 2 * len(bits), 2, device=bits.device)
    mixed = (bits ^ (bits >> 31)) * _ODD + places
    return ((mixed ^ (mixed >> 29)) * places).sum()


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


class _Join(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Group, *own: Tensor) -> tuple[Tensor, ...]:
        ctx.group, most = group, max(group.counts)
        padded = [
            t if t.shape[-2] == most else torch.nn.functional.pad(t, (0, 0, 0, most - t.shape[-2]))
            for t in own
        ]
        parts = [t.contiguous().view(-1).view(torch.uint8) for t in padded]
        pieces = group.stack(torch.cat(parts) if len(parts) > 1 else parts[0]).split([*map(len, parts)], 1)
        joined = []
        for piece, like in zip(pieces, padded):
            ranks = (
                (piece if len(parts) == 1 else piece.flatten().clone()).view(like.dtype).view(-1, *like.shape)
            )
            is_even = min(group.counts) == most
            joined.append(
                ranks.movedim(0, -3).flatten(-3, -2)
                if is_even
                else torch.cat([rank[..., :count, :] for rank, count in zip(ranks, group.counts)], -2)
            )
        return tuple(joined)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_Scatter.apply(ctx.group, *gradients)


class _Scatter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Group, *whole: Tensor) -> tuple[Tensor, ...]:
        totals = group._reduced(torch.cat([own.flatten() for own in whole])).split(
            [own.numel() for own in whole]
        )
        return tuple(
            total.view_as(own)[..., group.rows, :].to(own.dtype, copy=True)
            for total, own in zip(totals, whole)
        )

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise NotImplementedError(
            "Second derivatives of transport exist only in one process; leave out group=."
        )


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
