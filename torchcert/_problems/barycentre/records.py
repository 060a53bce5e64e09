"""What goes into a barycentre's solve, and what comes out."""

from typing import NamedTuple

from torch import Tensor

from ..._core.records import Matrix, Scalar, Vector


class StaticOptions(NamedTuple):
    certify: bool
    grid: tuple[int, ...] | None
    mass_slack: float = 0.0
    """Unused. Programs of format 1 hold it."""


class Inputs(NamedTuple):
    histograms: Matrix
    weights: Vector
    reg: Scalar
    tol: Scalar
    error: Scalar
    cost: Matrix | None = None
    """Absent for a grid that is not stored."""
    init: Matrix | None = None

    def columns(self) -> int:
        return (self.histograms if self.cost is None else self.cost).shape[2]


class Solution(NamedTuple):
    barycentre: Tensor
    g: Tensor


class Cotangents(NamedTuple):
    value: Tensor | None = None
    barycentre: Tensor | None = None
