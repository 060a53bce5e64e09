"""The paper's methods on a program's dual, by products alone.

Beside the rows' duals it has a vector `y`, from `x^T Q x / 2 = max y^T Q x - y^T Q y / 2`. That leaves a
separate problem in each coordinate of `x`. A proximal term makes the dual smooth, and each restart moves its
centre to the latest `x`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import choose
from ..._core.numerics import INF, dot, ratio
from ..._driver.weights import accept_or_shrink
from ...methods import Method, State
from .linear.matrices import joined
from .program import FAR, Point, Program

_PROXIMAL = 0.3
"""The proximal term's first weight, in a program of unit scale."""

_RESTART_RATIO = 0.2
_ROUND_ERROR = 0.3
"""A round ends once its residual has fallen to the first share, or is the second of the move in `x`."""

_PRINTED_CONDITION = 1e3
"""With `adaptive=False` the duals have a fixed proximal weight, of their smoothness over this."""


class Attempt(NamedTuple):
    point: Point
    goal: Tensor
    """The relative residual at which the search stops."""


@dataclass(init=False)
class DualSearch:
    """Its points list the duals and then `y`. It measures `y` in the metric of `Q`."""

    program: Program
    method: Method
    adaptive: bool
    goal: Tensor
    coupling: Tensor
    """The weight of `Q` in the term that `y` stands for, which is 0 where the coordinates keep it."""
    curvature: Tensor
    proximal: Tensor
    anchor: Tensor
    """The proximal term of `x`: its weights and its centre."""
    row_steps: Tensor
    y_step: Tensor
    """With these two scales, the smoothness of the dual is at most 2."""
    centre: Tensor
    pull: Tensor
    """The same for the duals."""
    trial_pull: Tensor
    weight: Tensor
    state: State
    first_residual: Tensor
    interval = 10

    def __init__(self, program: Program, attempt: Attempt, method: Method, adaptive: bool) -> None:
        self.program, self.method, self.adaptive, self.goal = program, method, adaptive, attempt.goal
        Q, (x, duals), diagonal = program.Q, attempt.point, program.weight * program.Q.diagonal()
        is_separate = (Q.magnitudes().row_sums() == Q.diagonal()).all(1, keepdim=True)
        is_entropic = (program.has_lo | program.has_hi) & (program.entropy is not None)
        self.curvature = diagonal * (is_separate & ~(is_entropic & (diagonal > 0)).any(1, keepdim=True))
        self.coupling = program.weight * ~self.curvature.any(1, keepdim=True)
        self.proximal = (_PROXIMAL * ~is_entropic - self.curvature * 100).relu()
        stiffness, sizes = self.curvature + self.proximal, program.C.magnitudes()
        if program.entropy is not None:
            width = (program.hi - program.lo).minimum(4 * (1 + x.abs()))
            stiffness = torch.where(is_entropic, 4 * program.entropy / width, stiffness)
        compliance = (program.lo < program.hi) / stiffness
        loads = sizes.times(compliance * sizes.transposed_times((program.rhs < FAR).double()))
        self.row_steps = ratio(
            (program.rhs < FAR).double(), loads if program.give is None else loads + program.give
        )
        self.row_steps = torch.where(loads > 0, self.row_steps, (program.rhs < FAR).double())
        bending = self.coupling * (Q.magnitudes().times(compliance.sqrt()) * compliance.sqrt()).amax(1, True)
        self.y_step = 1 / (1 + bending)
        self.anchor, self.centre = x, joined(duals, x)
        self.pull = self.trial_pull = torch.full_like(
            self.coupling, 2 if adaptive else 2 / _PRINTED_CONDITION
        )
        self.weight, self.state = method.weight(2 / self.pull), self._start(self.centre)
        self.first_residual = torch.full_like(self.goal, INF)

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        return dual.lerp(self._gradient(point), weight)

    def respond(self, dual: Tensor) -> Tensor:
        return self._admitted(self.centre - dual / self.trial_pull)

    def step(self) -> None:
        old, weight = self.state, self.weight
        if not self.adaptive:
            self.state = self.method.step(self, old, weight)
            return
        self.trial_pull = ((1 - weight) * self.pull).clamp(min=1e-14)
        new = self.method.step(self, old, weight)
        reached, base, factor = self.method.smoothness_test(old, new, weight)
        (before, x), (after, other) = self._minimiser(base), self._minimiser(reached)
        duals, y = self._parts(reached - base)
        bending = dot(after - before, x - other) + dot(y, self.coupling * self.program.Q.times(y))
        if self.program.give is not None:
            bending = bending + dot(duals, self.program.give * duals)
        room = (factor * self.pull)[:, 0] * self._squared_length(new.response - old.response)
        jitter = 1e-15 * dot((after - before).abs(), x.abs())
        accepted = (bending <= room + jitter)[:, None]
        self.state, self.weight = accept_or_shrink(accepted, old, new, weight, 1e-12)
        self.pull = torch.where(accepted, self.trial_pull, self.pull)

    def check(self) -> tuple[Attempt, Tensor]:
        """One projected step from the average gives the exact zeros that an average blurs."""
        program, average = self.program, self._admitted(self.state.average)
        smoothness = self.pull * self.method.condition(self.weight)
        stepped = self._admitted(average - self._gradient(average) / smoothness.clamp(min=2.0))
        x, duals = self._minimiser(stepped)[1], self._parts(stepped)[0]
        residual = self._squared_length(stepped - average).sqrt() * smoothness.clamp(min=2.0)[:, 0]
        moved = dot(self.proximal, (x - self.anchor).square()).sqrt()
        ended = residual <= torch.where(
            self.proximal.any(1), _ROUND_ERROR * moved, _RESTART_RATIO * self.first_residual
        )
        if not self.adaptive:
            ended = ended | (
                self._squared_length(self.state.response - average)
                <= 1e-4 * self._squared_length(average - self.centre)
            )
        self.first_residual = torch.where(ended, residual, self.first_residual)
        if bool(ended.any()):
            self._restart(ended, x, stepped, smoothness)
        point = program.admitted(Point(x, duals))
        size = x.norm(dim=1) + 1e-3
        return Attempt(point, self.goal), ~(residual + moved > self.goal * size)

    def _restart(self, ended: Tensor, x: Tensor, point: Tensor, smoothness: Tensor) -> None:
        self.anchor, self.centre = choose(ended, x, self.anchor), choose(ended, point, self.centre)
        if self.adaptive:
            self.pull = self.trial_pull = choose(ended, smoothness.clamp(min=1e-6), self.pull)
            self.weight = choose(ended, self.method.weight(torch.ones_like(self.weight)), self.weight)
        self.state = choose(ended, self._start(point), self.state)

    def _start(self, point: Tensor) -> State:
        gradient = self._gradient(point)
        return self.method.start(gradient, self.respond(gradient), point)._replace(average=point)

    def _minimiser(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The Lagrangian's linear term, and the `x` that minimises it."""
        program, (duals, y) = self.program, self._parts(point)
        slope = program.q + program.C.transposed_times(duals) + self.coupling * program.Q.times(y)
        x = ((self.proximal * self.anchor - slope) / (self.curvature + self.proximal)).clamp(
            program.lo, program.hi
        )
        return slope, x if program.entropy is None else program.balanced(slope, x)[0]

    def _gradient(self, point: Tensor) -> Tensor:
        """Of minus the dual function, in the search's metric."""
        (duals, y), x = self._parts(point), self._minimiser(point)[1]
        return joined(-self.row_steps * self.program.excess(Point(x, duals)), self.y_step * (y - x))

    def _squared_length(self, move: Tensor) -> Tensor:
        duals, y = self._parts(move)
        bent = self.coupling / self.y_step * self.program.Q.times(y)
        return dot(duals, ratio(duals, self.row_steps)) + dot(y, bent).relu()

    def _admitted(self, point: Tensor) -> Tensor:
        duals, y = self._parts(point)
        return joined(torch.where(self.program.is_equation, duals, duals.relu()), y)

    def _parts(self, point: Tensor) -> tuple[Tensor, ...]:
        return point.split(list(self.program.C.shape), 1)
