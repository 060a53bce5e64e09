"""What a backward pass of transport is asked, and what it finds."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.records import map_tensors
from ...._driver.certificate import Outcome
from ...scaling.marginals import Penalised
from ..records import Cotangents, Inputs, Solution
from ..variants.base import Constraints

_GEOMETRY = {"cost", "x", "y", "shard", "entries"}


class Backward(NamedTuple):
    """One call of the backward pass."""

    inputs: Inputs
    outcome: Outcome[Solution]
    cotangents: Cotangents


class Wanted(NamedTuple):
    cost: bool
    weights: bool
    options: bool
    reg: bool

    @classmethod
    def among(cls, inputs: Collection[str]) -> "Wanted":
        names, weights = set(inputs), {"a", "b"}
        return cls(
            bool(names & _GEOMETRY), bool(names & weights), bool(names - _GEOMETRY - weights), "reg" in names
        )

    @property
    def marginals(self) -> bool:
        return self.weights or self.options


class CostGradient(NamedTuple):
    cost: Tensor | None = None
    x: Tensor | None = None
    y: Tensor | None = None
    shard: Tensor | None = None
    paired: Tensor | None = None
    """The gradient's inner product with the cost, if it was asked for."""
    survival: Tensor | None = None
    """The norm that it is held to, over that of `P * W / reg`, most of which the shift may have cancelled."""
    entries: Tensor | None = None


class Gradients(NamedTuple):
    geometry: CostGradient
    a: Tensor
    b: Tensor
    mass: Tensor
    rho_rows: Tensor
    rho_columns: Tensor
    reg: Tensor | None = None


class Slopes(NamedTuple):
    """A gradient in the solver's weights, and in each side's `rho` or total, which are `(batch, 1)`."""

    a: Tensor
    b: Tensor
    rows: Tensor
    columns: Tensor

    @classmethod
    def none(cls, constraints: Constraints) -> "Slopes":
        a, b = (torch.zeros_like(side.weights) for side in constraints.sides)
        return cls(a, b, a[:, :1], b[:, :1])

    @classmethod
    def of_value(
        cls, constraints: Constraints, f: Tensor, g: Tensor, reg: Tensor, densities: tuple[Tensor, Tensor]
    ) -> "Slopes":
        """The envelope theorem. A density is a point's sum over its weight."""
        (a, rows), (b, columns) = constraints.rows.dual_slopes(f), constraints.columns.dual_slopes(g)
        mass_a, mass_b = (side.weights.sum(-1, keepdim=True) for side in constraints.sides)
        return cls(a + reg * (mass_b - densities[0]), b + reg * (mass_a - densities[1]), rows, columns)

    def plus(self, other: "Slopes", times: Tensor | float = 1.0) -> "Slopes":
        return map_tensors(lambda ours, theirs: ours + times * theirs, self, other)

    def penalty_terms(self, constraints: Constraints) -> Tensor | float:
        """Each penalty's weight times the slope in it."""
        sides = zip(constraints.sides, (self.rows, self.columns))
        return sum((side.rho * slope)[:, 0] for side, slope in sides if isinstance(side, Penalised))

    def gradients(
        self, constraints: Constraints, given_b: Tensor | None, geometry: CostGradient, reg: Tensor | None
    ) -> Gradients:
        """Without `given_b`, those in the weights are not wanted."""
        rows, columns = self.rows[:, 0], self.columns[:, 0]
        weights = self[:2] if given_b is None else constraints.in_given_weights(self.a, self.b, given_b)
        return Gradients(geometry, *weights, rows, rows, columns, reg)


def or_zero(cotangent: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if cotangent is None else cotangent.double()
