"""The protocol that a `ConvexLayer` domain follows."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.numerics import dot


class Domain:
    """The base class of the convex sets that a :class:`ConvexLayer` minimises over.

    A domain is the `h` of `f + h + alpha w`: a set, with an optional penalty. To add one, set `shape` and
    `radius`, and write :meth:`project` and :meth:`minimum`. Write :meth:`penalty` too if `h` is not zero on
    the set. The regulariser `w` is then `|x|^2 / 2`.

    All methods take float64 points that are flattened to `(..., size)`, with `step` and `alpha` of shape
    `(..., 1)`. The lower bound rests on `minimum`, and the upper bound on `project` returning a member of the
    set. A tensor that `project` and `penalty` read gets a gradient, if they are differentiable in it.

    Attributes:
        shape: The shape of one point.
        radius: A bound on the L2 norm of every point. Only that of a box or a polyhedron may be infinite.
        batch_shape: The leading dimensions of any tensors that the domain holds.

    Example:
        >>> import torch, torchcert as tc
        >>> class UnitInterval(tc.Domain):
        ...     shape, radius = (1,), 1.0
        ...
        ...     def project(self, point, step):
        ...         return point.clamp(0, 1)
        ...
        ...     def minimum(self, slope):
        ...         return slope.clamp(max=0).sum(-1)
        >>> tc.ConvexLayer(lambda x: (x - 2).square().sum(-1), UnitInterval())().x
        tensor([1.])
    """

    shape: tuple[int, ...]
    radius: float
    batch_shape: tuple[int, ...] = ()
    entropic: bool = False
    """Whether `w` is something other than `|x|^2 / 2`; the last five methods then describe it."""

    @property
    def size(self) -> int:
        """The number of entries in one point."""
        return math.prod(self.shape)

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        """`argmin step h(x) + |x - point|^2 / 2` over the set, differentiable in `point`."""
        raise NotImplementedError

    def minimum(self, slope: Tensor) -> Tensor:
        """`min <slope, x> + h(x)` over the set."""
        raise NotImplementedError

    def penalty(self, x: Tensor) -> Tensor:
        """`h(x)` for `x` in the set."""
        return x.new_zeros(x.shape[:-1])

    def interior_point(self) -> Tensor | None:
        """A point in the set's relative interior, towards which `f` is evaluated.

        `None` stands for an average of projections, which lies inside all but sets with very narrow corners.
        """
        return None

    def regulariser(self, x: Tensor) -> Tensor:
        """`w(x)`: non-negative, and 1-strongly convex in the L2 norm."""
        return dot(x, x) / 2

    def largest_regulariser(self) -> float:
        """A bound on `w` over the set, the paper's `M`."""
        return _largest(self.radius) ** 2 / 2

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        """The Bregman divergence `D_w(x | y)`."""
        return dot(x - y, x - y) / 2

    def regularised_minimiser(self, slope: Tensor, alpha: Tensor) -> Tensor:
        """`argmin <slope, x> + h(x) + alpha w(x)`, differentiable in `slope`."""
        return self.project(-slope / alpha, 1 / alpha)

    def regularised_minimum(self, slope: Tensor, alpha: Tensor) -> Tensor:
        """The least value of that objective, or a lower bound on it."""
        # A tangent of w gives a valid bound however inexact the projection is.
        x = self.project(-slope / alpha, 1 / alpha).detach()
        return self.minimum(slope + alpha * x) - alpha[..., 0] * dot(x, x) / 2

    def _rebuilt(self) -> "Domain":
        """A checked copy from the attributes as they are now. Only asked of the built-in classes."""
        return self

    def __repr__(self) -> str:
        shown = {k: v for k, v in vars(self).items() if k != "batch_shape" and k[0] != "_" and v is not None}
        brief = (
            f"{k}={f'Tensor{tuple(v.shape)}' if isinstance(v, Tensor) and v.dim() else v}"
            for k, v in shown.items()
        )
        return f"{type(self).__name__}({', '.join(brief)})"


def _count(name: str, value: object) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or (count := value.__index__()) < 1:
        raise ValueError(f"{name} must be an integer of at least 1, not {value!r}.")
    return count


def _amount(name: str, value: object) -> Any:
    """A positive number, which stays a tensor if it is learnt or differs between instances."""
    amount = _held(value)
    if not amount.numel() or not bool(((amount > 0) & (amount < math.inf)).all()):
        raise ValueError(f"{name} must be one finite number above 0, or one for each instance, not {value}.")
    return amount if amount.numel() > 1 or amount.requires_grad else float(amount)


def _batch_of(amount: float | Tensor) -> tuple[int, ...]:
    return tuple(amount.shape) if isinstance(amount, Tensor) and amount.numel() > 1 else ()


def _column(amount: float | Tensor, like: Tensor) -> Tensor:
    """An `_amount` that broadcasts with points."""
    if isinstance(amount, Tensor):
        return amount.to(like).reshape(*_batch_of(amount), 1)
    return like.new_full((1,), amount)


def _largest(amount: float | Tensor) -> float:
    return float(amount.detach().max()) if isinstance(amount, Tensor) else amount


def _held(value: object) -> Tensor:
    """A copy in float64, unless it is learnt: then each call has to see it as it is by then."""
    if isinstance(value, Tensor) and value.requires_grad:
        return value
    device = value.device if isinstance(value, Tensor) else "cpu"
    return torch.as_tensor(value, dtype=torch.float64, device=device).clone()


def _is_built_in(domain: Domain) -> bool:
    return "_rebuilt" in vars(type(domain))


def _current(domain: Domain) -> Domain:
    """`domain` as it stands, checked as if its attributes had been passed in."""
    return domain._rebuilt() if _is_built_in(domain) else domain


def _is_entropic(geometry: str) -> bool:
    if geometry not in ("entropic", "euclidean"):
        raise ValueError(f'geometry must be "entropic" or "euclidean", not {geometry!r}.')
    return geometry == "entropic"
