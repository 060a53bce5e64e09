"""A Markov game as the driver sees it."""

from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from ..._core.numerics import INF, TINY, dot, ratio, roundoff
from ..._driver.certificate import Certificate, chosen_tolerance
from ..._driver.loop import Miss, Problem, Retry
from .certifier import guarantee
from .game import Game
from .intake import Prepared
from .records import Policies, Solution
from .search import Attempt, ShapleySearch

_GAP_SHARE, _CANDIDATE_SHARE = 1e-8, 1e-5
"""Of the magnitudes that play collects: the default tolerance of a solve, and that of `certify`."""

_IDLE_SHARE = 1e-2
"""Of the least reward, at every step."""

_MOST_NOISE = 1e-5
"""Of the same. Stage games with a larger gap have not been solved."""


@dataclass(frozen=True)
class MarkovProblem(Problem[Attempt, Solution]):
    prepared: Prepared
    route: int

    @property
    def game(self) -> Game:
        return self.prepared.game

    def first_attempt(self) -> Attempt:
        game, (_, _, values, policies) = self.game, self.prepared
        if policies is None:
            policies = Policies(
                *(own.legal / own.legal.sum(2, True).double() for own in (game.rows, game.cols))
            )
        elif values is None:
            values = self._evaluated(policies)
        zeros, steps = torch.zeros_like(game.start), torch.zeros_like(self.tol, dtype=torch.int64)
        goal = ratio(self.tol.nan_to_num(0.0) * (1 - game.contraction), 4 * game.start.sum(1))
        return Attempt(
            zeros if values is None else values, policies, zeros + INF, zeros, goal, steps, steps > 0
        )

    def search(self, attempt: Attempt) -> ShapleySearch:
        return ShapleySearch(self.game, self.route, attempt, self.settings)

    def method_search(self, attempt: Attempt) -> NoReturn:
        raise NotImplementedError("The method runs in the stage games, each of which is a ZeroSumGame.")

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        game, policies = self.game, attempt.policies
        chain, values = game.chain(policies), attempt.values
        values = values + chain.total(game.stage_value(game.payoffs(values), policies) - values)
        sizes, noise = self._sizes(policies, values), chain.total(attempt.noise)
        allowed = _GAP_SHARE * sizes + 8 * torch.minimum(noise, _MOST_NOISE * sizes + _least(noise))
        allowed = allowed + 1e-3 * _least(allowed)
        enough = torch.fmax(
            allowed / 4, ratio(self.tol, 8 * game.start.sum(1))[:, None] * self.tol.isfinite()[:, None]
        )
        lower, upper = (guarantee(game, self.route, policies, values, k, enough).bound for k in range(2))
        error = ((upper - lower) / allowed).amax(1) * self.tol.isnan()
        certificate = self._certificate(Solution(values, *policies, lower, upper), dot(game.start, allowed))
        return certificate._replace(error=error.nan_to_num(0.0, INF), finishing_steps=attempt.finishing_steps)

    def certify_candidate(self) -> Certificate[Solution]:
        """By the envelope theorem, each bound has the slope of the value against the best reply."""
        game, policies = self.game, self.prepared.policies
        assert policies is not None
        values = self._evaluated(policies)
        sizes = self._sizes(policies, values)
        found = [guarantee(game, self.route, policies, values, k, 1e-10 * sizes) for k in range(2)]
        solution = Solution(values, *policies, found[0].bound, found[1].bound)
        certificate = self._certificate(solution, _CANDIDATE_SHARE * dot(game.start, sizes))
        if not torch.is_grad_enabled():
            return certificate
        value, lower, upper = (
            own + self._slope(played, at)
            for own, played, at in (
                (certificate.value, policies, values),
                (certificate.lower, Policies(policies.row, found[0].policies.col), found[0].bound),
                (certificate.upper, Policies(found[1].policies.row, policies.col), found[1].bound),
            )
        )
        return certificate._replace(value=value, lower=lower, upper=upper)

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        has_arrived = attempt.excess() <= attempt.goal
        exhausted = attempt.is_stalled | (has_arrived & (attempt.goal <= attempt.noise.amin(1)))
        goal = torch.where(has_arrived, attempt.goal / 16, attempt.goal)
        return Retry(
            self, attempt._replace(goal=goal, finishing_steps=0 * attempt.finishing_steps), exhausted
        )

    @torch.no_grad()
    def _evaluated(self, policies: Policies) -> Tensor:
        return self.game.chain(policies).total(self.game.stage_value(self.game.rewards, policies))

    @torch.no_grad()
    def _sizes(self, policies: Policies, values: Tensor) -> Tensor:
        """The magnitudes of the rewards that play collects from each state, and a little more."""
        game = self.game
        bonuses = game.rows.bonus(policies.row) + game.cols.bonus(policies.col)
        least = torch.threshold(game.rewards.abs(), 0.0, INF).amin((1, 2, 3)).nan_to_num(posinf=1e-200)
        floor = _IDLE_SHARE * least / (1 - game.contraction)
        collected = game.chain(policies).total((policies.joint() * game.rewards.abs()).sum((2, 3)) + bonuses)
        return collected + floor[:, None]

    def _slope(self, policies: Policies, values: Tensor) -> Tensor:
        """0, with the gradient of what these policies collect from the start."""
        game = self.game
        step = game.stage_value(game.payoffs(values), policies)
        return dot(game.chain(policies).visits(game.start.detach()), step - step.detach())

    def _certificate(self, solution: Solution, default: Tensor) -> Certificate[Solution]:
        start = self.game.start
        value, lower, upper = (dot(start, own) for own in (solution.values, *solution[3:]))
        sizes = torch.maximum(solution.state_lower.abs(), solution.state_upper.abs())
        slack = roundoff(start.shape[1]) * dot(start.detach(), sizes) + TINY
        tol = chosen_tolerance(self.tol, default.detach() + 4 * slack)
        return Certificate(solution, value, lower - slack, upper + slack, 2 * slack, None, tol)


def _least(amounts: Tensor) -> Tensor:
    """The lower quartile of those above underflow, for a state at which nothing is at stake."""
    counted = amounts.masked_fill(amounts < 1e-200, torch.nan).sort(1).values
    return counted.gather(1, (counted > 0).sum(1, True) // 4).nan_to_num(0.0)
