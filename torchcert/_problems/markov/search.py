"""Newton's method on Shapley's equation: solve the stage games, and evaluate the policies that they give.

That can cycle. So its step, or a half or a quarter of it, is kept only if the residual falls as much as a
step of value iteration would make it. Otherwise the search goes to the values that the row player is sure of,
which rise each time, as in Hoffman and Karp's strategy iteration.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import choose, take, where
from ..._core.numerics import INF, unit
from ..._core.settings import Settings
from ..game.intake import Route
from .certifier import guarantee
from .game import Game
from .records import Policies

_SHORTEST = 0.25
_EXACT = 1e-12
"""Of the terms of a state's value: what the default tolerance leaves of its residual."""
_ROUGHNESS = 0.05
"""Of the residual: the gap that is asked of stage games which are not finished exactly."""
_NEAR = 1e3
"""Residuals of so many gaps of a stage game are worth smaller gaps."""
_UNDERFLOW = 1e-200
"""Even a stage game without payoffs has a gap, for what underflow may lose."""
_PATIENCE = 8
"""Plain steps are sure to lessen the residual, so after as many that do not, it is rounding."""


class Attempt(NamedTuple):
    values: Tensor
    policies: Policies
    """Of the stage games at those values."""
    residual: Tensor
    noise: Tensor
    """The residual that is as good as none."""
    goal: Tensor
    """A larger one that will do, or 0."""
    finishing_steps: Tensor
    is_stalled: Tensor

    def excess(self) -> Tensor:
        return (self.residual.abs() - self.noise).relu().amax(1).nan_to_num(INF, INF)


