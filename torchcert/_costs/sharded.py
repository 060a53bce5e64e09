"""A cost whose rows, or columns, lie on different ranks. Its vectors are whole, and common to all ranks.

So every rank runs the same certifier on the same numbers, and takes the same branches.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._core.group import Group
from .._core.numerics import INF, MASKED_LOG
from .._kernels.clouds import CostSlopes
from .base import Cost, Gibbs
from .cloud import CloudCost
from .cloud_gibbs import recomputed_error


@dataclass
class Shards(Cost):
    local: Cost
    group: Group
    error: Tensor
    relative_error: Tensor | None = None

    @classmethod
    def of(cls, local: Cost, group: Group) -> Self:
        """A cloud's errors depend on where each rank's own points lie."""
        if not isinstance(local, CloudCost):
            return cls(local, group, local.error)
        relative = torch.zeros_like(local.error) if local.relative_error is None else local.relative_error
        error, relative = group.max(
            torch.stack(torch.broadcast_tensors(local.error, relative)).nan_to_num(INF, INF)
        )
        return cls(local, group, error, relative)

    def float32_error(self, extent: Tensor) -> Tensor | None:
        return self.local.float32_error(extent)


class RowShards(Shards):
    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> "RowShardedGibbs":
        own_logits, own_reg = self.group.adopt(logits, reg)
        local = self.local.gibbs(own_logits, own_reg, dtype)
        return RowShardedGibbs(self, logits, reg, local, self.group.gather(local.log_norm))

    def apply(self, vector: Tensor) -> Tensor:
        return self.group.gather(self.local.apply(vector))

    def row_minima(self, potential: Tensor) -> Tensor:
        return self.group.gather(self.local.row_minima(potential))

    def entries(self) -> Tensor:
        return self.group.gather(self.local.entries().mT).mT

    def transposed(self) -> "ColumnShards":
        return ColumnShards(self.local.transposed(), self.group, self.error, self.relative_error)


class ColumnShards(Shards):
    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> "ColumnShardedGibbs":
        own_logits, own_reg = self.group.adopt(logits, reg)
        local = self.local.gibbs(self.group.own(own_logits, MASKED_LOG), own_reg, dtype)
        top = self.group.max(local.log_norm)
        norms = (local.log_norm - top).exp()
        total = self.group.sum(norms)
        return ColumnShardedGibbs(self, logits, reg, local, top + total.log(), norms / total)

    def apply(self, vector: Tensor) -> Tensor:
        return self.group.sum(self.local.apply(self.group.own(vector)))

    def row_minima(self, potential: Tensor) -> Tensor:
        return -self.group.max(-self.local.row_minima(self.group.own(potential, -INF)))

    def entries(self) -> Tensor:
        return self.group.gather(self.local.entries())

    def transposed(self) -> RowShards:
        return RowShards(self.local.transposed(), self.group, self.error, self.relative_error)


@dataclass
class ShardedGibbs(Gibbs):
    """Autograd can follow `log_norm` alone."""

    cost: Shards
    logits: Tensor
    reg: Tensor
    local: Gibbs
    log_norm: Tensor

    @abstractmethod
    def local_slopes(self, slopes: CostSlopes) -> CostSlopes:
        """The same slopes, on this rank's part of the cost."""

    def relative_error(self, terms: int, weights: Tensor) -> Tensor:
        """Doubled, for the ranks' shares of a row."""
        return 2 * recomputed_error(self.cost, self.logits, self.reg, self.log_norm, weights, terms)


class RowShardedGibbs(ShardedGibbs):
    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.cost.group.gather(self.local.right(vector, power))

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.cost.group.sum(self.local.left(self.cost.group.own(vector), power))

    def right_pair(self, plain: Tensor, costed: Tensor) -> tuple[Tensor, Tensor]:
        both = self.cost.group.gather(torch.stack(self.local.right_pair(plain, costed)))
        return both[0], both[1]

    def there_and_back(self, vector: Tensor, weights: Tensor) -> Tensor:
        return self.cost.group.sum(self.local.there_and_back(vector, self.cost.group.own(weights)))

    def local_slopes(self, slopes: CostSlopes) -> CostSlopes:
        return slopes._replace(mass=self.cost.group.own(slopes.mass), rows=self.cost.group.own(slopes.rows))


@dataclass
class ColumnShardedGibbs(ShardedGibbs):
    shares: Tensor
    """Of each row, on this rank's columns."""

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.cost.group.sum(self.shares * self.local.right(self.cost.group.own(vector), power))

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        return self.cost.group.gather(self.local.left(self.shares * vector, power))

    def local_slopes(self, slopes: CostSlopes) -> CostSlopes:
        return slopes._replace(mass=self.shares * slopes.mass, columns=self.cost.group.own(slopes.columns))
