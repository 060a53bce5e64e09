"""Proofs that a program has no solution: Farkas's ray, or a direction of endless descent."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.numerics import INF, TINY, dot, ratio, roundoff
from ...._core.tuning import LEAST_BACKWARD_ERROR
from ..intake import Prepared
from ..linear.matrices import joined, stacked
from ..program import FAR, Point, Program

_CUTOFFS = 0.0, 1e-13, 1e-10, 1e-7, 1e-4
"""A ray is tried without the entries under each of these shares of its largest, which may be noise."""


def elastic(program: Program, give: Tensor) -> Program:
    """Its solution violates the rows as little as it can, and its duals are then Farkas's ray."""
    return replace(program.with_objective(torch.zeros_like(program.q)), give=give)


def recession(program: Program) -> Program:
    """Its solution is the steepest direction in which the objective falls for ever, or 0."""
    is_held = (program.has_lo | program.has_hi) & (program.entropy is not None)
    zeros = torch.zeros_like(program.q)
    return replace(
        program.with_objective(program.q, 1.0),
        C=stacked(program.C, program.Q),
        rhs=joined(program.rhs * (program.rhs >= FAR), zeros),
        is_equation=joined(program.is_equation, zeros == 0),
        lo=program.lo.masked_fill(program.has_lo | is_held, 0.0),
        hi=program.hi.masked_fill(program.has_hi | is_held, 0.0),
    )


def infeasibility_error(program: Program, duals: Tensor, allowed: float) -> Tensor:
    """The backward error under which `duals` prove that no point is feasible; `inf` if they do not.

    No point within the limits may bring their sum of the rows down to 0, even with `rhs` moved as far as
    is allowed.
    """
    errors = []
    for ray in _cleaned(program.admitted(Point(program.q, duals)).duals):
        slope, terms = program.C.transposed_times(ray), program.C.magnitudes().transposed_times(ray.abs())
        slopes = torch.stack([slope - program.rounding * terms, slope + program.rounding * terms])
        ends = torch.where(slopes > 0, program.lo, program.hi) * (slopes != 0)
        least, is_open = (slopes * ends).amin(0), (ends.abs() >= FAR).any(0)
        size = ratio(slope.abs(), terms) + program.rounding
        strict = least.masked_fill(is_open, -INF), torch.zeros_like(size)
        is_moved = (size <= LEAST_BACKWARD_ERROR) & (least < 0) | is_open & (size <= LEAST_BACKWARD_ERROR)
        for own, change in strict, (strict[0].masked_fill(is_moved, 0.0), size * is_moved):
            margin = own.sum(1) - dot(ray, program.rhs)
            doubt = (allowed / 4 + roundoff(sum(program.C.shape))) * (
                own.abs().sum(1) + dot(ray.abs(), program.rhs.abs())
            )
            errors.append(torch.where(margin > doubt + TINY, change.amax(1), INF))
    return torch.stack(errors).amin(0)


def unboundedness_error(prepared: Prepared, direction: Tensor) -> Tensor:
    """The backward error under which the objective falls for ever along `direction`; `inf` if it does not."""
    cone, errors = recession(prepared.program), []
    for ray in _cleaned(
        direction.nan_to_num(0.0).clamp(cone.lo, cone.hi) * (prepared.curvature.modulus <= 0)
    ):
        excess, terms = cone.C.times(ray) * (cone.rhs < FAR), cone.C.magnitudes().times(ray.abs())
        change = torch.where(cone.is_equation, excess.abs(), excess) + cone.rounding * terms
        size = pad(ratio(change, terms), (0, 1)).amax(1)
        falls = dot(cone.q, ray) < -prepared.allowed * dot(cone.q.abs(), ray.abs()) - TINY
        errors.append(torch.where(falls & (size <= prepared.allowed), size, INF))
    return torch.stack(errors).amin(0)


def _cleaned(ray: Tensor) -> list[Tensor]:
    ray = ratio(ray, pad(ray.abs(), (0, 1)).amax(1, keepdim=True))
    return [ray * (ray.abs() > max(cutoff, 1e-100)) for cutoff in _CUTOFFS]
