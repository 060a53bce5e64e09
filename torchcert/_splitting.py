"""Cut a call's inputs along their first batch dimension."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ._core.conversion import as_tensor, is_array
from .costs import Grid, PointCloud, SparseCost
from .layers._calls.arguments import Arguments
from .layers._transport.entries import read_entries
from .result import Result


class Batch:
    """An input is cut if it has the batch's first dimension; the rest go whole to every piece."""

    def __init__(self, layer: Callable, inputs: Sequence[Any], init: Any, shared: Collection[int]) -> None:
        self.inputs, self.init = [_sliceable(value) for value in inputs], init
        ranks = getattr(layer, "_input_ranks", None)
        if inputs and isinstance(inputs[0], Grid):
            ranks = getattr(layer, "_grid_input_ranks", ranks)
        self.leads = [
            () if k in shared else self._leads(x, ranks and ranks[k]) for k, x in enumerate(self.inputs)
        ]
        every = [lead for leads in self.leads for lead in leads if lead]
        if not every:
            raise ValueError("None of the inputs has a batch dimension to split; call the layer directly.")
        self.depth = max(map(len, every))
        sizes = [lead[0] for lead in every if len(lead) == self.depth]
        self.size = max(sizes) if ranks else sizes[0]
        if ranks and set(sizes) - {1, self.size}:
            raise ValueError(f"The inputs' first dimensions, {sizes}, differ; give them one batch size.")

    @cached_property
    def most_entries(self) -> int:
        """Of any instance of a sparse cost."""
        matrices = [own.matrix for own in self.inputs if isinstance(own, SparseCost)]
        return max([1, *(read_entries(Arguments(), own).values.shape[-1] for own in matrices)])

    def piece(
        self, part: slice, device: torch.device | str | None = None
    ) -> tuple[list[Any], dict[str, Any]]:
        """The positional and keyword arguments for the instances in `part`."""

        def cut(value: Any, split: bool) -> Any:
            if not isinstance(value, Tensor | np.ndarray):
                return value
            return as_tensor("inputs", value[part] if split else value).to(device)

        pieces: list[Any] = []
        for value, leads in zip(self.inputs, self.leads):
            splits = [len(lead) == self.depth and lead[0] == self.size for lead in leads] + [False] * 2
            if isinstance(value, PointCloud):
                pieces.append(
                    dataclasses.replace(value, x=cut(value.x, splits[0]), y=cut(value.y, splits[1]))
                )
            elif isinstance(value, SparseCost) and isinstance(matrix := value.matrix, Tensor):
                rows = torch.arange(self.size, device=matrix.device)[part]
                pieces.append(
                    SparseCost((matrix.to_sparse().index_select(0, rows) if splits[0] else matrix).to(device))
                )
            else:
                pieces.append(cut(value, splits[0]))
        if self.init is None:
            return pieces, {}
        rank = 0 if isinstance(self.init, Result) else 1
        return pieces, {
            "init": tree_map_only(Tensor, lambda t: cut(t, t.dim() > rank and len(t) == self.size), self.init)
        }

    def _leads(self, value: Any, rank: int | None) -> tuple[tuple[int, ...], ...]:
        """The batch shapes of an input's arrays. Without a known `rank`, the first dimension is the batch."""
        if isinstance(value, PointCloud):
            return tuple(tuple(np.shape(points))[:-2] for points in (value.x, value.y))
        if isinstance(value, SparseCost):
            return (tuple(value.matrix.shape[:-2]),)
        if not isinstance(value, Tensor | np.ndarray):
            return ()
        shape, grid = tuple(value.shape), self.inputs[0]
        if rank is None:
            return (shape[:1],)
        if isinstance(grid, Grid) and shape[-len(grid.shape) :] == grid.shape:
            rank += len(grid.shape) - 1
        return (shape[: len(shape) - rank],)


def _sliceable(value: Any) -> Any:
    """An array stays as it is, since it may be mapped from a file."""
    if isinstance(value, np.ndarray) or not (isinstance(value, list) or is_array(value)):
        return value
    return as_tensor("inputs", value)
