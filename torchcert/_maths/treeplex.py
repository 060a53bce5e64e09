"""A game tree in sequence form.

A sequence is a player's own path of actions, named by the last; sequence 0 is the empty one. A policy has
each action's probability at its information set, and a plan has their product along the sequence. Both start
with 1.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class Block(NamedTuple):
    """Information sets with the same number of earlier decisions, and of actions. A pass takes all."""

    depth: int
    sets: int
    width: int


class Span(NamedTuple):
    """Where a block's information sets and sequences are."""

    block: Block
    sets: slice
    sequences: slice

    def of(self, vector: Tensor) -> Tensor:
        """`(batch, sets, width)`"""
        return vector[:, self.sequences].unflatten(1, self.block[1:])


class Treeplex:
    """One player's plans. It is the same for the whole batch."""

    def __init__(self, blocks: tuple[tuple[int, int, int], ...], parents: Tensor, owners: Tensor) -> None:
        self.parents = parents
        """The sequence that leads to each information set."""
        self.owners = owners
        """The information set of each sequence from 1 on."""
        self.above, self.size = parents[owners], len(owners) + 1
        self.spans = list(_spans(blocks))

    def gather_up(self, gains: Tensor, decide: Callable[[Span, Tensor], Tensor]) -> Tensor:
        """Each sequence's gain plus the values of the sets that it leads to, which `decide` gives."""
        totals = gains.clone()
        for span in reversed(self.spans):
            totals.index_add_(1, self.parents[span.sets], decide(span, span.of(totals).clone()))
        return totals

    def spread_down(self, policy: Tensor, sources: Tensor | None = None) -> Tensor:
        """Each sequence gets its share of its parent's entry, plus its source. By default: the plan."""
        if sources is None:
            sources = torch.zeros_like(policy)
            sources[:, 0] = 1.0
        spread = sources.clone()
        for span in self.spans:
            shares = spread[:, self.parents[span.sets], None] * span.of(policy)
            spread[:, span.sequences] += shares.flatten(1)
        return spread

    def best_plan(self, gains: Tensor) -> Tensor:
        """A pure one."""
        policy = torch.ones_like(gains)

        def decide(span: Span, totals: Tensor) -> Tensor:
            value, action = totals.max(-1, keepdim=True)
            span.of(policy).zero_().scatter_(-1, action, 1.0)
            return value[..., 0]

        self.gather_up(gains, decide)
        return self.spread_down(policy)

    def argmax(self, values: Tensor) -> Tensor:
        """A 1 for the action with the highest of `values` at each set."""
        policy = torch.zeros_like(values)
        for span in self.spans:
            span.of(policy).scatter_(-1, span.of(values).argmax(-1, keepdim=True), 1.0)
        return policy

    def regrets(self, gains: Tensor) -> Tensor:
        """What each action lacks of the best at its set, if play below is best."""
        best = torch.zeros_like(gains)

        def decide(span: Span, totals: Tensor) -> Tensor:
            span.of(best)[:] = value = totals.amax(-1, keepdim=True)
            return value[..., 0]

        totals = self.gather_up(gains, decide)
        return torch.nn.functional.pad((best - totals)[:, 1:], (1, 0))

    def set_sums(self, vector: Tensor) -> Tensor:
        """Over each information set's actions."""
        return vector.new_zeros(len(vector), len(self.parents)).index_add_(1, self.owners, vector[:, 1:])

    def per_action(self, values: Tensor, first: float = 0.0) -> Tensor:
        """A value per information set, at each of its sequences."""
        return torch.nn.functional.pad(values[:, self.owners], (1, 0), value=first)

    def policy(self, weights: Tensor, otherwise: Tensor | None = None) -> Tensor:
        """Non-negative `weights`, such as a plan, normalised at each set; uniform where they vanish."""
        is_used = self.per_action(self.set_sums(weights.detach())) > 1e-290
        weights = torch.where(is_used, weights, 1.0 if otherwise is None else otherwise)
        return weights / self.per_action(self.set_sums(weights), first=1.0)


class SequenceForm:
    """Both players' plans, and the sparse payoff matrix: a row, a column and a chance for each leaf."""

    def __init__(
        self, trees: tuple[Treeplex, Treeplex], places: tuple[Tensor, Tensor], chance: Tensor
    ) -> None:
        self.trees, self.places, self.chance = trees, places, chance

    def product(self, entries: Tensor, other: Tensor, player: int) -> Tensor:
        """`A col` for player 0, and `A^T row` for player 1, where `A` has these entries at the leaves."""
        terms = entries * other[:, self.places[1 - player]]
        return terms.new_zeros(len(terms), self.trees[player].size).index_add_(1, self.places[player], terms)

    def outer(self, row: Tensor, col: Tensor) -> Tensor:
        """The derivative of `row^T A col` in the leaves' payoffs."""
        return self.chance * row[:, self.places[0]] * col[:, self.places[1]]


def _spans(blocks: tuple[tuple[int, int, int], ...]) -> Iterator[Span]:
    sets, sequences = 0, 1
    for block in map(Block._make, blocks):
        yield Span(
            block, slice(sets, sets + block.sets), slice(sequences, sequences + block.sets * block.width)
        )
        sets, sequences = sets + block.sets, sequences + block.sets * block.width
