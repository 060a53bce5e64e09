"""Derivatives of an equilibrium, from its conditions; see docs/gradients.md."""

import torch
from torch import Tensor

from ..._solve.linear import conjugate_gradients, differentiable_solve, report_backward, solve_by_lu
from ..._solve.numerics import INF, dot, entropy, left_product, right_product, safe_log
from ..._solve.settings import Settings
from .certifier import Player
from .conditions import coefficients, jacobian
from .intake import Payoffs
from .records import Cotangents, Gradients, Solution

_FACTORISED_ACTIONS = 48
"""Beyond this, conjugate gradients are quicker."""

_SINGULAR = 1e6
"""An adjoint this many times its cotangent comes from a degenerate game."""


def pull_back(
    payoffs: Payoffs,
    players: tuple[Player, Player],
    solution: Solution,
    cotangents: Cotangents,
    settings: Settings,
) -> Gradients:
    """Gradients for instances on one route."""
    row, col, payoff = solution.row.double(), solution.col.double(), payoffs.matrix
    on_value, on_row, on_col = (
        torch.zeros_like(like) if seed is None else seed.double()
        for seed, like in ((cotangents.value, row[:, 0]), (cotangents.row, row), (cotangents.col, col))
    )
    # The gradient in the payoffs is `towards_row col^T + row towards_col^T`.
    towards_row, towards_col = on_value[:, None] * row, torch.zeros_like(col)
    row_temperature, col_temperature = on_value * entropy(row), -on_value * entropy(col)
    if cotangents.exploitability is not None:
        matrix, weight = payoff.double(), cotangents.exploitability.double()[:, None]
        best_row = _best_action(players[0], right_product(matrix, col))
        best_col = _best_action(players[1], -left_product(row, matrix))
        on_row = on_row - weight * right_product(matrix, best_col)
        on_col = on_col + weight * left_product(best_row, matrix)
        towards_row, towards_col = towards_row + weight * best_row, towards_col - weight * best_col
    if any(seed is not None for seed in cotangents._replace(value=None)):
        if all(player.entropic for player in players):
            centred = payoff.double() - payoffs.centre[:, None, None]
            alpha, beta = _smooth_adjoint(centred, players, (row, col), (on_row, on_col), settings)
        else:
            alpha, beta = _support_adjoint(payoffs, players, (row, col), (on_row, on_col))
        towards_row, towards_col = towards_row + alpha, towards_col - beta
        row_temperature = row_temperature - dot(alpha, safe_log(row))
        col_temperature = col_temperature - dot(beta, safe_log(col))
    left, right = torch.stack([towards_row, row], 2), torch.stack([col, towards_col], 1)
    return Gradients(left.to(payoff.dtype) @ right.to(payoff.dtype), row_temperature, col_temperature)


def _best_action(player: Player, payoffs: Tensor) -> Tensor:
    index = payoffs.masked_fill(~player.legal, -INF).argmax(-1)
    return torch.nn.functional.one_hot(index, payoffs.shape[-1]).double()


def _smooth_adjoint(
    matrix: Tensor,
    players: tuple[Player, Player],
    strategies: tuple[Tensor, Tensor],
    cotangents: tuple[Tensor, Tensor],
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    """Solve `alpha = J_row (on_row - A beta)` and `beta = J_col (on_col + A^T alpha)`.

    Each `J` is the Jacobian of a player's softmax.
    """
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
            return conjugate_gradients(lambda p, _: apply(p), rhs, lambda r: r, settings)
        factor = (matrix - right_product(matrix, col)[:, :, None]) * root[:, None]
        factor = (factor - left_product(row, factor)[:, None]) * (row / players[0].temperature).sqrt()[
            :, :, None
        ]
        gram = factor.mT @ factor
        gram.diagonal(dim1=1, dim2=2).add_(1.0)
        solution, info = torch.linalg.solve_ex(gram, rhs)
        report_backward(info > 0, settings)
        return solution

    rhs = lower(cotangents[1] + left_product(row_jacobian(cotangents[0]), matrix))
    beta = lift(differentiable_solve(solve, apply, rhs))
    return row_jacobian(cotangents[0] - right_product(matrix, beta)), beta


def _support_adjoint(
    payoffs: Payoffs,
    players: tuple[Player, Player],
    strategies: tuple[Tensor, Tensor],
    cotangents: tuple[Tensor, Tensor],
) -> tuple[Tensor, Tensor]:
    (row, col), scale = strategies, payoffs.scale
    matrix, scaled = payoffs.unit_range(torch.float64), (player.scaled(scale) for player in players)
    gains = right_product(matrix, col), -left_product(row, matrix)
    rows, cols = (coefficients(*side) for side in zip(scaled, strategies, gains))
    system = jacobian(matrix, rows, cols).mT
    rhs = torch.cat([*cotangents, row.new_zeros(len(row), 2)], 1)
    adjoint = solve_by_lu(system, rhs)
    # A degenerate game has no derivative; the least-norm solution is a finite one of its candidates.
    singular = ~(adjoint.abs().amax(-1) <= _SINGULAR * rhs.abs().amax(-1)) & rhs.isfinite().all(-1)
    if bool(singular.any()):
        inverse = torch.linalg.pinv(system[singular], rtol=1e-8)
        adjoint[singular] = right_product(inverse, rhs[singular])
    n = row.shape[1]
    return -adjoint[:, :n] * rows[0] / scale[:, None], -adjoint[:, n:-2] * cols[0] / scale[:, None]
