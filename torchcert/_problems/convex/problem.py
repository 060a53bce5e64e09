"""A user's objective as the driver sees it: the method and Newton's steps take turns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.batch import choose, take
from ..._core.numerics import INF, dot, ratio
from ..._core.tuning import STALL_ERROR
from ..._driver.certificate import Certificate, Outcome, chosen_tolerance
from ..._driver.loop import Miss, Problem, Retry
from ..._driver.search import Search
from ...methods import METHODS
from ...status import Status
from .attempt import Attempt
from .certifier import Bounds, Plane, certify_cut
from .evaluation.function import StaticOptions
from .intake import Instances
from .objective import Cut, Objective
from .probes import Neighbourhood, coordinate_scales
from .records import Solution
from .search import AdaptiveSearch, PrintedSearch
from .second_order import newton
from .second_order.concavity import Concavity
from .second_order.hessians import ImplicitHessian, is_cheap
from .second_order.smoothness import has_kink

_GAP_SHARE = 1e-6
"""The default tolerance, as a share of the objective's variation around the solution."""

_ROUGH_ERROR = 1e-3
"""The error of `x` that the default allows where no Newton steps may be taken."""

_MOST_STALE = 4
"""The attempts without progress after which a solve gives up, at a kink or with its gap at rounding."""


