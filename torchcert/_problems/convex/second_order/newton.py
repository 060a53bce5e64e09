"""Proximal Newton steps, which finish a solve and measure its error."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import where
from ...._core.numerics import INF, UNIT, dot, ratio
from ...._core.settings import Settings
from ...._core.tuning import PROGRESS
from ...._maths.polytope import Polytope
from ..attempt import Attempt
from ..certifier import Plane, plane_minimum
from ..objective import Cut, Objective
from ..probes import violation_between
from .concavity import Concavity
from .hessians import Hessian, hessian_at
from .model import Model
from .subproblem import minimise

MOST_STEPS = 100

SETTLED = 1e-7
"""A step this small, relative to `x` and to the slopes, is the last: the next would be at rounding."""

_NEGLIGIBLE = 1e-12
"""A step this small is not worth another evaluation of `f`."""

_ORIGIN = 1e-8
"""A solution smaller than this share of the domain's unit has its error measured against that share."""

NOISY = 1e-4
_PATIENCE = 4
"""Steps under `NOISY` that stop shrinking for so long are made of rounding."""

_MOST_BACKTRACKS = 120
"""In one search. So many mean that the model does not describe `f`, as at a kink. A model that could
not be minimised counts for a quarter of them."""


class Step(NamedTuple):
    target: Tensor
    curvature: Tensor
    """`d^T H d` for the step `d`."""
    error: Tensor
    """The relative change in `x` or, if greater, in the slopes; `inf` where the model was not minimised.

    Beside a steep edge a step can be tiny though the solution is far, but then the slopes show it.
    """
    hessian: Hessian


def newton_step(objective: Objective, cut: Cut, settings: Settings) -> Step:
    region, hessian = objective.region, hessian_at(objective, cut)
    target, solved = minimise(Model.at(objective, cut, hessian), settings)
    step, sizes, steepness = target - cut.x, cut.point.abs(), cut.slope.abs()
    bent, stiffness = hessian.apply(step), hessian.majorant + objective.regulariser.alpha
    moved = step.norm(dim=-1) / (cut.x.norm(dim=-1) + _ORIGIN * region.interior.norm(dim=-1) + 1e-150)
    reach = torch.minimum(sizes + _ORIGIN * region.interior.abs(), region.clearance(cut.point))
    typical = dot(torch.addcmul(steepness, stiffness, reach), sizes) / (sizes.sum(-1) + 1e-300)
    turned = (bent.abs() - 8 * UNIT * stiffness * sizes) / (typical[:, None] + steepness + 1e-300)
    return Step(
        target, dot(step, bent), torch.maximum(moved, turned.amax(-1)).masked_fill(~solved, INF), hessian
    )


def leaning_cut(objective: Objective, cut: Cut, polytope: Polytope, settings: Settings) -> Cut:
    """A cut beside a solution whose slopes, zero but for rounding, all point away from the distant limits.

    The rounding is then multiplied by the distance to the near limit, and not by all the room in the box.
    """
    hessian, lean = hessian_at(objective, cut), torch.zeros_like(cut.x)
    for floor, ceiling, _ in polytope.segments():
        above, below = ceiling - cut.x, cut.x - floor
        lean = torch.where((above > 0) & (below > 0), (above - below).sign(), lean)
    roots = hessian.majorant.sqrt()
    noise = roots * (dot(roots, cut.x.abs()) + cut.value.abs().sqrt())[:, None] + cut.slope.abs()
    tilted = cut._replace(slope=cut.slope - 4 * objective.precision * noise * lean)
    return objective.cut(minimise(Model.at(objective, tilted, hessian), settings).point)


