"""Complete a plan along allowed pairs only, in exact integer arithmetic.

With forbidden pairs the optimum jumps to infinity at the edge of feasibility, so no rounding allowance
can cover a marginal that is off in its last bit. The plan is cut down to fixed-point integers, and what
is then missing is sent along augmenting paths. Sets of rows and columns are Python integers used as
bit masks.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

import numpy as np

from ...._core.numerics import roundoff

_BITS = 61


def route_blocks(
    plan: np.ndarray,
    tiers: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    row_blocks: np.ndarray,
    column_blocks: np.ndarray,
    total: float | None,
) -> tuple[np.ndarray, float]:
    """`route` in each block of a problem; the stranded share is the worst of any block."""
    if not row_blocks.any():
        return route(plan, tiers, a, b, total)
    routed, stranded = np.zeros_like(plan), 0.0
    for block in np.unique(row_blocks[a > 0]):
        rows, columns = np.ix_(row_blocks == block, column_blocks == block)
        own = plan[rows, columns], tiers[:, rows, columns], a[rows[:, 0]], b[columns[0]]
        routed[rows, columns], share = route(*own, total)
        stranded = max(stranded, share)
    return routed, stranded


def route(
    plan: np.ndarray, tiers: np.ndarray, a: np.ndarray, b: np.ndarray, total: float | None
) -> tuple[np.ndarray, float]:
    """An exactly feasible plan, rounded to float64, and the share of mass that no plan can move.

    `plan` is within the marginals up to rounding. `tiers` holds three growing sets of usable pairs,
    cheapest first. Without a `total` the problem is balanced, and `b` is rescaled to the mass of `a`.
    """
    flow = _Flow(np.nan_to_num(plan), a, b, total)
    live = (a > 0)[:, None] & (b > 0)
    cheap, ordinary, finite = tiers & live
    # Taking only from entries that cannot run dry keeps the number of paths near n + m.
    for usable, divisor in ((cheap, 1), (ordinary, 1), (ordinary, plan.size), (ordinary, 0), (finite, 0)):
        if flow.missing:
            flow.augment(usable, flow.missing // (divisor * flow.quantum) if divisor else 0)
    return flow.result(), max(flow.missing / flow.total, 1e-300) if flow.missing else 0.0


class _Flow:
    """Masses are integers, in units of `1 / self.scale`."""

    def __init__(self, plan: np.ndarray, a: np.ndarray, b: np.ndarray, total: float | None) -> None:
        self.exponent = math.frexp(a.sum() if total is None else total)[1] - _BITS
        quantum = Fraction(2) ** self.exponent
        pairs = [quantum.as_integer_ratio()]
        pairs += [float(value).as_integer_ratio() for value in (total or 0.0, *a, *b)]
        self.scale = max(denominator for _, denominator in pairs)
        self.quantum, self.total, *weights = (top * (self.scale // bottom) for top, bottom in pairs)
        rows, columns = weights[: len(a)], weights[len(a) :]
        if total is None:
            row_mass, column_mass = sum(rows), sum(columns)
            rows, columns = [r * column_mass for r in rows], [c * row_mass for c in columns]
            self.scale, self.quantum = self.scale * column_mass, self.quantum * column_mass
            self.total = row_mass * column_mass
        self.total = min(self.total, sum(rows), sum(columns))
        self.counts = np.ldexp(plan * (1 - 2 * roundoff(sum(plan.shape))), -self.exponent).astype(np.int64)
        self.supply = [r - self.quantum * s for r, s in zip(rows, self.counts.sum(1).tolist())]
        self.demand = [c - self.quantum * s for c, s in zip(columns, self.counts.sum(0).tolist())]
        self.missing = self.total - self.quantum * int(self.counts.sum())
        if min(*self.supply, *self.demand, self.missing, int(self.counts.min())) < 0:
            self.counts, self.supply, self.demand = np.zeros_like(self.counts), rows, columns
            self.missing = self.total
        self.changed: dict[tuple[int, int], int] = {}

    def augment(self, usable: np.ndarray, least_count: int) -> None:
        """Add mass on `usable` pairs, taking it only from entries above `least_count`, until stuck."""
        self.onward, self.back = _masks(usable), _masks((self.counts > least_count).T)
        for (i, j), mass in self.changed.items():
            self.back[j] = self.back[j] | 1 << i if mass else self.back[j] & ~(1 << i)
        self.short = sum(1 << j for j, demand in enumerate(self.demand) if demand)
        self.dead_rows = self.dead_columns = 0
        for source in range(len(self.supply)):
            while self.supply[source] and self.missing and (path := self._path(source)):
                self._push(path)

    def result(self) -> np.ndarray:
        plan = np.ldexp(self.counts.astype(np.float64), self.exponent)
        for pair, mass in self.changed.items():
            plan[pair] = mass / self.scale
        return plan

    def _path(self, source: int) -> list[tuple[int, int]]:
        """The pairs to add to on a shortest path to a column in need, last first."""
        rows, columns = self.dead_rows | 1 << source, self.dead_columns
        queue = [source]
        came_from: dict[int, tuple[int, int]] = {}
        for i in queue:
            fresh = self.onward[i] & ~columns
            if fresh & self.short:
                path = [(i, next(_members(fresh & self.short)))]
                while path[-1][0] != source:
                    path.append(came_from[path[-1][0]])
                return path
            columns |= fresh
            for j in _members(fresh):
                for other in _members(self.back[j] & ~rows):
                    came_from[other] = (i, j)
                    queue.append(other)
                rows |= self.back[j]
        self.dead_rows, self.dead_columns = rows, columns  # no later path can leave these either
        return []

    def _push(self, path: list[tuple[int, int]]) -> None:
        source, sink = path[-1][0], path[0][1]
        drained = [(later[0], earlier[1]) for later, earlier in pairwise(path)]
        amount = min(self.supply[source], self.demand[sink], self.missing, *map(self._mass, drained))
        for i, j in path:
            self.changed[i, j] = self._mass((i, j)) + amount
            self.back[j] |= 1 << i
        for i, j in drained:
            self.changed[i, j] = self._mass((i, j)) - amount
            if not self.changed[i, j]:
                self.back[j] &= ~(1 << i)
        self.supply[source] -= amount
        self.demand[sink] -= amount
        self.missing -= amount
        if not self.demand[sink]:
            self.short &= ~(1 << sink)

    def _mass(self, pair: tuple[int, int]) -> int:
        return self.changed[pair] if pair in self.changed else self.quantum * int(self.counts[pair])


def _masks(matrix: np.ndarray) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(matrix, 1, bitorder="little")]


def _members(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest
