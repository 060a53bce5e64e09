"""Read a game, and choose its tolerance and its goal, as `_problems/game/` does."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...._core import tuning
from ...._maths import scale
from ...staging import F32, F64, Buffer, Kind, Value, Variable, clamp, constant, larger, select, smaller, when
from ...tasks import Ending, GameGiven
from ..endings import USUAL_SCALE, InstanceScope, is_usual
from ..layouts import Array, Combine
from ..matrices import Matrix
from ..precision import PRECISIONS, sum_error
from .players import Player, log_legal


class Game(NamedTuple):
    payoff: Matrix
    rows: Player
    cols: Player
    temperatures: tuple[Value, Value]
    centre: Value
    scale: Value
    tol: Value
    is_default: Value
    is_nash: Value
    accurate_gap: Value
    goal: Value
    """In units of `scale`."""
    is_pivoted: Value

    def scaled(self, payoffs: Value) -> Value:
        return (payoffs - self.centre) * (1 / self.scale)


def take_in(scope: InstanceScope, given: GameGiven, kind: Kind, working: Kind) -> Game:
    layout, batch = scope.layout, scope.batch
    temperatures = layout.read(given.row_temperature), layout.read(given.col_temperature)
    coolest, warmest, is_entropic = (
        smaller(*temperatures),
        larger(*temperatures),
        [t > 0 for t in temperatures],
    )
    scope.require(
        ((temperatures[0] == 0) | is_usual(temperatures[0]))
        & ((temperatures[1] == 0) | is_usual(temperatures[1]))
    )
    if layout.instance.is_vector:
        scope.require(coolest > 0, Ending.NEEDS_ROWS)
        is_entropic = [constant(True)] * 2
    axes, masks = (layout.axis(batch.n), layout.axis(batch.m)), (given.row_mask, given.col_mask)
    payoff, legal = Matrix.given(given.payoff, axes[0].band(), axes[1]), [*map(log_legal, axes, masks)]
    low, high, guarantees = _survey(payoff, legal)
    extent, largest = high - low, larger(high, -low)
    scope.require(
        (largest < USUAL_SCALE)
        & ((extent == 0) | is_usual(extent))
        & ~_has_far_payoffs(payoff, legal, extent, guarantees, warmest)
    )

    width, asked = select(extent > 0, extent, 1.0), layout.read(given.tol)
    is_default, is_nash, is_smooth = asked.is_nan(), warmest == 0, coolest > 0
    floor = 64 * sum_error(batch.n + batch.m) * (largest + 20 * warmest) + 1e-290
    tol = select(is_default, larger(_accurate_gap(coolest, warmest, extent), floor), asked)
    unit, accurate = PRECISIONS[working].unit, _accurate_gap(coolest, warmest, width)
    resolution, may_finish = select(is_smooth, unit**2, unit) * extent / 2, is_nash & (batch.may_finish > 0)
    goal = (
        select(is_default & ~is_nash, 0.8 * accurate, larger(0.9 * tol - 2 * resolution, resolution)) / width
    )
    is_pivoted = may_finish & (batch.n * batch.m <= tuning.PIVOTED_ENTRIES) & (layout.run.members == 1)
    goal = select(is_pivoted | (may_finish & is_default), larger(goal, tuning.NASH_FIRST_GOAL), goal)
    if kind == F32:
        scope.require(
            goal >= select(is_smooth, tuning.FLOAT32_SMOOTH_GAP, tuning.FLOAT32_GAP), Ending.NEEDS_DOUBLE
        )
    rows = Player(axes[0], given.row_mask, temperatures[0] / width, is_entropic[0])
    cols = Player(axes[1], given.col_mask, temperatures[1] / width, is_entropic[1])
    _start(rows, given.init_row)
    _start(cols, given.init_col)
    return Game(
        payoff,
        rows,
        cols,
        temperatures,
        (low + high) / 2,
        width,
        tol,
        is_default,
        is_nash,
        accurate,
        goal,
        is_pivoted,
    )


def normalise(strategy: Array) -> Array:
    mass = strategy.axis.sum(strategy)
    return strategy.fill(lambda j: strategy[j] / mass)


def _start(player: Player, guess: Buffer) -> None:
    """A distribution on the legal actions from anything at all."""
    strategy = player.strategy.fill(0.0)
    with when(guess.is_given):
        strategy.fill(player.actions.reader(guess))
        strategy.fill(
            lambda j: select(
                player.is_legal(j) & (abs(strategy[j]) < math.inf), clamp(strategy[j], 0.0, 1e100), 0.0
            )
        )
    is_usable = player.actions.sum(strategy) > 1e-100
    normalise(strategy.fill(lambda j: select(is_usable, strategy[j], player.is_legal(j).to(F64))))


def _accurate_gap(coolest: Value, warmest: Value, extent: Value) -> Value:
    one_sided = tuning.ONE_SIDED_GAP * select(extent > 0, smaller(warmest, extent), warmest)
    return select(coolest > 0, tuning.QUANTAL_GAP * coolest, one_sided)


def _survey(payoff: Matrix, legal: list[Array]) -> tuple[Value, Value, tuple[Value, Value]]:
    """The least and greatest payoff, and what pure strategies guarantee. NaN counts as `-inf`."""
    rows, columns, kind = payoff.rows, payoff.columns, payoff.pointer.kind
    worst, best = rows.map(0.0), columns.map(-math.inf, kind)
    for i in rows.entries():
        row, is_legal = payoff.row(i), legal[0][rows.origin(i)] == 0
        lows = Variable(constant(math.inf, kind).spread())
        for j in payoff.blocks():
            entries, counts = select(row[j].is_nan(), -math.inf, row[j]), is_legal & (legal[1][j] == 0)
            lows.value = smaller(lows.value, select(counts, entries, math.inf))
            best[j] = larger(best[j], select(counts, entries, -math.inf))
        worst[i] = rows.layout.fold(lows.value, smaller)
    best.combine_over_team(larger)
    lower = rows.max(lambda i: select(worst[i] < math.inf, worst[i], -math.inf))
    upper = columns.min(lambda j: select(legal[1][j] == 0, best[j], math.inf))
    return rows.min(worst), columns.max(best), (lower, upper)


def _has_far_payoffs(
    payoff: Matrix, legal: list[Array], extent: Value, guarantees: tuple[Value, Value], warmest: Value
) -> Value:
    """Whether some lie so far beyond what is at stake that the driver has to find the others' scale."""
    (lower, upper), near = guarantees, extent / tuning.FAR_PAYOFF
    suspect = payoff.rows.layout.variable(larger(upper - lower, scale.BLUR * warmest) < near)
    with when(suspect.value):
        centre = lower.to(payoff.pointer.kind)
        suspect.value = (
            _over_legal(
                payoff, legal, lambda x: select(x == centre, math.inf, abs(x - centre)), smaller, math.inf
            )
            < near
        )
    return suspect.value


def _over_legal(
    payoff: Matrix, legal: list[Array], entry: Callable[[Value], Value], combine: Combine, neutral: float
) -> Value:
    lanes = Variable(constant(neutral, payoff.pointer.kind).spread())
    for i in payoff.rows.entries():
        row, is_legal = payoff.row(i), legal[0][payoff.rows.origin(i)] == 0
        for j in payoff.blocks():
            lanes.value = combine(lanes.value, select(is_legal & (legal[1][j] == 0), entry(row[j]), neutral))
    return payoff.result(lanes.value, combine)
