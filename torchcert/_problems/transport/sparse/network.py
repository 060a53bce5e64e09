"""One instance with a fixed mass, on the host: make its plan feasible to rounding, and prove that enough.

With forbidden pairs the optimum jumps to infinity at the edge of feasibility. So an allowance for rounding
needs a proof that an exactly feasible plan lies near. docs/proofs.md has the argument.
"""

from typing import NamedTuple

import numpy as np

from ...._core.numerics import UNIT
from ...._core.tuning import NEGLIGIBLE_WEIGHT
from ...._kernels.graphs.forests import Rooted, path_sums, spanning_forest, subtree_sums
from ...._kernels.graphs.laplacian import Laplacian
from ...._kernels.graphs.strong import strong_components

_ROUNDED = 16 * UNIT
"""Of the mass. A plan that misplaces no more is not worth repairing."""
_MOST_REPAIRS, _MOST_CUTS = 16, 8
_DAMPING = 1e-14
"""It keeps rounding from driving mass across links that next to none crosses."""
_LEAST_FACTOR = 1e-4
"""An entry keeps so much of itself in one repair, since one that is 0 could not come back."""
_SEED = 1e-20
"""Of its lighter point's weight: what an entry gets, if some point has none with mass."""
_LIGHT_ERROR, _SWEEPS = 1e-3, 2


