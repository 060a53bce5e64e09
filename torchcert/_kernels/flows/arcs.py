"""The pairs that a solver may use, and the pricing that adds to them.

Rows are the nodes below `n`, and column `j` is node `n + j`. A node's price is `f` for a row and `-g` for a
column, so an arc's reduced cost is `cost - price[row] + price[column]`. A point without weight has an
infinite price, which makes all its arcs dear.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import COMPILED, entry, inner_step, step

_FIRST_LISTED, _LISTED = 4, 6
"""Per node: its cheapest arcs at the start, and later those with the most negative reduced costs."""
_MOST_KEPT = 12
"""Per node. Beyond so many arcs, the dearer half goes."""

_JITTER = 2.0**-49 / 1024
"""It orders ties differently for each node, and is lost in the rounding of a reduced cost."""


class Arcs(NamedTuple):
    row: np.ndarray
    column: np.ndarray
    """As a node."""
    cost: np.ndarray


class Shortlists(NamedTuple):
    """Each node's cheapest partners so far, best first. An empty place has the partner -1."""

    partner: np.ndarray
    rank: np.ndarray
    """The cost less the partner's potential. At an empty place, what an offer has to beat."""
    cost: np.ndarray


@step
def new_arcs(count: int) -> Arcs:
    return Arcs(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count))


@step
def new_shortlists(price: np.ndarray, n: int, is_first: bool) -> Shortlists:
    shape = len(price), _FIRST_LISTED if is_first else _LISTED
    lists = Shortlists(np.full(shape, -1, np.int32), np.empty(shape), np.empty(shape))
    for node in range(len(price)):
        own = price[node] if node < n else -price[node]
        for place in range(shape[1]):
            lists.rank[node, place] = math.inf if is_first and own > -math.inf else own
    return lists


def cheapest_only(nodes: int) -> Shortlists:
    """Its ranks are as computed, since there are no ties to break."""
    return Shortlists(np.full((nodes, 1), -1, np.int32), np.full((nodes, 1), math.inf), np.zeros((nodes, 1)))


@inner_step
def offer(lists: Shortlists, node: int, partner: int, rank: float, cost: float) -> None:
    partners, ranks, costs = lists
    place = ranks.shape[1] - 1
    if place:
        rank += _JITTER * (abs(rank) + abs(cost) + 1e-280) * ((node * 7919 + partner) * 40503 % 1021)
    if rank >= ranks[node, place]:
        return
    while place and rank < ranks[node, place - 1]:
        partners[node, place], ranks[node, place] = partners[node, place - 1], ranks[node, place - 1]
        costs[node, place] = costs[node, place - 1]
        place -= 1
    partners[node, place], ranks[node, place], costs[node, place] = partner, rank, cost


if COMPILED:

    @step
    def offer_band(lists: Shortlists, cost: np.ndarray, top: int, price: np.ndarray) -> None:
        """The rows of a matrix from `top` on."""
        m = cost.shape[1]
        n, last = len(price) - m, lists.rank.shape[1] - 1
        columns, limits = price[n:], lists.rank[n:, last].copy()
        for i in range(top, top + len(cost)):
            costs, own, limit = cost[i - top], price[i], lists.rank[i, last]
            for j in range(m):
                if costs[j] + columns[j] < limit:
                    offer(lists, i, n + j, costs[j] + columns[j], costs[j])
                    limit = lists.rank[i, last]
                if costs[j] - own < limits[j]:
                    offer(lists, n + j, i, costs[j] - own, costs[j])
                    limits[j] = lists.rank[n + j, last]

else:

    def offer_band(lists: Shortlists, cost: np.ndarray, top: int, price: np.ndarray) -> None:
        """Python gets only the offers that can succeed."""
        n = len(price) - cost.shape[1]
        by_rows, by_columns = cost + price[n:], cost.T - price[top : top + len(cost)]
        for ranks, costs, first, other in ((by_rows, cost, top, n), (by_columns, cost.T, n, top)):
            best = ranks.argsort(1)[:, : lists.rank.shape[1]]
            nodes, places = np.nonzero(
                np.take_along_axis(ranks, best, 1) < lists.rank[first:][: len(best), -1:]
            )
            for k, own in zip(nodes.tolist(), best[nodes, places].tolist()):
                offer(lists, first + k, other + own, ranks[k, own], costs[k, own])


