"""Game trees on the CPU, in plain Numba: the search, the central path and the simplex method."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import tuning
from ..._core.batch import expand
from ..._maths.treeplex import SequenceForm, Treeplex
from ..tasks import GameReport, GameTask
from ..threads import share_out


def solve(
    form: SequenceForm, entries: Tensor, row: Tensor, col: Tensor, task: GameTask
) -> tuple[Tensor, Tensor, GameReport]:
    """A whole search from two policies, on payoffs of unit range; returns the new ones."""
    from . import search  # on first use, since it imports Numba

    rows, cols = sides_of(form)
    row, col = (own.clone(memory_format=torch.contiguous_format) for own in (row, col))
    reports = row.new_empty(len(row), len(GameReport._fields))
    arrays = [as_array(own) for own in (expand(entries, len(row)), torch.stack(task, 1), row, col, reports)]
    share_out(lambda *own: search.solve(rows, cols, rules(), *own), arrays, 100 * entries.shape[1])
    return row, col, GameReport(*reports.unbind(1))


def sides_of(form: SequenceForm) -> tuple[Any, Any]:
    """Each player's `replies.Tree`."""
    from .replies import Tree

    rows, cols = (
        Tree(*map(as_array, (starts(tree), tree.parents, own))) for tree, own in zip(form.trees, form.places)
    )
    return rows, cols


def rules() -> Any:
    from .search import Rules

    return Rules(*(float(getattr(tuning, name.upper())) for name in Rules._fields))


def starts(tree: Treeplex) -> Tensor:
    """Each information set's first sequence, and the end of the last."""
    return 1 + torch.searchsorted(tree.owners, torch.arange(len(tree.parents) + 1, device=tree.owners.device))


def as_array(tensor: Tensor) -> np.ndarray:
    """Numba tests a signed index for wrapping around."""
    array = tensor.cpu().contiguous().numpy()
    return array.astype(np.uint32) if tensor.dtype == torch.int64 else array
