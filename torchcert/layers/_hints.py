"""Errors for the mistakes that habits from other libraries lead to."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec

from torch import Tensor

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
