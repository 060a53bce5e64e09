"""The nodes of a game tree. A leaf is the first player's payoff, or both players' as a pair."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Decision:
    """A node of a :class:`GameTree` at which a player chooses.

    Args:
        player: 0, who maximises the payoff, or 1.
        infoset: A name for what the player knows. The player cannot tell nodes with the same name apart.
        actions: A mapping from each action to the node that follows it.

    Example:
        >>> import torch, torchcert as tc
        >>> guesses = {side: tc.Decision(1, "blind", {"heads": 0, "tails": 1}) for side in ("left", "right")}
        >>> tc.GameTree(tc.Decision(0, "hide", guesses)).actions(1)  # both nodes share one choice
        [('blind', 'heads'), ('blind', 'tails')]
    """

    player: int
    infoset: Hashable
    actions: Mapping[Hashable, Any]


@dataclass(frozen=True)
class Chance:
    """A node of a :class:`GameTree` at which a random move is made.

    Args:
        outcomes: Pairs of a probability and the node that follows.

    Example:
        >>> import torch, torchcert as tc
        >>> tc.GameTree(tc.Chance([(0.25, 4), (0.75, -1)])).chance.tolist()
        [0.25, 0.75]
    """

    outcomes: Sequence[tuple[Any, Any]]
