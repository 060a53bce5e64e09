"""Norm balls about the origin."""

from typing import Any

import torch
from torch import Tensor

from .._core.numerics import length
from .._maths.projections import project_simplex
from .base import Domain, _amount, _batch_of, _column, _count


class Ball(Domain):
    """Vectors of length `n` whose L2 norm is at most `radius`: a number, or one per instance."""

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
    """Vectors of length `n` whose L1 norm is at most `radius`: a number, or one per instance."""

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        radius = _column(self.radius, point)
        inside = point.abs().sum(-1, keepdim=True) <= radius
        return torch.where(inside, point, point.sign() * project_simplex(point.abs(), radius))

    def minimum(self, slope: Tensor) -> Tensor:
        return -(_column(self.radius, slope) * slope.abs().amax(-1, keepdim=True))[..., 0]

    def _rebuilt(self) -> Domain:
        return L1Ball(self.size, self.radius)
