"""The two halves of a transport certificate."""

from typing import NamedTuple

from torch import Tensor

from ..records import Factors

HEAVIEST_ROW = 1e30
"""Keeps the plan of a wild potential finite when nothing else limits its mass."""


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
    flow: Tensor | None = None
    """A plan on a sparse cost's entries."""
