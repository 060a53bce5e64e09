"""One player's passes over its tree; `_problems/tree/replies.py` has the formulas.

A lane takes a sequence or an information set of one level, and gathers what belongs to it. So no two lanes
ever write to one place.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...staging import (
    F64,
    Buffer,
    Operand,
    Value,
    Variable,
    constant,
    exp,
    larger,
    log,
    loop,
    repeat_while,
    select,
    when,
)
from ...tasks import TreeGiven, TreeLevels
from ..layouts import Array, Layout
from ..precision import safe_log

Actions = Callable[[], Iterator[Value]]
Decide = Callable[[Actions, Array], Value]
"""From a set's sequences and their totals to the set's value."""


class Reply(NamedTuple):
    policy: Array
    slack: Array


def each(first: Value, end: Value) -> Iterator[Value]:
    """A range for each lane."""
    index = Variable(first)
    for _ in repeat_while(lambda: index.value < end):
        yield index.value
        index.value += 1


def total(indices: Iterator[Value], term: Callable[[Value], Value]) -> Value:
    found = Variable(constant(0.0).spread())
    for index in indices:
        found.value += term(index)
    return found.value


def highest(actions: Actions, totals: Array) -> Value:
    found = Variable(constant(-math.inf).spread())
    for s in actions():
        found.value = larger(totals[s], found.value)
    return found.value


def at(indices: Buffer, place: Operand) -> Value:
    return indices.pointer.load(place)


class Side:
    def __init__(self, layout: Layout, tree: TreeLevels, given: TreeGiven, player: int) -> None:
        self.layout, self.tree, self.given, self.sign = layout, tree, given, 1.0 - 2 * player
        self.sequences, self.sets, self.leaves = map(layout.axis, (tree.sequences, tree.sets, tree.leaves))
        self.temperature = layout.read((given.row_temperature, given.col_temperature)[player])
        self.totals, self.values, self.entries = (
            self.sequences.array(),
            self.sets.array(),
            self.leaves.array(),
        )

    def take_payoffs(self, centre: Operand) -> None:
        """The player's own, in the order of its sequences."""
        for k in self._span(constant(0), self.leaves.count):
            leaf = at(self.tree.leaf_order, k)
            payoff = self.layout.read(self.given.payoffs, leaf).to(F64) - centre
            self.entries[k] = self.sign * self.layout.read(self.given.chance, leaf) * payoff

    def multiply(
        self, others: Array, gains: Array, entry: Callable[[Value], Value] = lambda own: own
    ) -> Array:
        tree = self.tree
        for s in self._span(constant(0), self.sequences.count):
            leaves = each(at(tree.leaf_starts, s), at(tree.leaf_starts, s + 1))
            gains[s] = total(leaves, lambda k: entry(self.entries[k]) * others[at(tree.partners, k)])
        return gains

    def gather_up(self, gains: Array, decide: Decide) -> Value:
        """Returns the root's total, and leaves the others in `totals` and `values`."""
        tree = self.tree
        for turn in loop(0, tree.depth):
            first, end = at(tree.levels, tree.depth - 1 - turn), at(tree.levels, tree.depth - turn)
            for s in self._span(at(tree.starts, first), at(tree.starts, end)):
                children = each(at(tree.child_starts, s), at(tree.child_starts, s + 1))
                self.totals[s] = gains[s] + total(children, lambda k: self.values[at(tree.children, k)])
            for infoset in self._span(first, end):
                self.values[infoset] = decide(self.actions(infoset), self.totals)
        roots = self.layout.axis(self.sets.capacity)
        return gains[constant(0)] + roots.sum(
            lambda i: select(i.position < at(tree.levels, 1), self.values[i], 0.0)
        )

    def spread_down(
        self, policy: Array, plan: Array, sources: Callable[[Value], Value] | None = None
    ) -> Array:
        """With `sources`, the root has nothing, and each sequence gets its source besides its share."""
        tree = self.tree
        plan[constant(0)] = float(sources is None)
        for level in loop(0, tree.depth):
            ends = (at(tree.starts, at(tree.levels, level + k)) for k in range(2))
            for s in self._span(*ends):
                share = plan[at(tree.above, s)] * policy[s]
                plan[s] = share if sources is None else share + sources(s)
        return plan

    def decide(self, gains: Array, reply: Reply) -> None:
        def soften(actions: Actions, totals: Array) -> Value:
            top, mass = self.soft_parts(actions, totals)
            bonus = self.temperature * log(mass)
            for s in actions():
                reply.slack[s] = slack = top - totals[s] + bonus
                reply.policy[s] = exp(-slack / self.temperature)
            return top + bonus

        self.gather_up(gains, soften)

    def soft_parts(self, actions: Actions, totals: Array) -> tuple[Value, Value]:
        """The highest total, and the sum of the exponentials below it."""
        top = highest(actions, totals)
        return top, total(actions(), lambda s: exp((totals[s] - top) / self.temperature))

    def regret(self, plan: Array, reply: Reply) -> Value:
        """The two parts cancel term by term, and not in a long sum."""

        def term(s: Value, wanted: Value | None) -> Value:
            reach = plan.pointer.load(self.tree.above.pointer.load(s, wanted), wanted)
            own, slack = plan.pointer.load(s, wanted), reply.slack.pointer.load(s, wanted)
            return select(
                (own > 1e-290) & (s > 0), own * (slack + self.temperature * safe_log(own / reach)), 0.0
            )

        return self.sequences.sum(lambda block: term(block.position, block.inside))

    def normalise(self, weights: Array, policy: Array) -> Array:
        """At each set; uniform where they vanish."""
        policy[constant(0)] = 1.0
        for infoset in self._span(constant(0), self.sets.count):
            actions = self.actions(infoset)
            mass, count = total(actions(), weights.__getitem__), total(actions(), lambda _: constant(1.0))
            for s in actions():
                policy[s] = select(mass > 1e-290, weights[s] / mass, 1 / count)
        return policy

    def means(self, policy: Array, vector: Array) -> None:
        """Into `values`."""
        for infoset in self._span(constant(0), self.sets.count):
            self.values[infoset] = total(self.actions(infoset)(), lambda s: policy[s] * vector[s])

    def advantage(self, vector: Array, s: Value) -> Value:
        """Over its set's entry of `values`, in temperatures."""
        return (vector[s] - self.values[at(self.tree.owners, s)]) / self.temperature

    def actions(self, infoset: Value) -> Actions:
        first, end = at(self.tree.starts, infoset), at(self.tree.starts, infoset + 1)
        return lambda: each(first, end)

    def new_reply(self) -> Reply:
        return Reply(self.sequences.map(1.0), self.sequences.map(0.0))

    def _span(self, first: Value, end: Value) -> Iterator[Value]:
        for block in self.layout.blocks(end - first):
            assert block.inside is not None
            with when(block.inside):
                yield first + block.position
