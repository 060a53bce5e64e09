"""From a gradient in the entries of a cost to one in what the cost was made of."""

from torch import Tensor

from ...._costs.base import Cost, Gibbs
from ...._costs.cloud import CloudCost
from ...._costs.cloud_gibbs import CloudGibbs
from ...._costs.dense import DenseCost, DenseGibbs
from ...._costs.listed import ListedCost, ListedGibbs
from ...._costs.sharded import RowShards, ShardedGibbs, Shards
from ...._kernels.clouds import CostSlopes
from .records import CostGradient


def through_kernel(gibbs: Gibbs, slopes: CostSlopes) -> CostGradient:
    """For a cost that is streamed."""
    if isinstance(gibbs, ShardedGibbs):
        return through_kernel(gibbs.local, gibbs.local_slopes(slopes))
    if isinstance(gibbs, CloudGibbs):
        return CostGradient(None, *gibbs.point_gradients(slopes))
    if isinstance(gibbs, ListedGibbs):
        cost = gibbs.cost
        factor = cost.at_rows(slopes.rows) + cost.at_columns(slopes.columns) - slopes.bend * cost.values
        return CostGradient(entries=factor * gibbs.plan(slopes.mass))
    if not isinstance(gibbs, DenseGibbs):
        return CostGradient()
    factor = (slopes.rows[:, :, None] + slopes.columns[:, None]).addcmul_(gibbs.cost, -slopes.bend[..., None])
    return CostGradient(shard=factor.mul_(gibbs.kernel).mul_((slopes.mass / gibbs.sums)[:, :, None]))


def through_entries(cost: Cost, gradient: Tensor) -> CostGradient:
    if isinstance(cost, Shards):
        own = cost.group.own(gradient.mT).mT if isinstance(cost, RowShards) else cost.group.own(gradient)
        found = through_entries(cost.local, own)
        return found._replace(cost=None, shard=found.cost)
    if isinstance(cost, CloudCost):
        return CostGradient(None, *cost.gradient(lambda _, rows: gradient[:, rows], len(gradient)))
    if isinstance(cost, ListedCost):
        return CostGradient(entries=cost.picked(gradient))
    return CostGradient(gradient if isinstance(cost, DenseCost) else None)


def plus_transposed(first: CostGradient, second: CostGradient) -> CostGradient:
    """`second` is of the transposed cost."""
    if first.entries is not None and second.entries is not None:
        return CostGradient(entries=first.entries + second.entries)
    terms = (
        (first.x, second.y),
        (first.y, second.x),
        (first.shard, second.shard is not None and second.shard.mT),
    )
    return CostGradient(None, *(None if ours is None else ours + theirs for ours, theirs in terms))  # type: ignore[operator]
