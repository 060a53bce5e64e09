"""How an equilibrium answers a change in its players' gains. It gives derivatives, and Newton's steps."""

import torch
from torch import Tensor

from ..._core.numerics import INF, dot, left_product, right_product, unit
from ..._core.settings import Settings
from ..._core.tuning import DEGENERATE_SHIFT, PIVOT_CRUMB, STRATEGY_ERROR
from ..._maths.linear import conjugate_gradients, differentiable_solve, report_backward, solve_by_lu
from .certifier import Player
from .conditions import coefficients, jacobian
from .intake import Payoffs

_FACTORISED_ACTIONS = 48
"""Beyond this, conjugate gradients are quicker."""
_LEAST_SPREAD = 1e-12


def solve_adjoint(
    payoffs: Payoffs,
    players: tuple[Player, Player],
    strategies: tuple[Tensor, Tensor],
    cotangents: tuple[Tensor, Tensor],
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    """`alpha = J_row (on_row - A beta)` and `beta = J_col (on_col + A^T alpha)`, with the replies' `J`."""
    if not all(player.entropic for player in players):
        return _support_adjoint(payoffs, players, strategies, cotangents, settings.dtype)
    centred = payoffs.matrix.double() - payoffs.centre[:, None, None]
    return _smooth_adjoint(centred, players, strategies, cotangents, settings)


def _smooth_adjoint(
    matrix: Tensor,
    players: tuple[Player, Player],
    strategies: tuple[Tensor, Tensor],
    cotangents: tuple[Tensor, Tensor],
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    row, col = strategies

    def row_jacobian(vector: Tensor) -> Tensor:
        return row * (vector - dot(row, vector)[:, None]) / players[0].temperature

    # In the variable beta / sqrt(col / temperature), the system is the identity plus a Gram matrix.
    root = (col.clamp(min=1e-300) / players[1].temperature).sqrt()

    def lift(vector: Tensor) -> Tensor:
        return root * vector - col * (root * vector).sum(-1, keepdim=True)

    def lower(vector: Tensor) -> Tensor:
        return root * (vector - dot(col, vector)[:, None])

    def apply(vector: Tensor) -> Tensor:
        return vector + lower(left_product(row_jacobian(right_product(matrix, lift(vector))), matrix))

    def solve(rhs: Tensor) -> Tensor:
        if col.shape[1] > _FACTORISED_ACTIONS:
            return conjugate_gradients(
                lambda p, _: apply(p), rhs, lambda r: r, settings._replace(double=True)
            )
        factor = (matrix - right_product(matrix, col)[:, :, None]) * root[:, None]
        factor = (factor - left_product(row, factor)[:, None]) * (row / players[0].temperature).sqrt()[
            :, :, None
        ]
        gram = factor.mT @ factor
        gram.diagonal(dim1=1, dim2=2).add_(1.0)
        solution, info = torch.linalg.solve_ex(gram, rhs)
        report_backward(info > 0, settings)
        return solution

    on_row, on_col = cotangents
    beta = lift(
        differentiable_solve(solve, apply, lower(on_col + left_product(row_jacobian(on_row), matrix)))
    )
    return row_jacobian(on_row - right_product(matrix, beta)), beta


def _support_adjoint(
    payoffs: Payoffs,
    players: tuple[Player, Player],
    strategies: tuple[Tensor, Tensor],
    cotangents: tuple[Tensor, Tensor],
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """In units of the payoffs that are played, which may be far smaller than the others."""
    (row, col), given = strategies, payoffs.unit_range(torch.float64)
    matrix = given - dot(row, right_product(given, col))[:, None, None]
    error = max(2 * unit(dtype), STRATEGY_ERROR)
    played = (
        _is_played(players[0], row, matrix, col, error),
        _is_played(players[1], col, -matrix.mT, row, error),
    )
    is_paid = played[0][:, :, None] & played[1][:, None]
    matrix = matrix * is_paid
    spread = (row[:, :, None] * matrix.abs()).sum(1).amax(-1) + (col[:, None] * matrix.abs()).sum(2).amax(-1)
    spread = torch.where(spread > _LEAST_SPREAD, spread, 1.0)
    errors = (STRATEGY_ERROR * matrix.abs() + PIVOT_CRUMB * given.abs()) * is_paid / spread[:, None, None]
    matrix, scale = matrix / spread[:, None, None], payoffs.scale * spread
    rows, cols = (
        coefficients(p.scaled(scale), x * own, torch.zeros_like(x))
        for p, x, own in zip(players, strategies, played)
    )
    system = jacobian(matrix, rows, cols).mT
    seeds = (torch.where(own, seed, 0.0) for own, seed in zip(played, cotangents))
    rhs = torch.cat([*seeds, row.new_zeros(len(row), 2)], 1)
    adjoint = solve_by_lu(system, rhs)
    # A game is degenerate if the rounding of its payoffs would move its equilibrium far. It then has no
    # derivative, and the least-norm solution is a finite one of its candidates.
    doubts = torch.cat([rows[0] * right_product(errors, col), cols[0] * left_product(row, errors)], 1)
    shift = dot(adjoint[:, :-2].abs(), doubts + PIVOT_CRUMB)
    singular = ~(shift <= DEGENERATE_SHIFT * rhs.abs().amax(-1)) & rhs.isfinite().all(-1)
    if bool(singular.any()):
        inverse = torch.linalg.pinv(system[singular], rtol=1e-8)
        adjoint[singular] = right_product(inverse, rhs[singular])
    n = row.shape[1]
    return -adjoint[:, :n] * rows[0] / scale[:, None], -adjoint[:, n:-2] * cols[0] / scale[:, None]


def _is_played(player: Player, strategy: Tensor, matrix: Tensor, other: Tensor, error: float) -> Tensor:
    """An action is ruled out only by a regret that the errors of the `other` strategy cannot explain.

    A rare action with large payoffs would otherwise be lost to that strategy's rounding.
    """
    if player.entropic:
        return strategy > 0
    errors = (error * other + PIVOT_CRUMB) * (other > 0)
    gains, doubts = right_product(matrix, other), right_product(matrix.abs(), errors)
    best = (gains - doubts).masked_fill(~player.legal, -INF).amax(-1, keepdim=True)
    return (strategy > (best - gains - doubts).relu()) & player.legal
