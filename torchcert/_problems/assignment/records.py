"""What goes into an assignment, and what comes out."""

from typing import NamedTuple

from torch import Tensor

from ..._core.records import Matrix, Scalar, Vector


class StaticOptions(NamedTuple):
    certify: bool


class Inputs(NamedTuple):
    cost: Matrix
    tol: Scalar
    row_mask: Vector | None = None
    col_mask: Vector | None = None
    candidate: Vector | None = None
    """A column for each row, or -1."""


class Solution(NamedTuple):
    col_of_row: Tensor
    row_of_col: Tensor


class Cotangents(NamedTuple):
    value: Tensor | None = None
