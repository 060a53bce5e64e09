"""Proven lower bounds on the least eigenvalue of a symmetric matrix.

If Cholesky's method runs through on `S - shift I` in floating point, that matrix is semidefinite but for an
error of `(k + 1) u` in each of a row's `k` entries (Higham, Accuracy and Stability, theorem 10.3).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import expand, take
from ...._core.numerics import UNIT, roundoff
from ...._kernels.sparse import SparsePattern
from .matrices import Matrix, Sparse

_MOST_DENSE = 4096
_FEW_ENTRIES = 2**16
"""Up to this many in a batch, dense factors are quicker than finding an order for sparse ones."""

_DOMINANT = 0.1
"""With so much left by Gershgorin's discs, a factorisation would gain little."""

_BISECTIONS = 5
"""Of the shift's logarithm, which leaves a factor of 3."""


class _Test(NamedTuple):
    passes: Callable[[Tensor, Tensor], Tensor]
    """From the instances and a shift for each."""
    error: float


def least_eigenvalue(matrix: Matrix, deepest: Tensor | None = None) -> Tensor:
    """For a diagonal of ones, or of zeros in rows that are left out. Entries may be off by a few roundings.

    It looks no further below 0 than `deepest`. What is left then is Gershgorin's bound.
    """
    sums = matrix.magnitudes().row_sums().amax(1)
    least = 2 - sums.clamp(min=1.0) * (1 + roundoff(matrix.longest))
    rows = (least < _DOMINANT).nonzero()[:, 0]
    if len(rows) == 0 or (test := _test(matrix)) is None:
        return least

    def search(rows: Tensor, safe: Tensor, bold: Tensor) -> Tensor:
        """Between two shifts of one sign. Returns the instances on which even the `safe` one fails."""
        passed = test.passes(rows, safe)
        failed, rows, safe, bold = rows[~passed], rows[passed], safe[passed], bold[passed]
        for _ in range(_BISECTIONS if len(rows) else 0):
            middle = safe.sign() * (safe * bold).sqrt()
            passed = test.passes(rows, middle)
            safe, bold = torch.where(passed, middle, safe), torch.where(passed, bold, middle)
        least[rows] = torch.maximum(least[rows], safe - test.error)
        return failed

    ones = torch.ones_like(least[rows])
    rows = search(rows, 2 * test.error * ones, ones)
    if deepest is not None and len(rows):
        safe = -expand(deepest, len(least))[rows].clamp(min=2 * test.error)
        search(rows, safe, torch.full_like(safe, -test.error))
    return least


def _test(matrix: Matrix) -> _Test | None:
    n = matrix.shape[0]
    if isinstance(matrix, Sparse) and len(matrix.values) * n * n > _FEW_ENTRIES:
        below = (matrix.rows > matrix.columns)[0]
        pattern, values = (
            SparsePattern.ordered(matrix.rows[0, below], matrix.columns[0, below], n),
            matrix.values[:, below],
        )
        if pattern is not None:
            return _Test(
                lambda rows, shift: pattern.is_definite((1 - shift)[:, None].expand(-1, n), values[rows]),
                _error(pattern.longest),
            )
    if isinstance(matrix, Sparse) and n > _MOST_DENSE:
        return None

    def passes(rows: Tensor, shift: Tensor) -> Tensor:
        shifted = take(matrix, rows).dense().values.clone()
        shifted.diagonal(dim1=1, dim2=2).copy_(1 - shift[:, None])
        return torch.linalg.cholesky_ex(shifted).info == 0

    return _Test(passes, _error(n))


def _error(longest: int) -> float:
    return 1.01 * (longest + 12) * UNIT * longest
