"""What goes into the solve of a Markov game, and what comes out."""

from typing import Annotated, NamedTuple

from torch import Tensor

from ..._core.records import Matrix, Scalar, Vector


class StaticOptions(NamedTuple):
    certify: bool


class Inputs(NamedTuple):
    """In float64. `transitions` has a row for each state and pair of actions, or lists its entries."""

    rewards: Annotated[Tensor, 3]
    transitions: Matrix
    start: Vector
    discount: Scalar
    row_temperature: Scalar
    col_temperature: Scalar
    tol: Scalar
    places: Matrix | None = None
    row_mask: Matrix | None = None
    col_mask: Matrix | None = None
    init_values: Vector | None = None
    init_row: Matrix | None = None
    init_col: Matrix | None = None


class Solution(NamedTuple):
    values: Tensor
    row: Tensor
    col: Tensor
    state_lower: Tensor
    state_upper: Tensor


class Cotangents(NamedTuple):
    value: Tensor | None = None
    values: Tensor | None = None
    row: Tensor | None = None
    col: Tensor | None = None


class Gradients(NamedTuple):
    rewards: Tensor
    transitions: Tensor | None
    start: Tensor
    discount: Tensor
    row_temperature: Tensor
    col_temperature: Tensor


class Policies(NamedTuple):
    """Each is `(batch, states, actions)`."""

    row: Tensor
    col: Tensor

    def joint(self) -> Tensor:
        return self.row[..., None] * self.col[:, :, None]
