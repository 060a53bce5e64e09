"""A divergence's certificate from those of its three terms, as in `_problems/transport/combination.py`."""

import math

from ..._core import tuning
from ..._core.numerics import UNIT
from ...status import Status
from ..staging import Buffer, Run, Value, constant, larger, select, smaller, sqrt
from ..tasks import DivergenceFound, DivergenceTerms, Outcomes
from .batches import Batch, Launches, Shape, new_outcomes
from .layouts import AcrossInstances


def combine_terms(launches: Launches, terms: DivergenceTerms, size: int) -> tuple[Outcomes, DivergenceFound]:
    outcomes = new_outcomes(terms.unit, size, terms.unit.dtype)
    found = DivergenceFound(terms.unit.new_empty(size), outcomes.status.new_empty(size))
    launches.solve_all(combine, Shape(size, 1, 1), (terms, outcomes, found), AcrossInstances)
    return outcomes, found


def combine(
    run: Run,
    batch: Batch,
    terms: DivergenceTerms,
    outcomes: Outcomes,
    found: DivergenceFound,
    layout_type: type[AcrossInstances],
) -> None:
    layout = layout_type(run)
    assert terms.floor_value is not None and terms.floor_lower is not None

    def each(buffer: Buffer) -> list[Value]:
        return [layout.read(buffer, constant(k)) for k in range(3)]

    for _ in layout.instances(batch.first, batch.end):
        values, lowers, uppers, tols, statuses, steps, finishing = map(each, terms[:7])
        worst, asked = _largest(statuses), layout.read(terms.asked)
        is_valid, floor = ~(worst == Status.INVALID_INPUT), layout.read_optional(terms.floor_value, -math.inf)
        value = values[0] - 0.5 * (values[1] + values[2])
        value = larger(select(value.is_nan() & is_valid, 0.0, value), floor)
        lower, upper = _debiased(lowers[0], uppers[1:], -1), _debiased(uppers[0], lowers[1:], 1)
        lower = select(is_valid, larger(lower, layout.read_optional(terms.floor_lower, -math.inf)), lower)
        gap, tol = _or(upper - lower, math.inf), tuning.TERMS_MARGIN * (tols[0] + tols[1] + tols[2] + tols[0])
        tol = select((worst > 0) & (worst < Status.INFEASIBLE), smaller(tol, gap / 2), tol)
        tol = select(asked.is_nan(), select(tol == math.inf, 0.0, tol), asked)
        converged = (gap <= tol) & (worst < Status.INFEASIBLE)
        status = select(
            converged, int(Status.CONVERGED), select(worst > 0, worst, int(Status.PRECISION_LIMIT))
        )
        counts = _largest(steps), constant(math.inf), finishing[0] + finishing[1] + finishing[2]
        for buffer, field in zip(outcomes, (value, lower, upper, gap, tol, converged, status, *counts)):
            layout.write(buffer, field)

        closeness = abs(value - select(floor > -math.inf, floor, 0.0)) / (
            tuning.CLOSE_MEASURES * layout.read(terms.unit)
        )
        is_close = (closeness < 1) & (worst == Status.CONVERGED)
        layout.write(
            found.tightness,
            select(is_close, larger(sqrt(closeness), tuning.TIGHTEST_TERMS) / 8, tuning.USUAL_TIGHTNESS),
        )
        layout.write(found.needs, select(is_close, 2, (~converged).to(status.kind)))


def _debiased(cross: Value, selves: list[Value], side: int) -> Value:
    middle, size = cross - 0.5 * (selves[0] + selves[1]), abs(cross) + (abs(selves[0]) + abs(selves[1]))
    return _or(middle + side * 8 * UNIT * size, side * math.inf)


def _or(value: Value, fallback: float) -> Value:
    return select(value.is_nan(), fallback, value)


def _largest(values: list[Value]) -> Value:
    return larger(larger(values[0], values[1]), values[2])
