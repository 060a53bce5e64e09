"""What solvers, certifiers and derivatives may ask of a cost. Vectors are float64, one row per instance."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._core.numerics import roundoff
from .._core.tuning import DOUBLE, SINGLE

PRECISIONS = {torch.float32: SINGLE, torch.float64: DOUBLE}
FLOOR = {dtype: precision.floor for dtype, precision in PRECISIONS.items()}

COST_CAP = 1e100
"""Stands in for larger costs, `inf` included. Lowering a cost keeps a lower bound valid."""


class Gibbs(ABC):
    """The row-stochastic kernel `Q = softmax_j(logits_j - C_ij / reg)`."""

    log_norm: Tensor
    """Each row's `logsumexp`."""

    @abstractmethod
    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        """`(Q * C**power) @ vector`."""

    @abstractmethod
    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        """`vector @ (Q * C**power)`."""

    def right_pair(self, plain: Tensor, costed: Tensor) -> tuple[Tensor, Tensor]:
        """`right(plain)` and `right(costed, 1)`, in one pass where passes are dear."""
        return self.right(plain), self.right(costed, 1)

    def there_and_back(self, vector: Tensor, weights: Tensor) -> Tensor:
        """`Q^T diag(weights) Q @ vector`"""
        return self.left(weights * self.right(vector))

    def column_sums(self, mass: Tensor) -> Tensor:
        """`left(mass)`, to within `relative_error`."""
        return self.left(mass)

    def relative_error(self, terms: int, weights: Tensor) -> Tensor | float:
        """A bound on the relative error in the sums of the kernel as computed, on rows with these weights."""
        return roundoff(terms)

    def exponent_error(self) -> Tensor | float:
        """A bound on any error in the exponents beyond that of forming and shifting each once."""
        return 0.0

    def sweep(self, logs: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Scale the columns by `exp(logs)`: the rows' norms, and the column sums if rows then get `mass`."""
        scaling = logs.exp()
        norms = self.norms_at(scaling)
        return norms, scaling * self.left(mass / norms)

    def norms_at(self, scaling: Tensor) -> Tensor:
        """The rows' sums, once the columns have been scaled."""
        return self.right(scaling)

    def row_logs(self, norms: Tensor) -> Tensor:
        """Each row's `logsumexp` in the sweep that gave `norms`."""
        return self.log_norm + norms.log()

    def apply(self, matrix: Tensor) -> Tensor:
        """`Q @ matrix`."""
        return torch.stack([self.right(column) for column in matrix.unbind(-1)], -1)


class Cost(ABC):
    """A batch of cost matrices. Subclasses are dataclasses."""

    error: Tensor
    """A bound on how far a computed entry can be from the exact one, beyond `relative_error` times itself."""
    relative_error: Tensor | None = None
    """Only costs that are never negative have one."""
    arithmetic = torch.float64
    """The dtype in which passes over the entries compute."""

    @abstractmethod
    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> Gibbs:
        """The kernel for `reg` of shape `(batch, 1)`, stored in `dtype`."""

    def float32_error(self, extent: Tensor) -> Tensor | None:
        """How far a float32 search's entries are off as a rule, if it forms them in float32."""
        return None

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor:
        """`C @ vector`."""

    @abstractmethod
    def row_minima(self, potential: Tensor) -> Tensor:
        """`min_j C_ij - potential_j`."""

    @abstractmethod
    def entries(self) -> Tensor:
        """The whole matrix."""

    @abstractmethod
    def transposed(self) -> "Cost": ...
