"""A game tree as the driver sees it. Goals, retries and default tolerances are the matrix game's."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from ... import _kernels
from ..._core import tuning
from ..._core.batch import take, where
from ..._driver.certificate import Certificate
from ..._driver.search import MethodSearch
from ..._kernels import trees
from ..._kernels.tasks import GameTask
from ..._maths.treeplex import SequenceForm
from ..game.nash import NashGame
from ..game.problem import Game, QuantalGame
from ..game.records import Finished
from ..game.search import Attempt
from .certifier import Players, certify_policies
from .conditions import Conditions, System
from .newton import Policies, approach, polish
from .rare import UnitGame, with_rare_replies
from .replies import EntropicSide
from .search import TreeSearch
from .structure import Structure

_TORCH_BUDGET, KERNEL_BUDGET = 100, 1000
"""The steps that cost about as much as following the central path."""

EXACT_BUDGET = 8
"""An exact equilibrium nearly always takes the path, which can use no start. Only a warm start need not."""

EXACT_GAP = 1e-13
"""Over the payoffs' range."""

_ONE_SIDED_GAP = 1e-15
"""With one temperature, errors in seldom reached play, or between like actions, barely show in the gap."""

CROSSOVER_BARRIER = 1e-7
"""Where the simplex method takes over from the central path."""

_POLICY_GAP = 1e-3
"""Of the gap that makes plans accurate: policies count as much at sets that are seldom reached."""


