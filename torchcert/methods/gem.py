"""The gradient extrapolation method on the dual (Burns and Liang, 2026, Algorithm 6).

The paper's `A_k` overflows, so the recursion is written in the ratio `weight = a_k / A_(k+1)`.
"""

from typing import Protocol, cast

import torch
from torch import Tensor

from .base import Method, Oracle, State


class ProximalOracle(Oracle, Protocol):
    smoothness: float

    def conjugate_prox(self, point: Tensor, step: Tensor) -> Tensor:
        """`argmin_g step f*(g) + |g - point|^2 / 2`."""


class GEM(Method):
    r"""The gradient extrapolation method, `method="gem"`, with the regulariser `L f*`.

    Its proximal step is a gradient of `f` at a running point `q`. With the momentum `m`, a step is

    .. math::
        q \leftarrow (1 - \lambda) (q + m) + \lambda x, \quad
        s \leftarrow (1 - \lambda) s + \lambda \nabla f(q), \quad x \leftarrow \operatorname{respond}(s)

    and `m` becomes the weight times the change in `x`.

    Example:
        >>> import torch, torchcert as tc
        >>> tc.ZeroSumGame(1.0, method="gem", finish=False)([[2, 0], [0, 1]]).converged
        tensor(True)
    """

    accelerated = True

    def start(self, dual: Tensor, response: Tensor, point: Tensor) -> State:
        return super().start(dual, response, point)._replace(average=response)

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        state = self._extrapolate(oracle, state, weight)
        dual = oracle.aggregate(state.dual, state.query, weight)
        response = oracle.respond(dual)
        return state._replace(
            dual=dual,
            response=response,
            average=state.average.lerp(response, weight),
            momentum=weight * (response - state.response),
        )

    def restart(self, state: State, mask: Tensor) -> State:
        query = torch.where(mask, state.response, state.query)
        return super().restart(state, mask)._replace(query=query, momentum=state.momentum * ~mask)

    def smoothness_test(self, old: State, new: State, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return new.query + new.momentum, new.query, 1 - weight

    def _extrapolate(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        return state._replace(query=(state.query + state.momentum).lerp(state.response, weight))


class EuclideanGEM(GEM):
    """:class:`GEM` with the regulariser `|g|^2 / 2`, `method="gem_euclidean"`.

    It needs a `ConvexLayer` with `adaptive=False`, whose `f` has the proximal map of its conjugate as a
    method `conjugate_prox(point, step, *params)`.

    Example:
        >>> import torch, torchcert as tc
        >>> class HalfSquare:
        ...     def __call__(self, x):
        ...         return x.square().sum(-1) / 2
        ...
        ...     def conjugate_prox(self, point, step):
        ...         return point / (1 + step)
        >>> options = {"alpha": 0.1, "L": 1.0, "method": "gem_euclidean", "adaptive": False}
        >>> tc.ConvexLayer(HalfSquare(), tc.Box(1, 2, n=2), **options)().x
        tensor([1., 1.])
    """

    def _extrapolate(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        proximal = cast(ProximalOracle, oracle)
        odds = weight / (1 - weight)
        step = proximal.smoothness * odds
        point = state.gradient + step * (state.response + state.momentum / odds)
        gradient = proximal.conjugate_prox(point, step)
        # By Moreau's identity this is where grad f equals the new g, so its cut joins the model.
        return state._replace(query=(point - gradient) / step, gradient=gradient)
