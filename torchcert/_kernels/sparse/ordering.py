"""An order of elimination by approximate minimum degree (Amestoy, Davis and Duff, 1996).

An eliminated node becomes an element: the clique of its neighbours, kept as one list.
"""

import heapq

import numpy as np

from ..compiling import entry

_NODE, _ELEMENT, _GONE = 0, 1, 2


@entry
def minimum_degree(starts: np.ndarray, links: np.ndarray, most: int) -> np.ndarray:
    """`links` lists each node's neighbours, and is overwritten. Beyond `most` fill the order is empty."""
    size = len(starts) - 1
    ends, degrees = starts[1:].copy(), starts[1:] - starts[:-1]
    is_dense = degrees > 16 + 10 * np.sqrt(size)  # these go last, or each step would walk their lists
    states = np.where(is_dense, _GONE, _NODE)
    members, firsts, counts = np.empty(4 * size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64)
    seen, outside, order = np.full(size, -1), np.zeros(size, np.int64), np.empty(size, np.int64)
    queue = [degrees[node] * size + node for node in range(size)]
    heapq.heapify(queue)
    done, filled = 0, 0
    while queue:
        degree, pivot = divmod(heapq.heappop(queue), size)
        if states[pivot] != _NODE or degree != degrees[pivot]:
            continue
        if filled > most:
            return order[:0]
        if filled + size > len(members):
            members = np.concatenate((members, members))
        order[done], states[pivot], firsts[pivot], done = pivot, _ELEMENT, filled, done + 1
        for k in range(starts[pivot], ends[pivot]):
            other = links[k]
            nodes = links[k : k + 1]
            if states[other] == _ELEMENT:
                nodes, states[other] = members[firsts[other] : firsts[other] + counts[other]], _GONE
            for node in nodes:
                if states[node] == _NODE and seen[node] != pivot:
                    members[filled], seen[node], filled = node, pivot, filled + 1
        clique = members[firsts[pivot] : filled]
        counts[pivot] = len(clique)
        for node in clique:  # how much of each neighbouring element lies outside the new one
            for other in links[starts[node] : ends[node]]:
                if states[other] == _ELEMENT and other != pivot:
                    outside[other] = (outside[other] if seen[other] == pivot else counts[other]) - 1
                    seen[other] = pivot
        for node in clique:  # it loses the pivot or an element of the pivot's, which leaves room for the new
            kept, degree = starts[node], len(clique) - 1
            for other in links[starts[node] : ends[node]]:
                is_element = states[other] == _ELEMENT and other != pivot
                if is_element or (states[other] == _NODE and seen[other] != pivot):
                    links[kept], kept = other, kept + 1
                    degree += outside[other] if is_element else 1
            links[kept], ends[node], degrees[node] = pivot, kept + 1, min(degree, size - done)
            heapq.heappush(queue, degrees[node] * size + node)
    order[done:] = np.nonzero(is_dense)[0]
    return order
