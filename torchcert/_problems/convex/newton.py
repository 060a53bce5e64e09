"""Proximal Newton steps (Lee, Sun and Saunders, 2014), which finish a solve and measure its error."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solve.batch import where
from ..._solve.numerics import INF, dot, ratio
from ...methods import State
from .attempt import Attempt
from .certifier import Plane, plane_minimum
from .hessians import hessian_at
from .model import Model, minimise
from .objective import Cut, Objective
from .probes import violation_between

MOST_STEPS = 100

_SETTLED = 1e-7
"""A step this small, relative to `x` and to the slopes, is the last: the next would be at rounding."""

_ORIGIN = 1e-8
"""A solution smaller than this share of the domain's unit has its error measured against that share."""

_NOISY = 1e-4
_PATIENCE = 4
"""Steps under `_NOISY` that stop shrinking for so long are made of rounding."""

_MOST_BACKTRACKS = 120
"""In one search. So many mean that the model does not describe `f`, as at a kink."""


class Step(NamedTuple):
    target: Tensor
    curvature: Tensor
    """`d^T H d` for the step `d`."""
    error: Tensor
    """The step's length relative to `x`; `inf` where the model was not minimised."""
    change: Tensor
    """The greater of that and the relative change in the slopes, which a tiny coordinate can dominate."""


def newton_step(objective: Objective, cut: Cut, backend: str) -> Step:
    hessian = hessian_at(objective, cut)
    target, solved = minimise(Model.at(objective, cut, hessian), backend)
    step, sizes, steepness = target - cut.x, cut.point.abs(), cut.slope.abs()
    bent = hessian.apply(step)
    error = step.norm(dim=-1) / (cut.x.norm(dim=-1) + _ORIGIN * objective.region.interior.norm(dim=-1) + 1e-150)
    terms = torch.addcmul(steepness, hessian.majorant + objective.regulariser.alpha, sizes)
    typical = dot(terms, sizes) / (sizes.sum(-1) + 1e-300)
    change = torch.maximum(error, (bent.abs() / (typical[:, None] + steepness + 1e-300)).amax(-1))
    return Step(target, dot(step, bent), error.masked_fill(~solved, INF), change.masked_fill(~solved, INF))


@dataclass(init=False)
class NewtonSearch:
    state: State
    interval = 1

    def __init__(self, objective: Objective, attempt: Attempt, cut: Cut, tol: Tensor, backend: str) -> None:
        """`tol` is NaN where only a settled `x` will do."""
        self.objective, self.attempt, self.cut, self.tol = objective, attempt, cut, tol
        self.explicit, self.taken, self.backend = not bool(tol.isnan().all()), 0, backend
        self.least_change = torch.full_like(cut.value, INF)
        self.since_progress, self.backtracks = torch.zeros_like(cut.value), torch.zeros_like(cut.value)

    def check(self) -> tuple[Attempt, Tensor]:
        objective, cut = self.objective, self.cut
        self.planned = step = newton_step(objective, cut, self.backend)
        self.since_progress = (self.since_progress + 1) * (step.change > 0.9 * self.least_change)
        self.least_change = torch.minimum(self.least_change, step.change)
        settled = (step.change <= _SETTLED) | ((step.error <= _NOISY) & (self.since_progress >= _PATIENCE))
        self.done = settled | (self.backtracks >= _MOST_BACKTRACKS) | (self.taken >= MOST_STEPS)
        if self.explicit:
            gap = objective.total(cut) - plane_minimum(objective, Plane.tangent(cut))
            self.done = self.done | (gap <= self.tol / 2)
        x = where(step.change <= _SETTLED, step.target, cut.x)
        return self.attempt._replace(x=x, error=step.error), self.done

    def step(self) -> None:
        """Backtrack until `f` rises above its tangent by less than the model promises to gain."""
        objective, cut, (target, curvature, _, _) = self.objective, self.cut, self.planned
        parts = objective.simple_part(cut.x), objective.simple_part(target)
        rounding = objective.precision * (dot(cut.slope.abs(), cut.x.abs() + target.abs()) + parts[0].abs() + parts[1].abs())
        gain = torch.maximum(curvature, dot(cut.slope, cut.x - target) + parts[0] - parts[1] - rounding)
        t, searching, violation = torch.ones_like(gain), ~self.done, self.attempt.violation
        while True:
            trial = objective.cut(where(t == 1, target, cut.x.lerp(target, t[:, None])))
            noise, secant = objective.precision * cut.joint_size(trial), cut.secant(trial)
            rise = cut.excess(trial)
            rise = torch.where(rise < 8 * noise, secant / 2, rise)
            slack = 1e-3 * noise * (trial.x - cut.x).norm(dim=-1) / (cut.point.norm(dim=-1) + trial.point.norm(dim=-1) + 1e-300)
            # The second test keeps a step from landing against a steep edge, which takes long to leave.
            accepted = searching & trial.finite() & (rise <= 0.9 * t * gain + slack) & (secant <= 4 * t * gain + slack)
            violation = torch.maximum(violation, violation_between(cut, trial, objective.precision))
            self.cut, searching = self.cut.replaced(accepted, trial), searching & ~accepted
            self.backtracks = self.backtracks + searching
            searching = searching & (self.backtracks < _MOST_BACKTRACKS)
            if not bool(searching.any()):
                break
            shrink = ratio(t * gain, secant).nan_to_num(0.5).clamp(0.1, 0.5)
            t = torch.where(t == 1, 0.9, t * torch.where(trial.finite(), shrink, 0.3))
        self.attempt, self.taken = self.attempt._replace(violation=violation), self.taken + 1
