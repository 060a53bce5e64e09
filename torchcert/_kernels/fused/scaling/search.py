"""A whole scaling solve, in the steps of `_problems/scaling/search.py`.

The error is measured at every step here, so a search takes plain steps for as long as those are quick.
And `2 (x - y) / (x + y)` stands in for `log(x / y)`.
"""

import math
from typing import NamedTuple

from ...._core import tuning
from ...._core.numerics import UNIT
from ...staging import (
    Cases,
    Operand,
    Value,
    Variable,
    clamp,
    constant,
    exp,
    fma,
    larger,
    repeat_while,
    select,
    smaller,
    when,
)
from ..layouts import Array, Entries
from ..precision import safe_log
from .gibbs import Gibbs
from .marginals import Exact, Penalised

_LIGHTEST_ROW = 1e-3
"""Rows under this share of a negligible mass would only feed denormals into the sweep."""

_QUICK = 0.3
"""The share of the error that a quick step leaves."""

_LARGE_SHIFT = 0.1
"""A shift that changes the logarithm of the total mass by more than this makes the momentum stale."""


class Schedule(NamedTuple):
    reg: Value
    extent: Operand
    stage_error: Operand
    gap_per_error: Operand
    may_finish: Operand = False


class Fit(NamedTuple):
    target: Array
    resolution: Value
    """The least error that rounding allows."""
    slope: Value
    """Of the dual objective along the last move."""
    is_quick: Value
    """Whether it cut the error so much that momentum would only overshoot."""


