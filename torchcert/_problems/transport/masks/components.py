"""The connected components of a batch of bipartite graphs, found on their device."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import tile_of, tiles

_DEPTH_BITS = 32
_UNREACHED = 2**62


class Components(NamedTuple):
    rows: Tensor
    columns: Tensor
    """The first column of each point's component; -1 for a row without edges."""
    depth: Tensor
    """No point is further than this from that column."""


def find_components(edges: Tensor) -> Components:
    """A key holds a column that a point has a path to, and in its low bits the length of that path."""
    size, _, m = edges.shape
    keys = (torch.arange(m, device=edges.device) << _DEPTH_BITS).expand(size, m)
    while True:
        row_keys = least_neighbour(edges, keys) + 1
        passed = torch.minimum(keys, least_neighbour(edges.mT, row_keys) + 1)
        # Going on from that column at once takes the rounds from the graph's diameter to its logarithm.
        passed = passed.gather(1, passed >> _DEPTH_BITS) + passed % 2**_DEPTH_BITS
        if torch.equal(passed >> _DEPTH_BITS, keys >> _DEPTH_BITS):
            rows = (row_keys >> _DEPTH_BITS).masked_fill(row_keys >= _UNREACHED, -1)
            return Components(rows, passed >> _DEPTH_BITS, (passed % 2**_DEPTH_BITS).amax(-1) + 1)
        keys = passed


def least_neighbour(edges: Tensor, keys: Tensor) -> Tensor:
    """For each row, over the `keys` of its columns; a huge number if it has none."""
    least = keys.new_empty(len(keys), edges.shape[1])
    for instances, rows in tiles((*least.shape, keys.shape[1]), keys.device):
        least[instances, rows] = torch.where(
            tile_of(edges, instances, rows), keys[instances, None], _UNREACHED
        ).amin(-1)
    return least
