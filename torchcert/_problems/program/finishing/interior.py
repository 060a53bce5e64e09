"""A primal-dual interior-point method with Mehrotra's corrector, whose steps are proximal ones.

Its vectors of slacks and forces list the rows, the lower limits and the upper limits. An entropy is a term in
the slacks of the limits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.batch import choose
from ...._core.numerics import INF, UNIT, dot
from ..linear.matrices import joined
from ..linear.systems import System
from ..program import FAR, Point, Program
from .active import infinite_where

_PATIENCE = 20
"""The steps in which the error has to halve."""
_DIVERGED, _ROUNDING = 1e30, 1e-13
_TO_BOUNDARY = 0.995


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
    origin, is_slack = program.origin(), has_slack(program)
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
    forces = is_slack * (force * margin / slacks).maximum(pressing * (slacks <= 10 * margin))
    return Iterate(x, slacks, forces, torch.zeros_like(x[:, 0], dtype=torch.bool))


@dataclass(init=False)
class InteriorSearch:
    program: Program
    system: System
    goal: float
    iterate: Iterate
    live: Tensor
    """1 where there is a slack, and otherwise 0."""
    counts: Tensor
    """The same for the constraints, among which are the equations."""
    ends: Tensor
    blur: Tensor
    """The constraints' right-hand sides, and their rounding."""
    rigid: Tensor
    """`inf` for a row that is absent, and for a variable that is fixed."""
    slope: Tensor
    excess: Tensor
    products: Tensor
    """These three are the residuals at the last check."""
    least_error: Tensor
    idle_steps: Tensor
    interval = 1

    def __init__(self, program: Program, system: System, iterate: Iterate, goal: float) -> None:
        self.program, self.system, self.iterate, self.goal = program, system, iterate, goal
        self.live = has_slack(program).double()
        self.counts = self.live + pad(program.is_equation, (0, 2 * program.C.shape[1]))
        self.ends = joined(program.rhs, -program.lo, program.hi) * self.counts
        self.blur = 4 * UNIT * self.ends.abs()
        self.rigid = infinite_where(joined(program.rhs >= FAR, program.lo == program.hi))
        self.least_error = torch.full_like(iterate.x[:, 0], INF)
        self.idle_steps = torch.zeros_like(self.least_error)

    def check(self) -> tuple[Iterate, Tensor]:
        program, (x, slacks, forces, is_stuck), duals = self.program, self.iterate, self.iterate.point().duals
        pushes = (
            forces if program.entropy is None else forces - program.entropy * (slacks.log() + 1) * self.live
        )
        (_, below, above), curved = self._parts(pushes), program.bend(x)
        slope = program.q + curved + program.C.transposed_times(duals) - below + above
        self.slope = slope.masked_fill_(program.lo == program.hi, 0.0)
        rows = program.C.times(x) if program.give is None else program.C.times(x) - program.give * duals
        excess = joined(rows, -x, x).mul_(self.counts).sub_(self.ends).addcmul_(slacks, self.live)
        # The rounding of a far limit, or of x beside a tiny slack, is no reason to move.
        self.excess = excess.sub_(excess.clamp(-self.blur, self.blur))
        self.products = (slacks * forces).mul_(self.live)
        length, force = 1 + x.abs().amax(1), 1 + joined(duals, curved).abs().amax(1)
        slope = self.slope.abs() / (force[:, None] + program.q.abs())
        if program.entropy is not None:  # the logarithm of a slack that is on its way to 0 keeps changing
            slope = slope * torch.minimum(*self._parts(slacks)[1:]).clamp(max=1.0)
        residual = torch.maximum(self.excess.abs().amax(1) / length, slope.amax(1))
        error = torch.maximum(self.products.amax(1), residual * (residual > _ROUNDING)).nan_to_num(INF)
        fell = error < self.least_error / 2
        self.least_error = torch.where(fell, error, self.least_error)
        self.idle_steps = (self.idle_steps + 1) * ~fell
        is_stuck = is_stuck | (self.idle_steps > _PATIENCE) | (length + force > _DIVERGED)
        return self.iterate._replace(is_stuck=is_stuck), is_stuck | (error <= self.goal)

    def step(self) -> None:
        program, live, (x, slacks, forces, is_stuck) = self.program, self.live, self.iterate
        m, per_slack, per_force = program.C.shape[0], live / slacks, live / (forces.abs() + (1 - live))
        stiffnesses = per_slack * (forces if program.entropy is None else forces + program.entropy)
        (_, below, above), (_, pull_up, pull_down) = (
            self._parts(stiffnesses),
            self._parts(stiffnesses * self.excess),
        )
        give = torch.addcmul(self.rigid[:, :m], slacks[:, :m], per_force[:, :m])
        solve = program.solver(self.system, below + above + self.rigid[:, m:], give)
        # Only then does each residual depend on one side alone, so that the sides can take their own steps.
        is_linear = program.Q.longest == 0 and program.entropy is None and program.give is None
        pull = pull_up - pull_down - self.slope

        def direction(shortfall: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """The step that adds `shortfall` to each slack times its force, and what it shrinks them by."""
            (_, below, above), eased = (
                self._parts(pushes := shortfall * per_slack),
                (shortfall * per_force)[:, :m],
            )
            move, duals = solve(pull + below - above, -(self.excess[:, :m] + eased))
            row_steps = eased - slacks[:, :m] * per_force[:, :m] * duals + self.excess[:, :m]
            slack_steps = joined(row_steps, move, -move).sub_(self.excess).mul_(live)
            growth = slack_steps * per_slack
            force_steps = pushes.addcmul_(forces, growth, value=-1)
            force_steps[:, :m] = duals
            shrinkage = -torch.stack([growth.amin(1, True), (force_steps * per_force).amin(1, True)])
            return move, slack_steps, force_steps, shrinkage if is_linear else shrinkage.amax(0, True)

        total = self.products.sum(1, True) + 1e-300
        _, slack_steps, force_steps, shrinkage = direction(-self.products)
        lengths = 1 / shrinkage.clamp(min=1.0)
        left = dot(
            slacks.addcmul(lengths[0], slack_steps), forces.addcmul(lengths[-1], force_steps).mul_(live)
        )
        left, length, bend = (
            (left[:, None] / total).clamp(1e-2, 1.0),
            lengths.amin(0),
            slack_steps.mul_(force_steps),
        )
        target = left.pow(3) * total / live.sum(1, True).clamp(min=1)
        # After a short first step, its second-order term says little about the path.
        shortfall = (target - self.products).addcmul_(bend, (4 * length).clamp(max=1.0), value=-1)
        move, slack_steps, force_steps, shrinkage = direction(shortfall)
        lengths = 1 / (shrinkage / _TO_BOUNDARY).clamp(min=1.0)
        length = lengths[0]
        moved = (
            x.addcmul(length, move),
            slacks.addcmul(length, slack_steps),
            forces.addcmul(lengths[-1], force_steps),
        )
        is_sound = (moved[0].sum(1) + moved[2].sum(1)).isfinite()
        self.iterate = Iterate(*moved, is_stuck)
        if not bool(is_sound.all()):
            self.iterate = choose(is_sound, self.iterate, Iterate(x, slacks, forces, ~is_sound))

    def _parts(self, vector: Tensor) -> tuple[Tensor, ...]:
        m, n = self.program.C.shape
        return vector.split([m, n, n], 1)
