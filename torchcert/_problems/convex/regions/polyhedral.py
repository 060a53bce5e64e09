"""Boxes and simplices, whose faces and minima have closed forms."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...._core.numerics import INF, UNIT, dot, entropic_divergence, ratio, roundoff, safe_log
from ...._maths.polytope import Polytope
from ...._maths.projections import capped_threshold
from .base import EuclideanRegion, Response, precision, scattered

_INSET = 128 * UNIT
"""Enough to outlast the rounding of a few operations in `f`, and too little to show in a solution."""

_STEEPEST_UNMASKED = 1e3
"""A greater slope shortens the inset in proportion, so that the inset moves `f` by next to nothing."""


class CoordinateFace(NamedTuple):
    """`diag(compliance)`."""

    compliance: Tensor

    def apply(self, rows: Tensor) -> Tensor:
        return rows * self.compliance[:, None]


class BalancedFace(NamedTuple):
    """`diag(compliance)`, less the part that would change the sum."""

    compliance: Tensor

    def apply(self, rows: Tensor) -> Tensor:
        shares = ratio(self.compliance, self.compliance.sum(-1, keepdim=True))
        return (rows - rows @ shares[:, :, None]) * self.compliance[:, None]


@dataclass
class PolyhedralRegion(EuclideanRegion):
    polytope: Polytope
    middle: Tensor
    interior: Tensor
    inset: Tensor
    pinned: Tensor | None

    @classmethod
    def around(cls, polytope: Polytope) -> Self:
        lo, hi, (middle, interior) = polytope.lo, polytope.hi, _landmarks(polytope)
        margin = torch.minimum(interior - lo, hi - interior)
        inset = (_INSET * ratio(interior.abs(), margin)).clamp(_INSET, 0.5)
        return cls(polytope, middle, interior, inset, margin <= 0 if bool((margin <= 0).any()) else None)

    def feasible(self, point: Tensor) -> Tensor:
        polytope = self.polytope
        clamped = point.clamp(polytope.lo, polytope.hi)
        if polytope.total is None:
            return clamped
        # Projecting a member again would move its exact zeros by a rounding.
        outside = polytope.excess(clamped) != 0
        if not point.requires_grad and not bool(outside.any()):
            return clamped
        projected = polytope.project(point, point.new_zeros(()), point.new_ones(()), 0.0).point
        return torch.where(outside, projected, clamped.detach() + (projected - projected.detach()))

    def respond(self, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        point, free, _ = self.polytope.project(origin, slope, metric)
        face = CoordinateFace if self.polytope.total is None else BalancedFace
        return Response(point, face(free / metric))

    def admitted(self, metric: Tensor) -> Tensor:
        return metric

    def minimum(self, slope: Tensor, error: Tensor, alpha: Tensor | None) -> Tensor:
        return self.polytope.minimum(slope, error, alpha, 2 * roundoff(slope.shape[-1]))

    def penalty(self, x: Tensor) -> Tensor:
        return self.polytope.penalty(x)

    def centre(self) -> Tensor:
        return self.middle

    def displaced(self, x: Tensor, move: Tensor) -> Tensor:
        """The sum is restored in proportion to the coordinates, which is quicker than a projection."""
        polytope = self.polytope
        if polytope.total is None:
            return self.feasible(x + move)
        y = (x + move).clamp(polytope.lo, polytope.hi)
        excess = y.sum(-1, keepdim=True) - polytope.total
        room = torch.minimum(torch.where(excess > 0, y - polytope.lo, polytope.hi - y), y.abs())
        return self.feasible(torch.addcmul(y, room, -excess / (room.sum(-1, keepdim=True) + 1e-300)))

    def clearance(self, x: Tensor) -> Tensor:
        return torch.minimum(x - self.polytope.lo, self.polytope.hi - x)

    def repair_cost(self, x: Tensor, slope: Tensor) -> Tensor | float:
        """The sum is off by its rounding, which the cheapest coordinate with room makes good."""
        polytope = self.polytope
        if polytope.total is None:
            return 0.0
        rounding = 2 * roundoff(x.shape[-1]) * x.abs().sum(-1, keepdim=True)
        weight = 0.0 if polytope.l1 is None else polytope.l1.weight
        raising = torch.where(polytope.hi - x >= rounding, weight + slope, INF).amin(-1)
        lowering = torch.where(x - polytope.lo >= rounding, weight - slope, INF).amin(-1)
        unit_cost = torch.maximum(raising.nan_to_num(posinf=0.0), lowering.nan_to_num(posinf=0.0)).clamp(
            min=0.0
        )
        whole = (x.frac() == 0).all(-1) & (x.sum(-1) == polytope.total[:, 0]) & (rounding[:, 0] < 1)
        return (
            (rounding[:, 0] * unit_cost)
            .masked_fill(whole, 0.0)
            .masked_fill(polytope.excess(x)[:, 0] != 0, INF)
        )

    def fixed(self) -> Tensor | None:
        return self.pinned

    def without_masks(self, slope: Tensor) -> Self:
        steep = (self.polytope.lo == 0) & (slope > _STEEPEST_UNMASKED)
        return dataclasses.replace(
            self, inset=self.inset * torch.where(steep, _STEEPEST_UNMASKED / slope, 1.0)
        )

    def as_polytope(self) -> Polytope | None:
        return self.polytope


@dataclass
class EntropicSimplexRegion(PolyhedralRegion):
    """Limits of 0 and 1, or 0 where masked, with `w = sum x log(x count / total)`."""

    capped: bool = True
    """Whether the total is large enough for a limit of 1 to bind."""
    entropic = True

    def regularised_response(self, slope: Tensor, alpha: Tensor) -> Response:
        logs = self._logs(slope, alpha)[0]
        point = logs.clamp(max=0.0).exp()
        return Response(self.feasible(point), BalancedFace(point * (logs < 0) / alpha))

    def minimum(self, slope: Tensor, error: Tensor, alpha: Tensor | None) -> Tensor:
        if alpha is None:
            return super().minimum(slope, error, alpha)
        total, log_ratio, slack = self._total(), self._log_ratio(), precision(slope.shape[-1])
        lowered = slope - 2 * error  # no coordinate is negative
        multiplier = (self._logs(lowered, alpha)[1] - alpha * (1 + log_ratio)).detach()
        shifted = lowered + multiplier + alpha * log_ratio
        logs = -shifted / alpha - 1
        terms = torch.where(logs < 0, -alpha * logs.clamp(max=0.0).exp(), shifted) * self.polytope.hi
        scale = (total * (multiplier.abs() + alpha * (2 + log_ratio)))[:, 0] + terms.abs().sum(-1)
        return terms.sum(-1) - (multiplier * total)[:, 0] - slack * scale.detach()

    def regulariser(self, x: Tensor) -> Tensor:
        return dot(x, safe_log(x) + self._log_ratio())

    def regulariser_size(self, x: Tensor) -> Tensor:
        return dot(x, 1 + safe_log(x).abs() + self._log_ratio())

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return entropic_divergence(x, y)

    def _logs(self, slope: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """The response's logarithm before its cap, `-(slope + shift) / alpha`, and that shift."""
        slope, total = slope.masked_fill(self.polytope.hi == 0, INF), self._total()
        if not self.capped:
            least = slope.amin(-1, keepdim=True)
            exponents = (least - slope) / alpha
            threshold = total.log() - exponents.logsumexp(-1, keepdim=True)
            return threshold + exponents.clamp(min=-1e4), -least - alpha * threshold
        marginal = slope.sort(-1).values.gather(-1, total.ceil().long().expand(len(slope), 1) - 1)
        caps = ((slope - marginal) / alpha).clamp(-1e4, 1e4)  # beyond that the response is 0 or 1
        threshold = capped_threshold(caps, torch.ones_like(caps), total)
        return threshold - caps, -marginal - alpha * threshold

    def _total(self) -> Tensor:
        assert self.polytope.total is not None
        return self.polytope.total

    def _log_ratio(self) -> Tensor:
        return (self.polytope.hi.sum(-1, keepdim=True) / self._total()).log()


def _landmarks(polytope: Polytope) -> tuple[Tensor, Tensor]:
    """A member at or near the origin, and one well inside the part of the box around it."""
    lo, hi, total = polytope.lo, polytope.hi, polytope.total
    nearest, spread = lo.new_zeros(()).clamp(lo, hi), scattered(lo.shape[-1], lo.device)
    reach = nearest.abs().clamp(min=1.0)
    if total is not None:
        reach = torch.maximum(reach, 2 * (total - nearest.sum(-1, keepdim=True)).abs())
    lo, hi = torch.maximum(lo, nearest - reach), torch.minimum(hi, nearest + reach)
    if total is None:
        return nearest, lo.lerp(hi, 0.55 + 0.2 * spread)
    share = ratio(total - lo.sum(-1, keepdim=True), (hi - lo).sum(-1, keepdim=True)).clamp(0.0, 1.0)
    even = lo.lerp(hi, share)
    room = torch.minimum(even - lo, hi - even)
    return even, even + room * (spread - ratio(dot(room, spread), room.sum(-1))[:, None]) / 2
