"""Exact solutions of unregularised problems, found on the host from nearly optimal potentials.

Like every kernel, they only propose.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.batch import take
from ..._core.records import map_tensors
from ..compiling import COMPILED
from ..interrupts import interruptibly

_ENTRIES = 2**20
"""Of the costs in one call, which bounds their copies and the wait for Ctrl-C."""


class Flows(NamedTuple):
    """A sparse plan, as `n + m` edges per instance, and its column potential. Spare edges have no flow."""

    rows: Tensor
    columns: Tensor
    flow: Tensor
    g: Tensor
    steps: Tensor | int = 0
    """The augmenting paths or the pivots that it took."""

    def row_sums(self, n: int) -> Tensor:
        return self.flow.new_zeros(len(self.flow), n).scatter_add_(1, self.rows, self.flow)

    def column_sums(self) -> Tensor:
        return torch.zeros_like(self.g).scatter_add_(1, self.columns, self.flow)

    def entries(self, matrix: Tensor) -> Tensor:
        """Those of a stored, possibly shared, matrix on the edges with flow; 0 on the others."""
        instances = torch.arange(len(self.flow), device=self.flow.device)[:, None] % len(matrix)
        return torch.where(self.flow > 0, matrix[instances, self.rows, self.columns].double(), 0.0)

    def matrix(self, n: int, dtype: torch.dtype) -> Tensor:
        size, m = self.g.shape
        plan = self.flow.new_zeros(size, n * m, dtype=dtype)
        return plan.scatter_add_(1, self.rows * m + self.columns, self.flow.to(dtype)).view(size, n, m)


class Regulation(NamedTuple):
    """A market's penalty and limits on its log prices, per good."""

    pull: Tensor
    anchor: Tensor
    lowest: Tensor
    highest: Tensor


def balanced_flows(cost: Tensor, a: Tensor, b: Tensor, g: Tensor) -> Flows:
    """An optimal vertex, for weights of equal mass. An infinite cost forbids its pair."""
    from .paths import solve_balanced  # on first use, since it imports Numba

    return _run(solve_balanced, cost, (a, b), g)


def elastic_flows(
    cost: Tensor, weights: Tensor, softness: Tensor, g: Tensor, regulation: Regulation | None = None
) -> Flows:
    """`weights` and `softness` are those of the rows and then the columns; see `simplex.Sides`."""
    from .simplex import solve_elastic

    n, zero = cost.shape[1], torch.zeros_like(g)
    own = regulation or Regulation(zero, zero, zero, zero)
    rows = Regulation(*(weights.new_full((len(g), n), value) for value in (0.0, 0.0, -torch.inf, torch.inf)))
    extras = [torch.cat([row, column.expand_as(g)], 1) for row, column in zip(rows, own)]

    def solve(costs: np.ndarray, sides: np.ndarray, *outputs: np.ndarray) -> None:
        solve_elastic(costs, sides, regulation is not None, *outputs)

    return _run(solve, cost, (torch.stack([weights, softness, *extras], 1),), g)


def _run(solve: Callable[..., None], cost: Tensor, given: tuple[Tensor, ...], g: Tensor) -> Flows:
    size, (n, m) = len(g), cost.shape[1:]
    indices = (torch.zeros(size, n + m, dtype=torch.int64, device="cpu") for _ in range(2))
    start = g.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
    flows = Flows(
        next(indices), next(indices), start.new_zeros(size, n + m), start, start.new_zeros(size).long()
    )
    piece = max(1, _ENTRIES // (n * m))
    for first in range(0, size, piece):
        inputs, (rows, columns, flow, potential, steps) = take(
            ((cost, *given), flows), slice(first, first + piece)
        )
        arrays = [tensor.detach().to("cpu", torch.float64).contiguous().numpy() for tensor in inputs]
        arrays += [np.asarray(own) for own in (potential, rows, columns, flow, steps)]
        interruptibly(partial(np.errstate(all="ignore")(solve), *arrays), COMPILED * n * m * (n + m))
    # A column without weight has a potential of -inf in there.
    return map_tensors(lambda field: field.nan_to_num(0.0, 0.0, 0.0).to(g.device), flows)
