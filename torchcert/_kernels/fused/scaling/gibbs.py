"""The stored Gibbs kernel, with bounds on its rounding."""

import math

from ...._core.numerics import UNIT
from ...staging import (
    F64,
    Kind,
    Operand,
    Value,
    Variable,
    constant,
    exp_in_range,
    fma,
    larger,
    log,
    select,
    when,
)
from ..layouts import Array, Block, Entries
from ..matrices import Matrix
from ..precision import PRECISIONS

_EXPONENT_ROUNDINGS = 24
"""The float64 roundings of each term on its way into an exponent, and back out into a potential."""


class Gibbs:
    """`matrix_ij = exp(reference_j + (anchor_j - C_ij) / temperature - top_i)`, or 0 under the floor.

    Between two builds, steps only change `offset`, and so the columns' `scaling = exp(offset)`. After a build
    and then `set_norms` or `sweep`, `norms = matrix @ scaling`.

    Its exponents are float64, except at a temperature over `rough_above`. No bound may rest on those.
    """

    def __init__(self, cost: Matrix, reference: Array, kind: Kind, rough_above: Value | None = None) -> None:
        self.rough_above = rough_above
        rows, columns = cost.rows, cost.columns
        self.cost, self.reference, self.kind, self.precision = cost, reference, kind, PRECISIONS[kind]
        self.matrix, self.top, self.norms = (
            Matrix.scratch(rows, columns, kind),
            rows.array(),
            rows.map(1.0, kind, 1),
        )
        self.anchor, self.offset, self.scaling = columns.map(0.0), columns.map(0.0), columns.array(kind)
        self._state = rows.layout.state(temperature=1.0, lift=0.0)

    @property
    def temperature(self) -> Value:
        return self._state.temperature

    def potential(self, j: Block) -> Value:
        return fma(self.offset[j], self.temperature, self.anchor[j] + self._state.lift)

    def soft_minimum(self, i: Block) -> Value:
        return (
            -self.temperature * (self.top[i] + log(self.norms[i].to(self.top.pointer.kind)))
            - self._state.lift
        )

    def move_to(self, potential: Entries, temperature: Operand) -> None:
        """A build has to follow."""
        self.anchor.fill(potential)
        self.offset.fill(0.0)
        self._state.temperature, self._state.lift = temperature, 0.0

    def lift(self, shift: Value) -> None:
        """Add one number to every potential, which changes no row's shape."""
        self._state.lift += shift

    def build(self) -> None:
        if self.rough_above is None or self.cost.pointer.kind != self.kind or self.kind == F64:
            return self._build(F64)
        with when(self.temperature > self.rough_above):
            self._build(self.kind)
        with when(~(self.temperature > self.rough_above)):
            self._build(F64)

    def _build(self, kind: Kind) -> None:
        """With exponents of this kind."""
        columns, coldness, floor = self.cost.columns, 1 / self.temperature, self.precision.floor
        logits = columns.map(lambda j: fma(self.anchor[j], coldness, self.reference[j]), kind, -math.inf)
        exponents, steepness = columns.array(kind), -coldness.to(kind)
        for i in self.cost.rows.entries():
            costs, row, tops = (
                self.cost.row(i),
                self.matrix.row(i),
                Variable(constant(-math.inf, kind).spread()),
            )
            for j in self.cost.blocks():
                exponents[j] = exponent = fma(costs[j], steepness, logits[j])
                tops.value = larger(tops.value, exponent)
            self.top[i] = top = columns.layout.fold(tops.value, larger)
            for j in columns.blocks():
                exponent = (exponents[j] - top).to(self.kind)
                row[j] = select(exponent < floor, 0.0, exp_in_range(larger(exponent, floor)))

    def set_norms(self) -> None:
        self._rescale()
        self.matrix.times(self.scaling, self.norms)

    def set_sums(self, shares: Array, total: Value, out: Array) -> None:
        """The column sums of the plan whose rows have these `shares` of a `total`."""
        self.matrix.combine(lambda i: shares[i] / self.norms[i], out)
        out.fill(lambda j: out[j] * self.scaling[j] * total)

    def sweep(self, shares: Array, total: Value, out: Array, turn: Value) -> None:
        """`set_norms` and `set_sums` in one pass."""

        def weigh(i: Value, norm: Value) -> Value:
            self.norms[i] = norm
            return shares[i] / norm

        self._rescale()
        self.matrix.sweep(self.scaling, weigh, out, turn)
        out.fill(lambda j: out[j] * self.scaling[j] * total)

    def row_error(self, soft_minimum: Array) -> Entries:
        """How far the exact soft minimum can lie below this one, once `column_error` is taken off `g`."""
        columns, (unit, floor, _) = self.cost.columns, self.precision
        relative = 2 * unit * (16 - floor + columns.depth())
        under_floor = columns.count * 2 * math.exp(floor) * columns.max(self.scaling)

        def error(i: Block) -> Value:
            size = (
                abs(soft_minimum[i]) + abs(self._state.lift) + self.temperature * (abs(self.top[i]) - floor)
            )
            return (
                self.temperature * (relative + under_floor / self.norms[i])
                + _EXPONENT_ROUNDINGS * UNIT * size
            )

        return error

    def column_error(self, j: Block) -> Value:
        exponent = abs(self.offset[j]) + 6
        size = (
            abs(self.anchor[j])
            + abs(self._state.lift)
            + self.temperature * (abs(self.reference[j]) + exponent)
        )
        return 2 * self.precision.unit * self.temperature * exponent + _EXPONENT_ROUNDINGS * UNIT * size

    def _rescale(self) -> None:
        self.scaling.fill(lambda j: exp_in_range(self.offset[j].to(self.kind)))
