"""Read a market as a scaling problem: bids are the plan, `-log v` the cost, and `-g` the log prices."""

import math
from typing import NamedTuple

from ...._core.tuning import FLOAT32_LOG_MASS
from ...staging import F32, F64, Buffer, Kind, Value, constant, larger, log, select, when
from ...tasks import Ending, MarketGiven, MarketSeeds
from ..endings import USUAL_SCALE, InstanceScope, is_usual
from ..layouts import Array, Axis
from ..matrices import Matrix
from ..scaling.gibbs import Gibbs
from ..scaling.marginals import Exact, Penalised
from ..transport.intake import read_support

_LEAST_VALUATION = 1e-300


class Market(NamedTuple):
    """Of the buyers with a budget, and the goods in supply that any of them wants."""

    valuations: Matrix
    gibbs: Gibbs
    buyers: Exact
    goods: Penalised
    smoothing: Value
    largest_log: Value
    """Of a valuation, in size."""


def take_in(scope: InstanceScope, given: MarketGiven | MarketSeeds, out: Buffer, kind: Kind) -> Market:
    """It clears the matrix `out` if anyone is left out."""
    layout, batch, smoothing = scope.layout, scope.batch, scope.layout.read(given.smoothing)
    buyers = read_support(layout, given.budgets, batch.n, batch.n)
    supplied = read_support(layout, given.supplies, batch.m, batch.m)
    scope.require(buyers.is_usual & supplied.is_usual & is_usual(smoothing))
    rows, whole = buyers.axis.band(), layout.axis(batch.m)
    tops = _best_valuations(given.valuations, rows, whole)
    supplies = whole.read(given.supplies)
    columns = whole.chosen(lambda j: (supplies[j] > 0) & (tops[j] > 0))
    scope.require(columns.count > 0)
    with when(((buyers.least == 0) | (columns.count < batch.m)) & (layout.run.rank == 0)):
        (out.pointer + out.place(layout.instance)).clear(batch.n * batch.m)
    valuations = Matrix.given(given.valuations, rows, columns)
    cost, sizes = Matrix.scratch(rows, columns, F64), rows.map(0.0)
    for i in rows.entries():
        own, costs = valuations.row(i), cost.row(i)
        costs.fill(
            lambda j: select(own[j] == 0, math.inf, -log(larger(own[j].to(F64), _LEAST_VALUATION))), math.inf
        )
        size = columns.max(lambda j: select(own[j] == 0, -1.0, abs(costs[j])))
        sizes[i] = select(size >= 0, size, math.inf)  # a buyer has to want something
    largest = rows.max(sizes)
    scope.require(
        (whole.max(lambda j: select(supplies[j] > 0, tops[j], 0.0)) < math.inf)
        & (largest < 3 * math.log(USUAL_SCALE))
    )
    if kind == F32:
        scope.require(abs(log(buyers.mass)) < FLOAT32_LOG_MASS, Ending.NEEDS_DOUBLE)
    sides = Exact(rows.read(given.budgets)), Penalised(columns.read(given.supplies), constant(1.0))
    scope.require(is_usual(columns.min(sides[1].weights)))
    return Market(valuations, Gibbs(cost, columns.map(0.0), kind), *sides, smoothing, largest)


def _best_valuations(valuations: Buffer, rows: Axis, goods: Axis) -> Array:
    """Of each good, or infinity if any is not allowed."""
    tops = goods.map(0.0, valuations.pointer.kind)
    for i in rows.entries():
        origin = rows.origin(i)
        for j in goods.blocks():
            own = rows.layout.read(valuations, origin, j.position, wanted=j.inside)
            tops[j] = larger(tops[j], select(own >= 0, own, math.inf))
    tops.combine_over_team(larger)
    return tops
