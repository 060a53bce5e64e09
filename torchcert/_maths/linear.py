"""Linear solves: the symmetric positive definite ones of the implicit backward, and general ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.numerics import dot, ratio
from .._core.report import complain
from .._core.settings import Settings

Map = Callable[[Tensor], Tensor]

_CHECK_INTERVAL = 4

_LARGEST_BATCHED_LU = 128
"""From 150 on, a batch fails or hangs in MKL once `torch.set_num_threads` has been called."""


def solve_by_lu(matrices: Tensor, rhs: Tensor) -> Tensor:
    """A vector per instance. That of a singular matrix is not finite."""
    return Factorised(matrices).solve(rhs)


class Factorised:
    """Matrices that are solved with more than once."""

    def __init__(self, matrices: Tensor) -> None:
        if matrices.is_cpu and matrices.shape[-1] > _LARGEST_BATCHED_LU:
            self.parts = [torch.linalg.lu_factor_ex(own)[:2] for own in matrices.split(1)]
        else:
            self.parts = [torch.linalg.lu_factor_ex(matrices)[:2]]

    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        sides = zip(self.parts, rhs[..., None].chunk(len(self.parts)))
        return torch.cat([torch.linalg.lu_solve(*own, side, adjoint=transposed) for own, side in sides])[
            ..., 0
        ]


class Fallback(NamedTuple):
    """A direct solve, which takes over from an iteration that needs more than so many steps."""

    steps: int
    solve: Map


def conjugate_gradients(
    apply: Callable[[Tensor, Tensor], Tensor],
    rhs: Tensor,
    precondition: Map,
    settings: Settings,
    *,
    noise: Tensor | float = 0.0,
    fallback: Fallback | None = None,
) -> Tensor:
    """`iterate` to the accuracy of a backward pass, which says so if it falls short."""
    goal, acceptable = (1e-20, 1e-10) if settings.double else (1e-8, 1e-5)
    solution, first, last = iterate(
        apply, rhs, precondition, goal, noise, None if fallback is None else fallback.steps
    )
    if fallback is not None and bool(
        (~(last <= (first * goal).clamp(min=noise)) & rhs.isfinite().all(-1)).any()
    ):
        return fallback.solve(rhs)
    report_backward(~(last <= (first * acceptable).clamp(min=noise)) & rhs.isfinite().all(-1), settings)
    return solution


def iterate(
    apply: Callable[[Tensor, Tensor], Tensor],
    rhs: Tensor,
    precondition: Map,
    shrink: float,
    noise: Tensor | float,
    most_steps: int | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve `S x = rhs` per instance by conjugate gradients; also returns the first and last residual.

    `precondition` is a positive semidefinite `J`; the solution lies in its range. `apply(p, q)` gives
    `S p`, where `p = J q`: systems of the form `J^-1 + H` need no inverse. Residuals are squared `J`-norms.
    The goal is `shrink` times the first, or `noise`, below which a residual is rounding error.
    """
    residual = preimage = rhs
    direction = precondition(rhs)
    first = size = dot(residual, direction)
    goal = (size * shrink).clamp(min=noise)
    solution = torch.zeros_like(rhs)
    for step in range(most_steps or min(10 * rhs.shape[-1] + 20, 5000)):
        active = size > goal
        if step % _CHECK_INTERVAL == 0 and not bool(active.any()):
            break
        image = apply(direction, preimage)
        length = (ratio(size, dot(direction, image)) * active)[:, None]
        solution = solution + length * direction
        residual = residual - length * image
        descent = precondition(residual)
        previous, size = size, dot(residual, descent)
        carry = (ratio(size, previous) * active)[:, None]
        direction, preimage = descent + carry * direction, residual + carry * preimage
    return solution, first, size


def minimal_residuals(apply: Map, rhs: Tensor, shrink: float = 1e-8) -> Tensor:
    """Solve a symmetric system that may be indefinite, by Paige and Saunders's MINRES."""
    left = rhs.norm(dim=-1, keepdim=True)
    goal, basis, zeros, zero = shrink * left, ratio(rhs, left), torch.zeros_like(rhs), torch.zeros_like(left)
    solution = earlier_basis = direction = earlier_direction = zeros
    link, cosine, sine, carried, reach = zero, zero - 1, zero, zero, zero
    for step in range(min(10 * rhs.shape[-1] + 20, 5000)):
        active = left > goal
        if step % _CHECK_INTERVAL == 0 and not bool(active.any()):
            break
        image = apply(basis) - link * earlier_basis
        diagonal = dot(basis, image)[:, None]
        image = image - diagonal * basis
        link = image.norm(dim=-1, keepdim=True)
        beside, pivot = cosine * carried + sine * diagonal, sine * carried - cosine * diagonal
        radius = torch.hypot(pivot, link)
        newest = ratio(basis - beside * direction - reach * earlier_direction, radius)
        reach, carried, cosine, sine = sine * link, -cosine * link, ratio(pivot, radius), ratio(link, radius)
        solution, left = solution + active * cosine * left * newest, sine * left
        earlier_basis, basis, earlier_direction, direction = basis, ratio(image, link), direction, newest
    return solution


def report_backward(failed: Tensor, settings: Settings) -> None:
    if settings.on_fail != "ignore" and (count := int(failed.sum())):
        complain(
            settings.on_fail,
            f"{settings.layer}: the backward linear solve fell short on {count} of {len(failed)} instances, "
            "so their gradients are inexact. Regularise more, or use float64.",
        )


def differentiable_solve(solve: Map, apply: Map, rhs: Tensor, transposed: Map | None = None) -> Tensor:
    """`solve(rhs)`, with the first derivatives of the solution of `apply(x) = rhs`.

    A system that is not symmetric needs the `transposed` solve for those.
    """
    with torch.no_grad():
        solution = solve(rhs)
    if not torch.is_grad_enabled():
        return solution
    return solution + _Solve.apply(rhs - apply(solution), solve, transposed or solve, True)


class _Solve(torch.autograd.Function):
    """`solve(rhs)`, as a linear function of `rhs` alone."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, solve: Map, transposed: Map, is_zero: bool) -> Tensor:
        ctx.solves = transposed, solve
        return torch.zeros_like(rhs) if is_zero else solve(rhs)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None]:
        return _Solve.apply(cotangent, *ctx.solves, False), None, None, None
