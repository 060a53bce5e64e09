"""The gradient in the payoffs through a quantal response equilibrium, as in `_problems/game/gradients.py`."""

from ...._core.tuning import LIGHT_ACTION
from ....status import Status
from ...staging import F32, F64, Buffer, Run, fma, select, when
from ...tasks import Ending, GameGradient, GameSeeds, Outcomes
from ..batches import Batch
from ..endings import instance_scopes
from ..layouts import Array, Axis, Layout
from ..matrices import Matrix, written_rows
from .adjoint import Softmax, solve_adjoint
from .intake import normalise

_GOALS = {F32: 1e-14, F64: 1e-24}
"""For the squared residual, over the first."""


def pull_back(
    run: Run, batch: Batch, seeds: GameSeeds, outcomes: Outcomes, out: GameGradient, layout_type: type[Layout]
) -> None:
    layout = layout_type(run)
    for scope in instance_scopes(layout, batch, outcomes):
        is_smooth = (layout.read(seeds.row_temperature) > 0) & (layout.read(seeds.col_temperature) > 0)
        scope.require(is_smooth & (layout.read(seeds.status) < Status.INFEASIBLE))
        rows, columns = layout.axis(batch.n).band(), layout.axis(batch.m)
        row = Softmax(normalise(rows.read(seeds.row)), layout.read(seeds.row_temperature))
        col = Softmax(normalise(columns.read(seeds.col)), layout.read(seeds.col_temperature))
        matrix, on_row = _played_payoffs(seeds, row.strategy, col.strategy), _seed(rows, seeds.on_row)
        # A logarithm's cotangent at a light action would swamp the residual, so its part is taken first.
        on_col, gains = _seed(columns, seeds.on_col), rows.map(0.0)
        direct = col.jacobian(
            col.centred(columns.map(lambda j: select(col.strategy[j] < LIGHT_ACTION, on_col[j], 0.0)))
        )
        matrix.times(direct, gains)
        on_row.fill(lambda i: on_row[i] - gains[i])
        on_col.fill(lambda j: select(col.strategy[j] < LIGHT_ACTION, 0.0, on_col[j]))
        shrink = _GOALS[out.payoff.pointer.kind]
        alpha, beta, _, is_solved = solve_adjoint(
            matrix, row, col, on_row, on_col, lambda first: shrink * first, batch.budget
        )
        beta.fill(lambda j: beta[j] + direct[j])
        scope.ending.value = select(is_solved, Ending.CONVERGED, Ending.UNUSUAL)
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
