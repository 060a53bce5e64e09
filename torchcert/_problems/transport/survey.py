"""Build an instance's cost, and find its range."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import INF, roundoff
from ..._costs.base import COST_CAP, Cost
from ..._costs.cloud import CloudCost
from ..._costs.dense import DenseCost
from ..._costs.grid import GridCost
from ..._costs.listed import ListedCost
from ..._costs.metrics import pairwise, streamed_error
from ..._costs.priced import PricedCloud, takes_differences
from ..._costs.sharded import ColumnShards, RowShards, Shards
from ..._maths.scale import (
    BLUR,
    FAR,
    SAMPLED,
    UNBEARABLE,
    extremes,
    median,
    ordinary_reach,
    sample_median,
    sampled,
)
from ..scaling.marginals import Exact
from .records import Inputs, StaticOptions

_NOTICED_ERROR = 1e-10
"""In units of `reg`. A greater error in a cloud's costs is worth a pass, in case outliers have caused it."""
_WIDEST_EXACT = 1e8
"""Without regularisation the costs need fewer digits."""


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


class Demands(NamedTuple):
    """What decides which costs a plan can avoid."""

    rows: Exact
    columns: Exact
    moved: Tensor
    reg: Tensor

    @classmethod
    def of_weights(cls, a: Tensor, b: Tensor, reg: Tensor) -> "Demands":
        return cls(Exact(a), Exact(b), a.sum(-1), reg)

    def reach(self, row_minima: Tensor, column_minima: Tensor) -> Tensor:
        """A cost that any good plan pays somewhere, where the least of all is 0."""
        rows, columns = (
            side.reach(minima.double().masked_fill(side.weights == 0, INF), self.moved)
            for side, minima in ((self.rows, row_minima), (self.columns, column_minima))
        )
        return torch.maximum(rows, columns)


