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
    """GEM with the regulariser `L f*`, whose proximal step is a gradient of `f` at a running point."""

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
    """GEM with the regulariser `|g|^2 / 2`, for an oracle that has the prox of `f*`."""

    def _extrapolate(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        proximal = cast(ProximalOracle, oracle)
        odds = weight / (1 - weight)
        step = proximal.smoothness * odds
        point = state.gradient + step * (state.response + state.momentum / odds)
        gradient = proximal.conjugate_prox(point, step)
        # By Moreau's identity this is where grad f equals the new g, so its cut joins the model.
        return state._replace(query=(point - gradient) / step, gradient=gradient)
