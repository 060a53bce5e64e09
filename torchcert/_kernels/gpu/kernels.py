"""The CUDA back end."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .. import load_triton
from ..fused import FusedKernels
from ..fused.batches import Shape
from ..interface import Found
from ..scaling import Cloud, ScalingGiven
from ..tasks import BarrierFound, BarrierGiven, GameReport, GameTask, Limits, ScalingReport, ScalingTask
from . import checks, clouds
from .guard import guarded, require_tested
from .launches import BlockLaunches

_WIDEST_PASSES = 64
"""In more dimensions, matrix products give the distances quicker, though they go through memory."""


class GpuKernels(FusedKernels):
    launches = BlockLaunches

    def guarded(self, work: Callable[[], Found], check: Callable[[], bool]) -> Found | None:
        return guarded("cuda", work, check)

    def small_like(self, size: int, n: int, m: int, device: torch.device) -> tuple[int, int, int]:
        return BlockLaunches(device, Limits(0, 0)).small_like(Shape(size, n, m))

    def _small_sides(self, matrices: Tensor) -> tuple[int, int]:
        _, n, m = matrices.shape
        return self.small_like(1, n, m, matrices.device)[1:]

    def solve_scaling(
        self, given: ScalingGiven, task: ScalingTask, dtype: torch.dtype
    ) -> tuple[Tensor, ScalingReport] | None:
        if isinstance(cost := given.cost, Cloud):
            return None if (triton := load_triton()) is None else triton.solve_scaling(given, task, dtype)
        solve = partial(super().solve_scaling, dtype=dtype)
        return self.guarded(
            lambda: solve(given, task),
            lambda: checks.check_scaling(solve, given, self._small_sides(cost)),
        )

    def solve_game(
        self, matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
    ) -> tuple[Tensor, Tensor, GameReport] | None:
        solve = super().solve_game
        return self.guarded(
            lambda: solve(matrix, row_mask, col_mask, row, col, task),
            lambda: checks.check_game(solve, matrix, self._small_sides(matrix)),
        )

    def solve_correlated(self, given: BarrierGiven) -> BarrierFound | None:
        solve, (_, deviations, _) = super().solve_correlated, given.gains.shape
        sides = self.small_like(1, 1, deviations, given.gains.device)[1:]
        return self.guarded(
            lambda: solve(given),
            lambda: checks.check_correlated(solve, given.gains, sides),
        )

    def lay_out_cloud(self, cloud: Cloud) -> clouds.Passes | None:
        def lay_out() -> clouds.Passes:
            require_tested((clouds.Passes, cloud.is_root, cloud.x.device))
            return clouds.Passes.of(cloud)

        if cloud.x.shape[2] > _WIDEST_PASSES:
            return None
        return self.guarded(lay_out, lambda: checks.check_passes(self, cloud))

    def apply_cloud(self, cloud: Cloud, vector: Tensor) -> Tensor | None:
        passes = self.lay_out_cloud(cloud)
        return None if passes is None else passes.cost_products(vector)

    def distances(self, cloud: Cloud) -> Tensor | None:
        return self.guarded(lambda: clouds.distances(cloud), lambda: checks.check_distances(self, cloud))

    def pull_back_distances(self, cloud: Cloud, slopes: Tensor) -> tuple[Tensor, Tensor] | None:
        return self.guarded(
            lambda: clouds.pull_back_distances(cloud, slopes),
            lambda: checks.check_slopes(self, cloud, slopes),
        )
