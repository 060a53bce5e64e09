"""Projections onto simplices."""

import torch
from torch import Tensor

from .._core.numerics import INF, is_masked, log_weights, safe_log


def project_simplex(point: Tensor, total: Tensor | float = 1.0) -> Tensor:
    """The nearest non-negative vector that sums to `total`. Entries of `-inf` stay out."""
    point = point - point.detach().amax(-1, keepdim=True)
    counts = torch.arange(1, point.shape[-1] + 1, device=point.device, dtype=point.dtype)
    # Any leading few entries give a threshold that is at most the true one.
    thresholds = (point.sort(-1, descending=True).values.cumsum(-1) - total) / counts
    return (point - thresholds.max(-1, keepdim=True).values).relu()


def capped_threshold(caps: Tensor, weights: Tensor, total: Tensor) -> Tensor:
    """The `threshold` at which `sum weights * min(1, exp(threshold - caps))` equals `total`."""
    ordered, order = caps.sort(-1)
    weights = weights.gather(-1, order)
    room = total - (weights.cumsum(-1) - weights)
    tail = (log_weights(weights) - ordered).flip(-1).logcumsumexp(-1).flip(-1)
    # Capping any first few entries overestimates the sum, so each such guess is at most the true one.
    guesses = torch.where((room > 0) & ~is_masked(tail), safe_log(room) - tail, -INF)
    return guesses.amax(-1, keepdim=True)
