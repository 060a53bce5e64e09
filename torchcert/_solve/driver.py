"""The driver: solvers propose candidates, and the problem's one certifier decides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from ..methods import State
from ..status import Status
from .batch import Tensors, take
from .numerics import INF
from .settings import Settings

Attempt = TypeVar("Attempt", bound=tuple)
"""A named tuple of per-instance tensors: a candidate, and how hard to work on it next."""

_Proposed = TypeVar("_Proposed", bound=tuple, covariant=True)

_MAX_IDLE_ATTEMPTS = 40


class Search(Protocol[_Proposed]):
    """A method running on a batch: a dataclass, so that finished instances can be dropped from it."""

    state: State
    interval: int
    """Steps between checks."""

    def step(self) -> None:
        """One step on every instance, with no host synchronisation."""

    def check(self) -> tuple[_Proposed, Tensor]:
        """The current candidates, and which of them look ready for the certifier."""


class Problem(ABC, Generic[Attempt]):
    """A batch of instances that take the same route through the solver. Subclasses are dataclasses."""

    settings: Settings
    tol: Tensor
    first_stint: int | None = 500
    """Steps until a long search comes up for air, so that the certifier can prove infeasibility and
    `retry` can polish; `None` if stopping a search would lose more than its momentum."""

    @abstractmethod
    def first_attempt(self) -> Attempt: ...

    @abstractmethod
    def search(self, attempt: Attempt) -> Search[Attempt]: ...

    def method_search(self, attempt: Attempt) -> Search[Attempt]:
        """The search that steps the chosen method, for a problem whose `search` may be another."""
        return self.search(attempt)

    def fused(self, attempt: Attempt, budget: Tensor) -> tuple[Attempt, Tensor] | None:
        """What `run_search` returns, from a kernel; `None` where no kernel applies."""
        return None

    def is_premature(self, attempt: Attempt) -> bool:
        """Whether a certificate would tell nothing yet, so that the search should simply go on."""
        return False

    @abstractmethod
    def certify(self, attempt: Attempt) -> Tensors:
        """The solution's fields with `lower` and `upper`, and a `verdict` status where one is proven.

        A `tol` among them replaces the problem's, for a default that depends on the solution.
        """

    @abstractmethod
    def retry(self, attempt: Attempt, certificate: Tensors) -> tuple[Attempt, Tensor]:
        """A harder attempt for instances that missed `tol`, and which of them rounding has defeated."""

    def conclude(self, outputs: Tensors) -> Tensors:
        """Complete the outputs, once the driver is done with every instance."""
        return outputs

    def select(self, index: Tensor) -> Self:
        return self if len(index) == len(self.tol) else take(self, index)


class Check(NamedTuple):
    """The bounds on some instances at one check."""

    instances: Tensor
    iterations: Tensor
    lower: Tensor
    upper: Tensor


def solve(problem: Problem, log: list[Check] | None = None) -> Tensors:
    """Run attempts until every instance is certified, out of steps, or at the limit of its precision."""
    settings = problem.settings
    pending = torch.arange(len(problem.tol), device=problem.tol.device)
    spent = torch.zeros_like(pending)
    attempt = problem.first_attempt()
    best: Tensors = {}
    stint = (settings.adaptive and problem.first_stint) or settings.max_iter
    idle = 0
    while True:
        budget = (settings.max_iter - spent).clamp(max=stint)
        proposal = problem.fused(attempt, budget) if settings.fused else None
        if proposal is None:
            observe = None if log is None else _recorder(problem, pending, spent, log)
            proposal = run_search(problem.search(attempt), budget, observe)
        attempt, steps = proposal
        spent = spent + steps
        if problem.is_premature(attempt) and bool(((spent < settings.max_iter) & (steps > 0)).all()):
            continue
        certificate = close(problem.certify(attempt), problem.tol)
        certificate["iterations"] = spent
        best = _keep_better(best, certificate, pending)
        open_ = (certificate["status"] == Status.MAX_ITER) & (spent < settings.max_iter)
        index = open_.nonzero()[:, 0]
        if len(index) == 0:
            return best
        problem, pending, spent = problem.select(index), pending[index], spent[index]
        attempt, defeated = problem.retry(take(attempt, index), take(certificate, index))
        idle += not bool(steps.any())
        defeated = defeated | (idle > _MAX_IDLE_ATTEMPTS)
        best["status"][pending[defeated]] = Status.PRECISION_LIMIT
        index = (~defeated).nonzero()[:, 0]
        if len(index) == 0:
            return best
        problem, attempt = problem.select(index), take(attempt, index)
        pending, spent = pending[index], spent[index]
        # A large plan that is about to be replaced whole is not worth its memory as a fallback.
        if len(pending) == len(best["gap"]) and max(field.numel() for field in best.values()) > 2**20:
            best = {}
        del certificate
        stint = max(stint, int(spent.max()) // 2)


def close(certificate: Tensors, tol: Tensor) -> Tensors:
    """Complete a certificate with its gap and status. A bound that is NaN or has overflowed says nothing."""
    lower = certificate["lower"].nan_to_num(-INF, -INF, -INF)
    upper = certificate["upper"].nan_to_num(INF, INF, INF)
    gap = (upper - lower).nan_to_num(INF, INF, -INF)
    tol = certificate.get("tol", tol)
    status = (~(gap <= tol)).long()  # CONVERGED is 0 and MAX_ITER is 1
    verdict = certificate.pop("verdict", None)
    if verdict is not None:
        status = torch.where(verdict > 0, verdict, status)
        lower = lower.masked_fill(verdict == Status.INFEASIBLE, INF)
    bounds = {"lower": lower, "upper": upper, "gap": gap, "tol": tol}
    return {**certificate, **bounds, "converged": status == Status.CONVERGED, "status": status}


def run_search(
    search: Search[Attempt], budget: Tensor, observe: Callable[[Attempt, Tensor, int], None] | None = None
) -> tuple[Attempt, Tensor]:
    """Step until each instance looks ready or has spent its budget; return candidates and step counts."""
    index = torch.arange(len(budget), device=budget.device)
    running = torch.ones_like(budget, dtype=torch.bool)
    steps = torch.zeros_like(budget)
    frozen: Attempt | None = None
    taken = 0
    while True:
        attempt, ready = search.check()
        if observe is not None:
            observe(take(attempt, running), index[running], taken)
        stopping = running & (ready | (budget <= taken))
        running = running & ~stopping
        nearest_limit = torch.where(running, budget, 2**62).min()
        stopped, remaining, limit = torch.stack([stopping.sum(), running.sum(), nearest_limit]).tolist()
        if frozen is None:
            frozen = type(attempt)(*(field.clone() for field in attempt))
        if stopped:
            rows = stopping.nonzero()[:, 0]
            instances = index[rows]
            steps[instances] = taken
            for kept, field in zip(frozen, attempt):
                kept[instances] = field[rows]
        if remaining == 0:
            return frozen, steps
        if 4 * remaining <= 3 * len(index):  # dropping copies the batch, so wait until it pays
            rows = running.nonzero()[:, 0]
            search, index, budget, running = take((search, index, budget, running), rows)
        for _ in range(min(search.interval, limit - taken)):
            search.step()
            taken += 1


def _recorder(problem: Problem, pending: Tensor, spent: Tensor, log: list[Check]) -> Callable[..., None]:
    def observe(attempt: tuple, index: Tensor, taken: int) -> None:
        running = problem.select(index)
        bounds = close(running.certify(attempt), running.tol)
        log.append(Check(pending[index], spent[index] + taken, bounds["lower"], bounds["upper"]))

    return observe


def _keep_better(best: Tensors, certificate: Tensors, pending: Tensor) -> Tensors:
    if not best:
        # Later attempts write into these, and must not reach the problem's own tensors.
        return {name: field.clone() if field.dim() < 3 else field for name, field in certificate.items()}
    better = (certificate["gap"] <= best["gap"][pending]) | (certificate["status"] != Status.MAX_ITER)
    best["iterations"][pending] = certificate["iterations"]
    rows = slice(None) if bool(better.all()) else better
    for name, field in certificate.items():
        best[name][pending[rows]] = field[rows]
    return best
