"""The range of a matrix's ordinary entries, leaving out infinities and huge numbers used as masks."""

import torch
from torch import Tensor

from .numerics import INF

SMALLEST_MASK = 1e4
_SEPARATION = 1e-3


def ordinary_range(matrix: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest ordinary entry per instance, given the least and greatest of all.

    Entries count as masks when they lie at least 1e4 from the entry nearest zero, within a factor of
    2 of each other, and a thousand times further out than everything else.
    """
    if not bool((high - low >= SMALLEST_MASK).any()):
        return low, high
    entries = matrix.flatten(1)
    centre = entries.gather(1, entries.abs().argmin(1, keepdim=True)).nan_to_num(posinf=0.0, neginf=0.0)
    distance = (entries - centre).abs()
    masked = ~distance.isfinite()
    for _ in range(2):  # such as 1e9 beside the dtype's largest number
        distance = distance.masked_fill(masked, 0.0)
        furthest = distance.amax(1, keepdim=True)
        outer = distance > furthest / 2
        isolated = distance.masked_fill(outer, 0.0).amax(1, keepdim=True) <= _SEPARATION * furthest
        masked = masked | (outer & isolated & (furthest >= SMALLEST_MASK))
    low = torch.minimum(entries.masked_fill(masked, INF).amin(1), centre[:, 0])
    high = torch.maximum(entries.masked_fill(masked, -INF).amax(1), centre[:, 0])
    return low.double(), high.double()
