"""Derivatives of an equilibrium, from its conditions; see docs/gradients.md."""

import torch
from torch import Tensor

from ..._core.numerics import INF, dot, entropy, left_product, right_product, safe_log
from ..._core.settings import Settings
from ..._core.tuning import LIGHT_ACTION
from .adjoint import solve_adjoint
from .certifier import Player
from .intake import Payoffs
from .records import Cotangents, Gradients, Pair, Solution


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
    if any(seed is not None for seed in cotangents[3:]):
        matrix = payoff.double()
        on_row_gains, on_col_gains = (
            torch.zeros_like(like) if seed is None else seed * player.legal
            for seed, like, player in zip(cotangents[4:], (row, col), players)
        )
        if cotangents.exploitability is not None:
            weight = cotangents.exploitability.double()[:, None]
            on_row_gains = on_row_gains + weight * _best_action(players[0], right_product(matrix, col))
            on_col_gains = on_col_gains + weight * _best_action(players[1], -left_product(row, matrix))
        on_row, on_col = (
            on_row - right_product(matrix, on_col_gains),
            on_col + left_product(on_row_gains, matrix),
        )
        towards_row, towards_col = towards_row + on_row_gains, towards_col - on_col_gains
    if any(seed is not None for seed in cotangents._replace(value=None)):
        alpha, beta = _adjoint(payoffs, players, (row, col), (on_row, on_col), settings)
        towards_row, towards_col = towards_row + alpha, towards_col - beta
        row_temperature = row_temperature - dot(alpha, safe_log(row))
        col_temperature = col_temperature - dot(beta, safe_log(col))
    left, right = torch.stack([towards_row, row], 2), torch.stack([col, towards_col], 1)
    return Gradients(left.to(payoff.dtype) @ right.to(payoff.dtype), row_temperature, col_temperature)


def _adjoint(
    payoffs: Payoffs, players: tuple[Player, Player], strategies: Pair, seeds: Pair, settings: Settings
) -> Pair:
    """A logarithm's cotangent at a light action would swamp the solve, so its part is taken first."""
    if not any(player.entropic for player in players):
        return solve_adjoint(payoffs, players, strategies, seeds, settings)
    centred = payoffs.matrix.double() - payoffs.centre[:, None, None]
    light = [own * (x < LIGHT_ACTION) * p.entropic for p, x, own in zip(players, strategies, seeds)]
    alpha, beta = (
        x * (own - dot(x, own)[:, None]) / p.temperature if p.entropic else own
        for p, x, own in zip(players, strategies, light)
    )
    rest = (
        seeds[0] - light[0] - right_product(centred, beta),
        seeds[1] - light[1] + left_product(alpha, centred),
    )
    found = solve_adjoint(payoffs, players, strategies, rest, settings)
    return found[0] + alpha, found[1] + beta


def _best_action(player: Player, payoffs: Tensor) -> Tensor:
    index = payoffs.masked_fill(~player.legal, -INF).argmax(-1)
    return torch.nn.functional.one_hot(index, payoffs.shape[-1]).double()
