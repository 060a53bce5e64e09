"""The Numba back end."""

import torch
from torch import Tensor

from ..._maths.polytope import Polytope
from ..clouds import CloudPasses
from ..fused import FusedKernels
from ..scaling import Cloud
from ..staging.cpu import Workers, launch
from . import clouds
from .launches import ThreadLaunches

_LARGEST_ACTIVE_SET = 1024
"""The kernel changes one constraint at a time. Beyond this dimension a few dense solves are quicker."""


class CpuKernels(FusedKernels):
    launches = ThreadLaunches

    def active_set(
        self, hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
    ) -> tuple[Tensor, Tensor] | None:
        from . import quadratic  # on first use, since it imports Numba itself

        size, n = x.shape
        if n > _LARGEST_ACTIVE_SET:
            return None
        penalty = polytope.l1 or [x.new_zeros(())] * 2
        vectors = x, torch.addcmul(slope, alpha, x), alpha, damping, polytope.lo, polytope.hi, *penalty
        given = quadratic.Arguments(
            size,
            n,
            balanced=polytope.total is not None,
            solver=quadratic.instance_solver().address,
            hessians=hessians.contiguous(),
            vectors=torch.stack(torch.broadcast_tensors(*vectors), 1).contiguous(),
            solved=x.new_empty(size, dtype=torch.int64),
        )
        launch(quadratic.solve_programs, (given,), Workers.for_tasks(size, n * n))
        return given.vectors[:, quadratic.POINT], given.solved > 0

    def lay_out_cloud(self, cloud: Cloud) -> CloudPasses:
        return clouds.lay_out_cloud(cloud)
