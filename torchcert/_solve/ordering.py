"""Sort points so that neighbours in memory are neighbours in space."""

import math

import torch
from torch import Tensor


def spatial_order(points: Tensor, leaf: int) -> Tensor:
    """The leaves of a k-d tree, which halves each cell across its widest side down to `leaf` points."""
    size, count, _ = points.shape
    order = torch.arange(count, device=points.device).expand(size, -1)
    for level in range(math.ceil(math.log2(count / leaf)), 0, -1):
        cell = leaf << level
        order = torch.cat([order, order[:, -1:].expand(-1, -count % cell)], 1)
        cells = points.take_along_dim(order[..., None], 1).unflatten(1, (-1, cell))
        low, high = cells.aminmax(dim=2, keepdim=True)
        keys = cells.take_along_dim((high - low).argmax(-1, keepdim=True), -1).flatten(1).nan_to_num()
        keys[:, count:] = math.inf
        ranks = keys.unflatten(1, (-1, cell)).argsort(-1)
        order = order.unflatten(1, (-1, cell)).gather(2, ranks).flatten(1)[:, :count]
    return order
