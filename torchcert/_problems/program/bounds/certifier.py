"""The bounds on a program's optimum; docs/proofs.md derives them.

Each bound has a strict form, for the data as given, and a relaxed one, for data within the backward error.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ...._core.numerics import INF, TINY, dot, ratio, roundoff, safe_log
from ...._core.tuning import LEAST_BACKWARD_ERROR, PROGRAM_GAP
from ..finishing import solve_exactly
from ..intake import Prepared
from ..program import FAR, FLOOR, Point, Program, Residuals
from .feasibility import Repair, Solve, excess_error, prove_feasible, worst_excess

_FARTHEST_REPAIR = 1e-3
"""Of the size of `x`. With a feasible point further off, `x` is no solution, whatever the gap."""


_ORDINARY = 100.0
"""The size of `x`, in a program of unit scale, up to which terms that cancel count in full."""


class Bounds(NamedTuple):
    """In the units of the scaled program."""

    value: Tensor
    lower: Tensor
    upper: Tensor
    allowance: Tensor
    tol: Tensor
    backward_error: Tensor
    is_near: Tensor
    """Whether `x` is feasible, or nearly so."""
    reach: Tensor
    """In each coordinate, from `x` to the point that gives the upper bound."""


class Membership(NamedTuple):
    """A point within `reach` of `x` meets the constraints, once each row has moved by at most `change`."""

    reach: Tensor
    change: Tensor
    backward_error: Tensor
    is_proven: Tensor


class _Perturbation(NamedTuple):
    """A change of the data, with its relative size, and the most that it can move a bound by."""

    size: Tensor
    effect: Tensor


def certify(prepared: Prepared, point: Point, solve: Solve, doubt: Tensor | float = 0.0) -> Bounds:
    """The point has to be `admitted`. The lower bound holds for every `q` within `doubt` of the program's."""
    program, (x, duals), allowed = prepared.program, point, prepared.allowed
    residuals, value = program.residuals(point), program.value(x)
    slope_error = program.rounding * residuals.slope_terms + doubt
    modulus, rounding = prepared.curvature.modulus, program.rounding + roundoff(sum(program.C.shape))
    losses = _losses(program, x, residuals.slope, slope_error, modulus.relu())
    with torch.no_grad():
        fixed, measured = Point(x.detach(), duals.detach()), Residuals(*(own.detach() for own in residuals))
        terms, dual_terms = _objective_terms(program, fixed.x), dot(fixed.duals.abs(), measured.row_terms)
        sag = dot((-modulus).relu(), torch.maximum(x - program.lo, program.hi - x).square())
        sag = sag.masked_fill(((modulus < 0) & ~(program.has_lo & program.has_hi)).any(1), INF)
        slack = rounding * (terms + dual_terms) + TINY
        allowance = 2 * slack + _resting_loss(program, fixed.x, slope_error * (losses > 0), modulus)
        default = _default_tolerance(program, fixed.x, terms, allowance, sag, allowed)
        tol = torch.where(prepared.tol.isnan(), default, prepared.tol / prepared.units.value)
        repair = prove_feasible(program, fixed, measured, solve)
        repair_cost = _repair_cost(program, fixed, measured, repair)
        sizes = _Sizes(program, fixed, measured, allowed)
        rows = sizes.of_rows(is_needed=~(repair_cost <= tol / 4))
        slopes, is_moved = sizes.of_slopes(prepared, slope_error, losses, ~(losses.sum(1) + sag <= 0.6 * tol))
        relaxes_rows = (rows.size <= allowed) & ~(repair_cost <= tol / 4 + 2 * rows.effect)
        relaxed_loss = losses.masked_fill(is_moved, 0.0).sum(1) + 2 * slopes.effect
        relaxes_slopes = (slopes.size <= allowed) & ~(losses.sum(1) + sag <= 0.6 * tol + relaxed_loss)
        reach = repair.move.abs() + repair.radius
        widening = torch.where(relaxes_rows, rows.effect, 0.0) + torch.where(
            relaxes_slopes, slopes.effect, 0.0
        )
        tilt = dot(is_moved * (measured.slope.abs() + slope_error) + (-modulus).relu() * reach, reach)
        rise = torch.where(relaxes_rows, 0.0, repair_cost + 2 * tilt * relaxes_slopes)
        fall = losses.masked_fill(is_moved & relaxes_slopes[:, None], 0.0).sum(1)
        is_finite = (fall < INF) & (relaxes_slopes | (sag < INF))
        backward_error = torch.maximum(
            torch.where(relaxes_rows | ~repair.is_proven, rows.size, 0.0),
            torch.where(relaxes_slopes, slopes.size, 0.0),
        )
        is_near = (rows.size <= allowed) | (
            repair.is_proven & (reach.amax(1) <= _FARTHEST_REPAIR * x.abs().amax(1))
        )
    fall = losses.masked_fill((is_moved & relaxes_slopes[:, None]) | ~is_finite[:, None], 0.0).sum(1)
    fall = (1 + rounding) * (fall + sag.masked_fill(relaxes_slopes, 0.0))
    lower = value + dot(duals, residuals.excess) - fall - slack - widening
    upper = value + rise + slack + widening
    lower = lower.masked_fill(~is_finite, -INF)
    return Bounds(value, lower, upper, allowance, tol, backward_error, is_near, reach)