class Search:
    def __init__(self, gibbs: Gibbs, rows: Exact, columns: Exact, schedule: Schedule) -> None:
        self.gibbs, self.rows, self.columns, self.schedule = gibbs, rows, columns, schedule
        axis = columns.axis
        self.sums, self.average, self.move, self.best = (
            axis.array(),
            axis.map(0.0),
            axis.map(0.0),
            axis.array(),
        )
        self.shares, self.turn = rows.axis.array(gibbs.kind), Variable(0)
        self.state = axis.layout.state(
            running=True,
            goal=0.0,
            cold_temperature=0.0,
            total=rows.mass,
            error=math.inf,
            estimate=math.inf,
            stalled=False,
            drift=math.inf,  # of `g` from its anchor, in units of the temperature
            restart=True,
            weight=1.0,
            least_weight=0.0,
            age=0.0,
            steps=0,
            best_value=-math.inf,
            fell=False,
            plain_until=0,
            least_error=math.inf,
            progress_at=0,
        )
        if rows.has_fixed_sums:
            self._set_shares(rows.weights)

    def start(self, potential: Entries, temperature: Value, cold_temperature: Operand) -> None:
        """With a `cold_temperature`, a useless `potential` is thrown away."""
        self._start_stage(lambda j: self.columns.project(constant(potential(j))), temperature)
        self.state.cold_temperature = cold_temperature

    def run(self, goal: Value, budget: Value, must_cool: Value) -> None:
        """Step until the estimate meets `goal`. With `must_cool`, end at `reg` even if out of steps."""
        state, gibbs, schedule = self.state, self.gibbs, self.schedule
        state.running, state.goal, self.turn.value = True, goal, 0
        for _ in repeat_while(lambda: state.running):
            with when(~(state.drift <= tuning.DRIFT)):
                self._rebuild_kernel()
            fit, temperature = self._measure(self._respond()), gibbs.temperature
            final = ~(temperature > schedule.reg)  # NaN is final, since cooling takes no step
            spent, stalled = state.steps >= budget, self._is_stalled(fit)
            useless = (state.cold_temperature > 0) & ~(state.error <= tuning.COLD_ERROR) & ~spent
            done, cases = (state.estimate <= goal) | stalled, Cases()
            state.stalled = stalled & final
            with cases.when(~useless & select(final, done | spent, spent & ~must_cool)):
                state.running = False
            with cases.when(useless | (~final & (done | spent | (state.error <= self._stage_error())))):
                cooler = select(spent, schedule.reg, larger(temperature / tuning.ANNEALING, schedule.reg))
                self._start_stage(
                    lambda j: select(useless, 0.0, self.columns.potential(gibbs, j)),
                    select(useless, state.cold_temperature, cooler),
                )
            with when(cases.open):
                state.fell = False
                with when(self.turn.value % tuning.AUDIT_INTERVAL == 0):
                    self._audit()
                with when(~state.fell):
                    self._step(fit)
            state.cold_temperature, self.turn.value = 0.0, self.turn.value + 1

    def average_sides(self, goal: Value, budget: Value) -> None:
        """For a measure against itself, where `f = g` and averaging the two about halves the error."""
        state, gibbs, axis, rows = self.state, self.gibbs, self.columns.axis, self.rows
        state.running = True
        for _ in repeat_while(
            lambda: state.running & (state.steps < smaller(budget, tuning.SYMMETRIC_STEPS))
        ):
            with when(~(state.drift <= tuning.DRIFT)):
                self._rebuild_kernel()
            gibbs.set_norms()
            f, half = rows.respond(gibbs).potential.from_all_bands(axis), 0.5 / gibbs.temperature
            moves = axis.map(lambda j: (f[j] - gibbs.potential(j)) * half)
            gibbs.offset.fill(lambda j: gibbs.offset[j] + moves[j])
            misfit = 2 * axis.sum(lambda j: self.columns.weights[j] * abs(moves[j]))
            state.running = misfit > larger(
                goal / self.schedule.gap_per_error, 8 * gibbs.precision.unit * rows.mass
            )
            state.drift, state.steps = axis.max(lambda j: abs(gibbs.offset[j])), state.steps + 1

    def finishing_steps(self) -> Operand:
        return 0

    def _clock(self) -> Value:
        return self.state.steps

    def _start_stage(self, potential: Entries, temperature: Value) -> None:
        state = self.state
        self.gibbs.move_to(potential, temperature)
        state.restart, state.drift, state.least_weight = (
            True,
            math.inf,
            self.columns.least_weight(temperature),
        )
        state.best_value, state.least_error = -math.inf, math.inf

    def _stage_error(self) -> Value:
        temperature = self.gibbs.temperature
        return smaller(
            tuning.STAGE_ERROR * temperature / (self.schedule.extent + temperature), self.schedule.stage_error
        )

    def _rebuild_kernel(self) -> None:
        self.gibbs.move_to(lambda j: self.columns.potential(self.gibbs, j), self.gibbs.temperature)
        self.gibbs.build()
        self.state.drift = 0.0

    def _set_shares(self, row_sums: Array) -> None:
        scale, lightest = 1 / self.state.total, _LIGHTEST_ROW * self.gibbs.precision.negligible
        self.shares.fill(lambda i: select(row_sums[i] * scale < lightest, 0.0, row_sums[i] * scale))

    def _respond(self) -> Array:
        """Set the column sums at `g`, and return those that are wanted there."""
        gibbs, state = self.gibbs, self.state
        if self.rows.has_fixed_sums:
            gibbs.sweep(self.shares, state.total, self.sums, self.turn.value + 1)
        else:
            gibbs.set_norms()
            row_sums = self.rows.respond(gibbs).sums
            state.total = self.rows.axis.sum(row_sums)
            self._set_shares(row_sums)
            gibbs.set_sums(self.shares, state.total, self.sums)
        target = self.columns.target(gibbs)
        if isinstance(self.columns, Penalised):
            self._match_totals(target, self.columns.rho)
        return target

    def _match_totals(self, target: Array, rho: Value) -> None:
        """Shift all of `g` at once: steps alone take about `rho / reg` passes to match the total masses."""
        state, softness = self.state, self.rows.softness(self.gibbs.temperature)
        excess = safe_log(self.columns.axis.sum(target)) - safe_log(state.total)
        shift = excess / (1 / rho + softness)
        self.gibbs.lift(shift)
        fall = exp(-shift / rho)
        target.fill(lambda j: target[j] * fall)
        if not self.rows.has_fixed_sums:
            rise = exp(shift * softness)
            self.sums.fill(lambda j: self.sums[j] * rise)
            state.total, state.restart = (
                state.total * rise,
                state.restart | (abs(shift * softness) > _LARGE_SHIFT),
            )

    def _measure(self, target: Array) -> Fit:
        gibbs, columns, axis, sums, state = self.gibbs, self.columns, self.columns.axis, self.sums, self.state
        misfit = axis.sum(lambda j: columns.residual(gibbs, j, target[j], sums[j]))
        is_quick = misfit < _QUICK * state.error * state.total
        state.error, resolution = misfit / state.total, constant(gibbs.precision.unit)
        state.estimate = columns.estimate(target, sums, misfit, self.schedule.gap_per_error, self._tiny())
        if not (self.rows.has_fixed_sums and columns.has_fixed_sums):  # they read `g` itself
            exponent = axis.sum(lambda j: sums[j] * abs(gibbs.potential(j))) / (
                state.total * gibbs.temperature
            )
            resolution += UNIT * exponent
        return Fit(target, resolution, axis.sum(lambda j: (target[j] - sums[j]) * self.move[j]), is_quick)

    def _is_stalled(self, fit: Fit) -> Value:
        state = self.state
        progress = state.error < tuning.PROGRESS * state.least_error
        state.least_error = select(progress, state.error, state.least_error)
        state.progress_at = select(progress, self._clock(), state.progress_at)
        stopped = self._clock() - state.progress_at > tuning.STALL_STEPS
        return ~(state.error > fit.resolution) | (
            (state.error < tuning.STALL_ERROR * fit.resolution) & stopped
        )

    def _audit(self) -> None:
        """Where the dual value fell, `g` goes back to the best potential, and plain steps follow."""
        gibbs, state, temperature = self.gibbs, self.state, self.gibbs.temperature
        g = self.columns.axis.map(lambda j: self.columns.potential(gibbs, j))
        rows, columns = self.rows.dual(self.rows.respond(gibbs).potential), self.columns.dual(g)
        value = rows.total + columns.total - temperature * state.total
        rounding = gibbs.precision.unit * temperature * state.total + UNIT * (
            rows.magnitude + columns.magnitude
        )
        state.fell = (value < state.best_value - tuning.VALUE_NOISE * rounding) & (
            state.steps > state.plain_until
        )
        with when(state.fell):
            gibbs.move_to(self.best, temperature)
            state.plain_until, state.drift, state.restart = state.steps + tuning.PLAIN_STEPS, math.inf, True
        with when(~state.fell):
            state.best_value = value
            self.best.fill(g)

    def _step(self, fit: Fit) -> None:
        """Average the column sums, look ahead from there, and move `g` towards the target.

        That is TAA, and GEM too: its query is this lookahead, and that plus its momentum is this average.
        """
        gibbs, state, tiny = self.gibbs, self.state, 2 * self._tiny()
        fresh = state.restart | (fit.slope < 0) | fit.is_quick | (state.steps < state.plain_until)
        age, previous = select(fresh, 0.0, state.age), state.weight
        weight = larger(2 / (age + 4), state.least_weight)
        stride = 2 / weight - 2
        for j in self.columns.axis.blocks():
            held, wanted, offset = self.sums[j], fit.target[j], gibbs.offset[j]
            self.average[j] = average = select(
                fresh, held, fma(held - self.average[j], previous, self.average[j])
            )
            lookahead = fma(held - average, weight, average)
            move = clamp(
                (wanted - lookahead) / (wanted + lookahead + tiny) * stride, -tuning.STEP_CAP, tuning.STEP_CAP
            )
            gibbs.offset[j] = moved = self.columns.project_offset(gibbs, j, offset + move)
            self.move[j] = moved - offset
        state.drift = self.columns.axis.max(lambda j: abs(gibbs.offset[j]))
        state.weight, state.restart, state.age, state.steps = weight, False, age + 1, state.steps + 1

    def _tiny(self) -> Value:
        return self.gibbs.precision.negligible * self.state.total
