"""`exp`, `expm1` and `log` in every lane at once, good to 4, 8 and 8 roundings."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .values import F32, F64, I32, I64, Kind, Value, clamp, constant, fma, select


class _Format(NamedTuple):
    integer: Kind
    fraction_bits: int
    bias: int
    root_half: int
    """The bits of the square root of 1/2."""
    exp_terms: int
    log_terms: int
    """After so many terms, what is left of a series is under half a rounding."""


_FORMATS = {
    F32: _Format(I32, 23, 127, struct.unpack("i", struct.pack("f", 0.5**0.5))[0], 7, 5),
    F64: _Format(I64, 52, 1023, struct.unpack("q", struct.pack("d", 0.5**0.5))[0], 13, 10),
}

_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.693359375, -2.1219444005469057e-4
"""The first has so few bits that its multiples are exact."""

_WIDEST = 700.0


def exp_in_range(x: Value) -> Value:
    """For arguments whose exponential is a normal number."""
    power, rest, series = _reduced(x)
    return fma(rest, series, 1.0) * power


def exp(x: Value) -> Value:
    """For any float64. Outside the range it errs upwards, to `exp(-700)` or to infinity."""
    return select(x > _WIDEST, math.inf, exp_in_range(clamp(x, -_WIDEST, _WIDEST)))


def expm1(x: Value) -> Value:
    power, rest, series = _reduced(clamp(x, -_WIDEST, _WIDEST))
    return select(x > _WIDEST, math.inf, fma(rest * series, power, power - 1.0))


def rough_exp2(x: Value) -> Value:
    """`2^x` in float32, for `|x| < 125`, to a relative 4e-7. Quicker, and for searches only."""
    form, fit = _FORMATS[F32], Chebyshev.interpolate(np.exp2, 5, (-0.5, 0.5)).convert(kind=Polynomial)
    magic = float(3 * 2 ** (form.fraction_bits - 1))  # leaves the nearest integer in the lowest bits
    shifted = x + magic
    mantissa = _polynomial(x - (shifted - magic), fit.coef.astype(float).tolist())
    return (mantissa.bits_as(I32) + (shifted.bits_as(I32) << form.fraction_bits)).bits_as(F32)


def log(x: Value) -> Value:
    """For positive normal numbers. NaN and infinity give NaN."""
    form = _FORMATS[x.kind]
    bits = x.bits_as(form.integer)
    exponent = (bits - form.root_half) >> form.fraction_bits
    mantissa = (bits - (exponent << form.fraction_bits)).bits_as(x.kind)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = _polynomial(s * s, [2 / (2 * k + 1) for k in range(form.log_terms)])
    return fma(exponent.to(I32).to(x.kind), math.log(2), fma(s, series, x * 0.0))


def _reduced(x: Value) -> tuple[Value, Value, Value]:
    """`2^k`, `r` and `(exp(r) - 1) / r`, where `x = k log 2 + r`."""
    form = _FORMATS[x.kind]
    magic = float(3 * 2 ** (form.fraction_bits - 1) + form.bias)  # leaves k + bias in the lowest bits
    shifted = fma(x, 1 / math.log(2), magic)
    steps = shifted - magic
    rest = fma(steps, -_LOG_TWO_LOW, fma(steps, -_LOG_TWO_HIGH, x))
    series = _polynomial(rest, [1 / math.factorial(k + 1) for k in range(form.exp_terms)])
    return (shifted.bits_as(form.integer) << form.fraction_bits).bits_as(x.kind), rest, series


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    value = constant(coefficients[-1], x.kind)
    for coefficient in reversed(coefficients[:-1]):
        value = fma(value, x, coefficient)
    return value
