"""The strongly connected components of a directed graph, by Tarjan's algorithm."""

import numpy as np

from ..compiling import entry


@entry
def strong_components(tails: np.ndarray, heads: np.ndarray, nodes: int) -> np.ndarray:
    """A node of each node's component."""
    first, following = np.full(nodes, -1), np.full(len(tails), -1)
    for arc in range(len(tails)):
        following[arc], first[tails[arc]] = first[tails[arc]], arc
    component, entered, lowest = np.full(nodes, -1), np.full(nodes, -1), np.full(nodes, -1)
    caller, below, top, time = np.full(nodes, -1), np.full(nodes, -1), -1, 0
    for start in range(nodes):
        node = start if entered[start] < 0 else -1
        while node >= 0:
            if entered[node] < 0:
                entered[node], lowest[node], below[node], top, time = time, time, top, node, time + 1
            arc = first[node]
            if arc < 0:
                while lowest[node] == entered[node] and component[node] < 0:
                    component[top], top = node, below[top]
                node = caller[node]
            elif entered[heads[arc]] < 0:  # the arc is looked at again on the way back
                caller[heads[arc]], node = node, heads[arc]
            else:
                if component[heads[arc]] < 0:
                    lowest[node] = min(lowest[node], lowest[heads[arc]])
                first[node] = following[arc]
    return component
