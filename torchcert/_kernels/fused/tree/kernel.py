"""A tree with two temperatures in one kernel: intake, the method and the certificate."""

import math
from typing import NamedTuple

from ...._core.numerics import roundoff
from ...._core.tuning import QUANTAL_GAP
from ...staging import F32, F64, Run, Value, larger, select, smaller, sqrt
from ...tasks import Ending, Outcomes, TreeFound, TreeGiven, TreeLevels
from ..batches import Batch
from ..endings import InstanceScope, instance_scopes, is_usual
from ..layouts import AlongRows, Array
from ..precision import sum_error
from ..salvage import Output, salvage_solution
from .certifier import certify
from .passes import Side
from .search import RARE, Player, Search

_WIDEST = 1e4
"""The payoffs' range, in temperatures. Beyond it, the driver tells huge payoffs from those at stake."""

_POLICY_GAP = 1e-3
"""Of the default tolerance: policies count as much at sets that are seldom reached."""


class Game(NamedTuple):
    sides: tuple[Side, Side]
    extent: Value
    largest: Value


def take_in(scope: InstanceScope, rows: TreeLevels, cols: TreeLevels, given: TreeGiven) -> Game:
    """The sides get centred payoffs."""
    row, col = Side(scope.layout, rows, given, 0), Side(scope.layout, cols, given, 1)
    payoffs = row.leaves.read(given.payoffs)
    low, high, total = (
        row.leaves.min(payoffs),
        row.leaves.max(payoffs),
        row.leaves.sum(lambda k: abs(payoffs[k])),
    )
    is_mild = (high - low <= _WIDEST * smaller(row.temperature, col.temperature)) & (total < 1e30)
    scope.require(is_mild & is_usual(row.temperature) & is_usual(col.temperature))
    for side in row, col:
        side.take_payoffs((low + high) / 2)
    return Game((row, col), high - low, larger(high, -low))


def certify_tree(
    run: Run,
    batch: Batch,
    rows: TreeLevels,
    cols: TreeLevels,
    given: TreeGiven,
    outcomes: Outcomes,
    found: TreeFound,
) -> None:
    layout, kind = AlongRows(run), found.row.pointer.kind
    outputs = [Output(own, (tree.sequences,)) for own, tree in zip(found, (rows, cols, rows, cols))]
    for scope in instance_scopes(
        layout, batch, outcomes, salvage_solution(outcomes, [*outputs, Output(found.exploitability)])
    ):
        sides, extent, largest = take_in(scope, rows, cols, given)
        heats, asked = [own.temperature for own in sides], layout.read(given.tol)
        coolest, is_default = smaller(*heats), asked.is_nan()
        search = Search(Player(sides[0], given.init_row), Player(sides[1], given.init_col))
        goal = select(is_default, _POLICY_GAP * QUANTAL_GAP * coolest, 0.8 * asked)
        search.run(goal, select(is_default, given.bearable, math.inf), batch.budget)
        is_settled = is_default & search.state.is_there
        row, col = (_policy(own, is_settled, kind) for own in search.players)
        for side, own, buffer in zip(sides, (row, col), found[2:]):
            side.sequences.write(buffer, own)
            side.normalise(own, own)
        plans = sides[0].spread_down(row, search.row.plan), sides[1].spread_down(col, search.col.plan)
        for own, buffer in zip(plans, found):
            own.axis.write(buffer, own)
        bounds, exploitability = certify(sides, (row, col), plans, 2 * sum_error(given.roundings))
        layout.write(found.exploitability, larger(exploitability, 0.0))
        layout.write(outcomes.distance, sqrt(2 * bounds.gap * (1 / heats[0] + 1 / heats[1])))
        shift = (2.0**-24 if kind == F32 else 2.0**-53) * smaller(extent, bounds.allowance / roundoff(0))
        floor = larger(
            64 * sum_error(rows.leaves) * (largest + 20 * larger(*heats)),
            4 * (smaller(shift, shift * shift / coolest) + bounds.allowance),
        )
        tol, error = (
            select(is_default, larger(QUANTAL_GAP * coolest, floor), asked),
            select(is_default & ~is_settled, 2.0, 0.0),
        )
        scope.judge(bounds, tol, error, search.state.steps, Ending.UNFINISHED)


def _policy(player: Player, is_settled: Value, kind: object) -> Array:
    """Rounded to the working dtype. A small gap says nothing of rare play, which is therefore the reply's."""
    side, plan = player.side, player.plan
    policy = side.normalise(plan, player.answer)
    policy.fill(
        lambda s: select(
            (is_settled & (plan[s] < RARE)) | (plan[s] < 1e-280), player.reply.policy[s], policy[s]
        )
    )
    side.normalise(policy, policy)
    return policy.fill(lambda s: policy[s].to(kind).to(F64))
