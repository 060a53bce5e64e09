"""Any smooth convex objective over a simple domain."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from .._core.batch import expand
from .._core.conversion import is_array, is_shape_only
from .._problems.convex.evaluation.function import Findings, Function, StaticOptions
from .._problems.convex.gradients import attach_gradient
from .._problems.convex.operation import SolveConvex
from .._problems.convex.records import Inputs, param_name, state_name
from ..domains import Domain, Polyhedron, Product, Spectraplex
from ..domains._tensors import DomainParameters, frozen, has_learnt_tensor, parts
from ..domains.base import _current, _is_built_in, _largest
from ..methods import State
from ..result import Result, _register
from ._calls.arguments import Arguments
from ._calls.hints import refuse_sharded, watching_for_sharded
from .base import CertifiedLayer, Options, Stored, _is_zero, _number

__all__ = ["ConvexLayer", "ConvexResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConvexResult(Result):
    """The :class:`Result` of :class:`ConvexLayer`.

    If `alpha` is above 0, its `distance` bounds the L2 or Frobenius error of `x`.

    Attributes:
        x: The solution, `(..., *domain.shape)`.
        backward_error: As in a :class:`ProgramResult` if the domain has a :class:`Polyhedron`, and otherwise
            `None`.

    Example:
        >>> import torch, torchcert as tc
        >>> layer = tc.ConvexLayer(lambda x, slope: (slope * x).sum(-1), tc.Ball(2), alpha=0.1)
        >>> result = layer(torch.tensor([3.0, 4.0]))
        >>> result.x, result.distance < 1e-2
        (tensor([-0.6000, -0.8000]), tensor(True))
    """

    _proofs = ("backward_error",)

    x: Tensor
    backward_error: Tensor | None = None


class ConvexLayer(CertifiedLayer):
    r"""The minimiser of your own smooth convex function over a domain.

    .. math::
        \min_x \; f(x, \mathrm{params}) + h(x) + \alpha \, w(x)

    The domain supplies the constraints and any penalty in `h`, and the strongly convex regulariser `w`.

    Call it as `layer(*params)`. It returns a :class:`ConvexResult`, with `x`, the `value`, and the bounds
    `lower` and `upper`. The bounds rest on `f` being convex.

    Args:
        f: A torch function or module `f(x, *params)` that returns one value for each instance, and is batched
            over leading dimensions. It runs in float64, and only just inside the domain, so it may be
            infinite on the boundary. Dropout and batch norm on `x` need `.eval()`.
        domain: A :class:`Domain`, such as a :class:`Simplex`, a :class:`Box` or a :class:`Polyhedron`.
        alpha: The weight of `w`: a number, or a positive tensor. At the default of 0, the bounds are on the
            problem without it.
        L: The Lipschitz constant of the gradient of `f`. It is only a first guess, except that
            `adaptive=False` needs it. Default: `None`.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> nearest = tc.ConvexLayer(lambda x, point: (x - point).square().sum(-1), tc.Simplex(3))
        >>> nearest(torch.tensor([0.9, 0.5, -1.0])).x
        tensor([0.7000, 0.3000, 0.0000])
    """

    _shown = ("domain", "alpha", "L")
    f: Callable[..., Tensor]
    domain: Domain
    alpha: float | Tensor
    L: float | None

    def __init__(
        self,
        f: Callable[..., Tensor],
        domain: Domain,
        *,
        alpha: float | Tensor = 0.0,
        L: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._configure(f=f, domain=domain, L=L, alpha=alpha)
        self._check_options()
        self._check_bounded(domain)

    def forward(self, *params: Any, init: Any = None) -> ConvexResult:
        """Solve a batch of problems.

        Args:
            *params: The arguments that `f` takes after `x`. The batch has the shape of what `f` returns.
            init: A warm start: an earlier result, or a guess of `x`, `(..., *domain.shape)`.
        """
        return self._eagerly(params, init, False)

    def certify(self, *params: Any, candidate: Any) -> ConvexResult:
        """Bound the optimum from a solution that you supply, without solving.

        The result's `gap`, `lower` and `upper` are differentiable in the candidate.

        Args:
            *params: As for :meth:`forward`.
            candidate: A result, or a point, which is first projected onto the domain. Where `f` is not finite
                there, the default start stands in.
        """
        return self._eagerly(params, candidate, True)

    def states(self, *params: Any, init: Any = None) -> Iterator[State]:
        """The method's states from `y_0 = init`, without end.

        Points are flattened. `dual` is the aggregated cutting plane: `s_k`, then its intercept.
        """
        operation, _, inputs = self._read(frozen(self._current_domain()), params, init, False)
        return operation.states(inputs)

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "f" and not callable(value):
            raise TypeError(f"f must be a function or an nn.Module, not {type(value).__name__}.")
        if name == "domain" and not isinstance(value, Domain):
            raise TypeError(f"domain must be a tc.Domain, such as tc.Simplex(n), not {type(value).__name__}.")
        if name == "L":
            number = value.item() if isinstance(value, Tensor) else value
            return {name: None if number is None else _number(name, number, positive=True)}
        if name == "alpha":
            return {name: _number(name, value, positive=False)}
        if name == "domain":
            parameters = DomainParameters(value)
            if parameters.given or hasattr(self, "domain_parameters"):
                return {name: value, "domain_parameters": parameters}
        return {name: value} if name in ("f", "domain") else super()._option(name, value)

    def _check_options(self) -> None:
        super()._check_options()
        if self.L is None and not self.adaptive:
            raise ValueError("adaptive=False uses the paper's weight, which needs the smoothness; pass L=.")

    def _check_method(self) -> None:
        if self.adaptive or not hasattr(self.f, "conjugate_prox"):
            super()._check_method()

    def _eagerly(self, params: tuple, given: Any, certify: bool) -> ConvexResult:
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        return run(params, given, certify)

    def _run(self, params: tuple, given: Any, certify: bool) -> ConvexResult:
        domain = self._current_domain()
        operation, arguments, inputs = self._read(
            domain if certify else frozen(domain), params, given, certify
        )
        outcome = operation(inputs if certify else inputs.detached())
        if (
            not certify
            and torch.is_grad_enabled()
            and 0 not in arguments.batch
            and not is_shape_only(inputs.tol)
        ):
            outcome = attach_gradient(operation, inputs, outcome, domain if _may_be_learnt(domain) else None)
        outcome = arguments.unflatten(outcome)
        x = outcome.solution.x.to(arguments.dtype).unflatten(-1, self.domain.shape)
        has_rows = any(isinstance(part, Polyhedron) for _, part in parts(domain))
        error = outcome.solution.backward_error if has_rows else None
        return self._result(ConvexResult, arguments, outcome, certify, x=x, backward_error=error)

    def _current_domain(self) -> Domain:
        parameters = getattr(self, "domain_parameters", None)
        domain = _current(self.domain if parameters is None else parameters.put_into(self.domain))
        self._check_bounded(domain)
        for _, part in parts(domain):
            if type(part) is Polyhedron:
                part._settings = part._settings._replace(
                    layer=type(self).__name__, backend=self.backend, on_fail=self.on_fail
                )
        return domain

    def _check_bounded(self, domain: Domain) -> None:
        """A polyhedron's rows may bound it, which the solve finds out. The printed method needs a radius."""
        if type(domain) is Product:
            for part in domain.domains:
                self._check_bounded(part)
        elif (
            (type(domain) is not Polyhedron or not self.adaptive)
            and _is_zero(self.alpha)
            and _largest(domain.radius) == math.inf
        ):
            raise ValueError(
                "domain has an infinite limit, but at alpha=0 a certificate needs a bounded domain. Pass "
                "alpha above 0, or finite limits, which may be roomy."
            )

    def _read(
        self, domain: Domain, params: tuple, given: Any, certify: bool
    ) -> tuple[SolveConvex, Arguments, Inputs]:
        arguments, held, init = Arguments(), {}, None
        refuse_sharded(*(self.f.modules() if isinstance(self.f, nn.Module) else ()))
        for position, param in enumerate(params):
            if _is_data(param):
                held[param_name(position)] = arguments.hold(f"params[{position}]", param)
        shapes = [tuple(tensor.shape) for tensor in held.values()]
        others = tuple(None if param_name(k) in held else param for k, param in enumerate(params))
        state = dict(_state(self.f))
        held.update({state_name(name): arguments.hold(f"f.{name}", tensor) for name, tensor in state.items()})
        if given is not None or certify:
            x = given.x if isinstance(given, ConvexResult) else given
            x = arguments.read("candidate" if certify else "init", x, domain.shape, data=not held)
            init = x.flatten(-len(domain.shape))
        if arguments.device is None:
            arguments.device = _device_without_params(self.alpha)
        alpha = arguments.scalar("alpha", self.alpha)
        arguments.broadcast("domain", domain.batch_shape)
        shared = {name: tensor[None] for name, tensor in held.items()}
        static = StaticOptions(
            certify, self.f, others, tuple(state), domain, (), self.L, _is_zero(self.alpha), Findings()
        )
        if not is_shape_only(alpha):
            _require_values(domain)
        with watching_for_sharded():
            arguments.broadcast("f's value", _find_batch(Function(static, shared), shapes, arguments))
        settings, inputs = (
            self._settings(arguments, certify),
            Inputs(alpha, self._tolerance(arguments), shared, init),
        )
        (alpha, tol, _, init), size = arguments.flat(inputs, SolveConvex.ranks), math.prod(arguments.batch)
        inputs = Inputs(
            expand(alpha, size), expand(tol, size), shared, None if init is None else expand(init, size)
        )
        return SolveConvex(settings, static._replace(batch=arguments.batch)), arguments, inputs


