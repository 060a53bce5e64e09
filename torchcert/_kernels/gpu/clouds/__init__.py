"""Point clouds on a GPU: their stored cost, and the `CloudPasses` of a streamed one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._core.batch import batch_size
from ...._core.report import BackendRetired
from ...clouds import CostSlopes, RowNorms
from ...scaling import Cloud
from ...staging.gpu import Blocks, card_of, prepare
from ..guard import guarded, require_tested
from . import kernels

_LANES, _BLOCKS_PER_PROCESSOR = 128, 8
_LEAST_RUN = 64
"""Of the other side's points, for one block."""


def distances(cloud: Cloud) -> Tensor:
    size = batch_size(cloud[:2])
    cost = cloud.x.new_empty(size, cloud.x.shape[1], cloud.y.shape[1], dtype=torch.float64)
    _Side(cloud.y, cloud.x, size).launch(kernels.write_costs, cost, (), cloud.is_root)
    return cost


def pull_back_distances(cloud: Cloud, slopes: Tensor) -> tuple[Tensor, Tensor]:
    size, dims = batch_size(cloud[:2], [slopes]), cloud.x.shape[2]
    in_x, in_y = (
        _Side(own, other, size)
        .parts(kernels.stored_gradient, dims, (kernels.Stored(seen),), cloud.is_root)
        .sum(1)
        .mT
        for own, other, seen in ((cloud.x, cloud.y, slopes), (cloud.y, cloud.x, slopes.mT))
    )
    return in_x, in_y


class _Side(NamedTuple):
    """The lanes hold the `own` points."""

    own: Tensor
    other: Tensor
    size: int

    def parts(self, body: Callable[..., None], rows: int, records: tuple, *choices: Any) -> Tensor:
        """So many `rows` of results for each point, from each run of the other side."""
        out = self.own.new_empty(self.size, self._runs() * rows, self.own.shape[1], dtype=torch.float64)
        self.launch(body, out, records, *choices)
        return out.unflatten(1, (-1, rows))

    def launch(self, body: Callable[..., None], out: Tensor, records: tuple, *choices: Any) -> None:
        (_, count, dims), runs = self.own.shape, self._runs()
        given = kernels.Pairs(self.size, count, self.other.shape[1], dims, runs, self.own, self.other, out)
        launch = prepare(
            card_of(out.device), body, (given, *records), Blocks(runs * self._blocks(), _LANES), *choices
        )
        require_tested(launch.kernel)
        launch.enqueue(None, None)

    def _blocks(self) -> int:
        return self.size * -(-self.own.shape[1] // _LANES)

    def _runs(self) -> int:
        wanted = _BLOCKS_PER_PROCESSOR * card_of(self.own.device).processors // self._blocks()
        return max(1, min(wanted, self.other.shape[1] // _LEAST_RUN))


@dataclass
class Passes:
    """They leave no pair out, and work in float64 whatever they are asked."""

    cloud: Cloud
    latest: tuple[Tensor, Tensor, RowNorms] | None = None
    """A kernel's logits, `reg` and norms. It is asked for several products in a row."""

    @classmethod
    def of(cls, cloud: Cloud) -> "Passes":
        """Neighbouring lanes read neighbouring numbers."""
        return cls(Cloud(cloud.x.mT.contiguous().mT, cloud.y.mT.contiguous().mT, cloud.is_root))

    def column_sums(
        self, logits: Tensor, reg: Tensor, mass: Tensor, dtype: torch.dtype, dropped: float
    ) -> tuple[RowNorms, Tensor]:
        norms, exponents = self._norms(logits, reg)
        weights = mass / norms.sums
        return norms, self._add_up(exponents, weights, weights, holds_rows=False)[:, 0]

    def float32_sweep(
        self, logits: Tensor, reg: Tensor, mass: Tensor, dropped: float
    ) -> tuple[RowNorms, Tensor]:
        return self.column_sums(logits, reg, mass, torch.float32, dropped)

    def row_means(
        self, logits: Tensor, reg: Tensor, plain: Tensor, costed: Tensor, dtype: torch.dtype, dropped: float
    ) -> tuple[Tensor, Tensor]:
        norms, exponents = self._norms(logits, reg)
        means = self._add_up(exponents, plain, costed, holds_rows=True) / norms.sums[:, None]
        return means[:, 0], means[:, 1]

    def point_gradients(
        self, logits: Tensor, reg: Tensor, slopes: CostSlopes, dropped: float
    ) -> tuple[Tensor, Tensor]:
        norms, exponents = self._norms(logits, reg)
        own, dims = kernels.Slopes(slopes.mass / norms.sums, *slopes[1:]), self.cloud.x.shape[2]
        in_x, in_y = (
            self._parts(kernels.streamed_gradient, dims, (exponents, own), holds_rows).sum(1).mT
            for holds_rows in (True, False)
        )
        return in_x, in_y

    def cost_products(self, vector: Tensor) -> Tensor:
        """At an infinite temperature, every entry of the kernel is exactly 1."""
        logits, tops = (vector.new_zeros(1, points.shape[1]) for points in (self.cloud.y, self.cloud.x))
        flat = kernels.Exponents(logits, vector.new_full((1,), torch.inf), tops)
        return self._add_up(flat, vector, vector, holds_rows=True)[:, 1]

    def _norms(self, logits: Tensor, reg: Tensor) -> tuple[RowNorms, kernels.Exponents]:
        if self.latest is None or self.latest[0] is not logits or self.latest[1] is not reg:
            tops = self._parts(kernels.find_tops, 1, (kernels.Exponents(logits, reg, None),)).amax((1, 2))
            ones = torch.ones_like(logits)
            sums = self._add_up(kernels.Exponents(logits, reg, tops), ones, ones, holds_rows=True)[:, 0]
            self.latest = logits, reg, RowNorms(tops, sums)
        return self.latest[2], kernels.Exponents(logits, reg, self.latest[2].top)

    def _add_up(
        self, exponents: kernels.Exponents, plain: Tensor, costed: Tensor, *, holds_rows: bool
    ) -> Tensor:
        return self._parts(kernels.add_up, 2, (exponents, kernels.Factors(plain, costed)), holds_rows).sum(1)

    def _parts(self, body: Callable[..., None], rows: int, records: tuple, *holds_rows: bool) -> Tensor:
        (x, y, is_root), size = self.cloud, batch_size(self.cloud[:2], *records)
        side = _Side(y, x, size) if holds_rows == (False,) else _Side(x, y, size)
        found = guarded("cuda", lambda: side.parts(body, rows, records, is_root, *holds_rows), lambda: False)
        if found is None:
            raise BackendRetired
        return found
