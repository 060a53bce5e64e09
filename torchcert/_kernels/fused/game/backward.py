"""The gradients through an equilibrium, as in `_problems/game/gradients.py`."""

import math
from typing import NamedTuple

from ...._core.tuning import LIGHT_ACTION, PIVOT_CRUMB, STRATEGY_ERROR
from ....status import Status
from ...staging import F32, F64, Buffer, Kind, Run, Value, fma, larger, select, smaller, when
from ...tasks import Ending, GameGradient, GameSeeds, Outcomes
from ..batches import Batch
from ..endings import instance_scopes
from ..layouts import Array, Axis, Layout
from ..matrices import Matrix, written_rows
from ..precision import PRECISIONS, safe_log
from ..salvage import Output, salvage_gradient
from .adjoint import Softmax, solve_adjoint
from .intake import normalise
from .support import Support, solve_on_supports

_GOALS = {F32: 1e-14, F64: 1e-24}
"""For the squared residual, over the first. The solution's error can be greater by the system's condition."""

_MILD_CONDITION = 1e4
"""Up to here float32 will do. The payoffs' squared range over both temperatures bounds the condition."""


class _Side(NamedTuple):
    """A player with the loss's slopes. Its part of the gradient is `(towards + adjoint) other^T`."""

    softmax: Softmax
    gains: Array
    on_strategy: Array
    towards: Array
    adjoint: Array


def pull_back(
    run: Run,
    batch: Batch,
    seeds: GameSeeds,
    outcomes: Outcomes,
    out: GameGradient,
    layout_type: type[Layout],
    kind: Kind,
) -> None:
    layout, outputs = layout_type(run), [*map(Output, out, ((batch.n, batch.m), (), ()))]
    for scope in instance_scopes(layout, batch, outcomes, salvage_gradient(seeds.status, outputs)):
        scope.require(layout.read(seeds.status) < Status.INFEASIBLE)
        temperatures, scale = (
            (layout.read(seeds.row_temperature), layout.read(seeds.col_temperature)),
            layout.read(seeds.scale),
        )
        is_smooth = (temperatures[0] > 0) & (temperatures[1] > 0)
        is_reached = seeds.on_row.is_given | seeds.on_col.is_given | _reads_gains(seeds)
        if layout.instance.is_vector:
            scope.require(is_smooth | ~is_reached, Ending.NEEDS_ROWS)
        mildness = smaller(_MILD_CONDITION * (temperatures[0] / scale) * (temperatures[1] / scale), 1.0)
        shrink = larger(_GOALS[out.payoff.pointer.kind] * mildness * mildness, _GOALS[F64])
        if kind == F32:
            scope.require((mildness == 1) | ~(is_smooth & is_reached), Ending.NEEDS_DOUBLE)
        rows, columns = layout.axis(batch.n).band(), layout.axis(batch.m)
        row = _read_side(
            seeds, rows, temperatures[0], (seeds.row, seeds.row_gains, seeds.on_row, seeds.on_row_gains)
        )
        col = _read_side(
            seeds, columns, temperatures[1], (seeds.col, seeds.col_gains, seeds.on_col, seeds.on_col_gains)
        )
        payoff, centre, is_solved = (
            Matrix.given(seeds.payoff, rows, columns),
            layout.read(seeds.centre),
            layout.variable(True),
        )
        with when(_reads_gains(seeds)):
            _pull_through_gains(payoff, centre, row, col)
        with when(is_reached & is_smooth):
            is_solved.value = _solve_smooth(
                _played(payoff, centre, row, col, kind),
                row,
                col,
                shrink,
                batch.budget,
            )
        if not layout.instance.is_vector:
            with when(is_reached & ~is_smooth):
                error = max(2 * PRECISIONS[seeds.row.pointer.kind].unit, STRATEGY_ERROR)
                doubts = _doubts(_played(payoff, centre, row, col, F64), row, col, error)
                of_row, of_col = (
                    Support.of(own.softmax, _tied(own, doubt), own.on_strategy, own.adjoint, scale)
                    for own, doubt in zip((row, col), doubts)
                )
                is_solved.value = solve_on_supports(
                    seeds.payoff, centre, scale, of_row, of_col, batch.fallback
                )
        _write(out, row, col, layout.read_optional(seeds.on_value, 0.0))
        scope.ending.value = select(
            is_solved.value, Ending.CONVERGED, Ending.NEEDS_DOUBLE if kind == F32 else Ending.UNFINISHED
        )


def _reads_gains(seeds: GameSeeds) -> Value:
    return seeds.on_exploitability.is_given | seeds.on_row_gains.is_given | seeds.on_col_gains.is_given


def _read_side(seeds: GameSeeds, axis: Axis, temperature: Value, buffers: tuple[Buffer, ...]) -> _Side:
    strategy, gains, on_strategy, on_gains = buffers
    own, towards = axis.read(gains), _seed(axis, on_gains)
    with when(_reads_gains(seeds)):
        top, weight = axis.max(own), axis.layout.read_optional(seeds.on_exploitability, 0.0)
        best = axis.min(lambda k: select(own[k] == top, axis.origin(k), math.inf))
        towards.fill(
            lambda k: (
                select(own[k] > -math.inf, towards[k], 0.0) + select(axis.origin(k) == best, weight, 0.0)
            )
        )
    return _Side(
        Softmax(normalise(axis.read(strategy)), temperature),
        own,
        _seed(axis, on_strategy),
        towards,
        axis.map(0.0),
    )


