"""Fused back ends. Most kernels only propose candidates; on the CPU, two also certify theirs."""

import functools
import importlib
import importlib.util
import os
from typing import Protocol, cast

import torch
from torch import Tensor

from .._extras import require
from .._solve.polytope import Polytope
from .tasks import (
    Certified,
    GameFound,
    GameGiven,
    GameGradient,
    GameReport,
    GameSeeds,
    GameTask,
    Limits,
    PlanGradient,
    PlanSeeds,
    ScalingReport,
    ScalingTask,
    TransportFound,
    TransportGiven,
)

BACKENDS = ("auto", "torch", "numba", "triton")


class Kernels(Protocol):
    """A back end's module. Where a function returns `None`, the caller takes the torch path."""

    def certify_transport(
        self, given: TransportGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> Certified[TransportFound] | None:
        """A whole call of entropic transport on a stored cost, in the working `dtype`."""

    def certify_game(
        self, given: GameGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> Certified[GameFound] | None:
        """A whole call of a game."""

    def pull_back_plan(self, seeds: PlanSeeds) -> PlanGradient | None:
        """The gradient in the cost through a balanced plan."""

    def pull_back_game(self, seeds: GameSeeds) -> GameGradient | None:
        """The gradient in the payoffs through a quantal response equilibrium."""

    def solve_scaling(
        self,
        cost: Tensor,
        a: Tensor,
        b: Tensor,
        reference: Tensor,
        g: Tensor,
        task: ScalingTask[Tensor],
        dtype: torch.dtype,
    ) -> tuple[Tensor, ScalingReport[Tensor]] | None:
        """A whole matrix-scaling solve from `g`, with a kernel matrix of `dtype`; returns the new `g`."""

    def solve_game(
        self, matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
    ) -> tuple[Tensor, Tensor, GameReport[Tensor]] | None:
        """A whole solve of games of unit range; returns the new strategies."""

    def active_set(
        self, hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
    ) -> tuple[Tensor, Tensor] | None:
        """The minimiser of a quadratic model at `x` on a polytope, and for which instances it was found."""

    def dense_sweep(self, kernel: Tensor, scaling: Tensor, mass: Tensor) -> tuple[Tensor, Tensor] | None:
        """`z = kernel @ scaling` and `(mass / z) @ kernel`, in one pass over the matrix."""

    def cloud_sweep(
        self, x: Tensor, y: Tensor, root: bool, logits: Tensor, reg: Tensor, mass: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """Each row's `logsumexp`, and the column sums of the plan whose rows have `mass`.

        The cost is the squared distance, or with `root` the distance.
        """


@functools.cache
def load(backend: str, device: torch.device) -> Kernels | None:
    """The kernels for `backend` on `device`, or `None` for plain torch."""
    if backend == "auto":
        backend = "numba" if device.type == "cpu" and importlib.util.find_spec("numba") else "torch"
    if backend == "torch":
        return None
    if backend == "numba":
        require("numba", "fast")
        usable = device.type == "cpu"
    else:
        require("triton", "triton")
        usable = device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"
    if not usable:
        home = "cpu" if backend == "numba" else "cuda"
        raise ValueError(
            f"backend={backend!r} runs on {home} tensors, but the inputs are on {device}; "
            'move them, or use backend="auto".'
        )
    return cast(Kernels, importlib.import_module(f"{__name__}.{'cpu' if backend == 'numba' else 'gpu'}"))
