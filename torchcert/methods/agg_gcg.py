"""Aggregated GCG (Burns and Liang, 2026, Algorithms 3 and 4).

Both sides answer the other's average at once. The method is self-dual: the two forms produce the same
averages, and differ in whether `response` answers the previous dual or the current one.
"""

from torch import Tensor

from .base import Method, Oracle, State


class AggGCG(Method):
    r"""Aggregated GCG in its primal form, `method="agg_gcg_primal"`. Both sides answer the other's average.

    .. math::
        x \leftarrow \operatorname{respond}(s), \quad
        s \leftarrow (1 - \lambda) s + \lambda \nabla f(y), \quad y \leftarrow (1 - \lambda) y + \lambda x

    Example:
        >>> import torch, torchcert as tc
        >>> tc.ZeroSumGame(1.0, method="agg_gcg_primal", finish=False)([[2, 0], [0, 1]]).converged
        tensor(True)
    """

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        response = oracle.respond(state.dual)
        dual = oracle.aggregate(state.dual, state.average, weight)
        average = state.average.lerp(response, weight)
        return state._replace(dual=dual, response=response, average=average, query=state.average)


class DualAggGCG(Method):
    r"""Aggregated GCG in its dual form, `method="agg_gcg"`, whose response answers the current dual.

    .. math::
        s \leftarrow (1 - \lambda) s + \lambda \nabla f(y), \quad
        y \leftarrow (1 - \lambda) y + \lambda x, \quad x \leftarrow \operatorname{respond}(s)

    Example:
        >>> import torch, torchcert as tc
        >>> tc.ZeroSumGame(1.0, method="agg_gcg", finish=False)([[2, 0], [0, 1]]).converged
        tensor(True)
    """

    def step(self, oracle: Oracle, state: State, weight: Tensor) -> State:
        dual = oracle.aggregate(state.dual, state.average, weight)
        average = state.average.lerp(state.response, weight)
        return state._replace(dual=dual, response=oracle.respond(dual), average=average, query=state.average)
