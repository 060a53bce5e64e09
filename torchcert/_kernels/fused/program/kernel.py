"""A small dense program in one kernel: intake, the active-set method and the certificate."""

import math

from ...staging import Run, Value, Variable, clamp, constant, larger, repeat_while, select, sqrt, when
from ...tasks import Ending, Outcomes, ProgramFound, ProgramGiven
from ..batches import Batch
from ..endings import instance_scopes
from ..layouts import AlongRows, Array, Block
from ..salvage import Output, salvage_solution
from .active import WorkingSet, factorised
from .algebra import Cholesky, first_where
from .certifier import certify
from .intake import Program, magnitudes_times, read_or, take_in

_MOST_TURNS = 30
_VIOLATED = 2.0**-46
"""The share of a constraint's terms by which it has to be violated to count."""
_SETTLED = 1e-7
"""After a step of this share of `x`, the next would be rounding."""


def certify_program(
    run: Run, batch: Batch, given: ProgramGiven, outcomes: Outcomes, found: ProgramFound
) -> None:
    layout = AlongRows(run)
    outputs = [Output(found.x, (batch.n,)), Output(found.duals, (given.rows,)), Output(found.backward_error)]
    for scope in instance_scopes(layout, batch, outcomes, salvage_solution(outcomes, outputs)):
        program = take_in(scope, given)
        cholesky = Cholesky(program.variables)
        scope.require(factorised(program, cholesky))
        search = _Search(WorkingSet(program, cholesky), given)
        scope.require(search.run(batch.max_iter))
        x = search.x.fill(lambda j: clamp(search.x[j], program.lo[j], program.hi[j]))
        certificate = certify(search.working, x, search.duals, given.allowed, layout.read(given.tol))
        scope.require(certificate.is_exact)
        program.variables.write(found.x, x)
        program.rows.write(found.duals, search.duals)
        layout.write(found.backward_error, certificate.backward_error)
        for buffer in found.error_bound, outcomes.distance:
            layout.write(buffer, certificate.distance)
        scope.judge(certificate.bounds, certificate.tol, constant(0.0), constant(-1), Ending.UNFINISHED)
        scope.steps.value = scope.finishing_steps.value = search.steps.value


class _Search:
    """Each turn solves on the working set from the true residuals, and then mends the set."""

    def __init__(self, working: WorkingSet, given: ProgramGiven) -> None:
        program = self.program = working.program
        constraints, self.working, is_warm = program.constraints, working, given.init.is_given
        self.x, self.duals = program.variables.map(0.0), constraints.map(0.0)
        self.values, self.scales = constraints.map(0.0), constraints.map(0.0)
        self.steps, guess = Variable(select(is_warm, 0, 1)), read_or(program.variables, given.init, math.nan)
        sides = sides_at(program, guess, read_or(program.rows, given.init_duals, 0.0))
        working.hold(sides.__getitem__)
        for k in program.variables.entries():
            row = working.M.row(k)
            self.scales.fill(lambda i: self.scales[i] + row[i] * row[i])
        self.scales.fill(lambda i: 1 / sqrt(self.scales[i]))

    def run(self, most_steps: Value) -> Value:
        """Whether it has settled. A linear program has to do so at a vertex."""
        program, working = self.program, self.working
        state = program.variables.layout.state(turns=0, is_settled=False, is_sound=True)
        for _ in repeat_while(lambda: ~state.is_settled & state.is_sound & (state.turns < _MOST_TURNS)):
            is_small, before = self._refine(), self.steps.value
            held = working.held
            pulls = held.map(lambda k: working.sides[k] * working.of_members(self.duals, k))
            worst = held.min(pulls)
            with when(worst < 0):
                working.drop(first_where(held, lambda k: pulls[k] == worst), self.duals)
                self.steps.value += 1
            with when(worst >= 0):
                state.is_sound = self._enter_violated(most_steps)
                state.turns += 1
            state.is_sound &= (worst < 0) | (worst >= 0)
            state.is_settled = is_small & (self.steps.value == before)
        is_vertex = working.count.value == program.variables.count
        return state.is_settled & state.is_sound & (is_vertex | ~program.is_linear)

    def _refine(self) -> Value:
        program, working, x, duals = self.program, self.working, self.x, self.duals
        top = program.add_slope(x.axis.map(lambda j: -program.q[j]), x, duals, -1.0)
        on_limits = program.on_limits(duals)
        for j in on_limits.axis.blocks():
            top[j] -= on_limits[j]
        ends, change = duals.axis.map(0.0), duals.axis.array()
        for k in working.held.entries():
            i = working.members[k]
            ends[i] = select(working.sides[k] < 0, program.low[i], program.high[i])
        values = program.values(x, self.values)
        move = working.solve(top, duals.axis.map(lambda i: ends[i] - values[i]), change)
        duals.fill(lambda i: duals[i] + change[i])
        x.fill(lambda j: x[j] + move[j])
        is_held, limits = program.on_limits(working.is_member), program.on_limits(ends)
        for j in limits.axis.blocks():
            x[j] = select(is_held[j] > 0, limits[j], x[j])
        return x.axis.max(lambda j: abs(move[j])) <= _SETTLED * x.axis.max(lambda j: abs(x[j]))

    def _enter_violated(self, most_steps: Value) -> Value:
        program, working, constraints = self.program, self.working, self.program.constraints
        values = program.values(self.x, self.values)
        terms = magnitudes_times(program.C, self.x, constraints.map(lambda i: abs(values[i])))
        state, scores = constraints.layout.state(open=True, is_sound=True), constraints.array()

        def score(i: Block) -> Value:
            excess = larger(values[i] - program.high[i], program.low[i] - values[i])
            counts = (excess > _VIOLATED * (terms[i] + abs(values[i]))) & ~(working.is_member[i] > 0)
            return select(counts & (program.low[i] < program.high[i]), excess * self.scales[i], 0.0)

        for _ in repeat_while(lambda: state.open & state.is_sound):
            worst = constraints.max(scores.fill(score))
            state.open, state.is_sound = worst > 0, self.steps.value < most_steps
            with when(state.open & state.is_sound):
                i = first_where(constraints, lambda i: scores[i] == worst)
                state.is_sound = working.enter(i, values, self.duals, self.steps)
        return state.is_sound


def sides_at(program: Program, x: Array, duals: Array) -> Array:
    """The constraints that a point with these duals presses on."""
    sides = program.constraints.map(0.0)
    for i in program.rows.blocks():
        sides[i] = i.keep(select((duals[i] > 0) & (program.high[i] < math.inf), 1.0, 0.0))
    program.on_limits(sides).fill(
        lambda j: select(x[j] <= program.lo[j], -1.0, select(x[j] >= program.hi[j], 1.0, 0.0))
    )
    return sides
