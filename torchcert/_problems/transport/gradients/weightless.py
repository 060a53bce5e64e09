"""Derivatives at points with next to no weight, whose rows and columns of the plan say nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.records import Tensors
from ...._core.tuning import NEGLIGIBLE_WEIGHT
from ...._costs.base import Cost
from ...._costs.dense import DenseGibbs
from ...._ops.autograd import backpropagate, recording
from ...scaling.marginals import Exact
from ..potentials import Answer, answer, best_columns, best_rows, with_padding
from ..records import Cotangents, Inputs, Solution, StaticOptions
from ..survey import build_cost
from ..variants import constraints_of, objective_of
from ..variants.base import Constraints


class Weightless(NamedTuple):
    """Such points on one side, and what a little weight there would do."""

    mask: Tensor
    density: Tensor | float
    answer: Answer
    on_plan: Tensor | None
    on_cost: Tensor | None

    def slope(self, others: Tensor, shift: Tensor | float, usual: Tensor) -> Tensor:
        """`usual`, but at these points the mean of `W - others - shift` where their mass would go."""
        gibbs = self.answer.gibbs
        mean = -gibbs.right(others) - shift
        if self.on_plan is not None:
            assert isinstance(gibbs, DenseGibbs)
            mean = mean + (gibbs.kernel * self.on_plan).sum(-1) / gibbs.sums
        if self.on_cost is not None:
            mean = mean + self.on_cost[:, None] * gibbs.right(torch.ones_like(others), 1)
        slope = (self.density * mean).masked_fill(self.answer.is_garbage(), 0.0).nan_to_num(0.0, 0.0, 0.0)
        return torch.where(self.mask, slope, usual)


def find_weightless(
    constraints: Constraints, cost: Cost, solution: Solution, cotangents: Cotangents, reg: Tensor
) -> tuple[Weightless | None, Weightless | None]:
    """Among the rows, and among the columns."""

    def among(side: Exact, own: Tensor, other: Exact, theirs: Tensor, transposed: bool) -> Weightless | None:
        mask, on_plan = side.weights <= NEGLIGIBLE_WEIGHT * constraints.moved[:, None], cotangents.plan
        if not bool(mask.any()):
            return None
        found = answer(with_padding(cost.transposed() if transposed else cost), other.weights, theirs, reg)
        on_plan = on_plan.mT if transposed and on_plan is not None else on_plan
        return Weightless(
            mask, side.density(own, found.soft_minimum, reg), found, on_plan, cotangents.transport_cost
        )

    rows, columns, f, g = constraints.rows, constraints.columns, solution.f, solution.g
    return among(rows, f, columns, g, False), among(columns, g, rows, f, True)


def is_seeded(inputs: Inputs, cotangents: Cotangents) -> bool:
    """Whether the loss reads the potential of a point without weight."""
    sides = (cotangents.f, inputs.a), (cotangents.g, inputs.b)
    return any(seed is not None and bool(((seed != 0) & (weights == 0)).any()) for seed, weights in sides)


def pull_through_answers(
    tracked: Inputs, leaves: Tensors, solution: Solution, cotangents: Cotangents, static: StaticOptions
) -> tuple[Cotangents, Tensors]:
    """Such a potential is a function of the inputs and of the other side's. This is its backward pass."""
    with recording():
        inputs = tracked.per_instance(len(solution.f))
        constraints, cost = constraints_of(inputs), with_padding(build_cost(inputs, static))
        reg = objective_of(static).temperature(inputs.reg, solution.temperature)[:, None]
        f, g = solution.f.detach().requires_grad_(), solution.g.detach().requires_grad_()
        rows = torch.where(inputs.a > 0, f, best_rows(constraints, cost, f, g, reg, torch.float64))
        columns = torch.where(inputs.b > 0, g, best_columns(constraints, cost, f, reg, torch.float64))
    gradients = backpropagate([(rows, cotangents.f), (columns, cotangents.g)], leaves | {"f": f, "g": g})
    return cotangents._replace(f=gradients.pop("f", None), g=gradients.pop("g", None)), gradients
