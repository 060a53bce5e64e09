"""Assignment in one kernel: shortest augmenting paths, and the certificate of `_problems/assignment/`.

Its rows are the side with fewer live points, whichever that is for the caller.
"""

import math

import torch

from ..._core.tape import note_blanks
from ..._core.tuning import ASSIGNMENT_GAP, DWARFING_COST
from ..staging import (
    F64,
    I32,
    I64,
    Buffer,
    Run,
    Value,
    Variable,
    constant,
    either,
    in_prologue,
    larger,
    loop,
    repeat_while,
    select,
    smaller,
    when,
)
from ..tasks import AssignmentFound, AssignmentGiven, Ending, KernelResult, Outcomes
from .batches import Batch, Launches, Shape, endings, new_outcomes
from .endings import USUAL_SCALE, Bounds, instance_scopes
from .layouts import AlongRows, Array, Axis, Entries, Layout
from .matrices import Matrix
from .precision import sum_error
from .salvage import Output, salvage_solution
from .transport.survey import extremes

_TAKEN = 2**30
"""Added to the number of a column that is matched, so that a free one wins a tie."""


def certify_assignment(
    launches: Launches, given: AssignmentGiven, size: int, dtype: torch.dtype
) -> KernelResult:
    shape, like = Shape(size, *given.cost.shape[1:]), given.tol
    found = AssignmentFound(*(like.new_empty(size, count, dtype=torch.int64) for count in shape[1:]))
    note_blanks(outcomes := new_outcomes(like, size, dtype), found)
    launches.solve_all(assign, shape, (given, outcomes, found), in_teams=False)
    return KernelResult(outcomes, found, endings(launches.notes()))


def assign(
    run: Run, batch: Batch, given: AssignmentGiven, outcomes: Outcomes, found: AssignmentFound
) -> None:
    layout, strides = AlongRows(run), given.cost.strides
    partners = [Output(buffer, (length,), -1) for buffer, length in zip(found, (batch.n, batch.m))]
    for scope in instance_scopes(layout, batch, outcomes, salvage_solution(outcomes, partners)):
        sides = (batch.n, given.row_mask, found.col_of_row), (batch.m, given.col_mask, found.row_of_col)
        given_rows, given_columns = (_live_points(layout, *side) for side in sides)
        flipped = given_rows.count > given_columns.count
        with in_prologue():
            fewest, most = smaller(batch.n, batch.m), larger(batch.n, batch.m)
        rows = _either(flipped, given_columns, given_rows, fewest)
        columns = _either(flipped, given_rows, given_columns, most)
        seen = given.cost._replace(
            strides=(strides[0], *(select(flipped, *own) for own in (strides[:0:-1], strides[1:])))
        )
        cost = Matrix.given(seen, rows, columns)
        scope.require(extremes(cost).low > -USUAL_SCALE)
        matching = _Matching(cost)
        scope.require(matching.find())
        bounds, least, dearest = matching.certify()
        scope.require((dearest < USUAL_SCALE) & (dearest <= DWARFING_COST * larger(least, 1.0)))
        for i in rows.entries():
            ends = rows.origin(i), columns.origin(matching.column_of[i])
            row, column = select(flipped, *ends[::-1]), select(flipped, *ends)
            layout.write(found.col_of_row, column, row)
            layout.write(found.row_of_col, row, column)
        layout.write(outcomes.distance, math.inf)
        tol = layout.read(given.tol)
        scope.judge(
            bounds,
            select(tol.is_nan(), ASSIGNMENT_GAP * bounds.allowance, tol),
            constant(0.0),
            constant(-1),
            Ending.UNUSUAL,
        )
        scope.steps.value, scope.finishing_steps.value = 0, rows.count


def _live_points(layout: Layout, length: Value, mask: Buffer, partners: Buffer) -> Axis:
    whole = layout.axis(length)
    whole.write(partners, lambda _: -1)
    if mask.pointer.kind == F64:  # which stands for no mask
        return whole.chosen(lambda _: constant(True), is_whole=True)
    return whole.chosen(lambda k: layout.read(mask, k) > 0)


def _either(condition: Value, chosen: Axis, other: Axis, capacity: Value) -> Axis:
    assert chosen.origins is not None and other.origins is not None
    origins = either(condition, chosen.origins.pointer, other.origins.pointer)
    return Axis(chosen.layout, capacity, select(condition, chosen.count, other.count), Array(chosen, origins))


