"""The constants of `_core/tuning.py`, in the form that Triton can read, and those of each dtype.

In a product they go on the right: the interpreter cannot multiply a constant by a tensor.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from ...._core import tuning

SINGLE_UNIT, _, SINGLE_NEGLIGIBLE = map(constexpr, tuning.SINGLE)
DOUBLE_UNIT, _, DOUBLE_NEGLIGIBLE = map(constexpr, tuning.DOUBLE)
PROGRESS = constexpr(tuning.PROGRESS)
STALL_ERROR = constexpr(tuning.STALL_ERROR)
STALL_STEPS = constexpr(tuning.STALL_STEPS)
STEP_CAP = constexpr(tuning.STEP_CAP)
ANNEALING = constexpr(tuning.ANNEALING)
STAGE_ERROR = constexpr(tuning.STAGE_ERROR)
COLD_ERROR = constexpr(tuning.COLD_ERROR)
VALUE_NOISE = constexpr(tuning.VALUE_NOISE)
PLAIN_STEPS = constexpr(tuning.PLAIN_STEPS)
AUDIT_INTERVAL = constexpr(tuning.AUDIT_INTERVAL)
PENALTY_GAP = constexpr(tuning.PENALTY_GAP)
SYMMETRIC_STEPS = constexpr(tuning.SYMMETRIC_STEPS)

INF = constexpr(float("inf"))

MOST_STEPS = constexpr(2.0**23)
"""In one search, whose count is a float32."""

GOAL_MARGIN = constexpr(0.999)
"""So that an estimate which meets its goal still does in float64."""


@triton.jit
def unit(like: tl.tensor) -> tl.tensor:
    return tl.full((), DOUBLE_UNIT if like.dtype == tl.float64 else SINGLE_UNIT, like.dtype)


@triton.jit
def negligible(like: tl.tensor) -> tl.tensor:
    return tl.full((), DOUBLE_NEGLIGIBLE if like.dtype == tl.float64 else SINGLE_NEGLIGIBLE, like.dtype)


@triton.jit
def far(like: tl.tensor) -> tl.tensor:
    """Stands in for infinity. A few of them still add up to a number."""
    return tl.full((), 1e200 if like.dtype == tl.float64 else 1e30, like.dtype)


@triton.jit
def tiny(like: tl.tensor) -> tl.tensor:
    return tl.full((), 1e-300 if like.dtype == tl.float64 else 1e-37, like.dtype)
