"""The Markov chain that a pair of policies leaves, and its discounted sums."""

import math

import torch
from torch import Tensor

from ..._core.batch import expand
from ..._maths.linear import Factorised
from ..program.linear.matrices import Dense, Matrix, Sparse

_MOST_FACTORISED = 2**26
"""Entries in the batch."""

_SLOWNESS, _DISPATCH = 300, 2000
"""A sparse product's entry takes as long as so many dense operations, and its call as so many entries."""

_SHRINK, _CHECK_INTERVAL = 1e-14, 8


class Chain:
    """A state gets nothing from one that it cannot reach, not even the rounding of a huge sum."""

    def __init__(self, transitions: Matrix, weights: Tensor, contraction: Tensor) -> None:
        """`weights` are the discounted chances of pairs of actions. `contraction` bounds a row's sum."""
        size, states = weights.shape[:2]
        self.most_steps = math.ceil(math.log(_SHRINK) / math.log(max(float(contraction.max()), 0.01)))
        self.moves, self.factors = _moves(transitions, weights.flatten(2)), None
        pays = isinstance(self.moves, Dense) or states**3 < _SLOWNESS * self.most_steps * (
            self.moves.values.shape[1] + _DISPATCH / size
        )
        if pays and size * states**2 <= _MOST_FACTORISED:
            system = -self.moves.dense().values.mT
            system.diagonal(dim1=1, dim2=2).add_(1.0)
            self.factors = Factorised(system)  # its columns are dominant, so nothing is pivoted

    def total(self, rewards: Tensor) -> Tensor:
        """What each state collects."""
        return (
            self._series(self.moves, rewards)
            if self.factors is None
            else self.factors.solve(rewards, transposed=True)
        )

    def visits(self, start: Tensor) -> Tensor:
        """The transpose of `total`."""
        return (
            self._series(self.moves.transposed(), start)
            if self.factors is None
            else self.factors.solve(start)
        )

    def _series(self, moves: Matrix, term: Tensor) -> Tensor:
        total = term
        for step in range(1, self.most_steps + 1):
            term = moves.times(term)
            total = total + term
            if step % _CHECK_INTERVAL == 0 and not bool((term.abs() > _SHRINK * total.abs()).any()):
                break
        return total


def _moves(transitions: Matrix, weights: Tensor) -> Matrix:
    size, states, pairs = weights.shape
    if isinstance(transitions, Sparse):
        chances = transitions.values * weights.flatten(1)[:, transitions.rows[0]]
        used = chances.any(0).nonzero()[:, 0]
        places = transitions.rows[0, used] // pairs, transitions.columns[0, used]
        return Sparse.summed(chances[:, used], *places, states)
    blocks = transitions.values.unflatten(1, (states, pairs))
    if len(blocks) < size:  # one product for each state serves the whole batch
        return Dense.of(torch.bmm(weights.transpose(0, 1), blocks[0]).transpose(0, 1))
    return Dense.of((weights[:, :, None] @ expand(blocks, size))[:, :, 0])
