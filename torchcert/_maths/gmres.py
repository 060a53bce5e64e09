"""Restarted GMRES on a batch, for systems that are not symmetric."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import left_product, ratio, right_product
from .linear import Map

_BASIS_ENTRIES, _SHORTEST_CYCLE, _LONGEST_CYCLE = 2**23, 40, 300
_STALLED = 0.7
"""A cycle that leaves more of its residual than this is the last."""


class Solved(NamedTuple):
    solution: Tensor
    is_reached: Tensor


def gmres(apply: Map, rhs: Tensor, goal: Tensor, most_steps: int) -> Solved:
    """Solve `apply(x) = rhs` per instance, to a residual of norm `goal`."""
    cycle = min(max(_BASIS_ENTRIES // rhs.numel(), _SHORTEST_CYCLE), _LONGEST_CYCLE, rhs.shape[1])
    solution, residual, size = torch.zeros_like(rhs), rhs, rhs.norm(dim=-1)
    is_running = size > goal
    while most_steps > 0 and bool(is_running.any()):
        change, steps = _cycle(apply, residual * is_running[:, None], goal / 2, min(cycle, most_steps))
        solution, most_steps = solution + change, most_steps - steps
        residual = rhs - apply(solution)
        before, size = size, residual.norm(dim=-1)
        is_running = is_running & (size > goal) & (size < _STALLED * before)
    return Solved(solution, size <= goal)


def _cycle(apply: Map, rhs: Tensor, goal: Tensor, most_steps: int) -> tuple[Tensor, int]:
    size, count = rhs.norm(dim=-1, keepdim=True), len(rhs)
    basis = rhs.new_empty(most_steps + 1, *rhs.shape).movedim(0, 1)
    hessenberg = rhs.new_zeros(count, most_steps + 1, most_steps)
    normal = rhs.new_zeros(count, most_steps + 1)  # to the Hessenberg matrix's columns; it gives the residual
    basis[:, 0], normal[:, 0], steps = ratio(rhs, size), 1.0, 0
    while steps < most_steps:
        is_running = size > goal[:, None] * normal.norm(dim=-1, keepdim=True)
        if not bool(is_running.any()):
            break
        known, image = basis[:, : steps + 1], apply(basis[:, steps]) * is_running
        column = hessenberg[:, : steps + 1, steps]
        for _ in range(2):  # once leaves it far from orthogonal
            shares = right_product(known, image)
            image = image - left_product(shares, known)
            column += shares
        length = torch.where(is_running, image.norm(dim=-1, keepdim=True).clamp(min=1e-100), 1.0)
        basis[:, steps + 1], hessenberg[:, steps + 1, steps] = image / length, length[:, 0]
        normal[:, steps + 1] = -(normal[:, : steps + 1] * column).sum(-1) / length[:, 0]
        steps += 1
    q, r = torch.linalg.qr(hessenberg[:, : steps + 1, :steps])
    weights = torch.linalg.solve_triangular(r, (size * q[:, 0])[..., None], upper=True)[..., 0]
    return left_product(weights.nan_to_num(0.0, 0.0, 0.0), basis[:, :steps]), max(steps, 1)
