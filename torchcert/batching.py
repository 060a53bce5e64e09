"""Solve one large batch in pieces: one after another, or across processes."""

import dataclasses
from collections.abc import Callable, Collection
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map

from ._core.layouts import fixed_layouts
from ._extras import require
from ._splitting import Batch
from .layers._transport.restricted import RestrictedResult
from .layers.transport import TransportResult
from .result import Result
from .training.monitor import _gather_objects

__all__ = ["solve_in_chunks", "solve_sharded"]

_R = TypeVar("_R", bound=Result)


@torch.no_grad()
def solve_in_chunks(
    layer: Callable[..., _R],
    *inputs: Any,
    chunk_size: int,
    init: Any = None,
    shared: Collection[int] = (),
    keep: Collection[str] | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> _R:
    """Run `layer(*inputs)` without gradients on a batch that does not fit in memory.

    Args:
        layer: A certified layer, or a function that returns a :class:`Result`.
        *inputs: Its inputs, which are split along their first dimension. They may be memory-mapped arrays,
            of which only one chunk is read at a time.
        chunk_size: The number of entries of that dimension to solve at a time.
        init: A warm start, which is split likewise. Default: `None`.
        shared: The positions of inputs not to split. Built-in layers need none. For a `ConvexLayer` or a
            plain function, every input as long as the first is split otherwise. Default: none.
        keep: The names of the solution's fields to keep beside the certificate. The others are then `None`.
            By default all are kept.
        device: Where to solve. The result then comes back on the CPU. By default the inputs stay where they
            are.
        progress: Whether to show a progress bar, which needs the extra `progress`. Default: `False`.

    Returns:
        The layer's result for the whole batch.

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.solve_in_chunks(tc.ZeroSumGame(), torch.randn(10, 3, 3), chunk_size=4, keep=["row"])
        >>> result.row.shape, result.col
        (torch.Size([10, 3]), None)
    """
    if not isinstance(chunk_size, int) or chunk_size < 1:
        raise ValueError(f"chunk_size must be an integer of at least 1, not {chunk_size!r}.")
    batch = Batch(layer, inputs, init, shared)
    starts = range(0, max(batch.size, 1), chunk_size)
    whole = None
    for start in require("tqdm", "progress").tqdm(starts, unit="chunk") if progress else starts:
        part = slice(start, start + chunk_size)
        result = _solved(layer, batch, part, keep, device)
        if whole is None:
            home = None if device is None else "cpu"
            whole = tree_map(lambda t, home=home: t.new_empty(batch.size, *t.shape[1:], device=home), result)
        tree_map(lambda kept, field, part=part: kept[part].copy_(field), whole, result)
    assert whole is not None
    return whole


@torch.no_grad()
def solve_sharded(
    layer: Callable[..., _R],
    *inputs: Any,
    init: Any = None,
    shared: Collection[int] = (),
    keep: Collection[str] | None = None,
    group: Any = None,
) -> _R:
    """Run `layer(*inputs)` without gradients, with each rank solving its share of the first dimension.

    Every rank passes the same inputs. If one rank raises, all do. Without `torch.distributed`, one process
    solves the whole batch.

    Args:
        layer: A certified layer, or a function that returns a :class:`Result`.
        *inputs: Its inputs.
        init: A warm start, which is split likewise. Default: `None`.
        shared: The positions of inputs not to split, as for :func:`solve_in_chunks`. Default: none.
        keep: The names of the solution's fields to keep. By default all are kept.
        group: The process group. The default has all ranks.

    Returns:
        The layer's result for the whole batch, on every rank.

    Example:
        >>> import torch, torchcert as tc
        >>> tc.solve_sharded(tc.ZeroSumGame(), torch.randn(10, 3, 3)).row.shape
        torch.Size([10, 3])
    """
    batch, alone = Batch(layer, inputs, init, shared), not (dist.is_available() and dist.is_initialized())
    rank, ranks = (0, 1) if alone else (dist.get_rank(group), dist.get_world_size(group))
    edges = [batch.size * k // ranks for k in range(ranks + 1)]
    failure = None
    try:
        result = _solved(layer, batch, slice(edges[rank], edges[rank + 1]), keep)
    except Exception as error:  # the others would otherwise wait for this rank forever
        failure = error
    for raised in (failure, *_gather_objects(failure, group)):
        if raised is not None:
            raise raised

    def gather(field: Tensor) -> Tensor:
        padded = field.new_zeros(-(-batch.size // ranks), *field.shape[1:])
        padded[: len(field)] = field
        shards = [torch.empty_like(padded) for _ in range(ranks)]
        dist.all_gather(shards, padded, group)
        return torch.cat([shard[: edges[k + 1] - edges[k]] for k, shard in enumerate(shards)])

    with torch.inference_mode(False):  # gloo cannot write into inference tensors
        return result if alone else tree_map(gather, result)


def _solved(
    layer: Callable[..., _R],
    batch: Batch,
    part: slice,
    keep: Collection[str] | None,
    device: torch.device | str | None = None,
) -> _R:
    """Pieces are joined field by field, so all have to hold the same. A plan's factors could differ."""
    arguments, keywords = batch.piece(part, device)
    with fixed_layouts(batch.most_entries) if keep is None or "plan" in keep else nullcontext():
        return _trimmed(layer(*arguments, **keywords), keep)


def _trimmed(result: _R, keep: Collection[str] | None) -> _R:
    """Histories go too, since their lengths differ between pieces."""
    own = {field.name for field in dataclasses.fields(result)} - {
        field.name for field in dataclasses.fields(Result)
    }
    if keep is not None and (isinstance(keep, str) or not set(keep) <= set(result._stored())):
        raise ValueError(
            f"keep must list fields among {sorted(n for n in own if n[0] != '_')}, not {keep!r}."
        )
    chosen = {} if keep is None else {name: getattr(result, name) if name in keep else None for name in own}
    fields: dict[str, Any] = result._stored() | chosen | {"history": None}
    if any(isinstance(own, Tensor) and own.is_sparse for own in chosen.values()):
        raise ValueError(
            "keep cannot list a sparse plan; leave keep out, and read plan from the whole result."
        )
    if keep is not None and isinstance(result, RestrictedResult):
        return TransportResult(**{own.name: fields[own.name] for own in dataclasses.fields(TransportResult)})  # type: ignore[return-value]
    return type(result)(**fields)
