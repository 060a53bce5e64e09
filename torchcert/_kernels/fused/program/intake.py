"""One program in a worker's scratch, and its residuals at a point."""

import math
import operator
from dataclasses import dataclass

from ...staging import F64, Buffer, Operand, Value, Variable, constant, fma, larger, loop, select, when
from ...tasks import ProgramGiven
from ..endings import USUAL_SCALE, InstanceScope
from ..layouts import Array, Axis, Block, Layout
from ..matrices import Matrix
from ..precision import sum_error
from .algebra import add_rows, blocks_from


@dataclass(frozen=True)
class Program:
    """Its constraints are `low <= value <= high`: the rows, and then the variables if they have limits."""

    Q: Matrix
    diagonal: Array
    q: Array
    C: Matrix
    lo: Array
    hi: Array
    low: Array
    high: Array
    equations: Value
    is_linear: Value

    @property
    def variables(self) -> Axis:
        return self.q.axis

    @property
    def rows(self) -> Axis:
        return self.C.rows

    @property
    def constraints(self) -> Axis:
        return self.low.axis

    @property
    def rounding(self) -> Value:
        return sum_error(self.variables.count + self.rows.count)

    def values(self, x: Array, out: Array) -> Array:
        """Of the constraints."""
        self.C.times(x, out.fill(0.0))
        self.on_limits(out).fill(x)
        return out

    def on_limits(self, vector: Array) -> Array:
        """The part of a vector over the constraints that belongs to the variables. It may be empty."""
        count = self.constraints.count - self.rows.count
        axis = Axis(vector.axis.layout, self.variables.capacity, count)
        return Array(axis, vector.pointer.shifted(self.rows.count), is_foreign=True)

    def add_slope(self, out: Array, x: Array, duals: Array, sign: float = 1.0) -> Array:
        """`Q x + C^T duals`, without the limits' duals."""
        add_rows(out, self.Q, lambda i: sign * x[i], select(self.is_linear, 0, self.variables.count))
        return add_rows(out, self.C, lambda i: sign * duals[i], self.rows.count)


def magnitudes_times(matrix: Matrix, vector: Array, out: Array) -> Array:
    """`|matrix| @ |vector|`"""
    for i in matrix.rows.entries():
        lanes = Variable(constant(0.0).spread())
        for j in blocks_from(vector.axis):
            lanes.value = fma(abs(matrix.row(i)[j]), abs(vector[j]), lanes.value)
        out[i] = vector.axis.layout.fold(lanes.value, operator.add)
    return out


def take_in(scope: InstanceScope, given: ProgramGiven) -> Program:
    layout, equations = scope.layout, given.equations
    variables, constraints = layout.axis(scope.batch.n), layout.axis(scope.batch.m)
    rows = layout.axis(given.rows)
    Q, C = Matrix.scratch(variables, variables, F64), Matrix.scratch(rows, variables, F64)
    q, size = variables.read(given.q), Variable(constant(0.0).spread())
    for i in variables.entries():
        Q.row(i).fill(0.0)
        with when(given.Q.is_given):
            for j in variables.blocks():
                mirrored = layout.read(given.Q, j.position, i, wanted=j.inside)
                Q.row(i)[j] = entries = (_row(layout, given.Q, i, j) + mirrored) / 2
                size.value += abs(entries)
    low, high = constraints.map(0.0), constraints.map(0.0)
    for matrix, rhs, first, end in (
        (given.A, given.b, constant(0), equations),
        (given.G, given.h, equations, rows.count),
    ):
        for i in loop(first, end):
            for j in variables.blocks():
                C.row(i)[j] = entries = _row(layout, matrix, i - first, j)
                size.value += abs(entries)
            high[i] = layout.read(rhs, i - first)
            low[i] = select(i < equations, high[i], -math.inf)
    lo, hi = (read_or(variables, *own) for own in ((given.lo, -math.inf), (given.hi, math.inf)))
    diagonal = variables.map(lambda j: Q.pointer.load(j.position * (Q.stride + 1), j.inside))
    program = Program(Q, diagonal, q, C, lo, hi, low, high, equations, ~given.Q.is_given)
    program.on_limits(low).fill(lo)
    program.on_limits(high).fill(hi)
    total = layout.fold(size.value, operator.add) + variables.sum(lambda j: abs(q[j]))
    is_ordered = (
        constraints.sum(lambda i: ~((low[i] <= high[i]) & (larger(low[i], -high[i]) < USUAL_SCALE))) == 0
    )
    is_curved = program.is_linear | (variables.min(diagonal) > 1 / USUAL_SCALE)
    scope.require((total < USUAL_SCALE) & is_ordered & is_curved)
    return program


def read_or(axis: Axis, buffer: Buffer, default: Operand) -> Array:
    found = axis.map(default)
    with when(buffer.is_given):
        found.fill(axis.reader(buffer))
    return found


def _row(layout: Layout, buffer: Buffer, i: Value, j: Block) -> Value:
    """A whole load is far quicker than a gather."""
    entries = Variable(constant(0.0).spread())
    with when(buffer.strides[2] == 1):
        entries.value = (buffer.pointer.shifted(buffer.place(layout.instance, i)) + j.offset).load_lanes(
            j.inside
        )
    with when(~(buffer.strides[2] == 1)):
        entries.value = layout.read(buffer, i, j.position, wanted=j.inside)
    return entries.value
