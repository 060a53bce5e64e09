"""The optimality conditions of each kind of constraints, and the slopes that follow from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...._solve.numerics import dot, ratio
from ...._solve.records import map_tensors
from ...._solve.settings import Settings
from ...scaling.marginals import CappedRows, Exact, Penalised
from ...scaling.system import LARGEST_FACTORISED_SIDE, System
from ..blocks import Blocks
from .plans import Plan, Shift
from .weightless import Weightless


class Slopes(NamedTuple):
    """The loss's gradient in the weights, and in the constraints' parameters, which are `(batch, 1)`."""

    a: Tensor
    b: Tensor
    mass: Tensor
    rho_rows: Tensor
    rho_columns: Tensor

    def plus(self, other: "Slopes") -> "Slopes":
        return map_tensors(torch.add, self, other)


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

    rows: Exact
    columns: Exact
    f: Tensor
    g: Tensor
    plan: Plan
    reg: Tensor
    temperature: Tensor
    """That of the plan: `reg`, unless that is 0. Both are `(batch, 1)`."""
    weightless: tuple[Weightless | None, Weightless | None]
    blocks: Blocks | None

    def no_slopes(self) -> Slopes:
        zero = torch.zeros_like(self.reg)
        return Slopes(0 * self.rows.weights, 0 * self.columns.weights, zero, zero, zero)

    def value_slopes(self) -> Slopes:
        """The envelope theorem."""
        return self._weight_slopes(self.f, 1.0, self.g, 1.0)

    def adjoint(self, on_f: Tensor, on_g: Tensor, settings: Settings) -> Adjoint:
        system, (p, q) = self._system(settings), self._determined(on_f, on_g)
        on_rows, on_columns = self.plan.weighted_sums() or (0 * p, 0 * q)
        u, v = system.solve(on_rows + self.temperature * p, on_columns + self.temperature * q)
        return Adjoint(system, u, v, on_f, on_g, on_rows, on_columns)

    def solution_slopes(self, adjoint: Adjoint) -> Slopes:
        return self._weights_through_solution(adjoint, 0.0)

    def entropic_shift(self, adjoint: Adjoint) -> Shift:
        return Shift(adjoint.u / self.temperature, adjoint.v / self.temperature, 1 / self.temperature)

    def unregularised_shift(self, adjoint: Adjoint) -> Shift:
        """A vertex is locally constant in the cost, so only the potentials move."""
        return Shift(*adjoint.system.solve(*self._determined(adjoint.on_f, adjoint.on_g)), None)

    def penalty_terms(self, slopes: Slopes) -> Tensor | float:
        """Each penalty's weight times the slope in it."""
        return 0.0

    def in_given_weights(self, slopes: Slopes, given_b: Tensor) -> Slopes:
        return slopes

    def _determined(self, on_f: Tensor, on_g: Tensor) -> tuple[Tensor, Tensor]:
        """The cotangents of the potentials, less the part that a convention settles."""
        return on_f, on_g

    def _weights_through_solution(self, adjoint: Adjoint, pool: Tensor | float) -> Slopes:
        """A unit of weight adds the mean of `W` where it goes, less what it displaces."""
        system, (rows, columns) = adjoint.system, self.weightless
        a = ratio(
            adjoint.on_rows - system.right(adjoint.v) - self.plan.operator.row_sums * pool, self.rows.weights
        )
        b = ratio(adjoint.on_columns - system.left(adjoint.u), self.columns.weights)
        a = a if rows is None else rows.slope(adjoint.v, pool, a)
        return self.no_slopes()._replace(a=a, b=b if columns is None else columns.slope(adjoint.u, 0.0, b))

    def _weight_slopes(
        self, rows: Tensor, row_density: Tensor | float, columns: Tensor, column_density: Tensor | float
    ) -> Slopes:
        """Add the slope of `reg KL(P | a b^T)`. A density is a plan's sum over its weight."""
        mass_a, mass_b = (side.weights.sum(-1, keepdim=True) for side in (self.rows, self.columns))
        a, b = rows + self.reg * (mass_b - row_density), columns + self.reg * (mass_a - column_density)
        return self.no_slopes()._replace(a=a, b=b)

    def _system(self, settings: Settings) -> System:
        plan, row_sums, column_sums = self.plan.operator
        rows = self.rows.diagonal(row_sums, self.temperature)
        columns = self.columns.diagonal(column_sums, self.temperature)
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
class BalancedConditions(Conditions):
    """`b` was rescaled to the mass of `a`, and the potentials shifted until `<a, f> = <b, g>`."""

    def solution_slopes(self, adjoint: Adjoint) -> Slopes:
        slopes, gauge = super().solution_slopes(adjoint), self._gauge(adjoint.on_f, adjoint.on_g)
        return slopes._replace(a=slopes.a - gauge * self.f, b=slopes.b + gauge * self.g)

    def in_given_weights(self, slopes: Slopes, given_b: Tensor) -> Slopes:
        a, b = self.rows.weights, self.columns.weights
        blocks = self.blocks or Blocks.whole(a, b)
        mass = blocks.row_totals(a)
        mean, rescale = (
            ratio(blocks.column_totals(slopes.b * b), mass),
            ratio(mass, blocks.column_totals(given_b)),
        )
        in_b = rescale.gather(1, blocks.columns) * (slopes.b - mean.gather(1, blocks.columns))
        return slopes._replace(a=slopes.a + mean.gather(1, blocks.rows), b=in_b)

    def _determined(self, on_f: Tensor, on_g: Tensor) -> tuple[Tensor, Tensor]:
        gauge = self._gauge(on_f, on_g)
        return on_f - gauge * self.rows.weights, on_g + gauge * self.columns.weights

    def _gauge(self, on_f: Tensor, on_g: Tensor) -> Tensor:
        return ratio(on_f.sum(-1) - on_g.sum(-1), 2 * self.rows.weights.sum(-1))[:, None]


