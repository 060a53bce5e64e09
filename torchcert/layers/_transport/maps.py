"""Where a plan's potentials send points that the solve has not seen."""

import torch
from torch import Tensor

from ..._costs.metrics import condition, pairwise
from ..._problems.transport.exact.clouds import PricedCloud
from ...costs import PointCloud
from .._coupling import Coupling
from .geometry import is_streamed

_FARTHEST = 1e6


def map_points(coupling: Coupling, new_x: Tensor) -> Tensor:
    points, metric = coupling.points, coupling.given_metric
    if points is None:
        raise ValueError("A cost matrix has no points to map to; solve with a tc.PointCloud or a tc.Grid.")
    if metric is None:
        raise ValueError("This result was stored without its metric; solve again, with it as init.")
    batch, (m, dims) = _batch(coupling, new_x, points), points.shape[-2:]
    k, size = new_x.shape[-2], batch.numel()
    if k == 0 or size == 0:
        return new_x.new_zeros(*batch, k, dims)
    b, g = coupling.b.expand(*batch, m), coupling.g.expand(*batch, m)
    points, ones = points.expand(*batch, m, dims), b.new_ones(*batch, k)
    is_finite = new_x.isfinite().all(-1, keepdim=True)
    x, y, metric, error = condition(
        torch.where(is_finite, new_x, 1).expand(*batch, k, dims), points, ones, b, metric
    )
    if coupling.unregularised:
        with torch.no_grad():
            cloud = PricedCloud(x.reshape(size, k, dims), y.reshape(size, m, dims), metric, error)
            nearest = cloud.cheapest(g.masked_fill(b == 0, -torch.inf).reshape(size, m))[1]
        mapped = points.take_along_dim(nearest.view(*batch, k, 1), -2) + 0 * g.detach()[..., :1, None]
    else:
        cost = None if is_streamed(PointCloud(x, y), size * k, m) else pairwise(x, y, metric)
        own = Coupling(ones, b, ones, g, coupling.reg.expand(batch), False, False, cost, x, y, metric)
        mapped = own.mean_destinations(_without_padding(points, b))
    return torch.where(is_finite, mapped, torch.nan)


def _without_padding(points: Tensor, b: Tensor) -> Tensor:
    """The cost has a stand-in for a far point without weight, whose slope its own place would blow up."""
    sizes = points.detach().abs().amax(-1, keepdim=True)
    largest = torch.where(b[..., None] > 0, sizes, 0.0).amax(-2, keepdim=True)
    return torch.where(sizes <= _FARTHEST * largest, points, 0.0)


def _batch(coupling: Coupling, new_x: Tensor, points: Tensor) -> torch.Size:
    if new_x.dim() < 2 or new_x.shape[-1] != points.shape[-1]:
        raise ValueError(f"new_x must have shape (..., k, {points.shape[-1]}), not {tuple(new_x.shape)}.")
    try:
        return torch.broadcast_shapes(coupling.reg.shape, new_x.shape[:-2])
    except RuntimeError:
        raise ValueError(
            f"The leading dimensions of new_x, {tuple(new_x.shape[:-2])}, do not broadcast with the result's "
            f"batch {tuple(coupling.reg.shape)}; give it the same batch, or none."
        ) from None
