"""The game kernels: one that does a whole call, and one that only proposes strategies."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ...._core import tuning
from ...staging import (
    F32,
    F64,
    Buffer,
    Kind,
    Run,
    Value,
    Variable,
    anywhere,
    constant,
    larger,
    repeat_while,
    select,
    smaller,
    sqrt,
    when,
)
from ...tasks import Ending, GameFound, GameGiven, GameReport, GameTask, Outcomes
from ..batches import Batch
from ..endings import Bounds, instance_scopes
from ..layouts import AlongRows, Layout
from ..precision import PRECISIONS, sum_error
from ..salvage import Output, salvage_solution
from . import logits, pivots
from .certifier import Certificate, Side, certify
from .intake import Game, normalise, take_in
from .one_sided import sharpen_one_sided
from .players import Player, transposed
from .search import Search

_PATIENCE = 16
"""Per action of the smaller side: the steps that cost about as much as cooling by Newton's method."""


class Arguments(NamedTuple):
    matrix: Any
    row_mask: Any
    col_mask: Any
    row: Any
    col: Any
    """The strategies are updated in place."""
    tasks: Any
    reports: Any


def solve_game(run: Run, batch: Batch, given: Arguments) -> None:
    layout, kind = AlongRows(run), given.matrix.pointer.kind
    for _ in layout.instances(batch.first, batch.end):
        task = GameTask(*(layout.read(given.tasks, constant(k)) for k in range(len(GameTask._fields))))
        rows = Player(layout.axis(batch.n), given.row_mask, task.row_temperature, task.row_temperature > 0)
        cols = Player(layout.axis(batch.m), given.col_mask, task.col_temperature, task.col_temperature > 0)
        for player, strategy in ((rows, given.row), (cols, given.col)):
            player.strategy.fill(player.actions.reader(strategy))
        _load_payoffs(given.matrix, rows, cols, lambda payoffs: payoffs, kind)
        search = Search(rows, cols, task.proximal, PRECISIONS[kind].unit)
        search.run(task.goal, smaller(task.budget, batch.budget))
        rows.actions.write(given.row, rows.best)
        cols.actions.write(given.col, cols.best)
        state = search.state
        for k, field in enumerate(GameReport(state.best_gap, state.proximal, state.stalled, state.steps)):
            layout.write(given.reports, field, constant(k))


def certify_game(
    run: Run,
    batch: Batch,
    given: GameGiven,
    outcomes: Outcomes,
    found: GameFound,
    layout_type: type[Layout],
    kind: Kind,
) -> None:
    layout, working = layout_type(run), found.row.pointer.kind
    lengths = (batch.n,), (batch.m,), (), (), (), (batch.n,), (batch.m,)
    for scope in instance_scopes(
        layout, batch, outcomes, salvage_solution(outcomes, [*map(Output, found, lengths)])
    ):
        game = take_in(scope, given, kind, working)
        state = _solve(game, given.payoff, batch, kind, scope.finishing_steps).state
        error = _quantal_error(game, given.payoff, state.best_gap * game.scale, batch, scope.finishing_steps)
        certificate, tol, error = _certify(game, error, working)
        game.rows.actions.write(found.row, game.rows.best)
        game.cols.actions.write(found.col, game.cols.best)
        for buffer, gains in (
            (found.row_gains, certificate.row_gains),
            (found.col_gains, certificate.col_gains),
        ):
            gains.axis.write(buffer, gains)
        for buffer, field in zip(found[2:], (certificate.exploitability, game.centre, game.scale)):
            layout.write(buffer, field)
        softness = 1 / abs(game.temperatures[0]) + 1 / abs(game.temperatures[1])
        layout.write(
            outcomes.distance,
            select(softness < math.inf, sqrt(2 * certificate.bounds.gap * softness), math.inf),
        )
        is_rough = (
            (error > 1) & (softness < math.inf) & (state.steps < batch.budget) & (batch.may_sharpen > 0)
        )
        needs_double = (state.stalled | is_rough & (not run.is_on_host)) & ~game.is_nash & (kind == F32)
        scope.judge(
            certificate.bounds,
            tol,
            error,
            state.steps,
            select(needs_double, Ending.NEEDS_DOUBLE, Ending.UNFINISHED),
        )


def _load_payoffs(
    payoff: Buffer, rows: Player, cols: Player, scaled: Callable[[Value], Value], kind: Kind
) -> None:
    rows.load_payoffs(transposed(payoff), cols, scaled, kind)
    cols.load_payoffs(payoff, rows, lambda payoffs: -scaled(payoffs), kind)


