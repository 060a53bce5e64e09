"""Passes over a sparse graph, on the host, in plain Numba. Its edges are two arrays of nodes.

The modules import Numba, so they are imported on first use.
"""

import numpy as np
import torch
from torch import Tensor


def components(tails: Tensor, heads: Tensor, is_edge: Tensor, nodes: int) -> Tensor:
    """The least node of each node's component, in a batch of graphs."""
    from .forests import spanning_forest

    ends = [own.cpu().contiguous().numpy() for own in (tails, heads)]
    roots = [
        spanning_forest(
            ends[0][k % len(tails)], ends[1][k % len(heads)], np.flatnonzero(own), np.zeros(nodes)
        ).root
        for k, own in enumerate(is_edge.cpu().numpy())
    ]
    return torch.from_numpy(np.stack(roots)).to(is_edge.device)
