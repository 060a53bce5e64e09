"""Errors for the mistakes that habits from other libraries lead to."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn, ParamSpec

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

_Arguments = ParamSpec("_Arguments")

_IN_PLACE_OF_REG = {
    "epsilon": "reg=epsilon",
    "eps": "reg=eps",
    "blur": "reg=2 * blur**2, and halve the value, to match GeomLoss with p=2",
}


def naming_reg(init: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """For the constructor of a layer whose regularisation other libraries call otherwise."""

    @functools.wraps(init)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> None:
        for name in _IN_PLACE_OF_REG.keys() & options.keys():
            layer = type(arguments[0]).__name__
            raise TypeError(
                f"{layer} has no {name}=. Its regularisation is reg: pass {_IN_PLACE_OF_REG[name]}."
            )
        init(*arguments, **options)

    return checked


def refuse_cost_last(first: Any, second: Any, third: Any) -> None:
    """For arguments that have been refused. POT takes the weights first, and `[]` for uniform ones."""
    *weights, cost = (tuple(getattr(own, "shape", ())) for own in (first, second, third))
    if len(cost) >= 2 and all(
        len(own) < len(cost) and own[-1:] in ((), (n,)) for own, n in zip(weights, cost[-2:])
    ):
        raise ValueError(
            f"The third argument, b, has the shape {cost} of a cost matrix. The cost comes first here, "
            "unlike in POT: call layer(cost, a, b)."
        ) from None


def explain_missing_gradient(gap: Tensor) -> None:
    """A solve's gap has to stay a plain tensor without a gradient, so only this object's methods change."""
    plain = gap.detach()
    vars(gap).update(
        backward=_refuse_backward,
        sum=functools.partial(_reduced, plain.sum),
        mean=functools.partial(_reduced, plain.mean),
        __getstate__=_no_state,
    )


def _reduced(reduce: Callable[..., Tensor], *arguments: Any, **options: Any) -> Tensor:
    reduced = reduce(*arguments, **options)
    vars(reduced).update(backward=_refuse_backward, __getstate__=_no_state)
    return reduced


def _refuse_backward(*arguments: Any, **options: Any) -> NoReturn:
    raise RuntimeError(
        "The gap of a solve does not require grad, since it only tells how far the solve went. Differentiate "
        "result.value or the solution. To train a guess on its gap, use layer.certify(..., candidate=guess)."
    )


def _no_state() -> None:
    """So that a pickle holds none of these methods."""


def refuse_sharded(*modules: nn.Module) -> None:
    """For those that a `ConvexLayer`'s `f` calls."""
    for module in modules:
        if {"FSDPModule", "FullyShardedDataParallel"} & {kind.__name__ for kind in type(module).__mro__}:
            raise TypeError(
                "f is, or calls, an FSDP unit. Each rank calls f as often as its own instances need, so "
                "their collectives would not match. Shard the ConvexLayer, or a module around it, and "
                "nothing inside f."
            )


@contextmanager
def watching_for_sharded() -> Iterator[None]:
    """For modules that a function closes over."""
    thread = threading.get_ident()

    def check(module: nn.Module, _: Any) -> None:
        if threading.get_ident() == thread:
            refuse_sharded(module)

    may_be_sharded = "torch.distributed.fsdp" in sys.modules and torch.distributed.is_initialized()
    with register_module_forward_pre_hook(check) if may_be_sharded else nullcontext():
        yield
