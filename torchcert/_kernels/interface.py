"""What a back end can be asked."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from .._maths.polytope import Polytope
from .clouds import CloudPasses
from .scaling import Cloud, ScalingGiven
from .tasks import (
    AssignmentFound,
    AssignmentGiven,
    BarrierFound,
    BarrierGiven,
    DivergenceFound,
    DivergenceTerms,
    GameFound,
    GameGiven,
    GameGradient,
    GameReport,
    GameSeeds,
    GameTask,
    KernelGradient,
    KernelResult,
    Limits,
    MarketFound,
    MarketGiven,
    MarketGradient,
    MarketSeeds,
    Outcomes,
    PlanGradient,
    PlanSeeds,
    ProgramAdjoint,
    ProgramFound,
    ProgramGiven,
    ProgramSeeds,
    ScalingReport,
    ScalingTask,
    TransportFound,
    TransportGiven,
    TreeFound,
    TreeGiven,
    TreeGradient,
    TreeLevels,
    TreeSeeds,
)

Found = TypeVar("Found")


class Kernels:
    """Where a method returns `None`, the caller takes the torch path."""

    is_fused = False
    """Whether it does whole calls."""

    def guarded(self, work: Callable[[], Found], check: Callable[[], bool]) -> Found | None:
        """`work`, which calls kernels. A GPU trusts each only once it has passed the `check` there."""
        return work()

    def small_like(self, size: int, n: int, m: int, device: torch.device) -> tuple[int, int, int]:
        """The shape of a batch for that check, which gets the same kernels as this one."""
        return size, n, m

    def certify_transport(
        self, given: TransportGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult[TransportFound] | None:
        """A whole call of entropic transport on a stored cost, in the working `dtype`."""

    def certify_game(
        self, given: GameGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult[GameFound] | None:
        """A whole call of a game."""

    def certify_market(
        self, given: MarketGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult[MarketFound] | None:
        """A whole call of a smoothed market with free prices."""

    def certify_assignment(
        self, given: AssignmentGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult[AssignmentFound] | None:
        """A whole call of an assignment."""

    def certify_program(
        self, given: ProgramGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult[ProgramFound] | None:
        """A whole call of a small dense program without an entropy."""

    def pull_back_program(
        self, given: ProgramGiven, seeds: ProgramSeeds, size: int, limits: Limits
    ) -> KernelGradient[ProgramAdjoint] | None:
        """Its adjoint."""

    def certify_tree(
        self,
        sides: tuple[TreeLevels, TreeLevels],
        given: TreeGiven,
        size: int,
        dtype: torch.dtype,
        limits: Limits,
    ) -> KernelResult[TreeFound] | None:
        """A whole call of a game tree with two temperatures."""

    def pull_back_tree(
        self,
        sides: tuple[TreeLevels, TreeLevels],
        given: TreeGiven,
        seeds: TreeSeeds,
        size: int,
        limits: Limits,
    ) -> KernelGradient[TreeGradient] | None:
        """Its gradient in the payoffs."""

    def combine_terms(self, terms: DivergenceTerms, size: int) -> tuple[Outcomes, DivergenceFound] | None:
        """A divergence's outcome."""

    def pull_back_plan(
        self, seeds: PlanSeeds, size: int, limits: Limits
    ) -> KernelGradient[PlanGradient] | None:
        """The gradient in the cost through a plan."""

    def pull_back_game(
        self, seeds: GameSeeds, size: int, limits: Limits
    ) -> KernelGradient[GameGradient] | None:
        """The gradients in the payoffs and the temperatures."""

    def pull_back_market(
        self, seeds: MarketSeeds, size: int, limits: Limits
    ) -> KernelGradient[MarketGradient] | None:
        """The gradient in the valuations."""

    def solve_scaling(
        self, given: ScalingGiven, task: ScalingTask[Tensor], dtype: torch.dtype
    ) -> tuple[Tensor, ScalingReport[Tensor]] | None:
        """A whole matrix-scaling search, whose passes over the cost are in `dtype`; returns the new `g`."""

    def solve_game(
        self, matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
    ) -> tuple[Tensor, Tensor, GameReport[Tensor]] | None:
        """A whole solve of games of unit range; returns the new strategies."""

    def solve_correlated(self, given: BarrierGiven) -> BarrierFound | None:
        """A whole interior-point search for correlated equilibria."""

    def active_set(
        self, hessians: Tensor, slope: Tensor, x: Tensor, alpha: Tensor, damping: Tensor, polytope: Polytope
    ) -> tuple[Tensor, Tensor] | None:
        """The minimiser of a quadratic model at `x` on a polytope, and for which instances it was found."""

    def lay_out_cloud(self, cloud: Cloud) -> CloudPasses | None:
        """Float64 points, made ready for many passes."""

    def apply_cloud(self, cloud: Cloud, vector: Tensor) -> Tensor | None:
        """`C @ vector`, for float64 points."""

    def distances(self, cloud: Cloud) -> Tensor | None:
        """The whole cost in float64, from differences. An entry that is out of range is NaN."""

    def pull_back_distances(self, cloud: Cloud, slopes: Tensor) -> tuple[Tensor, Tensor] | None:
        """The gradients in `x` and `y`, from the `slopes` in that cost."""
