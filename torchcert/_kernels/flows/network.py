"""Balanced transport without regularisation, by the network simplex method on a changing list of arcs.

A row may send its mass to the root at a guess of its price, and a column may draw on the root at its own
guess less a `toll`. So prices stay within the toll of the guess, whatever the arcs leave out. The toll rises
until no column draws anything, as in the boxstep method of Marsten, Hogan and Blankenship (1975).
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import entry, inner_step, step
from .arcs import Arcs, first_prices, new_arcs, with_matrix
from .forest import Edges
from .staircase import solve_if_sortable
from .tree import Tree, new_star, regraft

_UNIT = 2.0**-53
_SURPLUS = 1 + 32 * _UNIT
"""With so much more supply, what rounding leaves over is at the rows, and does not raise the toll."""
_LIGHT = 1e-10
_RISE = 4.0
_PIVOTS_PER_NODE = 1000
"""In one round. It only guards against cycling through rounding."""
MOST_ROUNDS = 2000


class Network(NamedTuple):
    n: int
    weight: np.ndarray
    guess: np.ndarray
    price: np.ndarray
    """The root's comes last, and is 0."""
    tree: Tree
    toll: np.ndarray
    """One number, in an array so that it can change."""
    light: float
    """A row of less weight pays the toll too, or the surplus could take its whole place."""


@step
def _new_network(n: int, weight: np.ndarray, guess: np.ndarray) -> Network:
    nodes = len(weight)
    network = Network(
        n, weight, guess, np.zeros(nodes + 1), new_star(nodes), np.zeros(1), _LIGHT * weight.sum()
    )
    _refresh(network)
    return network


@entry
def new_network(n: int, weight: np.ndarray, guess: np.ndarray) -> Network:
    return _new_network(n, weight, guess)


@entry
def improve(network: Network, arcs: Arcs, dearest: float) -> tuple[int, bool]:
    return _improve(network, arcs, dearest)


@entry
def write_vertex(network: Network, edges: Edges) -> None:
    _write_vertex(network, edges)


