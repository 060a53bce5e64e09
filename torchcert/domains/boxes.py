"""Boxes, with or without an L1 penalty and a fixed sum."""

import sys
from typing import Any

import torch
from torch import Tensor

from .._core.conversion import is_shape_only
from .._core.numerics import INF, roundoff
from .._maths.polytope import L1Penalty, Polytope
from .base import Domain, _count, _held


class Box(Domain):
    r"""Vectors between limits, and optionally with a fixed sum.

    .. math::
        \mathrm{lo} \le x \le \mathrm{hi}, \quad \sum_i x_i = \mathrm{total}

    Args:
        lo: The lower limits, `(..., n)`, or a number if `n` is given. They may be infinite in a layer whose
            `alpha` is above 0.
        hi: The upper limits, likewise.
        n: The vectors' length. By default the limits show it.
        total: The sum of `x`: a number, or a tensor with one for each instance. By default it is free.

    Example:
        >>> import torch, torchcert as tc
        >>> nearest = tc.ConvexLayer(lambda x, point: (x - point).square().sum(-1), tc.Box(0, 1, n=3))
        >>> nearest(torch.tensor([-1.0, 0.5, 2.0])).x
        tensor([0.0000, 0.5000, 1.0000])
    """

    total: Tensor | None = None
    _total: Tensor | None = None
    """As passed in. A subclass may have a `total` of its own, with another meaning."""

    def __init__(self, lo: Any, hi: Any, n: int | None = None, *, total: Any = None) -> None:
        self._describe(n, total, lo=_held(lo), hi=_held(hi))

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        polytope = self._polytope(point.device)
        return polytope.nearest(point, step)

    def minimum(self, slope: Tensor) -> Tensor:
        return self._polytope(slope.device).minimum(slope, torch.zeros_like(slope), None)

    def penalty(self, x: Tensor) -> Tensor:
        return self._polytope(x.device).penalty(x)

    def regularised_minimum(self, slope: Tensor, alpha: Tensor) -> Tensor:
        if self.radius < INF:  # by way of `project` and `minimum`, which a subclass may have changed
            return super().regularised_minimum(slope, alpha)
        return self._polytope(slope.device).minimum(slope, torch.zeros_like(slope), alpha)

    def _rebuilt(self) -> Domain:
        return Box(self.lo, self.hi, self.size, total=self.total)

    def _polytope(self, device: torch.device) -> Polytope:
        total = None if self._total is None else self._total.to(device, torch.float64)[..., None]
        lo, hi = (own.to(device, torch.float64) for own in (self.lo, self.hi))
        shape = torch.broadcast_shapes(lo.shape, hi.shape, self.shape)
        return Polytope(lo.expand(shape), hi.expand(shape), total)

    def _describe(self, n: int | None, total: Any, **vectors: Tensor) -> None:
        """Check the limits among `vectors`, and take the shapes from them all."""
        if total is not None:
            self.total = self._total = _held(total)
        shapes = {name: tuple(vector.shape) for name, vector in vectors.items()}
        try:
            shape = torch.broadcast_shapes(*shapes.values(), () if n is None else (_count("n", n),))
        except RuntimeError as error:
            listed = ", ".join(f"{name} {own}" for name, own in shapes.items())
            raise ValueError(f"{listed} and n={n} must agree in shape.") from error
        if not shape:
            raise ValueError("lo and hi are both numbers, so pass the length n as well.")
        device = max((vector.device for vector in vectors.values()), key=lambda device: device.type != "cpu")
        limits = vectors["lo"], vectors["hi"]
        lo, hi = (own.detach().to(device, torch.float64).expand(shape) for own in limits)
        self.lo, self.hi = (own if own.requires_grad else whole for own, whole in zip(limits, (lo, hi)))
        self.shape, self.batch_shape = (shape[-1],), tuple(shape[:-1])
        if is_shape_only(self.lo) or (self._total is not None and is_shape_only(self._total)):
            self.radius = 0.0  # unknown, until the limits are assigned
            return
        if not bool(((lo <= hi) & (lo < INF) & (hi > -INF)).all()):
            raise ValueError("lo and hi must have lo <= hi, with no NaN, lo below inf and hi above -inf.")
        self.radius = _radius(torch.maximum(lo.abs(), hi.abs()))
        if self._total is not None:
            self._check_total(self._total.detach().to(lo), lo, hi)

    def _check_total(self, total: Tensor, lo: Tensor, hi: Tensor) -> None:
        try:
            self.batch_shape = tuple(torch.broadcast_shapes(self.batch_shape, total.shape))
        except RuntimeError as error:
            raise ValueError(
                f"total has shape {tuple(total.shape)}; give one number, or one for each instance of the "
                f"batch {self.batch_shape}."
            ) from error
        least, most = (
            limit.sum(-1) + sign * roundoff(self.size) / 2 * limit.abs().sum(-1)
            for limit, sign in ((lo, -1), (hi, 1))
        )
        if not bool((total.isfinite() & (least <= total) & (total <= most)).all()):
            raise ValueError("total must be finite and lie between sum(lo) and sum(hi); widen the limits.")


