"""Generalised conditional gradient on the dual (Burns and Liang, 2026, Algorithm 2)."""

from torch import Tensor

from .base import Method, Oracle, State


class GCG(Method):
    """Move the dual towards the minimiser of its linearisation, and average the points linearised at."""

    def start(self, dual: Tensor, response: Tensor, point: Tensor) -> State:
        return super().start(dual, response, response)

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        average = state.average.lerp(state.response, weight)
        dual = oracle.aggregate(state.dual, state.response, weight)
        return state._replace(dual=dual, response=oracle.respond(dual), average=average, query=state.response)