@torch.no_grad()
def prove_membership(program: Program, x: Tensor) -> Membership:
    """For `x` within the limits. The rows stay as they are if rounding is all that `x` needs mended."""
    point = Point(x, torch.zeros_like(program.rhs))
    residuals = program.residuals(point)
    repair = prove_feasible(program, point, residuals, lambda own: solve_exactly(own, persists=False).point)
    reach = repair.move.abs() + repair.radius
    is_strict = repair.is_proven & (reach.amax(1) <= LEAST_BACKWARD_ERROR * x.abs().amax(1))
    size = _Sizes(program, point, residuals, LEAST_BACKWARD_ERROR).of_rows(~is_strict).size * ~is_strict
    change = _row_changes(program, x, residuals) * ~is_strict[:, None]
    is_proven = (size <= LEAST_BACKWARD_ERROR) & ((x >= program.lo) & (x <= program.hi)).all(1)
    return Membership(reach * is_strict[:, None], change, size, is_proven)


def _row_changes(program: Program, x: Tensor, residuals: Residuals) -> Tensor:
    return worst_excess(program, residuals.excess, excess_error(program, x, residuals)).relu()


def _objective_terms(program: Program, x: Tensor) -> Tensor:
    sizes = x.abs()
    terms = dot(program.q.abs() + program.weight * program.Q.magnitudes().times(sizes), sizes)
    if program.entropy is None:
        return terms
    distances = torch.cat([(x - program.lo) * program.has_lo, (program.hi - x) * program.has_hi], 1)
    return terms + program.entropy[:, 0] * dot(distances, 1 + safe_log(distances).abs())


def _default_tolerance(
    program: Program, x: Tensor, terms: Tensor, allowance: Tensor, sag: Tensor, allowed: float
) -> Tensor:
    """Huge duals raise the allowance, roomy limits the sag, and a far `x` the terms that cancel in `Q x`.

    None of them may raise the tolerance far.
    """
    floor = torch.minimum(8 * allowance, 1e-3 * (terms + x.abs().amax(1)) + 1e-12)
    tol = torch.maximum(PROGRAM_GAP * allowed * terms, floor) + 2 * torch.where(sag < 2e-3 * terms, sag, 0.0)
    cancelled = dot(
        program.weight * program.Q.magnitudes().times(x.abs()) - program.bend(x) * x.sign(), x.abs()
    )
    kept = terms - cancelled * (1 - _ORDINARY / x.abs().amax(1)).relu()
    return torch.minimum(tol, 1e-2 * kept + 1e-3 * x.abs().amax(1) + 1e-12)


def _losses(program: Program, x: Tensor, slope: Tensor, error: Tensor, modulus: Tensor) -> Tensor:
    """How far the Lagrangian can fall along each coordinate. It is convex in the slope, so the ends do."""
    slopes = torch.stack([slope - error, slope + error])
    room, steepness = torch.where(slopes > 0, x - program.lo, program.hi - x), slopes.abs()
    is_open = (room > FAR / 2) & (steepness > modulus * FAR / 4)
    step = torch.where(steepness < modulus * room, ratio(steepness, modulus.expand_as(room)), room)
    losses = ((steepness - modulus * step / 2) * step).masked_fill(is_open, INF)
    if program.entropy is not None:
        losses = torch.where(program.has_lo | program.has_hi, _entropic_losses(program, x, slopes), losses)
    return losses.amax(0)


