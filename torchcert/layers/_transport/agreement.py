"""Before ranks work together, they compare what they were given. Then all go on, or all raise."""

import builtins
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Kept = TypeVar("Kept")
Told = TypeVar("Told")


class _Failure(NamedTuple):
    """An exception itself may not survive pickling."""

    kind: str
    message: str


def check_group(processes: Any) -> None:
    if not (dist.is_available() and isinstance(processes, dist.ProcessGroup)):
        raise TypeError(
            f"group must be a process group that this rank is in, not {processes!r}; after "
            "init_process_group, pass torch.distributed.group.WORLD."
        )


def on_all_ranks(processes: Any, work: Callable[[], tuple[Kept, Told]]) -> tuple[Kept, list[Told]]:
    """What this rank's `work` keeps, and what every rank's tells. If any raises, all do."""
    heard: list[Any] = [None] * dist.get_world_size(processes)
    told: Told | _Failure
    cause = None
    try:
        kept, told = work()
    except Exception as error:
        told, cause = _Failure(type(error).__name__, str(error)), error
    with torch.inference_mode(False):
        dist.all_gather_object(heard, told, processes)
    for rank, own in enumerate(heard):
        if isinstance(own, _Failure):
            is_plain = own.kind in ("ValueError", "TypeError", "MemoryError", "ImportError")
            kind = getattr(builtins, own.kind) if is_plain else RuntimeError
            raise kind(f"On rank {rank}: {'' if is_plain else f'{own.kind}: '}{own.message}") from cause
    return kept, heard


def require_equal(descriptions: Sequence[Mapping[str, str]]) -> None:
    for rank, own in enumerate(descriptions):
        for name, first in descriptions[0].items():
            if own[name] != first:
                raise ValueError(
                    f"With group=, only the rows and a may differ between ranks, but {name} is {first} on "
                    f"rank 0 and {own[name]} on rank {rank}. Pass the same on every rank, or broadcast it."
                )


def describe(value: Any) -> str:
    if not isinstance(value, Tensor):
        return "a function" if callable(value) else str(value)
    if value.dim() == 0:
        return str(value.item())
    contents = value.detach().flatten().cpu().contiguous().view(torch.uint8).numpy()
    return f"a tensor of shape {tuple(value.shape)} and checksum {zlib.crc32(contents.data):08x}"
