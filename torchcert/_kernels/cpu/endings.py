"""How a certifying kernel takes an instance up, hands it on, and judges it; see `_driver/certificate.py`."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from ..staging import Operand, Value, anywhere, select, when
from ..tasks import Ending, Outcomes
from .batches import EVERY_INSTANCE, Batch
from .layouts import Layout

USUAL_SCALE = 1e30
"""Nothing overflows or underflows between numbers within this factor of 1. The driver takes the others."""


def is_usual(amount: Value) -> Value:
    return (amount > 1 / USUAL_SCALE) & (amount < USUAL_SCALE)


class Bounds(NamedTuple):
    value: Value
    lower: Value
    upper: Value
    allowance: Value

    @property
    def gap(self) -> Value:
        return self.upper - self.lower


class InstanceScope(ExitStack):
    """One instance's way through a kernel."""

    def __init__(self, layout: Layout, batch: Batch, outcomes: Outcomes) -> None:
        super().__init__()
        self.layout, self.batch, self.outcomes = layout, batch, outcomes
        self.ending = layout.variable(Ending.UNUSUAL)
        self.steps, self.finishing_steps = layout.variable(0), layout.variable(0)

    def require(self, condition: Value, otherwise: Operand = Ending.UNUSUAL) -> None:
        """The rest of the kernel runs only where the condition holds."""
        self.ending.value = otherwise
        self.enter_context(when(condition))

    def judge(self, bounds: Bounds, tol: Value, error: Value, steps: Value, otherwise: Operand) -> Value:
        """Write the outcome, and say whether it is final. Above an `error` of 1, no gap is small enough."""
        gap, outcomes = bounds.gap, self.outcomes
        tol = select((error > 1) & (gap <= tol), gap / error, tol)
        is_sound = (gap >= 0) & (gap < math.inf) & (error < math.inf)
        converged, spent = is_sound & (gap <= tol), is_sound & (steps >= self.batch.max_iter)
        self.ending.value = select(converged, Ending.CONVERGED, select(spent, Ending.MAX_ITER, otherwise))
        fields = bounds.value, bounds.lower, bounds.upper, gap, tol, converged
        self.steps.value = steps
        buffers = (
            outcomes.value,
            outcomes.lower,
            outcomes.upper,
            outcomes.gap,
            outcomes.tol,
            outcomes.converged,
        )
        for buffer, field in zip(buffers, fields):
            self.layout.write(buffer, field)
        return converged | spent


def instance_scopes(layout: Layout, batch: Batch, outcomes: Outcomes) -> Iterator[InstanceScope]:
    for _ in layout.instances(batch.first, batch.end):
        with when(anywhere((batch.due == EVERY_INSTANCE) | (layout.read(outcomes.status) == batch.due))):
            with InstanceScope(layout, batch, outcomes) as scope:
                yield scope
            layout.write(outcomes.status, scope.ending.value)
            with when(outcomes.iterations.is_given):  # a backward pass has only the status
                layout.write(outcomes.iterations, scope.steps.value)
                layout.write(outcomes.finishing_steps, scope.finishing_steps.value)
            for ending in Ending:
                with when(anywhere(scope.ending.value == ending)):
                    layout.run.note(ending)
