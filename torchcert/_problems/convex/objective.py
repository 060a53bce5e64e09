"""`f + h + alpha w`, evaluated on any subset of a batch."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import where
from ..._core.numerics import INF, dot
from ..._ops.autograd import recording
from .evaluation.derivatives import gradient_of
from .evaluation.function import Function
from .evaluation.modes import STAND_IN
from .evaluation.rows import Rows
from .regions import Region
from .regions.base import precision
from .regularisers import Regulariser

_MASKED_VALUE = 1e-20 * STAND_IN
"""A value beyond this comes from the stand-in for an infinity."""


class Cut(NamedTuple):
    """`f` and its gradient at `point`, which lies just inside the domain beside the solver's `x`."""

    x: Tensor
    point: Tensor
    value: Tensor
    slope: Tensor

    def finite(self) -> Tensor:
        return (self.value + self.slope.sum(-1)).isfinite()

    def size(self) -> Tensor:
        """The magnitude of the numbers that make up its plane."""
        return self.value.abs() + dot(self.slope.abs(), self.point.abs())

    def excess(self, other: "Cut") -> Tensor:
        """The Bregman divergence `D_f(other | self)`, which convexity keeps non-negative."""
        return other.value - self.value - dot(self.slope, other.point - self.point)

    def secant(self, other: "Cut") -> Tensor:
        """The sum of the two divergences, without the values, whose difference is soon lost to rounding."""
        return dot(other.slope - self.slope, other.point - self.point)

    def joint_size(self, other: "Cut") -> Tensor:
        """The magnitude of the numbers in either `excess`."""
        slopes, points = self.slope.abs() + other.slope.abs(), self.point.abs() + other.point.abs()
        return self.value.abs() + other.value.abs() + dot(slopes, points)

    def replaced(self, chosen: Tensor, other: "Cut") -> "Cut":
        if chosen.is_cpu and bool(chosen.all()):  # on the host that test is cheaper than the copies
            return other
        return Cut(*(where(chosen, new, old) for new, old in zip(other, self)))


@dataclass
class Objective:
    function: Function
    region: Region
    regulariser: Regulariser
    rows: Rows
    lift: Tensor | None = None
    """Moves masked coordinates off zero, where `f` has no slope, by far less than any value can show."""

    @property
    def precision(self) -> float:
        return precision(self.region.interior.shape[-1])

    def inside(self, x: Tensor) -> Tensor:
        """Where cuts are taken: autograd's slope on the boundary or at a kink need not be a subgradient."""
        return torch.addcmul(x, self.region.inset, self.region.interior - x)

    def lifted(self, point: Tensor) -> Tensor:
        return point if self.lift is None else point + self.lift

    def cut(self, x: Tensor, *, screened: bool = False) -> Cut:
        tracked, point = torch.is_grad_enabled(), self.inside(x)
        with recording():
            leaf = self.lifted(point)
            leaf = leaf if tracked and leaf.requires_grad else leaf.detach().clone().requires_grad_()
            value = self.rows.apply(partial(self.function.checked, screened=screened), leaf)
            if screened and not value.requires_grad and not self._is_constant(value, leaf):
                raise TypeError(
                    "f's value carries no gradient in x; write f with differentiable torch operations."
                )
            slope = gradient_of(value, leaf, create_graph=tracked)
        return Cut(x, point, self._unmasked(value if tracked else value.detach()), self.movable(slope))

    def value(self, x: Tensor) -> Tensor:
        """`f` at `x` itself."""
        return self._unmasked(self.rows.apply(self.function, x))

    def movable(self, slopes: Tensor) -> Tensor:
        """Zero at the coordinates that cannot move, where a slope means nothing and may be NaN."""
        fixed = self.region.fixed()
        return (
            slopes
            if fixed is None
            else slopes.masked_fill(fixed if slopes.dim() == 2 else fixed[:, None], 0.0)
        )

    def simple_part(self, x: Tensor) -> Tensor:
        """`h + alpha w`."""
        return self.region.penalty(x) + self.regulariser.value(self.region, x)

    def total(self, cut: Cut) -> Tensor:
        """The whole objective beside `cut.x`, or `inf` where `f` or its slope is not finite."""
        return torch.where(cut.finite(), cut.value + self.simple_part(cut.x), INF)

    def _unmasked(self, value: Tensor) -> Tensor:
        if not self.function.findings.masking:
            return value
        return value.masked_fill(value.abs() > _MASKED_VALUE, INF)

    def _is_constant(self, value: Tensor, x: Tensor) -> bool:
        other = self.rows.apply(self.function, x.detach() / 2 + 0.25)
        return torch.equal(value.nan_to_num(), other.nan_to_num())
