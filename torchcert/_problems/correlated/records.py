"""What goes into the solve of a correlated equilibrium, and what comes out."""

from typing import NamedTuple

from torch import Tensor

from ..._core.records import Matrix, Scalar, Vector


class StaticOptions(NamedTuple):
    certify: bool
    actions: tuple[int, ...]
    """How many each player has."""
    coarse: bool


class Inputs(NamedTuple):
    """In float64. `payoffs` has a row for each player, and a column for each profile of actions."""

    payoffs: Matrix
    epsilon: Scalar
    welfare: Scalar
    tol: Scalar
    init: Vector | None = None
    init_duals: Vector | None = None


class Solution(NamedTuple):
    joint: Tensor
    duals: Tensor
    """One for each deviation, in the payoffs' own units."""
    regret: Tensor
    backward_error: Tensor


class Cotangents(NamedTuple):
    value: Tensor | None = None
    joint: Tensor | None = None
