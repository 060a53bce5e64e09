"""How a certifying kernel takes an instance up, hands it on, and judges it; see `_driver/certificate.py`."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from ..staging import Operand, Value, Variable, anywhere, select, when
from ..tasks import Ending, Fallback, Outcomes
from .batches import EVERY_INSTANCE, Batch
from .layouts import Layout
from .salvage import Salvage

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


def instance_scopes(
    layout: Layout, batch: Batch, outcomes: Outcomes, salvage: Salvage
) -> Iterator[InstanceScope]:
    run = layout.run
    for _ in layout.instances(batch.first, batch.end):
        is_due = Variable(True)
        with when(~(batch.due == EVERY_INSTANCE)):
            is_due.value = anywhere(layout.read(outcomes.status) == batch.due)
            with when(is_due.value & (run.members > 1)):
                run.wait_for_team()  # all have read the status
        with when(is_due.value):
            with InstanceScope(layout, batch, outcomes) as scope:
                yield scope
            ending = scope.ending
            if not run.is_on_host:
                with when((batch.fallback > Fallback.HOST) & (ending.value >= Ending.UNFINISHED)):
                    with when(run.members > 1):
                        run.wait_for_team()  # all have written their rows
                    with when(run.rank == 0):
                        ending.value = salvage(layout, ending.value == Ending.UNFINISHED, batch.fallback)
            layout.write(outcomes.status, ending.value)
            with when(outcomes.iterations.is_given):  # a backward pass has only the status
                layout.write(outcomes.iterations, scope.steps.value)
                layout.write(outcomes.finishing_steps, scope.finishing_steps.value)
            for own in Ending:
                with when(anywhere(ending.value == own)):
                    run.note(own)
