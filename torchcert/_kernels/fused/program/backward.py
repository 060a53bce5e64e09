"""The adjoint of a small dense program, on the constraints that its solution presses on."""

from ....status import Status
from ...staging import Run, Variable, loop, select, when
from ...tasks import Ending, Outcomes, ProgramAdjoint, ProgramGiven, ProgramSeeds
from ..batches import Batch
from ..endings import instance_scopes
from ..layouts import AlongRows
from ..salvage import Output, salvage_gradient
from .active import WorkingSet, factorised
from .algebra import Cholesky
from .intake import read_or, take_in
from .kernel import sides_at

_PASSES, _SETTLED = 3, 1e-6
"""The last pass may change the solution by this share of the first."""


def pull_back(
    run: Run, batch: Batch, given: ProgramGiven, seeds: ProgramSeeds, outcomes: Outcomes, out: ProgramAdjoint
) -> None:
    layout, outputs = (
        AlongRows(run),
        [Output(own, (given.rows if own is out.duals else batch.n,)) for own in out],
    )
    for scope in instance_scopes(layout, batch, outcomes, salvage_gradient(seeds.status, outputs)):
        scope.require(layout.read(seeds.status) < Status.INFEASIBLE)
        program = take_in(scope, given)
        variables, constraints, rows = program.variables, program.constraints, program.rows
        cholesky = Cholesky(variables)
        scope.require(factorised(program, cholesky))
        solution, solved_duals = variables.read(given.init), read_or(rows, given.init_duals, 0.0)
        working, sides = WorkingSet(program, cholesky), sides_at(program, solution, solved_duals)
        working.hold(sides.__getitem__)
        on_x, on_duals = read_or(variables, seeds.on_x, 0.0), constraints.map(0.0)
        with when(seeds.on_duals.is_given):
            for i in rows.blocks():
                on_duals[i] = rows.reader(seeds.on_duals)(i)
        is_left_out = constraints.map(
            lambda i: ((abs(sides[i]) > 0) | (i.position < program.equations)) & ~(working.is_member[i] > 0)
        )
        is_unique = (constraints.sum(is_left_out) == 0) | (constraints.sum(lambda i: abs(on_duals[i])) == 0)
        scope.require(is_unique & (~program.is_linear | (working.count.value == variables.count)))
        x, duals, change, values = variables.map(0.0), *(constraints.map(0.0) for _ in range(3))
        first, last, on_limits = Variable(0.0), Variable(0.0), program.on_limits(duals)
        for turn in loop(0, _PASSES):
            with when((turn < 2) | (last.value > _SETTLED * first.value)):
                top = program.add_slope(variables.map(on_x), x, duals, -1.0)
                for j in on_limits.axis.blocks():
                    top[j] -= on_limits[j]
                program.values(x, values)
                move = working.solve(top, values.fill(lambda i: on_duals[i] - values[i]), change)
                x.fill(lambda j: x[j] + move[j])
                duals.fill(lambda i: duals[i] + change[i])
                last.value = variables.sum(lambda j: abs(move[j]) * program.diagonal[j]) + constraints.sum(
                    lambda i: abs(change[i])
                )
                first.value = select(turn == 0, last.value, first.value)
        is_held = program.on_limits(working.is_member)
        for j in is_held.axis.blocks():
            x[j] = select(is_held[j] > 0, 0.0, x[j])
        with when(
            (working.count.value == variables.count) & (constraints.sum(lambda i: abs(on_duals[i])) == 0)
        ):
            x.fill(0.0)  # a vertex does not move, but for rounding
        variables.write(out.x, x)
        rows.write(out.duals, duals)
        variables.write(out.reaction, program.add_slope(variables.map(on_x), x, duals, -1.0))
        variables.write(out.slope, program.add_slope(variables.map(program.q), solution, solved_duals))
        scope.ending.value = select(last.value > _SETTLED * first.value, Ending.UNFINISHED, Ending.CONVERGED)
