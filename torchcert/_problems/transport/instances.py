"""A batch of transport problems, as the certifier sees them, and the parts of its certificates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..._costs.base import Cost
from .records import Factors

if TYPE_CHECKING:
    from .variants.base import Constraints, Objective, Pairs

HEAVIEST_ROW = 1e30
"""Keeps the plan of a wild potential finite when nothing else limits its mass."""


@dataclass(frozen=True)
class Instances:
    cost: Cost
    constraints: "Constraints"
    objective: "Objective"
    pairs: "Pairs"
    log_b: Tensor
    reg: Tensor
    """Per instance; 0 for exact transport."""
    low: Tensor
    high: Tensor
    """The range of the ordinary costs, which is all of them unless some pairs are masked."""
    largest_cost: Tensor
    """Of those, in absolute value."""
    mass_product: Tensor
    """`|a| |b|`"""

    @classmethod
    def of(
        cls,
        cost: Cost,
        constraints: "Constraints",
        objective: "Objective",
        pairs: "Pairs",
        log_b: Tensor,
        reg: Tensor,
        low: Tensor,
        high: Tensor,
    ) -> "Instances":
        product = constraints.rows.weights.sum(-1) * constraints.columns.weights.sum(-1)
        return cls(
            cost, constraints, objective, pairs, log_b, reg, low, high, torch.maximum(high, -low), product
        )


class Dual(NamedTuple):
    """The lower bound, and the potentials that give it."""

    f: Tensor
    g: Tensor
    value: Tensor
    lower: Tensor
    allowance: Tensor


class Primal(NamedTuple):
    """The upper bound, and the feasible plan that gives it."""

    upper: Tensor
    allowance: Tensor
    mass: Tensor
    transport_cost: Tensor
    plan: Tensor | None = None
    factors: Factors | None = None
    verdict: Tensor | None = None
    """The status where there is no feasible plan, and 0 elsewhere."""
    evaluated: Tensor | None = None
    """The float64 plan whose objective was added up entry by entry, if one was."""
