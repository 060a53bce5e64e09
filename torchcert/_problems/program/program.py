"""A batch of programs as the solvers and the certifier see it, and how far a point is from solving it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..._core.numerics import INF, UNIT, dot, roundoff, safe_log
from .linear.matrices import Matrix, Sparse
from .linear.systems import Solver, System, systems

FAR = 1e120
"""Stands for an infinite limit or right-hand side, and makes no NaN."""

FLOOR = 2.0**-200
"""A row's terms count as no less than this, in a program of unit scale."""


_LINKED_SHARE, _HOPS = 1e-3, 4
"""Real data have 1e-16 where they mean 0. So a row's terms include a share of those in the rows near it."""


class Point(NamedTuple):
    x: Tensor
    duals: Tensor


class Residuals(NamedTuple):
    """Each with the magnitude of its terms."""

    slope: Tensor
    """Of the Lagrangian, without the limits and their entropy."""
    slope_terms: Tensor
    excess: Tensor
    """`C x - rhs`"""
    row_terms: Tensor

    def with_neighbours(self, program: "Program", point: Point) -> "Residuals":
        """With the terms whose rounding reaches a row through the tight rows and the free variables."""
        C, Q = program.C.magnitudes(), program.Q.magnitudes()
        if program.entropy is not None:  # which links all variables, by distances of any smallness
            return self._replace(row_terms=self.row_terms + _extent(point.x) * C.row_maxima())
        is_tight = self.excess >= -1e-9 * self.row_terms
        is_free = (point.x > program.lo) & (point.x < program.hi)
        rows, slopes = self.row_terms * is_tight, self.slope_terms * is_free
        for _ in range(_HOPS):
            rows = torch.maximum(rows, C.largest_terms(C.transposed().largest_terms(rows * is_tight)))
            linked = C.transposed().largest_terms(C.largest_terms(slopes * is_free) * is_tight)
            slopes = torch.maximum(slopes, torch.maximum(linked, Q.largest_terms(slopes * is_free)))
        return self._replace(
            slope_terms=self.slope_terms + _LINKED_SHARE * slopes,
            row_terms=self.row_terms + _LINKED_SHARE * rows,
        )


