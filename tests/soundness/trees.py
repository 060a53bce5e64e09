"""Game trees for the tests, and references that read their nodes and nothing of `GameTree`."""

import collections
import itertools
from fractions import Fraction

import numpy as np
import torch
from scipy import optimize, sparse

from torchcert import Chance, Decision

from . import referees as ref


def poker(cards=3, raises=1):
    """Kuhn's, with more cards and more bets."""

    def node(hands, bets):
        player, stakes = len(bets) % 2, 1 + bets.count("b")
        if bets.endswith("f"):
            return (1 - 2 * player) * (stakes - 1)
        if bets.endswith("c") and bets != "c":
            return stakes if hands[0] > hands[1] else -stakes
        moves = "f" * bets.endswith("b") + "c" + "b" * (stakes <= raises)
        return Decision(player, f"{hands[player]}{bets}", {move: node(hands, bets + move) for move in moves})

    deals = list(itertools.permutations(range(cards), 2))
    return Chance([(Fraction(1, len(deals)), node(hands, "")) for hands in deals])


def random_tree(rng, depth, rarest=0.05):
    """Each move is seen by the other player or not. A player may move twice in a row, or never."""
    widths = collections.defaultdict(lambda: int(rng.choice([1, 2, 2, 2, 3])))

    def node(views, left):
        if left == 0 or (left < depth - 1 and rng.random() < 0.15):
            return 0.0
        mover, is_public = int(rng.integers(3)), rng.random() < 0.4
        count = 2 if mover == 2 else widths[mover, views[mover]]
        children = [
            node(
                [
                    (*view, (mover, k)) if is_public or own == mover else view
                    for own, view in enumerate(views)
                ],
                left - 1,
            )
            for k in range(count)
        ]
        if mover == 2:
            share = Fraction(rng.choice([0.5, 0.3, rarest]))
            return Chance([(share, children[0]), (1 - share, children[1])])
        return Decision(mover, (mover, views[mover]), dict(enumerate(children)))

    return node([(), ()], depth)


class Game:
    """A sequence is the pair of an information set and an action, or `None`."""

    def __init__(self, root):
        self.leaves, self.below = [], [collections.defaultdict(dict) for _ in range(2)]
        self._visit(root, (None, None), Fraction(1))

    def _visit(self, node, sequences, chance):
        if isinstance(node, Chance):
            for probability, child in node.outcomes:
                self._visit(child, sequences, chance * Fraction(probability))
        elif isinstance(node, Decision):
            self.below[node.player][sequences[node.player]][node.infoset] = list(node.actions)
            for action, child in node.actions.items():
                played = [
                    (node.infoset, action) if k == node.player else own for k, own in enumerate(sequences)
                ]
                self._visit(child, played, chance)
        else:
            self.leaves.append((*sequences, chance))

    def _sets(self, player, sequence):
        return [
            [(name, action) for action in actions] for name, actions in self.below[player][sequence].items()
        ]

    def interval(self, payoffs, heats, policies, wide):
        """The two guarantees. A policy maps each sequence to a batch of weights."""
        guarantees = []
        for player, sign in enumerate((1, -1)):
            plan, bonus, gains = {None: 1}, 0, collections.defaultdict(lambda: 0 * payoffs[:, 0])
            for sequence in (pending := [None]):
                for actions in self._sets(player, sequence):
                    shares = np.stack([policies[player][own] for own in actions], -1)
                    shares = shares / shares.sum(-1, keepdims=True)
                    plan |= {own: plan[sequence] * shares[:, k] for k, own in enumerate(actions)}
                    bonus = bonus + plan[sequence] * ref.entropy(shares)
                    pending += actions
            for k, (*sequences, chance) in enumerate(self.leaves):
                share = wide(np.array([chance.numerator], float)) / wide(
                    np.array([chance.denominator], float)
                )
                gains[sequences[1 - player]] -= sign * share * payoffs[:, k] * plan[sequences[player]]
            bonus = 0 if heats[player] is None else heats[player][:, 0] * bonus
            guarantees.append(sign * (bonus - self._best(1 - player, None, gains, heats[1 - player])))
        return tuple(guarantees)

    def _best(self, player, sequence, gains, heat):
        total = gains[sequence]
        for actions in self._sets(player, sequence):
            values = np.stack([self._best(player, own, gains, heat) for own in actions], -1)
            total = total + ref.soft_maximum(values, heat, np.ones(len(actions)))
        return total

    def pure_strategies(self, player, sequence=None):
        """The reduced ones, each as the set of its sequences."""
        choices = [
            [rest for own in actions for rest in self.pure_strategies(player, own)]
            for actions in self._sets(player, sequence)
        ]
        return [{sequence}.union(*chosen) for chosen in itertools.product(*choices)]

    def incidence(self, player, sequences):
        return torch.tensor(
            [[own in pure for own in sequences] for pure in self.pure_strategies(player)]
        ).double()

    def normal_form(self, payoffs):
        rows, cols, chances = zip(*self.leaves)
        entries = payoffs * torch.tensor(list(map(float, chances)), dtype=torch.float64)
        return (self.incidence(0, rows) * entries[..., None, :]) @ self.incidence(1, cols).T

    def linear_program(self, payoffs):
        """The value, and the probability of each leaf at an equilibrium, by HiGHS."""
        (first, rows), (second, cols) = self.constraints(0), self.constraints(1)
        i, j, chance = map(np.array, zip(*((rows[r], cols[c], float(p)) for r, c, p in self.leaves)))
        matrix = sparse.coo_array((chance * payoffs, (i, j)), shape=(len(rows), len(cols)))
        found = optimize.linprog(
            -np.eye(1, len(rows) + second.shape[0], len(rows))[0],
            sparse.hstack([-matrix.T, second.T]),
            np.zeros(len(cols)),
            sparse.hstack([first, sparse.coo_array((first.shape[0], second.shape[0]))]),
            np.eye(1, first.shape[0])[0],
            [(0, None)] * len(rows) + [(None, None)] * second.shape[0],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        return -found.fun, chance * found.x[i] * -found.ineqlin.marginals[j]

    def constraints(self, player):
        index, entries = {None: 0}, [(1, 0, 0)]
        for sequence in (pending := [None]):
            for actions in self._sets(player, sequence):
                row = entries[-1][1] + 1
                index |= {own: len(index) + k for k, own in enumerate(actions)}
                entries += [(-1, row, index[sequence]), *((1, row, index[own]) for own in actions)]
                pending += actions
        values, rows, columns = zip(*entries)
        return sparse.coo_array((values, (rows, columns)), dtype=float), index
