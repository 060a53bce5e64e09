"""A program as the driver sees it: the method, the exact finish, and the search for a ray where both fail."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..._core.batch import choose, take, where
from ..._core.numerics import INF, length, ratio
from ..._core.settings import Settings
from ..._core.tuning import LEAST_BACKWARD_ERROR
from ..._driver.certificate import Certificate
from ..._driver.loop import FIRST_BUDGET, Miss, Problem, Retry
from ..._driver.search import run_search
from ...methods import METHODS
from ...status import Status
from .bounds import rays
from .bounds.certifier import certify, prove_membership
from .finishing import at_a_vertex, solve_exactly
from .finishing.active import Best
from .intake import Prepared
from .program import FLOOR, Point, Program
from .records import Solution
from .search import Attempt, DualSearch

_FIRST_GOAL, _LAST_GOAL = 1e-4, 1e-16
_AUXILIARY_STEPS, _RAY_GOAL, _INSIDE_GOAL = 1000, 1e-13, 1e-4

_RUN_OFF, _FAR_OFF = 1e3, 1e8
"""A point of this size, after the method or after finishing, may be on its way along a ray."""

_PLAIN_VIOLATION = 1e-3
"""If the method still leaves so much at its second attempt, a ray is looked for."""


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
        return Attempt.first(point, _FIRST_GOAL)

    def method_search(self, attempt: Attempt) -> DualSearch:
        settings = self.settings
        return DualSearch(self.prepared.program, attempt, METHODS[settings.method], settings.adaptive)

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        return self._certificate(attempt.point)

    def watch(self, attempt: Attempt) -> Certificate[Solution]:
        """The method's `x` is feasible only in the limit, so the upper bound is from its projection."""
        program, (x, duals) = self.prepared.program, attempt.point
        nearest = solve_exactly(program.with_objective(-x, 1.0), Point(x, 0 * duals), persists=False).point
        own, projected = self.certify(attempt), self._certificate(Point(nearest.x, duals))
        return own._replace(upper=torch.minimum(own.upper, projected.upper))

    def certify_candidate(self) -> Certificate[Solution]:
        return self._certificate(self.first_attempt().point, torch.zeros_like(self.tol))

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        program = self.prepared.program
        if self.settings.may_finish:
            is_cold = self.first_budget() == 0 and self.prepared.guess is None
            best = solve_exactly(program, None if is_cold else attempt.point, persists=False)
        else:
            best = Best.at(program, attempt.point)
        verdict, ray_error = torch.zeros_like(best.steps), torch.zeros_like(best.error)
        is_lost = _size(best.point) > (_FAR_OFF if self.is_factorised else _RUN_OFF)
        if len(
            rows := (
                is_lost | (best.is_poor() if self.is_factorised else self._stays_infeasible(attempt))
            ).nonzero()[:, 0]
        ):
            found, verdict[rows], ray_error[rows] = self.select(rows)._investigate(take(best, rows))
            best = best.replaced(rows, found)
        if self.is_factorised:
            best = at_a_vertex(
                program, best._replace(error=best.error.masked_fill(verdict > 0, INF)), self.prepared.allowed
            )
        certificate = self._certificate(best.point, best.error)
        return _with_verdict(certificate, verdict, ray_error)._replace(finishing_steps=best.steps)

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        exhausted = (attempt.goal <= _LAST_GOAL) | self.is_factorised
        return Retry(self, attempt._replace(goal=attempt.goal / 30), exhausted)

    def _stays_infeasible(self, attempt: Attempt) -> Tensor:
        program = self.prepared.program
        violation = program.with_objective(0 * program.q).error(attempt.point._replace(duals=0 * program.rhs))
        return (attempt.goal < _FIRST_GOAL) & (violation > _PLAIN_VIOLATION)

    def _investigate(self, best: Best) -> tuple[Best, Tensor, Tensor]:
        """A better point; or the least violating one, with a status and the backward error of its proof."""
        prepared, program, allowed = self.prepared, self.prepared.program, self.prepared.allowed
        nearest = self._propose(rays.elastic(program, torch.ones_like(program.rhs)))
        infeasible = rays.infeasibility_error(program, nearest.duals, allowed)
        unbounded = torch.full_like(infeasible, INF)
        feasible = program.with_objective(0 * program.q).error(Point(nearest.x, 0 * nearest.duals))
        if len(rows := ((infeasible == INF) & (feasible <= allowed)).nonzero()[:, 0]):
            own = take(prepared, rows)
            found = rays.unboundedness_error(own, self._propose(rays.recession(own.program)).x)
            # A residual that comes out as 0 may hide its rounding, so the feasible point needs a proof too.
            start = prove_membership(own.program, program.admitted(nearest).x[rows]).backward_error
            unbounded[rows] = torch.maximum(found, start.masked_fill(~(start <= allowed), INF))
        verdict = torch.where(infeasible < INF, Status.INFEASIBLE, Status.UNBOUNDED * (unbounded < INF))
        best = choose(verdict > 0, Best(nearest, 0 * best.error, best.steps), best)
        rows = (verdict == 0).nonzero()[:, 0]
        if len(rows) and self.is_factorised:
            best = best.replaced(rows, _try_harder(*take((program, best, nearest), rows), allowed))
        return best, verdict, torch.minimum(infeasible, unbounded)

    def _propose(self, program: Program, goal: float = _RAY_GOAL) -> Point:
        """The solution of an auxiliary program, by the means that the caller allows."""
        settings = self.settings
        if self.is_factorised or (settings.finish and program.systems()[0].is_direct):
            return solve_exactly(program, persists=False).point
        search = DualSearch(program, Attempt.first(program.origin(), goal), METHODS["taa"], adaptive=True)
        budget = torch.full_like(program.q[:, 0], min(settings.max_iter, _AUXILIARY_STEPS), dtype=torch.int64)
        point = run_search(search, budget)[0].point
        return solve_exactly(program, point).point if settings.finish else point

    def _certificate(self, point: Point, error: Tensor | None = None) -> Certificate[Solution]:
        """The default tolerance also asks for the point's `error` to be small."""
        prepared, program, units = self.prepared, self.prepared.program, self.prepared.units
        allowed = prepared.allowed
        bounds = certify(prepared, point, partial(self._propose, goal=_INSIDE_GOAL))
        with torch.no_grad():
            error = program.error(point) if error is None else error
            if bool((error > LEAST_BACKWARD_ERROR).any()):  # rounded data excuse only the rows
                error = program.error(point, slope_weight=allowed / LEAST_BACKWARD_ERROR)
            error = error / allowed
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


