"""Lay a kernel's tasks over a card's blocks, and give each its memory."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import KINDS, Signature, encode
from . import code, scratch
from .driver import Card

_MOST_SCRATCH = 2**28
"""In bytes. Only a task that needs over half of this alone gets more."""


class Blocks(NamedTuple):
    tasks: int
    lanes: int
    most_members: int = 1
    """The blocks that could share a task. They do so only as far as the card would be idle otherwise."""


class Kernel:
    """On one card."""

    def __init__(self, card: Card, signature: Signature, lanes: int, in_teams: bool) -> None:
        self.card, self.signature, self.lanes = card, signature, lanes
        self.code = code.compiled(signature, lanes, in_teams)
        self.function, self.resident = card.load(self.code.ptx, lanes)
        self._read = sorted({place for size in self.code.sizes for place in scratch.words_read(size)})
        self._offsets = functools.lru_cache(64)(
            lambda *values: scratch.offsets(self.code.sizes, dict(zip(self._read, values)))
        )

    def offsets(self, words: list[int]) -> list[int]:
        return self._offsets(*map(words.__getitem__, self._read))


class Launch(NamedTuple):
    kernel: Kernel
    words: list[int]
    teams: int

    @property
    def members(self) -> int:
        return self.words[code.MEMBERS]

    def enqueue(self, notes: Tensor | None, arrivals: Tensor | None) -> None:
        """Both are `int32` and start as zeros. Each team of several blocks needs an entry of the second."""
        kernel, words, blocks = self.kernel, self.words, self.teams * self.members
        # Torch hands freed memory only to later work on the same stream, so this need not outlive the call.
        memory = torch.empty(
            blocks * words[code.SCRATCH_STRIDE], dtype=torch.uint8, device=kernel.card.device
        )
        for place, own in (code.SCRATCH, memory), (code.NOTES, notes), (code.ARRIVALS, arrivals):
            words[place] = 0 if own is None else own.data_ptr()
        kernel.card.launch(kernel.function, blocks, kernel.lanes, words, cooperative=self.members > 1)


def prepare(
    card: Card, body: Callable[..., None], records: tuple[tuple, ...], blocks: Blocks, *choices: Any
) -> Launch:
    words = [0] * code.ARGUMENTS
    signature, _ = encode(body, records, choices, words, functools.partial(_address, card))
    kernel = _kernel(card, signature, blocks.lanes, blocks.most_members > 1)
    spare, words[code.MEMBERS] = kernel.resident // blocks.tasks if card.may_cooperate else 1, 1
    most, members = max(_MOST_SCRATCH, 2 * kernel.offsets(words)[-1]), max(1, min(blocks.most_members, spare))
    while True:  # each member has some arrays whole
        words[code.MEMBERS] = members
        *starts, words[code.SCRATCH_STRIDE] = kernel.offsets(words)
        if members * words[code.SCRATCH_STRIDE] <= most:
            break
        members //= 2
    affordable = _MOST_SCRATCH // max(1, members * words[code.SCRATCH_STRIDE])
    return Launch(kernel, words + starts, max(1, min(blocks.tasks, kernel.resident // members, affordable)))


_kernel = functools.cache(Kernel)


def _address(card: Card, tensor: Tensor) -> int:
    """Lazy, wrapped and freed tensors have no memory that holds their values."""
    address = tensor.data_ptr()
    is_plain = tensor.device == card.device and not tensor.is_neg() and tensor.dtype in KINDS
    if not is_plain or (address <= 8 * tensor.storage_offset() and tensor.numel()):
        raise TypeError(f"a {type(tensor).__name__} of {tensor.dtype} is not in the memory of {card.device}")
    return address
