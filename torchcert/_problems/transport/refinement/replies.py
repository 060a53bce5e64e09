"""Each side's best reply to the other, whose fixed point is the solution.

A reply is a soft minimum, and its derivative a stochastic matrix. So a point of any mass, even one that
underflows, counts as much as any other.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import dot, ratio
from ...._core.settings import Settings
from ...._core.tuning import DOUBLE, GARBAGE_POTENTIAL
from ...._costs.base import Cost
from ...._costs.dense import DenseCost, DenseGibbs
from ..potentials import Answer, answer, with_padding
from ..records import Inputs, StaticOptions
from ..survey import build_cost
from ..variants import constraints_of
from ..variants.base import Constraints

_MOST_DIGITS = 1e15
"""In units of `reg`. A greater potential has none left for its exponents."""
_STORED_ENTRIES = 2**22
"""Of the matrices that are worked on at once. A streamed cost of this size is no more than a tile."""


def fits_in_memory(entries: int) -> bool:
    return entries <= _STORED_ENTRIES


@dataclass(frozen=True)
class Sides:
    """A batch of entropic problems."""

    constraints: Constraints
    cost: Cost
    transposed: Cost
    """It is kept, since a cloud lays its points out for its passes."""
    reg: Tensor
    """`(batch, 1)`"""

    @classmethod
    def of(cls, constraints: Constraints, cost: Cost, reg: Tensor) -> "Sides":
        cost = with_padding(cost)
        return cls(constraints, cost, cost.transposed(), reg)

    @classmethod
    def of_inputs(cls, inputs: Inputs, static: StaticOptions, settings: Settings) -> "Sides":
        cost = build_cost(inputs, static, settings.backend)
        return cls.of(
            constraints_of(inputs).within_blocks(cost, static.mass_slack), cost, inputs.reg[:, None]
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.constraints.rows.weights.shape[1], self.constraints.columns.weights.shape[1]

    @property
    def is_stored(self) -> bool:
        return isinstance(self.cost, DenseCost)

    @property
    def can_be_stored(self) -> bool:
        return not self.is_stored and fits_in_memory(self.shape[0] * self.shape[1])

    def is_usable(self, potential: Tensor) -> Tensor:
        return potential.abs() < (_MOST_DIGITS * self.reg).clamp(min=GARBAGE_POTENTIAL)

    def stored(self) -> "Sides":
        return self.of(self.constraints, DenseCost(self.cost.entries(), self.cost.error), self.reg)

    def pieces(self) -> list[slice]:
        """Of the batch, for work on stored matrices."""
        step = max(1, _STORED_ENTRIES // (self.shape[0] * self.shape[1]))
        return [slice(first, first + step) for first in range(0, len(self.reg), step)]


class Pool(NamedTuple):
    """The rows that share the multiplier of a partial plan's total."""

    members: Tensor
    shares: Tensor
    mass: Tensor


class Replies:
    """The rows' reply `f` to `g`, the columns' reply to that, and the derivatives of both."""

    def __init__(self, sides: Sides, g: Tensor) -> None:
        rows, columns, reg = sides.constraints.rows, sides.constraints.columns, sides.reg
        self.sides, self.g = sides, g
        self.rows: Answer = answer(sides.cost, columns.weights, g, reg)
        self.f, self.row_sums = rows.respond(self.rows.soft_minimum, reg)
        self.columns: Answer = answer(sides.transposed, rows.weights, self.f, reg)
        best = columns.project(columns.respond(self.columns.soft_minimum, reg)[0])
        self.is_reached = sides.is_usable(best)
        """False for garbage in the padding, and for a column that no row can reach."""
        self.best_g = torch.where(self.is_reached, best, g)
        self.row_slopes = rows.steepness(self.rows.soft_minimum, reg)
        self.column_slopes = columns.steepness(self.columns.soft_minimum, reg) * self.is_reached.double()
        self.pool = None
        if (pooled := rows.pooled(self.f)) is not None:
            mass = dot(self.row_sums, pooled)[:, None]
            self.pool = Pool(
                pooled | (self.f < self.rows.soft_minimum), ratio(self.row_sums * pooled, mass), mass
            )

    def potentials(self) -> tuple[Tensor, Tensor]:
        """As the caller gets them. Padding whose costs are garbage has 0."""
        constraints, g = (
            self.sides.constraints,
            torch.where(self.sides.constraints.columns.weights > 0, self.g, self.best_g),
        )
        return constraints.centred(
            *(
                torch.where((side.weights > 0) | is_usable, own, 0.0)
                for side, own, is_usable in zip(
                    constraints.sides, (self.f, g), (self.sides.is_usable(self.f), self.is_reached)
                )
            )
        )

    def densities(self) -> tuple[Tensor, Tensor]:
        """Each point's sum over its weight."""
        (rows, columns), reg = self.sides.constraints.sides, self.sides.reg
        ones = torch.ones_like(reg)
        return (
            ones * rows.density(self.f, self.rows.soft_minimum, reg),
            ones * columns.density(self.best_g, self.columns.soft_minimum, reg),
        )

    def column_sums(self) -> Tensor:
        exponent = (self.g - self.columns.soft_minimum) / self.sides.reg
        return self.sides.constraints.columns.weights * exponent.clamp(max=-DOUBLE.floor).exp()

    def row_change(self, change: Tensor) -> Tensor:
        """That of `f`, for one of the rows' soft minima."""
        if self.pool is None:
            return self.row_slopes * change
        return torch.where(self.pool.members, dot(self.pool.shares, change)[:, None], change)

    def row_cotangent(self, on_f: Tensor) -> Tensor:
        """The transpose of `row_change`."""
        if self.pool is None:
            return self.row_slopes * on_f
        return torch.where(self.pool.members, self.pool.shares * dot(on_f, self.pool.members)[:, None], on_f)

    def forward(self, change: Tensor) -> Tensor:
        """The change of `best_g`, for one of `g`."""
        return self.column_slopes * self.columns.gibbs.right(self.row_change(self.rows.gibbs.right(change)))

    def backward(self, cotangent: Tensor) -> Tensor:
        """The transpose of `forward`."""
        return self.rows.gibbs.left(
            self.row_cotangent(self.columns.gibbs.left(self.column_slopes * cotangent))
        )

    def factors(self) -> tuple[Tensor, Tensor]:
        """The two matrices whose product is `forward`, for a stored cost."""
        rows, columns = stochastic(self.rows), stochastic(self.columns).mul_(self.column_slopes[..., None])
        if self.pool is not None:
            return columns, torch.where(self.pool.members[..., None], self.pool.shares[:, None] @ rows, rows)
        return columns, rows.mul_(self.row_slopes[..., None]) if isinstance(self.row_slopes, Tensor) else rows


def stochastic(side: Answer) -> Tensor:
    """How each point spreads its mass, as a matrix."""
    assert isinstance(side.gibbs, DenseGibbs)
    return torch.threshold(side.gibbs.kernel, 2 * math.exp(DOUBLE.floor), 0.0) / side.gibbs.sums[..., None]
