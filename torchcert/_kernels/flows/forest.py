"""The support of a plan as a graph. Rows are the nodes below `n`, and column `j` is node `n + j`."""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import step


class Edges(NamedTuple):
    """Only the first so many are in use; the count travels beside them."""

    row: np.ndarray
    column: np.ndarray
    flow: np.ndarray


class Forest(NamedTuple):
    order: np.ndarray
    """The nodes, tree by tree, each after its parent."""
    parent: np.ndarray
    link: np.ndarray
    """The edge to the parent, or -1 at a root."""
    depth: np.ndarray
    root: np.ndarray


@step
def new_edges(capacity: int) -> Edges:
    return Edges(np.zeros(capacity, np.int64), np.zeros(capacity, np.int64), np.zeros(capacity))


@step
def move_edge(target: Edges, to: int, source: Edges, origin: int) -> None:
    target.row[to], target.column[to] = source.row[origin], source.column[origin]
    target.flow[to] = source.flow[origin]


@step
def span(edges: Edges, count: int, n: int, roots: np.ndarray) -> Forest:
    """A spanning forest, by breadth-first search from each of `roots` that is not yet reached."""
    nodes = len(roots)
    first, following = np.full(nodes, -1), np.full(2 * count, -1)
    for end in range(2 * count):
        node = n + edges.column[end // 2] if end % 2 else edges.row[end // 2]
        following[end], first[node] = first[node], end
    blank = np.full((5, nodes), -1)
    forest, reached, visited = Forest(blank[0], blank[1], blank[2], blank[3], blank[4]), 0, 0
    for root in roots:
        if forest.root[root] < 0:
            forest.order[reached], forest.root[root], forest.depth[root] = root, root, 0
            reached += 1
        while visited < reached:
            node = forest.order[visited]
            end, visited = first[node], visited + 1
            while end >= 0:
                other = edges.row[end // 2] if end % 2 else n + edges.column[end // 2]
                if forest.root[other] < 0:
                    forest.order[reached], forest.parent[other], forest.link[other] = other, node, end // 2
                    forest.root[other], forest.depth[other] = root, forest.depth[node] + 1
                    reached += 1
                end = following[end]
    return forest


@step
def cancel_cycle(edges: Edges, count: int, n: int, forest: Forest, extra: int) -> int:
    """Send flow round the cycle that the `extra` edge closes, until another is dry. Returns the new count."""
    cycle, gains = np.zeros(len(forest.order), np.int64), np.zeros(len(forest.order), np.int64)
    one, other, length = edges.row[extra], n + edges.column[extra], 0
    while one != other:
        if forest.depth[one] > forest.depth[other]:
            cycle[length], gains[length], one = forest.link[one], one >= n, forest.parent[one]
        else:
            cycle[length], gains[length], other = forest.link[other], other < n, forest.parent[other]
        length += 1
    amount, dry = math.inf, extra
    for k in range(length):
        if not gains[k] and edges.flow[cycle[k]] < amount:
            amount, dry = edges.flow[cycle[k]], cycle[k]
    for k in range(length):
        edges.flow[cycle[k]] += amount if gains[k] else -amount
    edges.flow[extra] += amount
    move_edge(edges, dry, edges, count - 1)
    return count - 1


@step
def drop_cycles(edges: Edges, count: int, n: int, m: int) -> int:
    """Make a vertex of an optimal plan, whose cycles cost nothing. Returns the new count."""
    extra = count - 1
    while extra >= 0:
        forest = span(edges, count, n, np.arange(n + m))
        while extra >= 0 and (
            forest.link[edges.row[extra]] == extra or forest.link[n + edges.column[extra]] == extra
        ):
            extra -= 1
        if extra >= 0:
            count = cancel_cycle(edges, count, n, forest, extra)
            extra = count - 1
    return count
