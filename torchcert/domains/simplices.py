"""The simplex and the capped simplex."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.conversion import as_tensor
from .._core.numerics import INF, dot, entropic_divergence, safe_log
from .._maths.polytope import Polytope
from .._maths.projections import capped_threshold, project_simplex
from .base import Domain, _amount, _batch_of, _column, _count, _is_entropic, _largest


class Simplex(Domain):
    r"""Probability vectors.

    .. math::
        x \ge 0, \quad \sum_i x_i = 1

    Args:
        n: Their length.
        geometry: The default, `"entropic"`, makes the regulariser `w` the KL divergence from the uniform
            vector, `sum x log x + log n`. `"euclidean"` makes it `|x|^2 / 2`, which gives exact zeros.
        mask: Booleans `(..., n)` that are `True` for the entries that may be positive. The `n` in `w` then
            counts only those. In a batch, a row without any is `INVALID_INPUT`. Default: `None`.

    Example:
        >>> import torch, torchcert as tc
        >>> softmax = tc.ConvexLayer(lambda x, scores: -(scores * x).sum(-1), tc.Simplex(2), alpha=1.0)
        >>> softmax(torch.tensor([1.0, 0.0])).x
        tensor([0.7311, 0.2689])
    """

    def __init__(self, n: int, *, geometry: str = "entropic", mask: Any = None) -> None:
        self.shape, self.radius, self.entropic = (_count("n", n),), 1.0, _is_entropic(geometry)
        self.mask = None if mask is None else as_tensor("mask", mask).clone()
        if self.mask is not None:
            fits = self.mask.dtype == torch.bool and self.mask.shape[-1:] == self.shape
            if not fits or (self.mask.dim() == 1 and not self.mask.any()):
                raise ValueError(f"mask must be boolean, of shape (..., {n}), with a True in every row.")
            self.batch_shape = tuple(self.mask.shape[:-1])

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        return project_simplex(self._masked(point, -INF))

    def minimum(self, slope: Tensor) -> Tensor:
        return self._masked(slope, INF).amin(-1)

    def regulariser(self, x: Tensor) -> Tensor:
        return dot(x, safe_log(x)) + self._log_count(x) if self.entropic else super().regulariser(x)

    def largest_regulariser(self) -> float:
        return math.log(max(self.size, 2)) if self.entropic else 0.5

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return entropic_divergence(x, y) if self.entropic else super().divergence(x, y)

    def regularised_minimiser(self, slope: Tensor, alpha: Tensor) -> Tensor:
        if not self.entropic:
            return super().regularised_minimiser(slope, alpha)
        return self._masked(-slope / alpha, -INF).softmax(-1)

    def regularised_minimum(self, slope: Tensor, alpha: Tensor) -> Tensor:
        if not self.entropic:
            return super().regularised_minimum(slope, alpha)
        return alpha[..., 0] * (self._log_count(slope) - self._masked(-slope / alpha, -INF).logsumexp(-1))

    def _rebuilt(self) -> Domain:
        return Simplex(self.size, geometry=_geometry(self), mask=self.mask)

    def _masked(self, values: Tensor, fill: float) -> Tensor:
        return values if self.mask is None else torch.where(self.mask.to(values.device), values, fill)

    def _log_count(self, like: Tensor) -> Tensor | float:
        return math.log(self.size) if self.mask is None else self.mask.sum(-1).to(like).log()


class CappedSimplex(Domain):
    r"""Vectors that choose `k` of `n` items in fractions, which gives a soft top-k.

    .. math::
        0 \le x \le 1, \quad \sum_i x_i = k

    Args:
        n: Their length.
        k: Their sum: a number, or a tensor with one for each instance.
        geometry: The default, `"entropic"`, makes the regulariser `w` equal `sum x log(x n / k)`.
            `"euclidean"` makes it `|x|^2 / 2`.

    Example:
        >>> import torch, torchcert as tc
        >>> top_2 = tc.ConvexLayer(lambda x, scores: -(scores * x).sum(-1), tc.CappedSimplex(3, 2), alpha=1.0)
        >>> top_2(torch.tensor([5.0, 0.0, 0.0])).x
        tensor([1.0000, 0.5000, 0.5000])
    """

    def __init__(self, n: int, k: Any, *, geometry: str = "entropic") -> None:
        self.shape, self.k, self.entropic = (_count("n", n),), _amount("k", k), _is_entropic(geometry)
        if (most := _largest(self.k)) > n:
            raise ValueError(f"k must be at most n = {n}, not {most:g}.")
        self.radius, self.batch_shape = math.sqrt(most * min(most, 1.0)), _batch_of(self.k)

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        zeros = point.new_zeros(self.size)
        return Polytope(zeros, zeros + 1, _column(self.k, point)).nearest(point, step)

    def minimum(self, slope: Tensor) -> Tensor:
        ranks = torch.arange(self.size, dtype=slope.dtype, device=slope.device)
        return dot(slope.sort(-1).values, (_column(self.k, slope) - ranks).clamp(0.0, 1.0))

    def regulariser(self, x: Tensor) -> Tensor:
        return dot(x, safe_log(x) + self._log_ratio(x)) if self.entropic else super().regulariser(x)

    def largest_regulariser(self) -> float:
        if not self.entropic:
            return super().largest_regulariser()
        k = torch.as_tensor(self.k, dtype=torch.float64)
        return _largest(k * (self.size / k).log().clamp(min=0.5))

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return entropic_divergence(x, y) if self.entropic else super().divergence(x, y)

    def regularised_minimiser(self, slope: Tensor, alpha: Tensor) -> Tensor:
        if not self.entropic:
            return super().regularised_minimiser(slope, alpha)
        return self._exponents(slope / alpha).clamp(max=0.0).exp()

    def regularised_minimum(self, slope: Tensor, alpha: Tensor) -> Tensor:
        if not self.entropic:
            return super().regularised_minimum(slope, alpha)
        logs = self._exponents(slope / alpha).detach().clamp(max=0.0)  # any tangent of w is below it
        tangent = logs + 1 + self._log_ratio(slope)
        return self.minimum(slope + alpha * tangent) - alpha[..., 0] * logs.exp().sum(-1)

    def _rebuilt(self) -> Domain:
        return CappedSimplex(self.size, self.k, geometry=_geometry(self))

    def _exponents(self, thresholds: Tensor) -> Tensor:
        k = _column(self.k, thresholds)
        return capped_threshold(thresholds, torch.ones_like(thresholds), k) - thresholds

    def _log_ratio(self, like: Tensor) -> Tensor:
        return (self.size / _column(self.k, like)).log()


def _geometry(domain: Domain) -> str:
    return "entropic" if domain.entropic else "euclidean"
