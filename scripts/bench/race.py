"""Time solvers at equal accuracy: tighten each one's own stopping knob until the referee is satisfied."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch

_ATTEMPTS = 7
_LONGEST_RUN = 90.0


@dataclass
class Solver:
    name: str
    run: Callable[[float], Any]
    """Solves the whole batch with its stopping knob at this value; smaller is more accurate."""
    knob: float | None = None
    """The first value to try, or `None` if the solver has no knob."""
    warm_up: Callable[[], Any] | None = None
    """Compiles the solver, outside the timing."""
    clock: Callable[[], float] | None = None
    """The last run's own account of its time, where that leaves out modelling overhead."""


@dataclass
class Outcome:
    name: str
    seconds: float = math.inf
    error: float = math.inf
    failure: str = ""
    knob: float = 0.0


@dataclass
class Race:
    title: str
    ours: Outcome
    peers: list[Outcome] = field(default_factory=list)

    def best(self, prefix: str = "") -> Outcome:
        entrants = [peer for peer in self.peers if peer.name.startswith(prefix)]
        return min(
            entrants, key=lambda peer: (bool(peer.failure), "slower" not in peer.failure, peer.seconds)
        )

    @property
    def ratio(self) -> float:
        """The best peer's time over ours; a lower bound if every peer was stopped."""
        failed = self.ours.failure or self.best().failure.startswith("failed")
        return math.nan if failed else self.best().seconds / self.ours.seconds


def race(
    title: str,
    ours: Solver,
    peers: list[Solver],
    referee: Callable,
    target: float,
    *,
    all_finish: bool = False,
) -> Race:
    """Unless `all_finish`, a peer is stopped at 1.5 times the best peer so far, 200 times ours, or 8 s."""
    result = Race(title, tune(ours, referee, target, _LONGEST_RUN))
    for peer in peers:
        best = min([p.seconds for p in result.peers if not p.failure], default=math.inf)
        limit = min(1.5 * best + 0.02, 200 * result.ours.seconds, 8.0)
        result.peers.append(tune(peer, referee, target, _LONGEST_RUN if all_finish else limit))
    # The machine's speed drifts, so the two that make the ratio are timed again, turn by turn.
    finalists = [(ours, result.ours)] + [
        pair for pair in zip(peers, result.peers) if pair[1] is result.best()
    ]
    for _ in range(5):
        for solver, outcome in finalists:
            if not outcome.failure and outcome.seconds < 2:
                outcome.seconds = min(outcome.seconds, fastest(solver, outcome.knob, 0.15))
    return result


def tune(solver: Solver, referee: Callable, target: float, limit: float) -> Outcome:
    outcome, knob = Outcome(solver.name), solver.knob or 0.0
    try:
        if solver.warm_up:
            solver.warm_up()
        for _ in range(_ATTEMPTS if solver.knob else 1):
            with deadline(limit):
                outcome.seconds, answer = timed(solver, knob)
            previous, outcome.error, outcome.knob = outcome.error, referee(answer), knob
            if outcome.error <= target:
                if outcome.seconds < 2:
                    outcome.seconds = min(outcome.seconds, fastest(solver, knob, 0.3))
                return outcome
            if not math.isfinite(outcome.error) or (outcome.error == previous and previous > 30 * target):
                break
            knob *= min(0.8, max(0.95 * target / outcome.error, 0.02))
        outcome.failure = f"failed (error {outcome.error:.0e})"
    except TimeoutError:
        outcome.seconds, outcome.failure = limit, f"slower (over {duration(limit)})"
    except Exception as error:  # a peer's crash is a result
        outcome.failure = f"failed ({type(error).__name__})"
    return outcome


def timed(solver: Solver, knob: float) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = solver.run(knob)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return solver.clock() if solver.clock else time.perf_counter() - start, answer


def fastest(solver: Solver, knob: float, budget: float) -> float:
    time.sleep(0.1)  # the last library's idle threads stop spinning
    times = [timed(solver, knob)[0]]
    while sum(times) < budget:
        times.append(timed(solver, knob)[0])
    return min(times)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    def expire(*_: Any) -> None:
        raise TimeoutError

    previous = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
