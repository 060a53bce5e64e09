"""A game as the driver sees it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ... import _kernels
from ..._core.batch import expand, take, where
from ..._core.numerics import roundoff, unit
from ..._core.settings import Settings
from ..._core.tuning import (
    FLOAT32_GAP,
    FLOAT32_SMOOTH_GAP,
    LOGIT_STEPS,
    PIVOTED_ENTRIES,
    PROXIMAL_WEIGHT,
    ROUND_INTERVAL,
    TOLERATED_GAP,
)
from ..._driver.certificate import Certificate
from ..._driver.loop import Miss, Problem, Retry
from ..._driver.search import MethodSearch
from ..._kernels.tasks import GameTask
from .certifier import Player, certify_strategies
from .intake import Payoffs, Prepared
from .logits import sharpened
from .newton import polish
from .records import Finished, Pair, Solution
from .search import Attempt, GameSearch
from .support import solve_by_pivots

_POLISHED_ACTIONS = 2500
"""A larger game's linear solves cost more than the steps that they save."""

_POLISHED_ENTRIES = 2**22
"""The most entries of linear systems that are held at once."""

_WORST_MISFIT = 1e6
_TORCH_BUDGET, _KERNEL_BUDGET = 300, 2000
"""A kernel's steps are so much cheaper that Newton's method pays only later."""


