"""The search alone, as a kernel that proposes a potential to a certifier in torch."""

from typing import Any, NamedTuple

from ...staging import Kind, Run, constant, smaller
from ...tasks import ScalingReport, ScalingTask
from ..batches import Batch
from ..layouts import AlongRows
from ..matrices import Matrix
from .gibbs import Gibbs
from .marginals import Exact, Penalised
from .search import Schedule, Search


class Arguments(NamedTuple):
    cost: Any
    a: Any
    b: Any
    reference: Any
    g: Any
    """Updated in place."""
    tasks: Any
    reports: Any


def solve_scaling(run: Run, batch: Batch, given: Arguments, kind: Kind, is_penalised: bool) -> None:
    layout = AlongRows(run)
    for _ in layout.instances(batch.first, batch.end):
        task = ScalingTask(*(layout.read(given.tasks, constant(k)) for k in range(len(ScalingTask._fields))))
        rows, columns = layout.axis(batch.n).band(), layout.axis(batch.m)
        gibbs, b = (
            Gibbs(Matrix.given(given.cost, rows, columns), columns.read(given.reference), kind),
            columns.read(given.b),
        )
        sides = Exact(rows.read(given.a)), Penalised(b, task.rho) if is_penalised else Exact(b)
        search = Search(gibbs, *sides, Schedule(task.reg, task.extent, task.stage_error, task.gap_per_error))
        search.start(columns.reader(given.g), task.temperature, task.cold_temperature)
        search.run(task.goal, smaller(task.budget, batch.budget), must_cool=constant(False))
        columns.write(given.g, gibbs.potential)
        state = search.state
        for k, field in enumerate(
            ScalingReport(gibbs.temperature, state.estimate, state.stalled, state.steps)
        ):
            layout.write(given.reports, field, constant(k))
