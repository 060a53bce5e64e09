"""Launches on the CPU's threads, in pieces short enough for Ctrl-C."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..fused.batches import EVERY_INSTANCE, LEAST_BUDGET, Batch, Launches, Shape
from ..interrupts import interruptibly
from ..staging.cpu import LANES, Workers, launch

_ENTRIES_PER_LAUNCH = 4 * 10**9
"""The most matrix entries that one launch sweeps, which takes a second or two."""


class ThreadLaunches(Launches):
    lanes, is_on_host, _notes = LANES, True, 0

    def solve_all(
        self,
        body: Callable[..., None],
        shape: Shape,
        records: tuple,
        *choices: Any,
        due: int = EVERY_INSTANCE,
        in_teams: bool = True,
    ) -> None:
        (size, n, m), limits = shape, self.limits
        workers = Workers.for_matrices(size, n, m) if in_teams else Workers.for_tasks(size, n * m)
        entries = (n + LANES) * (m + LANES)
        budget = min(limits.budget, limits.max_iter, max(LEAST_BUDGET, _ENTRIES_PER_LAUNCH // entries))
        piece = max(
            1 if workers.together else 2 * workers.threads,
            _ENTRIES_PER_LAUNCH // (entries * max(budget + 1, 1)),
        )
        for first in range(0, size, piece):
            batch = Batch.of(range(first, min(first + piece, size)), shape, due, limits, budget)
            work = entries * budget * (batch.end - first) / (1 if workers.together else workers.threads)
            self._notes |= interruptibly(partial(launch, body, (batch, *records), workers, *choices), work)

    def may_have_noted(self, bit: int) -> bool:
        before, self._notes = self._notes, self._notes & ~(1 << bit)
        return before != self._notes

    def notes(self) -> int:
        return self._notes

    def fewest_across(self) -> int:
        return LANES
