"""The system of a Newton step, `[Q + diag(stiffness), C^T; C, -diag(give)]`, in three ways.

An infinite stiffness holds its variable, and an infinite give drops its row. Both blocks get a little more on
their diagonal, which makes a step a proximal one, so that dependent rows and flat directions do no harm.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import expand
from ...._kernels.sparse import SparsePattern
from ...._maths.linear import Factorised, Map, minimal_residuals
from .matrices import Matrix, Sparse, joined

Solver = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the two parts of a right-hand side to the steps in `x` and in the duals."""

_LARGEST_DENSE, _SPARE = 6000, 16
_LITTLE_WORK = 2**24
"""Up to this `batch side^3`, dense factors are quicker than sparse ones."""
_SPARSE_SLOWNESS = 30
"""Of one operation."""
_HELD_ENTRIES = 2**25
"""Of all the factors that are held at once."""


class Blocks(NamedTuple):
    """The system, scaled so that no entry is much above 1. `Q` comes with a `weight` per instance."""

    Q: Matrix
    weight: Tensor
    C: Matrix
    columns: Tensor
    rows: Tensor
    """The scales of both."""
    upper: Tensor
    lower: Tensor
    """What is added to the diagonal of the first block, and taken from that of the second."""


class System(ABC):
    damping: float
    """The least that it can take."""
    is_direct = True
    entries: int
    """That one instance holds."""

    @property
    def instances_at_once(self) -> int:
        return max(1, _HELD_ENTRIES // self.entries)

    @abstractmethod
    def inverse(self, blocks: Blocks) -> Map: ...

    def solver(
        self, Q: Matrix, weight: Tensor, C: Matrix, stiffness: Tensor, give: Tensor, damping: float
    ) -> Solver:
        columns = (weight * Q.diagonal() + stiffness).clamp(min=1.0).rsqrt()
        sizes = C.squares().times(columns.square()) + give
        rows = torch.where(sizes > 1e-280, sizes, 1.0).rsqrt()
        upper = (stiffness * columns.square()).nan_to_num(1.0) + damping
        lower = (give * rows.square()).nan_to_num(1.0) + damping
        inverse, scale = (
            self.inverse(Blocks(Q, weight, C, columns, rows, upper, lower)),
            joined(columns, rows),
        )

        def solve(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
            found = scale * inverse(scale * joined(first, second))
            return found[:, : Q.shape[0]], found[:, Q.shape[0] :]

        return solve


class DenseSystem(System):
    """By pivoting. Where one side is far longer, only the entries of it with the least diagonal take part."""

    damping = 1e-13

    def __init__(self, Q: Matrix, m: int, equations: int) -> None:
        n = Q.shape[0]
        is_diagonal = isinstance(Q, Sparse) and bool((Q.rows == Q.columns).all())
        self.rows, self.columns = (
            min(m, equations + 2 * n + _SPARE),
            min(n, 2 * m + _SPARE) if is_diagonal else n,
        )
        self.side = self.rows + self.columns
        self.entries = self.side**2 + n * m

    def inverse(self, blocks: Blocks) -> Map:
        Q, weight, C, columns, rows, upper, lower = blocks
        (m, n), whole = C.shape, C.dense().scaled(rows, columns).values
        if self.columns == n:
            first = Q.dense().scaled(weight * columns, columns).values + torch.diag_embed(upper)
            return _condensed(first, whole, lower, self.rows)
        diagonal = upper + weight * columns.square() * Q.diagonal()
        swapped = _condensed(torch.diag_embed(lower), -whole.mT, diagonal, self.columns)
        return lambda rhs: swapped(-rhs.roll(m, 1)).roll(n, 1)


def _condensed(first: Tensor, whole: Tensor, lower: Tensor, count: int) -> Map:
    """The inverse of `[first, whole^T; whole, -diag(lower)]`. All but `count` rows are eliminated first."""
    (m, n), lower = whole.shape[1:], expand(lower, len(whole))
    if count == m:
        return _factorised(first, whole, lower).solve
    kept = lower.topk(count, 1, largest=False).indices
    pulls = lower.reciprocal().scatter(1, kept, 0.0)
    factors = _factorised(
        first + whole.mT @ (pulls[:, :, None] * whole),
        whole.gather(1, kept[:, :, None].expand(-1, -1, n)),
        lower.gather(1, kept),
    )

    def inverse(rhs: Tensor) -> Tensor:
        top, bottom = rhs.split([n, m], 1)
        top = top + ((pulls * bottom)[:, None] @ whole)[:, 0]
        step, duals = factors.solve(joined(top, bottom.gather(1, kept))).split([n, count], 1)
        return joined(step, (pulls * ((step[:, None] @ whole.mT)[:, 0] - bottom)).scatter(1, kept, duals))

    return inverse


def _factorised(first: Tensor, rows: Tensor, lower: Tensor) -> Factorised:
    top = torch.cat([expand(first, len(rows)), rows.mT], 2)
    return Factorised(torch.cat([top, torch.cat([rows, torch.diag_embed(-lower)], 2)], 1))


class SparseSystem(System):
    """On the host and without pivoting, which takes more damping."""

    damping = 1e-9

    def __init__(self, pattern: SparsePattern) -> None:
        self.pattern, self.entries = pattern, 4 * pattern.fill

    @classmethod
    def of(cls, Q: Sparse, C: Sparse) -> "SparseSystem | None":
        below, (m, n) = (Q.rows > Q.columns)[0], C.shape
        places = torch.cat([Q.rows[0, below], n + C.rows[0]]), torch.cat([Q.columns[0, below], C.columns[0]])
        pattern = SparsePattern.ordered(*places, n + m)
        return None if pattern is None else cls(pattern)

    def inverse(self, blocks: Blocks) -> Map:
        Q, weight, C, columns, rows, upper, lower = blocks
        own, values = Q.sparse(), C.scaled(rows, columns).values
        if own.longest:
            own = own.scaled(weight * columns, columns)
            values, upper = joined(own.values[:, (own.rows > own.columns)[0]], values), own.diagonal() + upper
        return self.pattern.solver(joined(upper, -lower), values, passes=1)


class IterativeSystem(System):
    """By products alone."""

    damping, is_direct, entries = 1e-10, False, 1

    def inverse(self, blocks: Blocks) -> Map:
        Q, weight, C, columns, rows, upper, lower = blocks

        def apply(vector: Tensor) -> Tensor:
            step, duals = vector.split(C.shape[::-1], 1)
            x = columns * step
            top = columns * (weight * Q.times(x) + C.transposed_times(rows * duals)) + upper * step
            return joined(top, rows * C.times(x) - lower * duals)

        return lambda rhs: minimal_residuals(apply, rhs)


def systems(Q: Matrix, C: Matrix, equations: int, size: int) -> list[System]:
    """Those that can serve a batch, from the quickest to the most careful."""
    dense, sparse = DenseSystem(Q, C.shape[0], equations), None
    if isinstance(Q, Sparse) and isinstance(C, Sparse) and size * dense.side**3 > _LITTLE_WORK:
        sparse = SparseSystem.of(Q, C)
    if dense.entries > _LARGEST_DENSE**2:
        return [sparse or IterativeSystem()]
    pays = sparse is not None and _SPARSE_SLOWNESS * sparse.pattern.operations < dense.side**3
    return [sparse, dense] if sparse is not None and pays else [dense]
