"""A program as the driver sees it: the method, the exact finish, and the search for a ray where both fail."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.batch import choose, take, where
from ..._core.numerics import INF, length, ratio
from ..._core.settings import Settings
from ..._driver.certificate import Certificate
from ..._driver.loop import FIRST_BUDGET, Miss, Problem, Retry
from ..._driver.search import run_search
from ...methods import METHODS
from ...status import Status
from .bounds import rays
from .bounds.certifier import certify
from .finishing import at_a_vertex, solve_exactly
from .finishing.active import Best
from .intake import Prepared
from .program import FLOOR, Point, Program
from .records import Solution
from .search import Attempt, DualSearch

_FIRST_GOAL, _LAST_GOAL = 1e-4, 1e-16
_AUXILIARY_STEPS = 2000

_ROUGH_CANDIDATE = 1e-6
"""The error of a caller's own candidate up to which the default tolerance takes it for a solution."""


@dataclass(frozen=True)
class QuadraticProblem(Problem[Attempt, Solution]):
    prepared: Prepared
    is_factorised: bool
    """Whether finishing can afford factors, and so needs no start from the method."""

    @classmethod
    def of(cls, prepared: Prepared, settings: Settings) -> "QuadraticProblem":
        is_factorised = settings.may_finish and prepared.program.systems()[0].is_direct
        return cls(settings, prepared.tol, prepared, is_factorised)

    def first_budget(self) -> int:
        """A caller who chooses a method gets that method first."""
        return 0 if self.is_factorised and self.settings.method == "taa" else FIRST_BUDGET

    def first_attempt(self) -> Attempt:
        point = self.prepared.guess or self.prepared.program.origin()
        return Attempt(point, torch.full_like(self.tol, _FIRST_GOAL))

    def method_search(self, attempt: Attempt) -> DualSearch:
        settings = self.settings
        return DualSearch(self.prepared.program, attempt, METHODS[settings.method], settings.adaptive)

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        return self._certificate(attempt.point, self.prepared.allowed)

    def certify_candidate(self) -> Certificate[Solution]:
        return self._certificate(self.first_attempt().point, max(self.prepared.allowed, _ROUGH_CANDIDATE))

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        program, allowed = self.prepared.program, self.prepared.allowed
        if self.settings.may_finish:
            is_cold = self.first_budget() == 0 and self.prepared.guess is None
            best = solve_exactly(program, None if is_cold else attempt.point, persists=False)
        else:
            best = Best.at(program, attempt.point)
        verdict, ray_error = torch.zeros_like(best.steps), torch.zeros_like(best.error)
        is_lost = best.missing(program) if self.is_factorised else _has_run_off(attempt.point)
        if len(rows := is_lost.nonzero()[:, 0]):
            found, verdict[rows], ray_error[rows] = self.select(rows)._investigate(take(best, rows))
            best = best.including(rows, found)
        if self.is_factorised:
            best = at_a_vertex(program, best)
        certificate = self._certificate(best.point, allowed, best.error)
        return _with_verdict(certificate, verdict, ray_error)._replace(finishing_steps=best.steps)

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        exhausted = (attempt.goal <= _LAST_GOAL) | self.is_factorised
        return Retry(self, attempt._replace(goal=attempt.goal / 30), exhausted)

    def _investigate(self, best: Best) -> tuple[Best, Tensor, Tensor]:
        """A better point, or else a status with the backward error of its proof."""
        prepared, program, allowed = self.prepared, self.prepared.program, self.prepared.allowed
        best = best._replace(steps=0 * best.steps)
        nearest = self._propose(rays.elastic(program, torch.ones_like(program.rhs)))
        infeasible = rays.infeasibility_error(program, nearest.duals, allowed)
        unbounded = torch.full_like(infeasible, INF)
        feasible = program.with_objective(0 * program.q).error(Point(nearest.x, 0 * nearest.duals))
        if len(rows := ((infeasible == INF) & (feasible <= allowed)).nonzero()[:, 0]):
            own = take(prepared, rows)
            found = rays.unboundedness_error(own, self._propose(rays.recession(own.program)).x)
            unbounded[rows] = torch.maximum(found, feasible[rows])
        verdict = torch.where(infeasible < INF, Status.INFEASIBLE, Status.UNBOUNDED * (unbounded < INF))
        rows = (verdict == 0).nonzero()[:, 0]
        if len(rows) and self.is_factorised:
            best = best.including(rows, _try_harder(*take((program, best, nearest), rows)))
        return best, verdict, torch.minimum(infeasible, unbounded)

    def _propose(self, program: Program) -> Point:
        """The solution of an auxiliary program, by the means that the caller allows."""
        if self.is_factorised:
            return solve_exactly(program, persists=False).point
        goal = torch.full_like(program.q[:, 0], 1e-13)
        search = DualSearch(program, Attempt(program.origin(), goal), METHODS["taa"], adaptive=True)
        point = run_search(search, torch.full_like(goal, _AUXILIARY_STEPS, dtype=torch.int64))[0].point
        return solve_exactly(program, point).point if self.settings.may_finish else point

    def _certificate(
        self, point: Point, allowed: float, error: Tensor | None = None
    ) -> Certificate[Solution]:
        prepared, (program, units) = self.prepared, (self.prepared.program, self.prepared.units)
        bounds = certify(prepared, point, self._propose)
        with torch.no_grad():
            error = (program.error(point) if error is None else error) / allowed
            error = torch.where(self.tol.isnan(), error, 0.0).masked_fill(~bounds.is_near, INF)
            spread = ratio(units.x.square(), prepared.curvature.modulus).amax(1)
            distance = (2 * (bounds.upper - bounds.lower) * spread).sqrt() + length(bounds.reach * units.x)
            is_definite = (prepared.curvature.modulus > 0).all(1) & (bounds.backward_error == 0)
        solution = Solution(
            *units.given(point), bounds.backward_error, distance.masked_fill(~is_definite, INF)
        )
        value, lower, upper, allowance, tol = (own * units.value for own in bounds[:5])
        return Certificate(solution, value, lower, upper, allowance, None, tol, error)