@entry
def solve_matrices(
    costs: np.ndarray,
    weights: np.ndarray,
    g: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    flows: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """Improves `g`, and writes each vertex's edges. Mass that no allowed path can carry stays behind."""
    n, m = costs.shape[1:]
    for k in range(len(g)):
        cost, weight, edges = costs[k % len(costs)], weights[k], Edges(rows[k], columns[k], flows[k])
        if solve_if_sortable(cost, weight, g[k], edges):
            pivots[k] = 1
            continue
        network, arcs, dearest = _new_network(n, weight, first_prices(cost, weight, g[k])), new_arcs(0), 0.0
        for own in cost.flat:
            dearest = max(dearest, abs(own) if own < math.inf else 0.0)
        for _ in range(MOST_ROUNDS):
            arcs = with_matrix(arcs, cost, network.price[:-1])
            taken, is_done = _improve(network, arcs, dearest)
            pivots[k] += taken
            if is_done:
                break
        for j in range(m):
            g[k, j] = -network.price[n + j]
        _write_vertex(network, edges)


@inner_step
def _improve(network: Network, arcs: Arcs, dearest: float) -> tuple[int, bool]:
    """One round, on arcs that have just been priced. No cost that a plan could need exceeds `dearest`.

    Returns the pivots, and whether the tree was optimal already.
    """
    toll, nodes = network.toll, len(network.weight)
    is_first = toll[0] == 0
    if is_first:
        toll[0] = _first_toll(network, arcs, dearest)
    pivots = _optimise(network, arcs)
    if not _is_short(network) or toll[0] > 4 * nodes * (dearest + _widest_guess(network)):
        return pivots, pivots == 0 and not is_first
    toll[0] *= _RISE
    return pivots + _optimise(network, arcs), False


@inner_step
def _widest_guess(network: Network) -> float:
    widest = 0.0
    for node in range(len(network.weight)):
        widest = max(widest, abs(network.guess[node]) if network.weight[node] > 0 else 0.0)
    return widest


@inner_step
def _first_toll(network: Network, arcs: Arcs, dearest: float) -> float:
    """A typical reduced cost among the arcs, which is about the price of one step to a neighbour."""
    logs, count = 0.0, 0
    for arc in range(0, len(arcs.cost), 1 + len(arcs.cost) // 256):
        price, cost = network.price[arcs.row[arc]], arcs.cost[arc]
        reduced = abs(cost - price + network.price[arcs.column[arc]])
        if reduced > 1e-12 * (abs(cost) + abs(price)):
            logs, count = logs + math.log(reduced), count + 1
    return math.exp(logs / count) if count else max(1e-9 * dearest, 1e-280)


@inner_step
def _is_short(network: Network) -> bool:
    """Whether those that pay the toll use the root for more than the rounding of their tree's weights."""
    tree, root = network.tree, len(network.weight)
    top = tree.after[root]
    while top != root:
        node, mass, pays = top, 0.0, top >= network.n or network.weight[top] < network.light
        for _ in range(tree.size[top] * pays):
            node, mass = tree.after[node], mass + network.weight[node]
        if pays and tree.flow[top] > (
            2 * _UNIT * tree.size[top] * mass if top >= network.n else 1e-4 * network.weight[top]
        ):
            return True
        top = tree.after[tree.last[top]]
    return False


@inner_step
def _root_cost(network: Network, node: int) -> float:
    if node >= network.n:
        return network.toll[0] - network.guess[node]
    return network.guess[node] + (network.toll[0] if network.weight[node] < network.light else 0.0)


@inner_step
def _refresh(network: Network) -> float:
    """Prices and flows from the tree alone, so that rounding does not pile up. Returns a typical price."""
    n, weight, price, tree = network.n, network.weight, network.price, network.tree
    root, stride, logs, count = len(weight), 1 + len(weight) // 32, 0.0, 0
    node = tree.after[root]
    while node != root:
        if tree.parent[node] == root:
            tree.cost[node] = _root_cost(network, node)
        price[node] = price[tree.parent[node]] + (tree.cost[node] if node < n else -tree.cost[node])
        tree.flow[node] = weight[node] * (_SURPLUS if node < n else 1.0)
        if node % stride == 0 and 0 < abs(price[node]) < math.inf:
            logs, count = logs + math.log(abs(price[node])), count + 1
        node = tree.after[node]
    node = tree.before[root]
    while node != root:
        tree.flow[tree.parent[node]] -= tree.flow[node]
        tree.flow[node] = max(tree.flow[node], 0.0)
        node = tree.before[node]
    return math.exp(logs / count) if count else 0.0


@inner_step
def _optimise(network: Network, arcs: Arcs) -> int:
    """Pivot on each block's best arc, until a whole turn finds none. The root's arcs come last."""
    n, weight, price = network.n, network.weight, network.price
    root, count = len(weight), len(arcs.cost)
    total, noise = count + root, _UNIT * (32 + 4 * math.sqrt(root))
    block, floor = 8 + int(math.sqrt(total) / 4), noise * _refresh(network)
    start = idle = pivots = 0
    while idle < total and pivots < _PIVOTS_PER_NODE * root:
        end, least, row, column, cost = min(start + block, total), -floor, -1, -1, 0.0
        for arc in range(start, min(end, count)):
            i, j = arcs.row[arc], arcs.column[arc]
            reduced = arcs.cost[arc] - price[i] + price[j]
            if reduced < least and reduced < -noise * (abs(price[i]) + abs(price[j])):
                least, row, column, cost = reduced, i, j, arcs.cost[arc]
        for node in range(max(start, count) - count, end - count):
            own = _root_cost(network, node)
            reduced = 0.0 if weight[node] == 0 else own - price[node] if node < n else own + price[node]
            if reduced < least and reduced < -2 * noise * abs(own):
                least, row, column, cost = (
                    reduced,
                    node if node < n else root,
                    root if node < n else node,
                    own,
                )
        idle, start = idle + end - start, end % total
        if row >= 0:
            _pivot(network, row, column, cost, least)
            idle, pivots = 0, pivots + 1
            if pivots % root == 0:
                floor = noise * _refresh(network)
    _refresh(network)
    return pivots


@inner_step
def _pivot(network: Network, row: int, column: int, cost: float, reduced: float) -> None:
    """Of the arcs that run dry, the last from the cycle's apex leaves. That prevents cycling."""
    n, tree = network.n, network.tree
    tail, head, cuts, amounts = row, column, (-1, -1), (math.inf, math.inf)
    while tail != head:
        if tree.size[tail] < tree.size[head]:
            if tail < n and tree.flow[tail] < amounts[0]:
                cuts, amounts = (tail, cuts[1]), (tree.flow[tail], amounts[1])
            tail = tree.parent[tail]
        else:
            if head >= n and tree.flow[head] <= amounts[1]:
                cuts, amounts = (cuts[0], head), (amounts[0], tree.flow[head])
            head = tree.parent[head]
    apex, amount = tail, min(amounts)
    if amount > 0:
        _push(tree, n, row, apex, -amount)
        _push(tree, n, column, apex, amount)
    if amounts[1] <= amounts[0]:
        cut, node, outer, reduced = cuts[1], column, row, -reduced
    else:
        cut, node, outer = cuts[0], row, column
    regraft(tree, cut, node, outer, apex, amount, cost)
    for _ in range(tree.size[node]):
        network.price[node] += reduced
        node = tree.after[node]


@inner_step
def _push(tree: Tree, n: int, node: int, apex: int, upwards: float) -> None:
    while node != apex:
        tree.flow[node] += upwards if node < n else -upwards
        node = tree.parent[node]


@step
def _write_vertex(network: Network, edges: Edges) -> None:
    """Each node's edge to its parent, with the flow that the weights give it. Crumbs of rounding are 0."""
    n, tree, root = network.n, network.tree, len(network.weight)
    left, passed, node = network.weight.copy(), network.weight.copy(), tree.before[root]
    while node != root:
        parent = tree.parent[node]
        if parent != root and left[node] > 16 * _UNIT * passed[node]:
            edges.row[node], edges.column[node] = min(node, parent), max(node, parent) - n
            edges.flow[node] = left[node]
            left[parent] -= left[node]
            passed[parent] += passed[node]
        node = tree.before[node]
