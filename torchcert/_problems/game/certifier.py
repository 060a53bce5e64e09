"""The game certifier: each player's guarantee against the other's best reply."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..._core.numerics import INF, dot, entropy, roundoff, safe_log
from ..._costs.dense import DenseCost
from ..._driver.certificate import Certificate
from .records import Solution


@dataclass(frozen=True)
class Player:
    legal: Tensor
    temperature: Tensor
    """`(batch, 1)`"""
    entropic: bool
    """Whether the temperature is above 0; the same for the whole batch."""

    def best_value(self, payoffs: Tensor) -> Tensor:
        """The most that this player can get from `payoffs`, entropy included."""
        payoffs = torch.where(self.legal, payoffs, -INF)
        top = payoffs.amax(-1)
        if not self.entropic:
            return top
        top = top.detach()
        return top + self.temperature[:, 0] * ((payoffs - top[:, None]) / self.temperature).logsumexp(-1)

    def scaled(self, scale: Tensor) -> Self:
        """The same player, with payoffs in units of `scale`."""
        return replace(self, temperature=self.temperature / scale[:, None])

    def most_entropy(self) -> Tensor:
        return self.legal.sum(-1).double().log()

    def uniform(self) -> Tensor:
        return self.legal / self.legal.sum(-1, keepdim=True, dtype=torch.float64)

    def strategy(self, guess: Tensor) -> Tensor:
        """A distribution on the legal actions from anything at all."""
        weights = guess.double().nan_to_num(0.0, 0.0, 0.0).clamp(0.0, 1e100) * self.legal
        weights = torch.where(weights.sum(-1, keepdim=True) > 1e-100, weights, self.legal)
        return weights / weights.sum(-1, keepdim=True)


def certify_strategies(
    payoff: Tensor, players: tuple[Player, Player], row: Tensor, col: Tensor
) -> Certificate[Solution]:
    """Bounds from two distributions. `payoff` is finite, even on illegal actions."""
    maximiser, minimiser = players
    signed, absolute = (DenseCost(matrix, row.new_zeros(1)) for matrix in (payoff, payoff.detach().abs()))
    row_payoffs, col_losses = signed.apply(col), signed.transposed().apply(row)
    row_bonus, col_bonus = (p.temperature[:, 0] * entropy(x) for p, x in zip(players, (row, col)))
    with torch.no_grad():
        # Per action, so that a huge payoff that nobody plays costs nothing. The factor also covers the
        # strategies not summing exactly to 1.
        error = 2 * roundoff(row.shape[1] + col.shape[1])
        row_error, col_error = error * absolute.apply(col), error * absolute.transposed().apply(row)
        temperatures = (maximiser.temperature + minimiser.temperature)[:, 0]
        allowance = (
            error * temperatures * (1 + 2 * safe_log(row.new_full((), max(payoff.shape[1:])))) + 1e-300
        )
    upper = maximiser.best_value(row_payoffs + row_error) - col_bonus
    lower = row_bonus - minimiser.best_value(col_error - col_losses)
    allowance = allowance + roundoff(0) * (upper.abs() + lower.abs()).detach()
    row_gains, col_gains = (
        torch.where(maximiser.legal, row_payoffs, -INF),
        torch.where(minimiser.legal, -col_losses, -INF),
    )
    exploitable = (row_gains.amax(-1) + col_gains.amax(-1)).clamp(min=0.0)
    return Certificate(
        Solution(row, col, exploitable, row_gains=row_gains, col_gains=col_gains),
        value=dot(row, row_payoffs) + row_bonus - col_bonus,
        lower=lower - allowance,
        upper=upper + allowance,
        allowance=2 * allowance + 2 * dot(row, row_error).detach(),
    )


def exploitability(payoff: Tensor, players: tuple[Player, Player], row: Tensor, col: Tensor) -> Tensor:
    """Of non-negative weights on the legal actions. It is no bound."""
    matrix = DenseCost(payoff, row)
    gains = (
        matrix.apply(col) / col.sum(-1, keepdim=True),
        matrix.transposed().apply(row) / -row.sum(-1, keepdim=True),
    )
    return players[0].best_value(gains[0]) + players[1].best_value(gains[1])