def _try_harder(program: Program, best: Best, nearest: Point, allowed: float) -> Best:
    """Rows may be inconsistent by their rounding. So each is moved first, in proportion to its terms."""
    sizes = where((best.error < 1e-3) & (_size(best.point) < _FAR_OFF), best.point.x, nearest.x).abs()
    terms = program.C.magnitudes().times(sizes) + program.rhs.abs().clamp(max=1e6)
    give = (
        (terms / (terms.amax(1, keepdim=True) + FLOOR) if terms.shape[1] else terms).clamp(min=1e-4).square()
    )
    moved = solve_exactly(rays.elastic(program, give), persists=False)
    shift = (give * moved.point.duals).masked_fill(moved.error[:, None] > 1e-6, 0.0)
    found = solve_exactly(replace(program, rhs=program.rhs + shift))
    judged = Best.at(program, found.point)
    is_better = (judged.error < best.error) | ((judged.error <= allowed) & ~found.is_poor())
    return choose(is_better, judged, best)._replace(steps=best.steps + moved.steps + found.steps)


def _size(point: Point) -> Tensor:
    return torch.cat(point, 1).abs().amax(1)


def _with_verdict(
    certificate: Certificate[Solution], verdict: Tensor, error: Tensor
) -> Certificate[Solution]:
    if not bool(verdict.any()):
        return certificate
    has_none, (x, duals, _, distance) = verdict > 0, certificate.solution
    blank = Solution(x, duals, error, distance + INF)
    value = torch.where(has_none, torch.where(verdict == Status.UNBOUNDED, -INF, INF), certificate.value)
    lower, upper = (torch.where(has_none, value, own) for own in (certificate.lower, certificate.upper))
    solution = choose(has_none, blank, certificate.solution)
    return certificate._replace(solution=solution, value=value, lower=lower, upper=upper, verdict=verdict)
