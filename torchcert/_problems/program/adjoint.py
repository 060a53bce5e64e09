"""The derivative of a program's solution, from its optimality conditions on the active constraints."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import take, where
from ..._core.numerics import dot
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


def solve_adjoint(
    given: Program, solution: Point, on_x: Tensor, on_duals: Tensor, needs_duals: bool
) -> tuple[Adjoint, Tensor]:
    """Also says where it has failed. What has no value there, since it is not unique, is 0."""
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
    changes = infinite_where(joined(*seeds).any(1, keepdim=True).expand(-1, 2))
    found, judged = Point(*map(torch.zeros_like, point)), slice(1 + needs_duals)
    for system, damping in product(program.systems(), (1e-9, 0.0)):
        for rows in (changes[:, judged].amax(1) > _SETTLED).nonzero()[:, 0].split(system.instances_at_once):
            if len(rows):
                own, moved = _solve(system, damping, judged, *take((program, stiffness, give, seeds), rows))
                is_better = moved[:, judged].amax(1) < changes[rows, judged].amax(1) / 2
                for whole, part in zip((*found, changes), (*own, moved)):
                    whole[rows] = where(is_better, part, whole[rows])
    is_flat, is_loose = (changes > _BEARABLE).unbind(1)
    x, duals = (
        found.x.masked_fill(is_flat[:, None], 0.0),
        where(is_flat | (is_loose & on_duals.any(1)), 0.0 * on_duals, found.duals),
    )
    adjoint = units.given(Point(x / units.value[:, None], duals / units.value[:, None]))
    reaction = (on_x - given.bend(adjoint.x) - given.C.transposed_times(adjoint.duals)) * ~is_flat[:, None]
    return Adjoint(*adjoint, reaction, given.slope(solution)), is_flat | (is_loose & needs_duals)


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
    system: System,
    damping: float,
    judged: slice,
    program: Program,
    stiffness: Tensor,
    give: Tensor,
    seeds: Point,
) -> tuple[Point, Tensor]:
    """With the last correction's share of each part. Without a solution, each is as long as the first."""
    solve, springs = program.solver(system, stiffness, give, damping), stiffness.nan_to_num(posinf=0.0)
    (x, duals), floor = solve(*seeds), _ZERO * joined(*seeds).norm(dim=1)
    for _ in range(_REFINEMENTS):
        pull = seeds.x - program.bend(x) - springs * x - program.C.transposed_times(duals)
        move, step = solve(pull, seeds.duals - program.C.times(x))
        x, duals = x + move, duals + step
        changes = torch.stack(
            [move.norm(dim=1) / (x.norm(dim=1) + floor), step.norm(dim=1) / (duals.norm(dim=1) + floor)], 1
        )
        if bool((changes[:, judged] <= _SETTLED).all()):
            break
    # A cotangent that is not finite is passed on, as autograd would.
    return Point(x, duals), torch.where(floor.isfinite()[:, None], changes.nan_to_num(1.0), 0.0)
