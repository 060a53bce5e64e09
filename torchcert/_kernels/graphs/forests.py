"""Spanning forests, and sums along them."""

from typing import NamedTuple

import numpy as np

from ..compiling import entry, inner_step


class Rooted(NamedTuple):
    order: np.ndarray
    """The nodes, each after its parent."""
    parent: np.ndarray
    link: np.ndarray
    """The edge to the parent. Both are -1 at a root."""
    root: np.ndarray


@entry
def spanning_forest(tails: np.ndarray, heads: np.ndarray, edges: np.ndarray, weight: np.ndarray) -> Rooted:
    """Kruskal's, from these `edges` in their order. Each tree's root is its node of the most `weight`."""
    nodes, count = len(weight), 0
    leader, first, following, kept = (
        np.arange(nodes),
        np.full(nodes, -1),
        np.full(2 * nodes, -1),
        np.full(nodes, -1),
    )
    for edge in edges:
        one, other = _leader(leader, tails[edge]), _leader(leader, heads[edge])
        if one != other:
            if weight[other] > weight[one] or (weight[other] == weight[one] and other < one):
                one, other = other, one
            leader[other], kept[count] = one, edge
            following[2 * count], first[tails[edge]] = first[tails[edge]], 2 * count
            following[2 * count + 1], first[heads[edge]] = first[heads[edge]], 2 * count + 1
            count += 1
    forest, reached, visited = (
        Rooted(np.full(nodes, -1), np.full(nodes, -1), np.full(nodes, -1), np.full(nodes, -1)),
        0,
        0,
    )
    for root in range(nodes):
        if leader[root] == root:
            forest.order[reached], forest.root[root], reached = root, root, reached + 1
        while visited < reached:
            node = forest.order[visited]
            end, visited = first[node], visited + 1
            while end >= 0:
                edge = kept[end // 2]
                other = tails[edge] if end % 2 else heads[edge]
                if forest.root[other] < 0:
                    forest.order[reached], forest.parent[other], forest.link[other] = other, node, edge
                    forest.root[other], reached = root, reached + 1
                end = following[end]
    return forest


@inner_step
def _leader(leader: np.ndarray, node: int) -> int:
    while leader[node] != node:
        leader[node] = leader[leader[node]]
        node = leader[node]
    return node


@entry
def path_sums(forest: Rooted, values: np.ndarray) -> np.ndarray:
    """From the root down to each node."""
    sums = values.copy()
    for node in forest.order:
        if forest.parent[node] >= 0:
            sums[node] += sums[forest.parent[node]]
    return sums


@entry
def subtree_sums(forest: Rooted, values: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """The transpose of `path_sums`, but a sum that is not below its node's `capacity` goes no further."""
    sums = values.copy()
    for node in forest.order[::-1]:
        if forest.parent[node] >= 0 and not sums[node] >= capacity[node]:
            sums[forest.parent[node]] += sums[node]
    return sums
