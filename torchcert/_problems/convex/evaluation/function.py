"""A user's function with its arguments bound."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...._core.records import Tensors
from ....domains import Domain
from ....domains.base import _largest
from ..records import param_name, state_name
from ..regions import Binding
from .derivatives import has_custom_backward
from .modes import Factorising, Masking, Screening, Widening, widen


@dataclass
class Findings:
    """What the evaluations of `f` in one call have learnt, for the later ones and the backward pass."""

    widening: bool = True
    """Whether `f` reads narrow tensors. The mode slows every operation, so it is dropped if not."""
    masking: bool = False
    """Whether `f` multiplies by infinities."""
    custom_backward: bool = False
    """Whether `f` calls an `autograd.Function`, whose second derivative can be silently missing."""
    differenced: bool = False
    """Whether autograd lacks a second derivative of `f`."""
    ill_conditioned: bool = False
    """Whether conjugate gradients have proved slower than storing the Hessian."""
    factorising: bool = False
    """Whether `f` has raised on a singular matrix, as it may at the domain's edge."""
    binding: Binding | None = None
    """The domain on the call's device."""
    hessian: Any = None
    """The last dense Hessian of the whole batch. It is only a guess, which is tested before any use."""


class StaticOptions(NamedTuple):
    certify: bool
    f: Callable[..., Tensor]
    params: tuple[Any, ...]
    """`f`'s arguments, with `None` in place of the tensors, which travel as the operation's inputs."""
    state: tuple[str, ...]
    """The names of a module's parameters and buffers, which travel likewise."""
    domain: Domain
    batch: tuple[int, ...]
    smoothness: float | None
    unregularised: bool
    findings: Findings

    @property
    def radius(self) -> float:
        return _largest(self.domain.radius)


class Function:
    """`f` at flattened float64 points."""

    def __init__(self, static: StaticOptions, held: Tensors) -> None:
        self.f, self.shape, self.findings = static.f, static.domain.shape, static.findings
        self.params = tuple(
            widen(held[param_name(k)][0]) if param_name(k) in held else other
            for k, other in enumerate(static.params)
        )
        self.state = {name: _own(held[state_name(name)][0]) for name in static.state}

    def __call__(self, x: Tensor, *, screened: bool = False) -> Tensor:
        try:
            return self._evaluate(x, screened)
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            self.findings.factorising = True
        return self._evaluate(x, screened)

    def _evaluate(self, x: Tensor, screened: bool) -> Tensor:
        arguments, widening = (
            (x if len(self.shape) == 1 else x.unflatten(-1, self.shape), *self.params),
            Widening(),
        )
        with ExitStack() as modes:
            if self.findings.factorising:
                modes.enter_context(Factorising())
            if self.findings.masking:
                modes.enter_context(Masking())
            if self.findings.widening:
                modes.enter_context(widening)
            if screened:
                modes.enter_context(Screening(x))
            if isinstance(self.f, nn.Module):
                value = torch.func.functional_call(self.f, self.state, arguments)
            else:
                value = self.f(*arguments)
        if not isinstance(value, Tensor):
            raise TypeError(
                f"f must return a tensor, not {type(value).__name__}; write it with torch operations."
            )
        if screened:
            self.findings.widening, self.findings.custom_backward = (
                widening.needed,
                has_custom_backward(value),
            )
        return value

    def checked(self, x: Tensor, *, screened: bool = False) -> Tensor:
        try:
            value = self(x, screened=screened)
        except RuntimeError as error:
            if not screened or type(error) is not RuntimeError or x.dim() == 1:
                raise
            # The layer has found that shape by calling `f` at one point.
            raise ValueError(
                f"f must return one value per instance, but at one point it returned the shape "
                f"{tuple(x.shape[:-1])}, and it fails on such a batch of points ({error}). Add up its terms, "
                "such as with .sum(-1), and batch it over the leading dimensions of x."
            ) from error
        if value.shape != x.shape[:-1]:
            raise ValueError(
                f"f must return one value per instance, of shape {tuple(x.shape[:-1])}, for x of shape "
                f"{(*x.shape[:-1], *self.shape)}; it returned {tuple(value.shape)}. Reduce over the last "
                "dimensions only, such as with .sum(-1)."
            )
        return value

    def conjugate_prox(self, point: Tensor, step: Tensor) -> Tensor:
        step = step.reshape(*step.shape[:-1], *[1] * len(self.shape))
        prox = self.f.conjugate_prox  # type: ignore[attr-defined]
        return prox(point.unflatten(-1, self.shape), step, *self.params).reshape(point.shape)


def _own(tensor: Tensor) -> Tensor:
    """A module's counters are copied, since it may add to them at each evaluation."""
    return widen(tensor) if tensor.is_floating_point() or tensor.dim() else tensor.clone()
