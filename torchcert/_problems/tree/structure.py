"""What is worked out once for a tree, and kept for the next calls on it."""

from collections import OrderedDict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._kernels.sparse import SparsePattern
from ..._kernels.tasks import TreeLevels
from ..._kernels.trees import as_array, starts
from ..._maths.treeplex import SequenceForm
from .conditions import DAMPING, RIGID, Conditions
from .newton import centre_of
from .records import Inputs, StaticOptions
from .vertex import LinearProgram

_MOST_KEPT = 4


class OnHost(NamedTuple):
    """A tree as the Numba kernels take it."""

    conditions: Any
    program: LinearProgram
    uniform: list[np.ndarray]
    """Each player's policy."""


class Structure:
    def __init__(self, form: SequenceForm) -> None:
        self.form = form

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.form)

    @cached_property
    def program(self) -> LinearProgram:
        return LinearProgram(self.form)

    @cached_property
    def on_host(self) -> OnHost | None:
        """`None` if its factor would be too large."""
        from ..._kernels.trees import path  # on first use, since it imports Numba

        own, form = self.conditions, self.form
        if not isinstance(own.pattern, SparsePattern):
            return None
        arrays = map(as_array, (own.first, own.second, own.links, form.chance, centre_of(form)[0]))
        conditions = path.Conditions._make([*arrays, own.pattern.matrix, own.pattern.shape, DAMPING, RIGID])
        uniform = [as_array(tree.policy(form.chance.new_ones(1, tree.size))) for tree in form.trees]
        return OnHost(conditions, self.program, uniform)

    @cached_property
    def levels(self) -> tuple[TreeLevels, TreeLevels]:
        return _levels(self.form, 0), _levels(self.form, 1)


def _levels(form: SequenceForm, player: int) -> TreeLevels:
    tree, places, pad = form.trees[player], form.places[player], torch.nn.functional.pad
    firsts = {span.block.depth: span.sets.start for span in reversed(tree.spans)}
    levels = places.new_tensor([*sorted(firsts.values()), len(tree.parents), len(tree.parents)])
    (parents, children), (sequences, leaves) = (own.sort(stable=True) for own in (tree.parents, places))
    every = torch.arange(tree.size + 1, device=places.device)
    begins = levels, starts(tree), torch.searchsorted(parents, every), torch.searchsorted(sequences, every)
    lists = (
        pad(children, (0, 1)),
        leaves,
        form.places[1 - player][leaves],
        pad(tree.above, (1, 0)),
        pad(tree.owners, (1, 0)),
    )
    return TreeLevels._make(
        [len(firsts), len(tree.parents), tree.size, len(places), *begins, *lists, places.contiguous()]
    )


_KEPT: OrderedDict[tuple, tuple[Structure, tuple[Tensor, ...]]] = OrderedDict()
"""With the tensors that they are for, whose addresses no others can then have."""


def structure_of(inputs: Inputs, static: StaticOptions) -> Structure:
    arrays: tuple[Tensor, ...] = (inputs.chance, inputs.row_parents, inputs.row_owners, inputs.row_places)
    arrays += (inputs.col_parents, inputs.col_owners, inputs.col_places)
    if any(own.is_inference() for own in arrays):  # which count no changes
        return Structure(inputs.form(static))
    key = (
        static.row_blocks,
        static.col_blocks,
        *((own.device, own.data_ptr(), own.shape[1], own._version) for own in arrays),
    )
    kept = _KEPT.pop(key, None) or (Structure(inputs.form(static)), arrays)
    _KEPT[key] = kept
    while len(_KEPT) > _MOST_KEPT:
        _KEPT.popitem(last=False)
    return kept[0]
