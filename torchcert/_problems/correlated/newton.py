"""Newton's system on the dual, and the interior-point method that solves with it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._core.batch import where
from ..._core.numerics import dot
from ..._core.progress import note_steps
from ..._core.tuning import (
    BARRIER_LEAD,
    BARRIER_PATIENCE,
    BARRIER_RELAXATION,
    BONUS_STAGE,
    DUAL_DAMPING,
    MOST_BACKTRACKS,
    SMALL_BARRIER,
    STAGE_MISFIT,
    TO_BOUNDARY,
)
from ..._driver.search import run_search
from ..._kernels.tasks import BarrierGiven
from ..._maths.linear import Map, iterate
from ..program.linear.matrices import Dense
from .deviations import Deviations
from .intake import Game

MOST_LISTED = 2**23
"""Entries of the deviations that are ever formed, for one instance or for several."""

LAST_BARRIER = 1e-11

_MILD_BONUS = 2.0

_MOST_FUSED = 2**25
"""The operations of a step, beyond which torch's factorisation is quicker than a kernel's."""


def quickest(deviations: Deviations) -> Deviations | Dense:
    m, n = deviations.shape
    return deviations.dense() if m * max(m // 4, n) <= MOST_LISTED else deviations


def instances_at_once(deviations: Deviations) -> int:
    m, n = deviations.shape
    return max(1, MOST_LISTED // 4 // max(1, m * max(m, n)))


def spread(joint: Tensor, change: Tensor) -> Tensor:
    """That of a softmax, for a `change` of its logits."""
    return joint * (change - dot(joint, change)[:, None])


def solver(rows: Deviations | Dense, joint: Tensor, give: Tensor, shrink: float) -> Map:
    """The inverse of the dual's Hessian plus `diag(give)`. An iteration stops at a squared `shrink`."""
    if isinstance(rows, Dense):
        weighted = (rows.values - rows.times(joint)[..., None]).mul_(joint.sqrt()[:, None])
        hessian = weighted @ weighted.mT
        hessian.diagonal(dim1=1, dim2=2).mul_(1 + DUAL_DAMPING * len(give[0])).add_(give)
        factor = torch.linalg.cholesky_ex(hessian).L

        def solve(rhs: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, rhs[..., None], upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]

        return solve
    diagonal = rows.squares().times(joint)
    give = give + DUAL_DAMPING * diagonal

    def product(duals: Tensor, _: Tensor) -> Tensor:
        return rows.times(spread(joint, rows.transposed_times(duals))) + give * duals

    return lambda rhs: iterate(product, rhs, (diagonal + give).reciprocal().mul, shrink, 0.0)[0]


class Iterate(NamedTuple):
    duals: Tensor
    slacks: Tensor
    barrier: Tensor
    """`(batch, 1)`: the product of the two that the last step has aimed at."""
    share: Tensor
    """Of the bonus. Steps are short while all the mass is in a wrong place, so it is raised in stages."""

    @classmethod
    def near(cls, game: Game, duals: Tensor) -> "Iterate":
        """A warm start keeps its duals, with a barrier as large as they are off."""
        is_warm, n = duals.any(1, keepdim=True), game.bonus.shape[1]
        share = torch.where(is_warm, 1.0, (_MILD_BONUS / game.sharpness[:, None]).clamp(max=1.0))
        joint = (share * game.bonus - game.deviations.transposed_times(duals)).softmax(1)
        slacks, sizes = game.allowed - game.deviations.times(joint), game.terms(joint + 1 / n) / 2 + 1e-3
        barrier = torch.where(is_warm, (duals * slacks).abs().amax(1, True).clamp(min=1e-6), 1.0).clamp(
            max=n**-0.5
        )
        duals = torch.maximum(duals, barrier / torch.maximum(slacks, sizes))
        return cls(duals, barrier / duals, barrier, share)


