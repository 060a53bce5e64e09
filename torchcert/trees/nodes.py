"""The nodes of a game tree. A leaf is the first player's payoff, or both players' as a pair."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Decision:
    """A node at which a player chooses.

    - `player`: 0, who maximises the payoff, or 1.
    - `infoset`: the name of what the player knows. Nodes that share it cannot be told apart.
    - `actions`: maps each action to the node that follows.
    """

    player: int
    infoset: Hashable
    actions: Mapping[Hashable, Any]


@dataclass(frozen=True)
class Chance:
    """A random move. `outcomes` are pairs of a probability and the node that follows."""

    outcomes: Sequence[tuple[Any, Any]]
