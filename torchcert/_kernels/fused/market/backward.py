"""The gradient in the valuations, through the bids as a plan whose columns are penalised."""

import math
from collections.abc import Callable

from ....status import Status
from ...staging import F32, Kind, Run, Value, constant, exp, repeat_while, select, when
from ...tasks import Ending, MarketGradient, MarketSeeds, Outcomes
from ..batches import Batch
from ..endings import instance_scopes
from ..layouts import Array, Block, Layout
from ..matrices import Matrix
from ..precision import PRECISIONS
from ..salvage import Output, salvage_gradient
from ..scaling.adjoint import Adjoint
from ..scaling.refinement import PenalisedRefinement
from .intake import Market, take_in

_ROUNDS, _LAST_STEP = 6, 1e-3
"""A Newton step of this share of the smoothing changes the bids by as much."""

_WARMEST = 0.5
"""Up to this smoothing, a bid that is negligible is so beside its valuation too."""


def pull_back(
    run: Run,
    batch: Batch,
    seeds: MarketSeeds,
    outcomes: Outcomes,
    out: MarketGradient,
    layout_type: type[Layout],
    kind: Kind,
) -> None:
    layout, salvage = (
        layout_type(run),
        salvage_gradient(seeds.status, [Output(out.valuations, (batch.n, batch.m))]),
    )
    for scope in instance_scopes(layout, batch, outcomes, salvage):
        scope.require(layout.read(seeds.status) < Status.INFEASIBLE)
        market, is_default = take_in(scope, seeds, out.valuations, kind), layout.read(seeds.tol).is_nan()
        is_held = (market.smoothing <= _WARMEST) | (market.largest_log < -PRECISIONS[kind].floor / 8)
        scope.require(is_held, Ending.NEEDS_DOUBLE if kind == F32 else Ending.UNUSUAL)
        search, log_prices = (
            PenalisedRefinement(market.gibbs, market.buyers, market.goods, market.smoothing),
            market.goods.axis.read(seeds.log_prices),
        )
        search.start(lambda j: -log_prices[j], market.smoothing, 0.0)
        is_settled = _settle(search, is_default)
        is_right = _MarketAdjoint(market, search, seeds).write(out.valuations, constant(False)) & is_settled
        scope.ending.value = select(
            is_right, Ending.CONVERGED, Ending.NEEDS_DOUBLE if kind == F32 else Ending.UNFINISHED
        )


def _settle(search: PenalisedRefinement, is_default: Value) -> Value:
    """Newton steps until no good's price would move, however little money it takes."""
    axis = search.columns.axis
    state = axis.layout.state(goal=math.inf, rounds=0, is_settled=~is_default)
    for _ in repeat_while(lambda: ~state.is_settled & (state.rounds < _ROUNDS)):
        search.run(state.goal, constant(1), must_cool=constant(False))
        step, is_solved = search.newton_step(search.linearise(math.inf))
        state.is_settled = is_solved & (axis.sum(lambda j: ~(abs(step[j]) <= _LAST_STEP)) == 0)
        state.goal, state.rounds = 1e-3 * search.state.estimate, state.rounds + 1
    return state.is_settled


class _MarketAdjoint(Adjoint):
    """The allocation is the bids over the prices, and the value is minus that of the scaling problem."""

    def __init__(self, market: Market, search: PenalisedRefinement, seeds: MarketSeeds) -> None:
        buyers, goods, gibbs = market.buyers.axis, market.goods.axis, market.gibbs
        slope, layout = Matrix.scratch(buyers, goods, gibbs.kind), buyers.layout
        self.valuations, self.prices = market.valuations, goods.map(lambda j: exp(-gibbs.potential(j)))
        self.on_prices, per_price = goods.map(0.0), goods.map(lambda j: 1 / self.prices[j], gibbs.kind)
        with when(seeds.on_prices.is_given):
            self.on_prices.fill(goods.reader(seeds.on_prices))
        for i in buyers.entries():
            slope.row(i).fill(0.0)
            with when(seeds.on_allocation.is_given):
                slope.row(i).fill(
                    lambda j: (
                        per_price[j]
                        * layout.read(seeds.on_allocation, buyers.origin(i), goods.origin(j), wanted=j.inside)
                    )
                )
        super().__init__(search, slope, -layout.read_optional(seeds.on_value, 0.0))

    def chain(self, i: Value) -> Callable[[Block, Value], Value]:
        own = self.valuations.row(i)
        return lambda j, slope: select(own[j] > 0, -slope / own[j], 0.0)

    def add_pull(self, rhs: Array) -> Value:
        """A lower price raises the allocation of the same bids."""
        paid, search = self.columns.array(), self.search
        for i, partial in self._rows_adding_to(paid):
            shares, slopes, weight = self._shares(i), self.slope.row(i), search.shares[i]
            partial.fill(lambda j: partial[j] + shares(j) * slopes[j] * weight)
        pull = self.columns.map(
            lambda j: (
                search.schedule.reg * (paid[j] - self.on_prices[j] * self.prices[j] / search.state.total)
            )
        )
        rhs.fill(lambda j: rhs[j] + pull[j])
        return search.laplacian.size(pull)
