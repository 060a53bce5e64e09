"""The paper's methods on a user's objective. The dual is the aggregated cutting plane.

The model also has a proximal term, which starts at the local smoothness and is
averaged away along with the first cut. So `alpha` may be 0, and restarts pick up any curvature of `f`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.batch import choose, where
from ..._core.numerics import INF, dot, ratio
from ..._core.tuning import STALL_ERROR
from ..._driver.stalls import Progress
from ..._driver.weights import accept_or_shrink
from ..._ops.autograd import recording
from ...methods import GEM, EuclideanGEM, Method, State
from .attempt import Attempt
from .certifier import Plane, plane_minimum
from .evaluation.derivatives import gradient_of
from .objective import Cut, Objective
from .probes import Neighbourhood, violation_between
from .regularisers import Entropy

_RESTART_RATIO = 0.25
"""The search restarts each time that its residual falls to this share."""

_PLAINLY_CONCAVE = 1e-6
"""A relative violation of convexity at which further steps are pointless."""


@dataclass(init=False)
class PrintedSearch:
    """A method as the paper prints it, with a fixed weight."""

    objective: Objective
    attempt: Attempt
    goal: Tensor
    method: Method
    alpha: Tensor
    weight: Tensor
    state: State
    depth: Tensor
    """The cuts in `state.dual`."""
    last: Cut
    """The newest of them."""
    smoothness: float | None
    interval = 1

    def __init__(
        self,
        objective: Objective,
        attempt: Attempt,
        goal: Tensor,
        method: Method,
        smoothness: float,
        alpha: Tensor,
    ) -> None:
        self.objective, self.attempt, self.goal, self.method = objective, attempt, goal, method
        self.smoothness, self.alpha, self.depth = smoothness, alpha, torch.zeros_like(goal)
        self.weight, self.last = method.weight(smoothness / alpha), objective.cut(attempt.x)
        self.state = self._start(self.last)

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        self.last = self._cut(point)
        return dual.lerp(Plane.tangent(self.last).pack(), weight)

    def respond(self, dual: Tensor) -> Tensor:
        return self.objective.region.regularised_response(Plane.unpack(dual).slope, self.alpha).point

    def conjugate_prox(self, point: Tensor, step: Tensor) -> Tensor:
        return self.objective.rows.apply(self.objective.function.conjugate_prox, point, step)

    def step(self) -> None:
        self.state, self.depth = self.method.step(self, self.state, self.weight), self.depth + 1

    def check(self) -> tuple[Attempt, Tensor]:
        gap, _ = self._propose(self.objective.cut(self.objective.region.feasible(self.state.average)))
        return self.attempt, gap <= self.goal

    def _propose(self, cut: Cut) -> tuple[Tensor, Tensor]:
        """Keep the cut's point and the better of the averaged planes. Returns the gap, and the cut's own."""
        objective, kept = self.objective, self.attempt
        new = plane_minimum(objective, Plane.unpack(self.state.dual), self.depth)
        old = plane_minimum(objective, Plane.unpack(kept.plane), kept.depth)
        self.attempt = kept.at(
            Cut(kept.x, cut.point, kept.value, kept.slope).replaced(cut.finite(), cut)
        )._replace(
            plane=where(new > old, self.state.dual, kept.plane),
            depth=torch.where(new > old, self.depth, kept.depth),
        )
        upper, own = objective.total(cut), plane_minimum(objective, Plane.tangent(cut))
        return upper - torch.fmax(own, torch.fmax(new, old)), upper - own

    def _start(self, cut: Cut) -> State:
        plane = Plane.tangent(cut).pack()
        return self.method.start(plane, self.respond(plane), cut.x)._replace(gradient=cut.slope)

    def _cut(self, point: Tensor) -> Cut:
        """GEM extrapolates, and outside the domain `f` need not be convex, unless it has a conjugate."""
        leaves = isinstance(self.method, GEM) and not isinstance(self.method, EuclideanGEM)
        return self.objective.cut(self.objective.region.feasible(point) if leaves else point)


@dataclass(init=False)
class AdaptiveSearch(PrintedSearch):
    """A method with an adaptive weight and restarts."""

    centre: Tensor
    pull: Tensor
    """The proximal term's centre, as a gradient of `w`, and its weight."""
    trial_pull: Tensor
    least_pull: Tensor
    first_residual: Tensor
    """At the last restart."""
    progress: Progress
    interval = 5

    def __init__(
        self,
        objective: Objective,
        attempt: Attempt,
        goal: Tensor,
        method: Method,
        around: Neighbourhood,
        smoothness: float | None,
    ) -> None:
        self.objective, self.attempt, self.goal, self.method = objective, attempt, goal, method
        self.smoothness, self.alpha = smoothness, objective.regulariser.alpha
        cut = self.last = around.cut
        scales = cut.point.abs() + objective.region.interior.abs() * (cut.point.abs() > 1e-10)
        flat = 1e-3 * ratio(dot(cut.slope.abs(), scales), dot(scales, scales))
        self.pull = (torch.maximum(around.curvature, flat) + 1e-200)[:, None]
        if smoothness is not None:
            self.pull = torch.full_like(self.pull, smoothness)
        self.centre, self.least_pull, self.trial_pull = self._mirror(cut.x), 1e-16 * self.pull, self.pull
        self.weight = method.weight(self.pull / (self.alpha + self.pull))
        self.depth, self.first_residual = torch.zeros_like(goal), torch.full_like(goal, INF)
        self.progress, self.state = Progress.none(goal), self._start(cut)

    @property
    def euclidean(self) -> bool:
        return not isinstance(self.objective.regulariser, Entropy)

    def respond(self, dual: Tensor) -> Tensor:
        return self._proximal_point(Plane.unpack(dual).slope, self.centre, self.trial_pull)

    def step(self) -> None:
        old, weight = self.state, self.weight
        self.trial_pull = torch.maximum((1 - weight) * self.pull, self.least_pull)
        new = self.method.step(self, old, weight)
        self.depth = self.depth + 1
        reached, base, factor = self.method.smoothness_test(old, new, weight)
        before, after = self.last if base is self.last.x else self._cut(base), self._cut(reached)
        room = (factor * (self.alpha + self.pull))[:, 0] * self._divergence(new.response, old.response)
        jitter = 1e-15 * dot(before.slope.abs(), (reached - base).abs()) + 1e-30 * before.size()
        accepted = ((self._bending(before, after) <= room + jitter) & self.last.finite() & after.finite())[
            :, None
        ]
        self.state, self.weight = accept_or_shrink(accepted, old, new, weight, 1e-12)
        self.pull = torch.where(accepted, self.trial_pull, self.pull)

    def check(self) -> tuple[Attempt, Tensor]:
        objective = self.objective
        curvature = (self.alpha + self.pull) * self.method.condition(self.weight)
        cut = average = objective.cut(objective.region.feasible(self.state.average))
        if self.euclidean:  # one proximal step more gives the exact zeros and bounds that an average blurs
            cut = objective.cut(
                objective.region.feasible(self._proximal_point(average.slope, average.x, curvature))
            )
            moved = (cut.x - average.x).norm(dim=-1)
            fits = cut.finite() & (
                self._bending(average, cut) <= curvature[:, 0] * moved.square() + 1e-30 * cut.size()
            )
            cut = average.replaced(fits, cut)
        gap, own_gap = self._propose(cut)
        self.progress = self.progress.after(gap, self.interval)
        stalled = (gap < STALL_ERROR * objective.precision * cut.size()) & self.progress.has_stopped()
        if self.euclidean:
            self._restart(cut, moved * curvature[:, 0], curvature * (1 + 3 * ~fits[:, None]))
        else:  # the gap is quadratic in the residual
            self._restart(cut, own_gap.clamp(min=0.0).sqrt(), curvature)
        return self.attempt, (gap <= self.goal) | stalled | (
            self.attempt.violation > _PLAINLY_CONCAVE * cut.size()
        )

    def _restart(self, cut: Cut, residual: Tensor, curvature: Tensor) -> None:
        again = (residual <= _RESTART_RATIO * self.first_residual) & (self.depth > 0) & cut.finite()
        self.first_residual = torch.where(again | (self.depth == 0), residual, self.first_residual)
        if not bool(again.any()):
            return
        pull = torch.maximum(curvature, self.least_pull)
        self.centre = where(again, self._mirror(cut.x), self.centre)
        self.pull = self.trial_pull = where(again, pull, self.pull)
        self.weight = where(again, self.method.weight(pull / (self.alpha + pull)), self.weight)
        self.depth = self.depth * ~again
        self.state = choose(again, self._start(cut), self.state)

    def _start(self, cut: Cut) -> State:
        return super()._start(cut)._replace(average=cut.x)  # keep what a warm start knows

    def _proximal_point(self, slope: Tensor, centre: Tensor, pull: Tensor) -> Tensor:
        objective = self.objective
        if self.euclidean:
            return objective.regulariser.respond(objective.region, centre, slope, pull).point
        return objective.region.regularised_response(slope - pull * centre, self.alpha + pull).point

    def _mirror(self, point: Tensor) -> Tensor:
        """The gradient of `w`, which for an entropy is taken just inside the domain."""
        if self.euclidean:
            return point
        with recording():
            inside = point.lerp(self.objective.region.interior, 1e-13).requires_grad_()
            return gradient_of(self.objective.region.regulariser(inside), inside, create_graph=False)

    def _divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return dot(x - y, x - y) / 2 if self.euclidean else self.objective.region.divergence(x, y)

    def _bending(self, before: Cut, after: Cut) -> Tensor:
        """`D_f(after | before)`, from the gradients once the values cancel. Notes any lack of convexity."""
        precision, forward = self.objective.precision, before.excess(after)
        violation = torch.maximum(self.attempt.violation, violation_between(before, after, precision))
        self.attempt = self.attempt._replace(violation=violation)
        noise = precision * before.joint_size(after) + violation
        return torch.where(forward < 8 * noise, before.secant(after) / 2, forward)