def build_cost(inputs: Inputs, static: StaticOptions, backend: str = "torch") -> Cost:
    if static.group is not None:
        local = build_cost(inputs._replace(cost=inputs.shard), static._replace(group=None), backend)
        return (ColumnShards if static.flipped else RowShards).of(local, static.group)
    if inputs.cost is not None:
        return DenseCost(inputs.cost, inputs.error)
    if inputs.entries is not None:
        assert inputs.entry_rows is not None and inputs.entry_columns is not None
        shape = inputs.a.shape[1], inputs.b.shape[1]
        listed = ListedCost(inputs.entry_rows, inputs.entry_columns, inputs.entries, shape, inputs.error)
        return listed.cleared(inputs.a > 0, inputs.b > 0)
    if static.grid is not None:
        return GridCost(static.grid, inputs.error)
    assert inputs.x is not None and inputs.y is not None and static.metric is not None
    error = streamed_error(inputs.error, static.metric, inputs.x.shape[-1])
    if static.finds_vertex and takes_differences(static.metric, inputs.x):
        relative = torch.full_like(error, roundoff(inputs.x.shape[-1]))
        return PricedCloud(inputs.x, inputs.y, static.metric, error + 1e-150, relative_error=relative)
    cost = (PricedCloud if static.finds_vertex else CloudCost)(
        inputs.x, inputs.y, static.metric, error, backend=backend
    )
    is_smoothed = static.unregularised and not static.finds_vertex
    may_leave_out = not is_smoothed and (inputs.mass is not None or inputs.rho_columns is not None)
    return (
        cost.with_relative_error()
        if may_leave_out and bool((error > _NOTICED_ERROR * inputs.reg).any())
        else cost
    )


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
    if isinstance(cost, ListedCost):
        live = cost.between(a > 0, b > 0) & (cost.values != COST_CAP)
        low, high = (torch.where(live, sign * cost.values, INF).amin(-1) * sign for sign in (1, -1))
        low, high = (own.masked_fill(~live.any(-1), 0.0) for own in (low, high))
        sample = torch.where(live, cost.values, torch.nan)[:, :: -(-live.shape[1] // SAMPLED**2)]
        return Survey(low, high, high, torch.fmin(median(sample), high))
    if isinstance(cost, Shards):
        return _survey_shards(cost, a, b)
    assert isinstance(cost, GridCost)
    low, high = a.new_zeros(len(a)), a.new_full((len(a),), len(cost.shape))
    return Survey(low, high, high, high)


def may_hide_masks(found: Survey, reg: Tensor) -> Tensor:
    return ~((found.high - found.low < FAR * BLUR * reg) & (found.high < COST_CAP))


def survey_matrix(
    cost: DenseCost, found: Survey, sides: Demands, *, padded: bool
) -> tuple[DenseCost, Survey]:
    """The cost with any padding cleared, and its survey. `padded` is false only if no weight is 0."""
    matrix, (a, b) = cost.matrix, (sides.rows.weights, sides.columns.weights)
    entries, is_wide = matrix.detach(), bool(may_hide_masks(found, sides.reg).any())
    if (
        is_wide and not padded and not bool(sides.reg.any())
    ):  # the rows' minima show the ordinary costs' scale
        least = torch.threshold(entries.amin(2) - found.low[:, None], 0.0, INF).amin(-1)
        is_wide = not bool(
            ((found.high - found.low < UNBEARABLE * least) & (least < INF) & (found.high < COST_CAP)).all()
        )
    # Clearing a shared cost would copy it for each instance, so harmless padding stays.
    if padded and (is_wide or len(matrix) == len(a)):
        live = (a > 0)[:, :, None] & (b > 0)[:, None]
        entries = torch.where(live, entries, INF)
        least = entries.amin((1, 2), keepdim=True).nan_to_num(torch.nan, 0.0, -INF)
        cost = DenseCost(torch.where(live, matrix, least), cost.error)
        found = glance(cost, a, b)
    if not is_wide:
        return cost, found
    low = found.low.double().clamp(max=COST_CAP)
    high = _greatest_ordinary(entries, low, sides, cost.error).clamp(max=COST_CAP)
    return cost, Survey(low, torch.maximum(low, high), found.high.double(), found.median)


@torch.no_grad()
def survey_entries(cost: ListedCost, found: Survey, sides: Demands) -> Survey:
    """Of a sparse cost that may hide masks."""
    if not bool(sides.reg.any()):  # the rows' minima show the ordinary costs' scale
        usual = median(cost.row_least(cost.values, COST_CAP)[:, :: 1 + cost.shape[0] // 64]) - found.low
        if bool(((found.high - found.low < UNBEARABLE * usual) & (usual < found.high - found.low)).all()):
            return found
    entries = torch.where(
        cost.between(sides.rows.weights > 0, sides.columns.weights > 0) & cost.allowed(), cost.values, INF
    )

    def minima(distances: Tensor) -> tuple[Tensor, Tensor]:
        return cost.row_least(distances[:, 0], INF), cost.transposed().row_least(distances[:, 0], INF)

    high = _greatest_ordinary(entries[:, None], found.low, sides, cost.error, minima)
    return found._replace(high=torch.maximum(found.low, high))


def _minima(distances: Tensor) -> tuple[Tensor, Tensor]:
    return distances.amin(2), distances.amin(1)


def _greatest_ordinary(
    entries: Tensor,
    low: Tensor,
    sides: Demands,
    error: Tensor,
    minima: Callable[[Tensor], tuple[Tensor, Tensor]] = _minima,
) -> Tensor:
    distances = entries - low.to(entries.dtype)[:, None, None]
    if is_exact := not bool(sides.reg.any()):  # nothing then blurs the rounding of a zero
        distances = (
            distances.masked_fill_(distances <= 4 * error.to(entries.dtype)[:, None, None], 0.0)
            if bool(error.any())
            else distances
        )
    needed = sides.reach(*minima(distances))
    limits = (UNBEARABLE, _WIDEST_EXACT) if is_exact else (FAR, UNBEARABLE)
    reach = ordinary_reach(distances, BLUR * sides.reg, needed, *limits).to(entries.dtype)
    return torch.where(distances <= reach[:, None, None], entries, -INF).amax((1, 2)).double()


@torch.no_grad()
def survey_live_pairs(cost: Cost, sides: Demands) -> Survey:
    a, b = sides.rows.weights, sides.columns.weights
    found = glance(cost, a, b)
    if not isinstance(cost, DenseCost):
        return found
    return survey_matrix(cost, found, sides, padded=bool((a == 0).any() | (b == 0).any()))[1]


def _survey_shards(cost: Shards, a: Tensor, b: Tensor) -> Survey:
    """The layer has seen to it that there are no masks."""
    own = cost.group.own(a if isinstance(cost, RowShards) else b)
    sides = (own, b) if isinstance(cost, RowShards) else (a, own)
    found = survey_live_pairs(cost.local, Demands.of_weights(*sides, torch.full_like(a[:, 0], COST_CAP)))
    fields = torch.broadcast_tensors(found.low, found.greatest, found.median, (own > 0).any(-1))
    low, high, medians, counts = cost.group.stack(torch.stack([field.double() for field in fields])).unbind(1)
    is_idle = (counts == 0) & counts.any(0)
    high, medians = high.masked_fill(is_idle, -INF).amax(0), medians.masked_fill(is_idle, torch.nan)
    return Survey(low.masked_fill(is_idle, INF).amin(0), high, high, median(medians.T))
