"""Exact transport on a cost that is not stored: solve on a few arcs, price all pairs, and repeat."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ..._core.progress import note_steps
from ..compiling import COMPILED
from ..interrupts import interruptibly
from . import elastic, network
from .arcs import Arcs, Shortlists, cheapest_only, end_pricing, price_arcs, price_band, start_pricing
from .forest import Edges
from .matching import match
from .nearest import list_nearest

_Found = TypeVar("_Found")
_NO_ARCS = Arcs(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))


@dataclass(frozen=True)
class Pricing(ABC):
    """One instance's cost."""

    n: int
    dearest: float
    """No finite cost is larger in absolute value."""

    @abstractmethod
    def offer(self, lists: Shortlists, price: np.ndarray) -> None:
        """To each node, at least the partners that would end on its list."""

    def offer_some(self, lists: Shortlists, price: np.ndarray, turn: int) -> None:
        """To at least one side, which shows whether any arc is missing."""
        self.offer(lists, price)

    def extended(self, arcs: Arcs, price: np.ndarray, turn: int) -> Arcs:
        lists = start_pricing(price, self.n, turn == 0)
        if turn:
            self.offer_some(lists, price, turn)
        else:
            self.offer(lists, price)
        return end_pricing(arcs, lists, price, self.n)

    def answers(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' best potentials against `g`, and the columns' against `f`."""
        lists = cheapest_only(len(f) + len(g))
        self.offer(lists, np.concatenate([f, -g]))
        return lists.rank[: self.n, 0], lists.rank[self.n :, 0]

    def first_prices(self, weight: np.ndarray, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        price = np.nan_to_num(np.concatenate([f, -g]), nan=0.0, posinf=0.0, neginf=0.0)
        return np.where(weight > 0, price, np.where(np.arange(len(price)) < self.n, -np.inf, np.inf))


@dataclass(frozen=True)
class ByTree(Pricing):
    """Two clouds, each in the order of `spatial_order`."""

    x: np.ndarray
    y: np.ndarray
    is_root: bool

    def offer(self, lists: Shortlists, price: np.ndarray) -> None:
        n, x, y = self.n, self.x, self.y
        _heard(list_nearest, len(price), x, 0, y, n, price[n:], self.is_root, lists)
        _heard(list_nearest, len(price), y, n, x, 0, -price[:n], self.is_root, lists)

    def offer_some(self, lists: Shortlists, price: np.ndarray, turn: int) -> None:
        n, x, y = self.n, self.x, self.y
        side = (x, 0, y, n, price[n:]) if turn % 2 else (y, n, x, 0, -price[:n])
        _heard(list_nearest, len(price), *side, self.is_root, lists)


@dataclass(frozen=True)
class ByBands(Pricing):
    bands: Callable[[], Iterator[tuple[int, np.ndarray]]]
    """Each band's first row, and its costs."""

    def offer(self, lists: Shortlists, price: np.ndarray) -> None:
        for top, cost in self.bands():
            price_band(lists, cost, top, price)


@dataclass(frozen=True)
class ByList(Pricing):
    arcs: Arcs

    def offer(self, lists: Shortlists, price: np.ndarray) -> None:
        price_arcs(lists, self.arcs, price)


@dataclass(frozen=True)
class WithSlack(Pricing):
    """With a first row and a last column that every other point can reach for nothing."""

    inner: Pricing

    def offer(self, lists: Shortlists, price: np.ndarray) -> None:
        own, last = Shortlists(*(field[1:-1] for field in lists)), len(price) - 1
        self.inner.offer(own, price[1:-1])
        own.partner[own.partner >= 0] += 1
        nodes = np.arange(1, last, dtype=np.int32)
        is_row = nodes < self.n
        price_arcs(
            lists, Arcs(nodes * is_row, np.where(is_row, np.int32(last), nodes), np.zeros(len(nodes))), price
        )


def solve_balanced(cost: Pricing, weight: np.ndarray, f: np.ndarray, g: np.ndarray, edges: Edges) -> int:
    """From the guesses `f` and `g`. Improves `g`, writes the vertex, and returns the pivots."""
    if isinstance(cost, ByList) and (paths := _match(cost, weight, g, edges)):
        return paths
    state, arcs, pivots = network.new_network(cost.n, weight, cost.first_prices(weight, f, g)), _NO_ARCS, 0
    for turn in range(network.MOST_ROUNDS):
        arcs = cost.extended(arcs, state.price[:-1], turn)
        taken, is_done = _heard(network.improve, len(weight), state, arcs, cost.dearest)
        pivots += taken
        note_steps(taken)
        if is_done:
            break
    g[:] = -state.price[cost.n : -1]
    network.write_vertex(state, edges)
    return pivots


def _match(cost: ByList, weight: np.ndarray, g: np.ndarray, edges: Edges) -> int:
    """The augmenting paths, or 0 unless the weights are all equal and the points can be matched."""
    n, live, own = cost.n, weight[weight > 0], g.copy()
    count = np.count_nonzero(weight[:n])
    is_even = 2 * count == len(live) and np.ptp(live) <= 2.0**-50 * live[0]
    if not (is_even and _heard(match, len(weight), n, weight, cost.arcs, own, edges.column)):
        return 0
    g[:], edges.row[:n], edges.flow[:n] = own, np.arange(n), weight[:n]
    note_steps(int(count))
    return int(count)


def solve_elastic(cost: Pricing, sides: np.ndarray, f: np.ndarray, g: np.ndarray, edges: Edges) -> int:
    price = cost.first_prices(sides[0], f, g)
    arcs, pivots = cost.extended(_NO_ARCS, price, 0), 1
    least = float(arcs.cost.min(initial=np.inf))
    active = _heard(elastic.new_active_set, len(price), cost.n, sides, least, edges, arcs, price)
    for turn in range(1, elastic.MOST_ROUNDS):
        arcs = cost.extended(arcs, price, turn)
        taken = _heard(elastic.optimise, len(price), active, arcs, price)
        pivots += taken
        note_steps(taken)
        if taken == 0:
            break
    g[:] = -price[cost.n :]
    return pivots


def _heard(kernel: Callable[..., _Found], nodes: int, *arguments: object) -> _Found:
    return interruptibly(partial(np.errstate(all="ignore")(kernel), *arguments), COMPILED * nodes**2)
