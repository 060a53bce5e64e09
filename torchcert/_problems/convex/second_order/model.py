"""The quadratic model of `f` at a point, with `h + alpha w` as they are.

Its minimiser is the fixed point of `u -> respond(u)`, one proximal gradient step on the model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import UNIT, dot, ratio
from ..objective import Cut, Objective
from ..regions import Face, Region, Response
from ..regularisers import Regulariser
from .hessians import Hessian, probe_vectors

DAMPING = 1e-11
"""Added to the Hessian in a solve, relative to its diagonal. Less curvature than that counts as flat."""

_LINEAR_STEP = 1e8
"""The longest step of a coordinate without curvature, in units of the size of `x`."""


class Minimiser(NamedTuple):
    point: Tensor
    solved: Tensor


@dataclass
class Model:
    region: Region
    regulariser: Regulariser
    hessian: Hessian
    x: Tensor
    slope: Tensor
    metric: Tensor
    weights: Tensor
    """In which residuals are measured, so that a tiny coordinate of great curvature counts."""

    @classmethod
    def at(cls, objective: Objective, cut: Cut, hessian: Hessian) -> "Model":
        region, regulariser, steepness = objective.region, objective.regulariser, cut.slope.abs()
        extent = (cut.x.abs() + region.interior.abs()).amax(-1, keepdim=True)
        mass = cut.point.abs().sum(-1)
        typical = ratio(dot(steepness, cut.point.abs()) + region.penalty(cut.point), mass)[:, None]
        least = ratio(steepness + typical, _LINEAR_STEP * extent) + 1e-200
        majorant = torch.maximum(hessian.majorant, least)
        metric = regulariser.metric(region, majorant)
        weights = (region.admitted(majorant) + regulariser.alpha).sqrt()
        return cls(region, regulariser, hessian, cut.x, cut.slope, metric, weights)

    def respond(self, u: Tensor) -> Response:
        return self.regulariser.respond(
            self.region, u, self.slope + self.hessian.apply(u - self.x), self.metric
        )

    def damping(self) -> Tensor:
        """For a solver that needs a definite Hessian: all of the metric, where there is no curvature."""
        return self.metric - (1 - DAMPING) * self.hessian.majorant

    def solve(self, face: Face, rhs: Tensor) -> Tensor:
        return self.hessian.solve(face, self.metric * (1 - DAMPING), rhs)

    def residual(self, u: Tensor, point: Tensor) -> Tensor:
        return ((point - u) * self.weights).abs().amax(-1)

    def rounding(self, u: Tensor, face: Face) -> Tensor:
        """The residual that rounding alone would leave."""
        sizes = u.abs() + self.x.abs()
        slopes = self.slope.abs() + self.hessian.majorant * sizes
        # A face cancels equal errors, so these are given scattered sizes and signs.
        moved = face.apply(slopes[:, None] * probe_vectors(u.shape[-1], u.device)[:, :3]).abs().amax(1)
        return 16 * UNIT * ((sizes + moved) * self.weights).amax(-1)
