"""Generalised conditional gradient on the dual (Burns and Liang, 2026, Algorithm 2)."""

from torch import Tensor

from .base import Method, Oracle, State


class GCG(Method):
    r"""Generalised conditional gradient on the dual, `method="gcg"`.

    It moves the dual towards the minimiser of its linearisation, and averages the points linearised at.

    .. math::
        y \leftarrow (1 - \lambda) y + \lambda x, \quad
        s \leftarrow (1 - \lambda) s + \lambda \nabla f(x), \quad x \leftarrow \operatorname{respond}(s)

    Example:
        >>> import torch, torchcert as tc
        >>> tc.ZeroSumGame(1.0, method="gcg", finish=False)([[2, 0], [0, 1]]).converged
        tensor(True)
    """

    def start(self, dual: Tensor, response: Tensor, point: Tensor) -> State:
        return super().start(dual, response, response)

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        average = state.average.lerp(state.response, weight)
        dual = oracle.aggregate(state.dual, state.response, weight)
        return state._replace(dual=dual, response=oracle.respond(dual), average=average, query=state.response)
