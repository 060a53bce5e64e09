"""Euclidean projection onto the simplex."""

import torch
from torch import Tensor


def project_simplex(point: Tensor, total: float = 1.0) -> Tensor:
    """The nearest non-negative vector that sums to `total`. Entries of `-inf` stay out."""
    point = point - point.detach().amax(-1, keepdim=True)
    counts = torch.arange(1, point.shape[-1] + 1, device=point.device, dtype=point.dtype)
    # Any leading few entries give a threshold that is at most the true one.
    thresholds = (point.sort(-1, descending=True).values.cumsum(-1) - total) / counts
    return (point - thresholds.max(-1, keepdim=True).values).relu()
