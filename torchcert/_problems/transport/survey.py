"""Build an instance's cost, and find its range."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._costs.base import COST_CAP, Cost
from ..._costs.cloud import CloudCost
from ..._costs.dense import DenseCost
from ..._costs.grid import GridCost
from ..._costs.metrics import pairwise, streamed_error
from ..._costs.sharded import ColumnShards, RowShards, Shards
from ..._solve.numerics import INF
from ..._solve.scale import SMALLEST_MASK, extremes, ordinary_range, sample_median, sampled
from .records import Inputs, Variant


class Survey(NamedTuple):
    low: Tensor
    """NaN if the cost is not allowed."""
    high: Tensor
    """The greatest ordinary entry."""
    greatest: Tensor
    median: Tensor
    """Of a sample."""

    def is_masked(self) -> Tensor:
        return self.greatest > self.high


def build_cost(inputs: Inputs, variant: Variant, backend: str = "torch") -> Cost:
    if variant.group is not None:
        local = build_cost(inputs._replace(cost=inputs.shard), variant._replace(group=None), backend)
        return (ColumnShards if variant.flipped else RowShards)(local, variant.group, local.error)
    if inputs.cost is not None:
        return DenseCost(inputs.cost, inputs.error)
    if variant.grid is not None:
        return GridCost(variant.grid, inputs.error)
    assert inputs.x is not None and inputs.y is not None and variant.metric is not None
    error = streamed_error(inputs.error, variant.metric, inputs.x.shape[-1])
    return CloudCost(inputs.x, inputs.y, variant.metric, error, backend=backend)


@torch.no_grad()
def glance(cost: Cost, a: Tensor, b: Tensor) -> Survey:
    """The survey, unless the cost is stored and has padding or masks."""
    if isinstance(cost, DenseCost):
        low, high = extremes(cost.matrix)
        return Survey(low, high, high, sample_median(cost.matrix))
    if isinstance(cost, CloudCost):
        low, high = cost.extremes(a > 0, b > 0)
        low = low.masked_fill(~(high < COST_CAP) & (a > 0).any(-1) & (b > 0).any(-1), torch.nan)
        return Survey(
            low, high, high, sample_median(pairwise(sampled(cost.x, 1), sampled(cost.y, 1), cost.metric))
        )
    if isinstance(cost, Shards):
        return _survey_shards(cost, a, b)
    assert isinstance(cost, GridCost)
    low, high = a.new_zeros(len(a)), a.new_full((len(a),), len(cost.shape))
    return Survey(low, high, high, high)


def has_masks(inputs: Inputs, variant: Variant) -> bool:
    """It runs all of a custom metric."""
    inputs = inputs.spanning()
    found = _survey_live_pairs(build_cost(inputs, variant), inputs.a, inputs.b)
    return bool(found.is_masked().any())


def may_hide_masks(found: Survey) -> Tensor:
    return ~((found.high - found.low < SMALLEST_MASK) & (found.high < COST_CAP))


def survey_matrix(
    cost: DenseCost, found: Survey, a: Tensor, b: Tensor, *, padded: bool
) -> tuple[DenseCost, Survey]:
    """The cost with any padding cleared, and its survey. `padded` is false only if no weight is 0."""
    matrix = cost.matrix
    # Clearing a shared cost would copy it for each instance, so harmless padding stays.
    if padded and not (len(matrix) < len(a) and bool(found.high - found.low < SMALLEST_MASK)):
        live = (a > 0)[:, :, None] & (b > 0)[:, None]
        least = torch.where(live, matrix.detach(), INF).amin((1, 2), keepdim=True)
        cost = DenseCost(torch.where(live, matrix, least.nan_to_num(torch.nan, 0.0, -INF)), cost.error)
        found = glance(cost, a, b)
    low, high = found.low.double().clamp(max=COST_CAP), found.high.double()
    ordinary = ordinary_range(cost.matrix.detach(), low, high)[1].clamp(max=COST_CAP)
    return cost, Survey(torch.minimum(low, ordinary), ordinary, high, found.median)


@torch.no_grad()
def _survey_live_pairs(cost: Cost, a: Tensor, b: Tensor) -> Survey:
    found = glance(cost, a, b)
    if not isinstance(cost, DenseCost):
        return found
    return survey_matrix(cost, found, a, b, padded=bool((a == 0).any() | (b == 0).any()))[1]


def _survey_shards(cost: Shards, a: Tensor, b: Tensor) -> Survey:
    """The layer has seen to it that there are no masks."""
    own = cost.group.own(a if isinstance(cost, RowShards) else b)
    found = _survey_live_pairs(cost.local, *((own, b) if isinstance(cost, RowShards) else (a, own)))
    fields = torch.broadcast_tensors(found.low, found.greatest, found.median, (own > 0).any(-1))
    low, high, median, counts = cost.group.stack(torch.stack([field.double() for field in fields])).unbind(1)
    is_idle = (counts == 0) & counts.any(0)
    high, median = high.masked_fill(is_idle, -INF).amax(0), median.masked_fill(is_idle, torch.nan)
    return Survey(low.masked_fill(is_idle, INF).amin(0), high, high, median.nanmedian(0).values)
