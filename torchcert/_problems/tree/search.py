"""The matrix game's search, on plans. Its attempts hold policies, which cannot underflow.

The kernel in `_kernels/trees/search.py` takes the same steps.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core import tuning
from ..._core.batch import where
from ..._core.numerics import dot
from ..._core.settings import Settings
from ..._maths.treeplex import SequenceForm, Span
from ...methods import State
from ..game.search import Attempt, GameSearch, Pair
from .certifier import Players, TreePlayer
from .replies import EntropicSide, ProximalSide


@dataclass(init=False)
class TreeSearch(GameSearch):
    form: SequenceForm
    entries: Tensor
    """Of the payoff matrix, one per leaf."""
    players: Players
    sides: tuple[EntropicSide, ...]  # type: ignore[assignment]
    first_proximal = tuning.TREE_PROXIMAL_WEIGHT

    def __init__(
        self, form: SequenceForm, payoffs: Tensor, players: Players, attempt: Attempt, settings: Settings
    ) -> None:
        self.form, self.entries = form, form.chance * payoffs[:, 0]
        row, col = (tree.spread_down(policy) for tree, policy in zip(form.trees, (attempt.row, attempt.col)))
        super().__init__(payoffs, players, attempt._replace(row=row, col=col), settings)
        self.noise = self.noise * sum(1 + player.most_entropy() for player in players)

    def check(self) -> tuple[Attempt, Tensor]:
        best, ready = super().check()
        rows, cols = self.form.trees
        return best._replace(row=rows.policy(best.row), col=cols.policy(best.col)), ready

    def _gains(self, col: Tensor) -> Tensor:
        return self.form.product(self.entries, col, 0)

    def _losses(self, row: Tensor) -> Tensor:
        return self.form.product(self.entries, row, 1)

    def _first_sides(self, players: Any, strategies: Pair) -> Any:
        return tuple(
            self._side(k, players[k], players[k].tree.policy(strategies[k]), strategies) for k in range(2)
        )

    def _side(self, k: int, player: TreePlayer, centre: Tensor, strategies: Pair) -> EntropicSide:
        """A set's proximal weight follows what is at stake in it and below it."""
        if player.entropic:
            return EntropicSide(player)
        other, weights = self.players[1 - k], []

        def mean(_: Span, stakes: Tensor) -> Tensor:
            weights.append(stakes.mean(-1))
            return weights[-1]

        opposed = strategies[1 - k] + other.tree.spread_down(other.uniform())
        player.tree.gather_up(self.form.product(self.entries.abs(), opposed, k), mean)
        stakes = torch.cat([*weights[::-1], torch.full_like(self.proximal, tuning.LEAST_STAKE)], 1)
        least = tuning.LEAST_STAKE_SHARE * stakes.amax(-1, keepdim=True).clamp(max=1.0)
        return ProximalSide(player, centre, self.proximal * stakes[:, :-1].maximum(least))

    def _is_covered(self, old: State, new: State) -> Tensor:
        (rows, cols), n = self.sides, self.count
        reached, base, factor = self.method.smoothness_test(old, new, self.weight)
        before = self.answer if base is self.asked else cols.reply(base[:, n:], -1)
        bending = cols.regret(before, cols.decide(-reached[:, n:]))
        moved = rows.regret(new.response[:, :n], rows.decide(self._gains(old.dual)))
        return bending <= torch.addcmul(self.noise, factor[:, 0], moved)

    def _measure(self, strategies: Pair, gains: Pair) -> Tensor:
        gap = torch.zeros_like(self.noise)
        for player, plan, own in zip(self.players, strategies, gains):
            side = EntropicSide(player)
            gap += (
                side.regret(plan, side.decide(own))
                if player.entropic
                else player.best_value(own) - dot(plan, own)
            )
        return gap

    def _round_has_ended(self, strategies: Pair, gains: Pair) -> Tensor:
        excess = -self.noise
        for side, plan, own in zip(self.sides, strategies, gains):
            excess = excess + side.regret(plan, side.decide(own))
            if isinstance(side, ProximalSide):
                excess = excess - tuning.RECENTRE**2 * side.penalty(plan, side.centre)
        return excess <= 0

    def _recentred(self, ended: Tensor, strategies: Pair, gains: Pair) -> Any:
        """On each side's reply, which unlike its average has a policy at every set."""
        sides = list(self.sides)
        for k, old in enumerate(self.sides):
            if isinstance(old, ProximalSide):
                new: Any = self._side(k, old.player, old.decide(gains[k]).policy, strategies)
                centre, strength = (
                    where(ended, new.centre, old.centre),
                    where(ended, new.strength, old.strength),
                )
                sides[k] = ProximalSide(old.player, centre, strength)
        return tuple(sides)
