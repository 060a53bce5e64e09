"""Before ranks work together, they compare what they were given. Then all go on, or all raise.

That takes one all-reduce of a few integers a rank. Only an error makes them exchange objects.
"""

import builtins
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ...._core.group import checksum

Kept = TypeVar("Kept")
Told = TypeVar("Told", bound=tuple)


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


def on_all_ranks(
    processes: Any, kind: type[Told], work: Callable[[], tuple[Kept, Told, Mapping[str, Any]]]
) -> tuple[Kept, list[Told]]:
    """What this rank's `work` keeps, and the integers that every rank's tells.

    Its third result is what has to be the same on all, under its names in an error.
    """
    device, width = _device(processes), len(kind._fields)  # type: ignore[attr-defined]
    table = torch.zeros(dist.get_world_size(processes), 2 + width, dtype=torch.int64, device=device)
    own, cause = table[dist.get_rank(processes)], None
    try:
        kept, told, common = work()
        tensors = {name: value for name, value in common.items() if isinstance(value, Tensor)}
        plain = [
            tuple(value.shape) if name in tensors else _described(value) for name, value in common.items()
        ]
        own.copy_(torch.tensor([1, zlib.crc32(repr(plain).encode()), *told], device="cpu"), non_blocking=True)
        own[1] += checksum(*tensors.values()).to(device)
    except Exception as error:
        own[0], cause = 0, error
    with torch.inference_mode(False):
        dist.all_reduce(table := table.clone(), group=processes)
    rows = table.tolist()
    if not all(row[:2] == [1, rows[0][1]] for row in rows):
        report = (
            _Failure(type(cause).__name__, str(cause))
            if cause
            else {name: _described(own) for name, own in common.items()}
        )
        raise _disagreement(processes, report) from cause
    return kept, [kind(*row[2:]) for row in rows]


def _device(processes: Any) -> torch.device:
    """It must not depend on the inputs, which may be at fault."""
    return torch.device("cuda" if dist.get_backend(processes) == "nccl" else "cpu")


def _disagreement(processes: Any, report: _Failure | dict[str, str]) -> Exception:
    heard: list[Any] = [None] * dist.get_world_size(processes)
    with torch.inference_mode(False):
        dist.all_gather_object(heard, report, processes)
    for rank, own in enumerate(heard):
        if isinstance(own, _Failure):
            is_plain = own.kind in ("ValueError", "TypeError", "MemoryError", "ImportError")
            kind = getattr(builtins, own.kind) if is_plain else RuntimeError
            return kind(f"On rank {rank}: {'' if is_plain else f'{own.kind}: '}{own.message}")
    rank, name = next(
        (rank, name) for rank, own in enumerate(heard) for name in own if own[name] != heard[0][name]
    )
    return ValueError(
        f"With group=, only the rows and a may differ between ranks, but {name} is {heard[0][name]} on "
        f"rank 0 and {heard[rank][name]} on rank {rank}. Pass the same on every rank, or broadcast it."
    )


def _described(value: Any) -> str:
    if not isinstance(value, Tensor):
        return "a function" if callable(value) else str(value)
    if value.dim() == 0:
        return str(value.item())
    return f"a tensor of shape {tuple(value.shape)} and checksum {int(checksum(value)) % 2**64:016x}"
