"""Modified dual averaging (Burns and Liang, 2026, Algorithm 1)."""

from torch import Tensor

from .base import Method, Oracle, State


class MDA(Method):
    r"""Modified dual averaging, `method="mda"`, which averages the gradients taken at the responses.

    .. math::
        s \leftarrow (1 - \lambda) s + \lambda \nabla f(x), \quad
        x \leftarrow \operatorname{respond}(s), \quad y \leftarrow (1 - \lambda) y + \lambda x

    Example:
        >>> import torch, torchcert as tc
        >>> tc.ZeroSumGame(1.0, method="mda", finish=False)([[2, 0], [0, 1]]).converged
        tensor(True)
    """

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        dual = oracle.aggregate(state.dual, state.response, weight)
        response = oracle.respond(dual)
        average = state.average.lerp(response, weight)
        return state._replace(dual=dual, response=response, average=average, query=state.response)