def _is_data(param: Any) -> bool:
    """A table of anything but numbers reaches `f` as it is."""
    if isinstance(param, (Tensor, np.ndarray, list)):
        return True
    return is_array(param) and (hasattr(param, "toarray") or np.asarray(param).dtype.kind in "biuf")


def _may_be_learnt(domain: Domain) -> bool:
    """A caller's own domain may read any tensor, but need not run under a transform."""
    is_own = not all(_is_built_in(part) or type(part) is Spectraplex for _, part in parts(domain))
    return has_learnt_tensor(domain) or (is_own and not torch._C._are_functorch_transforms_active())


def _require_values(domain: Domain) -> None:
    for part in getattr(domain, "domains", ()):
        _require_values(part)
    for name, own in vars(domain).items():
        if isinstance(own, Tensor) and is_shape_only(own):
            raise ValueError(
                f"domain.{name} was made on the meta device, so it has no values, and no state dict has any. "
                "Assign layer.domain again after to_empty(), or give its limits as numbers or lists."
            )


def _device_without_params(alpha: float | Tensor) -> torch.device:
    device = alpha.device if isinstance(alpha, Tensor) else torch.get_default_device()
    return torch.device("cpu") if device.type == "meta" else device


def _state(f: Callable[..., Tensor]) -> Iterable[tuple[str, Tensor]]:
    return itertools.chain(f.named_parameters(), f.named_buffers()) if isinstance(f, nn.Module) else ()


@torch.no_grad()
def _find_batch(function: Function, params: list[tuple[int, ...]], arguments: Arguments) -> tuple[int, ...]:
    """The shape of `f`'s value at one point, or failing that at points batched like its arguments."""
    guesses = [(), *sorted({shape[:rank] for shape in params for rank in range(1, len(shape) + 1)}, key=len)]
    failure, size = None, math.prod(function.shape)
    for guess in guesses:
        try:
            shape = tuple(function(arguments.constant(1 / size, *guess, size).clone()).shape)
        except (RuntimeError, IndexError, ValueError) as error:
            failure = failure or error
        else:
            if not guess or shape == guess:
                return shape
    raise ValueError(
        f"f failed on x of shape (..., {', '.join(map(str, function.shape))}): {failure}. "
        "Check that the domain's shape fits the params, and that f is batched over leading dimensions."
    ) from failure
