"""Launches on a GPU. All of a pass are enqueued at once, and those that find no instance due end at once."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core.streams import stream_of
from ..._core.tape import spoil
from ..fused.batches import EVERY_INSTANCE, LEAST_BUDGET, Batch, Launches, Shape, Stage
from ..fused.layouts import AcrossInstances
from ..staging.gpu import WARP, Blocks, card_of, prepare
from ..tasks import Ending, Fallback, Limits
from .guard import REHEARSAL, require_tested

_WIDE_BLOCK, _WIDE_ROW = 256, 192
"""Rows of the second length get a block of the first. Shorter ones get a warp, which needs no barriers."""

_WORTH_A_TEAM, _LEAST_SHARE = 2**16, 16
"""A team of blocks needs more entries than the first, and each member gets so many rows as the second."""

_ENTRIES_PER_INSTANCE = 2 * 10**11
"""The most that a launch sweeps of one matrix. A card that drives a display ends a kernel after seconds."""

TEST_SIDES = (7, 9), (9, 200), (129, 4), (193, 3), (401, 165), (251, 263)
"""One for each way of laying a matrix out. Their ends are ragged."""

_MOST_TEAMS, _NOTES_AT_ONCE = 2**13, 2**10


class _Signals:
    """The words of one stream, cleared in advance. Barriers restore theirs, and notes take new ones."""

    def __init__(self, device: torch.device, _: int) -> None:
        self._spare: list[Tensor] = []
        self.arrivals = torch.zeros(_MOST_TEAMS, dtype=torch.int32, device=device)

    def new_notes(self) -> Tensor:
        while True:
            try:
                return self._spare.pop()
            except IndexError:
                self._spare += self.arrivals.new_zeros(_NOTES_AT_ONCE).unbind()


_signals = functools.lru_cache(64)(_Signals)


class BlockLaunches(Launches):
    lanes, is_on_host = WARP, False

    def __init__(self, device: torch.device, limits: Limits) -> None:
        super().__init__(device, limits)
        spoil()
        self._card, self._followed = card_of(device), 0
        self._notes: Tensor | None = None
        self._arrivals: Tensor | None = None
        if limits.fallback == Fallback.HOST:  # a graph has to own all that it writes
            signals = _signals(device, stream_of(device))
            self._notes, self._arrivals = signals.new_notes(), signals.arrivals

    def solve_all(
        self,
        body: Callable[..., None],
        shape: Shape,
        records: tuple,
        *choices: Any,
        due: int = EVERY_INSTANCE,
        in_teams: bool = True,
    ) -> None:
        blocks = (
            Blocks(-(-shape.size // WARP), WARP) if AcrossInstances in choices else _blocks(shape, in_teams)
        )
        budget = max(LEAST_BUDGET, _ENTRIES_PER_INSTANCE // max(1, shape.n * shape.m))
        batch = Batch.of(range(shape.size), shape, due, self.limits, budget)
        launch = prepare(self._card, body, (batch, *records), blocks, *choices)
        require_tested(launch.kernel)
        if launch.members > 1 and (self._arrivals is None or launch.teams > _MOST_TEAMS):
            self._arrivals = torch.zeros(
                max(launch.teams, _MOST_TEAMS), dtype=torch.int32, device=self.device
            )
        launch.enqueue(self._notes, self._arrivals)

    def may_have_noted(self, bit: int) -> bool:
        self._followed |= 1 << bit
        return True

    def notes(self) -> int:
        return 1 << Ending.CONVERGED if self._notes is None else int(self._notes) & ~self._followed

    def fewest_across(self) -> int:
        return WARP * self._card.processors

    def stages(self, dtype: torch.dtype, across: bool) -> list[Stage]:
        stages = super().stages(dtype, across)
        if REHEARSAL.kernels is not None:
            REHEARSAL.chain = max(REHEARSAL.chain, len(stages))
        return stages[min(REHEARSAL.skipped, len(stages) - 1) :]

    def small_like(self, shape: Shape) -> Shape:
        """A shape that gets the same kernels."""
        size, wanted = self.fewest_across() + 1 if self.suits_lanes(shape) else 2, self._choice(shape)
        shapes = (Shape(size, *sides) for sides in TEST_SIDES)
        return next((own for own in shapes if self._choice(own) == wanted), shape._replace(size=size))

    def _choice(self, shape: Shape) -> list:
        """All about a shape that decides its kernels."""
        seen = [shape, *[Shape(shape.size, shape.m, shape.n)] * self.is_narrow(shape)]
        return [(self.suits_lanes(own), _blocks(own).lanes, _blocks(own).most_members > 1) for own in seen]


def _blocks(shape: Shape, in_teams: bool = True) -> Blocks:
    """Adding up over a team takes as long as a row for every few members."""
    size, n, m = shape
    most = min(n // _LEAST_SHARE, 2 * math.isqrt(n)) if in_teams and n * m > _WORTH_A_TEAM else 1
    return Blocks(size, _WIDE_BLOCK if m >= _WIDE_ROW else WARP, max(1, most))
