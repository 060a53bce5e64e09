"""The driver: solvers propose candidates, and the problem's one certifier decides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self

import torch
from torch import Tensor

from .._core.batch import choose, take
from .._core.progress import note_gap, note_steps
from .._core.records import map_tensors
from .._core.settings import Settings
from ..status import Status
from .certificate import Certificate, Outcome, Solution, close
from .history import Check, milestones
from .search import Attempt, MethodSearch, Search, run_search

FIRST_BUDGET = 500
"""The steps after which a long search pauses, so that infeasibility shows and `retry` can polish."""

_MOST_IDLE_ATTEMPTS = 40
"""Retries that take no step count against no budget, so only this many are made."""


class Miss(NamedTuple):
    """How the certificates of an attempt came out, for instances that missed `tol`."""

    gap: Tensor
    allowance: Tensor
    tol: Tensor
    inaccurate: Tensor
    """Whether the solution is too far off, whatever its gap."""
    spent: Tensor


class Retry(NamedTuple, Generic[Attempt]):
    problem: "Problem[Attempt, Any]"
    attempt: Attempt
    exhausted: Tensor
    """The instances on which rounding leaves nothing to gain."""
    finishing_steps: Tensor | int = 0
    """Those that have gone into the attempt."""


@dataclass(frozen=True)
class Problem(ABC, Generic[Attempt, Solution]):
    """A batch of instances that take the same route through the solver."""

    settings: Settings
    tol: Tensor

    def first_budget(self) -> int:
        return FIRST_BUDGET

    def steps_taken(self) -> Tensor | None:
        """By a kernel that has handed the instances over. They count against the first budget."""
        return None

    @abstractmethod
    def first_attempt(self) -> Attempt: ...

    @abstractmethod
    def method_search(self, attempt: Attempt) -> MethodSearch[Attempt]:
        """The search that steps the chosen method."""

    def search(self, attempt: Attempt) -> Search[Attempt]:
        return self.method_search(attempt)

    def fused(self, attempt: Attempt, budget: Tensor) -> tuple[Attempt, Tensor] | None:
        """What `run_search` returns, from a kernel; `None` where no kernel applies."""
        return None

    def searches_by_finishing(self, attempt: Attempt) -> bool:
        """Whether `search` takes finishing steps, and not the method's."""
        return False

    def resume(self, attempt: Attempt, spent: Tensor) -> Attempt | None:
        """The attempt with which the search should simply go on, if a certificate would tell nothing yet."""
        return None

    @abstractmethod
    def certify(self, attempt: Attempt) -> Certificate[Solution]: ...

    def watch(self, attempt: Attempt) -> Certificate[Solution]:
        """The certificate of a search under way, for the history."""
        return self.certify(attempt)

    def settle(self, attempt: Attempt) -> Certificate[Solution]:
        """The certificate at the end of an attempt, after any exact finishing."""
        return self.certify(attempt)

    @abstractmethod
    def certify_candidate(self) -> Certificate[Solution]:
        """The certificate of the caller's own candidate."""

    @abstractmethod
    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        """A harder attempt, on this problem or on a copy that is solved with more care."""

    def conclude(self, outcome: Outcome[Solution]) -> Outcome[Solution]:
        """Complete the outcome, once the driver is done with every instance."""
        return outcome

    def select(self, index: Tensor) -> Self:
        return self if len(index) == len(self.tol) else take(self, index)


class _Pending(NamedTuple, Generic[Attempt]):
    """The instances that are still being worked on."""

    positions: Tensor
    spent: Tensor
    finishing_steps: Tensor
    best: Attempt
    """The candidates with the least gaps so far. They take far less memory than their solutions."""
    least_gap: Tensor | None

    def finished_by(self, steps: Tensor | int) -> "_Pending[Attempt]":
        is_none = isinstance(steps, int) and steps == 0
        return self if is_none else self._replace(finishing_steps=self.finishing_steps + steps)

    def noting(self, attempt: Attempt, gap: Tensor) -> "_Pending[Attempt]":
        if self.least_gap is None:
            return self._replace(best=attempt, least_gap=gap)
        best = choose(gap <= self.least_gap, attempt, self.best)
        return self._replace(best=best, least_gap=torch.minimum(gap, self.least_gap))


