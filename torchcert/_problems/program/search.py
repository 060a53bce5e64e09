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

_FIRST_PROXIMAL, _PROXIMAL_RANGE = 0.1, (1e-4, 1.0)
"""The proximal term's first weight, in a program of unit scale."""

_BALANCE = 10.0
"""The weight is adapted until the duals go so much further in a round than `x` does."""

_LONGEST_ROUND = 400

_RESTART_RATIO, _ROUND_ERROR = 0.3, 0.1
"""A round ends once its residual has fallen to the first share, or is the second of the move in `x`."""

_LEAST_COMPLIANCE = 1e-10
"""Of the largest. Under an entropy, the rows' steps suit the distances as they are, down to this."""

_PRINTED_CONDITION = 1e3
"""With `adaptive=False` the duals have a fixed proximal weight, of their smoothness over this."""


class Attempt(NamedTuple):
    point: Point
    goal: Tensor
    """The relative residual at which the search stops."""
    proximal: Tensor

    @classmethod
    def first(cls, point: Point, goal: float) -> "Attempt":
        return cls(
            point, torch.full_like(point.x[:, 0], goal), torch.full_like(point.x[:, :1], _FIRST_PROXIMAL)
        )


class _Round(NamedTuple):
    """What stays fixed between restarts."""

    strength: Tensor
    proximal: Tensor
    anchor: Tensor
    """The proximal term of `x`: its weight, that in each coordinate, and its centre."""
    row_steps: Tensor
    y_step: Tensor
    """With these two scales, the smoothness of the dual is about 2 at most."""
    centre: Tensor


