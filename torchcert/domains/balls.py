"""Norm balls about the origin."""

from typing import Any

import torch
from torch import Tensor

from .._core.numerics import length
from .._maths.projections import project_simplex
from .base import Domain, _amount, _batch_of, _column, _count


class Ball(Domain):
    r"""Vectors of limited Euclidean length.

    .. math::
        \|x\|_2 \le \mathrm{radius}

    Args:
        n: Their number of entries.
        radius: A number, or a tensor with one for each instance. Default: 1.

    Example:
        >>> import torch, torchcert as tc
        >>> nearest = tc.ConvexLayer(lambda x, point: (x - point).square().sum(-1), tc.Ball(2))
        >>> nearest(torch.tensor([3.0, 4.0])).x
        tensor([0.6000, 0.8000])
    """

    def __init__(self, n: int, radius: Any = 1.0) -> None:
        self.shape, self.radius = (_count("n", n),), _amount("radius", radius)
        self.batch_shape = _batch_of(self.radius)

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        radius = _column(self.radius, point)
        return point * (radius / length(point)[..., None].clamp(min=radius))

    def minimum(self, slope: Tensor) -> Tensor:
        return -(_column(self.radius, slope) * length(slope)[..., None])[..., 0]

    def _rebuilt(self) -> Domain:
        return Ball(self.size, self.radius)


class L1Ball(Ball):
    r"""Vectors of limited L1 norm, which makes solutions sparse.

    .. math::
        \|x\|_1 \le \mathrm{radius}

    Args:
        n: Their number of entries.
        radius: A number, or a tensor with one for each instance. Default: 1.

    Example:
        >>> import torch, torchcert as tc
        >>> nearest = tc.ConvexLayer(lambda x, point: (x - point).square().sum(-1), tc.L1Ball(2))
        >>> nearest(torch.tensor([3.0, 1.0])).x
        tensor([1., 0.])
    """

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        radius = _column(self.radius, point)
        inside = point.abs().sum(-1, keepdim=True) <= radius
        return torch.where(inside, point, point.sign() * project_simplex(point.abs(), radius))

    def minimum(self, slope: Tensor) -> Tensor:
        return -(_column(self.radius, slope) * slope.abs().amax(-1, keepdim=True))[..., 0]

    def _rebuilt(self) -> Domain:
        return L1Ball(self.size, self.radius)