def solve(problem: Problem[Attempt, Solution], log: list[Check] | None = None) -> Outcome[Solution]:
    """Run attempts until every instance is certified, out of steps, or at the limit of its precision."""
    attempt, max_iter = problem.first_attempt(), problem.settings.max_iter
    positions, taken = torch.arange(len(problem.tol), device=problem.tol.device), problem.steps_taken()
    head_start: Tensor | int = 0 if taken is None else taken
    none = torch.zeros_like(positions)
    pending = _Pending(positions, none if taken is None else taken, none, attempt, None)
    budget, idle = problem.first_budget() if problem.settings.adaptive else max_iter, 0
    whole: Outcome[Solution] | None = None
    while True:
        is_finishing = problem.searches_by_finishing(attempt)
        attempt, steps = _propose(problem, attempt, pending, budget - head_start, log)
        pending = pending._replace(spent=pending.spent + steps).finished_by(steps if is_finishing else 0)
        head_start = 0
        resumed = problem.resume(attempt, pending.spent)
        if resumed is not None and bool(((pending.spent < max_iter) & (steps > 0)).all()):
            attempt = resumed
            continue
        certificate = problem.settle(attempt)
        pending = pending.finished_by(certificate.finishing_steps)
        latest = close(certificate, problem.tol, pending.spent, pending.finishing_steps)
        note_gap(latest.gap, latest.tol)
        missed = latest.status == Status.MAX_ITER
        if not bool(missed.any()):
            return written(whole, pending.positions, latest)
        miss = _miss(certificate, latest)
        pending, idle = pending.noting(attempt, latest.gap), idle + (not bool(steps.any()))
        eligible = missed & (pending.spent < max_iter) & (idle <= _MOST_IDLE_ATTEMPTS)
        retry, rows = _retry(problem, attempt, miss, eligible.nonzero()[:, 0])
        if len(rows) < len(missed):
            latest = _give_up(problem, latest, pending, missed.index_fill(0, rows, False))
            whole = written(whole, pending.positions, latest)
            if len(rows) == 0:
                return whole
        del certificate, latest  # their plan is not to outlive them into the next search
        problem, attempt = retry.problem, retry.attempt
        pending = take(pending, rows).finished_by(retry.finishing_steps)
        budget = max(budget, problem.first_budget(), int(pending.spent.max()) // 2)


def _propose(
    problem: Problem[Attempt, Any],
    attempt: Attempt,
    pending: _Pending,
    most: Tensor | int,
    log: list[Check] | None,
) -> tuple[Attempt, Tensor]:
    """Improve `attempt` by at most `most` steps, in a kernel if one applies; also returns the steps."""

    def record(candidate: Attempt, rows: Tensor, taken: int) -> None:
        assert log is not None
        running = problem.select(rows)
        outcome = close(running.watch(candidate), running.tol, pending.spent[rows] + taken)
        log.append(Check(pending.positions[rows], outcome.iterations, outcome.lower, outcome.upper))

    budget = (problem.settings.max_iter - pending.spent).clamp(max=most)
    proposal = problem.fused(attempt, budget) if problem.settings.fused else None
    if proposal is None:
        return run_search(problem.search(attempt), budget, None if log is None else record)
    note_steps(proposal[1])
    for count, rows in () if log is None else milestones(proposal[1]):
        if (earlier := problem.fused(attempt, budget.clamp(max=count))) is not None:
            record(take(earlier[0], rows), rows, count)
    return proposal


def _miss(certificate: Certificate, outcome: Outcome) -> Miss:
    inaccurate = torch.zeros_like(outcome.converged) if certificate.error is None else certificate.error > 1
    return Miss(outcome.gap, certificate.allowance, outcome.tol, inaccurate, outcome.iterations)


def _retry(
    problem: Problem[Attempt, Solution], attempt: Attempt, miss: Miss, rows: Tensor
) -> tuple[Retry[Attempt], Tensor]:
    """The next attempt for those of `rows` that can still gain, and which they are."""
    if len(rows) == 0:
        return Retry(problem, attempt, rows), rows
    retry = problem.select(rows).retry(*take((attempt, miss), rows))
    hopeful = (~retry.exhausted).nonzero()[:, 0]
    if 0 < len(hopeful) < len(rows):
        retry = take(retry, hopeful)
    return retry, rows[hopeful]


def _give_up(problem: Problem, latest: Outcome, pending: _Pending, ending: Tensor) -> Outcome:
    """End with each instance's best candidate, at `PRECISION_LIMIT` if it had steps to spare."""
    assert pending.least_gap is not None
    rows = (ending & (latest.gap > pending.least_gap)).nonzero()[:, 0]
    if len(rows):
        own, ended = problem.select(rows), take(pending, rows)
        best = close(own.settle(ended.best), own.tol, ended.spent, ended.finishing_steps)
        latest = written(latest, rows, best)
    early = ending & (latest.status == Status.MAX_ITER) & (pending.spent < problem.settings.max_iter)
    return latest._replace(status=latest.status.masked_fill(early, Status.PRECISION_LIMIT))


def written(whole: Outcome | None, rows: Tensor, part: Outcome) -> Outcome:
    """`whole` with `part` at `rows`. Until some instance has ended, `part` is the whole batch."""

    def write(field: Tensor, new: Tensor) -> Tensor:
        # A matrix is the certifier's own and dear to copy. A vector may be one of the problem's.
        return field.index_put_((rows,), new) if field.dim() > 2 else field.index_put((rows,), new)

    return part if whole is None else map_tensors(write, whole, part)
