"""Three-average acceleration (Burns and Liang, 2026, Algorithm 5)."""

from torch import Tensor

from .base import Method, Oracle, State


class TAA(Method):
    r"""Three-average acceleration, `method="taa"`, which takes the gradient at a lookahead point.

    With the weight :math:`\lambda`, the dual `s`, the response `x` and the average `y`, a step is

    .. math::
        s \leftarrow (1 - \lambda) s + \lambda \nabla f((1 - \lambda) y + \lambda x), \quad
        x \leftarrow \operatorname{respond}(s), \quad y \leftarrow (1 - \lambda) y + \lambda x

    Example:
        >>> import torch, torchcert as tc
        >>> tc.ZeroSumGame(1.0, method="taa", finish=False)([[2, 0], [0, 1]]).converged
        tensor(True)
    """

    accelerated = True

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        lookahead = state.average.lerp(state.response, weight)
        dual = oracle.aggregate(state.dual, lookahead, weight)
        response = oracle.respond(dual)
        average = state.average.lerp(response, weight)
        return state._replace(dual=dual, response=response, average=average, query=lookahead)

    def smoothness_test(self, old: State, new: State, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return new.average, new.query, 1 - weight
