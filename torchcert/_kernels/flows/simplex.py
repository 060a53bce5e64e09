"""Exact transport whose column sums follow their potentials: an active-set method on forests.

On a forest the tight edges fix the potentials up to a shift per tree, the shift balances the tree's supply
and demand, and the flows follow from the leaves inwards. An edge whose flow would turn negative leaves, and
one with a negative reduced cost enters. Markets and unbalanced transport are both of this kind.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import entry, step
from .forest import Edges, Forest, cancel_cycle, move_edge, span

_TIGHT = 4e-15
"""A reduced cost within this share of its terms counts as zero."""

_STIFFNESS = 1e11
"""Beyond a price limit, demand changes by so many times the total mass per unit of log price."""

_PIVOTS_PER_NODE = 50
"""Far more than any solve has been seen to take. It only guards against cycling through rounding."""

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


@entry
def solve_elastic(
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
    for k in range(len(g)):
        own = Sides(sides[k, 0], sides[k, 1], sides[k, 2], sides[k, 3], sides[k, 4], sides[k, 5])
        edges = Edges(rows[k], columns[k], flows[k])
        count, pivots[k] = _solve(costs[k % len(costs)], own, regulated, g[k], edges)
        edges.flow[count:] = 0.0


@step
def _solve(cost: np.ndarray, sides: Sides, regulated: bool, g: np.ndarray, edges: Edges) -> tuple[int, int]:
    """The number of edges, and of pivots."""
    (n, m), pivots = cost.shape, 0
    potential, wanted, count = np.zeros(n + m), np.zeros(n + m), 0
    partner, lonely = np.full(n + m, -1), _lonely_potential(cost, sides)
    for j in range(m):
        potential[n + j] = g[j] if sides.weight[n + j] > 0 else -math.inf
    for i in range(n):
        column = int(np.argmin(cost[i] - potential[n:]))
        least = cost[i, column] - potential[n + column]
        if sides.weight[i] > 0 and least < math.inf:
            edges.row[count], edges.column[count], edges.flow[count] = i, column, _wants(sides, i, least, 0.0)
            count += 1
    stiffness = _STIFFNESS * (sides.weight[:n].sum() + sides.pull.sum() + 1e-300) if regulated else 0.0
    for _ in range(_PIVOTS_PER_NODE * (n + m)):
        pivots += 1
        roots = _balance(
            cost, sides, stiffness, lonely, span(edges, count, n, np.arange(n + m)), potential, wanted
        )
        forest = span(edges, count, n, roots)
        dry = _advance(edges, count, forest, wanted)
        if dry >= 0:
            count -= 1
            move_edge(edges, dry, edges, count)
            continue
        row, column = _entering(cost, sides, potential, partner)
        if row < 0:
            _list_candidates(cost, potential, partner)
            row, column = _entering(cost, sides, potential, partner)
        if row < 0:
            break
        edges.row[count], edges.column[count], edges.flow[count] = row, column, 0.0
        count += 1
        if forest.root[row] == forest.root[n + column]:
            count = cancel_cycle(edges, count, n, forest, count - 1)
    for j in range(m):
        g[j] = potential[n + j]
    return count, pivots


@step
def _lonely_potential(cost: np.ndarray, sides: Sides) -> float:
    """That of a node without an edge, which wants nothing only at infinity."""
    largest = 2 * _LARGEST_EXPONENT / sides.softness[-1]
    if sides.softness[0] > 0:
        largest += 2 * _LARGEST_EXPONENT / sides.softness[0]
    least = cost.min()
    return largest + (2 * abs(least) if least < math.inf else 0.0)


@step
def _wants(sides: Sides, node: int, potential: float, stiffness: float) -> float:
    smooth = sides.weight[node] * math.exp(min(-sides.softness[node] * potential, _LARGEST_EXPONENT))
    if stiffness == 0:
        return smooth
    beyond = max(-potential - sides.highest[node], 0.0) - max(sides.lowest[node] + potential, 0.0)
    return smooth + sides.pull[node] * (-potential - sides.anchor[node]) + stiffness * beyond


@step
def _balance(
    cost: np.ndarray,
    sides: Sides,
    stiffness: float,
    lonely: float,
    forest: Forest,
    potential: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """Set the potentials and what each node wants. Returns the nodes, each tree's best root before the rest.

    A root absorbs its tree's rounding, so it is the heaviest node, or one that is held at a limit.
    """
    n, roots, start = len(cost), forest.order.copy(), 0
    while start < len(roots):
        end, potential[roots[start]] = start + 1, 0.0
        while end < len(roots) and forest.link[roots[end]] >= 0:
            node, parent = roots[end], forest.parent[roots[end]]
            potential[node] = cost[min(node, parent), max(node, parent) - n] - potential[parent]
            end += 1
        tree, best, most = forest.order[start:end], start, -1.0
        low, high, share = (
            _regulated_shift(sides, stiffness, tree, n, potential)
            if stiffness
            else _shift(sides, tree, n, potential)
        )
        for k in range(start, end):
            node = forest.order[k]
            own = potential[node] + (high if node < n else -high) if math.isfinite(high) else lonely
            wanted[node] = _wants(sides, node, own, stiffness) if end > start + 1 else 0.0
            if share > 0 and node >= n:
                wanted[node] += share * (_wants(sides, node, potential[node] - low, stiffness) - wanted[node])
            potential[node] = own if sides.weight[node] > 0 else -math.inf
            held = node >= n and stiffness > 0 and not sides.lowest[node] < -own < sides.highest[node]
            size = math.inf if held else abs(wanted[node]) * (sides.softness[node] > 0)
            best, most = (k, size) if size > most else (best, most)
        roots[start], roots[best] = roots[best], roots[start]
        start = end
    return roots


@step
def _shift(sides: Sides, tree: np.ndarray, n: int, potential: np.ndarray) -> _Shift:
    """What to add to a tree's rows, and take from its columns, so that they want the same."""
    if len(tree) == 1:
        return _Shift(math.inf, math.inf, 0.0)
    top, total = np.full(2, -math.inf), np.zeros(2)
    for node in tree:
        side, exponent = int(node >= n), math.log(sides.weight[node]) - sides.softness[node] * potential[node]
        higher = max(top[side], exponent)
        total[side], top[side] = (
            total[side] * math.exp(top[side] - higher) + math.exp(exponent - higher),
            higher,
        )
    shift = (top[0] - top[1] + math.log(total[0] / total[1])) / (sides.softness[0] + sides.softness[-1])
    return _Shift(shift, shift, 0.0)


