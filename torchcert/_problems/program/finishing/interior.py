"""A primal-dual interior-point method with Mehrotra's corrector, whose steps are proximal ones.

Its vectors of slacks and forces list the rows, the lower limits and the upper limits. An entropy is a term in
the slacks of the limits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import choose
from ...._core.numerics import INF, UNIT, dot
from ..linear.matrices import joined
from ..linear.systems import System
from ..program import FAR, Point, Program

_PATIENCE = 20
"""The steps in which the error has to halve."""
_DIVERGED = 1e30


class Iterate(NamedTuple):
    x: Tensor
    slacks: Tensor
    """1 for an equation, and where there is no limit."""
    forces: Tensor
    """Signed for an equation, and 0 where there is no limit."""
    is_stuck: Tensor

    def point(self) -> Point:
        return Point(self.x, self.forces[:, : self.forces.shape[1] - 2 * self.x.shape[1]])


def has_slack(program: Program) -> Tensor:
    moves = program.lo < program.hi
    return joined(~program.is_equation & (program.rhs < FAR), program.has_lo & moves, program.has_hi & moves)


def start(program: Program, system: System, reach: float) -> Iterate:
    """From a least-squares compromise among the constraints that are near. Far ones get a weak force."""
    origin, is_slack, (m, n) = program.origin(), has_slack(program), program.C.shape
    excess = program.excess(origin)
    give = torch.where(program.is_equation, 1e-4, 1 + excess.clamp(max=0.0).square())
    stiffness = torch.ones_like(origin.x).masked_fill(program.lo == program.hi, INF)
    pulled = torch.where(program.is_equation, excess, excess.relu())
    step, duals = program.solver(system, stiffness, give)(-program.slope(origin).clamp(-1e3, 1e3), -pulled)
    x = origin.x + step.nan_to_num(0.0, 0.0, 0.0)
    slacks = -joined(program.C.times(x) - program.rhs, program.lo - x, x - program.hi)
    margin = reach * torch.maximum((-slacks * is_slack).amax(1, True), x.abs().mean(1, True)).clamp(min=1.0)
    slope = program.slope(Point(x, torch.zeros_like(duals)))
    force = reach * slope.abs().clamp(max=1e3).mean(1, True).clamp(min=1.0)
    pressing = joined(torch.zeros_like(duals), slope, -slope).relu()
    slacks = torch.where(is_slack, torch.maximum(slacks, margin), 1.0)
    forces = is_slack * (10 * force * margin / slacks).maximum(pressing * (slacks <= 10 * margin))
    return Iterate(x, slacks, forces, torch.zeros_like(x[:, 0], dtype=torch.bool))


@dataclass(init=False)
class InteriorSearch:
    program: Program
    system: System
    goal: float
    iterate: Iterate
    is_slack: Tensor
    slope: Tensor
    excess: Tensor
    """With `slope`, the residuals at the last check."""
    least_error: Tensor
    idle_steps: Tensor
    interval = 1

    def __init__(self, program: Program, system: System, iterate: Iterate, goal: float) -> None:
        self.program, self.system, self.iterate, self.goal = program, system, iterate, goal
        self.is_slack = has_slack(program)
        self.least_error = torch.full_like(iterate.x[:, 0], INF)
        self.idle_steps = torch.zeros_like(self.least_error)

    def check(self) -> tuple[Iterate, Tensor]:
        program, (x, slacks, forces, _), point = self.program, self.iterate, self.iterate.point()
        _, below, above = self._parts(forces - self._entropy_slopes())
        self.slope = (program.slope(point) - below + above) * (program.lo < program.hi)
        rows = program.excess(point) * (program.rhs < FAR)
        self.excess = joined(rows, program.lo - x, x - program.hi) + slacks * self.is_slack
        self.excess[:, rows.shape[1] :] *= self.is_slack[:, rows.shape[1] :]
        # The rounding of a far limit, or of x beside a tiny slack, is no reason to move.
        blur = 4 * UNIT * joined(program.rhs, program.lo, program.hi).abs()
        self.excess = self.excess * (self.excess.abs() > blur)
        length, force = 1 + x.abs().amax(1), 1 + joined(point.duals, program.bend(x)).abs().amax(1)
        slope = (self.slope.abs() / (force[:, None] + program.q.abs())).amax(1)
        residual = torch.maximum(self.excess.abs().amax(1) / length, slope)
        gap = (slacks * forces * self.is_slack).amax(1)
        error = torch.maximum(gap, residual * (residual > 1e-13)).nan_to_num(INF)
        fell = error < self.least_error / 2
        self.least_error = torch.where(fell, error, self.least_error)
        self.idle_steps = (self.idle_steps + 1) * ~fell
        is_stuck = self.iterate.is_stuck | (self.idle_steps > _PATIENCE) | (length + force > _DIVERGED)
        return self.iterate._replace(is_stuck=is_stuck), is_stuck | (error <= self.goal)

    def step(self) -> None:
        program, is_slack, (x, slacks, forces, is_stuck) = self.program, self.is_slack, self.iterate
        pressures, m = torch.where(is_slack, forces, 1.0), program.C.shape[0]
        stiffnesses = is_slack * (forces if program.entropy is None else forces + program.entropy) / slacks
        _, below, above = self._parts(stiffnesses)
        give = (is_slack * slacks / pressures)[:, :m].masked_fill(program.rhs >= FAR, INF)
        solve = program.solver(self.system, (below + above).masked_fill(program.lo == program.hi, INF), give)
        springs = stiffnesses * self.excess

        def direction(shortfall: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """The step that adds `shortfall` to each slack times its force, and what it shrinks them by."""
            _, below, above = self._parts(shortfall / slacks + springs)
            move, duals = solve(below - above - self.slope, -(self.excess + shortfall / pressures)[:, :m])
            row_steps = (shortfall[:, :m] - slacks[:, :m] * duals) / pressures[:, :m]
            slack_steps = is_slack * joined(row_steps, joined(move, -move) - self.excess[:, m:])
            force_steps = (shortfall - forces * slack_steps) / slacks
            force_steps[:, :m] = duals
            shrinkage = torch.minimum(slack_steps / slacks, is_slack * force_steps / pressures)
            return move, slack_steps, force_steps, -shrinkage.amin(1, True)

        products = slacks * forces * is_slack
        total = products.sum(1, True) + 1e-300
        _, slack_steps, force_steps, shrinkage = direction(-products)
        length = 1 / shrinkage.clamp(min=1.0)
        left = dot(slacks + length * slack_steps, is_slack * (forces + length * force_steps))[:, None] / total
        target = left.pow(3).clamp(1e-6, 1.0) * total / is_slack.sum(1, True).clamp(min=1)
        # After a short first step, its second-order term says little about the path.
        bend = slack_steps * force_steps * (4 * length).clamp(max=1.0)
        move, slack_steps, force_steps, shrinkage = direction(is_slack * (target - products - bend))
        length = 1 / (shrinkage / (1 - left.clamp(1e-3, 1e-2))).clamp(min=1.0)
        moved = x + length * move, slacks + length * slack_steps, forces + length * force_steps
        is_sound = (moved[0].sum(1) + moved[2].sum(1)).isfinite()
        self.iterate = Iterate(*moved, is_stuck)
        if not bool(is_sound.all()):
            self.iterate = choose(is_sound, self.iterate, Iterate(x, slacks, forces, ~is_sound))

    def _entropy_slopes(self) -> Tensor | float:
        entropy = self.program.entropy
        return 0.0 if entropy is None else entropy * (self.iterate.slacks.log() + 1) * self.is_slack

    def _parts(self, vector: Tensor) -> tuple[Tensor, ...]:
        m, n = self.program.C.shape
        return vector.split([m, n, n], 1)
