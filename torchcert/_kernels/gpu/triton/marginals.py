"""What is asked of a plan's row sums and column sums, as in `_problems/scaling/marginals.py`."""

import triton
import triton.language as tl

from . import constants as c
from . import pairs
from .memory import read, write
from .pairs import Pair
from .records import CAPPED, EXACT, PENALISED, Control, Space
from .sweep import soft_minimum

_MOST_TURNS = tl.constexpr(64)
"""In the search for a multiplier. The next step goes on from where it ends."""


@triton.jit
def respond(at: Control, rows: Space, ROWS: tl.constexpr, BLOCK: tl.constexpr) -> None:
    """The rows' best answer to the sweep, as logits for the sweep back."""
    now, first = Control(*read(at)), 0
    while first < rows.count:
        i = first + tl.arange(0, BLOCK)
        potential = soft_minimum(rows, i, now.temperature)
        pairs.store(rows.at.potential, i, rows.count, potential)
        if ROWS == EXACT:
            set_logits(rows, i, potential, tl.load(rows.at.weights + i, i < rows.count, 0.0), now.temperature)
        first += BLOCK
    tl.debug_barrier()
    if ROWS == PENALISED:
        write(at.log_held, tilt(rows, 1 / (now.row_rho + now.temperature), BLOCK))
        _answer_penalised(rows, now.temperature, BLOCK)
    if ROWS == CAPPED:
        multiplier = _multiplier(rows, Pair(now.multiplier_high, now.multiplier_low), now.temperature, BLOCK)
        write(at.multiplier_high, multiplier.high)
        write(at.multiplier_low, multiplier.low)
        _answer_capped(rows, multiplier, now.temperature, BLOCK)


@triton.jit
def set_logits(
    side: Space, k: tl.tensor, potential: Pair, weights: tl.tensor, temperature: tl.tensor
) -> None:
    set_log_logits(side, k, potential, tl.where(weights > 0, tl.log(weights), -c.INF), temperature)


@triton.jit
def set_log_logits(
    side: Space, k: tl.tensor, potential: Pair, logs: tl.tensor, temperature: tl.tensor
) -> None:
    logits, far = pairs.plus(potential, temperature * logs), c.far(temperature)
    pairs.store(side.at.logits, k, side.count, pairs.choose(logs > -c.INF, logits, Pair(-far, 0 * far)))


