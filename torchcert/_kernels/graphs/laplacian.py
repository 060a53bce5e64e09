"""Solves with a weighted graph's Laplacian plus a diagonal, in nearly linear time.

Conjugate gradients are preconditioned by approximate Gaussian elimination (Kyng and Sachdeva, 2016), which
replaces the clique that a node leaves behind by a random tree. It never subtracts, so weights of any range
keep their digits.
"""

from typing import NamedTuple

import numpy as np

from ..compiling import entry, inner_step, step

_MOST_STEPS = 300


class _Factor(NamedTuple):
    order: np.ndarray
    pivot: np.ndarray
    start: np.ndarray
    """By turn: the node that went, its diagonal, and where its neighbours are listed."""
    neighbour: np.ndarray
    share: np.ndarray


class _Graph(NamedTuple):
    """What is left. Edge `e` has the ends `2 e` and `2 e + 1`, and no weight once it is gone."""

    first: np.ndarray
    following: np.ndarray
    """A linked list of ends per node."""
    across: np.ndarray
    """The node at each end's other end."""
    weight: np.ndarray
    degree: np.ndarray
    ground: np.ndarray
    place: np.ndarray
    """Each node's among the neighbours of the one that is going, or -1."""


class Laplacian:
    """`ground` is the diagonal that is added."""

    def __init__(self, tails: np.ndarray, heads: np.ndarray, weight: np.ndarray, ground: np.ndarray) -> None:
        self._graph = tails, heads, weight, ground
        self._factor = _eliminate(*self._graph)

    @np.errstate(all="ignore")
    def solve(self, rhs: np.ndarray, shrink: float) -> np.ndarray:
        """Until the preconditioned residual has shrunk by this factor."""
        solution, residual = np.zeros_like(rhs), rhs.copy()
        direction = _substitute(self._factor, residual)
        size = (residual * direction).sum()
        goal = shrink**2 * size
        for _ in range(_MOST_STEPS):
            image = _multiply(*self._graph, direction)
            if not (size > goal and (curvature := (direction * image).sum()) > 0):
                break
            solution += size / curvature * direction
            residual -= size / curvature * image
            preconditioned = _substitute(self._factor, residual)
            before, size = size, (residual * preconditioned).sum()
            direction = preconditioned + size / before * direction
        return solution


@entry
def _multiply(
    tails: np.ndarray, heads: np.ndarray, weight: np.ndarray, ground: np.ndarray, x: np.ndarray
) -> np.ndarray:
    product = ground * x
    for edge in range(len(weight)):
        current = weight[edge] * (x[tails[edge]] - x[heads[edge]])
        product[tails[edge]] += current
        product[heads[edge]] -= current
    return product


@entry
def _substitute(factor: _Factor, rhs: np.ndarray) -> np.ndarray:
    (order, pivot, start, neighbour, share), x = factor, rhs.copy()
    for turn in range(len(order)):
        own = x[order[turn]]
        for k in range(start[turn], start[turn + 1]):
            x[neighbour[k]] += share[k] * own
    for turn in range(len(order) - 1, -1, -1):
        own = x[order[turn]] / pivot[turn] if pivot[turn] > 0 else 0.0
        for k in range(start[turn], start[turn + 1]):
            own += share[k] * x[neighbour[k]]
        x[order[turn]] = own
    return x


@entry
def _eliminate(tails: np.ndarray, heads: np.ndarray, weight: np.ndarray, ground: np.ndarray) -> _Factor:
    """In sweeps, each of which takes the nodes that have at most the mean degree."""
    nodes, graph = len(ground), _new_graph(tails, heads, weight, ground)
    order, pivot, start = np.arange(nodes), np.zeros(nodes), np.zeros(nodes + 1, np.int64)
    neighbour, share = np.empty(len(weight) + nodes, np.int32), np.empty(len(weight) + nodes)
    ends, above, turn = np.empty(nodes, np.int64), np.empty(nodes + 1), 0
    while turn < nodes:
        waiting, left, most = order[turn:].copy(), 0, 0
        for node in waiting:
            most += graph.degree[node]
        most = max(2, -(-most // len(waiting)))
        for node in waiting:
            if graph.degree[node] > most:
                waiting[left], left = node, left + 1
                continue
            first, count = start[turn], _gather(graph, node, ends)
            if first + count > len(share):
                neighbour, share = np.concatenate((neighbour, neighbour)), np.concatenate((share, share))
            pivot[turn] = _remove(graph, node, ends[:count], above, neighbour[first:], share[first:])
            order[turn], start[turn + 1], turn = node, first + count, turn + 1
        for k in range(left):
            order[turn + k] = waiting[k]
    return _Factor(order, pivot, start, neighbour, share)


@step
def _new_graph(tails: np.ndarray, heads: np.ndarray, weight: np.ndarray, ground: np.ndarray) -> _Graph:
    first, following = np.full(len(ground), -1), np.empty(2 * len(weight), np.int64)
    across, degree = np.empty(2 * len(weight), np.int32), np.zeros(len(ground), np.int64)
    for end in range(2 * len(weight)):
        edge = end // 2
        node, across[end] = (heads[edge], tails[edge]) if end % 2 else (tails[edge], heads[edge])
        if weight[edge] > 0:
            following[end], first[node], degree[node] = first[node], end, degree[node] + 1
    return _Graph(first, following, across, weight.copy(), degree, ground.copy(), np.full(len(ground), -1))


@inner_step
def _gather(graph: _Graph, node: int, ends: np.ndarray) -> int:
    """List one end for each neighbour, lightest first, and merge any others into it. Returns how many."""
    end, count, weight = graph.first[node], 0, graph.weight
    while end >= 0:
        other = graph.across[end]
        if weight[end // 2] > 0 and graph.place[other] < 0:
            graph.place[other], ends[count], count = count, end, count + 1
        elif weight[end // 2] > 0:
            weight[ends[graph.place[other]] // 2] += weight[end // 2]
            weight[end // 2], graph.degree[other] = 0.0, graph.degree[other] - 1
        end = graph.following[end]
    gap = count
    while gap > 1:  # Shell's sort
        gap = 1 + gap // 4
        for k in range(gap, count):
            end, place = ends[k], k
            while place >= gap and weight[ends[place - gap] // 2] > weight[end // 2]:
                ends[place], place = ends[place - gap], place - gap
            ends[place] = end
    return count


@inner_step
def _remove(
    graph: _Graph, node: int, ends: np.ndarray, above: np.ndarray, neighbour: np.ndarray, share: np.ndarray
) -> float:
    """Each edge but the heaviest is turned towards a heavier one's neighbour. Returns the pivot."""
    count, weight, seed = len(ends), graph.weight, node
    above[count] = 0.0
    for k in range(count - 1, -1, -1):
        above[k], neighbour[k] = above[k + 1] + weight[ends[k] // 2], graph.across[ends[k]]
    pivot = above[0] + graph.ground[node]
    for k in range(count):
        end, other = ends[k], neighbour[k]
        share[k], graph.place[other] = weight[end // 2] / pivot, -1
        graph.ground[other] += share[k] * graph.ground[node]
        weight[end // 2] = share[k] * above[k + 1]
        if weight[end // 2] == 0:
            graph.degree[other] -= 1
            continue
        seed = (seed * 1103515245 + 12345) % 2**31
        drawn, chosen = above[k + 1] * (seed / 2**31), count - 1
        while above[chosen] < drawn:
            chosen -= 1
        partner = neighbour[chosen]
        graph.across[end ^ 1], graph.following[end], graph.first[partner] = partner, graph.first[partner], end
        graph.degree[partner] += 1
    return pivot
