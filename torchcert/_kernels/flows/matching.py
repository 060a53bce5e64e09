"""Equal weights on a sparse cost, whose vertex is a matching: shortest augmenting paths, after Dijkstra.

A simplex basis would join all the pairs by arcs without flow, and spend its pivots on moving those.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import entry, inner_step, step
from .arcs import Arcs


class _Search(NamedTuple):
    """Columns count from 0 here."""

    start: np.ndarray
    column: np.ndarray
    cost: np.ndarray
    """The arcs, row by row."""
    arc_of_row: np.ndarray
    row_of_column: np.ndarray
    distance: np.ndarray
    came_from: np.ndarray
    came_by: np.ndarray
    """The row and the arc before each column."""
    seen: np.ndarray
    heap: np.ndarray
    place: np.ndarray
    """Each column's in the heap, -1 before it gets there, and -2 once it is settled."""


@entry
def match(n: int, weight: np.ndarray, arcs: Arcs, g: np.ndarray, partner: np.ndarray) -> bool:
    """Improves `g`, and writes each row's column. `False` if some row with weight can have none."""
    search = _new_search(n, weight, arcs)
    for row in range(n):
        if weight[row] > 0 and not _augment(search, g, row):
            return False
    for row in range(n):
        partner[row] = search.column[search.arc_of_row[row]] if weight[row] > 0 else 0
    return True


@step
def _new_search(n: int, weight: np.ndarray, arcs: Arcs) -> _Search:
    m, start = len(weight) - n, np.zeros(n + 2, np.int64)
    for row in arcs.row:
        start[row + 2] += 1
    for row in range(n):
        start[row + 2] += start[row + 1]
    column, cost = np.empty_like(arcs.column), np.empty_like(arcs.cost)
    for arc in range(len(cost)):
        place, node = start[arcs.row[arc] + 1], arcs.column[arc]
        column[place], cost[place] = node - n, arcs.cost[arc] if weight[node] > 0 else math.inf
        start[arcs.row[arc] + 1] += 1
    blank = np.full((5, m), -1, np.int32)
    distance, arc_of_row = np.full(m, math.inf), np.full(n, -1)
    return _Search(
        start,
        column,
        cost,
        arc_of_row,
        blank[0],
        distance,
        blank[1],
        np.full(m, -1),
        blank[2],
        blank[3],
        blank[4],
    )


@inner_step
def _augment(search: _Search, g: np.ndarray, source: int) -> bool:
    start, columns, costs, arc_of_row, row_of_column, distance, came_from, came_by, seen, heap, place = search
    row, offset, size, count, nearest, sink = source, 0.0, 0, 0, math.inf, -1
    while True:
        for arc in range(start[row], start[row + 1]):
            column = columns[arc]
            own = (costs[arc] - g[column]) + offset
            if own < nearest and own < distance[column] and place[column] != -2:
                if distance[column] == math.inf:
                    seen[count], count = column, count + 1
                distance[column], came_from[column], came_by[column] = own, row, arc
                if row_of_column[column] < 0:
                    nearest, sink = own, column
                elif place[column] == -1:
                    _rise(search, column, size)
                    size += 1
                else:
                    _rise(search, column, place[column])
        if size == 0 or distance[heap[0]] >= nearest:
            break
        column, size = heap[0], size - 1
        _sink(search, heap[size], size)
        row, place[column] = row_of_column[column], -2
        offset = distance[column] - (costs[arc_of_row[row]] - g[column])
    for column in seen[:count]:
        if place[column] == -2 and sink >= 0:
            g[column] -= nearest - distance[column]
        distance[column], place[column] = math.inf, -1
    column = sink
    while column >= 0:
        row = came_from[column]
        row_of_column[column], arc_of_row[row], column = (
            row,
            came_by[column],
            -1 if row == source else columns[arc_of_row[row]],
        )
    return sink >= 0


@inner_step
def _rise(search: _Search, column: int, hole: int) -> None:
    heap, distance = search.heap, search.distance
    while hole and distance[column] < distance[heap[(hole - 1) // 2]]:
        heap[hole] = heap[(hole - 1) // 2]
        search.place[heap[hole]], hole = hole, (hole - 1) // 2
    heap[hole], search.place[column] = column, hole


@inner_step
def _sink(search: _Search, column: int, size: int) -> None:
    heap, distance, hole, child = search.heap, search.distance, 0, 1
    while child < size:
        child += child + 1 < size and distance[heap[child + 1]] < distance[heap[child]]
        if distance[heap[child]] >= distance[column]:
            break
        heap[hole], search.place[heap[child]] = heap[child], hole
        hole, child = child, 2 * child + 1
    heap[hole], search.place[column] = column, hole
