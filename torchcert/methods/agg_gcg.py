"""Aggregated GCG (Burns and Liang, 2026, Algorithms 3 and 4).

Both sides answer the other's average at once. The method is self-dual: the two forms produce the same
averages, and differ in whether `response` answers the previous dual or the current one.
"""

from torch import Tensor

from .base import Method, Oracle, State


class AggGCG(Method):
    """The primal form: `response` is `x_k`, the answer to `s_(k-1)`."""

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        response = oracle.respond(state.dual)
        dual = oracle.aggregate(state.dual, state.average, weight)
        average = state.average.lerp(response, weight)
        return state._replace(dual=dual, response=response, average=average, query=state.average)


class DualAggGCG(Method):
    """The dual form: `response` is the answer to `z_k`."""

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        dual = oracle.aggregate(state.dual, state.average, weight)
        average = state.average.lerp(state.response, weight)
        return state._replace(dual=dual, response=oracle.respond(dual), average=average, query=state.average)
