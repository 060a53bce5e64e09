"""What the five methods share.

Burns and Liang, "Accuracy Certificates for Convex Optimization at Accelerated Rates via Primal-Dual
Averaging" (2026). Every method solves `min f(x) + h(x) + alpha w(x)`, with `f` convex and `L`-smooth
and `w` strongly convex. A method is a state and a step: looping and stopping belong to the driver.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class State(NamedTuple):
    """A method's iterates, with a row for each instance. A layer's `states` yields them.

    Attributes:
        dual: The averaged gradient, which the paper calls `s_k` or `z_k`.
        response: The best response to it, `x_k` or `v_k`.
        average: The average that the certificate covers, `y_k`.
        query: Where the last gradient was taken.
        momentum: GEM's last weight times its last move, `v_k - v_(k-1)`.
        gradient: `g_k`, which only GEM's Euclidean form updates.

    Example:
        >>> import torch, torchcert as tc
        >>> next(tc.EntropicOT(0.1).states(torch.rand(3, 5))).dual.shape
        torch.Size([1, 5])
    """

    dual: Tensor
    response: Tensor
    average: Tensor
    query: Tensor
    momentum: Tensor
    gradient: Tensor


class Oracle(Protocol):
    """A problem as the methods see it. Its points may be any linear image of `x`.

    Example:
        >>> import torch, torchcert as tc
        >>> class Nearest:  # f = |x - 3|^2 / 2, and w = |x|^2 / 2 with alpha = 1
        ...     def aggregate(self, dual, point, weight):
        ...         return dual.lerp(point - 3, weight)
        ...
        ...     def respond(self, dual):
        ...         return -dual
        >>> method, zero = tc.methods.TAA(), torch.zeros(1, 1)
        >>> state = method.start(zero, zero, zero)
        >>> for _ in range(20):
        ...     state = method.step(Nearest(), state, method.weight(torch.ones(1, 1)))
        >>> state.average
        tensor([[1.5000]])
    """

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        """`(1 - weight) dual + weight grad f(point)`."""

    def respond(self, dual: Tensor) -> Tensor:
        """`argmin <dual, x> + h(x) + alpha w(x)`."""


class Method:
    """The base class of the methods, which minimise `f + h + alpha w` for an :class:`Oracle`.

    Its defaults are those of a method without acceleration.

    Example:
        >>> import torch, torchcert as tc
        >>> tc.methods.METHODS["mda"].weight(torch.tensor(99.0))  # for L / alpha = 99
        tensor(0.0100)
    """

    accelerated = False

    def start(self, dual: Tensor, response: Tensor, point: Tensor) -> State:
        """The state at `y_0 = point`, given `s_0` and the response to it."""
        return State(dual, response, point, point, torch.zeros_like(point), dual)

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        """One iteration; `weight` has shape `(batch, 1)`."""
        raise NotImplementedError

    def restart(self, state: State, mask: Tensor) -> State:
        """Forget the past of the instances in `mask`, of shape `(batch, 1)`."""
        return state._replace(average=torch.where(mask, state.response, state.average))

    def weight(self, condition: Tensor) -> Tensor:
        """The paper's weight for `condition = L / alpha`."""
        return 2 / (1 + (1 + 4 * condition).sqrt()) if self.accelerated else 1 / (1 + condition)

    def condition(self, weight: Tensor) -> Tensor:
        """The largest `L / alpha` that `weight` is safe for."""
        return (1 - weight) / (weight * weight if self.accelerated else weight)

    def smoothness_test(self, old: State, new: State, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`(u, v, c)` such that the proof covers the step if `D_f(u|v) <= c alpha D_w(x_new|x_old)`."""
        return new.response, old.response, self.condition(weight)
