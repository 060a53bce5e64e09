"""The cuts of a graph's heaviest spanning forest, with the flow across each in logarithms.

Nothing that crosses a cut is heavier than the forest's own edge there. So each cut's equation can be scaled
by its own flow, and the system stays well conditioned however far apart the flows are (Vavasis, 1994).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import INF, MASKED_LOG, is_masked


class Crossing(NamedTuple):
    """What crosses each cut in one direction."""

    log_flow: Tensor
    inner: Tensor
    outer: Tensor
    """The shares of it at each node inside the cut, and outside."""


class Cuts:
    """Cut `e` has node `e` and its descendants inside. A root's cut is empty."""

    def __init__(self, log_flows: Tensor) -> None:
        """`log_flows[:, c, d]` is from node `c` to node `d`, or `MASKED_LOG`."""
        self.inside, parents = _heaviest_forest(torch.maximum(log_flows, log_flows.mT).detach())
        self.sizes, nodes = self.inside.sum(-1), torch.arange(parents.shape[1], device=parents.device)
        self.is_edge = parents >= 0
        elder = (parents[:, :, None] == parents[:, None]) & (nodes < nodes[:, None])
        self.places = (self.inside * ((elder * self.sizes[:, None]).sum(-1) + self.is_edge)[..., None]).sum(1)
        """In depth-first order, where each cut's nodes are a run."""
        self.leaving, self.entering = self._crossings(log_flows)

    def totals(self, values: Tensor) -> Tensor:
        return (self.inside * values[:, None]).sum(-1)

    def spread(self, shifts: Tensor) -> Tensor:
        """Each node's shift, if the inside of each cut is shifted."""
        return (self.inside * shifts[..., None]).sum(1)

    def jacobian(self, leaving: Tensor, entering: Tensor) -> Tensor:
        """Of `leaving log(flow out) - entering log(flow in)` in the cuts' shifts. No term cancels another."""
        ours, theirs = self.leaving, self.entering
        inner = leaving[..., None] * ours.inner + entering[..., None] * theirs.inner
        outer = leaving[..., None] * ours.outer + entering[..., None] * theirs.outer
        inside = self.inside.double().mT
        matrix = torch.where(self.inside.mT, outer @ (1 - inside), (inner - outer) @ inside)
        return torch.where(
            self.is_edge[..., None] & self.is_edge[:, None], matrix, torch.diag_embed(~self.is_edge)
        )

    def _crossings(self, log_flows: Tensor) -> tuple[Crossing, Crossing]:
        count, order = log_flows.shape[1], self.places.argsort(-1)[..., None]
        both = torch.cat([log_flows, log_flows.mT], 2).take_along_dim(order, 1)
        runs = (
            torch.cat([self.places, self.places + self.sizes], 1),
            torch.cat([self.sizes, count - self.sizes], 1),
        )
        within, without = _run_sums(both, *runs).chunk(2, 1)
        (out_to, in_from), (in_to, out_from) = within.chunk(2, 2), without.chunk(2, 2)
        return self._crossing(out_from, out_to), self._crossing(in_to, in_from)

    def _crossing(self, inner: Tensor, outer: Tensor) -> Crossing:
        inner, outer = inner.masked_fill(~self.inside, MASKED_LOG), outer.masked_fill(self.inside, MASKED_LOG)
        return Crossing(outer.logsumexp(-1), inner.softmax(-1), outer.softmax(-1))


def _heaviest_forest(weights: Tensor) -> tuple[Tensor, Tensor]:
    """By Prim's algorithm: which nodes descend from which, and each one's parent, or -1."""
    size, count = weights.shape[:2]
    instances = torch.arange(size, device=weights.device)
    ancestors = torch.zeros(size, count + 1, count, dtype=torch.bool, device=weights.device)
    best, parents = torch.full_like(weights[:, 0], MASKED_LOG), instances.new_full((size, count), -1)
    weights = weights.masked_fill(is_masked(weights), -INF)
    for _ in range(count):
        node = best.argmax(-1)
        ancestors[instances, node] = ancestors[instances, parents[instances, node]]
        ancestors[instances, node, node], best[instances, node] = True, -INF
        offered = weights[instances, node]
        is_better = (offered > best) & (best > -INF)
        best, parents = torch.where(is_better, offered, best), torch.where(is_better, node[:, None], parents)
    return ancestors[:, :count].mT, parents


def _run_sums(logs: Tensor, starts: Tensor, lengths: Tensor) -> Tensor:
    """The `logsumexp` of runs of rows, which wrap around, from runs whose lengths are powers of two."""
    count, sums = logs.shape[1], logs.new_full((*starts.shape, logs.shape[2]), MASKED_LOG)
    for bit in range(count.bit_length()):
        length = lengths & 1 << bit
        part = logs.take_along_dim(starts[..., None] % count, 1)
        sums = torch.where(length[..., None] > 0, torch.logaddexp(sums, part), sums)
        starts, logs = starts + length, torch.logaddexp(logs, logs.roll(-(1 << bit), 1))
    return sums
