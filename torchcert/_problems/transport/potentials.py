"""One side's best answer to the other's potential, which is all that a point without weight has."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import log_weights
from ..._core.tuning import GARBAGE_POTENTIAL
from ..._costs.base import COST_CAP, Cost, Gibbs
from ..._costs.dense import DenseCost
from ..scaling.problem import sanitise
from .variants.base import Constraints

_MOST_DIGITS = 1e12


class Answer(NamedTuple):
    gibbs: Gibbs
    """How each point would spread its mass."""
    soft_minimum: Tensor

    def is_garbage(self) -> Tensor:
        return ~(self.soft_minimum.abs() < GARBAGE_POTENTIAL)


def answer(
    cost: Cost, weights: Tensor, potential: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64
) -> Answer:
    """That of the rows of `cost`, to the `weights` and the `potential` of its columns."""
    gibbs = cost.gibbs(log_weights(weights) + potential / reg, reg, dtype)
    return Answer(gibbs, -reg * gibbs.log_norm)


def has_exponents(potential: Tensor, reg: Tensor) -> Tensor:
    """Whether it has digits left for them. Without those, a point without weight counts as padding."""
    return potential.abs() < _MOST_DIGITS * reg


def largest_potential(f: Tensor, g: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """In absolute value, among the points with weight."""
    return torch.cat([f * (a > 0), g * (b > 0)], 1).detach().abs().amax(-1)


def with_padding(cost: Cost) -> Cost:
    """A cost as it was given, but finite."""
    if not isinstance(cost, DenseCost):
        return cost
    cap = min(COST_CAP, torch.finfo(cost.matrix.dtype).max)
    return DenseCost(cost.matrix.nan_to_num(cap, cap, cap).clamp(max=cap), cost.error)


def best_rows(
    constraints: Constraints, cost: Cost, f: Tensor, g: Tensor, reg: Tensor, dtype: torch.dtype
) -> Tensor:
    soft_minimum = answer(cost, constraints.columns.weights, g, reg, dtype).soft_minimum
    return sanitise(constraints.rows.respond_beside(f, soft_minimum, reg), GARBAGE_POTENTIAL)


def best_columns(
    constraints: Constraints,
    cost: Cost,
    f: Tensor,
    reg: Tensor,
    dtype: torch.dtype,
    fallback: Tensor | float = 0.0,
) -> Tensor:
    soft_minimum = answer(cost.transposed(), constraints.rows.weights, f, reg, dtype).soft_minimum
    best = constraints.columns.project(constraints.columns.respond(soft_minimum, reg)[0])
    return sanitise(best, GARBAGE_POTENTIAL, fallback)


def fill_in(
    constraints: Constraints,
    cost: Cost,
    f: Tensor,
    g: Tensor,
    reg: Tensor,
    negligible: Tensor,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """Give empty rows and `negligible` columns their best potential, which is the value's slope in them."""
    if isinstance(cost, DenseCost):  # the solver's own was cleared there
        f = torch.where(constraints.rows.weights > 0, f, best_rows(constraints, cost, f, g, reg, dtype))
    # Garbage at a column with weight says that no row can reach it, as its potential already does.
    best = best_columns(
        constraints, cost, f, reg, dtype, g.masked_fill(constraints.columns.weights == 0, 0.0)
    )
    return f, torch.where(negligible, best, g)
