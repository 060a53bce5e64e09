"""One player's passes over its tree; `_problems/tree/replies.py` has the formulas."""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import step


class Tree(NamedTuple):
    starts: np.ndarray
    """Each information set's first sequence, and the end of the last."""
    parents: np.ndarray
    places: np.ndarray
    """The sequence of each leaf."""


class Reply(NamedTuple):
    policy: np.ndarray
    slack: np.ndarray


class Side(NamedTuple):
    tree: Tree
    temperature: float
    centre: np.ndarray
    strength: np.ndarray
    """These two count only at temperature 0."""
    totals: np.ndarray
    """Scratch."""


@step
def decide(side: Side, gains: np.ndarray, reply: Reply) -> None:
    starts, parents, totals, temperature = side.tree.starts, side.tree.parents, side.totals, side.temperature
    policy, slack, centre = reply.policy, reply.slack, side.centre
    for s in range(len(gains)):
        totals[s] = gains[s]
    for infoset in range(len(parents) - 1, -1, -1):
        actions, top = range(starts[infoset], starts[infoset + 1]), -math.inf
        for s in actions:
            top = max(top, totals[s])
        if temperature > 0:
            mass = 0.0
            for s in actions:
                policy[s] = math.exp((totals[s] - top) / temperature)
                mass += policy[s]
            bonus = temperature * math.log(mass)
            for s in actions:
                policy[s], slack[s] = policy[s] / mass, top - totals[s] + bonus
        else:
            strength, threshold, previous, bonus = side.strength[infoset], -1.0, -2.0, 0.0
            for s in actions:
                policy[s] = centre[s] + (totals[s] - top) / strength
            while threshold > previous:  # Michelot's projection
                mass, count = -1.0, 0.0
                for s in actions:
                    mass, count = mass + policy[s] * (policy[s] > threshold), count + (policy[s] > threshold)
                previous, threshold = threshold, mass / count if count else threshold
            for s in actions:
                policy[s], slack[s] = (
                    max(policy[s] - previous, 0.0),
                    strength * max(previous - policy[s], 0.0),
                )
                bonus += policy[s] * (totals[s] - top) - strength / 2 * (policy[s] - centre[s]) ** 2
        totals[parents[infoset]] += top + bonus


@step
def spread_down(tree: Tree, policy: np.ndarray, plan: np.ndarray) -> None:
    plan[0] = 1.0
    for infoset in range(len(tree.parents)):
        reach = plan[tree.parents[infoset]]
        for s in range(tree.starts[infoset], tree.starts[infoset + 1]):
            plan[s] = reach * policy[s]


@step
def normalise(tree: Tree, plan: np.ndarray, policy: np.ndarray) -> None:
    """A set that the plan does not reach keeps its policy."""
    for infoset in range(len(tree.parents)):
        reach = plan[tree.parents[infoset]]
        if reach > 1e-290:
            for s in range(tree.starts[infoset], tree.starts[infoset + 1]):
                policy[s] = plan[s] / reach


@step
def normalise_weights(tree: Tree, weights: np.ndarray, policy: np.ndarray) -> None:
    """At each set; uniform where they vanish."""
    policy[0] = 1.0
    for infoset in range(len(tree.parents)):
        actions, total = range(tree.starts[infoset], tree.starts[infoset + 1]), 0.0
        for s in actions:
            total += weights[s]
        for s in actions:
            policy[s] = weights[s] / total if total > 1e-290 else 1 / len(actions)


@step
def regrets(tree: Tree, gains: np.ndarray) -> None:
    """In place: what each action lacks of the best at its set, if play below is best."""
    for infoset in range(len(tree.parents) - 1, -1, -1):
        actions, top = range(tree.starts[infoset], tree.starts[infoset + 1]), -math.inf
        for s in actions:
            top = max(top, gains[s])
        for s in actions:
            gains[s] = top - gains[s]
        gains[tree.parents[infoset]] += top
    gains[0] = 0.0


@step
def regret(side: Side, plan: np.ndarray, reply: Reply) -> float:
    tree, total = side.tree, 0.0
    if side.temperature == 0:
        for s in range(1, len(plan)):
            total += plan[s] * reply.slack[s]
        return total + penalty(side, plan, reply.policy)
    for infoset in range(len(tree.parents)):
        reach = plan[tree.parents[infoset]]
        for s in range(tree.starts[infoset], tree.starts[infoset + 1]):
            if plan[s] > 1e-290:  # the two parts cancel term by term, and not in a long sum
                total += plan[s] * (reply.slack[s] + side.temperature * math.log(plan[s] / reach))
    return total


@step
def penalty(side: Side, plan: np.ndarray, policy: np.ndarray) -> float:
    tree, total = side.tree, 0.0
    for infoset in range(len(tree.parents)):
        reach = plan[tree.parents[infoset]]
        if reach > 0:
            squares = 0.0
            for s in range(tree.starts[infoset], tree.starts[infoset + 1]):
                squares += (plan[s] - reach * policy[s]) ** 2
            total += side.strength[infoset] * squares / reach
    return total / 2


@step
def best_gain(side: Side, plan: np.ndarray, gains: np.ndarray) -> float:
    """What a best reply would add, without any regulariser."""
    tree, totals, expected = side.tree, side.totals, 0.0
    for s in range(len(gains)):
        totals[s], expected = gains[s], expected + plan[s] * gains[s]
    for infoset in range(len(tree.parents) - 1, -1, -1):
        top = -math.inf
        for s in range(tree.starts[infoset], tree.starts[infoset + 1]):
            top = max(top, totals[s])
        totals[tree.parents[infoset]] += top
    return totals[0] - expected


@step
def multiply(
    entries: np.ndarray, own: Tree, other: Tree, plan: np.ndarray, sign: float, gains: np.ndarray
) -> None:
    for s in range(len(gains)):
        gains[s] = 0.0
    for leaf in range(len(entries)):
        gains[own.places[leaf]] += sign * entries[leaf] * plan[other.places[leaf]]
