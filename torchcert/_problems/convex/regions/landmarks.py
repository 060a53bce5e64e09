"""A point inside a polyhedron, and a box that is proven to hold it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import INF, length, ratio, roundoff
from ...._maths.polytope import Polytope
from ...program.linear.definite import least_eigenvalue
from ...program.linear.matrices import Dense, joined
from ...program.program import FAR, Point, Program
from .base import scattered

_TIGHT, _THIN = 1e-12, 1e-6
"""Shares of a constraint's terms. Across a polyhedron thinner than the second, no inset is worth its size."""

_MOST_ROUNDS = 60


class Sides(NamedTuple):
    rows: Tensor
    lo: Tensor
    hi: Tensor


class Slacks(NamedTuple):
    """With the magnitudes of their terms. An equation's is 0, but for rounding."""

    sizes: Sides
    terms: Sides

    @classmethod
    def at(cls, program: Program, x: Tensor) -> "Slacks":
        terms = program.C.magnitudes().times(x.abs() + 1e-3 * x.abs().amax(1, True)) + program.rhs.abs()
        sizes = Sides(program.rhs - program.C.times(x), x - program.lo, program.hi - x)
        return cls(sizes, Sides(terms, x.abs(), x.abs()))

    def is_tight(self, share: float = _TIGHT) -> Sides:
        return Sides(*(size <= share * terms for size, terms in zip(self.sizes, self.terms)))

    def holds(self, program: Program) -> Tensor:
        excess = torch.where(program.is_equation, self.sizes.rows.abs(), -self.sizes.rows)
        return (excess <= program.rounding / 8 * self.terms.rows).all(1)

    def narrowness(self) -> Tensor:
        """The largest ratio of a constraint's terms to its slack."""
        shares = ratio(joined(*self.terms), joined(*self.sizes))
        return (shares * (shares < 1 / _THIN)).amax(1, keepdim=True).clamp(min=1.0)


def inner_point(program: Program, member: Tensor, project: Callable[[Tensor], Tensor]) -> Tensor:
    """In the relative interior: a mean of points, of which one leaves each constraint that can be left.

    A step against the normals of the tight constraints is projected back to its start only if none can be.
    """
    (m, n), reach = program.C.shape, member.abs().amax(1, keepdim=True).clamp(min=1.0)
    sideways = (scattered(n, member.device) - 0.4) * reach / n**0.5
    points = [member, project(member + 0.9 * sideways), project(member - 0.3 * sideways)]
    spread = length(points[1] - points[2])[:, None]
    reach, weights = (
        torch.where(spread > _THIN * reach, spread, reach),
        1 + scattered(m + 2 * n, member.device),
    )
    norms = joined(program.C.squares().row_sums().sqrt(), member.new_ones(1, 2 * n))
    movable = joined(~program.is_equation, program.lo < program.hi, program.lo < program.hi) & (norms > 0)

    def tight(x: Tensor) -> Tensor:
        return movable & (joined(*Slacks.at(program, x).sizes) <= _THIN * reach * norms)

    for _ in range(_MOST_ROUNDS):
        mean = torch.stack(points).mean(0).clamp(program.lo, program.hi)
        if not bool((is_tight := tight(mean)).any()):
            break
        on_rows, on_lo, on_hi = ratio(is_tight * weights, norms).split([m, n, n], 1)
        inwards = on_lo - on_hi - program.C.transposed_times(on_rows)
        points.append(project(mean + reach * ratio(inwards, length(inwards)[:, None])))
        if not bool((is_tight & ~tight(points[-1])).any()):
            break
    return mean


def enclose(
    program: Program, centre: Tensor, duals_for: Callable[[Tensor], Tensor]
) -> tuple[Polytope, Tensor]:
    """A box, infinite if there is no proof, and how far each row may move; docs/proofs.md derives it.

    `duals_for` solves the linear program with a given slope.
    """
    (rows, below, above), (m, n) = Slacks.at(program, centre).sizes, program.C.shape
    extent = centre.abs().amax(1, keepdim=True)
    floor = 1e-2 * (extent + (extent == 0))
    units = rows.abs().maximum(floor * program.C.magnitudes().row_sums())
    on_rows = ratio((program.rhs < FAR).double(), units)
    on_lo, on_hi = program.has_lo / below.abs().maximum(floor), program.has_hi / above.abs().maximum(floor)
    slope = on_hi - on_lo + program.C.transposed_times(base := on_rows * ~program.is_equation)
    duals = program.admitted(Point(centre, duals_for(slope))).duals + base
    left = on_hi - on_lo + program.C.transposed_times(duals)
    error = program.rounding * (on_hi + on_lo + program.C.magnitudes().transposed_times(duals.abs()))
    taken = torch.where(left > 0, on_lo, on_hi)
    total = (duals.abs() * units).sum(1) + ratio(left.abs(), taken).sum(1) + 2 * n
    even = program.C.dense().scaled(on_rows, torch.ones_like(centre)).values
    gram = even.mT @ even + torch.diag_embed(on_lo.square() + on_hi.square())
    scale = ratio(torch.ones_like(centre), gram.diagonal(dim1=1, dim2=2).sqrt())
    least = least_eigenvalue(Dense.of(gram).scaled(scale, scale)) - 2 * n * roundoff(m)
    margin = least.relu().sqrt() / 2 - length(scale * (left.abs() * (taken == 0) + error))
    radius = 2 * ((m + 2 * n) ** 0.5 + total) / margin
    reach = (scale * radius[:, None]).masked_fill(~(margin > 0)[:, None] | (scale == 0), INF)
    lo, hi = (own.masked_fill(own.abs() >= FAR, far) for own, far in ((program.lo, -INF), (program.hi, INF)))
    return Polytope(lo.maximum(centre - reach), hi.minimum(centre + reach)), units / 2
