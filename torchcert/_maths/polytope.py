"""A box, with an optional L1 penalty and an optional fixed sum. Tensors broadcast as `(..., n)`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import INF, ratio, roundoff

_ENTRIES_PER_ROUND = 2**15
"""Up to this size a tensor operation costs no more than its dispatch, so a search tries many knots."""

_MOST_PIVOTS = 3


class L1Penalty(NamedTuple):
    """`sum weight |x - centre|`."""

    weight: Tensor
    centre: Tensor


class Segment(NamedTuple):
    """A stretch of each coordinate on which the penalty is linear."""

    floor: Tensor
    ceiling: Tensor
    tilt: Tensor | float


class Projection(NamedTuple):
    point: Tensor
    free: Tensor
    """The coordinates that are at neither a limit nor the penalty's kink."""
    multiplier: Tensor | float
    """Of the sum."""


@dataclass
class Polytope:
    lo: Tensor
    hi: Tensor
    total: Tensor | None = None
    """`(..., 1)`"""
    l1: L1Penalty | None = None

    def penalty(self, x: Tensor) -> Tensor:
        if self.l1 is None:
            return x.new_zeros(x.shape[:-1])
        return (self.l1.weight * (x - self.l1.centre).abs()).sum(-1)

    def segments(self) -> list[Segment]:
        if self.l1 is None:
            return [Segment(self.lo, self.hi, 0.0)]
        kink = self.l1.centre.clamp(self.lo, self.hi)
        return [Segment(self.lo, kink, -self.l1.weight), Segment(kink, self.hi, self.l1.weight)]

    def free(self, x: Tensor) -> Tensor:
        inside = (x > self.lo) & (x < self.hi)
        return inside if self.l1 is None else inside & ((x != self.l1.centre) | (self.l1.weight == 0))

    def project(
        self, origin: Tensor, slope: Tensor, metric: Tensor, step: Tensor | float = 1.0
    ) -> Projection:
        """`argmin <slope, y> + step h(y) + sum metric (y - origin)^2 / 2`."""
        if self.total is None:
            point = self._coordinates(origin, slope, metric, step)
            return Projection(point, self.free(point), 0.0)
        if origin.dim() and not (origin.requires_grad or slope.requires_grad):
            guess = self._project_on_face(origin, slope, metric, step)
            if not bool(self.excess(guess.point).any()):
                return guess
        shift: Tensor | float = 0.0
        for _ in range(_MOST_PIVOTS):
            (point, free, multiplier), left, right = self._project_on_total(origin, slope, metric, step)
            excess = self.excess(point)
            if not bool(excess.any()):
                break
            # Huge slopes round a coordinate's two knots into one. Measured from there, they come apart.
            pivot = (torch.where(excess > 0, right, left) * (excess != 0)).nan_to_num(0.0, 0.0, 0.0)
            slope = torch.where(excess != 0, slope - metric * origin + pivot, slope)
            origin, shift = origin * (excess == 0), shift + pivot
        return Projection(point, free, multiplier + shift)

    def nearest(self, point: Tensor, step: Tensor) -> Tensor:
        """The proximal point, differentiable in `point` and in the polytope's own tensors."""
        own = [self.lo, self.hi, self.total, *(self.l1 or ())]
        lo, hi, total, *l1 = (None if tensor is None else tensor.detach() for tensor in own)
        still = Polytope(lo, hi, total, L1Penalty(*l1) if l1 else None)  # type: ignore[arg-type]
        found = still.project(point, point.new_zeros(()), point.new_ones(()), step)
        if not any(tensor is not None and tensor.requires_grad for tensor in own):
            return found.point
        carried = self._carried(found, point, step)
        return found.point + (carried - carried.detach())

    def excess(self, x: Tensor) -> Tensor:
        """How far the sum of `x` is above the total, or 0 if rounding explains it."""
        assert self.total is not None
        x = x.detach()
        excess, size = x.sum(-1, keepdim=True) - self.total, x.norm(1, -1, keepdim=True).clamp(max=1e300)
        return excess.masked_fill(excess.abs() <= roundoff(x.shape[-1]) * size, 0.0)

    def minimum(self, slope: Tensor, error: Tensor, alpha: Tensor | None, slack: float = 0.0) -> Tensor:
        """`min <slope, y> + h(y) + alpha |y|^2 / 2`, over every slope within `error` of `slope` as well.

        Each term is first lowered by the share `slack`, which absorbs the rounding of this very formula.
        """
        constant: Tensor | float = 0.0
        if self.total is not None:  # any multiplier gives a bound, and separates the coordinates
            multiplier = self._multiplier(slope - 2 * error * (self.lo >= 0), alpha)
            slope, constant = slope + multiplier, -(multiplier * self.total)[..., 0]
            constant = constant - slack * constant.detach().abs()
        error = error + slack * slope.detach().abs()
        slopes, kept = torch.stack([slope - error, slope + error]), 1 - slack
        if alpha is None:
            y = self.lo
            for floor_, ceiling, tilt in self.segments():
                y = torch.where((slopes + kept * tilt < 0) & (ceiling > floor_), ceiling, y)
            terms = slopes * y
        else:
            y = self._coordinates(slope.new_zeros(()), slopes.detach(), kept * alpha.detach(), kept)
            terms = (slopes + kept * alpha * y / 2) * y
        if self.l1 is not None:
            terms = terms + kept * self.l1.weight * (y - self.l1.centre).abs()
        return torch.where(terms[0] <= terms[1], terms[0], terms[1]).sum(-1) + constant

    def _carried(self, found: Projection, point: Tensor, step: Tensor) -> Tensor:
        """It moves with the polytope as `found` does. A fixed coordinate follows the limit it presses."""
        x, moves, (weight, centre) = found.point.detach(), found.free, self.l1 or (0.0, found.point.detach())
        tilt = step * weight * (x - centre).sign()
        pressure = (x - point + found.multiplier + tilt).detach()
        at_lo = (x <= self.lo) & ((x < self.hi) | (pressure >= 0))
        held = torch.where(at_lo, self.lo, torch.where(x >= self.hi, self.hi, centre))
        carried = torch.where(moves, -tilt, held)
        if self.total is None:
            return carried
        # At a vertex, the coordinate that is the nearest to moving keeps the sum.
        reluctance = (
            (pressure.abs() - step * weight * (x == centre)).abs().masked_fill(self.lo == self.hi, INF)
        )
        moves = torch.where(moves.any(-1, True), moves, reluctance == reluctance.amin(-1, True))
        return carried + moves * (self.total - carried.sum(-1, True)) / moves.sum(-1, True).clamp(min=1)

    def _coordinates(self, origin: Tensor, slope: Tensor, metric: Tensor, step: Tensor | float) -> Tensor:
        """`project` without the total."""
        if self.l1 is None:
            return (origin - slope / metric).clamp(self.lo, self.hi)
        weight = step * self.l1.weight
        above, below = origin - (slope + weight) / metric, origin - (slope - weight) / metric
        point = torch.where(above >= self.l1.centre, above, torch.minimum(below, self.l1.centre))
        return point.clamp(self.lo, self.hi)

    def _multiplier(self, slope: Tensor, alpha: Tensor | None) -> Tensor:
        """The multiplier of the sum at the minimiser of `minimum`."""
        assert self.total is not None
        if alpha is not None:
            found = self.project(slope.new_zeros(()), slope.detach(), alpha.detach()).multiplier
            assert isinstance(found, Tensor)
            return found
        segments = self.segments()  # fill the cheapest first
        prices, order = torch.cat([slope + s.tilt + torch.zeros_like(s.floor) for s in segments], -1).sort(-1)
        rooms = torch.cat([s.ceiling - s.floor for s in segments], -1).expand_as(order).gather(-1, order)
        needed = (self.total - self.lo.sum(-1, keepdim=True)) * (1 - roundoff(order.shape[-1]))
        return -prices.gather(-1, (rooms.cumsum(-1)[..., :-1] < needed).sum(-1, keepdim=True))

    def _project_on_face(
        self, origin: Tensor, slope: Tensor, metric: Tensor, step: Tensor | float
    ) -> Projection:
        """With the multiplier that is right if `origin` has the same free coordinates, as near a solution."""
        assert self.total is not None
        compliance = self.free(origin) / metric
        tilted = (
            slope if self.l1 is None else slope + step * self.l1.weight * (origin - self.l1.centre).sign()
        )
        excess = (origin - compliance * tilted).sum(-1, keepdim=True) - self.total
        multiplier = excess / (compliance.sum(-1, keepdim=True) + 1e-300)
        point = self._coordinates(origin, slope + multiplier, metric, step)
        return Projection(point, self.free(point), multiplier)

    def _project_on_total(
        self, origin: Tensor, slope: Tensor, metric: Tensor, step: Tensor | float
    ) -> tuple[Projection, Tensor, Tensor]:
        """The sum falls piecewise linearly in the multiplier. Also returns the knots around the root."""
        assert self.total is not None
        segments, fixed = self.segments(), (origin.detach(), slope.detach(), metric.detach())
        slopes = [slope + step * segment.tilt for segment in segments]
        spans = [
            [metric * (origin - end) - own for end in (segment.ceiling, segment.floor)]
            for segment, own in zip(segments, slopes)
        ]
        knots = torch.cat([knot.detach() for span in spans for knot in span], -1)
        left, right = self._bracket(
            knots.expand(*torch.broadcast_shapes(knots.shape[:-1], self.total.shape[:-1]), -1), *fixed, step
        )
        point, free = self.lo, torch.zeros_like(left, dtype=torch.bool)
        for segment, own, (full_until, empty_from) in zip(segments, slopes, spans):
            moving = (full_until <= left) & (empty_from >= right)
            point = torch.where(full_until >= right, segment.ceiling, point)
            point, free = torch.where(moving, origin - own / metric, point), free | moving
        compliance = free / metric
        together = compliance.sum(-1, keepdim=True)
        multiplier = ratio(point.sum(-1, keepdim=True) - self.total, together)
        point = point - compliance * multiplier
        point = point - compliance * ratio(point.sum(-1, keepdim=True) - self.total, together)  # its rounding
        return Projection(point.clamp(self.lo, self.hi), free, multiplier.clamp(left, right)), left, right

    def _bracket(
        self, knots: Tensor, origin: Tensor, slope: Tensor, metric: Tensor, step: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The last knot at which the sum reaches the total, and the next one.

        It takes each sum afresh, since running sums lose everything beside a huge slope or limit.
        """
        assert self.total is not None
        knots = torch.nn.functional.pad(knots.sort(-1).values, (1, 1), value=INF)
        knots[..., 0] = -INF
        last = knots.shape[-1] - 2
        fan, span = max(2, _ENTRIES_PER_ROUND // max(knots[..., 0].numel() * self.lo.shape[-1], 1)), last + 1
        position = torch.zeros_like(knots[..., :1], dtype=torch.int64)
        while span > 1:
            stride = -(-span // fan)
            tried = position + torch.arange(stride, span, stride, device=knots.device)
            multipliers = knots.gather(-1, tried.clamp(max=last)).movedim(-1, 0)[..., None]
            sums = self._coordinates(origin, slope + multipliers, metric, step).sum(-1).movedim(0, -1)
            position, span = (
                position + stride * ((sums >= self.total) & (tried <= last)).sum(-1, keepdim=True),
                stride,
            )
        position = position.clamp(max=last)
        return knots.gather(-1, position), knots.gather(-1, position + 1)
