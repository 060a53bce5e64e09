"""The paper's methods on a user's objective. The dual is the aggregated cutting plane.

The model also has a proximal term, which starts at the local smoothness and is
averaged away along with the first cut. So `alpha` may be 0, and restarts pick up any curvature of `f`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solve.batch import where
from ..._solve.numerics import INF, dot
from ..._solve.operation import recording
from ..._solve.settings import Settings
from ..._solve.tuning import STALL_ERROR, STALL_STEPS
from ..._solve.weights import accept_or_shrink
from ...methods import METHODS, State
from .certifier import Composite, certify_cuts
from .objective import Cut, gradient_of

_RESTART_RATIO = 0.25


class Progress(NamedTuple):
    """A point and the best plane so far, with what `certify_cuts` must know of their past."""

    x: Tensor
    plane: Tensor
    depth: Tensor
    magnitude: Tensor
    bent: Tensor
    curvature: Tensor
    """An estimate of `L`."""
    goal: Tensor


@dataclass(init=False)
class ConvexSearch:
    def __init__(
        self, problem: Composite, progress: Progress, settings: Settings, smoothness: float | None
    ) -> None:
        self.problem, self.progress, self.objective = problem, progress, problem.objective
        self.method, self.adaptive, self.smoothness = METHODS[settings.method], settings.adaptive, smoothness
        self.interval, domain = 5 if self.adaptive else 1, problem.objective.domain
        self.euclidean = self.adaptive and (problem.unregularised or not domain.entropic)
        self.alpha, curvature = problem.alpha, progress.curvature[:, None]
        if problem.unregularised and not self.adaptive:
            self.alpha = progress.goal[:, None] / (2 * domain.largest_regulariser())
        self.centre, self.pull = self._mirror(progress.x), curvature * self.adaptive
        self.least_pull, self.trial_pull = 1e-13 * self.pull, self.pull
        self.weight = self.method.weight(curvature / (self.alpha + self.pull))
        self.magnitude, self.bent, self.depth = (
            progress.magnitude,
            progress.bent,
            torch.zeros_like(progress.goal),
        )
        self.first_residual, self.least_gap = (torch.full_like(progress.goal, INF) for _ in range(2))
        self.since_progress = torch.zeros_like(progress.goal)
        self.state = self._start(self._cut(progress.x))

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        self.last = self._cut(point)
        return dual.lerp(self.last.plane(), weight)

    def respond(self, dual: Tensor) -> Tensor:
        return self._proximal_point(dual[:, :-1], self.centre, self.trial_pull)

    def conjugate_prox(self, point: Tensor, step: Tensor) -> Tensor:
        return self.objective.conjugate_prox(point, step)

    def step(self) -> None:
        old, weight = self.state, self.weight
        self.trial_pull = torch.maximum((1 - weight) * self.pull, self.least_pull)
        new = self.method.step(self, old, weight)
        self.depth = self.depth + 1
        if not self.adaptive:
            self.state = new
            return
        reached, base, factor = self.method.smoothness_test(old, new, weight)
        before = self.last if base is self.last.point else self._cut(base)
        bending = self._bending(before, self._cut(reached))
        room = (factor * (self.alpha + self.pull))[:, 0] * self._divergence(new.response, old.response)
        jitter = 1e-15 * before.slope.norm(dim=-1) * (reached - base).norm(dim=-1) + 1e-30 * self.magnitude
        accepted = (bending <= room + jitter)[:, None]
        self.state, self.weight = accept_or_shrink(accepted, old, new, weight, 1e-12)
        self.pull = torch.where(accepted, self.trial_pull, self.pull)

    def check(self) -> tuple[Progress, Tensor]:
        problem, kept = self.problem, self.progress
        curvature = (
            (self.alpha + self.pull) * self.method.condition(self.weight)
            if self.adaptive
            else kept.curvature[:, None]
        )
        cut = average = self._cut(problem.feasible(self.state.average))
        if self.euclidean:  # one proximal step more gives the exact zeros and bounds that an average blurs
            cut = self._cut(problem.feasible(self._proximal_point(average.slope, average.point, curvature)))
            moved = (cut.point - average.point).norm(dim=-1)
            fits = self._bending(average, cut) <= curvature[:, 0] * moved.square() + 1e-30 * self.magnitude
            cut = Cut(*(where(fits, new, old) for new, old in zip(cut, average)))
        newer = problem.model_minimum(self.state.dual) > problem.model_minimum(kept.plane)
        plane, depth = where(newer, self.state.dual, kept.plane), torch.where(newer, self.depth, kept.depth)
        bounds = certify_cuts(problem, cut, plane, depth, self.magnitude, self.bent)
        self.progress = Progress(
            cut.point, plane, depth, self.magnitude, self.bent, curvature[:, 0], kept.goal
        )
        gap = bounds["upper"] - bounds["lower"]
        improved = gap < 0.9 * self.least_gap
        self.least_gap = torch.where(improved, gap, self.least_gap)
        self.since_progress = (self.since_progress + self.interval) * ~improved
        stalled = (
            (gap < STALL_ERROR * bounds["allowance"]) & (self.since_progress > STALL_STEPS) & self.adaptive
        )
        if self.euclidean:
            self._restart(cut, moved * curvature[:, 0], curvature * (1 + 3 * ~fits[:, None]))
        elif self.adaptive:  # the gap is quadratic in the residual
            own_gap = bounds["value"] - problem.model_minimum(cut.plane())
            self._restart(cut, own_gap.clamp(min=0.0).sqrt(), curvature)
        ready = gap <= torch.maximum(kept.goal, 1.5 * bounds["allowance"] * (kept.goal < bounds["allowance"]))
        return self.progress, ready | stalled | (bounds["verdict"] > 0)

    def _restart(self, cut: Cut, residual: Tensor, curvature: Tensor) -> None:
        again = (residual <= _RESTART_RATIO * self.first_residual) & (self.depth > 0)
        self.first_residual = torch.where(again | (self.depth == 0), residual, self.first_residual)
        if not bool(again.any()):
            return
        pull = torch.maximum(curvature, self.least_pull)
        self.centre = where(again, self._mirror(cut.point), self.centre)
        self.pull = self.trial_pull = where(again, pull, self.pull)
        self.weight = where(again, self.method.weight(pull / (self.alpha + pull)), self.weight)
        self.depth = self.depth * ~again
        self.state = State(*(where(again, new, old) for new, old in zip(self._start(cut), self.state)))

    def _start(self, cut: Cut) -> State:
        state = self.method.start(cut.plane(), self.respond(cut.plane()), cut.point)
        state = state._replace(gradient=cut.slope)
        return state._replace(average=cut.point) if self.adaptive else state  # keep what a warm start knows

    def _proximal_point(self, slope: Tensor, centre: Tensor, pull: Tensor) -> Tensor:
        strength = self.alpha + pull
        if self.euclidean:
            return self.objective.ask("project", (pull * centre - slope) / strength, 1 / strength)
        return self.objective.ask("regularised_minimiser", slope - pull * centre, strength)

    def _mirror(self, point: Tensor) -> Tensor:
        """The gradient of `w`, which for an entropy is taken just inside the domain."""
        if self.euclidean or not self.adaptive:
            return point
        inside = point.lerp(self.problem.feasible(torch.zeros_like(point)), 1e-13)
        with recording():
            inside = inside.clone().requires_grad_()
            return gradient_of(self.objective.ask("regulariser", inside), inside, create_graph=False)

    def _divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return dot(x - y, x - y) / 2 if self.euclidean else self.objective.ask("divergence", x, y)

    def _cut(self, point: Tensor) -> Cut:
        cut = self.objective.cut(point)
        self.magnitude = torch.fmax(self.magnitude, self.problem.magnitude(cut).nan_to_num(0.0, 0.0))
        return cut

    def _bending(self, before: Cut, after: Cut) -> Tensor:
        """`D_f(after | before)`, from the gradients once the values cancel. Notes any lack of convexity."""
        forward, noise = before.excess(after), self.problem.noise(self.magnitude)
        self.bent = self.bent | before.contradicts(after, noise)
        return torch.where(
            forward < 8 * noise, dot(after.slope - before.slope, after.point - before.point) / 2, forward
        )
