"""Lay small dense programs out for the certifying kernel and its backward pass."""

import torch

from ...tasks import (
    KernelGradient,
    KernelResult,
    ProgramAdjoint,
    ProgramFound,
    ProgramGiven,
    ProgramSeeds,
)
from ..batches import Launches, Shape, endings, instances_left, new_outcomes, new_statuses
from . import backward, kernel


def certify_program(launches: Launches, given: ProgramGiven, size: int, dtype: torch.dtype) -> KernelResult:
    shape, new = _shape(given, size), given.q.new_empty
    found = ProgramFound(new(size, shape.n), new(size, given.rows), new(size), new(size))
    outcomes = new_outcomes(given.q, size, dtype)
    launches.solve_all(kernel.certify_program, shape, (given, outcomes, found), in_teams=False)
    return KernelResult(outcomes, found, endings(launches.notes()))


def pull_back_program(
    launches: Launches, given: ProgramGiven, seeds: ProgramSeeds, size: int
) -> KernelGradient:
    shape, new, statuses = _shape(given, size), given.q.new_empty, new_statuses(given.q, size)
    found = ProgramAdjoint(*(new(size, k) for k in (shape.n, given.rows, shape.n, shape.n)))
    launches.solve_all(backward.pull_back, shape, (given, seeds, statuses, found), in_teams=False)
    return KernelGradient(found, instances_left(launches.notes(), statuses))


def _shape(given: ProgramGiven, size: int) -> Shape:
    """The variables, and the constraints. If there are limits, each variable is one more of those."""
    n, has_limits = given.q.shape[1], given.lo is not None or given.hi is not None
    return Shape(size, n, given.rows + n * has_limits)
