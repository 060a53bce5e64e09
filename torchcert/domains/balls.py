"""Norm balls about the origin."""

import torch
from torch import Tensor

from .._core.numerics import length
from .._maths.projections import project_simplex
from .base import Domain, _count, _positive


class Ball(Domain):
    """Vectors of length `n` whose L2 norm is at most `radius`."""

    def __init__(self, n: int, radius: float = 1.0) -> None:
        self.shape, self.radius = (_count("n", n),), _positive("radius", radius)

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        return point * (self.radius / length(point)[..., None].clamp(min=self.radius))

    def minimum(self, slope: Tensor) -> Tensor:
        return -self.radius * length(slope)

    def _rebuilt(self) -> Domain:
        return Ball(self.size, self.radius)


class L1Ball(Ball):
    """Vectors of length `n` whose L1 norm is at most `radius`."""

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        inside = point.abs().sum(-1, keepdim=True) <= self.radius
        return torch.where(inside, point, point.sign() * project_simplex(point.abs(), self.radius))

    def minimum(self, slope: Tensor) -> Tensor:
        return -self.radius * slope.abs().amax(-1)

    def _rebuilt(self) -> Domain:
        return L1Ball(self.size, self.radius)
