"""Derivatives of a barycentre, from the conditions `sums_k(g_k) = barycentre` and `sum_k w_k g_k = 0`."""

from torch import Tensor

from ..._costs.stacked import StackedCost, StackedGibbs
from ..._solve.autograd import backpropagate, recording
from ..._solve.linear import conjugate_gradients
from ..._solve.numerics import dot, log_weights, ratio
from ..._solve.records import Tensors
from ..._solve.settings import Settings
from .certifier import Measures
from .records import Cotangents, Solution

_SETTLING_SWEEPS = 2
"""The search and the linear solve weigh a column by its mass, but the slope at an empty pixel reads the
lightest. Those follow from the heavy ones, so a plain sweep puts them right."""


def pull_back(
    measures: Measures, leaves: Tensors, solution: Solution, cotangents: Cotangents, settings: Settings
) -> Tensors:
    """The gradients in the `leaves` that `measures` were made from."""
    g, barycentre = solution.g, solution.barycentre.double()[:, None]
    if cotangents.barycentre is not None:
        g, backwards = _settled(measures, g)
    with recording():
        values, sums, gibbs = measures.respond(g)
        seeded = [(dot(measures.weights, values + dot(barycentre, g)), cotangents.value)]
        balance = (measures.weights[:, :, None] * g).sum(1)
    if cotangents.barycentre is not None:
        seeded += zip(
            (sums, balance),
            _adjoint(measures, (gibbs, backwards), sums, cotangents.barycentre.double(), settings),
        )
    return backpropagate(seeded, leaves)


def _settled(measures: Measures, g: Tensor) -> tuple[Tensor, StackedGibbs]:
    """`g`, with the columns that hold next to no mass solved too, and the kernel from columns to rows."""
    reg, weights = measures.reg[:, None], measures.weights[:, :, None]
    shares, transposed = (
        weights / weights.sum(1, keepdim=True),
        StackedCost(measures.cost.transposed(), g.shape[1]),
    )
    for _ in range(_SETTLING_SWEEPS):
        log_norm = StackedCost(measures.cost, g.shape[1]).gibbs(g.flatten(1) / reg, reg).log_norm
        backwards = transposed.gibbs(log_weights(measures.histograms).flatten(1) - log_norm, reg)
        logs = backwards.log_norm.view_as(g)
        g = reg[:, :, None] * ((shares * logs).sum(1, keepdim=True) - logs)
    return g, backwards


def _adjoint(
    measures: Measures,
    kernels: tuple[StackedGibbs, StackedGibbs],
    sums: Tensor,
    cotangent: Tensor,
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    """The multipliers of the two conditions."""
    weights, (gibbs, backwards) = measures.weights[:, :, None], kernels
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
    multipliers = (even + change).view_as(sums)
    for _ in range(_SETTLING_SWEEPS):
        passed = backwards.right(gibbs.right(multipliers.flatten(1))).view_as(sums)
        multipliers = passed + (cotangent[:, None] - (weights * passed).sum(1, keepdim=True)) / total
    on_balance = -response(multipliers.flatten(1)).view_as(sums).sum(1) / (
        total[:, 0] * measures.reg[:, None]
    )
    return weights * multipliers, on_balance
