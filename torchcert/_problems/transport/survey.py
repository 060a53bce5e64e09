"""Build an instance's cost, and find its range."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._costs.base import COST_CAP, Cost
from ..._costs.cloud import CloudCost
from ..._costs.dense import DenseCost
from ..._costs.grid import GridCost
from ..._costs.metrics import pairwise
from ..._solve.batch import expand
from ..._solve.numerics import INF
from ..._solve.scale import SMALLEST_MASK, ordinary_range, sampled, typical_range
from .records import Inputs, Variant


class Survey(NamedTuple):
    cost: Cost
    """With any padding cleared."""
    low: Tensor
    """NaN if the cost is not allowed."""
    high: Tensor
    """The greatest ordinary entry."""
    masked: Tensor
    """Whether any lie beyond."""


def build_cost(inputs: Inputs, variant: Variant) -> Cost:
    if inputs.cost is not None:
        return DenseCost(inputs.cost, inputs.error)
    if variant.grid is not None:
        return GridCost(variant.grid, inputs.error)
    assert inputs.x is not None and inputs.y is not None and variant.metric is not None
    return CloudCost(inputs.x, inputs.y, variant.metric, inputs.error)


def survey(cost: Cost, a: Tensor, b: Tensor, *, padded: bool) -> Survey:
    """`padded` is false only if no weight is 0."""
    if isinstance(cost, DenseCost):
        return _survey_matrix(cost, a, b, padded)
    if isinstance(cost, CloudCost):
        with torch.no_grad():
            low, high = cost.extremes(a > 0, b > 0)
        low = low.masked_fill(~(high < COST_CAP) & (a > 0).any(-1) & (b > 0).any(-1), torch.nan)
    else:
        assert isinstance(cost, GridCost)
        low, high = a.new_zeros(len(a)), a.new_full((len(a),), len(cost.shape))
    return Survey(cost, low, high, torch.zeros_like(low, dtype=torch.bool))


def typical_cost(found: Survey) -> Tensor:
    """Above the least."""
    cost = found.cost
    if isinstance(cost, DenseCost):
        sample = sampled(sampled(cost.matrix.detach(), 1), 2)
    elif isinstance(cost, CloudCost):
        with torch.no_grad():
            sample = pairwise(sampled(cost.x, 1), sampled(cost.y, 1), cost.metric)
    else:
        return found.high - found.low
    return typical_range(sample, found.low, found.high)


def _survey_matrix(cost: DenseCost, a: Tensor, b: Tensor, padded: bool) -> Survey:
    matrix, size = cost.matrix, len(a)
    low, high = _extremes(matrix)
    # Clearing a shared cost would copy it for each instance, so harmless padding stays.
    if padded and not (len(matrix) < size and bool(high - low < SMALLEST_MASK)):
        live = (a > 0)[:, :, None] & (b > 0)[:, None]
        least = torch.where(live, matrix.detach(), INF).amin((1, 2), keepdim=True)
        matrix = torch.where(live, matrix, least.nan_to_num(torch.nan, 0.0, -INF))
        low, high = _extremes(matrix)
    low = low.clamp(max=COST_CAP)
    ordinary = ordinary_range(matrix.detach(), low, high)[1].clamp(max=COST_CAP)
    findings = torch.minimum(low, ordinary), ordinary, high > ordinary
    return Survey(DenseCost(matrix, cost.error), *(expand(finding, size) for finding in findings))


def _extremes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return matrix.detach().amin((1, 2)).double(), matrix.detach().amax((1, 2)).double()
