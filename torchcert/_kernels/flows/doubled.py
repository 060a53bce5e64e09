"""Numbers as the unevaluated sum of two floats, after Dekker (1971). They hold about 106 bits."""

import numpy as np

from ..compiling import inner_step

Pair = tuple[float, float]


@inner_step
def plus(x: Pair, y: Pair) -> Pair:
    """To within 2^-104 of the operands' size."""
    high, low = _two_sum(x[0], y[0])
    return _two_sum(high, low + (x[1] + y[1]))


@inner_step
def times(x: float, y: Pair) -> Pair:
    (a, b), (c, d), high = _halves(x), _halves(y[0]), x * y[0]
    return _two_sum(high, ((a * c - high) + a * d + b * c + b * d) + x * y[1])


@inner_step
def quotient(x: Pair, y: Pair) -> Pair:
    high = x[0] / y[0]
    return _two_sum(high, plus(x, times(-high, y))[0] / y[0])


@inner_step
def total(terms: np.ndarray) -> Pair:
    own = 0.0, 0.0
    for term in terms:
        own = plus(own, (term, 0.0))
    return own


@inner_step
def _two_sum(x: float, y: float) -> Pair:
    high = x + y
    part = high - x
    return high, (x - (high - part)) + (y - part)


@inner_step
def _halves(x: float) -> Pair:
    spread = 134217729.0 * x
    high = spread - (spread - x)
    return high, x - high
