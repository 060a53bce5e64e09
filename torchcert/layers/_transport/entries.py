"""Read a sparse matrix of torch or SciPy as lists of entries."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.conversion import sparse_entries
from ..._core.layouts import LAYOUTS
from .._calls.arguments import Arguments


class Entries(NamedTuple):
    """`(..., entries)`, in row-major order. Infinite ones fill up the shorter lists of a batch."""

    rows: Tensor
    columns: Tensor
    values: Tensor


def warn_of_bare_matrix() -> None:
    warnings.warn(
        "cost is a sparse matrix, so it is made dense, and the pairs that it leaves out cost 0. To forbid "
        "them, pass tc.SparseCost(cost). To keep this meaning without a warning, pass a dense matrix.",
        UserWarning,
        stacklevel=2,
    )


def read_entries(arguments: Arguments, matrix: Any) -> Entries:
    *batch, n, m = matrix.shape
    if n == 0 or m == 0:
        raise ValueError(f"cost has shape {tuple(matrix.shape)}, but only a batch may be empty.")
    indices, values = sparse_entries("A SparseCost's matrix", matrix)
    values = arguments.own(arguments.hold("cost", values))
    arguments.broadcast("cost", tuple(batch))
    indices, values = indices.to(values.device), arguments.widened(values)
    if not batch and len(values):
        return Entries(indices[0], indices[1], values)
    instances = indices.new_zeros(len(values))
    for index, length in zip(indices, batch):
        instances = instances * length + index
    counts = torch.bincount(instances, minlength=math.prod(batch))
    places = (
        instances,
        torch.arange(len(values), device=values.device) - (counts.cumsum(0) - counts)[instances],
    )
    width = max(LAYOUTS.entries, int(counts.max()) if len(counts) else 0)
    fields = zip((indices[-2], indices[-1], values), (0, 0, math.inf))
    return Entries(
        *(
            own.new_full((len(counts), width), filler).index_put(places, own).view(*batch, width)
            for own, filler in fields
        )
    )
