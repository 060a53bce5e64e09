"""Launch whole-solve kernels over a batch, in pieces short enough for Ctrl-C."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from ..._core.tape import note_blanks
from ..interrupts import interruptibly
from ..staging import F32, F64, LANES, Workers, launch
from ..tasks import Ending, Limits, Outcomes
from .layouts import AcrossInstances, AlongRows

KINDS = {torch.float32: F32, torch.float64: F64}

EVERY_INSTANCE = -1

BACKWARD_STEPS = Limits(200, 200)
"""A linear system that takes more is left to torch."""

_ENTRIES_PER_LAUNCH = 4 * 10**9
"""The most matrix entries that one launch sweeps, which takes a second or two."""

_LEAST_BUDGET = 200
"""A shorter launch would spend too much of its time on starting again."""

_MOST_ACROSS = 640
"""The entries of a matrix, up to which lanes that wait for each other lose less than lanes that are empty."""
_WIDEST_ACROSS = 48
"""Its Newton steps factorise a matrix of this side in each lane."""

_NO_OUTCOMES: Outcomes = Outcomes._make([None] * len(Outcomes._fields))


class Shape(NamedTuple):
    size: int
    n: int
    m: int

    def suits_lanes(self) -> bool:
        return self.size >= LANES and self.n * self.m <= _MOST_ACROSS and self.m <= _WIDEST_ACROSS


class Batch(NamedTuple):
    """The first record of a whole-solve kernel."""

    first: Any
    end: Any
    n: Any
    m: Any
    """These bound the rows and columns that take part."""
    budget: Any
    max_iter: Any
    may_finish: Any
    may_sharpen: Any
    due: Any
    """The `Ending` of the instances to work on, or `EVERY_INSTANCE`."""


def solve_all(
    body: Callable[..., None],
    shape: Shape,
    limits: Limits,
    records: tuple,
    *choices: Any,
    due: int = EVERY_INSTANCE,
    in_teams: bool = True,
) -> int:
    """Returns the kernel's notes."""
    (size, n, m), notes = shape, 0
    workers = Workers.for_matrices(size, n, m) if in_teams else Workers.for_tasks(size, n * m)
    entries = (n + LANES) * (m + LANES)
    budget = min(limits.budget, limits.max_iter, max(_LEAST_BUDGET, _ENTRIES_PER_LAUNCH // entries))
    piece = max(
        1 if workers.together else 2 * workers.threads, _ENTRIES_PER_LAUNCH // (entries * max(budget + 1, 1))
    )
    for first in range(0, size, piece):
        batch = Batch(
            first,
            min(first + piece, size),
            n,
            m,
            budget,
            min(limits.max_iter, 2**62),
            limits.may_finish,
            limits.may_sharpen,
            due,
        )
        work = entries * budget * (batch.end - first) / (1 if workers.together else workers.threads)
        notes |= interruptibly(partial(launch, body, (batch, *records), workers, *choices), work)
    return notes


def certify_all(
    body: Callable[..., None],
    shape: Shape,
    limits: Limits,
    records: tuple,
    dtype: torch.dtype,
    *choices: Any,
    across: bool,
) -> int:
    """Start with the quickest kernel.

    Each passes on what it cannot take. The last two `records` are outputs.
    """
    note_blanks(*records[-2:])
    notes = solve_all(
        body, shape, limits, records, AcrossInstances if across else AlongRows, KINDS[dtype], *choices
    )
    for due, kind in ((Ending.NEEDS_ROWS, KINDS[dtype]), (Ending.NEEDS_DOUBLE, F64)):
        if notes >> due & 1:
            notes = notes ^ 1 << due | solve_all(
                body, shape, limits, records, AlongRows, kind, *choices, due=int(due)
            )
    return notes


def endings(notes: int) -> set[Ending]:
    return (
        {Ending.CONVERGED}
        if notes % (2 << Ending.UNUSUAL) == 1
        else {ending for ending in Ending if notes >> ending & 1}
    )


def new_outcomes(like: torch.Tensor, size: int, value_dtype: torch.dtype) -> Outcomes:
    """`like` is float64."""
    new = like.new_empty
    status, iterations, finishing_steps = (new(size, dtype=torch.int64) for _ in range(3))
    bounds = new(size), new(size), new(size), new(size)
    return Outcomes(
        new(size, dtype=value_dtype),
        *bounds,
        new(size, dtype=torch.bool),
        status,
        iterations,
        new(size),
        finishing_steps,
    )


def new_statuses(like: torch.Tensor, size: int) -> Outcomes:
    """The outcomes of a backward pass."""
    return _NO_OUTCOMES._replace(status=like.new_empty(size, dtype=torch.int64))


def instances_left(notes: int, outcomes: Outcomes) -> torch.Tensor | None:
    return None if endings(notes) == {Ending.CONVERGED} else outcomes.status.nonzero()[:, 0]
