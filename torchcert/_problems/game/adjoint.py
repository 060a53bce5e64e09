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
from .records import Pair

_FACTORISED_ACTIONS = 48
"""Beyond this, conjugate gradients are quicker."""
_LEAST_SPREAD = 1e-12
_DAMPING = 1e-13
"""Above the rounding of a curvature, and below that of any game that is not degenerate."""


def solve_adjoint(
    payoffs: Payoffs,
    players: tuple[Player, Player],
    strategies: tuple[Tensor, Tensor],
    cotangents: tuple[Tensor, Tensor],
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    """`alpha = J_row (on_row - A beta)` and `beta = J_col (on_col + A^T alpha)`, with the replies' `J`."""
    if not all(player.entropic for player in players):
        return OnSupports(payoffs, players, strategies, settings.dtype).adjoint(cotangents)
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


class OnSupports:
    """The conditions of a game with a cold player, in units of the payoffs that are played.

    Those may be far smaller than the others.
    """

    def __init__(
        self, payoffs: Payoffs, players: tuple[Player, Player], strategies: Pair, dtype: torch.dtype
    ) -> None:
        (row, col), given = strategies, payoffs.unit_range(torch.float64)
        matrix = given - dot(row, right_product(given, col))[:, None, None]
        error = max(2 * unit(dtype), STRATEGY_ERROR)
        played = (
            _is_played(players[0], row, matrix, col, error),
            _is_played(players[1], col, -matrix.mT, row, error),
        )
        is_paid = played[0][:, :, None] & played[1][:, None]
        matrix = matrix * is_paid
        spread = (row[:, :, None] * matrix.abs()).sum(1).amax(-1)
        spread = spread + (col[:, None] * matrix.abs()).sum(2).amax(-1)
        spread = torch.where(spread > _LEAST_SPREAD, spread, 1.0)
        errors = (STRATEGY_ERROR * matrix.abs() + PIVOT_CRUMB * given.abs()) * is_paid / spread[:, None, None]
        self.scale, self.played, self.rows = payoffs.scale * spread, torch.cat(played, 1), row.shape[1]
        rows, cols = (
            coefficients(p.scaled(self.scale), x * own, torch.zeros_like(x))
            for p, x, own in zip(players, strategies, played)
        )
        self.system = jacobian(matrix / spread[:, None, None], rows, cols).mT
        self.weights = torch.cat([rows[0], cols[0]], 1)
        self.doubts = self.weights * torch.cat([right_product(errors, col), left_product(row, errors)], 1)

    def adjoint(self, cotangents: Pair) -> Pair:
        rhs = self._right_side(cotangents)
        adjoint = solve_by_lu(self.system, rhs)
        # A game is degenerate if the rounding of its payoffs would move its equilibrium far. It then has no
        # derivative, and the least-norm solution is a finite one of its candidates.
        shift = dot(adjoint[:, :-2].abs(), self.doubts + PIVOT_CRUMB)
        singular = ~(shift <= DEGENERATE_SHIFT * rhs.abs().amax(-1)) & rhs.isfinite().all(-1)
        if bool(singular.any()):
            inverse = torch.linalg.pinv(self.system[singular], rtol=1e-8)
            adjoint[singular] = right_product(inverse, rhs[singular])
        return self._per_player(adjoint)

    def damped_adjoint(self, cotangents: Pair) -> Pair:
        """For a Newton step, which has to be long and uphill in a direction without curvature."""
        damping = torch.nn.functional.pad(_DAMPING * self.weights, (0, 2)).diag_embed()
        return self._per_player(solve_by_lu(self.system - damping, self._right_side(cotangents)))

    def _right_side(self, cotangents: Pair) -> Tensor:
        return torch.nn.functional.pad(torch.where(self.played, torch.cat(cotangents, 1), 0.0), (0, 2))

    def _per_player(self, solution: Tensor) -> Pair:
        adjoint = -solution[:, :-2] * self.weights / self.scale[:, None]
        return adjoint[:, : self.rows], adjoint[:, self.rows :]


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