class L1Box(Box):
    r"""A :class:`Box` with an L1 penalty, as in the lasso or a cost of turnover.

    .. math::
        h(x) = \sum_i \mathrm{weight}_i \, |x_i - \mathrm{centre}_i|

    Args:
        lo: The lower limits, `(..., n)`, or a number if `n` is given.
        hi: The upper limits, likewise.
        weight: The penalty's weight: a number, or `(..., n)`.
        n: The vectors' length. By default the other arguments show it.
        centre: Where the penalty is zero: a number, or `(..., n)`. Default: 0.
        total: The sum of `x`: a number, or a tensor with one for each instance. By default it is free.

    Example:
        >>> import torch, torchcert as tc
        >>> shrink = tc.ConvexLayer(lambda x, y: (x - y).square().sum(-1) / 2, tc.L1Box(-5, 5, weight=1, n=2))
        >>> shrink(torch.tensor([3.0, 0.5])).x
        tensor([2., 0.])
    """

    centre: Tensor | float = 0.0
    _centre: Tensor | float = 0.0

    def __init__(
        self, lo: Any, hi: Any, weight: Any, n: int | None = None, *, centre: Any = 0.0, total: Any = None
    ) -> None:
        self.weight = _held(weight)
        self.centre = self._centre = _held(centre)
        if not is_shape_only(self.weight) and not bool(((self.weight >= 0) & self.weight.isfinite()).all()):
            raise ValueError("weight must be finite and at least 0.")
        if not is_shape_only(self.centre) and not bool(self.centre.isfinite().all()):
            raise ValueError("centre must be finite.")
        limits = {"lo": _held(lo), "hi": _held(hi)}
        self._describe(n, total, **limits, weight=self.weight, centre=self.centre)

    def _rebuilt(self) -> Domain:
        return L1Box(self.lo, self.hi, self.weight, self.size, centre=self.centre, total=self.total)

    def _polytope(self, device: torch.device) -> Polytope:
        polytope = super()._polytope(device)
        penalty = (
            torch.as_tensor(t, dtype=torch.float64, device=device) for t in (self.weight, self._centre)
        )
        lo, hi, weight, centre = torch.broadcast_tensors(polytope.lo, polytope.hi, *penalty)
        return Polytope(lo, hi, polytope.total, L1Penalty(weight, centre))


def _radius(corners: Tensor) -> float:
    """Finite for any finite box, even one whose limits are the largest floats."""
    largest = float(corners.max()) if corners.numel() else 0.0
    if largest in (0.0, INF):
        return largest
    return min(largest * float((corners / largest).norm(dim=-1).max()), sys.float_info.max)
