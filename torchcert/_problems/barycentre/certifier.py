"""The barycentre certifier: the dual from below, and a feasible plan per measure from above."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.numerics import dot, entropy, log_weights, roundoff, safe_log
from ..._costs.base import FLOOR, Cost
from ..._costs.stacked import StackedCost, StackedGibbs, repeated
from ..._driver.certificate import Certificate
from ..scaling.marginals import Exact
from ..transport.variants import Balanced, Entropic
from ..transport.variants.base import Instances
from ..transport.variants.pairs import AllPairs
from .records import Solution


@dataclass(frozen=True)
class Measures:
    cost: Cost
    histograms: Tensor
    """`(batch, measures, n)`, each of mass 1."""
    weights: Tensor
    reg: Tensor
    low: Tensor
    high: Tensor
    near: Tensor | None
    """The columns that a plan may use. The others' costs may have been lowered."""

    def respond(self, g: Tensor) -> tuple[Tensor, Tensor, StackedGibbs]:
        """Each measure's best value against its potential in `g`, and its plan's column sums."""
        reg = self.reg[:, None]
        gibbs = StackedCost(self.cost, g.shape[1]).gibbs(g.flatten(1) / reg, reg)
        f = -(reg * gibbs.log_norm).view_as(self.histograms)
        sums = gibbs.left(self.histograms.flatten(1)).view_as(g)
        return dot(self.histograms, f) - reg * entropy(self.histograms), sums, gibbs


def certify_barycentre(measures: Measures, g: Tensor) -> Certificate[Solution]:
    """Bounds from one potential per measure, `(batch, measures, m)`."""
    (size, count, m), weights, reg = g.shape, measures.weights, measures.reg[:, None]
    values, sums, gibbs = measures.respond(g)
    value = dot(weights, values) + (weights[:, :, None] * g).sum(1).amin(-1)
    barycentre = (weights[:, :, None] * sums).sum(1).clamp(min=1e-200)
    barycentre = barycentre if measures.near is None else barycentre * measures.near
    barycentre = barycentre / barycentre.sum(-1, keepdim=True)
    transport, transport_allowance = _bound_transport(measures, barycentre, g)
    # KL(P | a q^T) is the plain negative entropy of P plus the entropies of a and q.
    marginal_entropy = entropy(measures.histograms) + entropy(barycentre)[:, None]
    upper = dot(weights, transport - reg * marginal_entropy)

    with torch.no_grad():
        terms = measures.histograms.shape[-1] + m + count
        largest = torch.maximum(measures.high, -measures.low)[:, None]
        entropic = reg * (4 * safe_log(reg.new_full((), terms)) + 2)
        errors = (
            4 * roundoff(terms) * (largest + 2 * g.abs().amax(-1) + entropic) + measures.cost.error[:, None]
        )
        exponents = torch.as_tensor(gibbs.blocks.exponent_error(), dtype=torch.float64, device=g.device)
        exponents = (
            exponents.expand(size * count, 1).reshape(size, count) - roundoff(0) * FLOOR[torch.float64]
        )
        allowance = dot(weights, errors + reg * exponents)
    whole_allowance = 2 * allowance + dot(weights, transport_allowance)
    return Certificate(Solution(barycentre, g), value, value - allowance, upper + allowance, whole_allowance)


def _bound_transport(measures: Measures, barycentre: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """An upper bound on entropic transport from each measure to `barycentre`, and its gap's allowance."""
    size, count, _ = g.shape
    given = barycentre, log_weights(barycentre), measures.reg, measures.low, measures.high
    target, log_target, reg, low, high = (tensor.repeat_interleave(count, 0) for tensor in given)
    balanced = Balanced(Exact(measures.histograms.flatten(0, 1)), Exact(target), torch.ones_like(reg))
    cost = repeated(measures.cost, size, count)
    problem = Instances.of(cost, balanced, Entropic(), AllPairs(), log_target, reg, low, high)
    kernel = problem.kernel_at(g.flatten(0, 1) - reg[:, None] * safe_log(target), reg)
    upper = balanced.entropic_upper(problem, balanced.fit(problem, kernel))
    allowance = problem.objective.dual(problem, kernel).allowance + upper.allowance
    return upper.bound.view(size, count), allowance.view(size, count)