@dataclass(init=False)
class NewtonSearch:
    objective: Objective
    attempt: Attempt
    cut: Cut
    tol: Tensor
    planned: tuple[Tensor, Tensor]
    """The next step's target and curvature."""
    done: Tensor
    least_error: Tensor
    since_progress: Tensor
    backtracks: Tensor
    taken: int
    settings: Settings
    explicit: bool
    """Whether any `tol` is the caller's own."""
    interval = 1

    def __init__(
        self, objective: Objective, attempt: Attempt, cut: Cut, tol: Tensor, settings: Settings
    ) -> None:
        """`tol` is NaN where only a settled `x` will do."""
        self.objective, self.attempt, self.cut, self.tol = objective, attempt, cut, tol
        self.explicit, self.taken, self.settings = not bool(tol.isnan().all()), 0, settings
        self.least_error = torch.full_like(cut.value, INF)
        self.since_progress, self.backtracks = torch.zeros_like(cut.value), torch.zeros_like(cut.value)

    def check(self) -> tuple[Attempt, Tensor]:
        objective, cut = self.objective, self.cut
        step = newton_step(objective, cut, self.settings)
        self.planned = step.target, step.curvature
        self.since_progress = (self.since_progress + 1) * (step.error > PROGRESS * self.least_error)
        self.least_error = torch.minimum(self.least_error, step.error)
        settled = (step.error <= SETTLED) | ((step.error <= NOISY) & (self.since_progress >= _PATIENCE))
        self.backtracks = self.backtracks + _MOST_BACKTRACKS / 4 * step.error.isinf()
        self.done = settled | (self.backtracks >= _MOST_BACKTRACKS) | (self.taken >= MOST_STEPS)
        if self.explicit:
            gap = objective.total(cut) - plane_minimum(objective, Plane.tangent(cut))
            self.done = self.done | (gap <= self.tol / 2)
        if bool(self.done.any()):
            self.attempt = self.attempt._replace(concavity=Concavity.of(objective, step.hessian))
        last = (step.error <= SETTLED) & (step.error > _NEGLIGIBLE)  # taken without a test
        moved = cut._replace(x=where(last, step.target, cut.x), value=cut.value.masked_fill(last, torch.nan))
        return self.attempt.at(moved)._replace(error=step.error), self.done

    def step(self) -> None:
        """Backtrack until `f` rises above its tangent by less than the model promises to gain."""
        objective, cut, (target, curvature) = self.objective, self.cut, self.planned
        parts = objective.simple_part(cut.x), objective.simple_part(target)
        rounding = objective.precision * (
            dot(cut.slope.abs(), cut.x.abs() + target.abs()) + parts[0].abs() + parts[1].abs()
        )
        gain = torch.maximum(curvature, dot(cut.slope, cut.x - target) + parts[0] - parts[1] - rounding)
        t, searching, violation = torch.ones_like(gain), ~self.done, self.attempt.violation
        while True:
            trial = objective.cut(where(t == 1, target, cut.x.lerp(target, t[:, None])))
            accepted = searching & _is_acceptable(cut, trial, t * gain, objective.precision)
            violation = torch.maximum(violation, violation_between(cut, trial, objective.precision))
            self.cut, searching = self.cut.replaced(accepted, trial), searching & ~accepted
            self.backtracks = self.backtracks + searching
            searching = searching & (self.backtracks < _MOST_BACKTRACKS)
            if not bool(searching.any()):
                break
            shrink = ratio(t * gain, cut.secant(trial)).nan_to_num(0.5).clamp(0.1, 0.5)
            t = torch.where(t == 1, 0.9, t * torch.where(trial.finite(), shrink, 0.3))
        self.attempt, self.taken = self.attempt._replace(violation=violation), self.taken + 1


def _is_acceptable(cut: Cut, trial: Cut, gain: Tensor, precision: float) -> Tensor:
    noise, secant, rise = precision * cut.joint_size(trial), cut.secant(trial), cut.excess(trial)
    rise = torch.where(rise < 8 * noise, secant / 2, rise)
    reach = cut.point.norm(dim=-1) + trial.point.norm(dim=-1) + 1e-300
    slack = 1e-3 * noise * (trial.x - cut.x).norm(dim=-1) / reach  # the rounding of the secant
    # The last test keeps a step from landing against a steep edge, which takes long to leave.
    return trial.finite() & (rise <= 0.9 * gain + slack) & (secant <= 4 * gain + slack)
