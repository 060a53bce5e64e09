"""A game tree as a linear program, whose optimal basis gives a Nash equilibrium and its derivatives.

The variables are the regret of each of the column player's sequences, a value for each of its information
sets, and the row player's plan. The rows are the column player's sequences, whose multipliers are its plan,
and then the equations of the other plan. The empty sequence counts as the one action of a first set.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.batch import expand
from ..._kernels.threads import share_out
from ..._kernels.trees import as_array, sides_of
from ..._maths.treeplex import SequenceForm, Treeplex

_PIVOTS_PER_ROW, _FILL = 5, 64

Pair = tuple[Tensor, Tensor]


class Vertex(NamedTuple):
    plans: Pair
    changes: Pair
    """Each player's plan, if the other's cotangent is added to that other's gains."""
    pivots: Tensor
    """-1 where no optimum was reached."""


class _Equations(NamedTuple):
    """The entries of one player's equations, with a row for each set."""

    sets: Tensor
    sequences: Tensor
    signs: Tensor
    depths: Tensor
    """Of the sets."""
    owners: Tensor
    """Of the sequences."""

    @classmethod
    def of(cls, tree: Treeplex) -> "_Equations":
        sequences, sets = (
            torch.arange(size, device=tree.owners.device) for size in (tree.size, len(tree.parents))
        )
        owners = torch.nn.functional.pad(tree.owners + 1, (1, 0))
        signs = torch.cat([torch.ones_like(sequences), -torch.ones_like(sets)]).double()
        depths = [sets.new_full((1,), -1), *(sets.new_full(s.block[1:2], s.block.depth) for s in tree.spans)]
        return cls(
            torch.cat([owners, sets + 1]),
            torch.cat([sequences, tree.parents]),
            signs,
            torch.cat(depths),
            owners,
        )


class LinearProgram:
    def __init__(self, form: SequenceForm) -> None:
        from ..._kernels.trees import simplex, vertices  # on first use, since they import Numba

        own, other = map(_Equations.of, form.trees)
        self.form, self.sizes = form, (form.trees[1].size, len(other.depths), form.trees[0].size)
        (m, q, _), regrets = self.sizes, torch.arange(self.sizes[0], device=form.chance.device)
        depths = torch.cat(
            [other.depths.max() + own.depths.max() + 3 + 0 * regrets, other.depths, own.depths[own.owners]]
        )
        self.variables = depths.argsort(descending=True, stable=True)
        self.rows = torch.cat([other.depths[other.owners], own.depths]).argsort(stable=True)
        """Both in the kernel's order."""
        rows = self.rows.argsort()[torch.cat([form.places[1], regrets, other.sequences, m + own.sets])]
        columns = torch.cat([m + q + form.places[0], regrets, m + other.sets, m + q + own.sequences])
        columns, self.entries = self.variables.argsort()[columns].sort(stable=True)
        constants = torch.cat([torch.ones_like(regrets), other.signs, own.signs])
        self.stakes = _stakes(form, 0), _stakes(form, 1)
        ones = [torch.ones_like(stakes) for stakes in self.stakes]
        units = [
            self._by_variable(self.stakes[1], 1.0, ones[0]),
            self._by_variable(ones[1], 1.0, self.stakes[0]),
        ]
        self.units = torch.cat(units)
        in_order, by_rows = rows[self.entries].sort(stable=True)
        self.is_free = (self.variables >= m) & (self.variables < m + q)
        shared = (
            _starts(columns, len(self.variables)),
            rows[self.entries],
            _starts(in_order, len(self.rows)),
            columns[by_rows],
            by_rows,
            self.is_free,
            self.units,
            torch.nn.functional.pad(self.stakes[1][0], (0, len(own.depths)), value=1.0)[self.rows],
        )
        most = _PIVOTS_PER_ROW * len(self.rows), _FILL * len(self.entries)
        self.simplex, self.sides = simplex.Program._make([*map(as_array, shared), *most]), sides_of(form)
        self.layout = vertices.Layout(*map(as_array, (constants, self.entries, self.variables, self.rows)))

    def solve(self, payoffs: Tensor, plans: Pair, cotangents: Pair | None = None) -> Vertex:
        """From a guess, for payoffs of unit range. A guess that is a vertex stays that vertex."""
        from ..._kernels.trees import vertices

        entries = expand(self.form.chance * payoffs, len(plans[0]))
        sides = [
            torch.stack(own, 1) for own in (zip(plans) if cotangents is None else zip(plans, cotangents))
        ]
        arrays = [*map(as_array, (entries, *sides)), np.zeros(len(entries), np.int64)]
        solve = partial(vertices.solve, *self.sides, self.layout, self.simplex)
        share_out(solve, arrays, len(self.rows) * len(self.entries))
        row, col, pivots = (torch.from_numpy(array).to(entries.device) for array in arrays[1:])
        return Vertex((row[:, 0], col[:, 0]), (row[:, -1], col[:, -1]), pivots)

    def _by_variable(self, regrets: Tensor, values: float, plan: Tensor) -> Tensor:
        return torch.cat([regrets, plan.new_full((len(plan), self.sizes[1]), values), plan], 1)[
            :, self.variables
        ]


def _stakes(form: SequenceForm, player: int) -> Tensor:
    """The chance of the leaves below each sequence, which is the usual size of its regret."""
    own = form.product(form.chance[None], form.chance.new_ones(1, form.trees[1 - player].size), player)
    return form.trees[player].gather_up(own, lambda _, totals: totals.mean(-1)) + 1e-100


def _starts(in_order: Tensor, count: int) -> Tensor:
    return torch.searchsorted(in_order, torch.arange(count + 1, device=in_order.device))
