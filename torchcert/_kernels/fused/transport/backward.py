"""The backward kernel of transport on a stored cost."""

import math

from ....status import Status
from ...staging import F32, Kind, Run, Value, constant, larger, log, select, sqrt
from ...tasks import Ending, Outcomes, PlanGradient, PlanSeeds
from ..batches import Batch
from ..endings import InstanceScope, instance_scopes, is_usual
from ..layouts import Block, Entries, Layout
from ..matrices import Matrix
from ..precision import safe_log
from ..salvage import Output, salvage_gradient
from ..scaling.adjoint import Adjoint
from ..scaling.gibbs import Gibbs
from ..scaling.refinement import Refinement
from .constraints import Constraints
from .fixed_mass import Balanced
from .intake import Extents, read_supports

_MOST_DIGITS = 1e11
"""Over `reg`. Beyond it a stored plan has more digits than the potentials can give it."""

_MOST_DOUBLED = 2**22
"""Entries. A float64 copy of a larger float32 plan would set the peak memory, so the host tiles it."""


def pull_back(
    run: Run,
    batch: Batch,
    extents: Extents,
    seeds: PlanSeeds,
    outcomes: Outcomes,
    out: PlanGradient,
    layout_type: type[Layout],
    kind: Kind,
    variant: type[Constraints],
) -> None:
    layout, salvage = layout_type(run), salvage_gradient(seeds.status, [Output(out.cost, extents[:2])])
    for scope in instance_scopes(layout, batch, outcomes, salvage):
        search, leverage = _take_in(scope, extents, seeds, out, kind, variant)
        slope = Matrix.given(seeds.on_plan, search.rows.axis, search.columns.axis)
        adjoint = Adjoint(search, slope, layout.read_optional(seeds.on_value, 0.0))
        is_right = adjoint.write(out.cost, layout.read(seeds.tol).is_nan(), leverage)
        may_double = ((extents.n * extents.m <= _MOST_DOUBLED) | (not run.is_on_host)) & (kind == F32)
        scope.ending.value = select(
            is_right, Ending.CONVERGED, select(may_double, Ending.NEEDS_DOUBLE, Ending.UNFINISHED)
        )


def _take_in(
    scope: InstanceScope,
    extents: Extents,
    seeds: PlanSeeds,
    out: PlanGradient,
    kind: Kind,
    variant: type[Constraints],
) -> tuple[Refinement, Value]:
    """A search at the solve's potential, and by how much the caller's inputs may multiply an error."""
    layout, reg = scope.layout, scope.layout.read(seeds.reg)
    scope.require((layout.read(seeds.status) < Status.INFEASIBLE) & is_usual(reg))
    rows, columns = (own.axis for own in read_supports(scope, extents, seeds.a, seeds.b, out.cost))
    rows = rows.band()
    sides, g = variant(rows.read(seeds.a), columns.read(seeds.b), seeds), columns.read(seeds.g)
    logs, f = columns.map(lambda j: log(sides.columns.weights[j])), rows.reader(seeds.f)
    way = larger(rows.max(lambda i: abs(f(i))), columns.max(lambda j: abs(g[j]))) / reg
    has_digits = way < _MOST_DIGITS

    def implied_costs(i: Value) -> Entries:
        def entries(j: Block) -> Value:
            stored = layout.read(seeds.plan, rows.origin(i), columns.origin(j), wanted=j.inside)
            return select(stored > 0, reg * (logs[j] - safe_log(stored)), math.inf)

        return entries

    cost = Matrix.given(seeds.cost, rows, columns)
    if isinstance(sides, Balanced):  # a constant added to a row or a column leaves its plan as it is
        cost = cost.rewritten(~has_digits, implied_costs)
    else:
        scope.require(has_digits & is_usual(sides.moved) & sides.is_usual(constant(math.inf)))
    search = sides.refinement(Gibbs(cost, logs, kind), sides.rows, sides.columns, reg)
    search.start(lambda j: select(has_digits, g[j], 0.0), reg, 0.0)
    # The slopes in a cloud's points weigh each entry by its distance, and only such costs have an `error`.
    return search, select(layout.read(seeds.error) > 0, sqrt(larger(way, 1.0)), 1.0)
