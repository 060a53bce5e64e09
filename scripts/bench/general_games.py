"""Markov soccer against OpenSpiel's value iteration, and correlated equilibria against CVXPY."""

import itertools
import sys
import time
from collections.abc import Iterator
from unittest import mock

import cvxpy as cp
import numpy as np
import pyspiel
import torch
from open_spiel.python.algorithms import value_iteration

import torchcert as tc

from .race import Race, Solver, duration, race

_DISCOUNT, _THRESHOLD = 0.9, 1e-2
"""The second is the change in a sweep at which OpenSpiel stops."""


def soccer(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """OpenSpiel has no discount, so its chances are made to add up to that. Both times include reading."""
    yield [
        "states",
        "reading",
        "solving",
        "OpenSpiel",
        "its time / ours",
        "its largest error",
        "our proven error",
    ]
    # OpenSpiel lists the states depth first, and must meet neither the horizon nor Python's limit.
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 10_000))
    game = pyspiel.load_game("markov_soccer", {"horizon": 10**6} | ({"grid": "AO.\n.B."} if quick else {}))
    layer, times = tc.MarkovGame(_DISCOUNT, backend=backend), []
    for _ in range(3):
        start, model = time.perf_counter(), tc.MarkovGame.from_openspiel(game)
        middle, result = time.perf_counter(), layer(*(own.to(device) for own in model)).cpu()
        times.append((time.perf_counter() - start, middle - start))
    start, (ours, reading) = time.perf_counter(), min(times)
    with mock.patch.object(value_iteration._get_future_states, "__defaults__", (_DISCOUNT,)):
        found = value_iteration.value_iteration(game, -1, _THRESHOLD, cyclic_game=True)
    theirs = time.perf_counter() - start
    error = max(abs(found[name] / _DISCOUNT - own) for name, own in zip(model.states, result.values.tolist()))
    spans = map(duration, (reading, ours - reading, theirs))
    yield [f"{len(model.states):,}", *spans, f"{theirs / ours:.0f}", f"{error:.0e}", f"{result.distance:.0e}"]


def correlated(device: str, quick: bool, backend: str) -> Iterator[Race]:
    """Forward only. CVXPY compiles each size once, and is handed the deviations ready made."""
    torch.manual_seed(0)
    for actions in [(3, 3)] if quick else [(3, 3), (8, 8), (4, 4, 4), (3, 3, 3, 3)]:
        for coarse in False, True:
            yield _race(
                torch.randn(len(actions), 4 if quick else 1024, *actions, dtype=torch.float64), coarse, device
            )


def _race(payoffs: torch.Tensor, coarse: bool, device: str) -> Race:
    listed = np.stack([_deviations(own.numpy(), coarse) for own in payoffs.unbind(1)])
    rows, joint = cp.Parameter(listed.shape[1:]), cp.Variable(listed.shape[2])
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(joint))), [rows @ joint <= 0, cp.sum(joint) == 1])

    def theirs(_: float = 0.0, count: int | None = None) -> np.ndarray:
        found = []
        for rows.value in listed[:count]:
            try:
                problem.solve(cp.CLARABEL)
                found.append(joint.value)
            except cp.SolverError:
                found.append(np.ones(joint.size))
        return np.stack(found)

    def ours(_: float = 0.0) -> np.ndarray:
        return (
            tc.CorrelatedEquilibrium(coarse, on_fail="raise")(*payoffs.to(device))
            .joint.flatten(1)
            .cpu()
            .numpy()
        )

    def regret(found: np.ndarray) -> float:
        """Of all but the worst 1%, since Clarabel fails on a few."""
        return float(np.quantile((listed @ found[..., None]).max((1, 2)), 0.99))

    title = f"{' x '.join(map(str, payoffs.shape[2:]))}{', coarse' * coarse}, batch {payoffs.shape[1]}"
    peer = Solver("CVXPY with Clarabel", theirs, warm_up=lambda: theirs(count=1))
    return race(title, Solver("torchcert", ours, warm_up=ours), [peer], regret, 1e-6, all_finish=True)


def _deviations(payoffs: np.ndarray, coarse: bool) -> np.ndarray:
    rows = []
    for player, own in enumerate(payoffs):
        told, count = np.indices(own.shape)[player], own.shape[player]
        gains = [own.take([k], player) - own for k in range(count)]
        rows += (
            gains if coarse else [gains[b] * (told == a) for a, b in itertools.permutations(range(count), 2)]
        )
    return np.stack(rows).reshape(len(rows), -1)