@triton.jit
def tilt(side: Space, rate: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Make the target `weights exp(-rate potential)`, scaled to a total of 1; returns the total's log."""
    totals, first = tl.zeros((BLOCK,), rate.dtype), 0
    tops = totals - c.far(rate)
    while first < side.count:
        exponent = _tilted_logs(side, first + tl.arange(0, BLOCK), rate)
        higher = tl.maximum(tops, exponent)
        totals, tops, first = (
            totals * tl.exp(tops - higher) + tl.exp(exponent - higher),
            higher,
            first + BLOCK,
        )
    top, first = tl.max(tops), 0
    total = tl.sum(totals * tl.exp(tops - top))
    while first < side.count:
        k = first + tl.arange(0, BLOCK)
        tl.store(side.at.target + k, tl.exp(_tilted_logs(side, k, rate) - top) / total, k < side.count)
        first += BLOCK
    tl.debug_barrier()
    return top + tl.log(total)


@triton.jit
def gain(side: Space, rate: tl.tensor, KIND: tl.constexpr, BLOCK: tl.constexpr) -> tuple:
    """How much this side's dual terms have risen since `best`, and the magnitude of that sum's terms."""
    terms, sizes, first = tl.zeros((BLOCK,), rate.dtype), tl.zeros((BLOCK,), rate.dtype), 0
    while first < side.count:
        k = first + tl.arange(0, BLOCK)
        change = pairs.minus(
            pairs.load(side.at.potential, k, side.count), pairs.load(side.at.best, k, side.count)
        )
        target = tl.load(side.at.target + k, k < side.count, 0.0)
        if KIND == PENALISED:
            change = _expm1(tl.minimum(rate * change, 60.0)) / rate
        term = tl.where(target > 0, target * change, 0.0)
        terms, sizes, first = terms + term, sizes + tl.abs(term), first + BLOCK
    total = tl.sum(terms)
    if KIND == PENALISED:
        total = _log1p(rate * total) / rate
    return total, tl.sum(sizes)


@triton.jit
def total_weight(side: Space, BLOCK: tl.constexpr) -> tl.tensor:
    totals, first = tl.zeros((BLOCK,), side.at.weights.dtype.element_ty), 0
    while first < side.count:
        k = first + tl.arange(0, BLOCK)
        totals, first = totals + tl.load(side.at.weights + k, k < side.count, 0.0), first + BLOCK
    return tl.sum(totals)


@triton.jit
def _tilted_logs(side: Space, k: tl.tensor, rate: tl.tensor) -> tl.tensor:
    weights = tl.load(side.at.weights + k, k < side.count, 0.0)
    return tl.where(
        weights > 0, tl.log(weights) - rate * pairs.load(side.at.potential, k, side.count).high, -c.INF
    )


@triton.jit
def _answer_penalised(rows: Space, temperature: tl.tensor, BLOCK: tl.constexpr) -> None:
    first = 0
    while first < rows.count:
        i = first + tl.arange(0, BLOCK)
        sums = tl.load(rows.at.target + i, i < rows.count, 0.0)
        set_logits(rows, i, pairs.load(rows.at.potential, i, rows.count), sums, temperature)
        first += BLOCK


@triton.jit
def _answer_capped(rows: Space, multiplier: Pair, temperature: tl.tensor, BLOCK: tl.constexpr) -> None:
    first = 0
    while first < rows.count:
        i = first + tl.arange(0, BLOCK)
        minimum = pairs.load(rows.at.potential, i, rows.count)
        f = pairs.choose(pairs.minus(minimum, multiplier) < 0, minimum, multiplier)
        pairs.store(rows.at.potential, i, rows.count, f)
        set_logits(rows, i, f, tl.load(rows.at.weights + i, i < rows.count, 0.0), temperature)
        first += BLOCK


@triton.jit
def _multiplier(rows: Space, start: Pair, temperature: tl.tensor, BLOCK: tl.constexpr) -> Pair:
    """Newton's method on the rows' total, which is concave, piecewise linear in `exp(multiplier / reg)`."""
    high, low, retreat, turns = start.high + 0, start.low + 0, temperature + 0, 0
    while turns < _MOST_TURNS:
        full, rest, nearest, deepest = _fill(rows, Pair(high, low), temperature, BLOCK)
        nearest = tl.where((full < 1) & (rest > 0), nearest, 0.0)
        newton = tl.where(rest > 0, nearest + temperature * tl.log((1 - full) / rest), 0.0)
        move, rounding = (
            tl.where(full < 1, newton, tl.maximum(-retreat, deepest - temperature)),
            8 * c.unit(full),
        )
        is_met = (tl.abs(move) <= rounding * (temperature + nearest)) | (tl.abs(full - 1) + rest <= rounding)
        high, low = pairs.plus(Pair(high, low), tl.where(is_met, 0.0, move))
        retreat, turns = 2 * retreat, tl.where(is_met, _MOST_TURNS, turns + 1)
    return Pair(high, low)


@triton.jit
def _fill(rows: Space, multiplier: Pair, temperature: tl.tensor, BLOCK: tl.constexpr) -> tuple:
    """The weight of the full rows, and the sums of the rest if the multiplier rose to the nearest of those.

    Also how far that is, and how far below the multiplier the lowest soft minimum lies.
    """
    full, rest, first = tl.zeros((BLOCK,), temperature.dtype), tl.zeros((BLOCK,), temperature.dtype), 0
    nearest, deepest = full + c.far(temperature), full + 0
    while first < rows.count:
        i = first + tl.arange(0, BLOCK)
        weights = tl.load(rows.at.weights + i, i < rows.count, 0.0)
        excess = pairs.minus(pairs.load(rows.at.potential, i, rows.count), multiplier)
        is_open = (excess >= 0) & (weights > 0)
        nearer = tl.where(is_open, tl.minimum(nearest, excess), nearest)
        rest *= tl.exp((nearer - nearest) / temperature)
        rest += tl.where(is_open, weights * tl.exp((nearer - excess) / temperature), 0.0)
        full, deepest = (
            full + tl.where(is_open, 0.0, weights),
            tl.minimum(deepest, tl.where(weights > 0, excess, 0.0)),
        )
        nearest, first = nearer, first + BLOCK
    least = tl.min(nearest)
    return tl.sum(full), tl.sum(rest * tl.exp((least - nearest) / temperature)), least, tl.min(deepest)


@triton.jit
def _expm1(x: tl.tensor) -> tl.tensor:
    """Kahan's form, like `_log1p`."""
    power = tl.exp(x)
    return tl.where(power == 1, x, tl.where(x < -1, power - 1, (power - 1) * x / tl.log(power)))


@triton.jit
def _log1p(x: tl.tensor) -> tl.tensor:
    total = 1 + x
    return tl.where(total == 1, x, tl.log(total) * x / (total - 1))