@dataclass(init=False)
class InteriorSearch:
    rows: Deviations | Dense
    bonus: Tensor
    allowed: Tensor
    last_barrier: Tensor
    iterate: Iterate
    logs: Tensor
    room: Tensor
    """What each deviation lacks of the gain that is allowed."""
    misfit: Tensor
    """The barrier for which the duals would be about right."""
    idle_steps: Tensor
    interval = 1

    def __init__(self, game: Game, rows: Deviations | Dense, iterate: Iterate, last_barrier: Tensor) -> None:
        self.rows, self.bonus, self.allowed = rows, game.bonus, game.allowed
        self.iterate, self.last_barrier = iterate, last_barrier[:, None]
        self.idle_steps = torch.zeros_like(last_barrier)

    def check(self) -> tuple[Iterate, Tensor]:
        self._measure()
        duals, slacks, barrier, share = self.iterate
        if bool((is_due := (share < 1) & (self.misfit <= STAGE_MISFIT * barrier)).any()):
            sharper = torch.where(is_due, (BONUS_STAGE * share).clamp(max=1.0), share)
            self.iterate = Iterate(duals * (sharper / share), slacks * (share / sharper), barrier, sharper)
            self.idle_steps = self.idle_steps * ~is_due[:, 0]
            self._measure()
        is_there = (barrier <= self.last_barrier) & (self.misfit <= BARRIER_LEAD * self.last_barrier)
        return self.iterate, is_there[:, 0] | (self.idle_steps > BARRIER_PATIENCE)

    def step(self) -> None:
        duals, slacks, before, share = self.iterate
        barrier = torch.maximum(before / 100, self.misfit / BARRIER_LEAD).clamp(self.last_barrier, before)
        barrier = torch.where(share < 1, before, barrier)
        slope = self.room + barrier * (BARRIER_RELAXATION - 1 / duals)
        move = -solver(self.rows, self.logs.exp(), slacks / duals, 1e-6)(slope).nan_to_num(0.0, 0.0, 0.0)
        change = barrier / duals - slacks - slacks / duals * move
        duals = duals + self._length(move, slope, barrier) * move
        slacks = slacks + _reach(change / slacks).clamp(max=1.0) * change
        self.idle_steps = (self.idle_steps + 1) * ((barrier > 0.9 * before) & (barrier < SMALL_BARRIER))[:, 0]
        self.iterate = Iterate(
            duals, slacks.clamp(1e-4 * barrier / duals, 1e4 * barrier / duals), barrier, share
        )

    def _measure(self) -> None:
        duals, _, barrier, share = self.iterate
        self.logs = (share * self.bonus - self.rows.transposed_times(duals)).log_softmax(1)
        self.room = self.allowed - self.rows.times(self.logs.exp())
        relaxed = self.room + BARRIER_RELAXATION * barrier
        self.misfit = torch.maximum(duals * relaxed, -relaxed * duals.clamp(min=1.0)).amax(1, keepdim=True)

    def _length(self, move: Tensor, slope: Tensor, barrier: Tensor) -> Tensor:
        """Armijo's rule, on terms that do not cancel."""
        joint, shares, tilt = self.logs.exp(), move / self.iterate.duals, -self.rows.transposed_times(move)
        tilt, gain = tilt - dot(joint, tilt)[:, None], -dot(slope, move)[:, None]

        def fall(t: Tensor) -> Tensor:
            near = t * tilt
            bent = torch.where(
                near < 1, joint * near.clamp(max=1.0).expm1(), (self.logs + near).exp() - joint
            )
            rise = (bent - joint * near).sum(1, True).log1p() + barrier * (
                t * shares - (t * shares).log1p()
            ).sum(1, True)
            return t * gain - rise

        t = _reach(shares).clamp(max=1.0)
        for _ in range(MOST_BACKTRACKS):
            if not bool((is_long := ~(fall(t) >= 0.1 * t * gain) & (gain > 0)).any()):
                break
            t = torch.where(is_long, t / 3, t)
        return t


def follow_path(
    game: Game, rows: Deviations | Dense, duals: Tensor, last_barrier: Tensor, budget: Tensor, backend: str
) -> tuple[Tensor, Tensor]:
    """The duals at the `last_barrier`, and the steps that they took."""
    start, (m, n), kernels = Iterate.near(game, duals), rows.shape, _kernels.load(backend, duals.device)
    if kernels is not None and isinstance(rows, Dense) and m * m * (m + n) <= _MOST_FUSED:
        numbers = start.barrier[:, 0], start.share[:, 0], last_barrier, budget
        given = BarrierGiven(rows.values, game.bonus, game.allowed, start.duals, start.slacks, *numbers)
        if (found := kernels.solve_correlated(given)) is not None:
            note_steps(found.steps)
            return found
    iterate, steps = run_search(InteriorSearch(game, rows, start, last_barrier), budget)
    return iterate.duals, steps


def on_support(game: Game, rows: Deviations | Dense, duals: Tensor, faint: float, margin: float) -> Tensor:
    """These duals' distribution without `faint` entries, moved to leave a `margin` of each gain's terms.

    The dual cannot reach an exact zero, and only one proves that a dominated action gains nothing.
    """
    joint = game.logits(duals).softmax(1)
    joint = joint * (joint > faint * joint.amax(1, keepdim=True))
    joint = joint / joint.sum(1, keepdim=True)
    room, terms = game.allowed - rows.times(joint), game.terms(joint)
    give = torch.where(duals * terms > room, 1e-9 * terms.square(), 1e30) + 1e-200
    tilt = rows.transposed_times(solver(rows, joint, give, 1e-8)(room - margin * terms))
    moved = (joint + spread(joint, tilt)).relu()
    return where(moved.isfinite().all(1), moved / moved.sum(1, keepdim=True), joint)


def _reach(shares: Tensor) -> Tensor:
    return TO_BOUNDARY / (-shares).amax(1, keepdim=True).clamp(min=1e-10)
