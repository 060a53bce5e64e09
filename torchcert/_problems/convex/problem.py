"""A user's objective as the driver sees it: the method and Newton's steps take turns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._solve.batch import Tensors, where
from ..._solve.driver import Problem, Search
from ..._solve.numerics import INF
from ..._solve.settings import Settings
from ..._solve.tuning import STALL_ERROR
from ...methods import METHODS
from ...status import Status
from . import newton
from .attempt import Attempt
from .certifier import Bounds, Plane, certify_cut
from .function import Variant
from .hessians import is_cheap
from .intake import Instances
from .objective import Cut
from .probes import Neighbourhood
from .search import AdaptiveSearch, PrintedSearch
from .smoothness import has_kink

_GAP_SHARE = 1e-6
"""The default tolerance, as a share of the objective's variation around the solution."""

_ROUGH_ERROR = 1e-3
"""The error of `x` that the default allows where no Newton steps may be taken."""

_MOST_STALE = 4
"""The attempts without progress after which a solve gives up, at a kink or with its gap at rounding."""


@dataclass(init=False)
class Convex(Problem[Attempt]):
    first_stint = 200

    def __init__(self, instances: Instances, variant: Variant, settings: Settings) -> None:
        self.instances, self.objective, self.tol = instances, instances.objective, instances.tol
        self.settings, self.smoothness, self.certifying = settings, variant.smoothness, variant.certify
        self.unregularised, self.largest_regulariser = (
            variant.unregularised,
            variant.domain.largest_regulariser,
        )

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
            error=never,
            second_order=torch.full_like(zero, self._newton_goes_first(), dtype=torch.bool),
            least_gap=never,
            stale=zero,
        )

    def search(self, attempt: Attempt) -> Search[Attempt]:
        if not bool(attempt.second_order.all()):
            return self.method_search(attempt)
        cut = attempt.cut(self.objective)
        return newton.NewtonSearch(self.objective, attempt, cut, self.tol, self.settings.backend)

    def method_search(self, attempt: Attempt) -> PrintedSearch:
        objective, method = self.objective, METHODS[self.settings.method]
        around = Neighbourhood.of(objective, attempt.cut(objective))
        allowance = objective.precision * around.size
        goal = torch.minimum(self._tolerance(around, allowance) - 3 * allowance, attempt.least_gap / 100)
        goal, attempt = torch.maximum(goal, 2 * allowance), attempt._replace(error=torch.full_like(goal, INF))
        if self.settings.adaptive:
            return AdaptiveSearch(objective, attempt, goal, method, around, self.smoothness)
        assert self.smoothness is not None
        alpha = objective.regulariser.alpha
        if self.unregularised:  # the paper's alpha = eps / 2M
            alpha = goal[:, None] / (2 * self.largest_regulariser())
        return PrintedSearch(objective, attempt, goal, method, self.smoothness, alpha)

    def certify(self, attempt: Attempt) -> Tensors:
        around = Neighbourhood.of(self.objective, attempt.cut(self.objective))
        cut, bounds = Cut(*(field.detach() for field in around.cut)), self._bounds(attempt, around)
        with torch.no_grad():
            gap, tol = bounds.upper - bounds.lower, self._tolerance(around, bounds.allowance)
            passed = (gap <= tol) & self.tol.isnan()
            # The default asks for x as well: it is at most the gap at which x would be near enough.
            shortfall = self._shortfall(attempt, cut, passed)
            tol = torch.where(passed, torch.minimum(tol, gap / shortfall), tol)
        return {
            "x": bounds.x,
            "inside": self.objective.lifted(cut.point),
            "slope": bounds.slope,
            "value": bounds.value,
            "lower": bounds.lower,
            "upper": bounds.upper,
            "allowance": bounds.allowance,
            "tol": tol.nan_to_num(0.0, INF),
            "kinked": torch.zeros_like(bounds.refused),
            "verdict": Status.INVALID_INPUT * bounds.refused,
        }

    def retry(self, attempt: Attempt, certificate: Tensors) -> tuple[Attempt, Tensor]:
        gap = certificate["gap"]
        stale = (attempt.stale + 1) * (gap > attempt.least_gap / 2)
        attempt = attempt._replace(least_gap=torch.minimum(gap, attempt.least_gap), stale=stale)
        if not self.settings.adaptive:
            return attempt, stale > 0
        kinked = attempt.second_order  # a kink shows in that Newton's steps have failed
        if bool(kinked.all()):
            kinked = has_kink(self.objective, attempt.cut(self.objective))
        settled = (attempt.error <= newton.NOISY) & ~kinked
        hopeless = (kinked & self.tol.isnan()) | (gap <= STALL_ERROR * certificate["allowance"])
        defeated = (settled & (stale > 0)) | (hopeless & (stale >= _MOST_STALE))
        return attempt._replace(second_order=~attempt.second_order | settled.all()), defeated

    def conclude(self, outputs: Tensors) -> Tensors:
        """Find out which of the failures lie at a kink."""
        failed = (~outputs["converged"] & (outputs["status"] < Status.INFEASIBLE)).nonzero()[:, 0]
        if len(failed):
            objective = self.select(failed).objective
            outputs["kinked"][failed] = has_kink(objective, objective.cut(outputs["x"][failed]))
        return outputs

    def _newton_goes_first(self) -> bool:
        """A caller who chooses a method, or allows few steps, gets that method first."""
        settings, start = self.settings, self.instances.start
        if self.certifying or not settings.adaptive or settings.method != "taa":
            return False
        return settings.max_iter >= newton.MOST_STEPS and is_cheap(self.objective, start)

    def _bounds(self, attempt: Attempt, around: Neighbourhood) -> Bounds:
        objective, witnesses = self.objective, self.instances.witnesses
        witnesses = witnesses._replace(
            contradiction=torch.maximum(witnesses.contradiction, attempt.violation)
        )
        averaged = (Plane.unpack(attempt.plane), attempt.depth) if bool(attempt.depth.any()) else None
        bounds, polytope = certify_cut(objective, around, witnesses, averaged), objective.region.as_polytope()
        wide = bounds.upper - bounds.lower > self._tolerance(around, bounds.allowance)
        if polytope is None or not bool((wide & (attempt.error <= newton.NOISY)).any()):
            return bounds
        plane = Plane.tangent(newton.leaning_cut(objective, around.cut, polytope, self.settings.backend))
        leaning = certify_cut(objective, around, witnesses, (plane, torch.zeros_like(attempt.depth)))
        return Bounds(*(where(leaning.lower > bounds.lower, new, old) for new, old in zip(leaning, bounds)))

    def _tolerance(self, around: Neighbourhood, allowance: Tensor) -> Tensor:
        return torch.where(
            self.tol.isnan(), torch.maximum(_GAP_SHARE * around.variation, 64 * allowance), self.tol
        )

    def _shortfall(self, attempt: Attempt, cut: Cut, needed: Tensor) -> Tensor:
        """The error of `x` over what the default allows. After the method, a Newton step measures it."""
        finishing = self.settings.adaptive and not self.certifying
        if not bool(needed.any()) or (finishing and bool(attempt.second_order.all())):
            return attempt.error / newton.NOISY
        error = newton.newton_step(self.objective, cut, self.settings.backend).error
        return error / (newton.SETTLED if finishing else _ROUGH_ERROR)
