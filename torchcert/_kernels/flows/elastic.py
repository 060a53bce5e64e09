"""Exact transport whose column sums follow their potentials: an active-set method on forests.

On a forest the tight edges fix the potentials up to a shift per tree, the shift balances the tree's supply
and demand, and the flows follow from the leaves inwards. An edge whose flow would turn negative leaves, and
one with a negative reduced cost enters. Markets and unbalanced transport are both of this kind.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import entry, inner_step, step
from .arcs import Arcs, first_prices, new_arcs, with_matrix
from .forest import Edges, Forest, add_edge, cancel_cycle, new_forest, remove_edge, span

_TIGHT = 4e-15
"""A reduced cost within this share of its terms counts as zero."""

_STIFFNESS = 1e11
"""Beyond a price limit, demand changes by so many times the total mass per unit of log price."""

_PIVOTS_PER_NODE, MOST_ROUNDS = 50, 200
"""Far more than any solve has been seen to take. They only guard against cycling through rounding."""

_LARGEST_EXPONENT = 700.0


class Sides(NamedTuple):
    """Node `v` with potential `p` wants `weight exp(-softness p)`. The other fields are a regulated market's.

    There a good with the log price `-p` also wants `pull (-p - anchor)`, and keeps it within its limits.
    """

    weight: np.ndarray
    softness: np.ndarray
    pull: np.ndarray
    anchor: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


class _Shift(NamedTuple):
    """It lies `share` of the way from `high` to `low`, which may be neighbouring floats.

    Beyond a price limit, demand jumps between those by far more than its own rounding.
    """

    low: float
    high: float
    share: float


class ActiveSet(NamedTuple):
    sides: Sides
    stiffness: float
    lonely: float
    """The potential of a node without an edge, which wants nothing only at infinity."""
    forest: Forest
    potential: np.ndarray
    wanted: np.ndarray
    unsettled: np.ndarray
    """A stack, with a node of each tree that has changed."""


@entry
def solve_matrices(
    costs: np.ndarray,
    sides: np.ndarray,
    regulated: bool,
    g: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    flows: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """Improves `g`, and writes each solution's edges. `sides[k]` holds the fields of `Sides`, rows first."""
    n, m = costs.shape[1:]
    for k in range(len(g)):
        cost, price = costs[k % len(costs)], first_prices(costs[k % len(costs)], sides[k, 0], g[k])
        arcs = with_matrix(new_arcs(0), cost, price)
        active = _new_active_set(n, sides[k], regulated, cost.min(), Edges(rows[k], columns[k], flows[k]))
        pivots[k] = _start(active, arcs, price)
        for _ in range(MOST_ROUNDS):
            arcs = with_matrix(arcs, cost, price)
            taken = _optimise(active, arcs, price)
            pivots[k] += taken
            if taken == 0:
                break
        for j in range(m):
            g[k, j] = active.potential[n + j]


@entry
def new_active_set(
    n: int, sides: np.ndarray, least: float, edges: Edges, arcs: Arcs, price: np.ndarray
) -> ActiveSet:
    active = _new_active_set(n, sides, False, least, edges)
    _start(active, arcs, price)
    return active


@entry
def optimise(active: ActiveSet, arcs: Arcs, price: np.ndarray) -> int:
    return _optimise(active, arcs, price)


@step
def _new_active_set(n: int, fields: np.ndarray, regulated: bool, least: float, edges: Edges) -> ActiveSet:
    sides, nodes = Sides(fields[0], fields[1], fields[2], fields[3], fields[4], fields[5]), fields.shape[1]
    stiffness = _STIFFNESS * (sides.weight[:n].sum() + sides.pull.sum() + 1e-300) if regulated else 0.0
    lonely = 2 * _LARGEST_EXPONENT / sides.softness[-1] + (2 * abs(least) if least < math.inf else 0.0)
    if sides.softness[0] > 0:
        lonely += 2 * _LARGEST_EXPONENT / sides.softness[0]
    stack = np.zeros(nodes + 1, np.int64)
    return ActiveSet(sides, stiffness, lonely, new_forest(n, edges), np.zeros(nodes), np.zeros(nodes), stack)


