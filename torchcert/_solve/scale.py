"""The range of a matrix's ordinary entries, leaving out infinities and huge numbers used as masks."""

import torch
from torch import Tensor

from .numerics import INF
from .tuning import LARGEST_GAP, LEAST_GAP, TYPICAL_GAP

SMALLEST_MASK = 1e4
SEPARATION = 1e-3
SAMPLED = 6
"""The rows, and the columns, from which a typical entry is taken."""


def extremes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Per instance, in the matrix's dtype."""
    return matrix.detach().amin((1, 2)), matrix.detach().amax((1, 2))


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
        isolated = distance.masked_fill(outer, 0.0).amax(1, keepdim=True) <= SEPARATION * furthest
        masked = masked | (outer & isolated & (furthest >= SMALLEST_MASK))
    low = torch.minimum(entries.masked_fill(masked, INF).amin(1), centre[:, 0])
    high = torch.maximum(entries.masked_fill(masked, -INF).amax(1), centre[:, 0])
    return low.double(), high.double()


def sampled(tensor: Tensor, dim: int) -> Tensor:
    return tensor.movedim(dim, 0)[:: -(-tensor.shape[dim] // SAMPLED)].movedim(0, dim)


def sample_median(matrix: Tensor) -> Tensor:
    """By sorting, since CUDA's `median` refuses to run under `use_deterministic_algorithms`."""
    sample = sampled(sampled(matrix.detach(), 1), 2).flatten(1)
    return sample.sort(-1).values[:, (sample.shape[1] - 1) // 2]


def typical_range(median: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Twice the way from the least entry to a median, which no few outliers can move."""
    return torch.fmin(2 * (median - low), high - low)


def entropic_tolerance(reg: Tensor, typical: Tensor) -> Tensor:
    """Per unit of mass. The gap is about a typical cost times the marginal error, for which 1e-4 will do."""
    return (TYPICAL_GAP * typical).clamp(LEAST_GAP * reg, LARGEST_GAP * reg)
