"""Where a block's threads have to meet, so that its memory behaves as one thread's would.

Two accesses need a barrier between them if they may touch one region, either writes, and they may come from
different threads. Most loops keep each entry to one lane, and get none.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, NamedTuple

from ..trace import TRACE


class Toucher(Enum):
    """Which thread reaches an entry."""

    ITS_LANE = auto()
    FIRST_LANE = auto()
    ANY_LANE = auto()


class Access(NamedTuple):
    region: object
    toucher: Toucher
    writes: bool

    def races_with(self, other: "Access") -> bool:
        is_one_thread = self.toucher is other.toucher is not Toucher.ANY_LANE
        return self.region is other.region and (self.writes or other.writes) and not is_one_thread


class Hazards:
    def __init__(self, emit_barrier: Callable[[], None]) -> None:
        self._emit_barrier = emit_barrier
        self._pending: set[Access] = set()
        """What may have happened since the last barrier, in this turn of the innermost loop."""
        self._exposed: set[Access] = set()
        """What may happen in that turn before its first barrier."""
        self._is_open = True
        """Whether some way from the turn's start has met no barrier."""

    def barrier(self) -> None:
        self._emit_barrier()
        self.note_barrier()

    def note_barrier(self) -> None:
        self._pending, self._is_open = set(), False

    def before(self, regions: Iterable[object], toucher: Toucher, *, writes: bool) -> None:
        accesses = {Access(region, toucher, writes) for region in regions}
        if _race(self._pending, accesses):
            self.barrier()
        self._pending = self._pending | accesses
        if self._is_open:
            self._exposed |= accesses

    @contextmanager
    def branch(self) -> Iterator[None]:
        skipped, was_open = self._pending, self._is_open
        yield
        self._pending, self._is_open = self._pending | skipped, was_open

    @contextmanager
    def loop(self, entry: Any) -> Iterator[Callable[[], None]]:
        """A race with what came earlier gets its barrier in the block `entry`, and not in every turn."""
        earlier, exposed, was_open, tested = self._pending, self._exposed, self._is_open, set[Access]()
        self._pending, self._exposed, self._is_open = set(), set(), True
        yield lambda: tested.update(self._pending)
        if _race(self._pending, self._exposed):
            self.barrier()
        if _race(earlier, self._exposed):
            with TRACE.builder.goto_block(entry):
                self._emit_barrier()
            earlier, was_open = set(), False
        self._pending = self._pending | earlier | tested
        self._exposed, self._is_open = exposed | self._exposed if was_open else exposed, was_open


def _race(earlier: set[Access], later: set[Access]) -> bool:
    regions = {own.region for own in later}
    return any(old.races_with(new) for old in earlier if old.region in regions for new in later)
