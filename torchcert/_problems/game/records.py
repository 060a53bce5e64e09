"""What goes into a game's solve, and what comes out."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.records import Matrix, Scalar, Vector

Pair = tuple[Tensor, Tensor]
"""For the row player and the column player."""


class StaticOptions(NamedTuple):
    certify: bool


class Inputs(NamedTuple):
    payoff: Matrix
    row_temperature: Scalar
    col_temperature: Scalar
    tol: Scalar
    row_mask: Vector | None = None
    col_mask: Vector | None = None
    init_row: Vector | None = None
    init_col: Vector | None = None
    steps_taken: Scalar | None = None
    """By a kernel, on its way to those strategies."""


class Solution(NamedTuple):
    row: Tensor
    col: Tensor
    exploitability: Tensor
    centre: Tensor | None = None
    scale: Tensor | None = None
    """Of the payoffs, for the backward pass. A program of format 1 does not ask for them."""
    row_gains: Tensor | None = None
    col_gains: Tensor | None = None
    """`A col` and `-row A`, or `-inf` at illegal actions. A program of format 2 does not ask for them."""


class Cotangents(NamedTuple):
    value: Tensor | None = None
    row: Tensor | None = None
    col: Tensor | None = None
    exploitability: Tensor | None = None
    row_gains: Tensor | None = None
    col_gains: Tensor | None = None


class Gradients(NamedTuple):
    payoff: Tensor
    row_temperature: Tensor
    col_temperature: Tensor


class Finished(NamedTuple):
    """Strategies, and the finishing steps that they took."""

    row: Tensor
    col: Tensor
    steps: Tensor

    @classmethod
    def untouched(cls, row: Tensor, col: Tensor) -> "Finished":
        return cls(row, col, row.new_zeros(len(row), dtype=torch.int64))

    @classmethod
    def joined(cls, parts: Iterable["Finished"]) -> "Finished":
        return cls(*map(torch.cat, zip(*parts)))
