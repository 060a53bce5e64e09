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

    def largest_cost(self) -> Tensor:
        return torch.maximum(self.high, -self.low)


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