@dataclass(frozen=True)
class Program:
    """`min weight x^T Q x / 2 + q^T x` with `C x <= rhs`, or `=` where `is_equation`, and `lo <= x <= hi`.

    Every vector has a row per instance.
    """

    Q: Matrix
    weight: Tensor
    q: Tensor
    C: Matrix
    rhs: Tensor
    is_equation: Tensor
    lo: Tensor
    hi: Tensor
    entropy: Tensor | None = None
    give: Tensor | None = None
    """Lets each row be exceeded by this times its dual."""

    @property
    def has_lo(self) -> Tensor:
        return self.lo > -FAR

    @property
    def has_hi(self) -> Tensor:
        return self.hi < FAR

    @property
    def temperature(self) -> Tensor:
        """The `entropy`, of a program that has one."""
        assert self.entropy is not None
        return self.entropy

    @property
    def rounding(self) -> float:
        """Of a residual, relative to its terms."""
        return roundoff(self.Q.longest + self.C.longest)

    @property
    def exact(self) -> float:
        """An error that no further step would lessen by much."""
        return max(1e-12, self.rounding)

    def origin(self) -> Point:
        return Point(torch.zeros_like(self.q).clamp(self.lo, self.hi), torch.zeros_like(self.rhs))

    def bend(self, x: Tensor) -> Tensor:
        return self.weight * self.Q.times(x)

    def slope(self, point: Point) -> Tensor:
        return self.q + self.bend(point.x) + self.C.transposed_times(point.duals)

    def excess(self, point: Point) -> Tensor:
        excess = self.C.times(point.x) - self.rhs
        return excess if self.give is None else excess - self.give * point.duals

    def value(self, x: Tensor) -> Tensor:
        value = dot(self.q + self.bend(x) / 2, x)
        return value if self.entropy is None else value + self.entropies(x).sum(1)

    def entropies(self, x: Tensor) -> Tensor:
        below, above = (x - self.lo) * self.has_lo, (self.hi - x) * self.has_hi
        return self.temperature * (below * safe_log(below) + above * safe_log(above))

    def residuals(self, point: Point) -> Residuals:
        sizes, duals, C = point.x.detach().abs(), point.duals.detach().abs(), self.C.magnitudes()
        slope_terms = (
            self.q.abs() + self.weight * self.Q.magnitudes().times(sizes) + C.transposed_times(duals)
        )
        row_terms = C.times(sizes) + self.rhs.abs()
        if self.give is not None:
            row_terms = row_terms + self.give * duals
        return Residuals(self.slope(point), slope_terms.detach(), self.excess(point), row_terms.detach())

    def admitted(self, point: Point) -> Point:
        """Within the limits, and with duals of the right sign."""
        x, duals = (own.nan_to_num(0.0).clamp(-1e100, 1e100) for own in point)
        duals = torch.where(self.is_equation, duals, duals.relu() * (self.rhs < FAR))
        return Point(x.clamp(self.lo, self.hi), duals)

    def row_errors(self, point: Point, residuals: Residuals) -> Tensor:
        """A row with a dual has to be tight."""
        excess = residuals.excess
        return torch.where(self.is_equation | (point.duals > 0), excess.abs(), excess.relu()) / (
            residuals.row_terms + FLOOR
        )

    def slope_errors(self, point: Point, residuals: Residuals) -> Tensor:
        """What the limits, or their entropy, do not balance at `x` or within its rounding."""
        x, slope, terms = point.x, residuals.slope, residuals.slope_terms
        if self.entropy is None:
            return torch.maximum(slope * (x > self.lo), -slope * (x < self.hi)).relu() / (terms + FLOOR)
        blur = 8 * UNIT * (x.abs() + _extent(x))
        rising, falling = (slope + self.entropy_slope(x + sign * blur) for sign in (-1, 1))
        unbalanced = torch.maximum(rising, -falling).relu().masked_fill(self.lo == self.hi, 0.0)
        return unbalanced / (terms + self.entropy * (self.has_lo | self.has_hi) + FLOOR)

    def error(self, point: Point, slope_weight: float = 1.0) -> Tensor:
        """The relative change in each row's data after which the point is the solution."""

        def largest(own: Residuals) -> Tensor:
            errors = self.row_errors(point, own), slope_weight * self.slope_errors(point, own)
            return torch.cat(errors, 1).amax(1).nan_to_num(INF, INF)

        error = largest(residuals := self.residuals(point))
        if bool((error <= self.exact).all()):
            return error
        return torch.where(error <= self.exact, error, largest(residuals.with_neighbours(self, point)))

    def entropy_slope(self, x: Tensor) -> Tensor:
        below, above = ((own.relu().log() + 1) for own in (x - self.lo, self.hi - x))
        return self.temperature * (
            torch.where(self.has_lo, below, 0.0) - torch.where(self.has_hi, above, 0.0)
        )

    def log_distances(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """From the two limits to the point at which the entropy balances `slope`."""
        pull, both = slope / self.temperature, self.has_lo & self.has_hi
        width = safe_log(self.hi - self.lo)
        return (
            torch.where(both, width + logsigmoid(-pull), (-pull - 1).clamp(max=200.0)),
            torch.where(both, width + logsigmoid(pull), (pull - 1).clamp(max=200.0)),
        )

    def balanced(self, slope: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """That point, or `free` without a limit, and the entropy's curvature there."""
        below, above = (own.exp() for own in self.log_distances(slope))
        from_lo = self.has_lo & (~self.has_hi | (slope >= 0))
        x = torch.where(from_lo, self.lo + below, torch.where(self.has_hi, self.hi - above, free))
        curvature = torch.where(self.has_lo, 1 / below, 0.0) + torch.where(self.has_hi, 1 / above, 0.0)
        return x, (self.temperature * curvature).masked_fill(self.lo == self.hi, INF)

    def solver(self, system: System, stiffness: Tensor, give: Tensor, damping: float = 0.0) -> Solver:
        """A row that only stiff variables can mend still gets some damping."""
        damping, give = max(damping, system.damping), give if self.give is None else give + self.give
        return system.solver(self.Q, self.weight, self.C, stiffness, give + damping / 100, damping)

    def systems(self) -> list[System]:
        return systems(self.Q, self.C, int(self.is_equation.sum(1).max()), len(self.q))

    def with_objective(self, q: Tensor, curvature: float = 0.0) -> Self:
        """`q^T x + curvature |x|^2 / 2` under the same constraints."""
        n = q.shape[1]
        Q = Sparse.of_diagonal(q.new_ones(1, n)) if curvature else Sparse.zeros(q, n, n)
        return replace(self, Q=Q, weight=torch.full_like(self.weight, curvature), q=q, entropy=None)


def _extent(x: Tensor) -> Tensor:
    """An entropy's logarithm makes 1 the unit of `x`, unless all of `x` is smaller."""
    return (x.detach().abs().amax(1, keepdim=True) + 2.0**-30).clamp(max=1.0)
