"""A game tree as arrays, and the names of their entries."""

import collections
import itertools
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from .._core.tape import is_plain_call
from . import openspiel, sources
from .walk import ImperfectRecall, Infoset, Sequence, Walk

_MAX_NODES = 2_000_000

_COPIES = WeakTensorKeyDictionary()
"""Beside the trees and not in them, since those are pickled."""


class _Side(NamedTuple):
    """One player's part of the sequence form; see `Treeplex`."""

    infosets: tuple[tuple[Hashable, tuple[Hashable, ...]], ...]
    """The name and the actions of each."""
    blocks: tuple[tuple[int, int, int], ...]
    parents: Tensor
    owners: Tensor
    places: Tensor
    """The sequence of each leaf."""


class GameTree:
    """A two-player, constant-sum game with perfect recall, for an :class:`ExtensiveGame`.

    Args:
        root: A :class:`Decision`, a :class:`Chance` or a leaf. A leaf is player 0's payoff, or a pair with
            both players' payoffs.
        max_nodes: A tree with more nodes is refused. Default: 2 million.

    Attributes:
        payoffs: Player 0's payoff at each leaf, `(leaves,)`, in float64 and in depth-first order.
        chance: The product of the random moves' probabilities on the way to each leaf, `(leaves,)`.

    Example:
        >>> import torch, torchcert as tc
        >>> coin = tc.Chance([(0.5, 3), (0.5, 0)])
        >>> tree = tc.GameTree(tc.Decision(0, "start", {"stay": 1, "gamble": coin}))
        >>> tree.payoffs.tolist(), tree.actions(0)
        ([1.0, 3.0, 0.0], [('start', 'stay'), ('start', 'gamble')])
    """

    payoffs: Tensor
    chance: Tensor
    _naming: str = openspiel.Naming.STRINGS.value
    _strings: Mapping[Hashable, str] | None = None
    """How an OpenSpiel game's sets are named, and their information-state strings if those differ."""

    def __init__(self, root: Any, *, max_nodes: int = _MAX_NODES) -> None:
        source = root if isinstance(root, sources.Source) else sources.Source(root, lambda node: node)
        walk = Walk.over(*source, max_nodes)
        rows, cols, chance, payoffs = zip(*walk.leaves)
        self.chance, self.payoffs = (_tensor(own, torch.float64) for own in (chance, payoffs))
        self._sides = (
            _side(list(walk.infosets[0].values()), rows),
            _side(list(walk.infosets[1].values()), cols),
        )
        self._roundings = 4 * walk.depth + sum(map(_roundings, self._sides))

    @classmethod
    def from_openspiel(cls, game: Any, *, max_nodes: int = _MAX_NODES, remember: bool = False) -> Self:
        """Read a game from OpenSpiel, with its information-state strings and action ids.

        Simultaneous moves are taken in turn, as by `pyspiel.convert_to_turn_based`. Where those strings are
        missing, or forget what is public, a set is named by the player and what that player has seen. It
        needs the extra `openspiel`.

        Args:
            game: An OpenSpiel game, or its name.
            max_nodes: A tree with more nodes is refused. Default: 2 million.
            remember: Whether to name the sets of a game of imperfect recall in that way too, so that its
                players forget nothing. Default: `False`.
        """
        game = openspiel.load_game(game)
        *first, last = openspiel.namings(game, remember)
        for naming in first:
            with suppress(ImperfectRecall):
                return cls._from_openspiel(game, naming, max_nodes)
        return cls._from_openspiel(game, last, max_nodes)

    @classmethod
    def _from_openspiel(cls, game: Any, naming: openspiel.Naming, max_nodes: int) -> Self:
        strings: dict[Hashable, str] = {}
        differ = naming is not openspiel.Naming.STRINGS and game.get_type().provides_information_state_string

        def note(name: Hashable, state: Any) -> None:
            if differ and name not in strings:
                strings[name] = state.information_state_string()

        tree = cls(openspiel.source(game, naming, note), max_nodes=max_nodes)
        tree._naming, tree._strings = naming.value, strings
        return tree

    @classmethod
    def from_gambit(cls, game: Any, *, max_nodes: int = _MAX_NODES) -> Self:
        """Read a game from Gambit. It needs the extra `gambit`.

        A set is named by the moves that lead to its first node. Before pygambit 17 it goes by its label, and
        where labels are missing or repeated, by `(player, number)`.

        Args:
            game: A pygambit game, or the path of an .efg file.
            max_nodes: A tree with more nodes is refused. Default: 2 million.
        """
        return cls(sources.gambit(game), max_nodes=max_nodes)

    def actions(self, player: int) -> list[tuple[Hashable, Hashable]]:
        """The `(information set, action)` of each entry of a player's policy. A plan starts with a 1."""
        return [(name, action) for name, actions in self._side(player).infosets for action in actions]

    def policy(self, result: Any, player: int | None = None) -> dict[Hashable, dict[Hashable, float]]:
        """One instance's `{information set: {action: probability}}`, for one player or for both."""
        if not hasattr(result, "row_policy"):
            raise TypeError(f"result must come from an ExtensiveGame, and not be a {type(result).__name__}.")
        table: dict[Hashable, dict[Hashable, float]] = {}
        for own in self._players(player):
            policy, infosets = (result.row_policy, result.col_policy)[own], self._side(own).infosets
            if policy.shape != self._side(own).owners.shape:
                raise ValueError(
                    f"result must be one instance on this tree, but has a policy of shape "
                    f"{tuple(policy.shape)}; select from a batch with result[index]."
                )
            probabilities = iter(policy.tolist())
            table |= {name: dict(zip(actions, probabilities)) for name, actions in infosets}
        return table

    def __repr__(self) -> str:
        rows, cols = (len(side.owners) + 1 for side in self._sides)
        return f"GameTree({len(self.payoffs):,} leaves, {rows:,} x {cols:,} sequences)"

    def _table_of(self, policy: Any, *players: int) -> Mapping | None:
        """`None` unless it is a table, or one of OpenSpiel's policies."""
        if isinstance(policy, Mapping):
            return policy
        if not any(hasattr(policy, name) for name in ("to_dict", "action_probabilities")):
            return None
        names = [name for player in players for name, _ in self._side(player).infosets]
        return openspiel.table_of(policy, names, openspiel.Naming(self._naming), self._strings or {})

    def _read_policy(self, name: str, table: Mapping[Hashable, Any], player: int) -> Tensor:
        """The inverse of `policy`. An action that is left out has probability 0."""
        probabilities = []
        for infoset, actions in self._side(player).infosets:
            if infoset not in table:
                raise ValueError(f"{name} has no entry for the information set {infoset!r}; give every one.")
            given = dict(table[infoset])
            if illegal := [action for action, share in given.items() if share and action not in actions]:
                raise ValueError(f"{name} plays {illegal} at {infoset!r}, whose actions are {list(actions)}.")
            probabilities += [float(given.get(action, 0.0)) for action in actions]
        return _tensor(probabilities, torch.float64)

    def _players(self, player: int | None) -> tuple[int, ...]:
        """Those whom one table is about."""
        if player is not None:
            return (player,)
        rows, cols = (dict(side.infosets) for side in self._sides)
        if shared := [name for name in rows if name in cols]:
            raise ValueError(f"Both players have an information set {shared[0]!r}; use one table per player.")
        return 0, 1

    def _side(self, player: int) -> _Side:
        if player not in (0, 1):
            raise ValueError(f"player must be 0 or 1, not {player!r}.")
        return self._sides[player]


