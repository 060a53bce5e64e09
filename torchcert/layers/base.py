"""What all layers share."""

import copy
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import combinations
from typing import Any, Self, TypedDict, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from .._core.conversion import as_tensor
from .._core.settings import Settings
from .._core.streams import is_capturing
from .._core.tape import cast, is_plain_call
from .._driver.certificate import Outcome, Solution
from .._kernels import BACKENDS
from .._ops.certified import CertifiedOperation, Inputs
from .._ops.repeats import Repeats
from .._ops.tracing import CAN_TRACE, untraced
from ..methods import METHODS
from ..result import History, Result
from ._calls.arguments import Arguments
from ._calls.hints import explain_missing_gradient
from ._observers import Observers

__all__ = ["CertifiedLayer", "Select"]

_R = TypeVar("_R", bound=Result)
_Method = TypeVar("_Method", bound=Callable[..., Any])

Stored = dict[str, Any]
"""The attributes in which an option is kept."""


class Options(TypedDict, total=False):
    """The keyword arguments of `CertifiedLayer`, which every layer passes on."""

    tol: float | Tensor | None
    max_iter: int
    method: str
    backend: str
    on_fail: str
    adaptive: bool
    history: bool
    finish: bool
    output_dtype: str | torch.dtype | None
    wait: bool


