"""Run a search in torch, dropping instances from it as they become ready."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._core.batch import choose, take, where
from .._core.progress import note_steps
from .._core.records import map_tensors
from ..methods import State

Attempt = TypeVar("Attempt", bound=tuple)
"""A named tuple of per-instance tensors: a candidate, and how hard to work on it next."""

_Proposed = TypeVar("_Proposed", bound=tuple, covariant=True)

_KEPT_SHARE = 0.75
"""Dropping instances copies the batch, so it waits until no more than this share is still running."""


class Spacing(NamedTuple):
    """Tests launch as much as steps do, so a long search makes them rarer."""

    share: float
    """Of the steps so far."""
    most: int

    def after(self, taken: int) -> int:
        """A power of two, so that longer spacings end where shorter ones do."""
        return max(1, min(self.most, 1 << int(self.share * taken).bit_length() >> 1))


class Search(Protocol[_Proposed]):
    """An iteration on a batch: a dataclass, so that finished instances can be dropped from it."""

    interval: int
    """Steps between checks."""

    def step(self) -> None:
        """One step on every instance."""

    def check(self) -> tuple[_Proposed, Tensor]:
        """The current candidates, and which of them look ready for the certifier."""


class MethodSearch(Search[_Proposed], Protocol):
    """A search that steps one of the paper's methods, with no host synchronisation."""

    state: State


def run_search(
    search: Search[Attempt], budget: Tensor, observe: Callable[[Attempt, Tensor, int], None] | None = None
) -> tuple[Attempt, Tensor]:
    """Step until each instance looks ready or has spent its budget; return candidates and step counts."""
    index = torch.arange(len(budget), device=budget.device)
    running = torch.ones_like(budget, dtype=torch.bool)
    # Each candidate with its steps, as it last ran: in the whole batch, and in the part at `index`.
    finished: tuple[Attempt, Tensor] | None = None
    kept: tuple[Attempt, Tensor] | None = None
    taken = 0
    while True:
        attempt, ready = search.check()
        if observe is not None:
            observe(take(attempt, running), index[running], taken)
        steps = torch.full_like(budget, taken)
        kept = (
            (attempt, steps)
            if kept is None
            else (choose(running, attempt, kept[0]), where(running, steps, kept[1]))
        )
        running = running & ~ready & (budget > taken)
        remaining, limit = torch.stack([running.sum(), budget.masked_fill(~running, 2**62).min()]).tolist()
        if remaining <= _KEPT_SHARE * len(index):
            finished = kept if finished is None else _written(finished, index, kept)
            if remaining == 0:
                return finished
            rows = running.nonzero()[:, 0]
            search, index, budget, running, kept = *take((search, index, budget, running), rows), None
        for _ in range(min(search.interval, limit - taken)):
            search.step()
            note_steps(1)
            taken += 1


def _written(
    whole: tuple[Attempt, Tensor], index: Tensor, part: tuple[Attempt, Tensor]
) -> tuple[Attempt, Tensor]:
    def write(field: Tensor, new: Tensor) -> Tensor:
        return field.index_copy(0, index, new)

    return map_tensors(write, whole[0], part[0]), write(whole[1], part[1])
