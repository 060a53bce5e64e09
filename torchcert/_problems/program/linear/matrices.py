"""Dense and sparse matrices behind one interface. Vectors are `(batch, length)`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...._core.batch import batch_size, expand
from ...._core.numerics import left_product, right_product

_MOST_PAIRS = 2**25
"""Of the products that make up the Gram matrices of a batch."""


@dataclass(frozen=True)
class Matrix(ABC):
    values: Tensor
    """With a row per instance, or one that the batch shares."""
    shape: tuple[int, int]
    longest: int
    """The most entries in a row or a column."""

    @abstractmethod
    def times(self, vector: Tensor) -> Tensor: ...

    @abstractmethod
    def transposed(self) -> "Matrix": ...

    @abstractmethod
    def scaled(self, rows: Tensor, columns: Tensor) -> Self: ...

    @abstractmethod
    def row_maxima(self) -> Tensor:
        """Of entries that are not negative."""

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def symmetric(self) -> "Matrix":
        """The mean of the matrix and its transpose."""

    @abstractmethod
    def gram(self) -> "Matrix | None":
        """The products of its rows, unless they are too many."""

    @abstractmethod
    def dense(self) -> "Dense": ...

    @abstractmethod
    def sparse(self) -> "Sparse":
        """With an entry wherever some instance has one."""

    def transposed_times(self, vector: Tensor) -> Tensor:
        return self.transposed().times(vector)

    def magnitudes(self) -> Self:
        return replace(self, values=self.values.detach().abs())

    def detached(self) -> Self:
        return replace(self, values=self.values.detach())

    @property
    def longest_row(self) -> int:
        return min(self.longest, self.shape[1])

    def squares(self) -> Self:
        return replace(self, values=self.values.square())

    def largest_terms(self, vector: Tensor) -> Tensor:
        """Like `times` with a maximum for the sum, for entries that are not negative."""
        return self.scaled(vector.new_ones(1, self.shape[0]), vector).row_maxima()

    def row_sums(self) -> Tensor:
        return self.times(self.values.new_ones(1, self.shape[1]))


@dataclass(frozen=True)
class Dense(Matrix):
    @classmethod
    def of(cls, values: Tensor) -> "Dense":
        rows, columns = values.shape[1:]
        return cls(values, (rows, columns), max(rows, columns))

    def times(self, vector: Tensor) -> Tensor:
        return right_product(self.values, vector)

    def transposed_times(self, vector: Tensor) -> Tensor:
        return left_product(vector, self.values)

    def transposed(self) -> "Dense":
        return Dense.of(self.values.mT)

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        return replace(self, values=self.values * rows[:, :, None] * columns[:, None])

    def row_maxima(self) -> Tensor:
        return self.values.amax(2) if self.shape[1] else self.values.sum(2)

    def diagonal(self) -> Tensor:
        return self.values.diagonal(dim1=1, dim2=2)

    def symmetric(self) -> "Dense":
        return Dense.of((self.values + self.values.mT) / 2)

    def gram(self) -> "Dense":
        return Dense.of(self.values @ self.values.mT)

    def dense(self) -> "Dense":
        return self

    def sparse(self) -> "Sparse":
        rows, columns = self.values.any(0).nonzero().unbind(1)
        return Sparse.of(self.values[:, rows, columns], rows, columns, self.shape)


@dataclass(frozen=True)
class Sparse(Matrix):
    """The batch shares its places, which are distinct."""

    rows: Tensor
    columns: Tensor
    """`(1, entries)`"""

    @classmethod
    def of(cls, values: Tensor, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> "Sparse":
        longest = max(int(torch.bincount(own, minlength=1).max()) for own in (rows, columns))
        return cls(values, shape, longest, rows[None], columns[None])

    @classmethod
    def summed(cls, values: Tensor, rows: Tensor, columns: Tensor, side: int) -> "Sparse":
        """A square one, from entries that add up where they share a place."""
        places, slots = (rows * side + columns).unique(return_inverse=True)
        return cls.of(_added(values, slots[None], len(places)), places // side, places % side, (side, side))

    @classmethod
    def zeros(cls, like: Tensor, rows: int, columns: int) -> "Sparse":
        nowhere = like.new_zeros(1, 0, dtype=torch.int64)
        return cls(like.new_zeros(1, 0), (rows, columns), 0, nowhere, nowhere)

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> "Sparse":
        places = torch.arange(n := diagonal.shape[1], device=diagonal.device)[None]
        return cls(diagonal, (n, n), 1, places, places)

    def times(self, vector: Tensor) -> Tensor:
        return _added(self.values * _picked(vector, self.columns), self.rows, self.shape[0])

    def transposed(self) -> "Sparse":
        return Sparse(self.values, self.shape[::-1], self.longest, self.columns, self.rows)

    def scaled(self, rows: Tensor, columns: Tensor) -> Self:
        return replace(self, values=self.values * _picked(rows, self.rows) * _picked(columns, self.columns))

    def row_maxima(self) -> Tensor:
        maxima = self.values.new_zeros(len(self.values), self.shape[0])
        return maxima.scatter_reduce_(1, expand(self.rows, len(maxima)), self.values, "amax")

    def diagonal(self) -> Tensor:
        return _added(self.values * (self.rows == self.columns), self.rows, self.shape[0])

    def symmetric(self) -> "Sparse":
        rows, columns = torch.cat([self.rows, self.columns], 1)[0], torch.cat([self.columns, self.rows], 1)[0]
        return Sparse.summed(self.values.repeat(1, 2) / 2, rows, columns, self.shape[0])

    def gram(self) -> "Sparse | None":
        columns, order = self.columns[0].sort()
        counts = torch.bincount(columns, minlength=1)
        if int(counts.square().sum()) * len(self.values) > _MOST_PAIRS:
            return None
        partners = counts[columns]
        left = torch.repeat_interleave(partners)
        turns = torch.arange(len(left), device=left.device) - (partners.cumsum(0) - partners)[left]
        left, right = order[left], order[(counts.cumsum(0) - counts)[columns[left]] + turns]
        products = self.values[:, left] * self.values[:, right]
        return Sparse.summed(products, self.rows[0, left], self.rows[0, right], self.shape[0])

    def dense(self) -> Dense:
        rows, columns = self.shape
        flat = _added(self.values, self.rows * columns + self.columns, rows * columns)
        return Dense.of(flat.view(len(flat), rows, columns))

    def sparse(self) -> "Sparse":
        return self


def stacked(*parts: Matrix) -> Matrix:
    """One above the other. It is sparse if any part with rows is."""
    parts = tuple(part for part in parts if part.shape[0]) or parts[:1]
    if len(parts) == 1:
        return parts[0]
    size = batch_size([part.values for part in parts])
    if all(isinstance(part, Dense) for part in parts):
        return Dense.of(torch.cat([expand(part.values, size) for part in parts], 1))
    lists, heights = [part.sparse() for part in parts], [part.shape[0] for part in parts]
    return Sparse.of(
        torch.cat([expand(own.values, size) for own in lists], 1),
        torch.cat([own.rows[0] + sum(heights[:k]) for k, own in enumerate(lists)]),
        torch.cat([own.columns[0] for own in lists]),
        (sum(heights), parts[0].shape[1]),
    )


def joined(*vectors: Tensor) -> Tensor:
    size = batch_size(vectors)
    return torch.cat([expand(vector, size) for vector in vectors], 1)


def _picked(vector: Tensor, places: Tensor) -> Tensor:
    return vector.gather(1, expand(places, len(vector)))


def _added(values: Tensor, places: Tensor, length: int) -> Tensor:
    return values.new_zeros(len(values), length).scatter_add_(1, expand(places, len(values)), values)
