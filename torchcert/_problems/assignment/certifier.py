"""The bounds of an assignment: a matching's own cost, and the dual value of the columns' potentials."""

import torch
from torch import Tensor

from ..._core.numerics import INF, roundoff
from ..._core.tuning import ASSIGNMENT_GAP
from ..._driver.certificate import Certificate, chosen_tolerance
from ...status import Status
from .records import Solution
from .search import Matching, matched_costs


def certify(
    cost: Tensor, is_live: Tensor, best: Matching, col_of_row: Tensor, tol: Tensor
) -> Certificate[Solution]:
    """The upper bound is that of `col_of_row`, or `inf` unless it gives each live row a column of its own."""
    v, error = best.potential.clamp(max=0.0), roundoff(sum(cost.shape[1:]))
    replies = torch.where(is_live, (cost.detach() - v[:, None]).amin(-1), 0.0)
    paid, least = (matched_costs(cost, own, unmatched=0.0) for own in (col_of_row, best.col_of_row))
    row_of_col = inverse(col_of_row, cost.shape[2])
    is_complete = ((col_of_row >= 0) == is_live).all(-1)
    value = torch.where(is_complete, paid.sum(-1), INF)
    below, above = (
        error * (own.detach().abs().sum(-1) + more) for own, more in ((replies, v.abs().sum(-1)), (paid, 0.0))
    )
    lower = replies.sum(-1) + v.sum(-1) - below + (least - least.detach()).sum(-1)
    allowance = below + error * least.detach().abs().sum(-1)
    tol = chosen_tolerance(tol, 2 * ASSIGNMENT_GAP * allowance)
    verdict = torch.where(value + above - lower <= tol, Status.CONVERGED, Status.PRECISION_LIMIT)
    verdict = verdict.masked_fill(~best.is_feasible, Status.INFEASIBLE)
    return Certificate(Solution(col_of_row, row_of_col), value, lower, value + above, allowance, verdict, tol)


def inverse(partners: Tensor, count: int) -> Tensor:
    """The partner of each of the other side's points."""
    numbers = torch.arange(partners.shape[1], device=partners.device).expand_as(partners)
    return partners.new_full((len(partners), count + 1), -1).scatter_reduce_(
        1, partners + 1, numbers, "amax"
    )[:, 1:]
