"""The interior-point search of `_problems/correlated/newton.py`, on a listed matrix of deviations."""

import math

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
from ..staging import (
    F64,
    Run,
    Value,
    Variable,
    clamp,
    constant,
    exp,
    expm1,
    fma,
    larger,
    log,
    repeat_while,
    select,
    smaller,
    sqrt,
    when,
)
from ..tasks import BarrierFound, BarrierGiven
from .batches import Batch
from .layouts import AlongRows, Array, Block, Entries, Layout
from .matrices import Matrix, row_groups
from .program.algebra import Cholesky, add_rows, blocks_from


def solve_correlated(run: Run, batch: Batch, given: BarrierGiven, found: BarrierFound) -> None:
    layout = AlongRows(run)
    for _ in layout.instances(batch.first, batch.end):
        search, steps, budget = _Search(layout, batch, given), Variable(0), layout.read(given.budget)
        for _ in repeat_while(lambda: ~search.check() & (steps.value < budget)):
            search.step()
            steps.value += 1
        search.deviations.write(found.duals, search.duals)
        layout.write(found.steps, steps.value)


class _Search:
    """All arrays are 0 beyond their end, but for `duals` and `slacks`, which are divided by."""

    def __init__(self, layout: Layout, batch: Batch, given: BarrierGiven) -> None:
        profiles, deviations = self.profiles, self.deviations = layout.axis(batch.n), layout.axis(batch.m)
        self.by_deviation = Matrix.scratch(deviations, profiles, F64)
        self.by_profile, self.weighted = (Matrix.scratch(profiles, deviations, F64) for _ in range(2))
        for i in deviations.entries():
            self.by_deviation.row(i).fill(lambda k: layout.read(given.gains, i, k.position, wanted=k.inside))
        for k in profiles.entries():
            self.by_profile.row(k).fill(lambda i: layout.read(given.gains, i.position, k, wanted=i.inside))
        self.bonus, self.allowed = profiles.read(given.bonus), deviations.read(given.allowed)
        self.duals, self.slacks = (
            deviations.map(deviations.reader(own), filler=1) for own in (given.duals, given.slacks)
        )
        self.logs, self.joint, self.gains = profiles.array(), profiles.array(), deviations.array()
        self.hessian, self.cholesky = Matrix.scratch(deviations, deviations, F64), Cholesky(deviations)
        self.last_barrier = layout.read(given.last_barrier)
        self.state = layout.state(
            barrier=layout.read(given.barrier), share=layout.read(given.share), misfit=0.0, idle_steps=0
        )

    def check(self) -> Value:
        state, last = self.state, self.last_barrier
        self._measure()
        with when((state.share < 1) & (state.misfit <= STAGE_MISFIT * state.barrier)):
            sharper = smaller(BONUS_STAGE * state.share, 1.0)
            growth = sharper / state.share
            self.duals.fill(lambda i: self.duals[i] * growth, 1)
            self.slacks.fill(lambda i: self.slacks[i] / growth, 1)
            state.share, state.idle_steps = sharper, 0
            self._measure()
        is_there = (state.barrier <= last) & (state.misfit <= BARRIER_LEAD * last)
        return is_there | (state.idle_steps > BARRIER_PATIENCE)

    def step(self) -> None:
        state, deviations, duals, slacks = self.state, self.deviations, self.duals, self.slacks
        before = state.barrier
        barrier = clamp(larger(before / 100, state.misfit / BARRIER_LEAD), self.last_barrier, before)
        barrier = select(state.share < 1, before, barrier)
        slope = deviations.map(lambda i: self._room(i) + barrier * (BARRIER_RELAXATION - 1 / duals[i]))
        move = self._newton_move(slope)
        change = deviations.map(lambda i: barrier / duals[i] - slacks[i] - slacks[i] / duals[i] * move[i])
        length, reach = self._length(move, slope, barrier), self._reach(lambda i: change[i] / slacks[i])
        duals.fill(lambda i: duals[i] + length * move[i], 1)
        slacks.fill(
            lambda i: clamp(
                slacks[i] + reach * change[i], 1e-4 * barrier / duals[i], 1e4 * barrier / duals[i]
            ),
            1,
        )
        state.idle_steps = select(
            (barrier > 0.9 * before) & (barrier < SMALL_BARRIER), state.idle_steps + 1, 0
        )
        state.barrier = barrier

    def _room(self, i: Block) -> Value:
        return self.allowed[i] - self.gains[i]

    def _tilted(self, start: Array, duals: Array) -> Array:
        return add_rows(start, self.by_deviation, lambda i: -duals[i], self.deviations.count)

    def _measure(self) -> None:
        state, profiles, logs, joint, duals = self.state, self.profiles, self.logs, self.joint, self.duals
        most = profiles.max(self._tilted(logs.fill(lambda k: state.share * self.bonus[k]), duals))
        total = profiles.sum(joint.fill(lambda k: exp(logs[k] - most)))
        log_total = log(total)
        logs.fill(lambda k: logs[k] - most - log_total)
        joint.fill(lambda k: select(logs[k] > -600, joint[k] / total, 0.0))  # subnormal numbers are slow
        add_rows(self.gains.fill(0.0), self.by_profile, joint.__getitem__, profiles.count)

        def misfit(i: Block) -> Value:
            relaxed = self._room(i) + BARRIER_RELAXATION * state.barrier
            return larger(duals[i] * relaxed, -relaxed * larger(duals[i], 1.0))

        state.misfit = self.deviations.max(misfit)

    def _newton_move(self, slope: Array) -> Array:
        profiles, deviations, weighted, hessian = self.profiles, self.deviations, self.weighted, self.hessian
        for k in profiles.entries():
            root = sqrt(self.joint[k])
            weighted.row(k).fill(lambda i: (self.by_profile.row(k)[i] - self.gains[i]) * root)
        for group in row_groups(deviations.layout, constant(0), deviations.count):
            for j in blocks_from(deviations, group[0]):
                sums = [Variable(constant(0.0).spread()) for _ in group]
                for k in profiles.entries():
                    entries = weighted.row(k)[j]
                    for i, own in zip(group, sums):
                        own.value = fma(weighted.row(k)[i], entries, own.value)
                for i, own in zip(group, sums):
                    hessian.row(i)[j] = own.value
        added, damping = deviations.map(0.0), DUAL_DAMPING * deviations.count.to(F64)
        for i in deviations.entries():
            added[i] = damping * hessian.row(i)[i] + self.slacks[i] / self.duals[i]
        self.cholesky.factorise(hessian, added)
        move = self.cholesky.solve(self.cholesky.solve_transposed(deviations.map(lambda i: -slope[i])))
        return move.fill(lambda i: select(abs(move[i]) < math.inf, move[i], 0.0))

    def _length(self, move: Array, slope: Array, barrier: Value) -> Value:
        profiles, deviations, joint = self.profiles, self.deviations, self.joint
        shares, tilt = (
            deviations.map(lambda i: move[i] / self.duals[i]),
            self._tilted(profiles.map(0.0), move),
        )
        mean, gain = profiles.sum(lambda k: joint[k] * tilt[k]), -deviations.sum(lambda i: slope[i] * move[i])
        length, trials = Variable(self._reach(shares)), Variable(0)

        def bend(k: Block, t: Value) -> Value:
            near = t * (tilt[k] - mean)
            bent = select(near < 1, joint[k] * expm1(near), exp(self.logs[k] + near) - joint[k])
            return bent - joint[k] * near

        def is_long() -> Value:
            t = length.value
            walls = deviations.sum(lambda i: t * shares[i] - _log1p(t * shares[i]))
            rise = _log1p(profiles.sum(lambda k: bend(k, t))) + barrier * walls
            return ~(t * gain - rise >= 0.1 * t * gain) & (gain > 0) & (trials.value < MOST_BACKTRACKS)

        for _ in repeat_while(is_long):
            length.value /= 3
            trials.value += 1
        return length.value

    def _reach(self, shares: Entries) -> Value:
        return TO_BOUNDARY / larger(self.deviations.max(lambda i: -constant(shares(i))), TO_BOUNDARY)


def _log1p(x: Value) -> Value:
    """The quotient makes up for the rounding of the sum."""
    rounded = 1 + x
    return select(rounded == 1, x, log(rounded) * x / (rounded - 1))
