"""Run a search in torch, dropping instances from it as they become ready."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from ..methods import State
from .batch import take
from .records import map_tensors

Attempt = TypeVar("Attempt", bound=tuple)
"""A named tuple of per-instance tensors: a candidate, and how hard to work on it next."""

_Proposed = TypeVar("_Proposed", bound=tuple, covariant=True)

_KEPT_SHARE = 0.75
"""Dropping instances copies the batch, so it waits until no more than this share is still running."""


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
    steps = torch.zeros_like(budget)
    frozen: Attempt | None = None
    taken = 0
    while True:
        attempt, ready = search.check()
        if observe is not None:
            observe(take(attempt, running), index[running], taken)
        stopping = running & (ready | (budget <= taken))
        running = running & ~stopping
        nearest_limit = torch.where(running, budget, 2**62).min()
        stopped, remaining, limit = torch.stack([stopping.sum(), running.sum(), nearest_limit]).tolist()
        if frozen is None:
            frozen = map_tensors(torch.clone, attempt)
        if stopped:
            rows = stopping.nonzero()[:, 0]
            instances = index[rows]
            steps[instances] = taken
            for kept, field in zip(frozen, attempt):
                kept[instances] = field[rows]
        if remaining == 0:
            return frozen, steps
        if remaining <= _KEPT_SHARE * len(index):
            rows = running.nonzero()[:, 0]
            search, index, budget, running = take((search, index, budget, running), rows)
        for _ in range(min(search.interval, limit - taken)):
            search.step()
            taken += 1
