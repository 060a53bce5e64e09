"""The certifier of a game tree: each player's guarantee against the other's best reply, found in one pass."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import dot, matrix_total, roundoff, safe_log
from ..._driver.certificate import Certificate
from ..._maths.treeplex import SequenceForm, Span, Treeplex
from ..game.certifier import Player
from .records import Solution


@dataclass(frozen=True)
class TreePlayer(Player):
    """Its strategies are policies, and its entropy is the dilated one."""

    tree: Treeplex

    def best_value(self, payoffs: Tensor, error: float = 0.0) -> Tensor:
        """With `error` per step, each information set's value is rounded up past its own and its sum's."""
        temperature = self.temperature[:, :, None]

        def decide(span: Span, totals: Tensor) -> Tensor:
            value = totals.amax(-1)
            if self.entropic:
                top = value.detach()
                value = top + temperature[:, 0] * ((totals - top[..., None]) / temperature).logsumexp(-1)
            if not error:
                return value
            return (
                value + error * (value.abs() + temperature[:, 0] * (1 + math.log(span.block.width))).detach()
            )

        return self.tree.gather_up(payoffs, decide)[:, 0]

    def most_entropy(self) -> Tensor:
        warm = replace(self, temperature=torch.ones_like(self.temperature), entropic=True)
        return warm.best_value(torch.zeros_like(self.legal, dtype=torch.float64))

    def uniform(self) -> Tensor:
        return self.tree.policy(self.legal.double())

    def strategy(self, guess: Tensor) -> Tensor:
        return self.tree.policy(guess.double().nan_to_num(0.0, 0.0, 0.0).clamp(0.0, 1e100))


Players = tuple[TreePlayer, TreePlayer]


def certify_policies(
    form: SequenceForm, payoffs: Tensor, players: Players, policies: tuple[Tensor, Tensor], roundings: int
) -> Certificate[Solution]:
    """Bounds from two policies that are normalised to rounding; see docs/proofs.md."""
    entries, error = form.chance * payoffs.double(), 2 * roundoff(roundings)
    row, col = plans = [player.tree.spread_down(policy) for player, policy in zip(players, policies)]
    gains = form.product(entries, col, 0), -form.product(entries, row, 1)
    bonuses = [-p.temperature[:, 0] * _total(x * safe_log(b)) for p, x, b in zip(players, plans, policies)]
    with torch.no_grad():
        # Per sequence, so that a huge payoff that nobody plays costs nothing.
        gain_errors = [error * form.product(entries.abs(), plans[1 - k], k) for k in range(2)]
        underflow = 1e-300 * (1 + payoffs.double().abs().sum(-1))
        bonus_errors = [
            2 * roundoff(roundings + 2 * math.isqrt(x.shape[1])) * bonus
            + error * p.temperature[:, 0] * x.sum(-1)
            + underflow
            for p, x, bonus in zip(players, plans, bonuses)
        ]
    best = [p.best_value(own + own_error, error) for p, own, own_error in zip(players, gains, gain_errors)]
    margins = [own + roundoff(0) * value.detach().abs() for own, value in zip(bonus_errors, best[::-1])]
    upper, lower = best[0] - bonuses[1] + margins[1], bonuses[0] - best[1] - margins[0]
    unregularised = [replace(p, entropic=False).best_value(own) for p, own in zip(players, gains)]
    with torch.no_grad():
        plain = [
            p.best_value(own) if p.entropic else value for p, own, value in zip(players, gains, unregularised)
        ]
        allowance = (best[0] - plain[0]) + (best[1] - plain[1]) + margins[0] + margins[1]
    return Certificate(
        Solution(row, col, *policies, exploitability=(unregularised[0] + unregularised[1]).clamp(min=0.0)),
        value=dot(row, gains[0]) + bonuses[0] - bonuses[1],
        lower=lower,
        upper=upper,
        allowance=allowance,
    )


def _total(terms: Tensor) -> Tensor:
    """Laid out as a square, so that it has few roundings."""
    side = math.isqrt(terms.shape[1]) + 1
    return matrix_total(
        torch.nn.functional.pad(terms, (0, side * side - terms.shape[1])).unflatten(1, (side, side))
    )
