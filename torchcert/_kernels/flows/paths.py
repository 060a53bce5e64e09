"""Balanced transport without regularisation, by successive shortest paths from given potentials."""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import COMPILED, entry, step
from .forest import Edges, drop_cycles, move_edge, new_edges

_CRUMB = 4e-15
"""What is left of a weight counts as nothing below this share of it, since it is rounding."""


class _Support(NamedTuple):
    """The edges with flow, in a linked list per column. The last list, `first[-1]`, holds the free ones."""

    edges: Edges
    first: np.ndarray
    following: np.ndarray


class _Search(NamedTuple):
    """Dijkstra's algorithm on the reduced costs."""

    tentative: np.ndarray
    """Each column's distance, or `inf` once it is settled."""
    settled: np.ndarray
    """The settled distances, and `inf` for the rest."""
    came_from: np.ndarray
    """The row before each column."""
    row_distance: np.ndarray
    row_edge: np.ndarray
    """The edge by which each row was reached."""
    reached_rows: np.ndarray


@entry
def solve_balanced(
    costs: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    g: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    flows: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Improves `g`, and writes each vertex's edges. Mass that no allowed path can carry stays behind."""
    n, m = a.shape[1], b.shape[1]
    for k in range(len(a)):
        edges, paths[k] = _solve(costs[k % len(costs)], a[k], b[k], g[k])
        count = 0
        for e in range(len(edges.flow)):
            if edges.flow[e] > 0:
                move_edge(edges, count, edges, e)
                count += 1
        for e in range(drop_cycles(edges, count, n, m)):
            move_edge(Edges(rows[k], columns[k], flows[k]), e, edges, e)


@step
def _solve(cost: np.ndarray, a: np.ndarray, b: np.ndarray, g: np.ndarray) -> tuple[Edges, int]:
    n, m = cost.shape
    f, demand, paths = np.zeros(n), b.copy(), 0
    for j in range(m):
        g[j] = g[j] if b[j] > 0 else -math.inf
    support = _Support(new_edges(0), np.full(m + 1, -1), np.full(0, -1))
    search = _Search(
        np.zeros(m), np.zeros(m), np.full(m, -1), np.full(n, math.inf), np.full(n, -1), np.full(n, -1)
    )
    for source in range(n):
        supply = a[source]
        while supply > _CRUMB * a[source]:
            sink = _find_path(cost, f, g, demand, support, search, source)
            if sink < 0:
                break
            amount = _bottleneck(support, search, source, sink, min(supply, demand[sink]))
            support = _augment(support, search, source, sink, amount)
            paths += 1
            supply, left = supply - amount, demand[sink] - amount
            demand[sink] = left if left > _CRUMB * b[sink] else 0.0
    return support.edges, paths


@step
def _find_path(
    cost: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    demand: np.ndarray,
    support: _Support,
    search: _Search,
    source: int,
) -> int:
    """The nearest column with demand, or -1. The potentials change so that the path to it costs nothing."""
    search.tentative.fill(math.inf)
    search.settled.fill(math.inf)
    search.row_distance[source], search.reached_rows[0], reached = f[source], source, 1
    _relax(cost[source], 0.0, g, search, source)
    while True:
        column = _nearest(search.tentative, demand)
        distance = search.tentative[column]
        if distance == math.inf or demand[column] > 0:
            break
        search.settled[column], search.tentative[column] = distance, math.inf
        edge = support.first[column]
        while edge >= 0:
            row = support.edges.row[edge]
            if search.row_distance[row] == math.inf:
                search.row_distance[row], search.row_edge[row], search.reached_rows[reached] = (
                    distance,
                    edge,
                    row,
                )
                reached += 1
                _relax(cost[row], distance - f[row], g, search, row)
            edge = support.following[edge]
    found = distance < math.inf
    for row in search.reached_rows[:reached]:
        f[row] += distance - search.row_distance[row] if found else 0.0
        search.row_distance[row] = math.inf
    if found:
        _lower_settled(g, search.settled, distance)
    return column if found else -1


@step
def _bottleneck(support: _Support, search: _Search, source: int, column: int, amount: float) -> float:
    while search.came_from[column] != source:
        edge = search.row_edge[search.came_from[column]]
        amount, column = min(amount, support.edges.flow[edge]), support.edges.column[edge]
    return amount


@step
def _augment(support: _Support, search: _Search, source: int, column: int, amount: float) -> _Support:
    while True:
        row = search.came_from[column]
        support = _add(support, row, column, amount)
        if row == source:
            return support
        edge = search.row_edge[row]
        column, before = support.edges.column[edge], support.edges.flow[edge]
        support.edges.flow[edge] = before - amount
        if before - amount <= _CRUMB * before:
            _release(support, edge)


@step
def _add(support: _Support, row: int, column: int, amount: float) -> _Support:
    edge = support.first[column]
    while edge >= 0 and support.edges.row[edge] != row:
        edge = support.following[edge]
    if edge < 0:
        if support.first[-1] < 0:
            support = _enlarged(support)
        edge = support.first[-1]
        support.first[-1] = support.following[edge]
        support.following[edge], support.first[column] = support.first[column], edge
        support.edges.row[edge], support.edges.column[edge] = row, column
    support.edges.flow[edge] += amount
    return support


@step
def _release(support: _Support, edge: int) -> None:
    column = support.edges.column[edge]
    before = support.first[column]
    if before == edge:
        support.first[column] = support.following[edge]
    else:
        while support.following[before] != edge:
            before = support.following[before]
        support.following[before] = support.following[edge]
    support.edges.flow[edge], support.following[edge], support.first[-1] = 0.0, support.first[-1], edge


@step
def _enlarged(support: _Support) -> _Support:
    used = len(support.following)
    edges, following = new_edges(2 * used + 16), np.arange(1, 2 * used + 17)
    for edge in range(used):
        move_edge(edges, edge, support.edges, edge)
        following[edge] = support.following[edge]
    following[-1], support.first[-1] = -1, used
    return _Support(edges, support.first, following)


# The passes over a whole row: as loops for the compiler, and as array operations for Python.
if COMPILED:

    @step
    def _relax(costs: np.ndarray, offset: float, g: np.ndarray, search: _Search, row: int) -> None:
        tentative, settled, came_from = search.tentative, search.settled, search.came_from
        for j in range(len(g)):
            distance = (costs[j] - g[j]) + offset
            shorter = (distance < tentative[j]) & (settled[j] == math.inf)
            tentative[j], came_from[j] = (
                distance if shorter else tentative[j],
                row if shorter else came_from[j],
            )

    @step
    def _nearest(tentative: np.ndarray, demand: np.ndarray) -> int:
        best, least = 0, tentative[0]
        for j in range(len(demand)):
            if tentative[j] <= least and (tentative[j] < least or demand[j] > 0):
                best, least = j, tentative[j]
        return best

    @step
    def _lower_settled(g: np.ndarray, settled: np.ndarray, distance: float) -> None:
        for j in range(len(g)):
            g[j] -= max(distance - settled[j], 0.0)

else:

    def _relax(costs: np.ndarray, offset: float, g: np.ndarray, search: _Search, row: int) -> None:
        distance = (costs - g) + offset
        shorter = (distance < search.tentative) & (search.settled == math.inf)
        search.tentative[shorter], search.came_from[shorter] = distance[shorter], row

    def _nearest(tentative: np.ndarray, demand: np.ndarray) -> int:
        return int(np.argmax((tentative == tentative.min()) * (1 + (demand > 0))))

    def _lower_settled(g: np.ndarray, settled: np.ndarray, distance: float) -> None:
        g -= np.maximum(distance - settled, 0.0)