@dataclass(frozen=True)
class Game(Problem[Attempt, Solution]):
    payoffs: Payoffs
    players: tuple[Player, Player]
    init: tuple[Tensor | None, Tensor | None]
    resolution: Tensor
    """The least gap that means anything for strategies in the working dtype."""
    accurate_gap: Tensor
    """At which the strategies of a game with a temperature are right to a fraction of 1%."""
    earlier_steps: Tensor | None
    playable: Pair | None
    polished: bool = False
    """Whether Newton's method has had its turn."""

    @classmethod
    def of(cls, prepared: Prepared, players: tuple[Player, Player], settings: Settings, **more: Any) -> Self:
        """`more` are a subclass's fields."""
        inputs = prepared.inputs
        # Rounding a strategy moves the gap in first order, or with two temperatures in second.
        resolution = unit(settings.dtype) ** (2 if _is_smooth(players) else 1) / 2 * prepared.extent
        init = inputs.init_row, inputs.init_col
        return cls(
            settings,
            inputs.tol,
            prepared.payoffs,
            players,
            init,
            resolution,
            prepared.accurate_gap,
            inputs.steps_taken,
            prepared.playable,
            **more,
        )

    @property
    def proposers(self) -> tuple[Player, Player]:
        """The players as searches see them. The certifier sees every legal action."""
        if self.playable is None:
            return self.players
        return replace(self.players[0], legal=self.playable[0]), replace(
            self.players[1], legal=self.playable[1]
        )

    def first_budget(self) -> int:
        if self._is_pivoted():  # only the steps that cost about as much as they save in pivots
            return ROUND_INTERVAL + sum(self.payoffs.matrix.shape[1:]) // 4
        kernels = _kernels.load(self.settings.backend, self.tol.device) if self.settings.fused else None
        fused = kernels is not None and kernels.is_fused
        return (
            kernel_budget(self.payoffs.matrix) if fused else _TORCH_BUDGET + _size_budget(self.payoffs.matrix)
        )

    def steps_taken(self) -> Tensor | None:
        return self.earlier_steps

    def first_attempt(self) -> Attempt:
        row, col = (p.uniform() if x is None else p.strategy(x) for p, x in zip(self.proposers, self.init))
        goal = self._first_goal() / self.payoffs.scale
        double = goal < (FLOAT32_SMOOTH_GAP if _is_smooth(self.players) else FLOAT32_GAP)
        proximal = torch.full_like(goal, PROXIMAL_WEIGHT)
        return Attempt(row, col, goal, goal, proximal, torch.zeros_like(double), double)

    def method_search(self, attempt: Attempt) -> MethodSearch[Attempt]:
        return GameSearch(
            self.payoffs.unit_range(self._dtype(attempt)), self._scaled_players(), attempt, self.settings
        )

    def fused(self, attempt: Attempt, budget: Tensor) -> tuple[Attempt, Tensor] | None:
        kernels = _kernels.load(self.settings.backend, budget.device)
        if kernels is None or not kernels.is_fused:
            return None
        rows, cols = self._scaled_players()
        temperatures = rows.temperature[:, 0], cols.temperature[:, 0]
        task = GameTask(*temperatures, attempt.goal, attempt.proximal, budget)
        # A GPU's first search does not wait to hear if float32 will do.
        dtype = self._dtype(attempt) if budget.is_cpu or self.polished else self.settings.dtype
        matrix = self.payoffs.unit_range(dtype)
        if (
            answer := kernels.solve_game(matrix, rows.legal, cols.legal, attempt.row, attempt.col, task)
        ) is None:
            return None
        row, col, (estimate, proximal, stalled, steps) = answer
        double = attempt.double if dtype == torch.float64 else torch.zeros_like(attempt.double)
        return Attempt(row, col, attempt.goal, estimate, proximal, stalled > 0, double), steps.long()

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        if not self._is_pivoted():
            return self.certify(attempt)
        row, col, pivots = solve_by_pivots(self.payoffs, self.proposers, attempt.row, attempt.col)
        kept = self._needs_no_pivots(attempt)
        attempt = attempt._replace(row=where(kept, attempt.row, row), col=where(kept, attempt.col, col))
        return self.certify(attempt)._replace(finishing_steps=pivots * ~kept)

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        # The bounds are those of the strategies as they are returned.
        return self._bound(attempt.row.to(self.settings.dtype), attempt.col.to(self.settings.dtype))

    def certify_candidate(self) -> Certificate[Solution]:
        row, col = self.init
        assert row is not None and col is not None
        return self._bound(row, col)

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        target = torch.maximum(miss.tol, 2 * self.resolution + 2 * miss.allowance)
        arrived = attempt.estimate <= attempt.goal
        goal = torch.where(arrived, attempt.estimate.clamp(max=attempt.goal) / 4, attempt.goal)
        least_goal = (target - 2 * self.resolution - miss.allowance) / self.payoffs.scale / 256
        goal = torch.maximum(goal, least_goal * ~miss.inaccurate)
        stuck = attempt.stalled | (arrived & (goal >= attempt.goal))
        exhausted = stuck & (attempt.double | self.settings.double) & self.polished
        exhausted = exhausted | ((miss.gap <= target) & ~miss.inaccurate)
        row, col, steps = self._polished(attempt.row, attempt.col, self._polishing_goal(goal))
        # In float32, rounding can keep a proximal round from ever ending.
        double = attempt.double | attempt.stalled | arrived | (not self.settings.finish)
        harder = Attempt(row, col, goal, goal, attempt.proximal, torch.zeros_like(double), double)
        return Retry(replace(self, polished=True), harder, exhausted, steps)

    def _first_goal(self) -> Tensor:
        return (0.9 * self.tol - 2 * self.resolution).clamp(min=self.resolution)

    def _polishing_goal(self, goal: Tensor) -> Tensor:
        return goal

    def _bound(self, row: Tensor, col: Tensor) -> Certificate[Solution]:
        (matrix, centre, scale), (maximiser, minimiser) = self.payoffs, self.players
        certificate = certify_strategies(
            matrix, self.players, maximiser.strategy(row), minimiser.strategy(col)
        )
        solution = certificate.solution._replace(
            centre=expand(centre, len(row)), scale=expand(scale, len(row))
        )
        return certificate._replace(solution=solution)

    def _polished(self, row: Tensor, col: Tensor, goal: Tensor) -> Finished:
        actions = row.shape[1] + col.shape[1]
        if not self.settings.may_polish or actions > _POLISHED_ACTIONS:
            return Finished.untouched(row, col)
        step = max(1, _POLISHED_ENTRIES // actions**2)
        whole = (self.payoffs.unit_range(torch.float64), self._scaled_players(), row, col, goal)
        return Finished.joined(polish(*take(whole, slice(k, k + step))) for k in range(0, len(row), step))

    def _scaled_players(self) -> tuple[Player, Player]:
        rows, cols = self.proposers
        return rows.scaled(self.payoffs.scale), cols.scaled(self.payoffs.scale)

    def _dtype(self, attempt: Attempt) -> torch.dtype:
        double = self.settings.double or not self.settings.adaptive or bool(attempt.double.any())
        return torch.float64 if double else torch.float32

    def _is_pivoted(self) -> bool:
        """A small Nash game is, once. A kernel that hands one over has tried that."""
        (n, m), settings = self.payoffs.matrix.shape[1:], self.settings
        is_first = not self.polished and self.earlier_steps is None
        is_nash = not any(player.entropic for player in self.players)
        return is_nash and is_first and n * m <= PIVOTED_ENTRIES and settings.is_tuned and settings.may_finish

    def _needs_no_pivots(self, attempt: Attempt) -> Tensor:
        return attempt.estimate <= attempt.goal


@dataclass(frozen=True)
class QuantalGame(Game):
    """A game with a temperature at the default tolerance, which asks for accurate strategies.

    Rounding may keep their gap far above what that takes, so the search's own estimate judges them.
    """

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        return self._above_rounding(super().certify(attempt))._replace(error=self._error(attempt))

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        """A GPU's first attempt does not wait to hear if one step will do."""
        error, start = self._error(attempt), (attempt.row, attempt.col)
        steps = self.settings.finish * (LOGIT_STEPS if error.is_cpu or self.polished else 1)
        size = max(1, _POLISHED_ENTRIES // (start[0].shape[1] + start[1].shape[1]) ** 2)
        parts = [
            sharpened(*take((self.payoffs, self.proposers, start), slice(k, k + size)), steps, self.settings)
            for k in range(0, len(error), size)
        ]
        row, col, taken, misfit = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts))
        is_near = error <= 1
        attempt = attempt._replace(row=where(is_near, row, start[0]), col=where(is_near, col, start[1]))
        certificate = self._above_rounding(super().certify(attempt))
        error = torch.where(is_near, misfit.clamp(max=_WORST_MISFIT), error)
        return certificate._replace(error=error, finishing_steps=taken * is_near)

    def _error(self, attempt: Attempt) -> Tensor:
        return attempt.estimate * self.payoffs.scale / (TOLERATED_GAP * self.accurate_gap)

    def certify_candidate(self) -> Certificate[Solution]:
        return self._above_rounding(super().certify_candidate())

    def _first_goal(self) -> Tensor:
        return 0.8 * self.accurate_gap

    def _polishing_goal(self, goal: Tensor) -> Tensor:
        """A cold player's choice between like actions, or where play seldom goes, takes the whole path."""
        return goal * _is_smooth(self.players)

    def _above_rounding(self, certificate: Certificate[Solution]) -> Certificate[Solution]:
        played = torch.fmin(self.payoffs.scale, certificate.allowance / roundoff(0))
        shift = unit(self.settings.dtype) * played  # of a payoff, when the strategies are rounded
        rounding = torch.minimum(shift, shift.square() / self._temperatures().amin(0))
        return certificate._replace(tol=torch.maximum(self.tol, 4 * (rounding + certificate.allowance)))

    def _temperatures(self) -> Tensor:
        return torch.stack([player.temperature[:, 0] for player in self.players])


def kernel_budget(payoff: Tensor) -> int:
    return _KERNEL_BUDGET + _size_budget(payoff)


def _size_budget(payoff: Tensor) -> int:
    return 2 * min(sum(payoff.shape[1:]), 1000)


def _is_smooth(players: tuple[Player, Player]) -> bool:
    return players[0].entropic and players[1].entropic
