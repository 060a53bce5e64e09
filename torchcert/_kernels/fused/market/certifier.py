"""The bounds of `_problems/market/certifier.py`, for a smoothed market whose prices are free."""

import math
import operator
from typing import NamedTuple

from ...staging import F64, Value, exp, fma, log, select
from ..endings import Bounds
from ..layouts import Array
from ..matrices import Matrix
from ..precision import safe_log, sum_error
from .intake import Market


class Certificate(NamedTuple):
    bounds: Bounds
    shares: Matrix
    """How each buyer splits its budget."""
    demand: Array
    revenue: Array
    """Each good's supply times its price."""


def certify(market: Market, log_prices: Array, terms: Value) -> Certificate:
    """The prices bound the value from above, and the bids in reply to them bound it from below."""
    cost, budgets, supplies, smoothing = (
        market.gibbs.cost,
        market.buyers.weights,
        market.goods.weights,
        market.smoothing,
    )
    buyers, goods, coldness = cost.rows, cost.columns, 1 / smoothing
    shares, demand, best, utility = (
        Matrix.scratch(buyers, goods, F64),
        goods.map(0.0),
        buyers.map(0.0),
        buyers.map(0.0),
    )
    for i in buyers.entries():
        costs, own, budget = cost.row(i), shares.row(i), budgets[i]
        top = goods.max(own.fill(lambda j: -costs[j] - log_prices[j]))
        total = goods.sum(
            own.fill(lambda j: select(costs[j] < math.inf, exp((own[j] - top) * coldness), 0.0))
        )
        scale = 1 / total
        own.fill(lambda j: own[j] * scale)
        best[i] = fma(smoothing, log(total), top)
        utility[i] = -goods.sum(
            lambda j: select(own[j] > 0, own[j] * fma(smoothing, safe_log(own[j]), costs[j]), 0.0)
        )
        demand.fill(lambda j: fma(own[j], budget, demand[j]))
    demand.combine_over_team(operator.add)
    revenue = goods.map(lambda j: supplies[j] * exp(log_prices[j]))
    clearing = goods.map(lambda j: safe_log(demand[j]) - log(supplies[j]))
    constant = buyers.sum(lambda i: budgets[i] * (log(budgets[i]) - 1))
    value = goods.sum(revenue) + buyers.sum(lambda i: budgets[i] * best[i]) + constant
    lower = (
        buyers.sum(lambda i: budgets[i] * utility[i])
        + constant
        + goods.sum(lambda j: demand[j] * (1 - clearing[j]))
    )

    logs = (
        market.largest_log
        + goods.max(lambda j: abs(log_prices[j]))
        + 1
        + 2 * smoothing * log((goods.count + 1).to(F64))
    )
    size = buyers.sum(lambda i: budgets[i] * (logs + abs(log(budgets[i])))) + goods.sum(
        lambda j: (
            revenue[j] * (1 + abs(log_prices[j]))
            + 2 * demand[j] * (1 + abs(clearing[j]) + abs(log(supplies[j])))
        )
    )
    allowance = 4 * sum_error(terms) * size + 1e-290
    return Certificate(
        Bounds(value, lower - allowance, value + allowance, 2 * allowance), shares, demand, revenue
    )