class _Matching:
    """Each matched row has its least `cost - potential` at its own column."""

    def __init__(self, cost: Matrix) -> None:
        self.cost, rows, columns = cost, cost.rows, cost.columns
        self.column_of, self.row_of, self.potential = rows.array(I64), columns.array(I64), columns.map(0.0)
        self.keys = columns.map(lambda j: j.position, I32)
        with when(
            rows.count == columns.count
        ):  # every column is used, so it may start at its least reduced cost
            self.potential.fill(math.inf)
            for i in rows.entries():
                least = self._least(i, lambda _: 0.0)
                for j in cost.blocks():
                    self.potential[j] = smaller(self.potential[j], cost.row(i)[j] - least)
            self.potential.fill(lambda j: select(self.potential[j] < USUAL_SCALE, self.potential[j], 0.0))

    def find(self) -> Value:
        """Whether every row could be matched."""
        state = self.cost.rows.layout.state(row=0, is_feasible=True)
        for _ in repeat_while(lambda: state.is_feasible & (state.row < self.cost.rows.count)):
            state.is_feasible = self._augment(state.row)
            state.row += 1
        return state.is_feasible

    def certify(self) -> tuple[Bounds, Value, Value]:
        """Also the least and the greatest size of a matched cost."""
        cost, rows, columns = self.cost, self.cost.rows, self.cost.columns
        is_square, replies, paid = rows.count == columns.count, rows.map(0.0), rows.map(0.0)
        v = self.potential.fill(
            lambda j: select(is_square, self.potential[j], smaller(self.potential[j], 0.0))
        )
        for i in rows.entries():
            replies[i], paid[i] = self._least(i, v), cost.row(i)[self.column_of[i]]
        size = rows.sum(lambda i: abs(replies[i]) + abs(paid[i])) + columns.sum(lambda j: abs(v[j]))
        allowance, value = sum_error(rows.count + columns.count) * size, rows.sum(paid)
        bounds = Bounds(
            value, rows.sum(replies) + columns.sum(v) - allowance, value + allowance, 2 * allowance
        )
        return bounds, rows.min(lambda i: abs(paid[i])), rows.max(lambda i: abs(paid[i]))

    def _least(self, i: Value, potential: Entries) -> Value:
        lows = Variable(constant(math.inf).spread())
        for j in self.cost.blocks():
            lows.value = smaller(lows.value, j.keep(self.cost.row(i)[j] - potential(j), math.inf))
        return self.cost.rows.layout.fold(lows.value, smaller)

    def _augment(self, start: Value) -> Value:
        """Dijkstra's algorithm from a row to the nearest free column. Returns whether there is one."""
        cost, columns, layout = self.cost, self.cost.columns, self.cost.columns.layout
        distance, came_from = columns.map(math.inf, filler=math.inf), columns.array(I32)
        potential = columns.map(
            self.potential, filler=-math.inf
        )  # a settled column's is -inf, which keeps it out
        settled, reached = columns.array(I64), columns.array()
        state = layout.state(row=start, base=0.0, nearest=0.0, column=0, count=0, open=True)
        for _ in repeat_while(lambda: state.open):
            row, base, lows = cost.row(state.row), state.base, Variable(constant(math.inf).spread())
            for j in cost.blocks():
                offered = row[j] + (base - potential[j])
                came_from[j] = select(offered < distance[j], state.row.to(I32), came_from[j])
                distance[j] = own = smaller(distance[j], offered)
                lows.value = smaller(lows.value, own)
            state.nearest = nearest = layout.fold(lows.value, smaller)
            last = constant(2 * _TAKEN - 1, I32)
            key = columns.reduce(lambda j: select(distance[j] == nearest, self.keys[j], last), smaller, last)
            state.column, state.open = key & _TAKEN - 1, (key >= _TAKEN) & (nearest < math.inf)
            with when(state.open):
                column = settled[state.count] = state.column
                reached[state.count], state.count, state.row = nearest, state.count + 1, self.row_of[column]
                state.base = nearest - (cost.row(state.row)[column] - self.potential[column])
                distance[column], potential[column] = math.inf, -math.inf
        with when(state.nearest < math.inf):
            for k in loop(0, state.count):
                self.potential[settled[k]] += reached[k] - state.nearest
            self.keys[state.column] += _TAKEN
            state.open = True
            for _ in repeat_while(lambda: state.open):
                column, before = state.column, came_from[state.column].to(I64)
                state.column, state.open = self.column_of[before], ~(before == start)
                self.column_of[before], self.row_of[column] = column, before
        return state.nearest < math.inf
