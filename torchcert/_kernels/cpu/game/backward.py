"""The gradient in the payoffs through a quantal response equilibrium, as in `_problems/game/gradients.py`.

With `J` the Jacobian of a player's softmax, `alpha = J_row (on_row - A beta)` and
`(J_col^-1 + A^T J_row A) beta = on_col + A^T J_row on_row`. Conjugate gradients preconditioned with `J_col`
carry each direction's preimage along, so nothing is inverted.
"""

from typing import NamedTuple

from ...staging import F32, F64, Buffer, Run, Value, anywhere, fma, repeat_while, select, when
from ...tasks import GameGradient, GameSeeds
from ..batches import Batch
from ..layouts import Array, Axis, Layout
from ..matrices import Matrix, written_rows
from .intake import normalise

FELL_SHORT = 0
"""The bit that the kernel notes if any solve has."""

_GOALS = {F32: 1e-14, F64: 1e-24}
"""For the squared residual, over the first."""


class _Softmax(NamedTuple):
    strategy: Array
    temperature: Value

    def centred(self, vector: Array) -> Array:
        """In place. The Jacobian does not see the difference."""
        mean = self.strategy.axis.sum(lambda k: self.strategy[k] * vector[k])
        return vector.fill(lambda k: vector[k] - mean)

    def jacobian(self, centred: Array) -> Array:
        coldness = 1 / self.temperature
        return centred.axis.map(lambda k: self.strategy[k] * centred[k] * coldness)


def pull_back(run: Run, batch: Batch, seeds: GameSeeds, out: GameGradient, layout_type: type[Layout]) -> None:
    layout = layout_type(run)
    for _ in layout.instances(batch.first, batch.end):
        rows, columns = layout.axis(batch.n).band(), layout.axis(batch.m)
        row = _Softmax(normalise(rows.read(seeds.row)), layout.read(seeds.row_temperature))
        col = _Softmax(normalise(columns.read(seeds.col)), layout.read(seeds.col_temperature))
        matrix, on_row = _played_payoffs(seeds, row.strategy, col.strategy), _seed(rows, seeds.on_row)
        on_col, rhs, gains = _seed(columns, seeds.on_col), columns.array(), rows.array()
        matrix.combine(row.jacobian(row.centred(on_row)).__getitem__, rhs)
        rhs.fill(lambda j: rhs[j] + on_col[j])
        beta = _solve(matrix, row, col, rhs, _GOALS[out.payoff.pointer.kind], batch.budget)
        matrix.times(beta, gains)
        alpha = row.jacobian(row.centred(gains.fill(lambda i: on_row[i] - gains[i])))
        on_value = layout.read_optional(seeds.on_value, 0.0)
        for i, written in written_rows(out.payoff, rows, columns):
            share, towards_row = row.strategy[i], fma(row.strategy[i], on_value, alpha[i])
            for j in layout.peeled_blocks(columns.count):
                written[j] = col.strategy[j] * towards_row - beta[j] * share


def _seed(axis: Axis, cotangent: Buffer) -> Array:
    seed = axis.map(0.0)
    with when(cotangent.is_given):
        seed.fill(axis.reader(cotangent))
    return seed


def _played_payoffs(seeds: GameSeeds, row: Array, col: Array) -> Matrix:
    """Centred, and 0 for the actions that are not played, whose payoffs may be anything."""
    given, matrix = Matrix.given(seeds.payoff, row.axis, col.axis), Matrix.scratch(row.axis, col.axis, F64)
    centre = row.axis.layout.read(seeds.centre)
    for i in row.axis.entries():
        for j in given.blocks():
            matrix.row(i)[j] = select((row[i] > 0) & (col[j] > 0), given.row(i)[j] - centre, 0.0)
    return matrix


def _solve(
    matrix: Matrix, row: _Softmax, col: _Softmax, residual: Array, shrink: float, budget: Value
) -> Array:
    columns, layout = matrix.columns, matrix.columns.layout
    beta, image, gains = columns.map(0.0), columns.array(), matrix.rows.array()
    direction, preimage = col.jacobian(col.centred(residual)), columns.map(residual)
    first = columns.sum(lambda j: residual[j] * direction[j])
    state = layout.state(size=first, steps=0)
    for _ in repeat_while(lambda: (state.size > shrink * first) & (state.steps < budget)):
        matrix.times(direction, gains)
        matrix.combine(row.jacobian(row.centred(gains)).__getitem__, image)
        image.fill(lambda j: image[j] + preimage[j])
        length = state.size / columns.sum(lambda j: direction[j] * image[j])
        beta.fill(lambda j: fma(direction[j], length, beta[j]))
        descent = col.jacobian(col.centred(residual.fill(lambda j: fma(image[j], -length, residual[j]))))
        size = columns.sum(lambda j: residual[j] * descent[j])
        carry = size / state.size
        direction.fill(lambda j: fma(direction[j], carry, descent[j]))
        preimage.fill(lambda j: fma(preimage[j], carry, residual[j]))
        state.size, state.steps = size, state.steps + 1
    with when(anywhere(~(state.size <= shrink * first))):
        layout.run.note(FELL_SHORT)
    return beta