class CertifiedLayer(nn.Module):
    """The base class of every layer, with the options that they all take.

    Each option is also an attribute, and so are a layer's own options. Assigning one, as in
    `layer.tol = 1e-3`, is checked like passing it in.

    Args:
        tol: The gap to reach, in the objective's units: a number, or a tensor with one for each instance.
            The default, `None`, solves until the solution and its gradient are within 1%.
        max_iter: The most steps that any instance takes. Default: 20,000.
        method: The algorithm, as a key of `torchcert.methods.METHODS`. Default: `"taa"`.
        backend: `"auto"` (the default), `"torch"`, `"numba"`, `"cuda"` or `"triton"`.
        on_fail: What to do if an instance is not certified: `"warn"` (the default), `"raise"` or `"ignore"`.
        adaptive: With `False`, the method runs as the paper prints it, with a fixed weight and no restarts.
            Default: `True`.
        history: Whether results record the bounds along the way. That takes time, and changes no result.
            Default: `False`.
        finish: With `False`, `method` runs alone, without Newton, pivoting or interior-point steps. A
            problem without regularisation then needs a `tol`. Default: `True`.
        output_dtype: A dtype for `value` and the solution, or `"input"` for that of the first
            floating-point input. It changes neither the solve nor the bounds. The default, `None`, gives
            float64 if any input is float64, and float32 otherwise.
        wait: With `False`, the host reads nothing back from a GPU, forward or backward, and nothing warns.
            Capturing a CUDA graph implies that. A call that cannot run so raises. It changes nothing on the
            CPU. Default: `True`.

    Example:
        >>> import torch, torchcert as tc
        >>> layer = tc.EntropicOT(0.001, max_iter=2, on_fail="ignore")
        >>> cost = torch.rand(50, 50)
        >>> tc.Status(layer(cost).status.item()).name
        'MAX_ITER'
        >>> layer.max_iter = 20_000
        >>> layer(cost).converged.item()
        True
    """

    tol: float | Tensor | None
    max_iter: int
    adaptive: bool
    history: bool
    finish: bool = True
    output_dtype: str | torch.dtype | None = None
    wait: bool = True
    """Layers that release 0.2 or an earlier one has pickled lack these three."""
    _shown: tuple[str, ...] = ()
    _input_ranks: tuple[int, ...] | None = None
    """How many trailing dimensions of each positional input make up one instance."""
    _observers: Observers | None = None
    _scheduled_tol: Tensor | None = None
    """`tol` while a schedule sets it. A graph would be compiled anew for each value of a number."""

    def __init__(
        self,
        *,
        tol: float | Tensor | None = None,
        max_iter: int = 20_000,
        method: str = "taa",
        backend: str = "auto",
        on_fail: str = "warn",
        adaptive: bool = True,
        history: bool = False,
        finish: bool = True,
        output_dtype: str | torch.dtype | None = None,
        wait: bool = True,
    ) -> None:
        super().__init__()
        self.method, self.backend, self.on_fail = method, backend, on_fail
        self._configure(
            tol=tol, max_iter=max_iter, adaptive=adaptive, history=history, finish=finish, wait=wait
        )
        self.output_dtype = output_dtype
        self._check_common()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in () if CAN_TRACE else {"forward", "certify"} & vars(cls).keys():
            setattr(cls, name, untraced(vars(cls)[name]))

    def __setattr__(self, name: str, value: Any) -> None:
        stored = self._option(name, value)
        self._forget_calls()
        if name == "tol":
            vars(self).pop("_scheduled_tol", None)
        if stored is None:
            super().__setattr__(name, value)
        for attribute, own in (stored or {}).items():
            self._keep(attribute, own, saved=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """An option that was computed from parameters is copied without its graph."""
        for own in (*vars(self).values(), *self._buffers.values()):
            if isinstance(own, Tensor) and not own.is_leaf:
                memo.setdefault(id(own), own.detach().clone())
        memo[id(self)] = twin = object.__new__(type(self))
        state = CertifiedLayer.__getstate__(self) if is_parametrized(self) else self.__getstate__()
        twin.__setstate__(copy.deepcopy(state, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in super().__getstate__().items() if name != "_repeated"}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._keeping_ties():
            return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        with self._keeping_ties():
            super()._load_from_state_dict(*arguments, **options)

    @contextmanager
    def _keeping_ties(self) -> Iterator[None]:
        """A tensor that two options share stays one, which it would not on leaving the meta device."""
        homes: tuple[dict, dict] = self._parameters, self._buffers
        ties = [
            (home, *names)
            for home in homes
            for names in combinations(home, 2)
            if home[names[0]] is home[names[1]]
        ]
        yield
        for home, first, second in ties:
            home[second] = home[first]

    def _forget_calls(self) -> None:
        """What `repeatable` has kept is for the options as they were."""
        if "_repeated" in vars(self):
            del vars(self)["_repeated"]

    def extra_repr(self) -> str:
        defaults = CertifiedLayer.__init__.__kwdefaults__ or {}
        changed = [name for name, usual in defaults.items() if _brief(getattr(self, name)) != _brief(usual)]
        shown = [(name, getattr(self, name)) for name in (*self._shown, *changed)]
        return ", ".join(f"{name}={_brief(value)}" for name, value in shown if value is not None)

    def _option(self, name: str, value: Any) -> Stored | None:
        """Check one option, whether passed in or assigned. `None` if `name` is no option."""
        if name == "tol":
            return {name: None if value is None else _number(name, value, positive=False)}
        if name == "output_dtype":
            if value not in (None, "input") and not (
                isinstance(value, torch.dtype) and value.is_floating_point
            ):
                raise ValueError(
                    f'output_dtype must be a floating-point dtype, "input" or None, not {value!r}.'
                )
            return {name: value}
        if name == "max_iter":
            return {name: int(value) if isinstance(value, numbers.Integral) else value}
        return {name: bool(value)} if name in ("adaptive", "history", "finish", "wait") else None

    def _check_options(self) -> None:
        """Check how the options go together. Each call does, since they may be assigned one at a time."""
        self._check_common()
        self._check_method()

    def _check_common(self) -> None:
        if not isinstance(self.max_iter, int) or self.max_iter < 0:
            raise ValueError(f"max_iter must be an integer of at least 0, not {self.max_iter!r}.")
        _choice("method", self.method, METHODS)
        _choice("backend", self.backend, BACKENDS)
        _choice("on_fail", self.on_fail, ("warn", "raise", "ignore"))

    def _check_method(self) -> None:
        if self.method == "gem_euclidean":
            raise ValueError(
                'method="gem_euclidean" needs a ConvexLayer with adaptive=False whose f has a '
                'conjugate_prox; use method="gem".'
            )

    def _configure(self, **options: Any) -> None:
        """Check and store options as a constructor does."""
        for name, value in options.items():
            for attribute, own in (self._option(name, value) or {name: value}).items():
                self._keep(attribute, own, saved=True)

    def _keep(self, name: str, value: Any, *, saved: bool) -> None:
        """Store an option so that tensors follow `.to()`, and parameters are learned.

        Only a `saved` tensor joins `state_dict`, or an assignment would stop a fresh layer from loading it.
        """
        self._forget_calls()
        plain = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        if isinstance(getattr(type(self), name, None), property) or (plain and name in self._buffers):
            super().__setattr__(name, value)  # the former is a parametrisation
            return
        homes = (
            self._buffers,
            () if isinstance(value, nn.Module) else self._modules,
            () if isinstance(value, nn.Parameter) else self._parameters,
        )
        if any(name in home for home in homes) or (plain and name in vars(self)):
            delattr(self, name)
        if plain and (saved or not value.requires_grad):
            self.register_buffer(name, value, persistent=saved)
        else:
            super().__setattr__(name, value)

    def _tolerance(self, arguments: Arguments) -> Tensor:
        if self._scheduled_tol is not None and torch.compiler.is_compiling():
            return arguments.scalar("tol", self._scheduled_tol)
        return arguments.scalar("tol", math.nan if self.tol is None else self.tol)

    def _settings(self, arguments: Arguments, certify: bool = False) -> Settings:
        """The options of one call."""
        self._check_options()
        history, double = self.history and not certify, arguments.dtype == torch.float64
        if history and torch.compiler.is_compiling():
            raise RuntimeError("history=True cannot be compiled or exported, as its length is not fixed.")
        options = self.max_iter, self.method, self.backend, self.on_fail, self.adaptive
        wait = self.wait and (torch.compiler.is_compiling() or not is_capturing())
        return Settings(type(self).__name__, *options, history, double, finish=self.finish, wait=wait)

    def _solve(
        self, operation: CertifiedOperation[Inputs, Any, Solution], arguments: Arguments, inputs: Inputs
    ) -> Outcome[Solution]:
        return arguments.unflatten(operation(arguments.flat(inputs, operation.ranks)))

    def _result(
        self, kind: type[_R], arguments: Arguments, outcome: Outcome, certify: bool, **fields: Any
    ) -> _R:
        return self._announced(self._built(kind, arguments, outcome, **fields), certify)

    def _built(self, kind: type[_R], arguments: Arguments, outcome: Outcome, **fields: Any) -> _R:
        history, fields["value"] = None, cast(outcome.value, arguments.dtype)
        if self.output_dtype is not None:
            dtype = self.output_dtype if isinstance(self.output_dtype, torch.dtype) else arguments.input_dtype
            for name, own in fields.items():
                if (
                    isinstance(own, Tensor)
                    and own.is_floating_point()
                    and name not in (*kind._warm_starts, *kind._proofs)
                ):
                    fields[name] = cast(own, dtype)
        if outcome.trace is not None:
            iterations, lower, upper = outcome.trace
            history = History(iterations.long(), lower, upper)
        return kind(
            lower=outcome.lower,
            upper=outcome.upper,
            gap=outcome.gap,
            tol=outcome.tol,
            converged=outcome.converged,
            status=outcome.status,
            iterations=outcome.iterations,
            distance=outcome.distance,
            history=history,
            finishing_steps=outcome.finishing_steps,
            **fields,
        )

    def _announced(self, result: _R, certify: bool) -> _R:
        if result.value.requires_grad and not certify and is_plain_call():
            explain_missing_gradient(result.gap)
        if self._observers is not None:
            self._observers.publish(result, certify)
        return result


def repeatable(forward: _Method) -> _Method:
    """For the `forward` of a layer whose kernels can do a whole call."""

    @functools.wraps(forward)
    def call(layer: CertifiedLayer, *given: Any, **named: Any) -> Any:
        if torch.compiler.is_compiling():
            return forward(layer, *given, **named)
        repeats = vars(layer).get("_repeated") or vars(layer).setdefault("_repeated", Repeats())
        result, is_repeat = repeats.run(
            lambda: forward(layer, *given, **named), (*given, *named.values()), *named
        )
        return layer._announced(result, False) if is_repeat else result

    return call  # type: ignore[return-value]


class Select(nn.Module):
    """Pick one field of a result, so that a layer fits in `nn.Sequential`.

    Args:
        field: The field's name, such as `"plan"`.

    Example:
        >>> import torch, torchcert as tc
        >>> model = torch.nn.Sequential(torch.nn.Linear(3, 5), tc.EntropicOT(0.1), tc.Select("plan"))
        >>> model(torch.rand(4, 3)).shape
        torch.Size([4, 5])
    """

    def __init__(self, field: str) -> None:
        super().__init__()
        if not isinstance(field, str):
            raise TypeError(f'field must be the name of a field, such as "plan", not {field!r}.')
        self.field = field

    def forward(self, result: Result) -> Tensor:
        """Return the chosen field of `result`."""
        if not isinstance(result, Result):
            raise TypeError(
                f"Select takes a torchcert result, not {type(result).__name__}; put it after a layer."
            )
        if not hasattr(result, self.field):
            names = ", ".join(f.name for f in dataclasses.fields(result) if not f.name.startswith("_"))
            raise ValueError(f"field={self.field!r} is not in {type(result).__name__}; choose from {names}.")
        return getattr(result, self.field)

    def extra_repr(self) -> str:
        return repr(self.field)


def _number(name: str, value: Any, *, positive: bool, infinite: bool = False) -> float | Tensor:
    """A numeric option. The values of tensors may change, so each call checks those per instance."""
    if isinstance(value, Tensor):
        return as_tensor(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number or a tensor, not {value!r}.")
    number = float(value)
    if not (number > 0 if positive else number >= 0) or (number == math.inf and not infinite):
        raise ValueError(f"{name} must be finite and {'above' if positive else 'at least'} 0, not {value}.")
    return number


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, (tuple, list)):
        return value, value
    if len(value) != 2:
        raise ValueError(f"{name} must be one value or a pair, not {len(value)} values.")
    return value[0], value[1]


def _is_zero(value: float | Tensor) -> bool:
    if isinstance(value, Tensor) or value != 0:  # noqa: SIM103 - a branch, so that tracing fixes the answer
        return False
    return True


def _choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    if isinstance(value, Tensor):
        return f"{type(value).__name__}{tuple(value.shape)}"
    return getattr(value, "__name__", None) or repr(value)
