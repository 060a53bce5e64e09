"""Boxes, with or without an L1 penalty."""

from typing import Any

import torch
from torch import Tensor

from .base import Domain, _constant, _count


class Box(Domain):
    """`lo <= x <= hi`. The limits are `(..., n)`, or numbers if `n` is given."""

    def __init__(self, lo: Any, hi: Any, n: int | None = None) -> None:
        lo, hi = _constant("lo", lo), _constant("hi", hi)
        try:
            shape = torch.broadcast_shapes(lo.shape, hi.shape, () if n is None else (_count("n", n),))
        except RuntimeError as error:
            raise ValueError(
                f"lo {tuple(lo.shape)}, hi {tuple(hi.shape)} and n={n} must agree in shape."
            ) from error
        if not shape:
            raise ValueError("lo and hi are both numbers, so pass the length n as well.")
        self.lo, self.hi = lo.expand(shape), hi.to(lo.device).expand(shape)
        if not bool(((self.lo <= self.hi) & (self.hi - self.lo).isfinite()).all()):
            raise ValueError("lo and hi must be finite, with lo <= hi; certificates need a bounded domain.")
        self.shape, self.batch_shape = (shape[-1],), tuple(shape[:-1])
        self.radius = float(torch.maximum(self.lo.abs(), self.hi.abs()).norm(dim=-1).max())

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        lo, hi = self._limits(point)
        return torch.where(point <= lo, lo, torch.where(point >= hi, hi, point))

    def minimum(self, slope: Tensor) -> Tensor:
        lo, hi = self._limits(slope)
        return torch.minimum(slope * lo, slope * hi).sum(-1)

    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.lo.to(like.device), self.hi.to(like.device)


class L1Box(Box):
    """A box with the penalty `h(x) = sum weight |x|`, as in the lasso. `weight` is a number or `(..., n)`."""

    def __init__(self, lo: Any, hi: Any, weight: Any, n: int | None = None) -> None:
        weight = _constant("weight", weight)
        if not bool(((weight >= 0) & weight.isfinite()).all()):
            raise ValueError("weight must be finite and at least 0.")
        super().__init__(_constant("lo", lo) + torch.zeros_like(weight), hi, n)
        self.weight = weight

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        reach = step * self.weight.to(point.device)
        return super().project(torch.where(point.abs() < reach, 0.0, point - point.sign() * reach), step)

    def minimum(self, slope: Tensor) -> Tensor:
        (lo, hi), weight = self._limits(slope), self.weight.to(slope.device)
        corners = [slope * x + weight * x.abs() for x in (lo, hi, torch.zeros_like(lo).clamp(lo, hi))]
        return torch.stack(corners).amin(0).sum(-1)

    def penalty(self, x: Tensor) -> Tensor:
        return (self.weight.to(x.device) * x.abs()).sum(-1)
