"""The support of a plan as a forest. Rows are the nodes below `n`, and column `j` is node `n + j`."""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import inner_step, step


class Edges(NamedTuple):
    """There is a place for each node. Spare ones have no flow."""

    row: np.ndarray
    column: np.ndarray
    flow: np.ndarray


class Forest(NamedTuple):
    """Edge `e` has the ends `2 e` at its row and `2 e + 1` at its column."""

    n: int
    edges: Edges
    cost: np.ndarray
    first: np.ndarray
    following: np.ndarray
    """A linked list of ends per node. The last list holds the spare edges."""
    order: np.ndarray
    """The nodes of the tree that was spanned last, each after its parent."""
    parent: np.ndarray
    link: np.ndarray
    """The edge to the parent, or -1 at a root."""
    depth: np.ndarray
    root: np.ndarray


@step
def new_forest(n: int, edges: Edges) -> Forest:
    nodes = len(edges.flow)
    first, following, blank = np.full(nodes + 1, -1), np.arange(2, 2 * nodes + 2), np.full((5, nodes), -1)
    first[nodes] = 0
    return Forest(
        n, edges, np.zeros(nodes), first, following, blank[0], blank[1], blank[2], blank[3], blank[4]
    )


@inner_step
def add_edge(forest: Forest, row: int, column: int, cost: float, flow: float) -> int:
    first, following, edges = forest.first, forest.following, forest.edges
    end = first[-1]
    edge, first[-1] = end // 2, following[end]
    edges.row[edge], edges.column[edge], edges.flow[edge], forest.cost[edge] = (
        row,
        column - forest.n,
        flow,
        cost,
    )
    following[end], following[end + 1] = first[row], first[column]
    first[row], first[column] = end, end + 1
    return edge


@inner_step
def remove_edge(forest: Forest, edge: int) -> None:
    first, following = forest.first, forest.following
    for end in range(2 * edge, 2 * edge + 2):
        node = _node_at(forest, end)
        earlier = first[node]
        if earlier == end:
            first[node] = following[end]
            continue
        while following[earlier] != end:
            earlier = following[earlier]
        following[earlier] = following[end]
    forest.edges.flow[edge], following[2 * edge], first[-1] = 0.0, first[-1], 2 * edge


@inner_step
def _node_at(forest: Forest, end: int) -> int:
    return forest.n + forest.edges.column[end // 2] if end % 2 else forest.edges.row[end // 2]


@inner_step
def span(forest: Forest, root: int) -> int:
    """Search the tree of `root` breadth first. Returns its size."""
    forest.order[0], forest.link[root], forest.depth[root], visited, size = root, -1, 0, 0, 1
    while visited < size:
        node = forest.order[visited]
        end, forest.root[node], visited = forest.first[node], root, visited + 1
        while end >= 0:
            if end // 2 != forest.link[node]:
                other = _node_at(forest, end ^ 1)
                forest.order[size], forest.parent[other], forest.link[other] = other, node, end // 2
                forest.depth[other], size = forest.depth[node] + 1, size + 1
            end = forest.following[end]
    return size


@inner_step
def cancel_cycle(forest: Forest, row: int, column: int) -> float:
    """Make room for a new edge within a tree: send flow round its cycle, and remove one that runs dry."""
    n, flow, amount, dry = forest.n, forest.edges.flow, math.inf, -1
    for is_sending in (False, True):
        one, other = row, column
        while one != other:
            if forest.depth[one] > forest.depth[other]:
                edge, gains, one = forest.link[one], one >= n, forest.parent[one]
            else:
                edge, gains, other = forest.link[other], other < n, forest.parent[other]
            if is_sending:
                flow[edge] += amount if gains else -amount
            elif not gains and flow[edge] < amount:
                amount, dry = flow[edge], edge
    remove_edge(forest, dry)
    return amount
