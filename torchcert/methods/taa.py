"""Three-average acceleration (Burns and Liang, 2026, Algorithm 5)."""

from torch import Tensor

from .base import Method, Oracle, State


class TAA(Method):
    """Take the gradient at a lookahead between the average and the response."""

    accelerated = True

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        lookahead = state.average.lerp(state.response, weight)
        dual = oracle.aggregate(state.dual, lookahead, weight)
        response = oracle.respond(dual)
        average = state.average.lerp(response, weight)
        return state._replace(dual=dual, response=response, average=average, query=lookahead)

    def smoothness_test(self, old: State, new: State, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return new.average, new.query, 1 - weight