@step
def _start(active: ActiveSet, arcs: Arcs, price: np.ndarray) -> int:
    """Join each row, and then each column that is left, by its best arc. Returns the pivots."""
    forest, sides, n = active.forest, active.sides, active.forest.n
    best, least, pivots = np.full(len(price), -1), np.full(len(price), math.inf), 1
    for arc in range(len(arcs.cost)):
        i, j, cost = arcs.row[arc], arcs.column[arc], arcs.cost[arc]
        for node, own in ((i, cost + price[j]), (j, cost - price[i])):
            if own < least[node] and (cost < active.lonely or sides.softness[node] == 0):
                best[node], least[node] = arc, own
    for node in range(len(price)):
        if best[node] >= 0 and forest.first[node] < 0:
            flow = _wants(sides, node, least[node], 0.0) if node < n else 0.0
            add_edge(forest, arcs.row[best[node]], arcs.column[best[node]], arcs.cost[best[node]], flow)
    for node in range(len(price)):
        if forest.root[node] < 0:
            pivots += _settle(active, node)
    return pivots + _optimise(active, arcs, price)


@inner_step
def _optimise(active: ActiveSet, arcs: Arcs, price: np.ndarray) -> int:
    """Enter the best arc of each block in turn, until a whole turn finds none. It writes the new prices."""
    forest, potential, count = active.forest, active.potential, len(arcs.cost)
    block, scale = 32 + int(2 * math.sqrt(count)), 1 / active.sides.softness[-1]
    start = idle = pivots = 0
    while idle < count and pivots < _PIVOTS_PER_NODE * len(potential):
        end, least, best = min(start + block, count), 0.0, -1
        for arc in range(start, end):
            f, g = potential[arcs.row[arc]], potential[arcs.column[arc]]
            reduced = arcs.cost[arc] - f - g
            if reduced < least and reduced < -_TIGHT * (abs(f) + abs(g) + scale):
                least, best = reduced, arc
        idle, start = idle + end - start, end % count
        if best >= 0:
            row, column = arcs.row[best], arcs.column[best]
            flow = cancel_cycle(forest, row, column) if forest.root[row] == forest.root[column] else 0.0
            add_edge(forest, row, column, arcs.cost[best], flow)
            idle, pivots = 0, pivots + 1 + _settle(active, forest.root[row])
    for node in range(len(price)):
        price[node] = potential[node] if node < forest.n else -potential[node]
    return pivots


@inner_step
def _settle(active: ActiveSet, node: int) -> int:
    """Give a tree the flows that its nodes want. Returns how many of its edges had to leave."""
    forest, stack, dropped, depth = active.forest, active.unsettled, 0, 1
    stack[0] = node
    while depth:
        depth -= 1
        size = span(forest, stack[depth])
        root = _balance(active, forest.order[:size])
        if root != stack[depth]:
            span(forest, root)
        dry = _advance(forest, forest.order[:size], active.wanted)
        if dry >= 0:
            stack[depth], stack[depth + 1] = forest.edges.row[dry], forest.n + forest.edges.column[dry]
            remove_edge(forest, dry)
            depth, dropped = depth + 2, dropped + 1
    return dropped


@inner_step
def _wants(sides: Sides, node: int, potential: float, stiffness: float) -> float:
    smooth = sides.weight[node] * math.exp(min(-sides.softness[node] * potential, _LARGEST_EXPONENT))
    if stiffness == 0:
        return smooth
    beyond = max(-potential - sides.highest[node], 0.0) - max(sides.lowest[node] + potential, 0.0)
    return smooth + sides.pull[node] * (-potential - sides.anchor[node]) + stiffness * beyond


