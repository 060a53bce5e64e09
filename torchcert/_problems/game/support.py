"""Finish a Nash equilibrium exactly: guess its support, and pivot from there or solve its linear system."""

import torch
from torch import Tensor

from ..._core.batch import expand
from ..._core.numerics import INF, dot, left_product, right_product
from ..._maths.tableau import Tableau
from .certifier import Player
from .intake import Payoffs
from .records import Finished

_CRUMB = 1e-15
"""A smaller probability is the rounding of a degenerate zero."""

_REFINEMENTS = 4
"""Each takes out more of the damping that a degenerate support needs."""


def solve_by_pivots(payoffs: Payoffs, players: tuple[Player, Player], row: Tensor, col: Tensor) -> Finished:
    """An equilibrium, not normalised, unless the pivots fail."""
    matrix = payoffs.unit_range(torch.float64)
    gains = right_product(matrix, col), -left_product(row, matrix)
    merits = torch.cat([_merits(*side) for side in zip(players, (row, col), gains)], 1)
    legal = torch.cat([player.legal for player in players], 1)
    solved = Tableau.of(matrix, legal).solve(merits)
    return Finished(*solved.strategies(), solved.pivots)


def solve_on_support(
    matrix: Tensor, players: tuple[Player, Player], row: Tensor, col: Tensor
) -> tuple[Tensor, Tensor]:
    """The nearest strategies that make each player indifferent among the actions that it seems to play.

    `matrix` has unit range. A wrong guess shows as negative entries, or in the gap.
    """
    rows, row_played = _played(players[0], row, right_product(matrix, col))
    cols, col_played = _played(players[1], col, -left_product(row, matrix))
    instances = torch.arange(len(row), device=row.device)[:, None, None]
    block = expand(matrix, len(row))[instances, rows[:, :, None], cols[:, None]]
    x, y = row.gather(1, rows) * row_played, col.gather(1, cols) * col_played
    block = (
        (block - dot(x, right_product(block, y))[:, None, None])
        * row_played[:, :, None]
        * col_played[:, None]
    )

    # `system @ (y, -value) = (0, 1)`, and its transpose holds for `x`.
    system = torch.nn.functional.pad(block / (block.abs().amax((1, 2), keepdim=True) + 1e-300), (0, 1, 0, 1))
    system[:, :-1, -1], system[:, -1, :-1] = row_played, col_played
    gram = system.mT @ system
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += 1e-15 * diagonal.sum(-1, keepdim=True)
    factor = torch.linalg.cholesky_ex(gram).L
    x, y = (torch.nn.functional.pad(strategy, (0, 1)) for strategy in (x, y))
    for _ in range(_REFINEMENTS):
        row_residual, col_residual = left_product(x, system), right_product(system, y)
        row_residual[:, -1], col_residual[:, -1] = row_residual[:, -1] - 1, col_residual[:, -1] - 1
        both = torch.stack([row_residual, left_product(col_residual, system)], -1)
        multiplier, change = torch.cholesky_solve(both, factor).unbind(-1)
        x, y = x - right_product(system, multiplier), y - change
    return _spread(x[:, :-1] * row_played, rows, row), _spread(y[:, :-1] * col_played, cols, col)


def _played(player: Player, strategy: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """As many actions as the largest support has, most likely first, and which of them are in this one."""
    merit = _merits(player, strategy, gains).nan_to_num(-INF)
    merit, actions = merit.topk(max(1, int((merit > 0).sum(-1).max())), -1)
    return actions, (merit > 0).double()


def _merits(player: Player, strategy: Tensor, gains: Tensor) -> Tensor:
    """Positive for the actions that seem to be played."""
    gains = torch.where(player.legal, gains, -INF)
    return strategy - (gains.amax(-1, keepdim=True) - gains)


def _spread(probabilities: Tensor, actions: Tensor, like: Tensor) -> Tensor:
    return torch.zeros_like(like).scatter_(1, actions, probabilities * (probabilities.abs() > _CRUMB))
