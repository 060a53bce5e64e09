"""Any smooth convex objective over a simple domain."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from .._problems.convex.objective import Function, Variant, gradient_of
from .._problems.convex.operation import AttachGradient, SolveConvex
from .._solve.batch import Tensors, expand
from .._solve.operation import recording
from ..domains import Domain
from ..methods import State
from ..result import Result, _register
from ._arguments import Arguments, as_tensor
from .base import CertifiedLayer, Options, _is_zero, _number

__all__ = ["ConvexLayer", "ConvexResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConvexResult(Result):
    """A `Result` whose `distance` bounds the L2 (or Frobenius) error of `x` when `alpha` is above 0.

    - `x`: the solution, `(..., *domain.shape)`.
    """

    x: Tensor


class ConvexLayer(CertifiedLayer):
    """`min f(x, *params) + h(x) + alpha w(x)`, where the `domain` supplies `h` and `w`.

    - `f`: a convex, smooth torch function or module that returns one value per instance and is batched
      over leading dimensions. It runs in float64. The bounds rest on its convexity.
    - `alpha`: a number or a positive tensor. At the number 0 the bounds are on the unregularised problem.
    - `L`: the smoothness of `f`. It is only a first guess, except that `adaptive=False` needs it.
    """

    _shown = ("domain", "alpha", "L")
    alpha: float | Tensor

    def __init__(
        self,
        f: Callable[..., Tensor],
        domain: Domain,
        *,
        alpha: float | Tensor = 0.0,
        L: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function or an nn.Module, not {type(f).__name__}.")
        if not isinstance(domain, Domain):
            raise TypeError(
                f"domain must be a tc.Domain, such as tc.Simplex(n), not {type(domain).__name__}."
            )
        super().__init__(**options)
        self.f, self.domain = f, domain
        self._check_method()
        self.L = None if L is None else float(_number("L", L, positive=True))
        self._keep("alpha", _number("alpha", alpha, positive=False))
        if self.L is None and not self.adaptive:
            raise ValueError("adaptive=False uses the paper's weight, which needs the smoothness; pass L=.")

    def forward(self, *params: Any, init: Any = None) -> ConvexResult:
        """Solve for `f`'s arguments. `init` is an earlier result or a guess of `x`."""
        return self._eagerly(params, init, False)

    def certify(self, *params: Any, candidate: Any) -> ConvexResult:
        """Bound the optimum from a result or a point, which is projected onto the domain, with no solve.

        `gap`, `lower` and `upper` are differentiable in the candidate.
        """
        return self._eagerly(params, candidate, True)

    def states(self, *params: Any, init: Any = None) -> Iterator[State]:
        """The method's states from `y_0 = init`, without end.

        Points are flattened. `dual` is the aggregated cutting plane: `s_k`, then its intercept.
        """
        operation, _, inputs = self._read(params, init, False)
        return operation.states(inputs)

    def _check_method(self) -> None:
        if "domain" in vars(self) and (self.adaptive or not hasattr(self.f, "conjugate_prox")):
            super()._check_method()

    def _eagerly(self, params: tuple, given: Any, certify: bool) -> ConvexResult:
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        return run(params, given, certify)

    def _run(self, params: tuple, given: Any, certify: bool) -> ConvexResult:
        operation, arguments, inputs = self._read(params, given, certify)
        outputs = operation(inputs if certify else {name: tensor.detach() for name, tensor in inputs.items()})
        if not certify and torch.is_grad_enabled() and 0 not in arguments.batch:
            outputs.update(_attach_gradient(operation, inputs, outputs))
        outputs = arguments.unflatten(outputs)
        return self._result(
            ConvexResult,
            outputs,
            certify,
            x=outputs["x"].to(arguments.dtype).unflatten(-1, self.domain.shape),
        )

    def _read(self, params: tuple, given: Any, certify: bool) -> tuple[SolveConvex, Arguments, Tensors]:
        arguments, domain, held = Arguments(), self.domain, {}
        for position, param in enumerate(params):
            if isinstance(param, Tensor | np.ndarray | list):
                held[f"p:{position}"] = arguments.hold(f"params[{position}]", param)
        if isinstance(self.f, nn.Module):
            for name, tensor in itertools.chain(self.f.named_parameters(), self.f.named_buffers()):
                held[f"s:{name}"] = arguments.hold(f"f.{name}", tensor)
        others = tuple(None if f"p:{position}" in held else param for position, param in enumerate(params))
        if given is not None or certify:
            name, x = (
                "candidate" if certify else "init",
                given.x if isinstance(given, ConvexResult) else given,
            )
            x = arguments.read(name, x, domain.shape, data=not held)
            arguments.add("init", x.flatten(-len(domain.shape)), 1)
        arguments.device = (
            arguments.device or as_tensor("alpha", self.alpha, torch.get_default_device()).device
        )
        arguments.scalar("alpha", self.alpha)
        arguments.broadcast("domain", domain.batch_shape)
        shared = {name: tensor[None] for name, tensor in held.items()}
        variant = Variant(certify, self.f, others, domain, (), self.L, _is_zero(self.alpha))
        arguments.broadcast("f's value", _find_batch(variant, shared, arguments))
        settings, size = self._settings(arguments, certify), math.prod(arguments.batch)
        inputs = {name: expand(tensor, size) for name, tensor in arguments.flat().items()}
        return SolveConvex(settings, variant._replace(batch=arguments.batch)), arguments, inputs | shared


@torch.no_grad()
def _find_batch(variant: Variant, shared: Tensors, arguments: Arguments) -> tuple[int, ...]:
    """The shape of `f`'s value at one point, or failing that at points batched like its arguments."""
    function = Function(variant, shared)
    params = [tuple(tensor.shape[1:]) for name, tensor in shared.items() if name[0] == "p"]
    guesses = [(), *sorted({shape[:rank] for shape in params for rank in range(1, len(shape) + 1)}, key=len)]
    failure = None
    for guess in guesses:
        try:
            shape = tuple(
                function(arguments.constant(1 / variant.domain.size, *guess, variant.domain.size)).shape
            )
        except (RuntimeError, IndexError, ValueError) as error:
            failure = failure or error
        else:
            if not guess or shape == guess:
                return shape
    raise ValueError(
        f"f failed on x of shape (..., {', '.join(map(str, variant.domain.shape))}): {failure}. "
        "Check that the domain's shape fits the params, and that f is batched over leading dimensions."
    ) from failure


def _attach_gradient(operation: SolveConvex, inputs: Tensors, outputs: Tensors) -> Tensors:
    variant, domain = operation.variant, operation.variant.domain
    function, alpha = Function(variant, inputs), inputs["alpha"].reshape(variant.batch)
    x = outputs["x"].nan_to_num(1 / domain.size).reshape(*variant.batch, domain.size)

    def objective(point: Tensor) -> Tensor:
        return (
            function(point) if variant.unregularised else function(point) + alpha * domain.regulariser(point)
        )

    if torch._C._are_functorch_transforms_active():
        value, pull = torch.func.vjp(objective, x)[:2]
        (gradient,) = pull(torch.ones_like(value))
    else:
        value = objective(x)
        if not value.requires_grad:
            return {}
        with recording():
            point = x.clone().requires_grad_()
            gradient = gradient_of(objective(point), point, create_graph=True)
    solution = {name: outputs[name] for name in ("x", "value", "slope", "curvature", "status")}
    constants = {name: tensor.detach() for name, tensor in inputs.items()} | solution
    attached = {"objective": value.reshape(-1), "gradient": gradient.reshape(-1, domain.size)}
    return AttachGradient(operation.settings, variant)(constants | attached)
