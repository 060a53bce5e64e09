"""The linearised marginal conditions of a sparse plan, solved on the host as a graph's Laplacian."""

import numpy as np
import torch
from torch import Tensor

from ..._core.batch import expand
from ..._costs.listed import ListedGibbs


class Elimination:
    """Of `[[R, P], [P^T, K]]`, where `P` is the kernel with this `mass` in its rows."""

    @torch.no_grad()
    def __init__(
        self,
        gibbs: ListedGibbs,
        mass: Tensor,
        row_diagonal: Tensor,
        column_diagonal: Tensor,
        pooled: Tensor | None,
    ) -> None:
        from ..._kernels.graphs.laplacian import Laplacian

        cost, plan, size = gibbs.cost, gibbs.plan(mass), len(mass)
        self.n, rows = cost.shape[0], expand(cost.rows, size)
        if pooled is not None:  # they become one node
            rows = torch.where(cost.at_rows(pooled), pooled.long().argmax(-1, keepdim=True), rows)
        ground = torch.cat([row_diagonal - mass, column_diagonal - cost.column_sums(plan)], 1).relu()
        parts = rows, expand(self.n + cost.columns, size), plan, ground
        self.graphs = [Laplacian(*own) for own in zip(*(part.cpu().contiguous().numpy() for part in parts))]

    def solve(self, rhs: Tensor, shrink: Tensor) -> Tensor:
        """`(K - P^T R^-1 P) v = rhs`, to about this share of the right side."""
        padded = torch.nn.functional.pad(rhs.detach(), (self.n, 0)).cpu().numpy()
        found = [graph.solve(*own)[self.n :] for graph, *own in zip(self.graphs, padded, shrink.tolist())]
        return torch.from_numpy(np.stack(found)).to(rhs.device)
