"""A correlated equilibrium as the driver sees it: the method on the dual, or interior-point steps."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import take, where
from ..._core.memory import keep_tiles_in_heap
from ..._core.numerics import roundoff, safe_log, unit
from ..._core.tuning import LEAST_BACKWARD_ERROR
from ..._driver.certificate import Certificate, chosen_tolerance
from ..._driver.loop import FIRST_BUDGET, Miss, Problem, Retry
from ..program.intake import allowed_error
from ..program.search import Attempt, DualSearch
from . import newton, search
from .certifier import Bounds, certify
from .intake import Game
from .records import Solution

_FIRST_GOAL, _LAST_GOAL, _MOST_STEPS = 1e-4, 1e-16, 300

_GAP = 1e-6
"""The default tolerance, which leaves `joint` within 0.2%."""

_FAINT = 1e-8
"""Of the largest probability."""


class Prepared(NamedTuple):
    game: Game
    tol: Tensor
    joint: Tensor | None
    duals: Tensor | None
    """These two are the caller's guess."""


@dataclass(frozen=True)
class CorrelatedProblem(Problem[Attempt, Solution]):
    prepared: Prepared

    @property
    def game(self) -> Game:
        return self.prepared.game

    def first_budget(self) -> int:
        """A caller who chooses a method gets that method first."""
        return 0 if self.settings.may_finish and self.settings.method == "taa" else FIRST_BUDGET

    def first_attempt(self) -> Attempt:
        return search.first_attempt(self.game, self._guessed_duals(), _FIRST_GOAL)

    def method_search(self, attempt: Attempt) -> DualSearch:
        return search.dual_search(self.game, attempt, self.settings)

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        duals = attempt.point.duals[:, :-1]
        return self._certificate(self.game.logits(duals).softmax(1), duals)

    def watch(self, attempt: Attempt) -> Certificate[Solution]:
        """No iterate is feasible, but some equilibrium exists, and it gets at least the least bonus."""
        certificate, game = self.certify(attempt), self.game
        least = (game.bonus - roundoff(len(game.deviations.actions)) * game.bonus_terms).amin(1)
        return certificate._replace(lower=torch.maximum(certificate.lower, least))

    def certify_candidate(self) -> Certificate[Solution]:
        """It may have been rounded to the working dtype."""
        assert self.prepared.joint is not None
        allowed = allowed_error(torch.finfo(self.settings.dtype).eps)
        return self._certificate(self.prepared.joint, self._guessed_duals(), allowed)

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        if not self.settings.may_finish or self.game.deviations.shape[0] == 0:
            return self.certify(attempt)
        keep_tiles_in_heap()
        duals = attempt.point.duals[:, :-1] if self.first_budget() else self._guessed_duals()
        step = newton.instances_at_once(self.game.deviations)
        parts = (take((self, duals), slice(k, k + step)) for k in range(0, len(duals), step))
        joint, duals, steps = map(torch.cat, zip(*(part._finished(own) for part, own in parts)))
        return self._certificate(joint, duals)._replace(finishing_steps=steps)

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        exhausted = (attempt.goal <= _LAST_GOAL) | self.settings.may_finish
        return Retry(self, attempt._replace(goal=attempt.goal / 30), exhausted)

    def _finished(self, duals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        game, (m, n) = self.game, self.game.deviations.shape
        last = (self.tol / (100 * m)).nan_to_num(1.0).clamp(1e-14, min(newton.LAST_BARRIER, 1e-8 / m))
        steps = torch.full_like(last, _MOST_STEPS, dtype=torch.int64)
        if self.prepared.duals is not None:
            steps = steps * ~self._passes(self._bounds(game.logits(duals).softmax(1), duals))
        rows = newton.quickest(game.deviations)
        found, steps = newton.follow_path(game, rows, duals, last, steps, self.settings.backend)
        duals = where(steps > 0, found, duals)
        joint, sparse = (
            game.logits(duals).softmax(1),
            newton.on_support(game, rows, duals, _FAINT, 4 * roundoff(2 * n)),
        )
        return where(self._passes(self._bounds(sparse, duals)), sparse, joint), duals, steps

    @torch.no_grad()
    def _guessed_duals(self) -> Tensor:
        """A distribution alone gets those that best explain its logarithm, from the tight deviations."""
        game, (_, _, joint, duals) = self.game, self.prepared
        if duals is None and joint is not None and game.deviations.shape[0]:
            rows = (
                game.deviations
                if len(joint) > newton.instances_at_once(game.deviations) > 64
                else newton.quickest(game.deviations)
            )
            give = (game.allowed - rows.times(joint)).clamp(min=1e-9)
            pull = rows.times(newton.spread(joint, game.bonus - safe_log(joint)))
            duals = newton.solver(rows, joint, give, 1e-16)(pull)
        return (
            torch.zeros_like(game.allowed)
            if duals is None
            else duals.nan_to_num(0.0, 0.0, 0.0).clamp(0.0, 1e30)
        )

    def _bounds(self, joint: Tensor, duals: Tensor, allowed: float = LEAST_BACKWARD_ERROR) -> Bounds:
        return certify(self.game, joint, duals, allowed, 2 * unit(self.settings.dtype))

    def _tolerance(self, bounds: Bounds) -> Tensor:
        """A constant in the payoffs adds to the terms, and must loosen only what its rounding does."""
        return chosen_tolerance(self.tol, _GAP + 8 * bounds.allowance)

    def _passes(self, bounds: Bounds) -> Tensor:
        return bounds.upper - bounds.lower <= self._tolerance(bounds)

    def _certificate(
        self, joint: Tensor, duals: Tensor, allowed: float = LEAST_BACKWARD_ERROR
    ) -> Certificate[Solution]:
        bounds = self._bounds(joint, duals, allowed)
        solution = Solution(joint, duals / self.game.units, bounds.regret, bounds.backward_error)
        return Certificate(solution, *bounds[:4], None, self._tolerance(bounds))
