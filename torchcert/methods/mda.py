"""Modified dual averaging (Burns and Liang, 2026, Algorithm 1)."""

from torch import Tensor

from .base import Method, Oracle, State


class MDA(Method):
    """Average the gradients taken at the responses."""

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        dual = oracle.aggregate(state.dual, state.response, weight)
        response = oracle.respond(dual)
        average = state.average.lerp(response, weight)
        return state._replace(dual=dual, response=response, average=average, query=state.response)
