"""One pass over the cost: each point's `logsumexp` of the other side's logits minus its costs.

No kernel matrix is stored. Each pass forms the costs anew.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ...._core.tuning import NEAR
from . import constants as c
from . import pairs
from .pairs import Pair
from .records import DISTANCE, SQUARED_DISTANCE, WIDE_DISTANCE, Space

_LOG2_E = tl.constexpr(1.4426950408889634)
_NEAR = tl.constexpr(NEAR)

_DEPTH = tl.constexpr(16)
"""The coordinates in one product of tiles."""

_LARGEST_EXPONENT = tl.constexpr(60.0)
"""Only the rounding of a masked entry comes to more than a few."""


class Cost(NamedTuple):
    """One instance's, as the side that is swept sees it."""

    own: tl.tensor
    other: tl.tensor
    dims: tl.tensor


@triton.jit
def sweep_band(
    cost: Cost,
    own: Space,
    other: Space,
    temperature: tl.tensor,
    band: tl.tensor,
    part: tl.tensor,
    COST: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Each entry of a tile has a running sum of its own, so threads meet only at the end."""
    i, coldness, far = band * TILE + tl.arange(0, TILE), _LOG2_E / temperature, c.far(temperature)
    sums = tl.zeros((TILE, TILE), temperature.dtype)
    tops, first = sums - 2 * far, part * TILE
    while first < other.count:
        j = first + tl.arange(0, TILE)
        logits = pairs.load(other.at.logits, j, other.count)
        entries = _tile(cost, i, j, own.count, other.count, COST).to(far.dtype)
        exponent = pairs.exact_sum(
            tl.where(j < other.count, logits.high, -far)[None, :], -tl.minimum(entries, far)
        )
        higher = tl.maximum(tops, exponent.high)
        excess = ((exponent.high - higher) + (exponent.low + logits.low[None, :])) * coldness
        sums = tl.fma(
            sums, tl.exp2((tops - higher) * coldness), tl.exp2(tl.minimum(excess, _LARGEST_EXPONENT))
        )
        tops, first = higher, first + own.parts * TILE
    top = tl.max(tops, 1)
    total = tl.sum(sums * tl.exp2((tops - top[:, None]) * coldness), 1)
    pairs.store(own.at.partials + part * 2 * own.count, i, own.count, Pair(top, total))


@triton.jit
def soft_minimum(side: Space, k: tl.tensor, temperature: tl.tensor) -> Pair:
    """What the sweep has found for the points `k`."""
    top, total = pairs.load(side.at.partials, k, side.count)
    part = side.parts - 1
    while part > 0:
        other, more = pairs.load(side.at.partials + part * 2 * side.count, k, side.count)
        factor = tl.exp(-tl.abs(other - top) / temperature)
        total = tl.where(other > top, total * factor + more, total + more * factor)
        top, part = tl.maximum(top, other), part - 1
    return pairs.exact_sum(-top, -temperature * tl.log(total + c.tiny(total)))


@triton.jit
def _tile(
    cost: Cost,
    i: tl.tensor,
    j: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    COST: tl.constexpr,
) -> tl.tensor:
    if COST == SQUARED_DISTANCE:
        entries = _differences(cost, i, j, n, m, cost.dims)
    elif COST == DISTANCE:
        entries = tl.sqrt(_differences(cost, i, j, n, m, cost.dims))
    else:
        entries, norms = _products(cost, i, j, n, m)
        if COST == WIDE_DISTANCE:  # the root of a small product would lose half its digits
            is_near = (entries <= _NEAR * _NEAR * norms[:, None]) & (i[:, None] < n) & (j[None, :] < m)
            if tl.max(is_near.to(tl.int32)) > 0:
                entries = _differences(cost, i, j, n, m, cost.dims - 1)
            entries = tl.sqrt(tl.abs(entries))
    return entries


@triton.jit
def _differences(
    cost: Cost, i: tl.tensor, j: tl.tensor, n: tl.tensor, m: tl.tensor, dims: tl.tensor
) -> tl.tensor:
    squares, k = tl.zeros((i.shape[0], j.shape[0]), cost.own.dtype.element_ty), dims - 1
    while k >= 0:
        own, other = tl.load(cost.own + k * n + i, i < n, 0.0), tl.load(cost.other + k * m + j, j < m, 0.0)
        offset = own[:, None] - other[None, :]
        squares, k = tl.fma(offset, offset, squares), k - 1
    return squares


@triton.jit
def _products(cost: Cost, i: tl.tensor, j: tl.tensor, n: tl.tensor, m: tl.tensor) -> tuple:
    """Squared distances, and the squared norms of the points `i`. TF32 would blur the cost."""
    products, dims, first = tl.zeros((i.shape[0], j.shape[0]), tl.float32), cost.dims - 1, 0
    while first < dims:
        k = first + tl.arange(0, _DEPTH)
        own = tl.load(cost.own + k[None, :] * n + i[:, None], (k[None, :] < dims) & (i[:, None] < n), 0.0)
        other = tl.load(cost.other + k[:, None] * m + j[None, :], (k[:, None] < dims) & (j[None, :] < m), 0.0)
        products, first = tl.dot(own, other, products, input_precision="ieee"), first + _DEPTH
    norms, others = (
        tl.load(cost.own + dims * n + i, i < n, 0.0),
        tl.load(cost.other + dims * m + j, j < m, 0.0),
    )
    return tl.fma(products, -2.0, norms[:, None] + others[None, :]), norms
