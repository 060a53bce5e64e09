"""TAA on a game, with the steps of `_problems/game/search.py`.

A step is the rows' product, `respond`, the columns' product, and `advance`.
"""

import triton
import triton.language as tl

from .. import constants as c
from ..memory import read, write
from .players import Player, divergence, noise, regret, reply
from .records import FIRST, ROUND, STEP, Control, Space, load, store


@triton.jit
def multiply_band(
    matrix: tl.tensor,
    own: Space,
    other: Space,
    band: tl.tensor,
    part: tl.tensor,
    TRANSPOSED: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """The gains of some actions against the other's reply."""
    i, first = band * TILE + tl.arange(0, TILE), part * TILE
    sums = tl.zeros((TILE, TILE), matrix.dtype.element_ty)
    while first < other.count:
        j = first + tl.arange(0, TILE)
        inside = (i[:, None] < own.count) & (j[None, :] < other.count)
        if TRANSPOSED:
            payoffs = -tl.load(matrix + j[None, :] * own.count + i[:, None], inside, 0.0)
        else:
            payoffs = tl.load(matrix + i[:, None] * other.count + j[None, :], inside, 0.0)
        chances = tl.broadcast_to(tl.load(other.at.reply + j, j < other.count, 0.0)[None, :], (TILE, TILE))
        sums, first = tl.fma(payoffs, chances, sums), first + own.parts * TILE
    tl.store(own.at.partials + part * own.count + i, tl.sum(sums, 1), i < own.count)


@triton.jit
def respond(at: Control, rows: Space, BLOCK: tl.constexpr) -> None:
    now = Control(*read(at))
    if now.purpose != FIRST:
        gains = _mix(load(rows.at.gains, rows, BLOCK), _product(rows, BLOCK), _share(now.purpose, now.weight))
        store(rows.at.reply, rows, reply(Player(rows, now.row_temperature, now.proximal), gains))


@triton.jit
def advance(at: Control, rows: Space, cols: Space, BLOCK: tl.constexpr) -> None:
    """Keep the step if the proof covers it, and then stop, or set the column player's next answer."""
    now = Control(*read(at))
    maximiser, minimiser = (
        Player(rows, now.row_temperature, now.proximal),
        Player(cols, now.col_temperature, now.proximal),
    )
    accepted, is_step = now.purpose != STEP, now.purpose == STEP
    if is_step:
        accepted = _is_covered(maximiser, minimiser, now.weight, BLOCK) | (now.weight <= c.LEAST_WEIGHT)
    if accepted:
        _accept(rows, cols, _share(now.purpose, now.weight), BLOCK)
    grown = tl.where(accepted, tl.minimum(now.weight * c.WEIGHT_GROWTH, c.LARGEST_WEIGHT), now.weight / 2)
    weight, steps = tl.where(is_step, grown, now.weight), now.steps + is_step.to(now.steps.dtype)
    gap = _measure(maximiser, BLOCK) + _measure(minimiser, BLOCK)
    best_gap, stalled = _keep_best(now, rows, cols, gap, BLOCK), _is_stalled(at, now, gap, steps)
    ended = now.purpose == FIRST
    has_rounds = (now.row_temperature == 0) | (now.col_temperature == 0)
    if is_step & has_rounds & (steps.to(tl.int32) % c.ROUND_INTERVAL == 0):
        ended = _round_has_ended(maximiser, minimiser, BLOCK)
    if ended:
        weight = _start_round(at, now, rows, cols, weight, gap, BLOCK)
    else:
        lookahead = _mix(load(cols.at.gains, cols, BLOCK), load(cols.at.accepted, cols, BLOCK), weight)
        store(cols.at.reply, cols, reply(minimiser, lookahead))
    write(at.running, (best_gap > now.goal) & ~stalled & (steps < now.budget))
    write(at.purpose, tl.where(ended, ROUND, STEP))
    write(at.best_gap, best_gap)
    write(at.stalled, stalled)
    write(at.weight, weight)
    write(at.steps, steps)


@triton.jit
def _share(purpose: tl.tensor, weight: tl.tensor) -> tl.tensor:
    """Of the new products in the averages."""
    return tl.where(purpose == STEP, weight, (purpose == FIRST).to(weight.dtype))


@triton.jit
def _mix(old: tl.tensor, new: tl.tensor, share: tl.tensor) -> tl.tensor:
    return old + share * (new - old)


@triton.jit
def _product(side: Space, BLOCK: tl.constexpr) -> tl.tensor:
    total, part = load(side.at.partials, side, BLOCK), side.parts - 1
    while part > 0:
        total, part = total + load(side.at.partials + part * side.count, side, BLOCK), part - 1
    return total


@triton.jit
def _is_covered(maximiser: Player, minimiser: Player, weight: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    rows, cols = maximiser.side, minimiser.side
    room = divergence(maximiser, load(rows.at.reply, rows, BLOCK), load(rows.at.accepted, rows, BLOCK))
    product = _product(cols, BLOCK)
    change = weight * (product - load(cols.at.accepted, cols, BLOCK))
    after = reply(minimiser, _mix(load(cols.at.gains, cols, BLOCK), product, weight))
    if minimiser.temperature > 0:
        bending = divergence(minimiser, load(cols.at.reply, cols, BLOCK), after)
    else:  # the mean of the two Bregman divergences
        bending = tl.sum((after - load(cols.at.reply, cols, BLOCK)) * change) / 2
    return bending <= (1 - weight) * room + noise(minimiser)


@triton.jit
def _accept(rows: Space, cols: Space, share: tl.tensor, BLOCK: tl.constexpr) -> None:
    _average(rows, share, BLOCK)
    _average(cols, share, BLOCK)
    store(rows.at.accepted, rows, load(rows.at.reply, rows, BLOCK))
    store(cols.at.accepted, cols, _product(cols, BLOCK))


@triton.jit
def _average(side: Space, share: tl.tensor, BLOCK: tl.constexpr) -> None:
    store(side.at.gains, side, _mix(load(side.at.gains, side, BLOCK), _product(side, BLOCK), share))
    store(
        side.at.strategy,
        side,
        _mix(load(side.at.strategy, side, BLOCK), load(side.at.reply, side, BLOCK), share),
    )


@triton.jit
def _measure(player: Player, BLOCK: tl.constexpr) -> tl.tensor:
    side = player.side
    tl.debug_barrier()
    return regret(player, load(side.at.strategy, side, BLOCK), load(side.at.gains, side, BLOCK))


@triton.jit
def _keep_best(now: Control, rows: Space, cols: Space, gap: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    if gap < now.best_gap:
        store(rows.at.best, rows, load(rows.at.strategy, rows, BLOCK))
        store(cols.at.best, cols, load(cols.at.strategy, cols, BLOCK))
    return tl.minimum(gap, now.best_gap)


@triton.jit
def _is_stalled(at: Control, now: Control, gap: tl.tensor, steps: tl.tensor) -> tl.tensor:
    fell = gap < now.least_gap * c.PROGRESS
    least_gap, progress_at = tl.where(fell, gap, now.least_gap), tl.where(fell, steps, now.progress_at)
    write(at.least_gap, least_gap)
    write(at.progress_at, progress_at)
    return ((least_gap < c.unit(gap) * c.GAME_STALL_ERROR) & (steps - progress_at > c.STALL_STEPS)) | (
        gap != gap
    )


@triton.jit
def _round_has_ended(maximiser: Player, minimiser: Player, BLOCK: tl.constexpr) -> tl.tensor:
    return _unfinished(maximiser, BLOCK) + _unfinished(minimiser, BLOCK) <= 0


@triton.jit
def _unfinished(player: Player, BLOCK: tl.constexpr) -> tl.tensor:
    """The residual, less the share of the distance moved that ends a round."""
    side, strategy = player.side, load(player.side.at.strategy, player.side, BLOCK)
    residual = divergence(player, strategy, reply(player, load(side.at.gains, side, BLOCK)))
    offset = strategy - load(side.at.centre, side, BLOCK)
    moved = tl.where(player.temperature > 0, 0.0, player.proximal / 2 * tl.sum(offset * offset))
    return residual - moved * c.RECENTRE * c.RECENTRE - noise(player)


@triton.jit
def _start_round(
    at: Control,
    now: Control,
    rows: Space,
    cols: Space,
    weight: tl.tensor,
    gap: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Adapts the proximal weight, and returns the method's."""
    fast = (gap < now.round_gap / c.FAST_ROUND) & (now.round_gap < c.INF)
    proximal = now.proximal * tl.where(gap > now.round_gap / c.SLOW_ROUND, 0.5, tl.where(fast, 1.5, 1.0))
    proximal = tl.maximum(proximal, tl.maximum(tl.minimum(gap, c.PROXIMAL_WEIGHT), c.LEAST_PROXIMAL_WEIGHT))
    store(rows.at.centre, rows, load(rows.at.strategy, rows, BLOCK))
    store(cols.at.centre, cols, load(cols.at.strategy, cols, BLOCK))
    write(at.proximal, proximal)
    write(at.round_gap, tl.where(now.purpose == FIRST, now.round_gap, gap))
    return tl.minimum(weight * proximal / now.proximal, c.FIRST_WEIGHT)