@dataclass(init=False)
class ShapleySearch:
    """The start and each step solve the stage games once, with the caller's method."""

    game: Game
    route: int
    settings: Settings
    attempt: Attempt
    direction: Tensor
    stride: Tensor
    """Along Newton's `direction`; 0 for a safe step."""
    floor: Tensor
    floor_policy: Tensor
    """The values that the row player is sure of, and that player's policy in their stage games."""
    idle_steps: Tensor
    interval = 1

    def __init__(self, game: Game, route: int, attempt: Attempt, settings: Settings) -> None:
        self.game, self.route, self.settings, self.attempt = game, route, settings, attempt
        self.floor, self.floor_policy = torch.full_like(attempt.values, -INF), attempt.policies.row
        self.direction = torch.zeros_like(attempt.values)
        self.stride, self.idle_steps = (torch.ones_like(attempt.goal), torch.zeros_like(attempt.goal))
        self.attempt = self._at(attempt.values)
        self._aim(torch.ones_like(attempt.is_stalled))

    def check(self) -> tuple[Attempt, Tensor]:
        is_stalled = self.idle_steps > _PATIENCE
        return self.attempt._replace(is_stalled=is_stalled), is_stalled | (
            self.attempt.excess() <= self.attempt.goal
        )

    def step(self) -> None:
        old, is_safe = self.attempt, self.stride == 0
        values = old.values + where(is_safe, old.residual, self.stride[:, None] * self.direction)
        has_risen = torch.zeros_like(is_safe)
        if self.settings.may_polish and len(rows := is_safe.nonzero()[:, 0]):
            risen = take(self, rows)._higher_floor()
            has_risen[rows] = (risen > self.floor[rows] + old.noise[rows]).any(1)
            self.floor = self.floor.index_copy(0, rows, risen)
            values = where(has_risen, self.floor, values)
        new = self._at(values)
        before, after = old.excess(), new.excess()
        is_kept = is_safe | (after <= self.game.contraction * before)
        self.floor_policy = where(has_risen, new.policies.row, self.floor_policy)
        is_idle = (after >= before) & ~has_risen
        self.idle_steps = torch.where(is_kept, (self.idle_steps + 1) * is_idle, self.idle_steps)
        self.attempt = choose(is_kept, new, old)._replace(finishing_steps=new.finishing_steps)
        self.stride = self.stride / 2 * (self.stride > _SHORTEST)
        self._aim(is_kept)

    def _higher_floor(self) -> Tensor:
        attempt, floor = self.attempt, self.floor
        for row in attempt.policies.row, self.floor_policy:
            policies, enough = (
                attempt.policies._replace(row=row),
                1e-3 * attempt.excess()[:, None] + attempt.noise,
            )
            floor = torch.fmax(
                floor, guarantee(self.game, self.route, policies, attempt.values, 0, enough).bound
            )
        return floor

    def _aim(self, is_new: Tensor) -> None:
        attempt = self.attempt
        self.stride = self.stride.masked_fill(is_new, self.settings.may_polish)
        if self.settings.may_polish and bool((is_new & (attempt.excess() > attempt.goal)).any()):
            self.direction = self.game.chain(attempt.policies).total(attempt.residual)
            self.attempt = attempt._replace(finishing_steps=attempt.finishing_steps + is_new)

    def _at(self, values: Tensor) -> Attempt:
        game, old = self.game, self.attempt
        tol = torch.full_like(values, torch.nan)
        if not self.settings.may_finish:
            size = torch.minimum(old.excess(), game.rewards.abs().amax((1, 2, 3)))
            tol = torch.maximum(_ROUGHNESS * size * (1 - game.contraction), old.goal / 2)[:, None] + old.noise
        payoffs, terms = game.payoffs(values), game.terms(values)
        heats = (game.rows.temperature + game.cols.temperature)[:, None]
        policies, gaps = self._solved(payoffs, old.policies, tol)
        if self.settings.may_finish and not self.route & (Route.ROW_ENTROPIC | Route.COL_ENTROPIC):
            policies, gaps = self._without_specks(payoffs, policies, gaps, tol)
        noise = _EXACT * ((policies.joint() * terms).sum((2, 3)) + values.abs() + heats)
        residual = game.stage_value(payoffs, policies) - values
        is_rough = (gaps > 100 * noise) & (residual.abs().amax(1, True) < _NEAR * gaps.amax(1, True))
        if self.settings.may_finish and self._has_one_temperature() and bool(is_rough.any()):
            policies, gaps = self._solved(payoffs, self._solved(payoffs, policies, 10 * noise)[0], tol)
            residual = game.stage_value(payoffs, policies) - values
        noise = noise + gaps if self.settings.may_finish else noise
        return old._replace(values=values, policies=policies, residual=residual, noise=noise)

    def _solved(self, payoffs: Tensor, guess: Policies, tol: Tensor) -> tuple[Policies, Tensor]:
        stages = self.game.solve_stages(payoffs, guess, tol, self.settings)
        found = (own.view_as(like) for own, like in zip(stages.solution[:2], guess))
        return Policies(*found), stages.gap.view(payoffs.shape[:2])

    def _without_specks(
        self, payoffs: Tensor, policies: Policies, gaps: Tensor, tol: Tensor
    ) -> tuple[Policies, Tensor]:
        """Solve the stage games that failed again, rounded to the last digit of their largest payoff.

        The values of drawn states come out as specks such as 1e-36. A matrix game takes those for its
        ordinary payoffs, and cannot then resolve a strategy that needs the real ones.
        """
        largest = payoffs.abs().amax((2, 3)).clamp(min=_UNDERFLOW)
        if not bool((has_failed := gaps > _EXACT * largest).any()):
            return policies, gaps
        digit = unit(torch.float64) * largest
        rounded = (payoffs / digit[:, :, None, None]).round() * digit[:, :, None, None]
        found, coarse_gaps = self._solved(rounded, policies, tol)
        is_better = has_failed & (coarse_gaps + 4 * digit < gaps)
        kept = (torch.where(is_better[:, :, None], new, old) for new, old in zip(found, policies))
        return Policies(*kept), torch.where(is_better, coarse_gaps + 4 * digit, gaps)

    def _has_one_temperature(self) -> bool:
        """Only then is a stage game's default gap far above rounding."""
        return self.route in (Route.ROW_ENTROPIC, Route.COL_ENTROPIC)
