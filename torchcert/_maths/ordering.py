"""Sort points so that neighbours in memory are neighbours in space."""

import math

import torch
from torch import Tensor

from .._core.numerics import ratio


def spatial_order(points: Tensor, leaf: int) -> Tensor:
    """The leaves of a k-d tree, which halves each cell across its widest side down to `leaf` points."""
    (size, count, dims), coordinates = points.shape, points.mT.nan_to_num().contiguous()
    order = torch.arange(count, device=points.device).expand(size, -1)
    for level in range(math.ceil(math.log2(count / leaf)), 0, -1):
        cell = leaf << level
        order = torch.cat([order, order[:, -1:].expand(-1, -count % cell)], 1)
        cells = coordinates.gather(2, order[:, None].expand(-1, dims, -1)).unflatten(2, (-1, cell))
        widest = (cells.amax(-1, keepdim=True) - cells.amin(-1, keepdim=True)).argmax(1, keepdim=True)
        keys = cells.gather(1, widest.expand(-1, -1, -1, cell)).flatten(1)
        keys[:, count:] = math.inf
        ranks = keys.unflatten(1, (-1, cell)).argsort(-1)
        order = order.unflatten(1, (-1, cell)).gather(2, ranks).flatten(1)[:, :count]
    return order


def merged(points: Tensor, weights: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """The centre of mass of each run of points, and its weight."""
    moments = torch.cat([points * weights[..., None], weights[..., None]], -1)
    sums = (
        torch.nn.functional.pad(moments, (0, 0, 0, -weights.shape[1] % length))
        .unflatten(1, (-1, length))
        .sum(2)
    )
    return ratio(sums[..., :-1], sums[..., -1:]), sums[..., -1]