def _seed(axis: Axis, cotangent: Buffer) -> Array:
    seed = axis.map(0.0)
    with when(cotangent.is_given):
        seed.fill(axis.reader(cotangent))
    return seed


def _pull_through_gains(payoff: Matrix, centre: Value, row: _Side, col: _Side) -> None:
    """A player's gains move with the other's strategy. Illegal actions' payoffs may be anything."""
    legal, on_row, on_col = (
        Matrix.scratch(payoff.rows, payoff.columns, F64),
        payoff.rows.map(0.0),
        payoff.columns.array(),
    )
    for i in payoff.rows.entries():
        for j in payoff.blocks():
            is_legal = (row.gains[i] > -math.inf) & (col.gains[j] > -math.inf)
            legal.row(i)[j] = j.keep(select(is_legal, payoff.row(i)[j] - centre, 0.0))
    legal.times(col.towards, on_row)
    legal.combine(row.towards.__getitem__, on_col)
    row.on_strategy.fill(lambda i: row.on_strategy[i] - on_row[i])
    col.on_strategy.fill(lambda j: col.on_strategy[j] + on_col[j])


def _doubts(played: Matrix, row: _Side, col: _Side, error: float) -> tuple[Array, Array]:
    """What a relative `error` in the other's strategy can do to each player's gains. It spoils the matrix."""
    for i in played.rows.entries():
        own = played.row(i)
        own.fill(lambda j: abs(own[j]))
    of_row, of_col = played.rows.map(0.0), played.columns.array()
    played.times(played.columns.map(lambda j: error * col.softmax.strategy[j] + PIVOT_CRUMB), of_row)
    played.combine(lambda i: error * row.softmax.strategy[i] + PIVOT_CRUMB, of_col)
    return of_row, of_col


def _tied(side: _Side, doubts: Array) -> Array:
    """Gains without the regrets that these doubts can explain."""
    axis, strategy, gains = doubts.axis, side.softmax.strategy, side.gains
    best = axis.max(lambda k: select(strategy[k] > 0, gains[k] - doubts[k], -math.inf))
    return axis.map(lambda k: smaller(gains[k] + doubts[k], best))


def _played(payoff: Matrix, centre: Value, row: _Side, col: _Side, kind: Kind) -> Matrix:
    """Centred, and 0 for the actions that are not played, whose payoffs may be anything."""
    matrix, is_played = (
        Matrix.scratch(payoff.rows, payoff.columns, kind),
        payoff.columns.map(lambda j: col.softmax.strategy[j] > 0, kind),
    )
    for i in payoff.rows.entries():
        counts, level = row.softmax.strategy[i] > 0, centre.to(kind)
        for j in payoff.blocks():
            matrix.row(i)[j] = select(counts & (is_played[j] > 0), payoff.row(i)[j] - level, 0.0)
    return matrix


def _solve_smooth(matrix: Matrix, row: _Side, col: _Side, shrink: Value, budget: Value) -> Value:
    """A logarithm's cotangent at a light action would swamp the residual, so its part is taken first."""
    on_row, on_col, strategy, gains = (
        row.on_strategy,
        col.on_strategy,
        col.softmax.strategy,
        matrix.rows.map(0.0),
    )
    light = matrix.columns.map(lambda j: select(strategy[j] < LIGHT_ACTION, on_col[j], 0.0))
    matrix.times(direct := col.softmax.jacobian(col.softmax.centred(light)), gains)
    on_row.fill(lambda i: on_row[i] - gains[i])
    on_col.fill(lambda j: select(strategy[j] < LIGHT_ACTION, 0.0, on_col[j]))
    found = solve_adjoint(
        matrix, row.softmax, col.softmax, on_row, on_col, lambda first: shrink * first, budget
    )
    row.adjoint.fill(found.alpha)
    col.adjoint.fill(lambda j: found.beta[j] + direct[j])
    return found.is_solved


def _write(out: GameGradient, row: _Side, col: _Side, on_value: Value) -> None:
    (x, _), (y, _), kind = row.softmax, col.softmax, out.payoff.pointer.kind
    layout = x.axis.layout
    plays, towards_col = y.axis.map(y, kind), y.axis.map(lambda j: col.towards[j] + col.adjoint[j], kind)
    for i, written in written_rows(out.payoff, x.axis, y.axis):
        share, towards_row = x[i].to(kind), fma(x[i], on_value, row.towards[i] + row.adjoint[i]).to(kind)
        for j in layout.peeled_blocks(y.axis.count):
            written[j] = plays[j] * towards_row - towards_col[j] * share
    with when(out.row_temperature.is_given):
        for buffer, own, adjoint, slope in (
            (out.row_temperature, x, row.adjoint, on_value),
            (out.col_temperature, y, col.adjoint, -on_value),
        ):
            layout.write(buffer, -own.axis.sum(lambda k: fma(own[k], slope, adjoint[k]) * safe_log(own[k])))
