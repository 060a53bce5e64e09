"""How a kernel ends the instances that it would hand to the host, when the host will not wait for them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...status import Status
from ..staging import F64, Buffer, Operand, Value, constant, loop, select, when
from ..tasks import Ending, Fallback, Outcomes
from .layouts import Layout


class Output(NamedTuple):
    buffer: Buffer
    lengths: tuple[Value, ...] = ()
    blank: float = 0.0


Salvage = Callable[[Layout, Value, Value], Operand]
"""From whether an instance's outputs have been written, and the `Fallback`, to its final status."""


def salvage_solution(outcomes: Outcomes, found: Sequence[Output]) -> Salvage:
    """A candidate stays with its bounds. Without one, the bounds are infinite and the solution is blank."""

    def salvage(layout: Layout, is_written: Value, _: Value) -> Value:
        gap, tol = layout.read(outcomes.gap), layout.read(outcomes.tol)
        keeps = is_written & (gap >= 0)
        for output in (*found, Output(outcomes.value)):
            _overwrite(layout, output, keeps)
        for buffer, blank in (
            (outcomes.lower, -math.inf),
            (outcomes.upper, math.inf),
            (outcomes.gap, math.inf),
        ):
            _overwrite(layout, Output(buffer, (), blank), keeps)
        _overwrite(layout, Output(outcomes.distance, (), math.inf), keeps)
        layout.write(outcomes.tol, select(keeps & (tol < gap), tol, 0.0))
        layout.write(outcomes.converged, False)
        return select(keeps, int(Status.MAX_ITER), int(Status.UNSOLVED))

    return salvage


def salvage_gradient(status: Buffer, gradients: Sequence[Output]) -> Salvage:
    """A gradient that may be off stays only if the `status`, or the caller, has given the promise up."""

    def salvage(layout: Layout, is_written: Value, fallback: Value) -> Value:
        is_promised = (layout.read(status) == Status.CONVERGED) & (fallback == Fallback.NAN)
        for output in gradients:
            with when(output.buffer.is_given):
                _overwrite(layout, output, is_written & ~is_promised, select(is_promised, math.nan, 0.0))
        return constant(int(Ending.CONVERGED))

    return salvage


def _overwrite(layout: Layout, output: Output, keeps: Value, blank: Operand | None = None) -> None:
    """Blank each entry, unless it `keeps` the instance and the entry is a number or `-inf`."""
    buffer, lengths, own = output

    def entry(*position: Value, wanted: Value | None = None) -> None:
        old = layout.read(buffer, *position, wanted=wanted)
        new = select(keeps & (old.to(F64) < math.inf), old, own if blank is None else blank)
        layout.write(buffer, new, *position, wanted=wanted)

    if not lengths:
        return entry()
    for row in [()] if len(lengths) == 1 else ((i,) for i in loop(0, lengths[0])):
        for j in layout.blocks(lengths[-1]):
            entry(*row, j.position, wanted=j.inside)
