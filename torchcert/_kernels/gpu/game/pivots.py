"""The simplex pivots of `_maths/tableau.py`, a program per game."""

from typing import NamedTuple

import triton
import triton.language as tl

from .. import constants as c
from ..memory import instance_index


class Tableau(NamedTuple):
    entries: tl.tensor
    labels: tl.tensor
    pivots: tl.tensor
    scratch: tl.tensor
    n: tl.tensor
    m: tl.tensor


@triton.jit(do_not_specialize=("n", "m"))
def solve(
    entries: tl.tensor,
    labels: tl.tensor,
    pivots: tl.tensor,
    merits: tl.tensor,
    scratch: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index, k = instance_index(), tl.arange(0, BLOCK)
    own = Tableau(
        entries + index * (n + 2) * (m + 2),
        labels + index * (n + m),
        pivots + index,
        scratch + index * (n + m + 4),
        n,
        m,
    )
    _enter_support(own, merits + index * (n + m), TILE, BLOCK)
    nudges = 1 + ((k * 40503) & 65535).to(tl.float64) / 65536
    tl.store(own.entries + k * (m + 2) + m + 1, nudges, k < n)
    tl.store(own.entries + (n + 1) * (m + 2) + k, nudges, k < m)
    remaining = (n + m) * c.PIVOTS_PER_ACTION
    while remaining > 0:
        tl.debug_barrier()
        primal, i = _most_violated(_column(own, m, BLOCK), _column(own, m + 1, BLOCK))
        dual, j = _most_violated(_row(own, n, BLOCK), _row(own, n + 1, BLOCK))
        if dual >= primal:
            falls, i = _ratio_test(
                _column(own, m, BLOCK), _column(own, m + 1, BLOCK), dual, _column(own, j, BLOCK)
            )
        else:
            falls, j = _ratio_test(_row(own, n, BLOCK), _row(own, n + 1, BLOCK), primal, -_row(own, i, BLOCK))
        running = falls & (tl.maximum(primal, dual) > c.PIVOT_CRUMB)
        if running:
            _pivot(own, i, j, TILE, BLOCK)
        remaining = tl.where(running, remaining - 1, 0)


@triton.jit
def _row(own: Tableau, i: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    k = tl.arange(0, BLOCK)
    return tl.load(own.entries + i * (own.m + 2) + k, k < own.m, 0.0)


@triton.jit
def _column(own: Tableau, j: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    k = tl.arange(0, BLOCK)
    return tl.load(own.entries + k * (own.m + 2) + j, k < own.n, 0.0)


@triton.jit
def _best(scores: tl.tensor) -> tuple:
    """The highest score, and the first entry that has it."""
    best, k = tl.max(scores), tl.arange(0, scores.shape[0])
    return best, tl.min(tl.where(scores == best, k, scores.shape[0])) % scores.shape[0]


@triton.jit
def _most_violated(values: tl.tensor, nudges: tl.tensor) -> tuple:
    return _best(tl.where(nudges > 0, -values / nudges, -c.INF))


@triton.jit
def _ratio_test(values: tl.tensor, nudges: tl.tensor, perturbation: tl.tensor, rates: tl.tensor) -> tuple:
    best, where = _best(tl.where(rates > c.LEAST_PIVOT, -(values + perturbation * nudges) / rates, -c.INF))
    return best > -c.INF, where


@triton.jit
def _enter_support(own: Tableau, merits: tl.tensor, TILE: tl.constexpr, BLOCK: tl.constexpr) -> None:
    k, i = tl.arange(0, BLOCK), 0
    is_open = tl.load(merits + own.n + k, k < own.m, 0.0) > 0
    while i < own.n:
        if tl.load(merits + i) > 0:
            size, j = _best(tl.where(is_open, tl.abs(_row(own, i, BLOCK)), 0.0))
            if size > c.LEAST_FIRST_PIVOT:
                _pivot(own, i, j, TILE, BLOCK)
                is_open &= k != j
        i += 1
    tl.debug_barrier()


@triton.jit
def _pivot(own: Tableau, i: tl.tensor, j: tl.tensor, TILE: tl.constexpr, BLOCK: tl.constexpr) -> None:
    """As `Tableau._pivot`, with the pivot's row and column cleared first."""
    height, width, first = own.n + 2, own.m + 2, 0
    inverse = 1 / tl.load(own.entries + i * width + j)
    leaving, entering = tl.load(own.labels + i), tl.load(own.labels + own.n + j)
    pivots = tl.load(own.pivots)
    while first < tl.maximum(height, width):
        k = first + tl.arange(0, BLOCK)
        column, row = (
            tl.load(own.entries + k * width + j, k < height),
            tl.load(own.entries + i * width + k, k < width),
        )
        tl.store(own.scratch + k, tl.where(k == i, -1.0, column), k < height)
        tl.store(own.scratch + height + k, tl.where(k == j, 1.0, row) * inverse, k < width)
        first += BLOCK
    tl.debug_barrier()
    tl.store(own.pivots, pivots + 1)
    tl.store(own.labels + i, entering)
    tl.store(own.labels + own.n + j, leaving)
    across, tile = tl.cdiv(width, TILE), 0
    while tile < tl.cdiv(height, TILE) * across:
        rows = (tile // across * TILE + tl.arange(0, TILE))[:, None]
        columns = (tile % across * TILE + tl.arange(0, TILE))[None, :]
        change = tl.load(own.scratch + rows, rows < height) * tl.load(
            own.scratch + height + columns, columns < width
        )
        entries, inside = own.entries + rows * width + columns, (rows < height) & (columns < width)
        kept = tl.where((rows == i) | (columns == j), 0.0, tl.load(entries, inside))
        tl.store(entries, kept - change, inside)
        tile += 1
    tl.debug_barrier()
