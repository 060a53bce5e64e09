"""Distances between points, in float64, with a bound on their rounding."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.batch import expand
from .._core.conversion import exact_double, split_double
from .._core.numerics import LARGEST_AMOUNT, power_of_two, roundoff, squared_distance_factors
from .._core.tuning import COINCIDENT, NARROW_DIMS, NEAR

Metric = str | Callable[[Tensor, Tensor], Tensor]
METRICS = ("sqeuclidean", "euclidean", "cosine")

_WORTH_SPLITTING = 1e4
_PLAIN_REACH = 1e4
"""In units of `reg`."""
_DIFFERENCES_AT_ONCE = 2**25
_CENTRE_SAMPLE, _DRAGGED = 32, 10.0
_LOST_IN_ROOTS = 2 / NEAR + 4
"""The error of `wide_distances` over that of differences: `|x| + |y| <= (2 / NEAR + 1) |x - y|`."""


def condition(
    x: Tensor, y: Tensor, a: Tensor, b: Tensor, metric: Metric
) -> tuple[Tensor, Tensor, Metric, Tensor]:
    """Points and a metric with the same exact costs and better rounding, and the error left in a cost."""
    if metric == "cosine":  # 1 - cos is half the squared distance between unit vectors
        x, y = (_unit(unpad(p.double(), w, 1.0)) * 0.5**0.5 for p, w in ((x, a), (y, b)))
        return x, y, "sqeuclidean", x.new_full((), 16 * roundoff(x.shape[-1]))
    if not isinstance(metric, str):
        return unpad(exact_double(x), a, 1.0), unpad(exact_double(y), b, 1.0), metric, a.new_zeros(())
    # Rounding then scales with the clouds' extent, not with their distance from the origin.
    centre = _centre(x.detach().double(), a.detach())
    x, y = unpad(_shifted(x, centre), a, 0.0), unpad(_shifted(y, centre), b, 0.0)
    reach = _radius(x, a) + _radius(y, b)
    return x, y, metric, roundoff(x.shape[-1]) * reach ** (2 if metric == "sqeuclidean" else 1) + 1e-150


def condition_plainly(
    x: Tensor, y: Tensor, metric: Metric, reg: float
) -> tuple[Tensor, Tensor, Tensor] | None:
    """`condition` in a tenth of the operations, if no point is so far out that its rounding could matter."""
    if metric != "sqeuclidean" or not (
        x.is_floating_point() and y.is_floating_point() and x.numel() and y.numel()
    ):
        return None
    centre = x.detach().mean(-2, keepdim=True, dtype=torch.float64)
    x, y = x - centre, y - centre
    reach = (x.detach().norm(dim=-1).amax(-1) + y.detach().norm(dim=-1).amax(-1)).square()
    return (x, y, roundoff(x.shape[-1]) * reach + 1e-150) if float(reach.max()) < _PLAIN_REACH * reg else None


def split_error(error: Tensor, x: Tensor, nearest: Tensor, metric: str) -> tuple[Tensor, Tensor]:
    """An absolute and a relative error in place of `condition`'s, where an outlier has made that large.

    `nearest` is each row's least cost as computed. A point with no neighbour within `NEAR` times its distance
    from the centre has costs of about that distance's size, so their rounding is relative to themselves.
    """
    power, norms, rounding = (
        2 if metric == "sqeuclidean" else 1,
        x.detach().norm(dim=-1),
        roundoff(x.shape[-1]),
    )
    reach = (2 + 2 * NEAR) * (norms * ~(nearest > (1.01 * NEAR * norms) ** power)).amax(-1)
    own = rounding * reach**power + 1e-150
    usual = nearest.sort(-1).values[..., nearest.shape[-1] // 8]  # or the relative error would be the greater
    is_split = (_WORTH_SPLITTING * (own + rounding * usual) < error) & (error < LARGEST_AMOUNT)
    return torch.where(is_split, own, error), is_split.double() * (2 * rounding * (2 / NEAR + 1) ** power)


def pairwise(x: Tensor, y: Tensor, metric: Metric) -> Tensor:
    if metric == "sqeuclidean":
        left, right = squared_distance_factors(x, y)
        return left @ right
    if isinstance(metric, str):
        return _with_slopes(_from_differences(x, y), x, y)
    cost = metric(x, y)
    if cost.shape[-2:] != (x.shape[-2], y.shape[-2]):
        raise ValueError(
            "metric must map points (..., n, d) and (..., m, d) to costs (..., n, m), but it gave "
            f"{tuple(cost.shape)} for {tuple(x.shape)} and {tuple(y.shape)}."
        )
    return cost.double()


def transposed_metric(metric: Metric | None) -> Metric | None:
    return _Transposed(metric) if callable(metric) else metric


class _Transposed:
    def __init__(self, metric: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.metric = metric

    def __call__(self, y: Tensor, x: Tensor) -> Tensor:
        return self.metric(x, y).mT


def streamed_error(error: Tensor, metric: Metric, dims: int) -> Tensor:
    """From that of `condition`."""
    return _LOST_IN_ROOTS * error if metric == "euclidean" and dims > NARROW_DIMS else error


def wide_distances(x: Tensor, y: Tensor) -> Tensor:
    """Roots of a matrix product, and differences for the near pairs, where those would lose their digits."""
    with torch.no_grad():
        squares = pairwise(x, y, "sqeuclidean")
        near = (~(squares > NEAR**2 * x.square().sum(-1, keepdim=True))).nonzero()
        if 4 * len(near) > squares.numel():
            exact = _from_differences(x, y)
        else:
            exact, (own, other) = squares.sqrt_(), (expand(points, len(squares)) for points in (x, y))
            for pairs in near.split(1 + squares.numel() // x.shape[-1]):
                instance, i, j = pairs.unbind(1)
                exact[instance, i, j] = (own[instance, i] - other[instance, j]).norm(dim=-1)
    return _with_slopes(exact, x, y)


def _from_differences(x: Tensor, y: Tensor) -> Tensor:
    """On CUDA, `cdist` gives each pair a block of threads, and so fails from 2^31 pairs on."""
    if x.is_cpu:
        return torch.cdist(x.detach(), y.detach(), compute_mode="donot_use_mm_for_euclid_dist")
    return squared_differences(x.detach(), y.detach()).sqrt_()


def squared_differences(x: Tensor, y: Tensor) -> Tensor:
    """A few coordinates at a time, so that their differences take about as much memory as the result."""
    pairs = max(1, x[..., 0].numel() * y.shape[-2], y[..., 0].numel() * x.shape[-2])
    width = max(1, _DIFFERENCES_AT_ONCE // pairs)
    pieces = zip(x[..., None, :].split(width, -1), y[..., None, :, :].split(width, -1))
    return functools.reduce(torch.add, ((own - other).square().sum(-1) for own, other in pieces))


def _with_slopes(exact: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """They come from a matrix product, since on CUDA those of `cdist` allocate `n x m x d`."""
    if not torch.is_grad_enabled():
        return exact
    apart = exact > COINCIDENT * x.detach().norm(dim=-1, keepdim=True) + 1e-150
    squares = pairwise(x, y, "sqeuclidean")
    squares = torch.where(apart, (squares - squares.detach()).addcmul(exact, exact), 1.0)
    return torch.where(apart, squares.sqrt(), exact)


def _unit(points: Tensor) -> Tensor:
    scaled = points / power_of_two(
        points.detach().abs().amax(-1, keepdim=True)
    )  # so that no square overflows
    return scaled / scaled.norm(dim=-1, keepdim=True)


def _shifted(points: Tensor, centre: Tensor) -> Tensor:
    """Integers too long for float64, such as timestamps, keep their low bits."""
    high, low = split_double(points)
    return high - centre if low is None else (high - centre) + low


def unpad(points: Tensor, weights: Tensor, stand_in: float) -> Tensor:
    """Replace padding that would turn into NaN."""
    size = points.detach().abs().amax(-1)
    usable = (size < 1e30) & (size > 0 if stand_in else True)
    return torch.where(((weights > 0) | usable)[..., None], points, stand_in)


def _centre(points: Tensor, weights: Tensor) -> Tensor:
    """The mean, unless outliers have dragged that away from the median of a sample and the heaviest point."""
    total = (torch.where((weights > 0)[..., None], points, 0.0) * weights[..., None]).sum(-2, keepdim=True)
    mean = total / weights.sum(-1)[..., None, None]
    points = torch.where((weights > 0)[..., None], points, torch.nan)
    sample = points[..., :: -(-points.shape[-2] // _CENTRE_SAMPLE), :]
    heaviest = points.take_along_dim(weights.expand(points.shape[:-1]).argmax(-1)[..., None, None], -2)
    sample = torch.cat([sample, heaviest], -2).sort(-2).values
    middle = ((~sample.isnan()).sum(-2, keepdim=True) - 1).clamp(min=0) // 2
    median = sample.take_along_dim(middle, -2).nan_to_num(0.0)
    spread = (sample - median).abs().sort(-2).values.take_along_dim(middle, -2).amax(-1, keepdim=True)
    return torch.where((mean - median).abs().amax(-1, keepdim=True) <= _DRAGGED * spread, mean, median)


def _radius(points: Tensor, weights: Tensor) -> Tensor:
    return (points.detach().norm(dim=-1) * (weights > 0)).amax(-1)
