"""The linearised optimality conditions of each kind of constraints, at a solution as it is."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import dot, ratio
from ...._core.settings import Settings
from ...scaling.system import LARGEST_FACTORISED_SIDE, System
from ..variants import Partial
from ..variants.base import Constraints
from .plans import Plan, Shift
from .records import Slopes
from .weightless import Weightless


class Adjoint(NamedTuple):
    """`u` and `v` solve the linearised conditions for the loss's slopes in the plan and the potentials."""

    system: System
    u: Tensor
    v: Tensor
    on_f: Tensor
    on_g: Tensor
    on_rows: Tensor
    on_columns: Tensor
    """The sums of `P * W`."""


@dataclass(frozen=True)
class Conditions:
    """What holds if both sides' sums are given. The subclasses override what differs."""

    constraints: Constraints
    f: Tensor
    g: Tensor
    plan: Plan
    reg: Tensor
    temperature: Tensor
    """That of the plan: `reg`, unless that is 0. Both are `(batch, 1)`."""
    weightless: tuple[Weightless | None, Weightless | None]

    def value_slopes(self) -> Slopes:
        return Slopes.of_value(self.constraints, self.f, self.g, self.reg, self._densities())

    def adjoint(self, on_f: Tensor, on_g: Tensor, settings: Settings) -> Adjoint:
        system, (p, q) = self._system(settings), self._determined(on_f, on_g)
        on_rows, on_columns = self.plan.weighted_sums() or (0 * p, 0 * q)
        u, v = system.solve(on_rows + self._softness() * p, on_columns + self._softness() * q)
        return Adjoint(system, u, v, on_f, on_g, on_rows, on_columns)

    def solution_slopes(self, adjoint: Adjoint) -> Slopes:
        slopes, gauge = (
            self._weight_slopes(adjoint, 0.0),
            self.constraints.centring_slopes(adjoint.on_f, adjoint.on_g),
        )
        return slopes._replace(a=slopes.a - gauge[0] * self.f, b=slopes.b + gauge[1] * self.g)

    def entropic_shift(self, adjoint: Adjoint) -> Shift:
        return Shift(adjoint.u / self.temperature, adjoint.v / self.temperature, 1 / self.temperature)

    def unregularised_shift(self, adjoint: Adjoint) -> Shift:
        """A vertex is locally constant in the cost, so only the potentials move."""
        return Shift(*adjoint.system.solve(*self._determined(adjoint.on_f, adjoint.on_g)), None)

    def _softness(self) -> Tensor:
        """How far the potentials give way to the weights. At a vertex they do not."""
        return self.reg

    def _densities(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self.f), torch.ones_like(self.g)

    def _determined(self, on_f: Tensor, on_g: Tensor) -> tuple[Tensor, Tensor]:
        """The cotangents of the potentials, less the part that a convention settles."""
        (rows, columns), gauge = self.constraints.sides, self.constraints.centring_slopes(on_f, on_g)
        return on_f - gauge[0] * rows.weights, on_g + gauge[1] * columns.weights

    def _weight_slopes(self, adjoint: Adjoint, pool: Tensor | float) -> Slopes:
        """A unit of weight adds the mean of `W` where it goes, less what it displaces."""
        system, (rows, columns), sides = adjoint.system, self.weightless, self.constraints.sides
        a = ratio(
            adjoint.on_rows - system.right(adjoint.v) - self.plan.operator.row_sums * pool, sides[0].weights
        )
        b = ratio(adjoint.on_columns - system.left(adjoint.u), sides[1].weights)
        a = a if rows is None else rows.slope(adjoint.v, pool, a)
        b = b if columns is None else columns.slope(adjoint.u, 0.0, b)
        return Slopes.none(self.constraints)._replace(a=a, b=b)

    def _system(self, settings: Settings) -> System:
        plan, row_sums, column_sums = self.plan.operator
        rows = self.constraints.rows.diagonal(row_sums, self.temperature)
        columns = self.constraints.columns.diagonal(column_sums, self.temperature)
        settings = settings._replace(double=settings.double or self.plan.is_precise)
        damping = 1e-13 if settings.double else 1e-7 if self.plan.is_factorised else 1e-6
        return System(
            plan,
            rows,
            columns,
            damping,
            settings,
            most_factorised=self.plan.is_factorised * LARGEST_FACTORISED_SIDE,
        )


@dataclass(frozen=True)
class PartialConditions(Conditions):
    """Rows with room to spare share the total's multiplier, and columns with room have a potential of 0."""

    constraints: Partial

    def solution_slopes(self, adjoint: Adjoint) -> Slopes:
        pooled = self.constraints.rows.pooled(self.f)
        pool = ratio(dot(adjoint.u, pooled), pooled.sum(-1).double())[:, None]
        return self._weight_slopes(adjoint, pool)._replace(rows=pool)

    def _densities(self) -> tuple[Tensor, Tensor]:
        usual = (
            ratio(sums, side.weights) for sums, side in zip(self.plan.operator[1:], self.constraints.sides)
        )
        rows, columns = (
            d if own is None else torch.where(own.mask, own.density, d)
            for d, own in zip(usual, self.weightless)
        )
        return rows, columns

    def _system(self, settings: Settings) -> System:
        return replace(
            super()._system(settings), pooled=self.constraints.rows.pooled(self.f), free=self.g < 0
        )


@dataclass(frozen=True)
class RelaxedConditions(Conditions):
    """A penalised side's sums are its weights times `exp(-potential / rho)`."""

    def solution_slopes(self, adjoint: Adjoint) -> Slopes:
        (rows, columns), (_, row_sums, column_sums) = self.constraints.sides, self.plan.operator
        return (
            super()
            .solution_slopes(adjoint)
            ._replace(
                rows=rows.parameter_slope(adjoint.u * row_sums / self.temperature, self.f, self.temperature),
                columns=columns.parameter_slope(
                    adjoint.v * column_sums / self.temperature, self.g, self.temperature
                ),
            )
        )

    def unregularised_shift(self, adjoint: Adjoint) -> Shift:
        """The plan's sums follow the cost even without regularisation."""
        return self.entropic_shift(adjoint)

    def _softness(self) -> Tensor:
        return self.temperature

    def _densities(self) -> tuple[Tensor, Tensor]:
        sides = zip(self.constraints.sides, (self.f, self.g))
        rows, columns = (torch.ones_like(own) * side.density(own, own, self.reg) for side, own in sides)
        return rows, columns
