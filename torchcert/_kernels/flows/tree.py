"""The basis of the network simplex method: a spanning tree, threaded in preorder.

Its root is one more node, after the columns. Mass flows from rows to columns, and the root stands in for
either, so the arc between a node and its parent leads up from a row, and down to a column.
"""

from typing import NamedTuple

import numpy as np

from ..compiling import inner_step, step


class Tree(NamedTuple):
    parent: np.ndarray
    after: np.ndarray
    before: np.ndarray
    """The neighbours in preorder."""
    last: np.ndarray
    size: np.ndarray
    """The last node of each subtree, and how many it has."""
    flow: np.ndarray
    cost: np.ndarray
    """Of the arc to the parent."""


@step
def new_star(nodes: int) -> Tree:
    """Every node hangs from the root."""
    links = np.empty((5, nodes + 1), np.int32)
    tree = Tree(links[0], links[1], links[2], links[3], links[4], np.zeros(nodes + 1), np.zeros(nodes + 1))
    for node in range(nodes + 1):
        tree.parent[node], tree.last[node], tree.size[node] = nodes, node, 1
        _link(tree, node, (node + 1) % (nodes + 1))
    tree.parent[nodes], tree.last[nodes], tree.size[nodes] = -1, nodes - 1, nodes + 1
    return tree


@inner_step
def regraft(tree: Tree, cut: int, inner: int, outer: int, apex: int, flow: float, cost: float) -> None:
    """Hang the subtree of `cut` from `outer` by its node `inner`. `apex` is above both of its places."""
    size, ahead, end = tree.size[cut], tree.before[cut], tree.last[cut]
    beyond = tree.after[end]
    _set_last(tree, tree.parent[cut], end, ahead)
    _add_size(tree, tree.parent[cut], apex, -size)
    _add_size(tree, outer, apex, size)
    end = _thread_from(tree, inner, cut)
    _link(tree, ahead, beyond)
    node, above, below = inner, outer, 0
    while above != cut:  # the path from `inner` to `cut` turns round
        following = tree.parent[node]
        flow, tree.flow[node] = tree.flow[node], flow
        cost, tree.cost[node] = tree.cost[node], cost
        below, tree.size[node] = tree.size[node], size - below
        tree.parent[node], tree.last[node] = above, end
        above, node = node, following
    _link(tree, end, tree.after[outer])
    _link(tree, outer, inner)
    _set_last(tree, outer, outer, end)


@inner_step
def _thread_from(tree: Tree, inner: int, top: int) -> int:
    """Thread the subtree of `top` from `inner`: each ancestor follows with what is left of its own."""
    node, ahead, end = inner, tree.before[inner], tree.last[inner]
    last, beyond = end, tree.after[end]
    while node != top:
        node = tree.parent[node]
        earlier = tree.before[node]
        _link(tree, end, node)
        end, ahead = ahead, earlier
        if tree.last[node] != last:
            _link(tree, end, beyond)
            end = last = tree.last[node]
            beyond = tree.after[last]
    return end


@inner_step
def _link(tree: Tree, first: int, second: int) -> None:
    tree.after[first], tree.before[second] = second, first


@inner_step
def _set_last(tree: Tree, node: int, old: int, new: int) -> None:
    while node >= 0 and tree.last[node] == old:
        tree.last[node] = new
        node = tree.parent[node]


@inner_step
def _add_size(tree: Tree, node: int, apex: int, change: int) -> None:
    while node != apex:
        tree.size[node] += change
        node = tree.parent[node]
