"""Visit every node of a tree once, and refuse a game that has no sequence form."""

import math
import numbers
import random
import statistics
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .nodes import Chance, Decision

Expand = Callable[[Any], Any]
"""From a source's own node to a `Decision`, a `Chance` or a leaf, whose children are the source's again."""

_PROBES, _HOPELESS = 33, 30
"""The median probe overestimates a tree's size by that factor with a probability under 1e-15."""

_DEEPEST = 10_000

_ROUNDING = 1e-6
"""Of probabilities, and of the two players' payoffs."""


class Remedies(NamedTuple):
    """What the user of a source can do about a refusal."""

    forgetful: str = "Give those nodes separate information sets."
    too_large: str = "Use a smaller game"
    general_sum: str = "A general-sum game is not a convex problem."


class ImperfectRecall(ValueError):
    pass


class Place(NamedTuple):
    """The moves that lead to a node, last first."""

    before: "Place | None"
    move: Hashable

    def __str__(self) -> str:
        moves, place = [], self
        while place.before is not None:
            moves.append(repr(place.move))
            place = place.before
        return f"after the moves [{', '.join(moves[:40][::-1])}]" if moves else "at the root"


class Sequence(NamedTuple):
    infoset: "Infoset"
    action: int


@dataclass(eq=False)
class Infoset:
    name: Hashable
    actions: tuple[Hashable, ...]
    parent: Sequence | None
    place: Place
    """Of its first node."""
    depth: int


class Leaf(NamedTuple):
    row: Sequence | None
    col: Sequence | None
    chance: float
    payoff: float


class _Visit(NamedTuple):
    node: Any
    place: Place
    depth: int = 0
    sequences: tuple[Sequence | None, Sequence | None] = None, None
    chance: float = 1.0


