"""What a whole-solve kernel is asked and what it reports: float64 tensors outside it, and numbers inside."""

from typing import Generic, NamedTuple, TypeVar

Number = TypeVar("Number")


class ScalingTask(NamedTuple, Generic[Number]):
    """The first five are those of a scaling `Attempt`."""

    reg: Number
    temperature: Number
    cold_temperature: Number
    stage_error: Number
    goal: Number
    gap_per_error: Number
    rho: Number
    """The KL penalty on the columns, or 0 if they are exact."""
    extent: Number
    budget: Number


class ScalingReport(NamedTuple, Generic[Number]):
    temperature: Number
    estimate: Number
    stalled: Number
    steps: Number


class GameTask(NamedTuple, Generic[Number]):
    row_temperature: Number
    col_temperature: Number
    goal: Number
    proximal: Number
    budget: Number


class GameReport(NamedTuple, Generic[Number]):
    estimate: Number
    proximal: Number
    stalled: Number
    steps: Number
