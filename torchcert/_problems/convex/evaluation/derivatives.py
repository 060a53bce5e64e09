"""Derivatives from a recorded graph."""

import warnings
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_ENTRIES_PER_PASS = 2**21
"""A vectorised pass may copy what the graph saved once per row, so rows are taken in groups of this size."""


def gradient_of(value: Tensor, x: Tensor, *, create_graph: bool) -> Tensor:
    """Zero where `value` does not depend on `x`."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        value, x, torch.ones_like(value), create_graph=create_graph, materialize_grads=True
    )[0]


def has_custom_backward(value: Tensor) -> bool:
    return any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in _nodes(value))


def reads_other_leaves(value: Tensor, leaf: Tensor) -> bool:
    """Whether `value` depends on anything that requires a gradient, apart from `leaf`."""
    return any(getattr(node, "variable", leaf) is not leaf for node in _nodes(value))


def products(output: Tensor, leaf: Tensor, rows: Tensor, saved_entries: int = 0) -> Tensor:
    """Each of `rows`, of shape `(batch, k, n)`, times the Jacobian of `output` in `leaf`."""
    if not output.requires_grad:
        return torch.zeros_like(rows)

    def product(row: Tensor) -> Tensor:
        (found,) = torch.autograd.grad(output, leaf, row, retain_graph=True, allow_unused=True)
        return torch.zeros_like(row) if found is None else found

    group = _ENTRIES_PER_PASS // max(saved_entries, leaf.numel())
    if rows.shape[1] > 2 and group > 2:
        try:
            with warnings.catch_warnings(action="ignore"):  # of operations that vmap has to loop over
                return torch.vmap(product, 1, 1, chunk_size=None if group >= rows.shape[1] else group)(rows)
        except RuntimeError:  # not every backward can be vectorised; a real error recurs below
            pass
    return torch.stack([product(row) for row in rows.unbind(1)], 1)


def _nodes(value: Tensor) -> Iterator[Any]:
    pending, seen = deque([value.grad_fn]), set()
    while pending:
        node = pending.popleft()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            pending.extend(following for following, _ in node.next_functions)
