"""What goes into the solve of a quadratic program, and what comes out."""

from typing import NamedTuple

from torch import Tensor

from ..._core.records import Matrix, Scalar, Vector


class StaticOptions(NamedTuple):
    certify: bool
    precision: float
    """The machine epsilon of the narrowest dtype among the data."""


class Inputs(NamedTuple):
    """In float64. A sparse matrix is its entries `(1, count)`, with their rows and columns `(2, count)`."""

    q: Vector
    tol: Scalar
    Q: Matrix | None = None
    G: Matrix | None = None
    h: Vector | None = None
    A: Matrix | None = None
    b: Vector | None = None
    lo: Vector | None = None
    hi: Vector | None = None
    entropy: Scalar | None = None
    init: Vector | None = None
    init_duals: Vector | None = None
    Q_places: Matrix | None = None
    G_places: Matrix | None = None
    A_places: Matrix | None = None

    def equations(self) -> int:
        """It is no property, since torch 2.9 cannot trace those of a named tuple."""
        return 0 if self.b is None else self.b.shape[-1]

    def inequalities(self) -> int:
        return 0 if self.h is None else self.h.shape[-1]

    def row_count(self) -> int:
        return self.equations() + self.inequalities()


class Solution(NamedTuple):
    x: Tensor
    duals: Tensor
    """Of the equations, and then of the inequalities."""
    backward_error: Tensor
    error_bound: Tensor
    """The result's `distance`."""
