"""The derivative of a program's solution, from its optimality conditions on the active constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import take, where
from ..._core.numerics import dot, ratio
from .finishing.active import infinite_where
from .linear.matrices import joined
from .linear.systems import System
from .program import Point, Program
from .scaling import at_unit_scale

_REFINEMENTS = 4
_SETTLED, _BEARABLE = 1e-6, 1e-3
"""The last correction's share of the solution, at which a solve ends, and beyond which it has failed."""

_ZERO = 1e-5
"""Of the cotangents. At a vertex the solution is 0, and its rounding is measured against this."""


class Adjoint(NamedTuple):
    """The solution of the optimality conditions' system, with the cotangents as its right-hand side."""

    x: Tensor
    duals: Tensor
    reaction: Tensor
    """What is left of the cotangent of `x`, for the limits to take up."""
    slope: Tensor
    """Of the Lagrangian at the solution."""


class LimitGradients(NamedTuple):
    lo: Tensor
    hi: Tensor
    entropy: Tensor | None


def solve_adjoint(given: Program, solution: Point, on_x: Tensor, on_duals: Tensor) -> tuple[Adjoint, Tensor]:
    """Also says where it has failed. Those instances get zeros."""
    program, units = at_unit_scale(given)
    point, seeds = units.scaled(solution), Point(on_x * units.x, on_duals * units.duals)
    residuals = program.residuals(point)
    if program.entropy is None:
        stiffness = infinite_where((point.x <= program.lo) | (point.x >= program.hi))
    else:
        stiffness = program.balanced(residuals.slope, point.x)[1]
    # A tight row without a dual holds a vertex in place, though a solution with curvature may leave it.
    is_tight = residuals.excess >= -program.exact * residuals.row_terms
    give = infinite_where(~(program.is_equation | (point.duals > 0) | is_tight))
    found, change = Point(*map(torch.zeros_like, point)), torch.full_like(units.value, torch.inf)
    change[(joined(*seeds) == 0).all(1)] = 0.0
    for system in (systems := program.systems()):
        for damping in 1e-9, 0.0:
            for rows in (change > _SETTLED).nonzero()[:, 0].split(system.instances_at_once):
                if len(rows):
                    own, moved = _solve(system, damping, *take((program, stiffness, give, seeds), rows))
                    is_better = ~(moved > change[rows] / 2) | (system is systems[0] and damping > 0)
                    for whole, part in zip((*found, change), (*own, moved)):
                        whole[rows] = where(is_better, part, whole[rows])
    has_failed = change > _BEARABLE
    x, duals = (where(has_failed, 0 * own, own) / units.value[:, None] for own in found)
    adjoint = units.given(Point(x, duals))
    reaction = on_x - given.bend(adjoint.x) - given.C.transposed_times(adjoint.duals)
    return Adjoint(*adjoint, where(has_failed, 0 * on_x, reaction), given.slope(solution)), has_failed


def limit_gradients(program: Program, x: Tensor, adjoint: Adjoint, on_value: Tensor) -> LimitGradients:
    """A fixed variable follows the limit that it presses on."""
    slope, weight, is_fixed = adjoint.slope, on_value[:, None], program.lo == program.hi
    at_lo = torch.where(is_fixed, slope >= 0, x <= program.lo)
    at_hi, pressed = (x >= program.hi) & ~at_lo, adjoint.reaction + weight * slope
    if program.entropy is None:
        return LimitGradients(pressed * at_lo, pressed * at_hi, None)
    t, has_lo, has_hi = program.entropy, program.has_lo & ~is_fixed, program.has_hi & ~is_fixed
    below, above = program.log_distances(slope)
    share = torch.where(has_lo & has_hi, (slope / t).sigmoid(), has_lo.double())
    on_lo = torch.where(
        has_lo, adjoint.reaction * share - weight * t * (below + 1), pressed * at_lo * is_fixed
    )
    on_hi = torch.where(
        has_hi, adjoint.reaction * (1 - share) + weight * t * (above + 1), pressed * at_hi * is_fixed
    )
    on_entropy = dot(adjoint.x, slope * (has_lo | has_hi)) + on_value * program.entropies(x).sum(1)
    return LimitGradients(on_lo, on_hi, on_entropy / t[:, 0])


def _solve(
    system: System, damping: float, program: Program, stiffness: Tensor, give: Tensor, seeds: Point
) -> tuple[Point, Tensor]:
    """Refinement takes the damping out. Where the system has no solution, each step is as long as the first."""
    solve, springs = program.solver(system, stiffness, give, damping), stiffness.nan_to_num(posinf=0.0)
    x, duals = solve(*seeds)
    floor = _ZERO * joined(*seeds).norm(dim=1)
    for _ in range(_REFINEMENTS):
        pull = seeds.x - program.bend(x) - springs * x - program.C.transposed_times(duals)
        move, step = solve(pull, seeds.duals - program.C.times(x))
        x, duals = x + move, duals + step
        change = torch.maximum(
            *(ratio(own.norm(dim=1), whole.norm(dim=1) + floor) for own, whole in ((move, x), (step, duals)))
        )
        if bool((change <= _SETTLED).all()):
            break
    is_broken = ~joined(x, duals).isfinite().all(1)
    return Point(x, duals), torch.where(is_broken, 1.0 * joined(*seeds).isfinite().all(1), change)