def _solve(game: Game, payoff: Buffer, batch: Batch, kind: Kind, finishing_steps: Variable) -> Search:
    """A small Nash game takes only the steps that cost about as much as they save in pivots."""
    _load_payoffs(payoff, game.rows, game.cols, game.scaled, kind)
    search = Search(game.rows, game.cols, tuning.PROXIMAL_WEIGHT, PRECISIONS[kind].unit)
    is_smooth = constant(True) if game.goal.is_vector else smaller(*game.temperatures) > 0
    may_cool, first = is_smooth & (batch.may_finish > 0), Variable(batch.budget)
    with when(may_cool):
        first.value = smaller(_PATIENCE * (smaller(batch.n, batch.m) + 2), batch.budget)
    if not game.goal.is_vector:
        with when(game.is_pivoted):
            first.value = smaller(tuning.ROUND_INTERVAL + (batch.n + batch.m) // 4, batch.budget)
    is_open, budget = game.payoff.rows.layout.variable(True), Variable(first.value)
    for _ in repeat_while(lambda: is_open.value):
        search.run(game.goal, budget.value)
        state = search.state
        is_open.value = (
            may_cool
            & (state.steps == first.value)
            & (state.steps < batch.budget)
            & ~(state.best_gap <= game.goal)
            & (finishing_steps.value == 0)
        )
        with when(is_open.value):
            logits.cool(game, state.best_gap * game.scale, finishing_steps)
        budget.value = batch.budget - first.value
    if game.goal.is_vector:
        return search
    gap = search.state.best_gap * game.scale
    with when(
        game.is_pivoted & ~(gap <= 0.9 * game.tol)
        | (game.is_pivoted & game.is_default & (search.state.steps > 0))
    ):
        pivots.finish(payoff, game.rows, game.cols, game.scaled, finishing_steps)
    return search


def _quantal_error(game: Game, payoff: Buffer, estimate: Value, batch: Batch, steps: Variable) -> Value:
    """Over what the default allows."""
    error = game.payoff.rows.layout.variable(estimate / (tuning.TOLERATED_GAP * game.accurate_gap))
    with when(game.is_default & ~game.is_nash & (error.value <= 1)):
        error.value = 2.0
        with when(batch.may_sharpen > 0):
            newton, is_smooth = (
                logits.Newton(game, logits.legal_payoffs(game), 1.0),
                smaller(*game.temperatures) > 0,
            )
            with when(is_smooth):
                error.value, taken = newton.run(tuning.LOGIT_MISFIT, tuning.LOGIT_STEPS)
                steps.value += taken
            if not estimate.is_vector:
                with when(~is_smooth):
                    error.value = sharpen_one_sided(newton, payoff, batch.fallback, steps)
    return error.value


def _certify(game: Game, quantal_error: Value, working: Kind) -> tuple[Certificate, Value, Value]:
    """The certificate of the strategies as returned, its tolerance, and their error over what is allowed."""
    players, unit, layout = (game.rows, game.cols), PRECISIONS[working].unit, game.payoff.rows.layout
    sides = [Side(normalise(p.best), p.log_legal, t) for p, t in zip(players, game.temperatures)]
    exact = layout.state(gap=0.0, allowance=0.0)
    if working == F32 and not layout.instance.is_vector:
        with when(anywhere(game.is_default & game.is_nash)):  # they have to be exact before they are rounded
            unrounded = certify(game.payoff, *sides).bounds
            exact.gap, exact.allowance = unrounded.gap, unrounded.allowance
    if working == F32:
        for player in players:
            normalise(player.best.fill(lambda j: player.best[j].to(F32).to(F64)))
    certificate = certify(game.payoff, *sides)
    bounds: Bounds = certificate.bounds
    if working == F64:
        exact.gap, exact.allowance = bounds.gap, bounds.allowance
    exact_tol = game.tol + 4 * exact.allowance
    size = game.scale + exact.allowance / sum_error(game.rows.actions.count + game.cols.actions.count)
    shift = unit * game.scale  # of a payoff, when the strategies are rounded
    rounding = smaller(shift, shift * shift / smaller(*game.temperatures))
    default = select(
        game.is_nash, exact_tol + 4 * unit * size, larger(game.tol, 4 * (rounding + bounds.allowance))
    )
    error = select(game.is_nash, exact.gap / exact_tol, quantal_error)
    return certificate, select(game.is_default, default, game.tol), select(game.is_default, error, 0.0)
