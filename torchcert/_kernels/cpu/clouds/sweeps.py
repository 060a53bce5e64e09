"""A search's column sums in float32, for squared distances in few dimensions. No certificate uses them.

Beside the best column's, a column's exponent is an affine function of the row's place in its band's box. Its
coefficients are small whatever the clouds' scale, so float32 holds them, though not the exponents themselves.
"""

import math
import operator

from ...fused.precision import LEAST_NORMAL, PRECISIONS
from ...staging import (
    F32,
    F64,
    Cases,
    Kind,
    Run,
    Value,
    Variable,
    anywhere,
    constant,
    fma,
    fold,
    larger,
    loop,
    rough_exp2,
    select,
)
from .kernels import Band, Specialisation, Sums, add_row, bands
from .pairs import Given, NarrowPairs, vector

_HIGHEST = 70.0
"""Exponents go without their row's maximum, so they must stay under this."""

_BAND_MASS = 2.0**60
"""What a band's masses are scaled to add up to. Their ratios to the rows' norms then stay normal numbers."""

_WIDEST_SWING = 128.0
"""Larger terms would lose too many digits as they cancel."""

_BITS = 1 / math.log(2)
_FLOOR = _BITS * PRECISIONS[F32].floor
"""A band keeps its exponents in base 2."""


def sweep(run: Run, given: Given, own: Sums, specialisation: Specialisation, kind: Kind) -> None:
    for band in bands(run, given, specialisation, kind):
        affine, cases = _AffineBand(band), Cases()
        with cases.when(affine.fits):
            affine.add_rows(own)
        with cases.when(constant(True)):
            for row in band.rows():
                add_row(row, own)


class _AffineBand:
    def __init__(self, band: Band) -> None:
        assert isinstance(band.pairs, NarrowPairs)
        self.band, self.pairs, self.box = band, band.pairs, band.pairs.box
        self.levels, self.sums, *self.slopes = (
            self.pairs.columns.array(F32) for _ in range(2 + len(self.pairs.y))
        )
        fits = Variable(True)
        for place, j in self.pairs.blocks():
            level, swing, is_negligible = self.pairs.standing(j)
            fits.value &= ~anywhere(~(is_negligible | (swing < _WIDEST_SWING) & (level + swing < _HIGHEST)))
            self.levels[place], self.sums[place] = select(is_negligible, _FLOOR, _BITS * level), 0.0
            for slopes, span in zip(self.slopes, self.pairs.spans(j)):
                slopes[place] = select(is_negligible, 0.0, -2 * _BITS * self.pairs.scale * span)
        self.fits = fits.value

    def add_rows(self, own: Sums) -> None:
        band, pairs, layout = self.band, self.pairs, self.pairs.layout
        total = Variable(LEAST_NORMAL[F64])
        for i in loop(band.first, band.end):
            total.value += layout.read(own.mass, i)
        for i in pairs.rows(band.first, band.end):
            norm = self._fill_row()
            layout.write(own.tops, pairs.best_exponent(), i)
            layout.write(own.norms, norm, i)
            weight = (layout.read(own.mass, i) / total.value * _BAND_MASS / norm).to(F32)
            for place, _ in pairs.blocks():
                self.sums[place] = fma(band.kernel[place], weight, self.sums[place])
        sums = vector(pairs.columns, own.columns, band.part)
        for place, j in pairs.blocks():
            sums[j] = fma(self.sums[place], total.value / _BAND_MASS, sums[j])

    def _fill_row(self) -> Value:
        """Returns its sum."""
        in_box = [
            ((own - centre) / larger(reach, LEAST_NORMAL[F64])).to(F32)
            for own, centre, reach in zip(self.pairs.point, self.box.centre, self.box.reaches)
        ]
        norms = Variable(constant(0.0, F32).spread())
        for place, _ in self.pairs.blocks():
            exponent = self.levels[place]
            for coordinate, slopes in zip(in_box, self.slopes):
                exponent = fma(coordinate, slopes[place], exponent)
            self.band.kernel[place] = entries = rough_exp2(larger(exponent, _FLOOR))
            norms.value += entries
        return fold(norms.value, operator.add).to(F64)
