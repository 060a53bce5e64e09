"""Newton steps on a guess at the active constraints, which end at the exact solution if the guess is near."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.batch import choose, take
from ...._core.numerics import INF
from ...._core.records import map_tensors
from ...._core.tuning import LEAST_BACKWARD_ERROR
from ..linear.systems import System
from ..program import Point, Program

_DAMPINGS = 1e-7, 1e-8, 1e-11, 1e-13
"""By round. Much keeps rounding from moving duals that are not unique, and little suits a hard system."""

_REFINEMENTS = 3

_NOISE = 1e-14
"""Of the largest entry. A smaller one may be a zero that rounding has disturbed."""


class ActiveSet(NamedTuple):
    rows: Tensor
    at_lo: Tensor
    at_hi: Tensor

    @classmethod
    def at(cls, program: Program, point: Point) -> "ActiveSet":
        rows = program.is_equation | (point.duals > 0)
        return cls(rows, point.x <= program.lo, point.x >= program.hi)


class Best(NamedTuple):
    """The point with the least error so far, and the steps that the instance has taken."""

    point: Point
    error: Tensor
    steps: Tensor

    @classmethod
    def at(cls, program: Program, point: Point) -> "Best":
        error = program.error(point)
        return cls(point, error, torch.zeros_like(error, dtype=torch.int64))

    def missing(self, program: Program) -> Tensor:
        return self.error > program.exact

    def is_poor(self) -> Tensor:
        """Whether it is worth starting again."""
        return self.error > LEAST_BACKWARD_ERROR / 4

    def including(self, rows: Tensor, other: "Best") -> "Best":
        """With what further steps on some `rows` have found."""
        own = take(self, rows)
        better = choose(other.error < own.error, other, own)
        return self.replaced(rows, better._replace(steps=own.steps + other.steps))

    def replaced(self, rows: Tensor, other: "Best") -> "Best":
        if len(rows) == len(self.error):
            return other
        return map_tensors(lambda old, new: old.index_copy(0, rows, new), self, other)


def polish(program: Program, system: System, point: Point, active: ActiveSet, rounds: int) -> Best:
    index = torch.arange(len(point.x), device=point.x.device)
    best = Best(point, torch.full_like(point.x[:, 0], INF), torch.zeros_like(index))
    tilt = program.slope(point)
    for turn in range(rounds):
        if program.entropy is None:
            point = _solve_on(program, system, point, active, _DAMPINGS[turn % len(_DAMPINGS)])
        else:
            point, tilt = _step_with_entropy(program, system, point, tilt, active)
        found = _without_noise(program, program.admitted(point))
        best = best.including(index, found._replace(steps=found.steps + 1))
        rows = (found.missing(program) & point.x.isfinite().all(1)).nonzero()[:, 0]
        if len(rows) == 0:
            break
        program, point, tilt, active, index = take((program, point, tilt, active, index), rows)
        active = _revised(program, point, active)
    return best


def _without_noise(program: Program, point: Point) -> Best:
    """Entries that are zeros but for rounding become zeros, unless that does harm."""
    sizes = [pad(own.abs(), (0, 1), value=1.0).amax(1, True) for own in point]
    is_noise = [(own.abs() < _NOISE * size) & (own != 0) for own, size in zip(point, sizes)]
    if program.entropy is not None or not bool(is_noise[0].any() | is_noise[1].any()):
        return Best.at(program, point)
    clean = Best.at(program, program.admitted(Point(*(own * ~noise for own, noise in zip(point, is_noise)))))
    if not bool(clean.missing(program).any()):
        return clean
    found = Best.at(program, point)
    return choose(clean.missing(program) & (found.error < clean.error), found, clean)


def _solve_on(program: Program, system: System, point: Point, active: ActiveSet, damping: float) -> Point:
    x = torch.where(active.at_lo, program.lo, torch.where(active.at_hi, program.hi, point.x))
    solve = program.solver(
        system, infinite_where(active.at_lo | active.at_hi), infinite_where(~active.rows), damping
    )
    point = Point(x, point.duals * active.rows)
    for _ in range(_REFINEMENTS):
        slope, excess = program.slope(point), program.excess(point)
        move, duals = solve(-slope, -excess)
        point = Point(point.x + move, point.duals + duals)
    return point


def _step_with_entropy(
    program: Program, system: System, point: Point, tilt: Tensor, active: ActiveSet
) -> tuple[Point, Tensor]:
    """A step in the `tilt` that the entropy balances, which keeps the digits of a tiny distance."""
    assert program.entropy is not None
    x, stiffness = program.balanced(tilt, point.x)
    is_limited, point = program.has_lo | program.has_hi, Point(x, point.duals * active.rows)
    slope = program.slope(point)
    solve = program.solver(system, stiffness, infinite_where(~active.rows))
    move, duals = solve(tilt * is_limited - slope, -program.excess(point))
    point = Point(x + move, point.duals + duals)
    change = (program.slope(point) - tilt) / program.entropy
    # A distance that grows does so as the linear model says, or it would overshoot exponentially.
    leaves = torch.where(program.has_lo & (~program.has_hi | (tilt > 0)), -change, change) > 0
    tilt = tilt + program.entropy * torch.where(leaves, change.sign() * change.abs().log1p(), change)
    return Point(program.balanced(tilt, point.x)[0], point.duals), tilt


def _revised(program: Program, point: Point, active: ActiveSet) -> ActiveSet:
    """Release what pulls the wrong way, and take in what is violated."""
    slope, slope_terms, excess, row_terms = program.residuals(point)
    rows = program.is_equation | torch.where(
        active.rows, point.duals >= 0, excess > program.rounding * row_terms
    )
    is_fixed, slack = program.lo == program.hi, program.rounding * slope_terms
    at_lo = torch.where(active.at_lo, slope >= -slack, point.x < program.lo)
    at_hi = torch.where(active.at_hi, slope <= slack, point.x > program.hi)
    return ActiveSet(rows, at_lo | is_fixed, at_hi)


def infinite_where(chosen: Tensor) -> Tensor:
    return torch.zeros_like(chosen, dtype=torch.float64).masked_fill_(chosen, INF)
