"""The kernels that the CPU and the GPU share, in the language of `staging/`."""

import torch
from torch import Tensor

from ..interface import Kernels
from ..scaling import Marginal, ScalingGiven
from ..tasks import (
    AssignmentGiven,
    BarrierFound,
    BarrierGiven,
    DivergenceFound,
    DivergenceTerms,
    Fallback,
    GameGiven,
    GameReport,
    GameSeeds,
    GameTask,
    KernelGradient,
    KernelResult,
    Limits,
    MarketGiven,
    MarketSeeds,
    Outcomes,
    PlanSeeds,
    ProgramGiven,
    ProgramSeeds,
    ScalingReport,
    ScalingTask,
    TransportGiven,
    TreeGiven,
    TreeSeeds,
)
from . import assignment, correlated, divergence, game, market, program, transport, tree
from .batches import KINDS, Launches, Shape
from .game import kernel as game_search
from .scaling import kernel as scaling_search


class FusedKernels(Kernels):
    is_fused = True
    launches: type[Launches]

    def certify_transport(
        self, given: TransportGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult:
        return transport.certify_transport(self.launches(given.tol.device, limits), given, size, dtype)

    def certify_game(self, given: GameGiven, size: int, dtype: torch.dtype, limits: Limits) -> KernelResult:
        return game.certify_game(self.launches(given.tol.device, limits), given, size, dtype)

    def certify_market(
        self, given: MarketGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult:
        return market.certify_market(self.launches(given.tol.device, limits), given, size, dtype)

    def certify_assignment(
        self, given: AssignmentGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult:
        return assignment.certify_assignment(self.launches(given.tol.device, limits), given, size, dtype)

    def certify_program(
        self, given: ProgramGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult:
        return program.certify_program(self.launches(given.tol.device, limits), given, size, dtype)

    def pull_back_program(
        self, given: ProgramGiven, seeds: ProgramSeeds, size: int, limits: Limits
    ) -> KernelGradient:
        return program.pull_back_program(self.launches(given.tol.device, limits), given, seeds, size)

    def certify_tree(
        self, sides: tree.Sides, given: TreeGiven, size: int, dtype: torch.dtype, limits: Limits
    ) -> KernelResult:
        return tree.certify_tree(self.launches(given.tol.device, limits), sides, given, size, dtype)

    def pull_back_tree(
        self, sides: tree.Sides, given: TreeGiven, seeds: TreeSeeds, size: int, limits: Limits
    ) -> KernelGradient:
        return tree.pull_back_tree(self.launches(given.tol.device, limits), sides, given, seeds, size)

    def combine_terms(self, terms: DivergenceTerms, size: int) -> tuple[Outcomes, DivergenceFound]:
        return divergence.combine_terms(
            self.launches(terms.unit.device, Limits(0, 0, fallback=Fallback.NAN)), terms, size
        )

    def pull_back_plan(self, seeds: PlanSeeds, size: int, limits: Limits) -> KernelGradient:
        return transport.pull_back_plan(self.launches(seeds.status.device, limits), seeds, size)

    def pull_back_game(self, seeds: GameSeeds, size: int, limits: Limits) -> KernelGradient:
        return game.pull_back_game(self.launches(seeds.status.device, limits), seeds, size)

    def pull_back_market(self, seeds: MarketSeeds, size: int, limits: Limits) -> KernelGradient:
        return market.pull_back_market(self.launches(seeds.status.device, limits), seeds, size)

    def solve_scaling(
        self, given: ScalingGiven, task: ScalingTask, dtype: torch.dtype
    ) -> tuple[Tensor, ScalingReport] | None:
        cost, a, b, reference, g, rows, *_ = given
        if not isinstance(cost, Tensor) or rows != Marginal.EXACT or given.is_symmetric:
            return None
        reports = g.new_empty(len(g), len(ScalingReport._fields))
        own = scaling_search.Arguments(cost, a, b, reference, _fresh(g), torch.stack(task, 1), reports)
        shape, choices = Shape(len(g), *cost.shape[1:]), (KINDS[dtype], given.columns == Marginal.PENALISED)
        self._for_search(task.budget).solve_all(scaling_search.solve_scaling, shape, (own,), *choices)
        return own.g, ScalingReport(*reports.unbind(1))

    def solve_game(
        self, matrix: Tensor, row_mask: Tensor, col_mask: Tensor, row: Tensor, col: Tensor, task: GameTask
    ) -> tuple[Tensor, Tensor, GameReport] | None:
        reports, tasks = row.new_empty(len(row), len(GameReport._fields)), torch.stack(task, 1)
        own = game_search.Arguments(matrix, row_mask, col_mask, _fresh(row), _fresh(col), tasks, reports)
        self._for_search(task.budget).solve_all(
            game_search.solve_game, Shape(len(row), *matrix.shape[1:]), (own,)
        )
        return own.row, own.col, GameReport(*reports.unbind(1))

    def solve_correlated(self, given: BarrierGiven) -> BarrierFound | None:
        size, deviations, profiles = given.gains.shape
        found = BarrierFound(given.duals.new_empty(size, deviations), given.budget.new_empty(size))
        self._for_search(given.budget).solve_all(
            correlated.solve_correlated, Shape(size, profiles, deviations), (given, found), in_teams=False
        )
        return found

    def _for_search(self, budget: Tensor) -> Launches:
        """Each instance has a budget of its own, and a GPU need not wait to hear the largest."""
        most = int(budget.max()) if self.launches.is_on_host else 2**62
        return self.launches(budget.device, Limits(most, most))


def _fresh(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
