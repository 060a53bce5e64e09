"""Selecting and tiling instances. A tensor's first dimension is the batch, or 1 when shared."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .memory import keep_tiles_in_heap
from .records import Record, map_tensors

T = TypeVar("T")


def take(tree: T, index: Tensor | slice) -> T:
    """The instances at `index` of every tensor in a nest of dataclasses and tuples."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = node if node.shape[0] == 1 else node[index]
    elif isinstance(node, tuple):
        children = [take(child, index) for child in node]
        node = type(node)(*children) if hasattr(node, "_fields") else tuple(children)
    elif hasattr(node, "take_instances"):
        node = node.take_instances(index)
    elif dataclasses.is_dataclass(node):
        node = _take_fields(node, index)
    return node


def _take_fields(node: Any, index: Tensor | slice) -> Any:
    names = [field.name for field in dataclasses.fields(node)]
    if undeclared := vars(node).keys() - names:
        raise TypeError(f"{type(node).__name__} must declare {sorted(undeclared)} as fields.")
    selected = object.__new__(type(node))  # a constructor may start a search afresh
    vars(selected).update({name: take(getattr(node, name), index) for name in names})
    return selected


def batch_size(*records: Any) -> int:
    for record in records:
        for field in record.values() if isinstance(record, dict) else record:
            size = 1 if field is None else field.shape[0] if isinstance(field, Tensor) else batch_size(field)
            if size != 1:
                return size
    return 1


def expand(tensor: Tensor, size: int) -> Tensor:
    return tensor if tensor.shape[0] == size else tensor.expand(size, *tensor.shape[1:])


def per_instance(record: Record, size: int | None = None, **shared: Tensor | None) -> Record:
    """`record` with a row per instance in every tensor but the `shared` ones, which are dear to copy."""
    rows = batch_size(record) if size is None else size
    expanded: Any = map_tensors(lambda tensor: expand(tensor, rows), record)
    return expanded._replace(**shared)


def where(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with one decision per instance."""
    return torch.where(mask.view(-1, *[1] * (chosen.dim() - 1)), chosen, other)


def choose(mask: Tensor, chosen: Record, other: Record) -> Record:
    """`where` on every field of two records."""
    return map_tensors(lambda new, old: new if new is old else where(mask, new, old), chosen, other)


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