@inner_step
def _balance(active: ActiveSet, tree: np.ndarray) -> int:
    """Set the potentials and what each node wants. Returns the best root.

    A root absorbs its tree's rounding, so it is the heaviest node, or one that is held at a limit.
    """
    sides, stiffness, lonely, forest, potential, wanted, _ = active
    n, best, most = forest.n, tree[0], -1.0
    potential[best] = 0.0
    for node in tree[1:]:
        potential[node] = forest.cost[forest.link[node]] - potential[forest.parent[node]]
    low, high, share = (
        _regulated_shift(sides, stiffness, tree, n, potential)
        if stiffness
        else _shift(sides, tree, n, potential)
    )
    for node in tree:
        own = potential[node] + (high if node < n else -high) if math.isfinite(high) else lonely
        wanted[node] = _wants(sides, node, own, stiffness) if len(tree) > 1 else 0.0
        if share > 0 and node >= n:
            wanted[node] += share * (_wants(sides, node, potential[node] - low, stiffness) - wanted[node])
        potential[node] = own if sides.weight[node] > 0 else -math.inf
        held = node >= n and stiffness > 0 and not sides.lowest[node] < -own < sides.highest[node]
        size = math.inf if held else abs(wanted[node]) * (sides.softness[node] > 0)
        best, most = (node, size) if size > most else (best, most)
    return best


@inner_step
def _shift(sides: Sides, tree: np.ndarray, n: int, potential: np.ndarray) -> _Shift:
    """What to add to a tree's rows, and take from its columns, so that they want the same."""
    if len(tree) == 1:
        return _Shift(math.inf, math.inf, 0.0)
    supply, demand = (
        _log_wanted(sides, tree, 0, n, potential),
        _log_wanted(sides, tree, n, len(potential), potential),
    )
    shift = (supply - demand) / (sides.softness[0] + sides.softness[-1])
    return _Shift(shift, shift, 0.0)


@inner_step
def _log_wanted(sides: Sides, tree: np.ndarray, first: int, end: int, potential: np.ndarray) -> float:
    """By the nodes of one side."""
    least, total, softness = math.inf, 0.0, sides.softness[first]
    for node in tree:
        least = min(least, potential[node]) if first <= node < end else least
    for node in tree:
        if first <= node < end:
            total += sides.weight[node] * math.exp(softness * (least - potential[node]))
    return math.log(total) - softness * least


@inner_step
def _regulated_shift(
    sides: Sides, stiffness: float, tree: np.ndarray, n: int, potential: np.ndarray
) -> _Shift:
    """The same by bisection. The shift is then a log price, up to the tree's own spread."""
    if len(tree) == 1 and tree[0] < n:
        return _Shift(math.inf, math.inf, 0.0)
    money, spread = 0.0, 0.0
    for node in tree:
        money, spread = money + sides.weight[node] * (node < n), max(spread, abs(potential[node]))
    low, high = -_LARGEST_EXPONENT - spread, _LARGEST_EXPONENT + spread
    surplus, shortfall = math.inf, 0.0
    for _ in range(70):
        middle, excess = (low + high) / 2, money
        for node in tree:
            excess -= _wants(sides, node, potential[node] - middle, stiffness) if node >= n else 0.0
        if excess > 0:
            low, surplus = middle, excess
        else:
            high, shortfall = middle, -excess
    return _Shift(low, high, shortfall / (surplus + shortfall) if len(tree) > 1 else 0.0)


@inner_step
def _advance(forest: Forest, tree: np.ndarray, wanted: np.ndarray) -> int:
    """Move the flows towards those that give each node what it wants. Returns the edge that stops them."""
    flow, share, dry = forest.edges.flow, 1.0, -1
    for node in tree[:0:-1]:
        edge, target = forest.link[node], wanted[node]
        wanted[forest.parent[node]] -= target
        if target < 0 and flow[edge] <= share * (flow[edge] - target):
            share, dry = flow[edge] / (flow[edge] - target), edge
    for node in tree[1:]:
        edge, target = forest.link[node], wanted[node]
        flow[edge] = target if dry < 0 else max(flow[edge] + share * (target - flow[edge]), 0.0)
    return dry