@dataclass(init=False)
class DualSearch:
    """Its points list the duals and then `y`. It measures `y` in the metric of `Q`."""

    program: Program
    method: Method
    adaptive: bool
    goal: Tensor
    curvature: Tensor
    """The diagonal of a `Q` that has nothing else, which the coordinates keep."""
    coupling: Tensor
    """Or else the weight of `Q` in the term that `y` stands for."""
    is_entropic: Tensor
    round: _Round
    round_steps: Tensor
    first_residual: Tensor
    pull: Tensor
    """The weight of the duals' own proximal term, which the method averages away."""
    trial_pull: Tensor
    weight: Tensor
    state: State
    interval = 10

    def __init__(self, program: Program, attempt: Attempt, method: Method, adaptive: bool) -> None:
        self.program, self.method, self.adaptive, self.goal = program, method, adaptive, attempt.goal
        Q, (x, duals), diagonal = program.Q, attempt.point, program.weight * program.Q.diagonal()
        self.is_entropic = (program.has_lo | program.has_hi) & (program.entropy is not None)
        is_separate = (Q.magnitudes().row_sums() == Q.diagonal()) & ~(self.is_entropic & (diagonal > 0))
        self.curvature = diagonal * is_separate.all(1, keepdim=True)
        self.coupling = program.weight * ~is_separate.all(1, keepdim=True)
        self.round = self._round_from(attempt.proximal, x, joined(duals, x))
        self.round_steps, self.first_residual = torch.zeros_like(self.goal), torch.full_like(self.goal, INF)
        self.pull = self.trial_pull = torch.full_like(
            self.coupling, 2 if adaptive else 2 / _PRINTED_CONDITION
        )
        self.weight, self.state = method.weight(2 / self.pull), self._start(self.round.centre)

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        return dual.lerp(self._gradient(point), weight)

    def respond(self, dual: Tensor) -> Tensor:
        return self._admitted(self.round.centre - dual / self.trial_pull)

    def step(self) -> None:
        old, weight = self.state, self.weight
        if not self.adaptive:
            self.state = self.method.step(self, old, weight)
            return
        self.trial_pull = ((1 - weight) * self.pull).clamp(min=1e-14)
        new = self.method.step(self, old, weight)
        reached, base, factor = self.method.smoothness_test(old, new, weight)
        room = (factor * self.pull)[:, 0] * self._squared_length(new.response - old.response)
        accepted = (self._bending(reached, base) <= room)[:, None]
        self.state, self.weight = accept_or_shrink(accepted, old, new, weight, 1e-12)
        self.pull = torch.where(accepted, self.trial_pull, self.pull)

    def check(self) -> tuple[Attempt, Tensor]:
        """One projected step from the average gives the exact zeros that an average blurs."""
        own, average = self.round, self._admitted(self.state.average)
        smoothness = (self.pull * self.method.condition(self.weight)).clamp(min=2.0)
        stepped = self._admitted(average - self._gradient(average) / smoothness)
        move = self._squared_length(stepped - average)
        point = choose(self._bending(stepped, average) <= 2 * smoothness[:, 0] * move, stepped, average)
        x, residual = self._minimiser(point)[1], move.sqrt() * smoothness[:, 0]
        moved = dot(own.proximal, (x - own.anchor).square()).sqrt()
        self.first_residual = torch.where(self.round_steps == 0, residual, self.first_residual)
        travelled = self._squared_length(point - own.centre).sqrt()
        enough = torch.where(own.proximal.any(1), _ROUND_ERROR * moved, _RESTART_RATIO * self.first_residual)
        ended = (self.round_steps > 0) & ((residual <= enough) | (self.round_steps > _LONGEST_ROUND))
        attempt = Attempt(self.program.admitted(Point(x, self._parts(point)[0])), self.goal, own.strength)
        if bool(ended.any()):
            self._restart(ended, x, point, ratio(travelled, moved))
        self.round_steps = self.round_steps + self.interval * ~ended
        return attempt, ~(residual + moved > self.goal * x.norm(dim=1).clamp(1e-3, 1e2))

    def _restart(self, ended: Tensor, x: Tensor, point: Tensor, balance: Tensor) -> None:
        """The `balance` is how much further the duals have gone than `x`, each in its own metric."""
        strength = self.round.strength
        if self.adaptive:
            strength = (strength * (balance[:, None] / _BALANCE).clamp(0.25, 4.0).sqrt()).clamp(
                *_PROXIMAL_RANGE
            )
            self.pull = self.trial_pull = choose(
                ended, (2 * self.pull * self.method.condition(self.weight)).clamp(1e-3, 2.0), self.pull
            )
            self.weight = choose(ended, self.method.weight(torch.ones_like(self.weight)), self.weight)
        self.round = choose(ended, self._round_from(strength, x, point), self.round)
        self.state = choose(ended, self._start(point), self.state)

    def _round_from(self, strength: Tensor, x: Tensor, centre: Tensor) -> _Round:
        program, is_live = self.program, (self.program.rhs < FAR).double()
        proximal = strength * (~self.is_entropic & (self.curvature < strength / 100))
        compliance, sizes = 1 / (self.curvature + proximal), program.C.magnitudes()
        if program.entropy is not None:
            at = program.balanced(program.slope(Point(x, self._parts(centre)[0])), x)[0]
            room = torch.minimum(at - program.lo, program.hi - at) * self.is_entropic
            largest = room.amax(1, keepdim=True)
            room = room + torch.where(largest > 0, _LEAST_COMPLIANCE * largest if self.adaptive else 1.0, 1.0)
            compliance = torch.where(self.is_entropic, room / program.entropy, compliance)
        compliance = compliance * (program.lo < program.hi)
        loads = sizes.times(compliance * sizes.transposed_times(is_live))
        loads = loads if program.give is None else loads + program.give
        if program.entropy is not None:  # no step may change a distance by much more than a factor of e
            excess = program.C.times(at) - program.rhs
            loads = loads + torch.where(program.is_equation, excess.abs(), excess.relu()) / program.entropy
        roots = compliance.sqrt()
        bending = self.coupling * (program.Q.magnitudes().times(roots) * roots).amax(1, keepdim=True)
        return _Round(
            strength, proximal, x, is_live / torch.where(loads > 0, loads, 1.0), 1 / (1 + bending), centre
        )

    def _bending(self, reached: Tensor, base: Tensor) -> Tensor:
        """Twice the dual's divergence between two points, from its slopes, less their rounding."""
        (before, x), (after, other) = self._minimiser(base), self._minimiser(reached)
        program, (duals, y), change = self.program, self._parts(reached - base), after - before
        bending = dot(change, x - other) + dot(y, self.coupling * program.Q.times(y))
        bending = bending if program.give is None else bending + dot(duals, program.give * duals)
        return bending - 1e-15 * dot(change.abs(), x.abs())

    def _start(self, point: Tensor) -> State:
        return self.method.start(torch.zeros_like(point), point, point)

    def _minimiser(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The Lagrangian's linear term, and the `x` that minimises it."""
        program, (duals, y) = self.program, self._parts(point)
        slope = program.q + program.C.transposed_times(duals) + self.coupling * program.Q.times(y)
        x = (
            (self.round.proximal * self.round.anchor - slope) / (self.curvature + self.round.proximal)
        ).clamp(program.lo, program.hi)
        return slope, x if program.entropy is None else program.balanced(slope, x)[0]

    def _gradient(self, point: Tensor) -> Tensor:
        """Of minus the dual function, in the search's metric."""
        (duals, y), x = self._parts(point), self._minimiser(point)[1]
        return joined(
            -self.round.row_steps * self.program.excess(Point(x, duals)), self.round.y_step * (y - x)
        )

    def _squared_length(self, move: Tensor) -> Tensor:
        duals, y = self._parts(move)
        bent = self.coupling / self.round.y_step * self.program.Q.times(y)
        return dot(duals, ratio(duals, self.round.row_steps)) + dot(y, bent).relu()

    def _admitted(self, point: Tensor) -> Tensor:
        duals, y = self._parts(point)
        return joined(torch.where(self.program.is_equation, duals, duals.relu()), y)

    def _parts(self, point: Tensor) -> tuple[Tensor, ...]:
        return point.split(list(self.program.C.shape), 1)