def placed(own: Tensor, device: torch.device) -> Tensor:
    """A tree's tensor on a device. The copy is kept for as long as the tensor is as it was."""
    if own.device == device or own.requires_grad or not is_plain_call() or own.is_inference():
        return own.to(device)
    copies = _COPIES.setdefault(own, {})
    if device not in copies or copies[device][0] != own._version:
        with torch.inference_mode(False):
            copies[device] = own._version, own.to(device)
    return copies[device][1]


def _side(infosets: list[Infoset], places: tuple[Sequence | None, ...]) -> _Side:
    infosets.sort(key=lambda own: (own.depth, len(own.actions)))
    firsts = dict(zip(infosets, itertools.accumulate((len(own.actions) for own in infosets), initial=1)))
    counts = collections.Counter((own.depth, len(own.actions)) for own in infosets)

    def indices(sequences: Any) -> Tensor:
        return _tensor(
            [0 if own is None else firsts[own.infoset] + own.action for own in sequences], torch.int64
        )

    return _Side(
        tuple((own.name, own.actions) for own in infosets),
        tuple((depth, count, width) for (depth, width), count in counts.items()),
        indices(own.parent for own in infosets),
        _tensor([k for k, own in enumerate(infosets) for _ in own.actions], torch.int64),
        indices(places),
    )


def _roundings(side: _Side) -> int:
    """The most in a plan's entry and in a sum over a sequence's leaves and information sets, together."""
    widest = {depth: width for depth, _, width in side.blocks}
    most_terms = int(torch.cat([side.places, side.parents]).bincount().max())
    return most_terms + sum(width + 2 for width in widest.values())


def _tensor(values: Any, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # a tree outlives the call that reads it
        return torch.tensor(values, dtype=dtype, device="cpu")
