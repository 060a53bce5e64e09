"""The races on game trees."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyspiel
import torch
from numba import njit
from scipy import optimize, sparse

import torchcert as tc

from .race import Race, Solver, duration, race

_TARGET, _EXACT = 1e-4, 1e-7
_NAMES = {
    "Kuhn": "kuhn_poker",
    "Leduc": "leduc_poker",
    "liar's dice, 4 sides": "liars_dice(dice_sides=4)",
    "liar's dice, 5 sides": "liars_dice(dice_sides=5)",
    "liar's dice, 6 sides": "liars_dice",
}


class Side(NamedTuple):
    starts: np.ndarray
    parents: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, side: Any) -> "Side":
        starts = 1 + np.searchsorted(side.owners.numpy(), np.arange(len(side.parents) + 1))
        return cls(*(own.astype(np.uint32) for own in (starts, side.parents.numpy(), side.places.numpy())))

    def constraints(self) -> sparse.csr_array:
        sets = np.arange(1, len(self.starts))
        rows = np.concatenate([[0], np.repeat(sets, np.diff(self.starts)), sets])
        columns = np.concatenate([np.arange(self.starts[-1]), self.parents])
        return sparse.csr_array(
            (np.where(np.arange(len(rows)) < self.starts[-1], 1.0, -1.0), (rows, columns))
        )


def nash(device: str, quick: bool, backend: str) -> Iterator[Race]:
    """A batch has noise of 0.1 on every payoff."""
    small = list(_NAMES)[:3]
    cases = [*((title, 1) for title in (*small, "liar's dice, 6 sides")), *((title, 256) for title in small)]
    for title, size in [("Kuhn", 1), ("Kuhn", 4)] if quick else cases:
        yield _race(title, size, device, backend, _TARGET)


def exact(device: str, quick: bool, backend: str) -> Iterator[Race]:
    """At the default `tol`, which only HiGHS can match."""
    sizes = {"Kuhn": 256, "Leduc": 32, "liar's dice, 4 sides": 32}
    cases = [*((title, 1) for title in (*sizes, "liar's dice, 5 sides")), *sizes.items()]
    for title, size in [("Kuhn", 4)] if quick else cases:
        yield _race(title, size, device, backend, None)


def _race(title: str, size: int, device: str, backend: str, tol: float | None) -> Race:
    tree = tc.GameTree.from_openspiel(_NAMES[title])
    rows, cols = map(Side.of, tree._sides)
    noise = np.random.default_rng(0).normal(size=(size, len(tree.payoffs))) * 0.1 * (size > 1)
    payoffs = tree.payoffs + torch.from_numpy(noise)
    entries = (tree.chance * payoffs).numpy()

    def ours(knob: float) -> Any:
        result = tc.ExtensiveGame(tree, tol=knob or None, backend=backend)(payoffs.to(device))
        return zip(result.row.cpu().numpy(), result.col.cpu().numpy())

    def each(solve: Callable[[np.ndarray], Any]) -> list:
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            return list(pool.map(solve, entries))

    def referee(answer: Any) -> float:
        return max(_gap(rows, cols, own, *plans) for own, plans in zip(entries, answer))

    simplex_and_barrier = [
        Solver(f"HiGHS {way}", lambda _, way=way: each(lambda own: _highs(rows, cols, own, way)))
        for way in ("ds", "ipm")
    ]
    regrets = Solver(
        "PCFR+",
        lambda knob: each(lambda own: _predictive_cfr(rows, cols, own, knob)),
        0.99 * _TARGET,
        warm_up=lambda: _predictive_cfr(rows, cols, entries[0], 1.0),
    )
    kuhn = tc.GameTree.from_openspiel("kuhn_poker")
    warm_up = tc.ExtensiveGame(kuhn, tol=tol, backend=backend).to(device)
    return race(
        f"{title}, {size}",
        Solver("torchcert", ours, tol, warm_up),
        [*simplex_and_barrier, *([regrets] if tol else [])],
        referee,
        tol or _EXACT,
        all_finish=True,
    )


def openspiel(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """Its CFR+ in C++, less the time of its `nash_conv`; and the products of a quantal equilibrium."""
    yield [
        "game",
        "Nash to 1e-4",
        "OpenSpiel's CFR+",
        "its time / ours",
        "products to 1e-8 at temperature 0.1",
        "at 0.01",
    ]
    for title in list(_NAMES)[: 1 if quick else 3]:
        game = pyspiel.load_game(_NAMES[title])
        tree, solver, theirs, steps = tc.GameTree.from_openspiel(game), pyspiel.CFRPlusSolver(game), 0.0, 0
        while not steps or pyspiel.nash_conv(game, solver.average_policy()) > _TARGET:
            start = time.perf_counter()
            for _ in range(more := 1 + steps // 50):
                solver.evaluate_and_update_policy()
            theirs, steps = theirs + time.perf_counter() - start, steps + more
        layer, times = tc.ExtensiveGame(tree, tol=_TARGET, backend=backend).to(device), []
        for _ in range(4):
            start = time.perf_counter()
            table = tree.policy(layer())
            times.append(time.perf_counter() - start)
        assert pyspiel.nash_conv(game, {name: list(own.items()) for name, own in table.items()}) <= _TARGET
        counts = [
            2 * int(tc.ExtensiveGame(tree, t, tol=1e-8, backend=backend)().iterations) + 5
            for t in (0.1, 0.01)
        ]
        yield [title, duration(min(times)), duration(theirs), f"{theirs / min(times):.0f}", *map(str, counts)]


def _highs(rows: Side, cols: Side, entries: np.ndarray, way: str) -> tuple[np.ndarray, np.ndarray]:
    first, second = rows.constraints(), cols.constraints()
    (sets, n), (values, m) = first.shape, second.shape
    found = optimize.linprog(
        -np.eye(1, n + values, n)[0],
        sparse.hstack([sparse.csr_array((-entries, (cols.places, rows.places)), shape=(m, n)), second.T]),
        np.zeros(m),
        sparse.hstack([first, sparse.csr_array((sets, values))]),
        np.eye(1, sets)[0],
        np.array([(0, np.inf)] * n + [(-np.inf, np.inf)] * values),
        method=f"highs-{way}",
    )
    return found.x[:n], -found.ineqlin.marginals


@njit(nogil=True)
def _gains(own: Side, other: Side, entries: np.ndarray, plan: np.ndarray, sign: float) -> np.ndarray:
    gains = np.zeros(own.starts[-1])
    for leaf in range(len(entries)):
        gains[own.places[leaf]] += sign * entries[leaf] * plan[other.places[leaf]]
    return gains


@njit(nogil=True)
def _gap(rows: Side, cols: Side, entries: np.ndarray, row: np.ndarray, col: np.ndarray) -> float:
    gap = 0.0
    for side, gains in (
        (rows, _gains(rows, cols, entries, col, 1.0)),
        (cols, _gains(cols, rows, entries, row, -1.0)),
    ):
        for k in range(len(side.parents) - 1, -1, -1):
            gains[side.parents[k]] += gains[side.starts[k] : side.starts[k + 1]].max()
        gap += gains[0]
    return gap


@njit(nogil=True, error_model="numpy")
def _update(side: Side, gains: np.ndarray, state: np.ndarray, share: float) -> None:
    """The rows of `state` are the regrets, the policy, the plan and its average."""
    regrets, policy, plan, average = state[0], state[1], state[2], state[3]
    predicted = gains.copy()
    for k in range(len(side.parents) - 1, -1, -1):
        actions, value, guess, mass, forecast = range(side.starts[k], side.starts[k + 1]), 0.0, 0.0, 0.0, 0.0
        for s in actions:
            value, guess = value + policy[s] * gains[s], guess + policy[s] * predicted[s]
        for s in actions:
            regrets[s] = max(regrets[s] + gains[s] - value, 0.0)
            policy[s] = max(regrets[s] + predicted[s] - guess, 0.0) + 1e-100
            mass += policy[s]
        for s in actions:
            policy[s] /= mass
            forecast += policy[s] * predicted[s]
        gains[side.parents[k]] += value
        predicted[side.parents[k]] += forecast
    for k in range(len(side.parents)):
        for s in range(side.starts[k], side.starts[k + 1]):
            plan[s] = plan[side.parents[k]] * policy[s]
            average[s] += share * (plan[s] - average[s])


@njit(nogil=True)
def _predictive_cfr(rows: Side, cols: Side, entries: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Alternating updates and quadratic averaging. It ends on the average or the last plans."""
    row, col = np.zeros((4, rows.starts[-1])), np.zeros((4, cols.starts[-1]))
    for side, state in ((rows, row), (cols, col)):
        state[:, 0] = 1.0
        _update(side, np.zeros(state.shape[1]), state, 1.0)
    for step in range(1, 200_000):
        share = 6 * step / ((step + 1) * (2 * step + 1))
        _update(rows, _gains(rows, cols, entries, col[2], 1.0), row, share)
        _update(cols, _gains(cols, rows, entries, row[2], -1.0), col, share)
        if step % 20 == 0:
            for k in (2, 3):
                if _gap(rows, cols, entries, row[k], col[k]) <= tol:
                    return row[k], col[k]
    return row[3], col[3]
