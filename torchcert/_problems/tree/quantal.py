"""Hand a batch of trees with two temperatures to a kernel, forward or backward."""

import torch
from torch import Tensor

from ... import _kernels
from ..._core.batch import batch_size
from ..._core.records import map_tensors
from ..._core.settings import Settings
from ..._driver.certificate import Outcome
from ..._kernels.tasks import Ending, Limits, TreeGiven, TreeSeeds
from ..._ops.certified import Fused, Pulled
from ..fused import as_outcome, as_pulled, backward_limits, limits
from ..rehearsal import Numbers
from .certifier import TreePlayer, certify_policies
from .problem import KERNEL_BUDGET
from .rare import BEARABLE, SHARP, UnitGame
from .records import Cotangents, Inputs, Solution, StaticOptions
from .structure import Structure

_STEP = 1e-4
"""Of the differences that a GPU's first gradient is checked by."""


def solve_quantal(
    kernels: _kernels.Kernels,
    structure: Structure,
    inputs: Inputs,
    size: int,
    settings: Settings,
    static: StaticOptions,
) -> Fused[Inputs, Solution] | None:
    """The driver starts afresh on what the kernel leaves."""
    given, most = _given(inputs, static), limits(settings, inputs.tol, KERNEL_BUDGET)
    certified = kernels.guarded(
        lambda: kernels.certify_tree(structure.levels, given, size, settings.dtype, most),
        lambda: _Rehearsal(kernels, structure, inputs, static, settings.dtype).solves(),
    )
    return None if certified is None else as_outcome(certified, Solution(*certified.found), lambda _: inputs)


def pull_back_quantal(
    kernels: _kernels.Kernels,
    structure: Structure,
    inputs: Inputs,
    outcome: Outcome[Solution],
    cotangents: Cotangents,
    settings: Settings,
    static: StaticOptions,
) -> Pulled | None:
    if cotangents.exploitability is not None:
        return None
    solution, status = outcome.solution, outcome.status
    given = _given(inputs._replace(init_row=solution.row_policy, init_col=solution.col_policy), static)
    seeds, most = TreeSeeds(status, *cotangents[:5]), backward_limits(settings, status)
    found = kernels.guarded(
        lambda: kernels.pull_back_tree(structure.levels, given, seeds, batch_size(seeds), most),
        lambda: _Rehearsal(kernels, structure, inputs, static, settings.dtype).pulls_back(seeds),
    )
    return as_pulled(found)


def _given(inputs: Inputs, static: StaticOptions) -> TreeGiven:
    bearable = SHARP if static.learns_temperature else BEARABLE
    return TreeGiven(*inputs[:5], inputs.init_row, inputs.init_col, static.roundings, bearable)


class _Rehearsal:
    """On first use, a GPU's kernels must agree with torch's on the host, on this tree with mild payoffs."""

    def __init__(
        self,
        kernels: _kernels.Kernels,
        structure: Structure,
        like: Inputs,
        static: StaticOptions,
        dtype: torch.dtype,
    ) -> None:
        self.kernels, self.levels = kernels, structure.levels
        self.like, self.static, self.dtype = like, static, dtype
        self.numbers, self.device = Numbers(), like.tol.device
        ones, payoffs = self.numbers.each(1.0), self.numbers.random(like.payoffs.shape[1])
        self.inputs = Inputs._make(
            [payoffs, ones, ones, ones * torch.nan, *(own.cpu() for own in like[4:11]), None, None]
        )
        self.form = self.inputs.form(static)
        legal = [ones.bool()[:, None].expand(-1, tree.size) for tree in self.form.trees]
        rows, cols = (TreePlayer(own, ones[:, None], True, tree) for own, tree in zip(legal, self.form.trees))
        self.players = rows, cols
        self.policies = self._equilibrium(payoffs)

    def solves(self) -> bool:
        guesses = [None if own is None else own.new_ones(1, own.shape[1]) for own in self.like[11:]]
        given = self._given(self.inputs)._replace(init_row=guesses[0], init_col=guesses[1])
        certified = self.kernels.certify_tree(self.levels, given, 2, self.dtype, Limits(500, 500))
        if certified is None or certified.endings != {Ending.CONVERGED}:
            return False
        exact = certify_policies(
            self.form, self.inputs.payoffs, self.players, self.policies, self.static.roundings
        )
        holds = (certified.outcomes.lower.cpu() <= exact.upper) & (
            exact.lower <= certified.outcomes.upper.cpu()
        )
        return bool(holds.all()) and torch.allclose(
            certified.found.row.cpu().double(), exact.solution.row, atol=1e-3
        )

    def pulls_back(self, like: TreeSeeds) -> bool:
        seeds = map_tensors(lambda own: self.numbers.random(*own.shape[1:]).to(own.dtype), like)
        seeds = seeds._replace(status=torch.zeros(2, dtype=torch.int64, device="cpu"))
        row, col = (own.to(self.dtype) for own in self.policies)
        given = self._given(self.inputs._replace(init_row=row, init_col=col))
        found = self.kernels.pull_back_tree(
            self.levels, given, map_tensors(lambda own: own.to(self.device), seeds), 2, Limits(500, 500)
        )
        if found is None or found.left is not None:
            return False
        payoffs, direction = self.inputs.payoffs, self.numbers.random(self.inputs.payoffs.shape[1])
        expected = (
            self._loss(payoffs + _STEP * direction, seeds) - self._loss(payoffs - _STEP * direction, seeds)
        ) / (2 * _STEP)
        return torch.allclose(
            (found.gradient.payoffs.cpu() * direction).sum(1), expected, rtol=1e-2, atol=1e-4
        )

    def _loss(self, payoffs: Tensor, seeds: TreeSeeds) -> Tensor:
        found = certify_policies(self.form, payoffs, self.players, self._equilibrium(payoffs), 0)
        pairs = zip((found.value, *found.solution), seeds[1:])
        terms = [(own * seed).view(2, -1).sum(1) for own, seed in pairs if seed is not None]
        return torch.stack(terms).sum(0)

    def _equilibrium(self, payoffs: Tensor) -> tuple[Tensor, Tensor]:
        """So warm a game is solved by replying in turn."""
        game = UnitGame(self.form, self.form.chance * payoffs, self.players)
        row, col = (own.uniform() for own in self.players)
        for _ in range(25):
            row = game.reply(game.plans((row, col)), 0)
            col = game.reply(game.plans((row, col)), 1)
        return row, col

    def _given(self, inputs: Inputs) -> TreeGiven:
        inputs = inputs._replace(payoffs=inputs.payoffs.to(self.like.payoffs.dtype))
        return _given(map_tensors(lambda own: own.to(self.device), inputs), self.static)