@dataclass(frozen=True)
class PartialConditions(Conditions):
    """Rows with room to spare share the total's multiplier, and columns with room have a potential of 0."""

    rows: CappedRows

    def value_slopes(self) -> Slopes:
        _, row_sums, column_sums = self.plan.operator
        multiplier = self.rows.multiplier(self.f).nan_to_num(neginf=0.0)
        usual = ratio(row_sums, self.rows.weights), ratio(column_sums, self.columns.weights)
        densities = [
            d if own is None else torch.where(own.mask, own.density, d)
            for d, own in zip(usual, self.weightless)
        ]
        return self._weight_slopes(self.f - multiplier, densities[0], self.g, densities[1])._replace(
            mass=multiplier
        )

    def solution_slopes(self, adjoint: Adjoint) -> Slopes:
        pooled = self.rows.pooled(self.f)
        pool = ratio(dot(adjoint.u, pooled), pooled.sum(-1).double())[:, None]
        return self._weights_through_solution(adjoint, pool)._replace(mass=pool)

    def _system(self, settings: Settings) -> System:
        return replace(super()._system(settings), pooled=self.rows.pooled(self.f), free=self.g < 0)


@dataclass(frozen=True)
class RelaxedConditions(Conditions):
    """A penalised side's sums are its weights times `exp(-potential / rho)`."""

    def value_slopes(self) -> Slopes:
        *rows, rho_rows = _envelope(self.rows, self.f)
        *columns, rho_columns = _envelope(self.columns, self.g)
        return self._weight_slopes(*rows, *columns)._replace(rho_rows=rho_rows, rho_columns=rho_columns)

    def solution_slopes(self, adjoint: Adjoint) -> Slopes:
        slopes, (_, row_sums, column_sums) = super().solution_slopes(adjoint), self.plan.operator
        return slopes._replace(
            rho_rows=_through_penalty(self.rows, adjoint.u, row_sums * self.f),
            rho_columns=_through_penalty(self.columns, adjoint.v, column_sums * self.g),
        )

    def unregularised_shift(self, adjoint: Adjoint) -> Shift:
        """The plan's sums follow the cost even without regularisation."""
        return self.entropic_shift(adjoint)

    def penalty_terms(self, slopes: Slopes) -> Tensor | float:
        sides = (self.rows, slopes.rho_rows), (self.columns, slopes.rho_columns)
        return sum((side.rho * slope)[:, 0] for side, slope in sides if isinstance(side, Penalised))


def _envelope(side: Exact, potential: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The slope of a side's dual term in its weights, their density, and the slope in its `rho`."""
    if not isinstance(side, Penalised):
        return potential, torch.ones_like(potential), torch.zeros_like(potential[:, :1])
    density = (-potential / side.rho).clamp(max=80.0).exp()
    slope = side.rho * (1 - density)
    return slope, density, dot(side.weights, slope - density * potential)[:, None] / side.rho


def _through_penalty(side: Exact, change: Tensor, moment: Tensor) -> Tensor:
    if not isinstance(side, Penalised):
        return torch.zeros_like(change[:, :1])
    return dot(change, moment)[:, None] / side.rho**2
