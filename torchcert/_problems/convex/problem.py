"""A user's objective as the driver sees it: the method and Newton's steps take turns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._solve.batch import Tensors, where
from ..._solve.driver import Problem, Search
from ..._solve.numerics import INF, length
from ..._solve.settings import Settings
from ...methods import METHODS
from ...status import Status
from . import newton
from .attempt import Attempt
from .certifier import Bounds, Plane, certify_cut, plane_minimum
from .function import Variant
from .intake import Instances
from .objective import Cut
from .probes import Neighbourhood
from .search import AdaptiveSearch, PrintedSearch
from .smoothness import has_kink

_NEWTON_FIRST = 128
"""Up to this dimension a Hessian costs less than the first-order steps that it saves."""

_GAP_SHARE = 1e-6
"""The default tolerance, as a share of the objective's variation around the solution."""

_LARGEST_ERROR = 1e-3
"""With the default tolerance, the relative error of `x` that still counts as converged."""

_MOST_STALE = 4


@dataclass(init=False)
class Convex(Problem[Attempt]):
    first_stint = 200

    def __init__(self, instances: Instances, variant: Variant, settings: Settings) -> None:
        self.instances, self.objective, self.settings, self.tol = instances, instances.objective, settings, instances.tol
        self.smoothness, self.certifying = variant.smoothness, variant.certify
        self.largest_regulariser = variant.domain.largest_regulariser()
        self.unregularised = variant.unregularised
        self.finishing = settings.adaptive and not variant.certify and settings.max_iter >= newton.MOST_STEPS
        """Whether Newton steps take part. A shorter budget is left to the method."""

    def first_attempt(self) -> Attempt:
        start = self.instances.start
        zero, never = torch.zeros_like(self.tol), torch.full_like(self.tol, INF)
        first = self.finishing and self.settings.method == "taa" and start.x.shape[-1] <= _NEWTON_FIRST
        second_order = torch.full_like(zero, first, dtype=torch.bool)
        return Attempt(start.x, Plane.tangent(start).pack(), zero, zero, never, second_order, never, zero)

    def search(self, attempt: Attempt) -> Search[Attempt]:
        if bool(attempt.second_order.all()):
            return newton.NewtonSearch(self.objective, attempt, self._cut(attempt), self.tol, self.settings.backend)
        return self.method_search(attempt)

    def method_search(self, attempt: Attempt) -> PrintedSearch:
        objective, method = self.objective, METHODS[self.settings.method]
        around = Neighbourhood.of(objective, self._cut(attempt))
        allowance = objective.precision * around.size
        goal = self._tolerance(around, allowance)
        goal = torch.maximum(goal - 3 * allowance, goal / 4)
        attempt = attempt._replace(error=torch.full_like(goal, INF))
        if self.settings.adaptive:
            return AdaptiveSearch(objective, attempt, goal, method, around, self.smoothness)
        assert self.smoothness is not None
        alpha = goal[:, None] / (2 * self.largest_regulariser) if self.unregularised else objective.regulariser.alpha
        return PrintedSearch(objective, attempt, goal, method, self.smoothness, alpha)

    def certify(self, attempt: Attempt) -> Tensors:
        objective, witnesses = self.objective, self.instances.witnesses
        around = Neighbourhood.of(objective, self._cut(attempt))
        witnesses = witnesses._replace(contradiction=torch.maximum(witnesses.contradiction, attempt.violation))
        averaged = (Plane.unpack(attempt.plane), attempt.depth) if bool(attempt.depth.any()) else None
        bounds = certify_cut(objective, around, witnesses, averaged)
        cut, tol = Cut(*(field.detach() for field in around.cut)), self._tolerance(around, bounds.allowance)
        roomy = (attempt.error <= _LARGEST_ERROR) & (bounds.upper - bounds.lower > tol)
        if (polytope := objective.region.as_polytope()) is not None and bool(roomy.any()):
            plane = Plane.tangent(newton.leaning_cut(objective, cut, polytope, self.settings.backend))
            leaning = certify_cut(objective, around, witnesses, (plane, torch.zeros_like(tol)))
            bounds = Bounds(*(where(leaning.lower > bounds.lower, new, old) for new, old in zip(leaning, bounds)))
        with torch.no_grad():
            gap = bounds.upper - bounds.lower
            error = self._error(attempt, cut, (gap <= tol) & self.tol.isnan())
            # The default also asks for x itself: it is the gap at which x would be near enough.
            tol = torch.where(self.tol.isnan(), torch.minimum(tol, gap * (_LARGEST_ERROR / error)).nan_to_num(0.0), tol)
            doubtful = (gap > tol) & ~bounds.refused & (not self.certifying)
            kinked = doubtful & has_kink(objective, cut) if bool(doubtful.any()) else doubtful
        return {
            "x": bounds.x,
            "inside": objective.lifted(cut.point),
            "slope": bounds.slope,
            "value": bounds.value,
            "lower": bounds.lower,
            "upper": bounds.upper,
            "tol": tol,
            "kinked": kinked,
            "verdict": Status.INVALID_INPUT * bounds.refused,
        }

    def retry(self, attempt: Attempt, certificate: Tensors) -> tuple[Attempt, Tensor]:
        if not self.finishing:  # the search stops on the certifier's own terms, so only rounding stalls it
            return attempt, torch.ones_like(attempt.second_order)
        gap, kinked = certificate["gap"], certificate["kinked"]
        stale = (attempt.stale + 1) * (gap > 0.5 * attempt.least_gap)
        settled = (attempt.error <= _LARGEST_ERROR) & ~kinked
        defeated = (settled & (stale >= 1)) | (kinked & self.tol.isnan() & (stale >= _MOST_STALE))
        second_order = ~attempt.second_order | bool(settled.all())
        return attempt._replace(second_order=second_order, least_gap=torch.minimum(gap, attempt.least_gap), stale=stale), defeated

    def _cut(self, attempt: Attempt) -> Cut:
        start = self.instances.start
        return start if attempt.x is start.x else self.objective.cut(attempt.x)

    def _tolerance(self, around: Neighbourhood, allowance: Tensor) -> Tensor:
        automatic = torch.maximum(_GAP_SHARE * around.variation, 64 * allowance)
        return torch.where(self.tol.isnan(), automatic, self.tol)

    def _error(self, attempt: Attempt, cut: Cut, needed: Tensor) -> Tensor:
        """The relative error of `x`. Where no Newton search will follow, one step is planned to measure it."""
        if self.finishing or not bool(needed.any()):
            return attempt.error if self.finishing else torch.zeros_like(attempt.error)
        return newton.newton_step(self.objective, cut, self.settings.backend).error
