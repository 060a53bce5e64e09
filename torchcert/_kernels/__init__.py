"""Fused back ends. Most kernels only propose candidates; on the CPU, three also certify theirs."""

import functools
import importlib
import importlib.util
import os
import warnings
from typing import Protocol, cast

import torch
from torch import Tensor

from .._extras import require
from .._maths.polytope import Polytope
from .._maths.tableau import Tableau
from .clouds import CloudPasses
from .scaling import Cloud, ScalingGiven
from .tasks import (
    AssignmentFound,
    AssignmentGiven,
    GameFound,
    GameGiven,
    GameReport,
    GameSeeds,
    GameTask,
    KernelGradient,
    KernelResult,
    Limits,
    PlanSeeds,
    ScalingReport,
    ScalingTask,
    TransportFound,
    TransportGiven,
)

BACKENDS = ("auto", "torch", "numba", "triton")

_OLDEST_TRITON = 3, 4
"""The first that passes named tuples to kernels. It comes with torch 2.8."""

_retired: set[str] = set()


class Kernels(Protocol):
    """A back end's module. Where a function returns `None`, the caller takes the torch path."""

    def certify_transport(
        self, given: TransportGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult[TransportFound] | None:
        """A whole call of entropic transport on a stored cost, in the working `dtype`."""

    def certify_game(
        self, given: GameGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult[GameFound] | None:
        """A whole call of a game."""

    def certify_assignment(
        self, given: AssignmentGiven, size: int, dtype: torch.dtype
    ) -> KernelResult[AssignmentFound] | None:
        """A whole call of an assignment."""

    def pull_back_plan(self, seeds: PlanSeeds, size: int) -> KernelGradient | None:
        """The gradient in the cost through a balanced plan."""

    def pull_back_game(self, seeds: GameSeeds, size: int) -> KernelGradient | None:
        """The gradient in the payoffs through a quantal response equilibrium."""

    def solve_scaling(
        self, given: ScalingGiven, task: ScalingTask[Tensor], dtype: torch.dtype
    ) -> tuple[Tensor, ScalingReport[Tensor]] | None:
        """A whole matrix-scaling search, whose passes over the cost are in `dtype`; returns the new `g`."""

    def solve_game(
        self, matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
    ) -> tuple[Tensor, Tensor, GameReport[Tensor]] | None:
        """A whole solve of games of unit range; returns the new strategies."""

    def pivot(self, tableau: Tableau, merits: Tensor) -> Tableau | None:
        """`Tableau.solve`"""

    def active_set(
        self, hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
    ) -> tuple[Tensor, Tensor] | None:
        """The minimiser of a quadratic model at `x` on a polytope, and for which instances it was found."""

    def lay_out_cloud(self, cloud: Cloud) -> CloudPasses | None:
        """Float64 points, made ready for many passes."""


@functools.cache
def load(backend: str, device: torch.device) -> Kernels | None:
    """The kernels for `backend` on `device`, or `None` for plain torch."""
    if backend == "auto":
        backend = _installed_backend(device)
    if backend == "torch":
        return None
    if backend == "numba":
        require("numba", "fast")
        usable = device.type == "cpu"
    else:
        if _is_too_old(version := require("triton", "triton").__version__):
            raise ImportError(
                f'backend="triton" needs Triton 3.4, which comes with torch 2.8, and not {version}; '
                'upgrade torch, or use backend="auto".'
            )
        usable = device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"
    if not usable:
        home = "cpu" if backend == "numba" else "cuda"
        raise ValueError(
            f"backend={backend!r} runs on {home} tensors, but the inputs are on {device}; "
            'move them, or use backend="auto".'
        )
    if backend in _retired:
        return None
    return cast(Kernels, importlib.import_module(f"{__name__}.{'cpu' if backend == 'numba' else 'gpu'}"))


def has_triton() -> bool:
    try:
        return not _is_too_old(importlib.import_module("triton").__version__)
    except ImportError:
        return False


def retire(backend: str, failure: str, error: Exception) -> None:
    """For the rest of the process, with one warning."""
    _retired.add(backend)
    load.cache_clear()
    warnings.warn(
        f"{failure} ({type(error).__name__}: {str(error).strip()[-300:]}). Plain torch takes over, which is "
        'slower and just as certified. Pass backend="torch" to silence this.',
        RuntimeWarning,
        stacklevel=3,
    )


def _installed_backend(device: torch.device) -> str:
    if device.type == "cpu" and importlib.util.find_spec("numba"):
        return "numba"
    return "triton" if device.type == "cuda" and has_triton() else "torch"


def _is_too_old(version: str) -> bool:
    return tuple(map(int, version.split(".")[:2])) < _OLDEST_TRITON
