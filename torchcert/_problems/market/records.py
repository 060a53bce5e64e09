"""What goes into a market's solve, and what comes out."""

from typing import NamedTuple

from torch import Tensor

from ..._core.records import Matrix, Scalar, Vector


class StaticOptions(NamedTuple):
    certify: bool
    exact: bool


class Inputs(NamedTuple):
    valuations: Matrix
    budgets: Vector
    supplies: Vector
    smoothing: Scalar
    tol: Scalar
    penalty: Scalar | None = None
    reference: Vector | None = None
    lowest: Vector | None = None
    highest: Vector | None = None
    init: Vector | None = None
    """Prices."""
    candidate_allocation: Matrix | None = None


class Solution(NamedTuple):
    prices: Tensor
    allocation: Tensor
    log_prices: Tensor
    temperature: Tensor
    """With `log_prices`, the smoothed market where the solve ended. It is the one that is differentiated."""
    buyers: Tensor | None = None
    goods: Tensor | None = None
    bids: Tensor | None = None
    """The edges of an exact solution, or bids of 0. A program of format 1 does not ask for them."""


class Cotangents(NamedTuple):
    value: Tensor | None = None
    prices: Tensor | None = None
    allocation: Tensor | None = None
