"""A game tree's linearised equilibrium conditions, for Newton steps and for derivatives on the support.

The unknowns are the two plans, and then a value for each information set. The system is symmetric: off
its diagonal are the payoffs and the plans' constraints, and on it is each sequence's stiffness, negated for
the row player. Eliminating from the deepest sets up fills in little, since play that has visibly parted
never meets again.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._core.batch import expand
from ..._kernels.sparse import Pattern
from ..._maths.gmres import gmres
from ..._maths.treeplex import SequenceForm

RIGID = 1e30
"""The stiffness of a sequence that is to stay as it is."""

DAMPING = 1e-8
"""Of a sequence's payoffs. With less, elimination without pivoting would lose every digit."""

_KEPT_DAMPING, _UNDAMPING_STEPS = 1e-6, 20
"""That share still keeps rounding from moving play in a direction that is quite flat."""


class Conditions:
    def __init__(self, form: SequenceForm) -> None:
        rows, cols = form.trees
        self.form, self.sequences, device = form, rows.size + cols.size, form.chance.device
        first_sets = self.sequences, self.sequences + len(rows.parents)
        self.size = first_sets[1] + len(cols.parents)
        ends, links = [(form.places[0], rows.size + form.places[1])], []
        for tree, first, first_set, sign in zip(form.trees, (0, rows.size), first_sets, (-1.0, 1.0)):
            actions, sets = (torch.arange(len(own), device=device) for own in (tree.owners, tree.parents))
            ends += [(first + 1 + actions, first_set + tree.owners), (first + tree.parents, first_set + sets)]
            links += [form.chance.new_full(actions.shape, sign), form.chance.new_full(sets.shape, -sign)]
        self.first, self.second = (torch.cat(own) for own in zip(*ends))
        self.links = torch.cat(links)
        self.signs = torch.cat([-form.chance.new_ones(rows.size), form.chance.new_ones(cols.size)])
        self.is_root = torch.cat([torch.arange(tree.size, device=device) == 0 for tree in form.trees])
        self.children = torch.cat(
            [
                form.chance.new_zeros(tree.size).index_add_(
                    0, tree.parents, form.chance.new_ones(len(tree.parents))
                )
                for tree in form.trees
            ]
        )
        """How many information sets each sequence leads to."""
        self.pattern = Pattern.of(self.first, self.second, torch.cat(list(self._order(first_sets))))
        """`None` if the factor would be too large."""

    def _order(self, first_sets: tuple[int, int]) -> Iterator[Tensor]:
        spans = [(span.block.depth, k, span) for k, tree in enumerate(self.form.trees) for span in tree.spans]
        firsts = 0, self.form.trees[0].size
        for _, k, span in sorted(spans, key=lambda own: own[:2], reverse=True):
            for first, part in ((firsts[k], span.sequences), (first_sets[k], span.sets)):
                yield first + torch.arange(part.start, part.stop, device="cpu")
        yield torch.tensor(firsts, device="cpu")


class System:
    """The conditions of a batch of games, whose `payoffs` have unit range."""

    def __init__(self, conditions: Conditions, payoffs: Tensor, size: int) -> None:
        form, self.conditions = conditions.form, conditions
        self.values = torch.cat([expand(form.chance * payoffs, size), conditions.links.expand(size, -1)], 1)
        stakes = expand(form.chance * (payoffs.abs().clamp(max=1.0) + 1e-6), size) + 1e-20
        ones = [stakes.new_ones(1, tree.size) for tree in form.trees]
        self.damping = DAMPING * torch.cat([form.product(stakes, ones[1 - k], k) for k in range(2)], 1)

    def coupling(self, unknowns: Tensor) -> Tensor:
        """The product with all but the diagonal."""
        first, second = self.conditions.first, self.conditions.second
        product = torch.zeros_like(unknowns).index_add_(1, first, self.values * unknowns[:, second])
        return product.index_add_(1, second, self.values * unknowns[:, first])

    def curvature(self, plans: Tensor, temperature: Tensor) -> Tensor:
        """Among plans, the negative dilated entropy is `sum (1 - children) x log x`."""
        return temperature * (1 - self.conditions.children) / plans.clamp(min=1e-100)

    def padded(self, per_sequence: Tensor) -> Tensor:
        """With each player's sign, and zeros for the information sets."""
        own = self.conditions
        return torch.nn.functional.pad(own.signs * per_sequence, (0, own.size - own.sequences))

    def solver(self, stiffness: Tensor) -> Callable[[Tensor], Tensor]:
        """Of the damped system."""
        assert self.conditions.pattern is not None
        stiffness = (stiffness + self.damping).masked_fill(self.conditions.is_root, RIGID)
        return self.conditions.pattern.solver(self.padded(stiffness), self.values)

    def damping_force(self, unknowns: Tensor) -> Tensor:
        return self.padded(self.damping * unknowns[:, : self.conditions.sequences])

    def undamped_solver(self, stiffness: Tensor) -> Callable[[Tensor], Tensor]:
        """The damped solver gives a direction of little curvature only a fraction of its step."""
        solve = self.solver(stiffness)

        def withheld(unknowns: Tensor) -> Tensor:
            return solve((1 - _KEPT_DAMPING) * self.damping_force(unknowns))

        def solve_undamped(rhs: Tensor) -> Tensor:
            damped = solve(rhs)
            goal = _KEPT_DAMPING * damped.norm(dim=-1)
            return (
                damped + gmres(lambda own: own - withheld(own), withheld(damped), goal, _UNDAMPING_STEPS)[0]
            )

        return solve_undamped
