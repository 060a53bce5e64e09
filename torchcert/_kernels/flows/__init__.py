"""Exact solutions of unregularised problems, found on the host from nearly optimal potentials.

Like every kernel, they only propose.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.batch import take
from ..._core.records import map_tensors
from ..compiling import COMPILED
from ..interrupts import interruptibly

if TYPE_CHECKING:
    from .pricing import Pricing

_ENTRIES = 2**20
"""Of the costs in one call, which bounds their copies and the wait for Ctrl-C."""


class Flows(NamedTuple):
    """A sparse plan, as `n + m` edges per instance, and its column potential. Spare edges have no flow."""

    rows: Tensor
    columns: Tensor
    flow: Tensor
    g: Tensor
    steps: Tensor | int = 0
    """The pivots that it took."""

    def row_sums(self, n: int) -> Tensor:
        return self.flow.new_zeros(len(self.flow), n).scatter_add_(1, self.rows, self.flow)

    def column_sums(self) -> Tensor:
        return torch.zeros_like(self.g).scatter_add_(1, self.columns, self.flow)

    def largest(self, count: int) -> "Flows":
        """With only so many edges."""
        flow, kept = self.flow.topk(count, sorted=False)
        return self._replace(rows=self.rows.gather(1, kept), columns=self.columns.gather(1, kept), flow=flow)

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


class Priced(NamedTuple):
    """A batch of costs that are not stored, with a guess of `f`."""

    instances: Sequence["Pricing"]
    f: Tensor


def with_slack(cost: Tensor | Priced) -> Tensor | Priced:
    """With a first row and a last column that the others can reach for nothing, but not each other."""
    if isinstance(cost, Tensor):
        cost = pad(cost, (0, 1, 1, 0))
        cost[:, 0, -1] = torch.inf
        return cost
    from .pricing import WithSlack

    return Priced([WithSlack(own.n + 1, own.dearest, own) for own in cost.instances], pad(cost.f, (1, 0)))


def balanced_flows(cost: Tensor | Priced, a: Tensor, b: Tensor, g: Tensor) -> Flows:
    """An optimal vertex, for weights of equal mass. An infinite cost forbids its pair."""
    from . import network, pricing  # on first use, since they import Numba

    if isinstance(cost, Priced):
        return _run_priced(pricing.solve_balanced, cost, torch.cat([a, b], 1), g)
    return _run(network.solve_matrices, cost, torch.cat([a, b], 1), g)


def elastic_flows(
    cost: Tensor | Priced, weights: Tensor, softness: Tensor, g: Tensor, regulation: Regulation | None = None
) -> Flows:
    """`weights` and `softness` are those of the rows and then the columns; see `elastic.Sides`."""
    from . import elastic, pricing

    n, zero = weights.shape[1] - g.shape[1], torch.zeros_like(g)
    own = regulation or Regulation(zero, zero, zero, zero)
    rows = Regulation(*(weights.new_full((len(g), n), value) for value in (0.0, 0.0, -torch.inf, torch.inf)))
    extras = [torch.cat([row, column.expand_as(g)], 1) for row, column in zip(rows, own)]
    sides = torch.stack([weights, softness, *extras], 1)
    if isinstance(cost, Priced):
        return _run_priced(pricing.solve_elastic, cost, sides, g)

    def solve(costs: np.ndarray, sides: np.ndarray, *outputs: np.ndarray) -> None:
        elastic.solve_matrices(costs, sides, regulation is not None, *outputs)

    return _run(solve, cost, sides, g)


def _run(solve: Callable[..., None], cost: Tensor, sides: Tensor, g: Tensor) -> Flows:
    (n, m), flows = cost.shape[1:], _blank(g, sides.shape[-1])
    piece = max(1, _ENTRIES // (n * m))
    for first in range(0, len(g), piece):
        inputs, (rows, columns, flow, potential, steps) = take(
            ((cost, sides), flows), slice(first, first + piece)
        )
        arrays = [*map(on_host, inputs), *map(np.asarray, (potential, rows, columns, flow, steps))]
        interruptibly(partial(np.errstate(all="ignore")(solve), *arrays), COMPILED * n * m * (n + m))
    return _returned(flows, g.device)


def _run_priced(solve: Callable[..., int], cost: Priced, sides: Tensor, g: Tensor) -> Flows:
    from .forest import Edges

    flows = _blank(g, sides.shape[-1])
    *edges, potentials, steps = map(np.asarray, flows)
    with np.errstate(all="ignore"):
        for k, given in enumerate(zip(cost.instances, on_host(sides), on_host(cost.f), potentials)):
            steps[k] = solve(*given, Edges(*(field[k] for field in edges)))
    return _returned(flows, g.device)


def on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).contiguous().numpy()


def _blank(g: Tensor, nodes: int) -> Flows:
    rows, columns = torch.zeros(2, len(g), nodes, dtype=torch.int64, device="cpu")
    start = g.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
    return Flows(rows, columns, start.new_zeros(len(g), nodes), start, rows.new_zeros(len(g)))


def _returned(flows: Flows, device: torch.device) -> Flows:
    """A column without weight has a potential of -inf in there."""
    return map_tensors(lambda field: field.nan_to_num(0.0, 0.0, 0.0).to(device), flows)
