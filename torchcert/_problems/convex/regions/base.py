"""What solvers and the certifier may ask of a domain. Points are `(batch, n)`, and `alpha` `(batch, 1)`."""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from ...._core import numerics
from ...._core.numerics import INF, dot, roundoff
from ...._maths.polytope import Polytope
from ...program.records import Inputs as Constraints


def precision(size: int) -> float:
    """The relative accuracy that `f`, its gradient and a domain's own methods are taken to have."""
    return 8 * roundoff(size)


scattered = functools.lru_cache(maxsize=32)(torch.inference_mode(False)(numerics.scattered))
"""No kink of `f` will lie on them."""


class Face(Protocol):
    """The Jacobian of a response in minus its slope: symmetric, and zero across the active constraints."""

    def apply(self, rows: Tensor) -> Tensor:
        """The product with each of `rows`, of shape `(batch, k, n)`."""


class Response(NamedTuple):
    point: Tensor
    face: Face


class Region(ABC):
    """Subclasses are dataclasses, so that instances can be selected from them."""

    interior: Tensor
    """A point of the relative interior, at no special position, and near the origin in a roomy domain."""
    inset: Tensor
    """The share of the way to `interior` that takes a point off the boundary, rounding and all."""
    entropic: bool
    """Whether `w` is something other than `|x|^2 / 2`."""

    @abstractmethod
    def feasible(self, point: Tensor) -> Tensor:
        """A member near `point`."""

    @abstractmethod
    def respond(self, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        """`argmin <slope, y> + h(y) + sum metric (y - origin)^2 / 2`, for a metric that is `admitted`."""

    @abstractmethod
    def admitted(self, metric: Tensor) -> Tensor:
        """A diagonal metric, at least `metric`, in which the region can project."""

    @abstractmethod
    def regularised_response(self, slope: Tensor, alpha: Tensor) -> Response:
        """`argmin <slope, y> + h(y) + alpha w(y)`."""

    @abstractmethod
    def minimum(self, slope: Tensor, error: Tensor, alpha: Tensor | None) -> Tensor:
        """A proven lower bound on `<s, y> + h(y) + alpha w(y)`, for every `s` within `error` of `slope`."""

    @abstractmethod
    def penalty(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def regulariser(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def regulariser_size(self, x: Tensor) -> Tensor:
        """The magnitude of the terms of `w(x)`."""

    @abstractmethod
    def divergence(self, x: Tensor, y: Tensor) -> Tensor: ...

    @abstractmethod
    def magnitudes(self, x: Tensor) -> Tensor:
        """Per coordinate, the size in proportion to which a member `x` is rounded."""

    def centre(self) -> Tensor:
        """The member at or near the origin."""
        return self.feasible(torch.zeros_like(self.interior))

    def displaced(self, x: Tensor, move: Tensor) -> Tensor:
        """Some member near `x + move`."""
        return self.feasible(x + move)

    def clearance(self, x: Tensor) -> Tensor:
        """Per coordinate, the distance to the nearest limit, if that is known."""
        return torch.full_like(x, INF)

    def holding(self, x: Tensor) -> Self:
        """The region to bound the optimum on, given `x`. Its data may differ by a `backward_error`."""
        return self

    def backward_error(self) -> Tensor | float:
        return 0.0

    def repair_cost(self, x: Tensor, slope: Tensor) -> Tensor | float:
        """What it can cost to make `x` exactly feasible, beyond the rounding of `magnitudes`."""
        return 0.0

    def fixed(self) -> Tensor | None:
        """The coordinates that cannot move, if there are any."""
        return None

    def without_masks(self, slope: Tensor) -> Self:
        """The region whose `inset` keeps clear of the coordinates that a huge `slope` holds at zero."""
        return self

    def as_polytope(self) -> Polytope | None:
        return None

    def as_constraints(self) -> Constraints | None:
        """Of a program, if it takes one to project onto the region."""
        return None


class EuclideanRegion(Region):
    """With `w = |x|^2 / 2`, and members that are rounded coordinate by coordinate."""

    entropic = False

    def regularised_response(self, slope: Tensor, alpha: Tensor) -> Response:
        return self.respond(slope.new_zeros(()), slope, alpha)

    def penalty(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def regulariser(self, x: Tensor) -> Tensor:
        return dot(x, x) / 2

    def regulariser_size(self, x: Tensor) -> Tensor:
        return dot(x, x)

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return dot(x - y, x - y) / 2

    def magnitudes(self, x: Tensor) -> Tensor:
        return x.abs()