@dataclass(frozen=True)
class TreeGame(Game):
    """Its `payoffs` are a matrix of one row, with an entry per leaf."""

    players: Players
    _: KW_ONLY
    structure: Structure
    roundings: int
    learns_temperature: bool

    @property
    def form(self) -> SequenceForm:
        return self.structure.form

    def first_budget(self) -> int:
        is_nash = not any(player.entropic for player in self.players)
        may_pivot = is_nash and self.settings.may_finish and self.settings.is_tuned
        if may_pivot and bool((self.tol < CROSSOVER_BARRIER * self.payoffs.scale).all()):
            return EXACT_BUDGET
        return KERNEL_BUDGET if self._has_kernel() else _TORCH_BUDGET

    def first_attempt(self) -> Attempt:
        attempt = super().first_attempt()
        if self.init[0] is None and any(player.entropic for player in self.players):
            sides = zip(self.players, (attempt.row, attempt.col))
            row, col = (
                EntropicSide(p).decide(torch.zeros_like(x)).policy if p.entropic else x for p, x in sides
            )
            attempt = attempt._replace(row=row, col=col)
        proximal = torch.full_like(attempt.proximal, tuning.TREE_PROXIMAL_WEIGHT)
        return attempt._replace(proximal=proximal, double=torch.ones_like(attempt.double))

    def method_search(self, attempt: Attempt) -> MethodSearch[Attempt]:
        return TreeSearch(
            self.form, self.payoffs.unit_range(torch.float64), self._unit_players(), attempt, self.settings
        )

    def fused(self, attempt: Attempt, budget: Tensor) -> tuple[Attempt, Tensor] | None:
        if not self._has_kernel():
            return None
        rows, cols = self._unit_players()
        task = GameTask(
            rows.temperature[:, 0], cols.temperature[:, 0], attempt.goal, attempt.proximal, budget
        )
        entries = self.form.chance * self._unit_payoffs()
        row, col, (estimate, proximal, stalled, steps) = trees.solve(
            self.form, entries, attempt.row, attempt.col, task
        )
        return Attempt(row, col, attempt.goal, estimate, proximal, stalled > 0, attempt.double), steps.long()

    def certify(self, attempt: Attempt) -> Certificate[Any]:
        """Rounding the normalised policies again would not give those that the bounds are of."""
        certificate, dtype = super().certify(attempt), self.settings.dtype
        policies = {"row_policy": attempt.row.to(dtype), "col_policy": attempt.col.to(dtype)}
        return certificate._replace(solution=certificate.solution._replace(**policies))

    def settle(self, attempt: Attempt) -> Certificate[Any]:
        return self.certify(attempt)

    def _bound(self, row: Tensor, col: Tensor) -> Certificate[Any]:
        policies = self.players[0].strategy(row), self.players[1].strategy(col)
        return certify_policies(self.form, self.payoffs.matrix[:, 0], self.players, policies, self.roundings)

    def _exploitability(self, row: Tensor, col: Tensor) -> Tensor:
        return self._bound(row, col).solution.exploitability

    def _polished(self, row: Tensor, col: Tensor, goal: Tensor) -> Finished:
        """Once, since the path does not depend on where the search has got to."""
        is_due = self.settings.may_polish and not self.polished
        if not is_due or (conditions := self.structure.conditions).pattern is None:
            return Finished.untouched(row, col)
        step = conditions.pattern.instances_at_once
        parts = (take((self, row, col, goal), slice(k, k + step)) for k in range(0, len(row), step))
        return Finished.joined(part._follow_path(conditions, *rest) for part, *rest in parts)

    def _follow_path(self, conditions: Conditions, row: Tensor, col: Tensor, goal: Tensor) -> Finished:
        """Without temperatures, only as far as the simplex method needs to find a vertex."""
        payoffs, players, trees = self._unit_payoffs(), self._unit_players(), self.form.trees
        system, found = System(conditions, payoffs, len(row)), Finished.untouched(row, col)
        if not any(player.entropic for player in players):
            row, col, steps = approach(system, players, CROSSOVER_BARRIER)
            vertex = self.structure.program.solve(
                payoffs, (trees[0].spread_down(row), trees[1].spread_down(col))
            )
            row, col = (
                where(vertex.pivots >= 0, tree.policy(plan, policy), policy)
                for tree, plan, policy in zip(trees, vertex.plans, (row, col))
            )
            found = Finished(row, col, steps + vertex.pivots.clamp(min=0))
            if bool((vertex.pivots >= 0).all()):
                return found

        def gap(policies: Policies) -> Tensor:
            bounds = certify_policies(self.form, payoffs, players, policies, self.roundings)
            return bounds.upper - bounds.lower - bounds.allowance

        least = EXACT_GAP if players[0].entropic == players[1].entropic else _ONE_SIDED_GAP
        polished = polish(system, players, (row, col), gap, goal.clamp(min=least))
        return polished._replace(steps=found.steps + polished.steps)

    def _unit_payoffs(self) -> Tensor:
        return self.payoffs.unit_range(torch.float64)[:, 0]

    def _unit_players(self) -> Players:
        return self.players[0].scaled(self.payoffs.scale), self.players[1].scaled(self.payoffs.scale)

    def _has_kernel(self) -> bool:
        is_cpu = self.tol.device.type == "cpu"
        return (
            self.settings.fused
            and is_cpu
            and _kernels.load(self.settings.backend, self.tol.device) is not None
        )


@dataclass(frozen=True)
class NashTreeGame(TreeGame, NashGame):
    def first_attempt(self) -> Attempt:
        attempt = super().first_attempt()
        goal = torch.full_like(attempt.goal, EXACT_GAP)
        return attempt._replace(goal=goal, estimate=goal)


@dataclass(frozen=True)
class QuantalTreeGame(TreeGame, QuantalGame):
    def certify(self, attempt: Attempt) -> Certificate[Any]:
        can_polish = self.settings.may_finish and not self.polished
        game = UnitGame(self.form, self.form.chance * self._unit_payoffs(), self._unit_players())
        (row, col, steps), error = with_rare_replies(
            game, (attempt.row, attempt.col), self.settings.finish, can_polish, self.learns_temperature
        )
        certificate = super().certify(attempt._replace(row=row, col=col))._replace(finishing_steps=steps)
        if error is None:
            return certificate
        return certificate._replace(error=torch.maximum(self._error(attempt), error))

    def _first_goal(self) -> Tensor:
        return _POLICY_GAP * self.accurate_gap
