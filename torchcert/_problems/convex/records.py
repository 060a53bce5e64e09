"""What goes into the solve of a user's objective, and what comes out."""

from typing import NamedTuple

from torch import Tensor

from ..._core.records import Scalar, Tensors, Vector, named, read


class Inputs(NamedTuple):
    alpha: Scalar
    tol: Scalar
    held: Tensors
    """`f`'s own tensors, each with a first dimension of 1, by `param_name` and `state_name`."""
    init: Vector | None = None

    @classmethod
    def among(cls, tensors: Tensors) -> "Inputs":
        return read(cls, tensors, held={name: t for name, t in tensors.items() if name[:2] in ("p:", "s:")})

    def detached(self) -> "Inputs":
        return self.among({name: tensor.detach() for name, tensor in named(self).items()})


def param_name(position: int) -> str:
    return f"p:{position}"


def state_name(name: str) -> str:
    return f"s:{name}"


class Solution(NamedTuple):
    x: Tensor
    inside: Tensor
    """The point beside `x` at which `f` was differentiated."""
    slope: Tensor
    """Of the plane that gave the lower bound."""
    kinked: Tensor
    """Whether a failure lies at a kink of `f`."""
    stiffness: Tensor
    """A curvature at which a gradient step from `x` is no longer than `x`, roughly."""
    backward_error: Tensor


class Cotangents(NamedTuple):
    """Of `AttachGradient`; the solve itself has none."""

    x: Tensor | None = None
    value: Tensor | None = None
