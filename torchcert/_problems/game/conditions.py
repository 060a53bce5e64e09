"""A game's linearised equilibrium conditions, for Newton steps and for derivatives on the support.

The unknowns are the changes of the two strategies and of the two players' values. An action's equation
is `w (change of its payoff - change of the value) = tau (change of its probability)`: `(w, tau)` is
proportional to `(probability, temperature)` under a temperature, and else `(1, 0)` on the support and
`(0, 1)` off it.
"""

import torch
from torch import Tensor

from ..._core.numerics import INF
from .certifier import Player


def coefficients(player: Player, strategy: Tensor, payoffs: Tensor) -> tuple[Tensor, Tensor]:
    """`w` and `tau` per action, for payoffs of unit range."""
    if player.entropic:
        return strategy / (strategy + player.temperature), player.temperature / (
            strategy + player.temperature
        )
    regret = payoffs.masked_fill(~player.legal, -INF).amax(-1, keepdim=True) - payoffs
    w = ((strategy > regret) & player.legal).double()
    return w, 1 - w


def jacobian(matrix: Tensor, rows: tuple[Tensor, Tensor], cols: tuple[Tensor, Tensor]) -> Tensor:
    """The conditions' matrix, given each player's `(w, tau)`."""
    size, n = rows[0].shape
    m = cols[0].shape[1]
    system = rows[0].new_zeros(size, n + m + 2, n + m + 2)
    system[:, :n, n : n + m] = rows[0][:, :, None] * matrix
    system[:, n : n + m, :n] = -cols[0][:, :, None] * matrix.mT
    system.diagonal(dim1=1, dim2=2)[:, : n + m] = -torch.cat([rows[1], cols[1]], 1)
    system[:, :n, -2], system[:, n : n + m, -1] = -rows[0], -cols[0]
    system[:, -2, :n], system[:, -1, n : n + m] = 1.0, 1.0
    return system
