"""A number as the unrounded sum of two floats.

A potential can be thousands of temperatures large, and has to be right to a millionth of one. A pair of
float32 holds that, and most GPUs run float64 dozens of times slower.
"""

from typing import NamedTuple

import triton
import triton.language as tl


class Pair(NamedTuple):
    high: tl.tensor
    low: tl.tensor


@triton.jit
def exact_sum(x: tl.tensor, y: tl.tensor) -> Pair:
    """Knuth's TwoSum."""
    total = x + y
    share = total - x
    return Pair(total, (x - (total - share)) + (y - share))


@triton.jit
def plus(pair: Pair, x: tl.tensor) -> Pair:
    first = exact_sum(pair.high, x)
    return exact_sum(first.high, first.low + pair.low)


@triton.jit
def minus(pair: Pair, other: Pair) -> tl.tensor:
    return (pair.high - other.high) + (pair.low - other.low)


@triton.jit
def choose(condition: tl.tensor, chosen: Pair, other: Pair) -> Pair:
    return Pair(tl.where(condition, chosen.high, other.high), tl.where(condition, chosen.low, other.low))


@triton.jit
def split(wide: tl.tensor, dtype: tl.constexpr) -> Pair:
    high = wide.to(dtype)
    return Pair(high, (wide - high.to(tl.float64)).to(dtype))


@triton.jit
def joined(pair: Pair) -> tl.tensor:
    return pair.high.to(tl.float64) + pair.low.to(tl.float64)


@triton.jit
def load(pairs: tl.tensor, k: tl.tensor, count: tl.tensor) -> Pair:
    return Pair(tl.load(pairs + 2 * k, k < count, 0.0), tl.load(pairs + 2 * k + 1, k < count, 0.0))


@triton.jit
def store(pairs: tl.tensor, k: tl.tensor, count: tl.tensor, pair: Pair) -> None:
    tl.store(pairs + 2 * k, pair.high, k < count)
    tl.store(pairs + 2 * k + 1, pair.low, k < count)
