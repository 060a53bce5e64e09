"""The barycentre certifier: the dual from below, and a feasible plan per measure from above."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._costs.base import FLOOR, Cost
from ..._costs.stacked import StackedCost, StackedGibbs, repeated
from ..._solve.batch import Tensors
from ..._solve.numerics import dot, entropy, roundoff, safe_log
from ..scaling.marginals import Exact
from ..transport.certifier import certify_potential
from ..transport.instances import Instances


@dataclass
class Measures:
    cost: Cost
    histograms: Tensor
    """`(batch, measures, n)`, each of mass 1."""
    weights: Tensor
    reg: Tensor
    low: Tensor
    high: Tensor

    def respond(self, g: Tensor) -> tuple[Tensor, Tensor, StackedGibbs]:
        """Each measure's best value against its potential in `g`, and its plan's column sums."""
        reg = self.reg[:, None]
        gibbs = StackedCost(self.cost, g.shape[1]).gibbs(g.flatten(1) / reg, reg)
        f = -(reg * gibbs.log_norm).view_as(self.histograms)
        sums = gibbs.left(self.histograms.flatten(1)).view_as(g)
        return dot(self.histograms, f) - reg * entropy(self.histograms), sums, gibbs


def certify_barycentre(measures: Measures, g: Tensor) -> Tensors:
    """Bounds from one potential per measure, `(batch, measures, m)`."""
    (size, count, m), weights, reg = g.shape, measures.weights, measures.reg[:, None]
    values, sums, gibbs = measures.respond(g)
    value = dot(weights, values) + (weights[:, :, None] * g).sum(1).amin(-1)
    barycentre = (weights[:, :, None] * sums).sum(1).clamp(min=1e-200)
    barycentre = barycentre / barycentre.sum(-1, keepdim=True)

    def each(tensor: Tensor) -> Tensor:
        return tensor.repeat_interleave(count, 0)

    target, log_target, level = each(barycentre), each(barycentre.log()), each(measures.reg)
    plans = Instances(
        cost=repeated(measures.cost, size, count),
        rows=Exact(measures.histograms.flatten(0, 1)),
        columns=Exact(target),
        log_b=log_target,
        reg=level,
        unregularised=False,
        moved=torch.ones_like(level),
        low=each(measures.low),
        high=each(measures.high),
        walls=None,
        given_b=target,
    )
    transport = certify_potential(plans, g.flatten(0, 1) - level[:, None] * log_target, level, torch.float64)
    # KL(P | a q^T) is the plain negative entropy of P plus the entropies of a and q.
    marginal_entropy = entropy(measures.histograms) + entropy(barycentre)[:, None]
    upper = dot(weights, transport["upper"].view(size, count) - reg * marginal_entropy)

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
    return {
        "value": value,
        "lower": value - allowance,
        "upper": upper + allowance,
        "allowance": 2 * allowance + dot(weights, transport["allowance"].view(size, count)),
        "barycentre": barycentre,
        "g": g,
    }
