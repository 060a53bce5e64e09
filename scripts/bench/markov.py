"""Markov soccer, against OpenSpiel's value iteration."""

import time
from collections.abc import Iterator
from unittest import mock

import pyspiel
from open_spiel.python.algorithms import value_iteration

import torchcert as tc

from .race import duration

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
    game = pyspiel.load_game("markov_soccer", {"grid": "AO.\n.B."} if quick else {})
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
