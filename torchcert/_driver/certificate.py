"""What a certifier proves about a batch, and the outcome that follows from it."""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core.numerics import INF
from ..status import Status

Solution = TypeVar("Solution")
"""A problem's own record: the plan, the strategies, the prices."""


class Certificate(NamedTuple, Generic[Solution]):
    solution: Solution
    value: Tensor
    lower: Tensor
    upper: Tensor
    allowance: Tensor
    """The part of the gap that is there for rounding."""
    verdict: Tensor | None = None
    """A status that is proven whatever the gap, or 0."""
    tol: Tensor | None = None
    """Replaces the problem's, for a default that depends on the solution."""
    error: Tensor | None = None
    """The solution's estimated error over what the default allows. Above 1, no gap is small enough."""
    finishing_steps: Tensor | int = 0
    """Those that were taken between the search's candidate and this solution."""


class Trace(NamedTuple):
    """The bounds at each check, along the last dimension."""

    history_iterations: Tensor
    history_lower: Tensor
    history_upper: Tensor


class Outcome(NamedTuple, Generic[Solution]):
    """The fields of a `Result`, with one row per instance."""

    solution: Solution
    value: Tensor
    lower: Tensor
    upper: Tensor
    gap: Tensor
    tol: Tensor
    converged: Tensor
    status: Tensor
    iterations: Tensor
    distance: Tensor
    finishing_steps: Tensor | None = None
    """A program of format 2 or earlier does not ask for it."""
    trace: Trace | None = None

    def after_finishing(self, steps: Tensor | None) -> "Outcome[Solution]":
        """With the finishing steps of an earlier try at the same instances."""
        assert steps is not None and self.finishing_steps is not None
        return self._replace(finishing_steps=self.finishing_steps + steps)


def close(
    certificate: Certificate[Solution], tol: Tensor, iterations: Tensor, finishing_steps: Tensor | None = None
) -> Outcome[Solution]:
    """Judge a certificate against `tol`. A bound that is NaN or has overflowed says nothing."""
    lower = certificate.lower.nan_to_num(-INF, -INF, -INF)
    upper = certificate.upper.nan_to_num(INF, INF, INF)
    gap = (upper - lower).nan_to_num(INF, INF, -INF)
    tol = tol if certificate.tol is None else certificate.tol
    if certificate.error is not None:
        tol = torch.where((certificate.error > 1) & (gap <= tol), gap.detach() / certificate.error, tol)
    converged = gap <= tol
    status = (~converged).long()  # CONVERGED is 0 and MAX_ITER is 1
    if (verdict := certificate.verdict) is not None:
        status = torch.where(verdict > 0, verdict, status)
        lower, converged = lower.masked_fill(verdict == Status.INFEASIBLE, INF), status == Status.CONVERGED
        upper = upper.masked_fill(verdict == Status.UNBOUNDED, -INF)
    return Outcome(
        certificate.solution,
        certificate.value,
        lower,
        upper,
        gap,
        tol,
        converged=converged,
        status=status,
        iterations=iterations,
        distance=torch.full_like(gap, INF),
        finishing_steps=torch.zeros_like(iterations) if finishing_steps is None else finishing_steps,
    )


def chosen_tolerance(given: Tensor, automatic: Tensor) -> Tensor:
    """The caller's tolerance, where NaN stands for `tol=None`. An overflowed default allows nothing."""
    return torch.where(given.isnan(), automatic.detach().nan_to_num(torch.nan, 0.0), given)