@dataclass(frozen=True)
class Convex(Problem[Attempt, Solution]):
    instances: Instances
    static: StaticOptions

    @property
    def objective(self) -> Objective:
        return self.instances.objective

    def take_instances(self, index: Tensor) -> "Convex":
        """The static options hold the caller's own objects, which have no rows."""
        return Convex(self.settings, *take((self.tol, self.instances), index), self.static)

    def first_budget(self) -> int:
        """After it Newton steps get their turn, or else the method starts again from where it is."""
        return 200

    def first_attempt(self) -> Attempt:
        start = self.instances.start
        zero, never = torch.zeros_like(self.tol), torch.full_like(self.tol, INF)
        return Attempt(
            start.x,
            start.value,
            start.slope,
            plane=Plane.tangent(start).pack(),
            depth=zero,
            violation=zero,
            concavity=Concavity.none(zero),
            error=never,
            second_order=torch.full_like(zero, self._newton_goes_first(), dtype=torch.bool),
            least_gap=never,
            stale=zero,
        )

    def searches_by_finishing(self, attempt: Attempt) -> bool:
        return bool(attempt.second_order.all())

    def search(self, attempt: Attempt) -> Search[Attempt]:
        if not self.searches_by_finishing(attempt):
            return self.method_search(attempt)
        cut = attempt.cut(self.objective)
        return newton.NewtonSearch(self.objective, attempt, cut, self.tol, self.settings)

    def method_search(self, attempt: Attempt) -> PrintedSearch:
        objective, method = self.objective, METHODS[self.settings.method]
        around = Neighbourhood.of(objective, attempt.cut(objective))
        allowance = objective.precision * around.size
        goal = torch.minimum(self._tolerance(around, allowance) - 3 * allowance, attempt.least_gap / 100)
        goal, attempt = torch.maximum(goal, 2 * allowance), attempt._replace(error=torch.full_like(goal, INF))
        if self.settings.adaptive:
            return AdaptiveSearch(objective, attempt, goal, method, around, self.static.smoothness)
        assert self.static.smoothness is not None
        alpha = objective.regulariser.alpha
        if self.static.unregularised:  # the paper's alpha = eps / 2M
            alpha = goal[:, None] / (2 * self.static.domain.largest_regulariser())
        return PrintedSearch(objective, attempt, goal, method, self.static.smoothness, alpha)

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        around = Neighbourhood.of(self.objective, attempt.cut(self.objective))
        cut, bounds = Cut(*(field.detach() for field in around.cut)), self._bounds(attempt, around)
        with torch.no_grad():
            needed = self.tol.isnan() & (
                bounds.upper - bounds.lower <= self._tolerance(around, bounds.allowance)
            )
            shortfall, concavity = self._second_order(attempt, cut, needed, bounds.refused & cut.finite())
        if concavity is not attempt.concavity and bool(concavity.curvature.any()):
            bounds = self._bounds(attempt._replace(concavity=concavity), around)
        with torch.no_grad():
            gap, tol = bounds.upper - bounds.lower, self._tolerance(around, bounds.allowance)
            passed = (gap <= tol) & self.tol.isnan()
            # In a valley whose floor is rounding, no step is short, and any x is as good as the next.
            shortfall = torch.where(
                concavity.curvature > 0, torch.fmin(shortfall, gap / (8 * bounds.allowance)), shortfall
            )
            # The default asks for x as well: it is at most the gap at which x would be near enough.
            tol = torch.where(passed, torch.minimum(tol, gap / shortfall), tol)
            scales = coordinate_scales(self.objective, cut.x)
            stiffness = ratio(around.variation, dot(scales, scales)) + 1e-100
        inside, kinked = self.objective.lifted(cut.point), torch.zeros_like(passed)
        solution = Solution(bounds.x, inside, bounds.slope, kinked, stiffness, bounds.backward_error)
        limits = bounds.value, bounds.lower, bounds.upper, bounds.allowance
        return Certificate(solution, *limits, Status.INVALID_INPUT * bounds.refused, tol.nan_to_num(0.0, INF))

    def watch(self, attempt: Attempt) -> Certificate[Solution]:
        """What this finds out about `f` must not steer the search."""
        findings = dict(vars(self.static.findings))
        certificate = self.certify(attempt)
        vars(self.static.findings).update(findings)
        return certificate

    def certify_candidate(self) -> Certificate[Solution]:
        return self.certify(self.first_attempt())

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        gap = miss.gap
        stale = (attempt.stale + 1) * (gap > attempt.least_gap / 2)
        attempt = attempt._replace(least_gap=torch.minimum(gap, attempt.least_gap), stale=stale)
        if not self.settings.adaptive:
            return Retry(self, attempt, stale > 0)
        if not self.settings.finish:
            return Retry(self, attempt, (gap <= STALL_ERROR * miss.allowance) & (stale >= _MOST_STALE))
        kinked = attempt.second_order  # a kink shows in that Newton's steps have failed
        if bool(kinked.all()):
            kinked = has_kink(self.objective, attempt.cut(self.objective))
        settled = (attempt.error <= newton.NOISY) & ~kinked
        hopeless = (kinked & self.tol.isnan()) | (gap <= STALL_ERROR * miss.allowance)
        exhausted = (settled & (stale > 0)) | (hopeless & (stale >= _MOST_STALE))
        return Retry(self, attempt._replace(second_order=~attempt.second_order | settled.all()), exhausted)

    def conclude(self, outcome: Outcome[Solution]) -> Outcome[Solution]:
        """Find out which of the failures lie at a kink."""
        failed = (~outcome.converged & (outcome.status < Status.INFEASIBLE)).nonzero()[:, 0]
        if len(failed) == 0:
            return outcome
        solution, objective = outcome.solution, self.select(failed).objective
        kinked = solution.kinked.index_put((failed,), has_kink(objective, objective.cut(solution.x[failed])))
        return outcome._replace(solution=solution._replace(kinked=kinked))

    def _newton_goes_first(self) -> bool:
        """A caller who chooses a method, or allows few steps, gets that method first."""
        settings, start = self.settings, self.instances.start
        if self.static.certify or not settings.may_polish or settings.method != "taa":
            return False
        return settings.max_iter >= newton.MOST_STEPS and is_cheap(self.objective, start)

    def _bounds(self, attempt: Attempt, around: Neighbourhood) -> Bounds:
        objective, witnesses = self.objective, self.instances.witnesses
        witnesses = witnesses._replace(
            contradiction=torch.maximum(witnesses.contradiction, attempt.violation)
        )
        if bool(attempt.concavity.curvature.any()):
            is_rounding = attempt.concavity.is_rounding
            nearby, anywhere = attempt.concavity.sag(objective, around.cut.x.detach(), self.static.radius)
            witnesses = witnesses._replace(
                sag=torch.where(is_rounding, anywhere, nearby), dip=nearby * ~is_rounding
            )
        averaged = (Plane.unpack(attempt.plane), attempt.depth) if bool(attempt.depth.any()) else None
        bounds, polytope = certify_cut(objective, around, witnesses, averaged), objective.region.as_polytope()
        wide = bounds.upper - bounds.lower > self._tolerance(around, bounds.allowance)
        if polytope is None or not bool((wide & (attempt.error <= newton.NOISY)).any()):
            return bounds
        plane = Plane.tangent(newton.leaning_cut(objective, around.cut, polytope, self.settings))
        leaning = certify_cut(objective, around, witnesses, (plane, torch.zeros_like(attempt.depth)))
        return choose(leaning.lower > bounds.lower, leaning, bounds)

    def _tolerance(self, around: Neighbourhood, allowance: Tensor) -> Tensor:
        return chosen_tolerance(self.tol, torch.maximum(_GAP_SHARE * around.variation, 64 * allowance))

    def _second_order(
        self, attempt: Attempt, cut: Cut, needed: Tensor, refused: Tensor
    ) -> tuple[Tensor, Concavity]:
        """The error of `x` over what the default allows, and what the Hessian shows there.

        After the method, a Newton step measures both. Only a stored Hessian can excuse a refusal as rounding.
        """
        finishing = self.settings.may_polish and not self.static.certify
        is_measured = not bool(needed.any()) or (finishing and bool(attempt.second_order.all()))
        if is_measured and not bool(refused.any()):
            return attempt.error / newton.NOISY, attempt.concavity
        step = newton.newton_step(self.objective, cut, self.settings)
        if isinstance(step.hessian, ImplicitHessian) and bool(refused.any()):
            step.hessian.store()
        shortfall = step.error / (newton.SETTLED if finishing else _ROUGH_ERROR)
        return attempt.error / newton.NOISY if is_measured else shortfall, Concavity.of(
            self.objective, step.hessian
        )
