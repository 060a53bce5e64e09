"""Selecting and tiling instances. A tensor's first dimension is the batch, or 1 when shared."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .memory import keep_tiles_in_heap

T = TypeVar("T")
Tensors = dict[str, Tensor]


def take(tree: T, index: Tensor | slice) -> T:
    """The instances at `index` of every tensor in a nest of dataclasses, tuples and dicts."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = node if node.shape[0] == 1 else node[index]
    elif isinstance(node, dict):
        node = {name: take(child, index) for name, child in node.items()}
    elif isinstance(node, tuple):
        children = [take(child, index) for child in node]
        node = type(node)(*children) if hasattr(node, "_fields") else tuple(children)
    elif hasattr(node, "take_instances"):
        node = node.take_instances(index)
    elif dataclasses.is_dataclass(node):
        selected = object.__new__(type(node))  # type: ignore[arg-type]
        vars(selected).update(take(vars(node), index))
        node = selected
    return node


def expand(tensor: Tensor, size: int) -> Tensor:
    return tensor if tensor.shape[0] == size else tensor.expand(size, *tensor.shape[1:])


def where(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with one decision per instance."""
    return torch.where(mask.view(-1, *[1] * (chosen.dim() - 1)), chosen, other)


def tiles(shape: Sequence[int], device: torch.device) -> Iterator[tuple[slice, slice]]:
    """Instance and row slices that cut a `(size, rows, columns)` array into cache-sized pieces."""
    keep_tiles_in_heap()
    size, rows, columns = shape
    entries = 2**18 if device.type == "cpu" else 2**24
    instances, height = max(1, entries // (rows * columns)), max(1, entries // columns)
    for first in range(0, size, instances):
        for top in range(0, rows, height):
            yield slice(first, first + instances), slice(top, top + height)


def tile_of(matrix: Tensor, instances: slice, rows: slice) -> Tensor:
    return matrix[:, rows] if matrix.shape[0] == 1 else matrix[instances, rows]