@step
def extended(arcs: Arcs, lists: Shortlists, price: np.ndarray, n: int) -> Arcs:
    """With the listed arcs in front. A pair that both of its ends have listed comes once."""
    (nodes, length), count, limit = lists.rank.shape, 0, math.inf
    found = new_arcs(nodes * length + len(arcs.cost))
    for node in range(nodes):
        for place in range(length):
            other = lists.partner[node, place]
            is_new = other >= 0
            for earlier in range(length if is_new and node >= n else 0):
                is_new &= lists.partner[other, earlier] != node
            if is_new:
                found.row[count], found.column[count] = min(node, other), max(node, other)
                found.cost[count], count = lists.cost[node, place], count + 1
    if len(arcs.cost) > _MOST_KEPT * nodes:
        limit = _median_reduced_cost(arcs, price)
    for arc in range(len(arcs.cost)):
        if arcs.cost[arc] - price[arcs.row[arc]] + price[arcs.column[arc]] <= limit:
            found.row[count], found.column[count] = arcs.row[arc], arcs.column[arc]
            found.cost[count], count = arcs.cost[arc], count + 1
    return Arcs(found.row[:count], found.column[:count], found.cost[:count])


@step
def _median_reduced_cost(arcs: Arcs, price: np.ndarray) -> float:
    sample = np.empty(min(len(arcs.cost), 255))
    for k in range(len(sample)):
        arc = k * len(arcs.cost) // len(sample)
        sample[k] = arcs.cost[arc] - price[arcs.row[arc]] + price[arcs.column[arc]]
    return sample[np.argsort(sample)[len(sample) // 2]]


@step
def with_matrix(arcs: Arcs, cost: np.ndarray, price: np.ndarray) -> Arcs:
    """One round of pricing."""
    lists = new_shortlists(price, len(cost), len(arcs.cost) == 0)
    offer_band(lists, cost, 0, price)
    return extended(arcs, lists, price, len(cost))


@step
def first_prices(cost: np.ndarray, weight: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The rows' answer to `g`, and the columns' to that. A point that has no arc gets 0."""
    n, m = cost.shape
    price, answers = np.empty(n + m), np.full(m, math.inf)
    live = np.where(weight[n:] > 0, g, -math.inf)
    for i in range(n):
        least = (cost[i] - live).min()
        price[i] = -math.inf if weight[i] == 0 else least if least < math.inf else 0.0
        np.minimum(answers, cost[i] - price[i], answers)
    for j in range(m):
        price[n + j] = math.inf if weight[n + j] == 0 else -answers[j] if answers[j] < math.inf else 0.0
    return price


# For a round of pricing that Python leads.


@entry
def start_pricing(price: np.ndarray, n: int, is_first: bool) -> Shortlists:
    return new_shortlists(price, n, is_first)


@entry
def price_band(lists: Shortlists, cost: np.ndarray, top: int, price: np.ndarray) -> None:
    offer_band(lists, cost, top, price)


@entry
def price_arcs(lists: Shortlists, arcs: Arcs, price: np.ndarray) -> None:
    last = lists.rank.shape[1] - 1
    for arc in range(len(arcs.cost)):
        i, j, cost = arcs.row[arc], arcs.column[arc], arcs.cost[arc]
        if cost + price[j] < lists.rank[i, last]:
            offer(lists, i, j, cost + price[j], cost)
        if cost - price[i] < lists.rank[j, last]:
            offer(lists, j, i, cost - price[i], cost)


@entry
def end_pricing(arcs: Arcs, lists: Shortlists, price: np.ndarray, n: int) -> Arcs:
    return extended(arcs, lists, price, n)
