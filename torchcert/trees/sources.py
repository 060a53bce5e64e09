"""Other libraries' games, node by node. OpenSpiel's have a module of their own."""

import collections
import io
import os
import re
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from .._extras import require
from .nodes import Chance, Decision
from .walk import Expand, Remedies

_LABEL = re.compile(rb'(^\s*[cpt]\s+)?"((?:[^"\\]|\\.)*)"', re.MULTILINE)
"""In an .efg file, with the letter of the node if it is one's."""

_Paid = tuple[Fraction, ...]
"""To each player so far, since any node may have an outcome."""

_UNPAID = Fraction(0), Fraction(0)


class Source(NamedTuple):
    root: Any
    expand: Expand
    remedies: Remedies = Remedies()


def gambit(game: Any) -> Source:
    pygambit = require("pygambit", "gambit")
    if isinstance(game, str | os.PathLike):
        game = pygambit.read_efg(io.BytesIO(_LABEL.sub(_tidy, Path(game).read_bytes())))
    if not isinstance(game, pygambit.Game) or not getattr(game, "is_tree", hasattr(game, "get_members")):
        raise TypeError(
            "game must be a pygambit game with a tree, or an .efg file; for a table use ZeroSumGame."
        )
    if len(game.players) != 2:
        raise ValueError(f"The game must have two players, but {game.title!r} has {len(game.players)}.")
    return _gambit_nodes(game) if hasattr(game, "root") else _gambit_histories(game, pygambit.H.path)


def _tidy(label: re.Match[bytes]) -> bytes:
    """pygambit refuses repeated node labels and stray spaces, which many of its own older files have."""
    return label[1] + b'""' if label[1] else b'"' + b" ".join(label[2].split()) + b'"'


def _gambit_histories(game: Any, path: Callable[..., Any]) -> Source:
    """From release 17 on, a node is known by the moves that lead to it."""
    players = list(game.players)
    name_of: dict[tuple[str, ...], tuple[str, ...]] = {}
    for first in (history.actions for player in players for history in game.get_infosets(player)):
        name_of |= {member.actions: first for member in game.get_members(path(*first))}

    def expand(visit: tuple[tuple[str, ...], _Paid]) -> Any:
        (moves, paid), node = visit, path(*visit[0])
        if (outcome := game.get_outcome(node)) is not None:
            paid = _with(paid, game.get_outcome_payoffs(outcome), players)
        children = {action: ((*moves, action), paid) for action in game.get_actions(node)}
        if moves in name_of:
            return Decision(players.index(game.get_player(node)), name_of[moves], children)
        chances = game.get_action_probs(node)
        return Chance([(chances[action], child) for action, child in children.items()]) if children else paid

    return Source(((), _UNPAID), expand)


def _gambit_nodes(game: Any) -> Source:
    players = list(game.players)
    infosets = [(k, own) for k, player in enumerate(players) for own in player.infosets]
    names = _distinct([own.label for _, own in infosets], [(k, own.number) for k, own in infosets])
    name_of = {(k, own.number): name for (k, own), name in zip(infosets, names)}

    def expand(visit: tuple[Any, _Paid]) -> Any:
        node, paid = visit
        paid = _with(paid, node.outcome, players) if node.outcome else paid
        if node.is_terminal:
            return paid
        actions, children = list(node.infoset.actions), [(child, paid) for child in node.children]
        if node.infoset.is_chance:
            return Chance([(action.prob, child) for action, child in zip(actions, children)])
        player, labels = node.player.number, _distinct([own.label for own in actions], range(len(actions)))
        return Decision(player, name_of[player, node.infoset.number], dict(zip(labels, children)))

    return Source((game.root, _UNPAID), expand)


def _with(paid: _Paid, outcome: Any, players: list) -> _Paid:
    return tuple(so_far + Fraction(outcome[player]) for so_far, player in zip(paid, players))


def _distinct(labels: Sequence[str], numbers: Sequence[Hashable]) -> list[Hashable]:
    counts = collections.Counter(labels)
    return [label if label and counts[label] == 1 else number for label, number in zip(labels, numbers)]
