"""A user's objective and domain, evaluated on any subset of a batch."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._solve.batch import Tensors
from ..._solve.numerics import dot
from ..._solve.operation import recording
from ...domains import Domain
from .widening import Widening, widen


class Variant(NamedTuple):
    """The tensors among `f`'s arguments and state travel as inputs named `p:<position>` and `s:<name>`."""

    certify: bool
    f: Callable[..., Tensor]
    params: tuple[Any, ...]
    """`f`'s arguments, with `None` in place of tensors."""
    domain: Domain
    batch: tuple[int, ...]
    smoothness: float | None
    unregularised: bool


class Function:
    """`f` with its arguments bound, in float64."""

    def __init__(self, variant: Variant, inputs: Tensors) -> None:
        self.f, self.shape, self.widening = variant.f, variant.domain.shape, True
        held = {name: widen(tensor[0]) for name, tensor in inputs.items() if name[1:2] == ":"}
        self.params = tuple(held.get(f"p:{position}", other) for position, other in enumerate(variant.params))
        self.state = {name[2:]: tensor for name, tensor in held.items() if name[0] == "s"}

    def __call__(self, x: Tensor) -> Tensor:
        """`f` at flattened points."""
        arguments, mode = (x.unflatten(-1, self.shape), *self.params), Widening()
        with mode if self.widening else nullcontext():
            if isinstance(self.f, nn.Module):
                value = torch.func.functional_call(self.f, self.state, arguments)
            else:
                value = self.f(*arguments)
        self.widening = mode.needed  # it slows every operation, so it stays on only for those who need it
        if not isinstance(value, Tensor):
            raise TypeError(
                f"f must return a tensor, not {type(value).__name__}; write it with torch operations."
            )
        return value

    def checked(self, x: Tensor) -> Tensor:
        value = self(x)
        if value.shape != x.shape[:-1]:
            raise ValueError(
                f"f must return one value per instance, of shape {tuple(x.shape[:-1])}, for x of shape "
                f"{(*x.shape[:-1], *self.shape)}; it returned {tuple(value.shape)}. Reduce over the last "
                "dimensions only, such as with .sum(-1)."
            )
        return value


def gradient_of(value: Tensor, x: Tensor, *, create_graph: bool) -> Tensor:
    """Zero where `value` does not depend on `x`."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value.sum(), x, create_graph=create_graph, materialize_grads=True)[0]


class Cut(NamedTuple):
    """`f` and its gradient at a point."""

    point: Tensor
    value: Tensor
    slope: Tensor

    def plane(self) -> Tensor:
        """The slope with the intercept after it, so that cuts average as vectors."""
        return torch.cat([self.slope, (self.value - dot(self.slope, self.point))[:, None]], -1)

    def excess(self, other: "Cut") -> Tensor:
        """The Bregman divergence `D_f(other | self)`, which convexity keeps non-negative."""
        return other.value - self.value - dot(self.slope, other.point - self.point)

    def contradicts(self, other: "Cut", noise: Tensor) -> Tensor:
        """Whether either cut passes above the other's value by more than rounding explains."""
        return torch.minimum(self.excess(other), other.excess(self)) < -4 * noise


@dataclass
class Objective:
    """Nothing says which of `f`'s arguments span the batch, so `f` always runs on all of it."""

    function: Function
    domain: Domain
    batch: tuple[int, ...]
    index: Tensor
    """The instances' positions in the whole batch."""

    def cut(self, point: Tensor) -> Cut:
        keep = torch.is_grad_enabled() and point.requires_grad
        tracked = torch.is_grad_enabled()
        with recording():
            x = point if keep else point.detach().clone().requires_grad_()
            value = self._on_batch(self.function.checked, x)
            if not value.requires_grad and not self._is_constant(value, x):
                raise TypeError(
                    "f's value carries no gradient in x; write f with differentiable torch operations."
                )
            slope = gradient_of(value, x, create_graph=tracked)
        return Cut(point, value if tracked else value.detach(), slope)

    def ask(self, method: str, *arguments: Tensor) -> Tensor:
        """Call one of the domain's methods."""
        function = getattr(self.domain, method)
        return self._on_batch(function, *arguments) if self.domain.batch_shape else function(*arguments)

    def conjugate_prox(self, point: Tensor, step: Tensor) -> Tensor:
        function, shape = self.function, self.domain.shape

        def prox(flat: Tensor, length: Tensor) -> Tensor:
            length = length.reshape(*self.batch, *[1] * len(shape))
            moved = function.f.conjugate_prox(flat.unflatten(-1, shape), length, *function.params)  # type: ignore[attr-defined]
            return moved.reshape(flat.shape)

        return self._on_batch(prox, point, step)

    def _on_batch(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        size = math.prod(self.batch)
        if len(self.index) < size:  # the other instances get a copy of the first, and are thrown away
            arguments = tuple(t[:1].detach().expand(size, -1).index_copy(0, self.index, t) for t in arguments)
        result = function(*(t.reshape(*self.batch, t.shape[-1]) for t in arguments))
        result = result.reshape(size, *result.shape[len(self.batch) :])
        return result if len(self.index) == size else result[self.index]

    def _is_constant(self, value: Tensor, x: Tensor) -> bool:
        return torch.equal(
            value.nan_to_num(), self._on_batch(self.function, x.detach() / 2 + 0.25).nan_to_num()
        )