def _entropic_losses(program: Program, x: Tensor, slopes: Tensor) -> Tensor:
    """By the entropy's conjugate, from the limit that the slope points to if there are two."""
    assert program.entropy is not None
    t, both = program.entropy, program.has_lo & program.has_hi
    from_lo = program.has_lo & (~both | (slopes > 0))
    pull = torch.where(from_lo, slopes, -slopes)
    linear = pull * torch.where(from_lo, x - program.lo, (program.hi - x) * program.has_hi)
    width = (program.hi - program.lo) * both
    whole = t * width * safe_log(width)
    conjugate = t * torch.where(both, width * softplus(-pull / t), (-pull / t - 1).clamp(max=600.0).exp())
    losses = linear + program.entropies(x) - whole + conjugate
    sizes = linear.abs() + whole.abs() + conjugate * (1 + (pull / t).abs().clamp(max=800.0))
    return (losses + roundoff(0) * sizes.detach()).masked_fill(~both & (pull < -600 * t), INF)


def _resting_loss(program: Program, x: Tensor, slope_error: Tensor, modulus: Tensor) -> Tensor:
    """What the rounding of the slopes loses at a solution, within limits of its own size."""
    room = (program.hi - program.lo).minimum(1 + x.abs().amax(1, keepdim=True))
    return dot(slope_error, torch.where(modulus > 0, room.minimum(slope_error / modulus), room * (x != 0)))


def _repair_cost(program: Program, point: Point, residuals: Residuals, repair: Repair) -> Tensor:
    """The most that the objective is higher at the feasible point.

    On the way there, each row that it meets loses its excess, which the duals price.
    """
    x, (move, radius, is_met, is_proven) = point.x, repair
    reach, sizes = move.abs() + radius, program.Q.magnitudes()
    if not bool(reach.any()):
        return torch.zeros_like(x[:, 0]).masked_fill(~is_proven, INF)
    duals, terms = point.duals * is_met, residuals.slope_terms
    slope = program.slope(Point(x, duals))
    error = (program.rounding + roundoff(x.shape[1])) * terms + program.weight * sizes.times(reach)
    cost = dot(slope, move) + dot(slope.abs(), radius) + dot(error, reach)
    cost = cost + 1.01 * dot(duals.abs(), residuals.excess.abs() + excess_error(program, x, residuals))
    if program.entropy is not None:
        for distance, exists in (x - program.lo, program.has_lo), (program.hi - x, program.has_hi):
            steepest = 3 + safe_log(reach).abs() + safe_log(distance + reach).relu()
            cost = cost + program.entropy[:, 0] * dot(reach, steepest * exists)
    return cost.masked_fill(~is_proven, INF)


class _Sizes:
    """The changes of the data that would make a point feasible, or its slopes vanish."""

    def __init__(self, program: Program, point: Point, residuals: Residuals, allowed: float) -> None:
        self.program, self.point, self.residuals, self.allowed = program, point, residuals, allowed
        self._linked: Residuals | None = None

    def of_rows(self, is_needed: Tensor) -> _Perturbation:
        change = _row_changes(self.program, self.point.x, self.residuals)
        size = self._relative(change, lambda own: own.row_terms, is_needed)
        return _Perturbation(_largest(size), 2 * dot(self.point.duals.abs(), change))

    def of_slopes(
        self, prepared: Prepared, error: Tensor, losses: Tensor, is_needed: Tensor
    ) -> tuple[_Perturbation, Tensor]:
        """Also says in which coordinates `q` is moved to make the slope 0. `Q` gets what it lacks."""
        x, (modulus, deficit) = self.point.x, prepared.curvature
        change, lack = self.residuals.slope.abs() + error, (-modulus).relu() * x.abs()
        size = self._relative(change * (losses > 0) + lack, lambda own: own.slope_terms, is_needed)
        is_moved = (size <= self.allowed) & (losses > 2 * change * x.abs())
        if self.program.entropy is not None:
            is_moved = is_moved & ~self.program.has_lo & ~self.program.has_hi
        size = torch.where(is_moved, size, lack / (self.residuals.slope_terms + FLOOR)).maximum(deficit)
        return _Perturbation(_largest(size), 1.01 * dot(change * is_moved + lack, x.abs())), is_moved

    def _relative(self, change: Tensor, terms: Callable[[Residuals], Tensor], is_needed: Tensor) -> Tensor:
        size = change / (terms(self.residuals) + FLOOR)
        if not bool(((size > self.allowed) & is_needed[:, None]).any()):
            return size
        self._linked = self._linked or self.residuals.with_neighbours(self.program, self.point)
        return torch.where(size <= self.allowed, size, change / (terms(self._linked) + FLOOR))


def _largest(sizes: Tensor) -> Tensor:
    return pad(sizes, (0, 1)).amax(1)
