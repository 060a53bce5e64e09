"""Masks so large that float64 cannot hold them beside the ordinary costs, yet which a plan may have to pay.

The cost is split as `C = proxy + offset * masked`. The proxy's masks are just high enough that its plan pays
as little of them as any can, so it is the plan of `C` too. The bounds on the two terms add up.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import INF, UNIT, matrix_total, roundoff
from ...._costs.base import COST_CAP
from ...._costs.dense import DenseCost
from ...._driver.certificate import Certificate
from ..records import Solution
from ..variants.base import Instances
from ..variants.unregularised import linear_dual

_WORTHWHILE = 16
"""A mask less than this many times the proxy's stays as it is."""


class MaskOffset(NamedTuple):
    amount: Tensor
    """0 for an instance that is its own proxy."""
    height: Tensor
    """Of the proxy's lowest mask."""
    masked: Tensor


def split(cost: Tensor, high: Tensor, extent: Tensor, reg: Tensor) -> tuple[Tensor, MaskOffset | None]:
    """The proxy of a float64 cost, and its offset."""
    masked = (cost > high[:, None, None]) & (cost < INF)
    lowest = torch.where(masked, cost.detach(), INF).amin((1, 2), keepdim=True)
    spread = torch.where(masked & (cost / 2 <= lowest), cost.detach() - lowest, 0.0).amax((1, 2))
    # No path through the plan gains a quarter of this from the ordinary costs and the entropy.
    height = (high.abs() + 4 * sum(cost.shape[1:]) * (extent + spread + 50 * reg)).detach()
    worthwhile = (lowest[:, 0, 0] < INF) & (lowest[:, 0, 0] > _WORTHWHILE * height) & (height > 0)
    if not bool(worthwhile.any()):
        return cost, None
    masked = masked & worthwhile[:, None, None]
    proxy = torch.where(masked, (cost - lowest) + height[:, None, None], cost)
    return proxy, MaskOffset(torch.where(worthwhile, lowest[:, 0, 0] - height, 0.0), height, masked)


def for_proxy(g: Tensor, weights: Tensor, offset: MaskOffset) -> Tensor:
    """A potential of the cost, with its steps of whole masks and parts of one lowered to the proxy."""
    height, mask = offset.height[:, None], (offset.amount + offset.height)[:, None]
    top = g.masked_fill(weights == 0, -INF).amax(-1, keepdim=True).nan_to_num(neginf=0.0)
    levels, order = torch.where(weights > 0, g, top).sort(-1)
    steps, widest = levels.diff(prepend=levels[:, :1]), height / (2 * g.shape[1])
    counts = (steps / mask).round()
    lowered = (counts * height + (steps - counts * mask).clamp(-widest, widest)).cumsum(-1)
    return torch.where(offset.amount[:, None] > 0, lowered.gather(1, order.argsort(-1)), g)


def with_offset(
    problem: Instances, offset: MaskOffset, certificate: Certificate[Solution], plan: Tensor
) -> Certificate:
    """The certificate of the cost, from its proxy's with that one's float64 `plan`."""
    constraints, solution, paid = (
        problem.constraints,
        certificate.solution,
        matrix_total(plan * offset.masked),
    )
    if not bool((paid > 0).any()):
        return certificate
    # Rounded to whole masks, the proxy's potential solves the linear programme for the least mass on them.
    top = solution.g.masked_fill(constraints.columns.weights == 0, -INF).amax(-1, keepdim=True)
    counts = ((solution.g - top) / offset.height[:, None]).detach().round().nan_to_num(0.0, 0.0, 0.0)
    indicator = offset.masked.double().masked_fill(problem.pairs.matrix(problem) == INF, COST_CAP)
    counting = replace(problem, cost=DenseCost(indicator, 0 * problem.cost.error), reg=0 * problem.reg)
    least = linear_dual(counting, constraints.columns.project(counts))
    amount, slack = offset.amount * (paid > 0), 2 * roundoff(constraints.terms)
    lower = certificate.lower + amount * least.lower.clamp(min=0.0) * (1 - slack)
    upper = certificate.upper + amount * paid * (1 + slack)
    rounding = 4 * UNIT * (certificate.lower.abs() + certificate.upper.abs()).detach().nan_to_num(posinf=0.0)
    f, g = (
        amount[:, None] * count.masked_fill(count.abs() > 1e50, 0.0)
        for count in constraints.centred(least.f, least.g)
    )
    f, g = constraints.shifted(solution.f, solution.g, f, g)
    solution = solution._replace(f=f, g=g, transport_cost=solution.transport_cost + amount * paid)
    value = certificate.value + amount * least.value.clamp(min=0.0)
    return certificate._replace(
        solution=solution, value=value, lower=lower - rounding, upper=upper + rounding
    )
