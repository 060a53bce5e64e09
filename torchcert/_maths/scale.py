"""The range of a matrix's ordinary entries, leaving out infinities and huge numbers used as masks."""

import torch
from torch import Tensor

from .._core.numerics import INF
from .._core.tuning import LARGEST_GAP, LEAST_GAP, TYPICAL_GAP

FAR, UNBEARABLE = 1e3, 1e6
"""Entries so many times further out than the rest are worth leaving out; by the second, they have to be."""
BLUR = 10.0
"""In units of a temperature. Entries this close together count as one."""
SAMPLED = 6
"""The rows, and the columns, from which a typical entry is taken."""


def extremes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Per instance, in the matrix's dtype."""
    return matrix.detach().amin((1, 2)), matrix.detach().amax((1, 2))


def ordinary_reach(
    distances: Tensor, least: Tensor, needed: Tensor, separation: float, widest: float
) -> Tensor:
    """How far out the ordinary entries go, per instance. It chooses routes and scales, and proves nothing.

    It climbs from `least`, or where that is 0 from the least positive distance, until it meets a gap. Any
    solution gets as far out as `needed`, so below that only an `UNBEARABLE` gap counts, and above it one of
    `separation`. It stops at `widest` times `needed` in any case.
    """
    entries = distances.flatten(1)
    if bool((least == 0).any()):
        least = torch.where(
            least > 0, least, torch.threshold(entries, 0.0, INF).amin(-1).nan_to_num(posinf=0.0)
        )
    level, ceiling = least, widest * torch.maximum(least, needed)
    while True:
        limit = torch.minimum(torch.where(level < needed, UNBEARABLE * level, separation * level), ceiling)
        limit = limit.clamp(max=torch.finfo(entries.dtype).max).to(entries.dtype)
        reach = torch.where(entries <= limit[:, None], entries, 0.0).amax(-1).double()
        if not bool((reach > level).any()):
            return reach
        level = torch.maximum(level, torch.where(level < needed, torch.minimum(reach, needed), reach))


def sampled(tensor: Tensor, dim: int) -> Tensor:
    return tensor.movedim(dim, 0)[:: -(-tensor.shape[dim] // SAMPLED)].movedim(0, dim)


def median(rows: Tensor) -> Tensor:
    """Of each one's numbers. It sorts, since CUDA's `median` refuses `use_deterministic_algorithms`."""
    middle = ((~rows.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return rows.sort(-1).values.gather(-1, middle)[..., 0]


def sample_median(matrix: Tensor) -> Tensor:
    sample = sampled(sampled(matrix.detach(), 1), 2).flatten(1)
    return sample.sort(-1).values[:, (sample.shape[1] - 1) // 2]


def typical_range(median: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Twice the way from the least entry to a median, which no few outliers can move."""
    return torch.fmin(2 * (median - low), high - low)


def entropic_tolerance(reg: Tensor, typical: Tensor) -> Tensor:
    """Per unit of mass. The gap is about a typical cost times the marginal error, for which 1e-4 will do."""
    return (TYPICAL_GAP * typical).clamp(LEAST_GAP * reg, LARGEST_GAP * reg)