def with_crossed_limits(prepared: Prepared) -> Certificate[Solution]:
    never, tol = torch.full_like(prepared.tol, INF), prepared.tol.nan_to_num(0.0)
    verdict = torch.full_like(never, Status.INFEASIBLE, dtype=torch.int64)
    blank = Certificate(
        Solution(*prepared.program.origin(), never, never), never, never, never, tol, None, tol
    )
    return _with_verdict(blank, verdict, 0 * tol)


def _try_harder(program: Program, best: Best, nearest: Point) -> Best:
    """Rows may be inconsistent by their rounding. So they are moved first, each in proportion to its terms."""
    sizes = where(best.error < 1e-3, best.point.x, nearest.x).abs()
    terms = program.C.magnitudes().times(sizes) + program.rhs.abs().clamp(max=1e6)
    give = (
        (terms / (terms.amax(1, keepdim=True) + FLOOR) if terms.shape[1] else terms).clamp(min=1e-4).square()
    )
    moved = solve_exactly(rays.elastic(program, give), persists=False)
    shift = (give * moved.point.duals).masked_fill(moved.error[:, None] > 1e-6, 0.0)
    found = solve_exactly(replace(program, rhs=program.rhs + shift))
    return Best.at(program, found.point)._replace(steps=found.steps + moved.steps)


def _has_run_off(point: Point) -> Tensor:
    return torch.cat(point, 1).abs().amax(1) > 1e3


def _with_verdict(
    certificate: Certificate[Solution], verdict: Tensor, error: Tensor
) -> Certificate[Solution]:
    if not bool(verdict.any()):
        return certificate
    has_none, (x, duals, _, distance) = verdict > 0, certificate.solution
    blank = Solution(x * torch.nan, duals * torch.nan, error, distance + INF)
    value = torch.where(has_none, torch.where(verdict == Status.UNBOUNDED, -INF, INF), certificate.value)
    lower, upper = (torch.where(has_none, value, own) for own in (certificate.lower, certificate.upper))
    solution = choose(has_none, blank, certificate.solution)
    return certificate._replace(solution=solution, value=value, lower=lower, upper=upper, verdict=verdict)
