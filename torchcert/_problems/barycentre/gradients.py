"""Derivatives of a barycentre, from the conditions `sums_k(g_k) = barycentre` and `sum_k w_k g_k = 0`."""

from torch import Tensor

from ..._costs.stacked import StackedGibbs
from ..._solve.autograd import backpropagate, recording
from ..._solve.linear import conjugate_gradients
from ..._solve.numerics import dot, ratio
from ..._solve.records import Tensors
from ..._solve.settings import Settings
from .certifier import Measures
from .records import Cotangents, Solution


def pull_back(
    measures: Measures, leaves: Tensors, solution: Solution, cotangents: Cotangents, settings: Settings
) -> Tensors:
    """The gradients in the `leaves` that `measures` were made from."""
    g, barycentre = solution.g, solution.barycentre.double()[:, None]
    with recording():
        values, sums, gibbs = measures.respond(g)
        seeded = [(dot(measures.weights, values + dot(barycentre, g)), cotangents.value)]
        balance = (measures.weights[:, :, None] * g).sum(1)
    if cotangents.barycentre is not None:
        seeded += zip(
            (sums, balance), _adjoint(measures, gibbs, sums, cotangents.barycentre.double(), settings)
        )
    return backpropagate(seeded, leaves)


def _adjoint(
    measures: Measures, gibbs: StackedGibbs, sums: Tensor, cotangent: Tensor, settings: Settings
) -> tuple[Tensor, Tensor]:
    """The multipliers of the two conditions."""
    weights = measures.weights[:, :, None]
    total, mean = weights.sum(1, keepdim=True), (weights * sums).sum(1, keepdim=True)

    def response(change: Tensor) -> Tensor:
        """`reg` times the weighted change of the column sums."""
        shared = gibbs.left(measures.histograms.flatten(1) * gibbs.right(change))
        return (weights * ((1 + 1e-12) * sums * change.view_as(sums) - shared.view_as(sums))).flatten(1)

    def precondition(residual: Tensor) -> Tensor:
        blocks = residual.view_as(sums)
        return ((ratio(blocks, weights) - blocks.sum(1, keepdim=True) / total) / (mean + 1e-30)).flatten(1)

    even = (cotangent[:, None] / total).expand_as(sums).flatten(1)
    noise = 1e-15 * dot(mean[:, 0], even[:, : sums.shape[2]].square())
    change = conjugate_gradients(
        lambda p, _: response(p), -response(even), precondition, settings, noise=noise
    )
    on_balance = -response(even + change).view_as(sums).sum(1) / (total[:, 0] * measures.reg[:, None])
    return weights * (even + change).view_as(sums), on_balance
