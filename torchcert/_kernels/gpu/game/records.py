"""What a game's search keeps in memory. The payoffs have unit range."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..memory import fields, instance_index

STEP, ROUND, FIRST = map(tl.constexpr, (0.0, 1.0, 2.0))
"""What the next two products are for: a step, a new round's first response, or the start's gains."""


class Given(NamedTuple):
    """What the caller passes, a row per instance. The strategies and the tasks are float64."""

    matrix: tl.tensor
    row_mask: tl.tensor
    col_mask: tl.tensor
    row: tl.tensor
    col: tl.tensor
    tasks: tl.tensor


class Task(NamedTuple):
    """A `GameTask`."""

    row_temperature: tl.tensor
    col_temperature: tl.tensor
    goal: tl.tensor
    proximal: tl.tensor
    budget: tl.tensor


class Memory(NamedTuple):
    controls: tl.tensor
    rows: tl.tensor
    cols: tl.tensor


class Control(NamedTuple):
    running: tl.tensor
    best_gap: tl.tensor
    proximal: tl.tensor
    stalled: tl.tensor
    steps: tl.tensor
    """These four are the `GameReport`."""
    row_temperature: tl.tensor
    col_temperature: tl.tensor
    goal: tl.tensor
    budget: tl.tensor
    purpose: tl.tensor
    weight: tl.tensor
    least_gap: tl.tensor
    progress_at: tl.tensor
    round_gap: tl.tensor
    """At the start of this round."""


class Side(NamedTuple):
    """A player's vectors, with an entry per action."""

    best: tl.tensor
    log_legal: tl.tensor
    strategy: tl.tensor
    centre: tl.tensor
    """Of the proximal term."""
    gains: tl.tensor
    """Against the other's `strategy`."""
    reply: tl.tensor
    """In the step that is being tried."""
    accepted: tl.tensor
    """The row player's last accepted reply, or the column player's gains against it."""
    partials: tl.tensor
    """From each part of a product. They come last."""


class Space(NamedTuple):
    """A side's memory, with its sizes."""

    at: Side
    count: tl.tensor
    parts: tl.tensor


TASK_FIELDS, CONTROL_FIELDS, SIDE_FIELDS = (tl.constexpr(len(kind._fields)) for kind in (Task, Control, Side))


@triton.jit
def task_of(given: Given) -> Task:
    return Task(*fields(given.tasks + instance_index() * TASK_FIELDS, 1, TASK_FIELDS))


@triton.jit
def control_of(memory: Memory) -> Control:
    return Control(*fields(memory.controls + instance_index() * CONTROL_FIELDS, 1, CONTROL_FIELDS))


@triton.jit
def space_of(sides: tl.tensor, count: tl.tensor, parts: tl.tensor) -> Space:
    first = sides + instance_index() * (SIDE_FIELDS - 1 + parts) * count
    return Space(Side(*fields(first, count, SIDE_FIELDS)), count, parts)


@triton.jit
def load(vector: tl.tensor, side: Space, BLOCK: tl.constexpr) -> tl.tensor:
    k = tl.arange(0, BLOCK)
    return tl.load(vector + k, k < side.count, 0.0)


@triton.jit
def store(vector: tl.tensor, side: Space, values: tl.tensor) -> None:
    k = tl.arange(0, values.shape[0])
    tl.store(vector + k, values, k < side.count)
