"""`CloudPasses` on the CPU: lay the points and the vectors out for the kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...._core.batch import expand
from ...._core.memory import large_empty
from ...._core.numerics import MASKED_LOG, has_exact_products, squared_distance_factors
from ...._core.tuning import NARROW_DIMS
from ...._maths.ordering import spatial_order
from ...clouds import CostSlopes, RowNorms
from ...fused.batches import KINDS
from ...scaling import Cloud
from ...staging.cpu import LANES, Workers, launch
from . import kernels, sweeps
from .pairs import Given, NarrowPairs

_TILE, _LARGEST_TILE = 2**19, 2**23
"""In entries. The first stays in the cache."""

_LEAST_HEIGHT = 512
"""A product with fewer rows spends its time on packing the columns."""

_PAIRS_PER_LAUNCH = 2**29
"""They take about a second, and Ctrl-C is heard between launches."""
_FURTHEST = 1e15
"""Padding that lies further out would overflow a float32 product."""


def lay_out_cloud(cloud: Cloud) -> "Passes":
    x, y, is_root = cloud
    if x.shape[2] > NARROW_DIMS:
        m, x, y = y.shape[1], x.contiguous(), _padded(y.mT).mT.contiguous()
        narrow = (points.clamp(-_FURTHEST, _FURTHEST).float() for points in (x, y))
        return WidePasses(x, y, is_root, m, squared_distance_factors(x, y), squared_distance_factors(*narrow))
    rows = spatial_order(x, LANES)
    columns = rows if torch.equal(x, y) else spatial_order(y, LANES)
    x, y = x.take_along_dim(rows[..., None], 1), y.take_along_dim(columns[..., None], 1)
    return NarrowPasses(x, _padded(y.mT), is_root, y.shape[1], rows, columns)


@dataclass(frozen=True)
class Passes(ABC):
    x: Tensor
    y: Tensor
    is_root: bool
    m: int

    def column_sums(
        self, logits: Tensor, reg: Tensor, mass: Tensor, dtype: torch.dtype, dropped: float
    ) -> tuple[RowNorms, Tensor]:
        return self._sums(kernels.column_sums, self._given(logits, reg, dropped), mass, dtype)

    def float32_sweep(
        self, logits: Tensor, reg: Tensor, mass: Tensor, dropped: float
    ) -> tuple[RowNorms, Tensor]:
        specialisation = self._variant()
        kernel = (
            kernels.column_sums if specialisation.dims is None or specialisation.is_root else sweeps.sweep
        )
        return self._sums(kernel, self._given(logits, reg, dropped), mass, torch.float32)

    def row_means(
        self, logits: Tensor, reg: Tensor, plain: Tensor, costed: Tensor, dtype: torch.dtype, dropped: float
    ) -> tuple[Tensor, Tensor]:
        given = self._given(logits, reg, dropped)
        means = logits.new_empty(2, given.size, given.end)
        own = kernels.Means(self._columns(plain), self._columns(costed), *means)
        self._run(kernels.row_means, given, own, dtype)
        return self._given_rows(own.of_plain), self._given_rows(own.of_costed)

    @abstractmethod
    def point_gradients(
        self, logits: Tensor, reg: Tensor, slopes: CostSlopes, dropped: float
    ) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _launches(self, given: Given, dtype: torch.dtype) -> Iterator[Given]: ...

    @abstractmethod
    def _variant(self) -> kernels.Specialisation: ...

    def _rows(self, vector: Tensor) -> Tensor:
        return vector

    def _columns(self, vector: Tensor, filler: float = 0.0) -> Tensor:
        return _padded(vector, filler)

    def _given_rows(self, values: Tensor) -> Tensor:
        return values

    def _given_columns(self, values: Tensor) -> Tensor:
        return values[:, : self.m]

    def _given(self, logits: Tensor, reg: Tensor, dropped: float) -> Given:
        (n, dims), size, logits = self.x.shape[1:], len(logits), self._columns(logits, MASKED_LOG)
        parts = -(-Workers.for_tasks(size * n, self.m).threads // size)
        return Given(size, parts, 0, n, logits.shape[1], dims, self.x, self.y, None, logits, reg, dropped)

    def _sums(
        self, kernel: Callable[..., None], given: Given, mass: Tensor, dtype: torch.dtype
    ) -> tuple[RowNorms, Tensor]:
        tops, norms = given.logits.new_empty(2, given.size, given.end)
        sums = given.logits.new_zeros(given.size, given.parts, given.width)
        self._run(kernel, given, kernels.Sums(self._rows(mass), tops, norms, sums), dtype)
        return RowNorms(self._given_rows(tops), self._given_rows(norms)), self._given_columns(sums.sum(1))

    def _slopes(self, slopes: CostSlopes, in_x: Tensor | None, in_y: Tensor | None) -> kernels.Slopes:
        rows = self._rows(slopes.mass), self._rows(slopes.rows)
        return kernels.Slopes(*rows, self._columns(slopes.columns), slopes.bend, in_x, in_y)

    def _run(self, kernel: Callable[..., None], given: Given, own: Any, dtype: torch.dtype) -> None:
        for part in self._launches(given, dtype):
            self._launch(kernel, part, own, dtype)

    def _launch(self, kernel: Callable[..., None], given: Given, own: Any, dtype: torch.dtype) -> None:
        workers = Workers.for_tasks(given.size * given.parts, given.end * self.m)
        launch(kernel, (given, own), workers, self._variant(), KINDS[dtype])


@dataclass(frozen=True)
class NarrowPasses(Passes):
    row_order: Tensor
    column_order: Tensor

    def point_gradients(
        self, logits: Tensor, reg: Tensor, slopes: CostSlopes, dropped: float
    ) -> tuple[Tensor, Tensor]:
        given = self._given(logits, reg, dropped)
        in_x = logits.new_empty(given.size, given.end, given.dims)
        in_y = logits.new_zeros(given.size, given.parts * given.dims, given.width)
        self._run(kernels.point_gradients, given, self._slopes(slopes, in_x, in_y), torch.float64)
        return self._given_rows(in_x), self._given_columns(in_y.unflatten(1, (given.parts, -1)).sum(1).mT)

    def _launches(self, given: Given, dtype: torch.dtype) -> Iterator[Given]:
        """Whole bands at a time, so that each pass skips the same pairs."""
        bands = given.parts * NarrowPairs.band
        height = bands * (1 + _PAIRS_PER_LAUNCH // (given.size * given.width * bands))
        for first in range(0, given.end, height):
            yield given._replace(first=first, end=min(first + height, given.end))

    def _variant(self) -> kernels.Specialisation:
        return kernels.Specialisation(self.x.shape[2], self.is_root)

    def _rows(self, vector: Tensor) -> Tensor:
        return vector.take_along_dim(self.row_order, 1)

    def _columns(self, vector: Tensor, filler: float = 0.0) -> Tensor:
        return _padded(vector.take_along_dim(self.column_order, 1), filler)

    def _given_rows(self, values: Tensor) -> Tensor:
        return _unsorted(values, self.row_order)

    def _given_columns(self, values: Tensor) -> Tensor:
        return _unsorted(values[:, : self.m], self.column_order)


@dataclass(frozen=True)
class WidePasses(Passes):
    factors: tuple[Tensor, Tensor]
    float32_factors: tuple[Tensor, Tensor]

    def point_gradients(
        self, logits: Tensor, reg: Tensor, slopes: CostSlopes, dropped: float
    ) -> tuple[Tensor, Tensor]:
        given, own = self._given(logits, reg, dropped), self._slopes(slopes, None, None)
        x, y = (expand(torch.nn.functional.pad(p, (0, 1), value=1.0), given.size) for p in (self.x, self.y))
        of_y, of_x = x.new_empty(x.shape), y.new_zeros(y.shape)
        for part in self._launches(given, torch.float64):
            self._launch(kernels.point_gradients, part, own, torch.float64)
            of_y[:, part.first : part.end] = part.tile @ y
            of_x.baddbmm_(part.tile.mT, x[:, part.first : part.end])
        in_x, in_y = (p[..., :-1] * sums[..., -1:] - sums[..., :-1] for p, sums in ((x, of_y), (y, of_x)))
        return in_x, self._given_columns(in_y)

    def _launches(self, given: Given, dtype: torch.dtype) -> Iterator[Given]:
        is_single = dtype == torch.float32 and has_exact_products(self.x.device)
        left, right = (
            expand(own, given.size) for own in (self.float32_factors if is_single else self.factors)
        )
        row = given.size * given.width
        height = min(given.end, max(1, _TILE // row, min(_LEAST_HEIGHT, _LARGEST_TILE // row)))
        memory = large_empty(left, (height * row,), left.dtype)
        for first in range(0, given.end, height):
            band = left[:, first : first + height]
            tile = torch.bmm(band, right, out=memory[: band.shape[1] * row].view(*band.shape[:2], -1))
            yield given._replace(first=first, end=first + band.shape[1], tile=tile)

    def _variant(self) -> kernels.Specialisation:
        return kernels.Specialisation(None, self.is_root)


def _padded(values: Tensor, filler: float = 0.0) -> Tensor:
    return torch.nn.functional.pad(values, (0, -values.shape[-1] % LANES), value=filler).contiguous()


def _unsorted(values: Tensor, order: Tensor) -> Tensor:
    places = order.view(*order.shape, *[1] * (values.dim() - 2)).expand(values.shape)
    return values.new_empty(values.shape).scatter_(1, places, values)
