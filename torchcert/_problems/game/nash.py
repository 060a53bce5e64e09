"""A game without temperatures at the default tolerance, which asks for the equilibrium itself."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.batch import take, where
from ..._core.numerics import roundoff, unit
from ..._core.tuning import NASH_FIRST_GOAL
from ..._driver.certificate import Certificate
from ..._driver.loop import Miss, Retry
from .certifier import exploitability
from .problem import Game
from .records import Finished, Solution
from .search import Attempt
from .support import solve_on_support

_LAST_GOAL = 1e-14

_GUESSES = 3
"""Each corrects the last by its negative probabilities and its profitable deviations."""


@dataclass(frozen=True)
class NashGame(Game):
    """Its `tol` is at rounding."""

    def first_attempt(self) -> Attempt:
        attempt = super().first_attempt()
        if not self.settings.may_finish:
            return attempt
        goal = torch.full_like(attempt.goal, NASH_FIRST_GOAL)
        return attempt._replace(goal=goal, estimate=goal, double=torch.zeros_like(attempt.double))

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        """The strategies have to be exact before they are rounded to the working dtype."""
        rounded, actions = super().certify(attempt), attempt.row.shape[1] + attempt.col.shape[1]
        gap = rounded.upper - rounded.lower
        if not self.settings.double:
            gap = self._exploitability(attempt.row, attempt.col) + rounded.allowance
        tol = self.tol.add(rounded.allowance, alpha=4)
        size = self.payoffs.scale.add(rounded.allowance, alpha=1 / roundoff(actions))
        return rounded._replace(tol=tol.add(size, alpha=4 * unit(self.settings.dtype)), error=gap / tol)

    def certify_candidate(self) -> Certificate[Solution]:
        """Only finishing gives exact strategies, so a caller's are held to where it would take over."""
        return (
            super()
            .certify_candidate()
            ._replace(tol=torch.maximum(self.tol, NASH_FIRST_GOAL * self.payoffs.scale))
        )

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        if not self.settings.may_finish or self._is_pivoted():
            return super().settle(attempt)
        row, col, least = attempt.row, attempt.col, self._gap(attempt.row, attempt.col)
        problem, guess, rows = self, (row, col), torch.arange(len(row), device=row.device)
        steps = torch.zeros_like(rows)
        for _ in range(_GUESSES):
            steps[rows] += 1
            guess = solve_on_support(problem.payoffs.unit_range(torch.float64), problem.proposers, *guess)
            gap = problem._gap(*guess)
            better = gap <= torch.maximum(least[rows], problem.tol)
            row, col = (
                old.index_put((rows,), where(better, new, old[rows])) for old, new in zip((row, col), guess)
            )
            least = least.index_put((rows,), torch.fmin(gap, least[rows]))
            missed = (~(gap <= problem.tol)).nonzero()[:, 0]
            if len(missed) == 0:
                break
            problem, guess, rows = problem.select(missed), take(guess, missed), rows[missed]
        return self.certify(attempt._replace(row=row, col=col))._replace(finishing_steps=steps)

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        """Go on with the method once. After that, or if it was slow, follow the central path to its end."""
        (row, col, steps), arrived = (
            Finished.untouched(attempt.row, attempt.col),
            attempt.estimate <= attempt.goal,
        )
        slow = (~arrived | self.polished).nonzero()[:, 0]
        if len(slow):
            ends = self.select(slow)._polished(
                row[slow], col[slow], torch.full_like(attempt.goal[slow], _LAST_GOAL)
            )
            row, col, steps = (old.index_put((slow,), new) for old, new in zip((row, col, steps), ends))
        goal = torch.where(arrived, attempt.estimate / 100, attempt.goal).clamp(min=_LAST_GOAL)
        exhausted = (attempt.stalled | (attempt.estimate <= _LAST_GOAL)) & attempt.double & self.polished
        true = torch.ones_like(arrived)
        harder = Attempt(row, col, goal, goal, attempt.proximal, ~true, true)
        return Retry(replace(self, polished=True), harder, exhausted, steps)

    def _needs_no_pivots(self, attempt: Attempt) -> Tensor:
        """A search in float32 cannot tell."""
        return attempt.estimate * self.payoffs.scale < self.tol * self.settings.double

    def _exploitability(self, row: Tensor, col: Tensor) -> Tensor:
        return exploitability(self.payoffs.matrix, self.players, row, col)

    def _gap(self, row: Tensor, col: Tensor) -> Tensor:
        certificate = self._bound(row, col)
        return certificate.upper - certificate.lower
