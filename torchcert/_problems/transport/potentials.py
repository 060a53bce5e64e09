"""Potentials that the search does not give: the answer to a row potential, and those of weightless points."""

import torch
from torch import Tensor

from ..._costs.base import COST_CAP, Cost
from ..._costs.dense import DenseCost
from ..._solve.numerics import log_weights
from ..scaling.problem import sanitise
from .instances import Instances

_GARBAGE = 1e29
"""A potential this large at a point without weight comes from the padding, not from a cost."""


def answer_rows(problem: Instances, cost: Cost, f: Tensor, temperature: Tensor, dtype: torch.dtype) -> Tensor:
    """The best `g` for `f`."""
    rows, columns, reg = problem.constraints.rows, problem.constraints.columns, temperature[:, None]
    gibbs = cost.transposed().gibbs(log_weights(rows.weights) + f / reg, reg, dtype)
    return sanitise(columns.project(columns.respond(-reg * gibbs.log_norm, reg)[0]))


def fill_in(
    problem: Instances,
    given_cost: Tensor | None,
    potentials: tuple[Tensor, Tensor],
    temperature: Tensor,
    negligible: Tensor,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """Give empty rows and `negligible` columns their best potential, which is the value's slope in them."""
    (f, g), cost, rows, reg = potentials, problem.cost, problem.constraints.rows, temperature[:, None]
    if given_cost is not None:  # the problem's own has been cleared there
        cap = min(COST_CAP, torch.finfo(given_cost.dtype).max)
        cost = DenseCost(given_cost.nan_to_num(cap, cap, cap), cost.error)
        soft_minimum = -reg * cost.gibbs(problem.log_b + g / reg, reg, dtype).log_norm
        f = torch.where(rows.weights > 0, f, sanitise(rows.respond_beside(f, soft_minimum, reg), _GARBAGE))
    return f, torch.where(
        negligible, sanitise(answer_rows(problem, cost, f, temperature, dtype), _GARBAGE), g
    )