@step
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


@step
def _advance(edges: Edges, count: int, forest: Forest, wanted: np.ndarray) -> int:
    """Move the flows towards those that give each node what it wants. Returns the edge that stops them."""
    target, share, dry = np.zeros(count), 1.0, -1
    for node in forest.order[::-1]:
        edge = forest.link[node]
        if edge >= 0:
            target[edge] = wanted[node]
            wanted[forest.parent[node]] -= wanted[node]
            if target[edge] < 0 and edges.flow[edge] <= share * (edges.flow[edge] - target[edge]):
                share, dry = edges.flow[edge] / (edges.flow[edge] - target[edge]), edge
    for edge in range(count):
        moved = edges.flow[edge] + share * (target[edge] - edges.flow[edge])
        edges.flow[edge] = target[edge] if dry < 0 else max(moved, 0.0)
    return dry


@step
def _list_candidates(cost: np.ndarray, potential: np.ndarray, partner: np.ndarray) -> None:
    """Give each node the partner with the least reduced cost. They serve many pivots."""
    n, least = len(cost), np.full(cost.shape[1], math.inf)
    for i in range(n):
        reduced = cost[i] - potential[n:]
        partner[i] = np.argmin(reduced)
        for j in np.flatnonzero(cost[i] - potential[i] < least):
            partner[n + j], least[j] = i, cost[i, j] - potential[i]


@step
def _entering(cost: np.ndarray, sides: Sides, potential: np.ndarray, partner: np.ndarray) -> tuple[int, int]:
    """The candidate with the most negative reduced cost, or `(-1, -1)`."""
    n, best, least = len(cost), (-1, -1), 0.0
    for node in range(len(partner)):
        if partner[node] >= 0:
            i, j = (node, partner[node]) if node < n else (partner[node], node - n)
            reduced = cost[i, j] - potential[i] - potential[n + j]
            size = abs(potential[i]) + abs(potential[n + j]) + 1 / sides.softness[-1]
            if reduced < min(least, -_TIGHT * size):
                best, least = (i, j), reduced
    return best