@dataclass
class Walk:
    remedies: Remedies
    infosets: tuple[dict[Hashable, Infoset], dict[Hashable, Infoset]] = field(
        default_factory=lambda: ({}, {})
    )
    leaves: list[Leaf] = field(default_factory=list)
    depth: int = 0
    first_sum: tuple[Any, float, Place] | None = None
    """Of the players' payoffs, with their size, at the first leaf that has both."""

    @classmethod
    def over(cls, root: Any, expand: Expand, remedies: Remedies, max_nodes: int) -> "Walk":
        if not isinstance(max_nodes, int) or max_nodes < 1:
            raise ValueError(f"max_nodes must be a positive integer, not {max_nodes!r}.")
        if (estimate := _estimate_size(root, expand)) > _HOPELESS * max_nodes:
            raise _too_large(f"Random play suggests {estimate:.0e} nodes", remedies, max_nodes)
        walk, stack = cls(remedies), [_Visit(root, Place(None, None))]
        for _ in range(max_nodes):
            stack += reversed(list(walk._children(visit := stack.pop(), expand(visit.node))))
            if not stack:
                return walk
        raise _too_large(f"There are more nodes {stack[-1].place}", remedies, max_nodes)

    def _children(self, visit: _Visit, node: Any) -> Iterator[_Visit]:
        _, place, depth, sequences, chance = visit
        self.depth = max(self.depth, depth)
        if depth > _DEEPEST:
            raise ValueError(f"The tree is over {_DEEPEST:,} moves deep {place}; does it contain itself?")
        if isinstance(node, Decision):
            infoset = self._infoset(node, visit)
            for k, action in enumerate(infoset.actions):
                own = Sequence(infoset, k)
                played = (sequences[0], own) if node.player else (own, sequences[1])
                yield _Visit(node.actions[action], Place(place, action), depth + 1, played, chance)
        elif isinstance(node, Chance):
            for k, (probability, child) in enumerate(_normalised(node, place)):
                yield _Visit(child, Place(place, f"chance {k}"), depth + 1, sequences, chance * probability)
        else:
            self.leaves.append(Leaf(*sequences, chance, self._payoff(node, place)))

    def _infoset(self, node: Decision, visit: _Visit) -> Infoset:
        if node.player not in (0, 1):
            raise ValueError(f"player must be 0 or 1, not {node.player!r}, {visit.place}: two players only.")
        if not hasattr(node.actions, "keys") or not node.actions:
            raise ValueError(f"actions must map at least one action to a node, {visit.place}.")
        known, parent = self.infosets[node.player], visit.sequences[node.player]
        if (infoset := known.get(node.infoset)) is None:
            depth = 0 if parent is None else parent.infoset.depth + 1
            infoset = known[node.infoset] = Infoset(
                node.infoset, tuple(node.actions), parent, visit.place, depth
            )
        elif infoset.parent != parent:
            raise ImperfectRecall(
                f"The game has imperfect recall: player {node.player} is in the information set "
                f"{node.infoset!r} both {infoset.place} and {visit.place}, with different past actions or "
                f"knowledge. {self.remedies.forgetful}"
            )
        elif node.actions.keys() != set(infoset.actions):
            raise ValueError(
                f"The information set {node.infoset!r} has the actions {list(infoset.actions)} "
                f"{infoset.place}, but {list(node.actions)} {visit.place}. Give all its nodes the same."
            )
        return infoset

    def _payoff(self, leaf: Any, place: Place) -> float:
        payoffs = leaf if isinstance(leaf, tuple | list) else (leaf,)
        if len(payoffs) not in (1, 2) or not all(isinstance(own, numbers.Real) for own in payoffs):
            raise TypeError(
                f"A node must be a Decision, a Chance, a number or a pair of numbers, not {leaf!r}, {place}."
            )
        if not all(map(math.isfinite, payoffs)):
            raise ValueError(f"Payoffs must be finite, not {leaf!r}, {place}. Leave an illegal action out.")
        if len(payoffs) == 2:
            total, size = sum(payoffs), float(max(map(abs, payoffs)))
            first, first_size, first_place = self.first_sum = self.first_sum or (total, size, place)
            if abs(total - first) > _ROUNDING * (size + first_size) * isinstance(total - first, float):
                raise ValueError(
                    f"The payoffs must have a constant sum, but they add up to {first} {first_place}, and "
                    f"to {total} {place}. {self.remedies.general_sum}"
                )
        return float(payoffs[0])


def _normalised(node: Chance, place: Place) -> list[tuple[float, Any]]:
    try:
        outcomes = [(float(probability), child) for probability, child in node.outcomes]
    except (TypeError, ValueError) as error:
        raise TypeError(f"outcomes must be pairs of a probability and a node, {place}.") from error
    probabilities = [probability for probability, _ in outcomes]
    if not (all(0 <= own <= 2 for own in probabilities) and abs(math.fsum(probabilities) - 1) <= _ROUNDING):
        raise ValueError(f"Probabilities must be at least 0 and add up to 1, not {probabilities}, {place}.")
    total = math.fsum(probabilities)
    return [(probability / total, child) for probability, child in outcomes]


def _estimate_size(root: Any, expand: Expand) -> float:
    """Knuth's estimate: the product of the numbers of children along a random path."""
    draw = random.Random(0)

    def probe() -> float:
        node, size = expand(root), 1.0
        for _ in range(_DEEPEST):
            try:
                children = (
                    [*node.actions.values()] if isinstance(node, Decision) else [o[1] for o in node.outcomes]
                )
            except (AttributeError, TypeError, IndexError):  # a leaf, or a fault that the walk will name
                break
            if not children or size > 1e100:
                break
            node, size = expand(draw.choice(children)), size * len(children)
        return size

    return statistics.median(probe() for _ in range(_PROBES))


def _too_large(evidence: str, remedies: Remedies, max_nodes: int) -> ValueError:
    return ValueError(
        f"The tree is too large. {evidence}, beyond max_nodes={max_nodes:,}. {remedies.too_large}, or raise "
        "max_nodes: a million take about 25 s to read."
    )
