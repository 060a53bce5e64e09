"""What goes into the solve of a game tree, and what comes out."""

from typing import NamedTuple

from torch import Tensor

from ..._core.records import Scalar, Vector
from ..._maths.treeplex import SequenceForm, Treeplex

Blocks = tuple[tuple[int, int, int], ...]


class StaticOptions(NamedTuple):
    certify: bool
    row_blocks: Blocks
    col_blocks: Blocks
    roundings: int
    """The most that lie between the inputs and any one sequence's total."""
    learns_temperature: bool = False
    """Whether one requires a gradient, for which the plans have to be more exact."""
    may_be_smooth: bool = True
    """False if a temperature is the number 0."""


class Inputs(NamedTuple):
    """The tree's own arrays have one row, which the batch shares."""

    payoffs: Vector
    row_temperature: Scalar
    col_temperature: Scalar
    tol: Scalar
    chance: Tensor
    row_parents: Tensor
    row_owners: Tensor
    row_places: Tensor
    col_parents: Tensor
    col_owners: Tensor
    col_places: Tensor
    init_row: Vector | None = None
    init_col: Vector | None = None
    """Policies or plans, with the empty sequence."""

    def form(self, static: StaticOptions) -> SequenceForm:
        rows = Treeplex(static.row_blocks, self.row_parents[0], self.row_owners[0])
        cols = Treeplex(static.col_blocks, self.col_parents[0], self.col_owners[0])
        return SequenceForm((rows, cols), (self.row_places[0], self.col_places[0]), self.chance[0])


class Solution(NamedTuple):
    row: Tensor
    col: Tensor
    row_policy: Tensor
    col_policy: Tensor
    """With the empty sequence."""
    exploitability: Tensor


class Cotangents(NamedTuple):
    value: Tensor | None = None
    row: Tensor | None = None
    col: Tensor | None = None
    row_policy: Tensor | None = None
    col_policy: Tensor | None = None
    exploitability: Tensor | None = None


class Gradients(NamedTuple):
    payoffs: Tensor
    row_temperature: Tensor
    col_temperature: Tensor
