"""Bring a program to unit scale. All factors are powers of two, so nothing is rounded."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import INF, ratio
from .program import FAR, Point, Program

_PASSES = 4

_NOISE = 1e-12
"""Beside amounts of an ordinary size, smaller ones are taken for zeros that rounding has disturbed."""


class Units(NamedTuple):
    """What one unit of the scaled program is in the given one."""

    x: Tensor
    duals: Tensor
    value: Tensor

    def scaled(self, point: Point) -> Point:
        return Point(point.x / self.x, point.duals / self.duals)

    def given(self, point: Point) -> Point:
        return Point(point.x * self.x, point.duals * self.duals)


def at_unit_scale(program: Program) -> tuple[Program, Units]:
    with torch.no_grad():
        rows, columns, peak = _equilibrate(program)
    lo, hi, rhs = (
        torch.where(own.abs() < FAR, own * factor, own)
        for own, factor in ((program.lo, 1 / columns), (program.hi, 1 / columns), (program.rhs, rows))
    )
    Q, C = program.Q.scaled(columns / peak, columns), program.C.scaled(rows, columns)
    even = replace(program, Q=Q, weight=program.weight * peak, q=program.q * columns, C=C)
    even = replace(even, rhs=rhs, lo=lo, hi=hi)
    with torch.no_grad():
        length, slope = _sizes(even)
    lo, hi, rhs = (torch.where(own.abs() < FAR, own / length, own).clamp(-FAR, FAR) for own in (lo, hi, rhs))
    q, entropy = even.q / slope, None if program.entropy is None else program.entropy / slope
    scaled = replace(even, weight=even.weight * (length / slope), q=q, rhs=rhs, lo=lo, hi=hi, entropy=entropy)
    return scaled, Units(columns * length, rows * slope, (length * slope)[:, 0])


def _equilibrate(program: Program) -> tuple[Tensor, Tensor, Tensor]:
    """Ruiz's scales for rows and columns, and the largest entry of `Q`. An entropy keeps its columns."""
    Q, C = program.Q.magnitudes(), program.C.magnitudes()
    rows, columns = 1 / _near(C.row_maxima()), torch.ones_like(program.q[:1])
    peak = _near(Q.row_maxima().amax(1, keepdim=True))
    for _ in range(_PASSES if program.entropy is None else 0):
        even = C.scaled(rows, columns)
        widest = torch.maximum(even.transposed().row_maxima(), Q.scaled(columns / peak, columns).row_maxima())
        if bool(((widest == 0) | (widest > 0.25)).all()):
            break
        columns = columns / _near(widest.sqrt())
        rows = 1 / _near(C.scaled(torch.ones_like(rows), columns).row_maxima())
    return rows, columns, peak


def _sizes(program: Program) -> tuple[Tensor, Tensor]:
    """Guesses at the size of `x` and of the slopes. Medians keep masks and roomy limits out of them."""
    origin, slope = program.origin(), _typical(program.q)
    excess = program.excess(origin)
    forced = torch.cat([origin.x, torch.where(program.is_equation, excess, excess.relu())], 1)
    curvature = _typical(program.weight * program.Q.diagonal())
    amounts = [program.rhs, program.lo, program.hi]
    sizes = torch.cat(amounts, 1).abs()
    noise = _NOISE * ((sizes > _NOISE) & (sizes < 1 / _NOISE)).any(1, keepdim=True)
    forced, *amounts = (own * (own.abs() > noise) for own in (forced, *amounts))
    guesses = [*map(_typical, amounts), ratio(slope, curvature)]
    room = torch.threshold(torch.cat(guesses, 1), 0.0, INF).amin(1, keepdim=True).nan_to_num(posinf=0.0)
    length = _near(torch.maximum(_typical(forced), room))
    if program.entropy is not None:  # whose logarithm fixes the unit
        length, slope = torch.ones_like(length), torch.maximum(slope, program.entropy)
    return length, _near(torch.maximum(slope, curvature * length))


def _typical(vector: Tensor) -> Tensor:
    """The lower median of the magnitudes that are neither 0 nor infinite; 0 if there are none."""
    sizes = torch.nn.functional.pad(vector.abs(), (1, 0))
    sizes = sizes.masked_fill_((sizes == 0) | (sizes >= FAR), torch.nan)
    if sizes.is_cpu:
        return sizes.nanmedian(1, keepdim=True).values.nan_to_num(0.0)
    middle = ((sizes > 0).sum(1, keepdim=True) - 1).clamp(min=0) // 2  # a GPU has no deterministic median
    return sizes.sort(1).values.gather(1, middle).nan_to_num(0.0)


def _near(size: Tensor) -> Tensor:
    return torch.where(size > 0, size, 1.0).log2().round().clamp(-200, 200).exp2()
