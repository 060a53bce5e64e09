"""What a scaling search keeps in memory. Weights are in units of the problem's mass."""

from typing import NamedTuple

import triton
import triton.language as tl

from .memory import fields, instance_index

SQUARED_DISTANCE, DISTANCE, WIDE_SQUARED_DISTANCE, WIDE_DISTANCE = map(tl.constexpr, range(4))
"""The kinds of cost. Wide points have their squared norm as a last coordinate."""
EXACT, PENALISED, CAPPED = map(tl.constexpr, range(3))


class Given(NamedTuple):
    """What the caller passes, a row per instance. All but the points are float64."""

    x: tl.tensor
    y: tl.tensor
    """The points, a coordinate per row."""
    a: tl.tensor
    b: tl.tensor
    reference: tl.tensor
    g: tl.tensor
    tasks: tl.tensor


class Task(NamedTuple):
    """A `ScalingTask`, and what the rows add to it."""

    reg: tl.tensor
    temperature: tl.tensor
    cold_temperature: tl.tensor
    stage_error: tl.tensor
    goal: tl.tensor
    gap_per_error: tl.tensor
    rho: tl.tensor
    extent: tl.tensor
    budget: tl.tensor
    row_rho: tl.tensor
    mass: tl.tensor


class Memory(NamedTuple):
    controls: tl.tensor
    rows: tl.tensor
    columns: tl.tensor
    found: tl.tensor
    """The final `g`."""
    reports: tl.tensor


class Control(NamedTuple):
    running: tl.tensor
    reg: tl.tensor
    temperature: tl.tensor
    cold_temperature: tl.tensor
    stage_error: tl.tensor
    goal: tl.tensor
    gap_per_error: tl.tensor
    rho: tl.tensor
    row_rho: tl.tensor
    extent: tl.tensor
    budget: tl.tensor
    steps: tl.tensor
    age: tl.tensor
    """The steps since the last restart."""
    weight: tl.tensor
    estimate: tl.tensor
    stalled: tl.tensor
    least_error: tl.tensor
    progress_at: tl.tensor
    plain_until: tl.tensor
    has_best: tl.tensor
    log_held: tl.tensor
    log_wanted: tl.tensor
    """The logarithms of the totals that the rows and the columns want. The search sees both as 1."""
    multiplier_high: tl.tensor
    multiplier_low: tl.tensor
    """Of the total of capped rows."""
    best_multiplier_high: tl.tensor
    best_multiplier_low: tl.tensor


class Side(NamedTuple):
    """The rows or the columns. Each field has room for a pair per point."""

    weights: tl.tensor
    potential: tl.tensor
    """Pairs: `g`, or the rows' soft minima, which capped rows lower to `f`."""
    best: tl.tensor
    """Pairs: the potential at the best dual value."""
    logits: tl.tensor
    """Pairs, in cost units: what the other side's sweep subtracts the cost from."""
    target: tl.tensor
    """The sums that this side wants, which the rows always get."""
    reference: tl.tensor
    sums: tl.tensor
    average: tl.tensor
    move: tl.tensor
    """These four are the columns' alone."""
    partials: tl.tensor
    """From each part of a sweep, a largest exponent and a sum per point. They come last."""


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
    first = sides + instance_index() * (SIDE_FIELDS - 1 + parts) * 2 * count
    return Space(Side(*fields(first, 2 * count, SIDE_FIELDS)), count, parts)
