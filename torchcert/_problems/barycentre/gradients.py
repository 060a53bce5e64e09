"""Derivatives of a barycentre, from the conditions `sums_k(g_k) = barycentre` and `sum_k w_k g_k = 0`."""

from torch import Tensor

from ..._core.numerics import dot, log_weights, ratio
from ..._core.records import Tensors
from ..._core.settings import Settings
from ..._costs.stacked import StackedCost, StackedGibbs
from ..._maths.linear import conjugate_gradients, iterate, report_backward
from ..._ops.autograd import backpropagate, recording
from .certifier import Measures
from .records import Cotangents, Solution

_MOST_NEWTON_STEPS, _SMALL_STEP = 6, 0.03
"""After a step this small, in units of `reg`, the error is about its square."""

_ROUGH_SOLVE, _MOST_ROUGH_STEPS = 1e-3, 100
"""Of a Newton step's squared residual."""

_LIGHT_MEASURE, _SOLVED = 1e-2, 1e-5
_MOST_SWEEPS, _SWEEPS_AT_ONCE = 500, 10

_SETTLING_SWEEPS = 2
"""The search and the linear solve weigh a column by its mass, but the slope at an empty pixel reads the
lightest. Those follow from the heavy ones, so a plain sweep puts them right."""


def pull_back(
    measures: Measures,
    leaves: Tensors,
    solution: Solution,
    cotangents: Cotangents,
    settings: Settings,
    *,
    is_default: bool,
) -> Tensors:
    """The gradients in the `leaves` that `measures` were made from."""
    g, barycentre, on_barycentre = solution.g, solution.barycentre.double()[:, None], cotangents.barycentre
    if on_barycentre is not None:
        g, backwards = _settled(measures, _refined(measures, g) if is_default else g)
    if is_default and "weights" in leaves:
        g = _with_light_measures(measures, g, settings)
    with recording():
        values, sums, gibbs = measures.respond(g)
        seeded = [(dot(measures.weights, values + dot(barycentre, g)), cotangents.value)]
        balance = (measures.weights[:, :, None] * g).sum(1)
    if on_barycentre is not None:
        multipliers = _Linearised(measures, gibbs, sums).adjoint(on_barycentre.double(), backwards, settings)
        seeded += zip((sums, balance), multipliers)
    return backpropagate(seeded, leaves)


class _Linearised:
    """The conditions, in changes of `g / reg` whose weighted sum is 0."""

    def __init__(self, measures: Measures, gibbs: StackedGibbs, sums: Tensor) -> None:
        self.measures, self.gibbs, self.sums, self.weights = (
            measures,
            gibbs,
            sums,
            measures.weights[:, :, None],
        )
        self.total, self.mean = self.weights.sum(1, keepdim=True), (self.weights * sums).sum(1, keepdim=True)

    def response(self, change: Tensor, _: Tensor | None = None) -> Tensor:
        """The weighted change of the column sums."""
        shared = self.gibbs.left(self.measures.histograms.flatten(1) * self.gibbs.right(change))
        own = (1 + 1e-12) * self.sums * change.view_as(self.sums)
        return (self.weights * (own - shared.view_as(own))).flatten(1)

    def precondition(self, residual: Tensor) -> Tensor:
        blocks = residual.view_as(self.sums)
        centred = ratio(blocks, self.weights) - blocks.sum(1, keepdim=True) / self.total
        return (centred / (self.mean + 1e-30)).flatten(1)

    def newton_step(self) -> Tensor:
        residual = (self.weights * (self.mean / self.total - self.sums)).flatten(1)
        step = iterate(self.response, residual, self.precondition, _ROUGH_SOLVE, 1e-28, _MOST_ROUGH_STEPS)[0]
        return step.view_as(self.sums).nan_to_num(0.0, 0.0, 0.0)

    def adjoint(
        self, cotangent: Tensor, backwards: StackedGibbs, settings: Settings
    ) -> tuple[Tensor, Tensor]:
        """The multipliers of the two conditions."""
        sums, weights, total = self.sums, self.weights, self.total
        even = (cotangent[:, None] / total).expand_as(sums).flatten(1)
        noise = 1e-15 * dot(self.mean[:, 0], even[:, : sums.shape[2]].square())
        change = conjugate_gradients(
            self.response, -self.response(even), self.precondition, settings, noise=noise
        )
        multipliers = (even + change).view_as(sums)
        for _ in range(_SETTLING_SWEEPS):
            passed = backwards.right(self.gibbs.right(multipliers.flatten(1))).view_as(sums)
            multipliers = passed + (cotangent[:, None] - (weights * passed).sum(1, keepdim=True)) / total
        response = self.response(multipliers.flatten(1)).view_as(sums)
        return weights * multipliers, -response.sum(1) / (total[:, 0] * self.measures.reg[:, None])


def _refined(measures: Measures, g: Tensor) -> Tensor:
    """A small gap leaves open how the potentials of nearly separate regions lie to each other."""
    for _ in range(_MOST_NEWTON_STEPS):
        _, sums, gibbs = measures.respond(g)
        step = _Linearised(measures, gibbs, sums).newton_step().clamp(-1.0, 1.0)
        g = g + measures.reg[:, None, None] * step
        if not bool((dot(sums, step.square()) > _SMALL_STEP**2).any()):
            break
    return g


def _with_light_measures(measures: Measures, g: Tensor, settings: Settings) -> Tensor:
    """The gap weighs a measure by its weight, but the slope in that weight does not. So sweeps solve them."""
    weights = measures.weights.detach()
    is_light = weights < _LIGHT_MEASURE * weights.sum(-1, keepdim=True)
    for _ in range(_MOST_SWEEPS if bool(is_light.any()) else 0):
        sums = measures.respond(g)[1]
        barycentre = (weights[..., None] * sums).sum(1, keepdim=True) / weights.sum(-1)[:, None, None]
        is_off = (((sums - barycentre).abs().sum(-1) > _SOLVED) & is_light).any(-1)
        if not bool(is_off.any()):
            return g
        for _ in range(_SWEEPS_AT_ONCE):
            g = _settled(measures, g)[0]
    if bool(is_light.any()):
        report_backward(is_off, settings)
    return g


def _settled(measures: Measures, g: Tensor) -> tuple[Tensor, StackedGibbs]:
    """`g`, with the columns that hold next to no mass solved too, and the kernel from columns to rows."""
    reg, weights = measures.reg[:, None], measures.weights[:, :, None]
    shares, transposed = (
        weights / weights.sum(1, keepdim=True),
        StackedCost(measures.cost.transposed(), g.shape[1]),
    )
    log_norm = StackedCost(measures.cost, g.shape[1]).gibbs(g.flatten(1) / reg, reg).log_norm
    backwards = transposed.gibbs(log_weights(measures.histograms).flatten(1) - log_norm, reg)
    logs = backwards.log_norm.view_as(g)
    return reg[:, :, None] * ((shares * logs).sum(1, keepdim=True) - logs), backwards
