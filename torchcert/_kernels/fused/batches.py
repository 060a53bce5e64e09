"""Launch whole-solve kernels over a batch, on either kind of processor."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from ..._core.tape import note_blanks
from ..staging import F32, F64, Kind
from ..tasks import Ending, Limits, Outcomes
from .layouts import AcrossInstances, AlongRows, Layout

KINDS = {torch.float32: F32, torch.float64: F64}

EVERY_INSTANCE = -1

LEAST_BUDGET = 200
"""A shorter launch would spend too much of its time on starting again."""

_MOST_ACROSS = 640
"""The entries of a matrix, up to which lanes that wait for each other lose less than lanes that are empty."""
_WIDEST_ACROSS = 48
"""Its Newton steps factorise a matrix of this side in each lane."""

_MOST_TRANSPOSED = 2**16

_NO_OUTCOMES: Outcomes = Outcomes._make([None] * len(Outcomes._fields))


class Shape(NamedTuple):
    size: int
    n: int
    m: int


class Batch(NamedTuple):
    """The first record of a whole-solve kernel. The last five fields are the `Limits`."""

    first: Any
    end: Any
    n: Any
    m: Any
    """These bound the rows and columns that take part."""
    due: Any
    """The `Ending` of the instances to work on, or `EVERY_INSTANCE`."""
    budget: Any
    max_iter: Any
    may_finish: Any
    may_sharpen: Any
    fallback: Any

    @classmethod
    def of(cls, instances: range, shape: Shape, due: int, limits: Limits, budget: int) -> "Batch":
        steps = min(limits.budget, limits.max_iter, budget), min(limits.max_iter, 2**62)
        flags = limits.may_finish, limits.may_sharpen, int(limits.fallback)
        return cls(instances.start, instances.stop, shape.n, shape.m, due, *steps, *flags)


class Stage(NamedTuple):
    """A kernel in a chain, in which each passes on what it cannot take."""

    layout: type[Layout]
    kind: Kind
    due: int


class Launches(ABC):
    """Those of one pass, forward or backward."""

    lanes: int
    """The fewest that a worker has."""
    is_on_host: bool
    """Whether the host can look at a tensor without waiting."""

    def __init__(self, device: torch.device, limits: Limits) -> None:
        self.device, self.limits = device, limits

    @abstractmethod
    def solve_all(
        self,
        body: Callable[..., None],
        shape: Shape,
        records: tuple,
        *choices: Any,
        due: int = EVERY_INSTANCE,
        in_teams: bool = True,
    ) -> None: ...

    @abstractmethod
    def may_have_noted(self, bit: int) -> bool:
        """If so, the caller deals with it, and the bit is cleared."""

    @abstractmethod
    def notes(self) -> int:
        """The bits that the kernels have noted. It ends the pass."""

    @abstractmethod
    def fewest_across(self) -> int:
        """The smallest batch that gets an instance in each lane."""

    def suits_lanes(self, shape: Shape) -> bool:
        size, n, m = shape
        return n * m <= _MOST_ACROSS and m <= _WIDEST_ACROSS and size >= self.fewest_across()

    def is_narrow(self, shape: Shape) -> bool:
        """Whether the transpose fills the lanes far better, and its long rows still fit in the cache."""
        return (
            shape.m <= self.lanes // 2 and shape.n >= 4 * self.lanes and shape.n * shape.m < _MOST_TRANSPOSED
        )

    def stages(self, dtype: torch.dtype, across: bool) -> list[Stage]:
        """From the quickest to the most careful."""
        return _stages(dtype, across)

    def certify_all(
        self,
        body: Callable[..., None],
        shape: Shape,
        records: tuple,
        dtype: torch.dtype,
        *choices: Any,
        across: bool,
    ) -> None:
        """The last two `records` are outputs."""
        note_blanks(*records[-2:])
        for turn, (layout, kind, due) in enumerate(self.stages(dtype, across)):
            if turn == 0 or self.may_have_noted(due):
                self.solve_all(
                    body, shape, records, layout, kind, *choices, due=due if turn else EVERY_INSTANCE
                )


@functools.cache
def _stages(dtype: torch.dtype, across: bool) -> list[Stage]:
    stages = [Stage(AcrossInstances, KINDS[dtype], EVERY_INSTANCE)] * across
    stages.append(Stage(AlongRows, KINDS[dtype], int(Ending.NEEDS_ROWS)))
    return stages + [Stage(AlongRows, F64, int(Ending.NEEDS_DOUBLE))] * (dtype != torch.float64)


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
