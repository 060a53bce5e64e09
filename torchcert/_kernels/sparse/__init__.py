"""Symmetric systems that share a pattern, and can be eliminated without pivoting."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..compiling import COMPILED
from ..threads import share_out

Solver = Callable[[Tensor], Tensor]

_MOST_FILL, _MOST_OPERATIONS = 2**25, 2**33
"""Of one sparse factor."""

_MOST_DENSE = 4000

_WORTH_THREADS = 2**22
"""Fewer operations take less time than threads do to start."""

_NO_PIVOT = 1e30
"""What the factorisation puts in place of a pivot of 0."""

_HELD_ENTRIES = 2**22
"""Of all the factors that are held at once."""


class Pattern:
    """Entries at `(first, second)` and mirrored; those in one place add up. It solves densely."""

    def __init__(self, first: Tensor, second: Tensor, size: int) -> None:
        self.first, self.second, self.fill = first, second, size * size

    @staticmethod
    def of(first: Tensor, second: Tensor, order: Tensor) -> "Pattern | None":
        """`None` if it is too large to factorise."""
        if not COMPILED:
            return Pattern(first, second, len(order)) if len(order) <= _MOST_DENSE else None
        return SparsePattern(first.cpu().numpy(), second.cpu().numpy(), order.numpy()).if_affordable()

    @property
    def instances_at_once(self) -> int:
        return max(torch.get_num_threads(), _HELD_ENTRIES // self.fill)

    def solver(self, diagonal: Tensor, values: Tensor) -> Solver:
        matrix, size = torch.diag_embed(diagonal), diagonal.shape[1]
        for places in (self.first * size + self.second, self.second * size + self.first):
            matrix.flatten(1).index_add_(1, places, values)
        scale = diagonal.abs().clamp(min=1.0).rsqrt()
        factors = [
            torch.linalg.lu_factor_ex(own)[:2] for own in matrix.mul_(scale[:, None]).mul_(scale[..., None])
        ]

        def solve(rhs: Tensor) -> Tensor:
            columns = (scale * rhs)[..., None]
            return scale * torch.stack(
                [torch.linalg.lu_solve(*f, own)[:, 0] for f, own in zip(factors, columns)]
            )

        return solve


class SparsePattern(Pattern):
    """It solves on the host, and needs Numba."""

    def __init__(self, first: np.ndarray, second: np.ndarray, order: np.ndarray) -> None:
        from . import elimination

        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        rows, columns = (
            np.maximum(position[first], position[second]),
            np.minimum(position[first], position[second]),
        )
        sources = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[sources], np.arange(len(order) + 1))
        self.matrix = elimination.Matrix(
            *(own.astype(np.uint32) for own in (order, starts, columns[sources], sources))
        )
        self.shape = elimination.analyse(self.matrix, _MOST_FILL)
        counts = np.diff(self.shape.column_starts.astype(np.int64))
        self.fill, self.operations = int(counts.sum()) + len(order), int((counts * counts).sum())

    @staticmethod
    def ordered(first: Tensor, second: Tensor, size: int) -> "SparsePattern | None":
        """In an order that keeps the factor sparse. `None` if it is too large, or without Numba."""
        return _ordered(torch.stack([first, second]).cpu().numpy().tobytes(), size) if COMPILED else None

    def if_affordable(self) -> "SparsePattern | None":
        return self if self.fill <= _MOST_FILL and self.operations <= _MOST_OPERATIONS else None

    @functools.cached_property
    def longest(self) -> int:
        """The most entries that a row and its column of the factor have together."""
        return 1 + int((np.diff(self.shape.row_starts) + np.diff(self.shape.column_starts)).max())

    def is_definite(self, diagonal: Tensor, values: Tensor) -> Tensor:
        """Whether every pivot comes out above 0."""
        pivots = self._factorised(diagonal, values)[2][:, -diagonal.shape[1] :]
        return torch.from_numpy(((pivots > 0) & (pivots < _NO_PIVOT)).all(1)).to(diagonal.device)

    def _factorised(self, diagonal: Tensor, values: Tensor) -> list[np.ndarray]:
        from . import elimination

        arrays = [own.cpu().contiguous().numpy() for own in (diagonal, values)]
        arrays.append(np.empty((len(diagonal), self.fill)))
        share_out(
            lambda *own: elimination.factorise(self.matrix, self.shape, *own),
            arrays,
            self.operations,
            _WORTH_THREADS,
        )
        return arrays

    def solver(self, diagonal: Tensor, values: Tensor, passes: int = 3) -> Solver:
        from . import elimination

        factorised = self._factorised(diagonal, values)

        def solve(rhs: Tensor) -> Tensor:
            found = rhs.to("cpu", copy=True, memory_format=torch.contiguous_format)
            arrays = [*factorised, found.numpy()]
            share_out(
                lambda *own: elimination.solve(self.matrix, self.shape, *own, passes),
                arrays,
                3 * passes * self.fill,
                _WORTH_THREADS,
            )
            return found.to(rhs.device)

        return solve


@functools.lru_cache(maxsize=4)
def _ordered(places: bytes, size: int) -> SparsePattern | None:
    """A training loop keeps its pattern, and a solve meets it many times."""
    from .ordering import minimum_degree

    first, second = np.frombuffer(places, np.int64).reshape(2, -1)
    links = np.unique(np.concatenate([first * size + second, second * size + first]))
    starts = np.searchsorted(links, size * np.arange(size + 1))
    order = minimum_degree(starts, links % size, _MOST_FILL)
    return SparsePattern(first, second, order).if_affordable() if len(order) else None