class Network(NamedTuple):
    """A balanced problem. Rows are the nodes below `n`, and each arc is a row and a column's node."""

    n: int
    tails: np.ndarray
    heads: np.ndarray
    weight: np.ndarray
    """As given. The columns' are rescaled to the rows' mass in each block."""
    block: np.ndarray
    total: float | None = None
    """Of a partial plan. The first row and the last column are then those that take the mass that stays."""

    def sums(self, flow: np.ndarray) -> np.ndarray:
        return _sums(self.tails, flow, len(self.weight)) + _sums(self.heads, flow, len(self.weight))

    def targets(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's sum, and a bound on the rounding of that and of `sums`."""
        n, weight, nodes = self.n, self.weight.copy(), len(self.weight)
        supply, demand = _sums(self.block[:n], weight[:n], nodes), _sums(self.block[n:], weight[n:], nodes)
        if self.total is None:
            weight[n:] *= (supply / np.where(demand > 0, demand, 1.0))[self.block[n:]]
            return weight, 12 * UNIT * weight
        weight[0], weight[-1] = max(demand[0] - self.total, 0.0), max(supply[0] - self.total, 0.0)
        error = 4 * UNIT * weight
        error[0] = error[-1] = 12 * UNIT * (supply[0] + demand[0])
        return weight, error

    def balances(self, group: np.ndarray) -> bool:
        """Whether each of these groups, which lie within blocks, has exactly as much supply as demand."""
        n, nodes, sides = self.n, len(self.weight), np.split(self.weight, [self.n])
        if self.total is None and all(((own == own.max()) | (own == 0)).all() for own in sides):
            supply, demand = (
                (self.weight > 0).astype(np.int64),
                (self.weight > 0).astype(np.int64),
            )  # counts will do
        else:
            whole = _integers(np.append(self.weight, self.total or 0.0))
            supply, demand, total = whole[:-1].copy(), whole[:-1].copy(), whole[-1]
        supply[n:], demand[:n] = 0, 0
        if self.total is not None:
            total = min(total, supply.sum(), demand.sum())
            supply[0], demand[-1] = demand.sum() - total, supply.sum() - total
        block = np.zeros(nodes, np.int64)
        block[group[self.weight > 0]] = self.block[self.weight > 0]
        ours, theirs = (_exact_sums(group, own) for own in (supply, demand))
        rows, columns = (_exact_sums(block, own)[block] for own in (ours, theirs))
        return bool((ours * columns == theirs * rows).all())


class Proof(NamedTuple):
    """An exactly feasible plan differs by at most `changed` in all, on entries with flow or ordinary ones."""

    changed: float
    is_rounded: bool
    """Whether the plan's own sums are right to rounding."""


def repaired(network: Network, flow: np.ndarray, is_ordinary: np.ndarray) -> np.ndarray:
    """By Newton's steps on the marginals, each of which changes the entries in proportion to themselves."""
    target, tails, heads = network.targets()[0], network.tails, network.heads
    sign, rounded = np.where(np.arange(len(target)) < network.n, 1.0, -1.0), _ROUNDED * target.sum()
    if not network.sums(flow)[target > 0].all():
        flow = np.maximum(flow, _SEED * np.minimum(target[tails], target[heads]) * is_ordinary)
    best, least, has_moved = flow, np.inf, True
    for turn in range(_MOST_REPAIRS):
        flow, missing = _with_light_points(network, flow, target)
        misplaced, astray = np.abs(missing).sum(), np.count_nonzero(np.abs(missing) > _LIGHT_ERROR * target)
        error = max(misplaced, rounded) * (1 + astray)
        if not error < (0.9 if turn > 3 else 4) * least:
            break
        if error < least:
            best, least = flow, error
        if error <= rounded:
            break
        if has_moved:
            graph, weight = Laplacian(tails, heads, flow, _DAMPING * target), flow
        shift = graph.solve(sign * missing, np.clip(rounded / misplaced / 8, 1e-7, 1e-3 if astray else 1.0))
        flow = np.maximum(flow + weight * (shift[tails] - shift[heads]), _LEAST_FACTOR * flow)
        has_moved = bool((np.abs(flow - weight) > weight / 4).any())
    return best


def _with_light_points(
    network: Network, flow: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scale the sums that the search cannot see to their targets. Also returns what every sum then lacks."""
    is_light, sums = (target > 0) & (target < NEGLIGIBLE_WEIGHT * target.sum()), network.sums(flow)
    for ends in (network.heads, network.tails) * _SWEEPS:
        is_off = is_light & (np.abs(target - sums) > _LIGHT_ERROR * target) & (sums > 0)
        if not is_off.any():
            break
        flow = flow * np.where(is_off, target / sums, 1.0)[ends]
        sums = network.sums(flow)
    return flow, target - sums


def prove(network: Network, flow: np.ndarray, is_ordinary: np.ndarray) -> Proof:
    """`changed` is infinite if it finds no proof."""
    (target, rounding), nodes = network.targets(), len(network.weight)
    used = np.flatnonzero(flow)
    used = used[np.argsort(-flow[used])]
    own, flow = network._replace(tails=network.tails[used], heads=network.heads[used]), flow[used]
    dropped, error = 0.0, np.abs(target - own.sums(flow)) + rounding
    is_rounded = bool(error.sum() <= (nodes + 40) * UNIT * target.sum())
    for _ in range(_MOST_CUTS):
        forest = spanning_forest(own.tails, own.heads, np.flatnonzero(flow), target)
        capacity = np.append(flow, 0.0)[forest.link] / 2
        carried = subtree_sums(forest, error, capacity)
        is_top = ~(carried < capacity)
        tree = _cut(forest, is_top)
        is_crossing = (tree.root[own.tails] != tree.root[own.heads]) & (flow > 0)
        if not is_crossing.any():
            break
        dropped, flow = dropped + flow[is_crossing].sum(), flow * ~is_crossing
        error = np.abs(target - own.sums(flow)) + rounding
    else:
        return Proof(np.inf, is_rounded)
    changed, is_live = dropped + carried.sum(), target > 0
    trees, blocks = (np.count_nonzero(np.bincount(own[is_live])) for own in (tree.root, network.block))
    if (trees == blocks and network.total is None) or network.balances(tree.root):
        return Proof(1.01 * changed, is_rounded)
    excess = carried[is_top].sum()
    is_sturdy = path_sums(tree, 1.0 * (~is_top & (capacity <= excess))) == 0
    is_usable = is_ordinary & is_sturdy[network.tails] & is_sturdy[network.heads]
    groups = strong_components(
        tree.root[network.tails[is_usable]], tree.root[network.heads[is_usable]], nodes
    )
    return Proof(
        1.01 * (changed + nodes * excess) if network.balances(groups[tree.root]) else np.inf, is_rounded
    )


def _cut(forest: Rooted, is_top: np.ndarray) -> Rooted:
    cut = forest._replace(parent=np.where(is_top, -1, forest.parent))
    return cut._replace(root=path_sums(cut, np.arange(len(is_top), dtype=float) * is_top).astype(np.int64))


def _sums(places: np.ndarray, terms: np.ndarray, length: int) -> np.ndarray:
    """Of terms that are not negative, to two roundings: their leading bits add up exactly."""
    rough = np.bincount(places, terms, length)
    ceiling = np.ldexp(2.0, np.frexp(rough)[1])[places]
    leading = (terms + ceiling) - ceiling
    return np.bincount(places, leading, length) + np.bincount(places, terms - leading, length)


def _integers(numbers: np.ndarray) -> np.ndarray:
    """Python's, in a common unit."""
    fractions, exponents = np.frexp(numbers)
    shifts = (exponents - exponents[numbers > 0].min()).clip(min=0)
    return np.ldexp(fractions, 53).astype(np.int64).astype(object) << shifts.astype(object)


def _exact_sums(places: np.ndarray, terms: np.ndarray) -> np.ndarray:
    sums = np.zeros_like(terms)
    np.add.at(sums, places, terms)
    return sums
