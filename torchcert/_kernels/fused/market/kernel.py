"""A smoothed market in one kernel: intake, search, certificate and allocation."""

import math

from ...._core import tuning
from ...staging import (
    F32,
    Kind,
    Run,
    Value,
    clamp,
    constant,
    exp,
    larger,
    log,
    repeat_while,
    select,
    smaller,
    when,
)
from ...tasks import Ending, MarketFound, MarketGiven, Outcomes
from ..batches import Batch
from ..endings import instance_scopes
from ..layouts import Array, Layout
from ..matrices import written_rows
from ..precision import PRECISIONS, safe_log, sum_error
from ..salvage import Output, salvage_solution
from ..scaling.search import Schedule, Search
from .certifier import Certificate, certify
from .intake import Market, take_in

_ATTEMPTS = 4
_LARGEST_LOG_PRICE = 345.0


def certify_market(
    run: Run,
    batch: Batch,
    given: MarketGiven,
    outcomes: Outcomes,
    found: MarketFound,
    layout_type: type[Layout],
    kind: Kind,
) -> None:
    layout, outputs = (
        layout_type(run),
        [*map(Output, found, ((batch.m,), (batch.n, batch.m), (batch.m,), ()))],
    )
    unit, terms = PRECISIONS[found.allocation.pointer.kind].unit, batch.n + batch.m
    for scope in instance_scopes(layout, batch, outcomes, salvage_solution(outcomes, outputs)):
        market, asked = take_in(scope, given, found.allocation, kind), layout.read(given.tol)
        money, goods, smoothing, is_default = (
            market.buyers.mass,
            market.goods.axis,
            market.smoothing,
            asked.is_nan(),
        )
        default = larger(
            tuning.MARKET_GAP * clamp(smoothing, 1e-3, 1.0), 64 * sum_error(terms) * (100 + smoothing)
        )
        tol = select(is_default, money * default, asked)
        scope.require(
            tol >= (unit > PRECISIONS[F32].unit / 2) * unit * unit * money / 8
        )  # the driver says why
        search, log_prices = _start(market, given), goods.array()
        state = layout.state(
            goal=0.8 * tol / select(is_default, tuning.MARKET_MARGIN, 1.0), attempts=0, open=True
        )
        for _ in repeat_while(lambda: state.open):
            search.run(state.goal, batch.budget, must_cool=constant(True))
            log_prices.fill(
                lambda j: clamp(-market.gibbs.potential(j), -_LARGEST_LOG_PRICE, _LARGEST_LOG_PRICE)
            )
            certificate = certify(market, log_prices, terms)
            demand, revenue, steps = certificate.demand, certificate.revenue, search.state.steps
            excess = goods.max(lambda j: 2 * abs(demand[j] - revenue[j]) / (demand[j] + revenue[j]))
            error = select(is_default, excess / tuning.EXCESS_DEMAND, 0.0)
            may_double = (steps < batch.budget) & (kind == F32)
            is_final = scope.judge(
                certificate.bounds,
                tol,
                error,
                steps,
                select(may_double, Ending.NEEDS_DOUBLE, Ending.UNFINISHED),
            )
            fall = smaller(0.5 * tol / certificate.bounds.gap, 0.25 / (error * error))
            state.goal, state.attempts = search.state.estimate * clamp(fall, 1e-4, 0.5), state.attempts + 1
            state.open = (
                ~is_final & (steps < batch.budget) & ~search.state.stalled & (state.attempts < _ATTEMPTS)
            )
            with when(~state.open):
                _write(market, certificate, log_prices, found, 8 * unit + sum_error(batch.n) / 2)
        layout.write(outcomes.distance, math.inf)


def _start(market: Market, given: MarketGiven) -> Search:
    """From the caller's prices, or from those of one round of bids in proportion to the valuations."""
    gibbs, (supplies, goods) = market.gibbs, (market.goods.weights, market.goods.axis)
    search = Search(
        gibbs, market.buyers, market.goods, Schedule(market.smoothing, 1.0, tuning.USUAL_STAGE_ERROR, 1.0)
    )
    g, is_warm = goods.map(lambda j: log(supplies[j])), given.init.is_given
    with when(is_warm):
        guess = goods.read(given.init)
        g.fill(lambda j: select(guess[j].is_nan(), 0.0, -log(clamp(guess[j], 1e-150, 1e150))))
    with when(~is_warm):
        gibbs.move_to(g, 1.0)
        gibbs.build()
        gibbs.sweep(search.shares, market.buyers.mass, search.sums, constant(0))
        g.fill(
            lambda j: g[j] - safe_log(larger(search.sums[j], gibbs.precision.negligible * market.buyers.mass))
        )
    hottest = larger(tuning.FIRST_SMOOTHING, market.smoothing)
    search.start(g, select(is_warm, market.smoothing, hottest), select(is_warm, hottest, 0.0))
    return search


def _write(
    market: Market, certificate: Certificate, log_prices: Array, found: MarketFound, margin: Value
) -> None:
    """Each good goes out in proportion to the bids. The `margin` keeps rounding within its supply."""
    goods, demand, layout = market.goods.axis, certificate.demand, market.goods.axis.layout
    for buffer, own in (found.prices, lambda j: exp(log_prices[j])), (found.log_prices, log_prices):
        layout.axis(goods.capacity).write(buffer, lambda _: 0.0)
        goods.write(buffer, own)
    layout.write(found.temperature, market.smoothing)
    per_bid = goods.map(
        lambda j: select(demand[j] > 1e-250, (1 - margin) * market.goods.weights[j] / demand[j], 0.0)
    )
    for i, written in written_rows(found.allocation, market.buyers.axis, goods):
        shares, budget = certificate.shares.row(i), market.buyers.weights[i]
        for j in goods.blocks():
            written[j] = shares[j] * budget * per_bid[j]
