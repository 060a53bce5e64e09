"""The bounds of the fused transport kernel; docs/proofs.md derives them.

The lower bound trusts `Gibbs` and no more. The upper one trusts only the sums of the plan as written.
"""

from typing import NamedTuple

from ...._core.numerics import TINY
from ...staging import Buffer, Value, larger
from ..endings import Bounds
from ..layouts import Array
from ..precision import safe_log
from ..scaling.gibbs import Gibbs
from ..scaling.marginals import Response
from ..scaling.search import Search
from .constraints import Constraints, Instance, Written
from .plan import PlanSums, write_plan

_LOG_ROUNDINGS = 10


class Certificate(NamedTuple):
    bounds: Bounds
    f: Array
    g: Array
    sums: PlanSums


def certify(
    instance: Instance, constraints: Constraints, search: Search, plan: Buffer, rounded_error: float
) -> Certificate:
    gibbs, columns = search.gibbs, constraints.columns
    response, g = constraints.rows.respond(gibbs), columns.axis.map(lambda j: columns.potential(gibbs, j))
    value, lower = _lower_bound(instance, constraints, gibbs, response, g)
    factors = constraints.fit(instance, gibbs, response, search.sums)
    sums = write_plan(plan, gibbs, factors)
    objective, magnitude, log_error = _objective(instance, constraints, sums, gibbs.precision.unit)
    repair = constraints.repair_allowance(instance, Written(search, factors, sums, magnitude, rounded_error))
    for penalty in constraints.penalties(sums):
        objective, magnitude = objective + penalty.total, magnitude + penalty.magnitude
    allowance = 4 * instance.sum_error * magnitude + log_error + sums.mass * instance.error + repair + TINY
    allowance, lower = (
        allowance + instance.relative_error * abs(objective + allowance),
        lower - instance.relative_error * abs(lower),
    )
    return Certificate(
        Bounds(value, lower, objective + allowance, allowance + (value - lower)), response.potential, g, sums
    )


def _lower_bound(
    instance: Instance, constraints: Constraints, gibbs: Gibbs, response: Response, g: Array
) -> tuple[Value, Value]:
    """`<a, f> + <b, g> - reg (|P| - |a| |b|)`, as computed and at potentials lowered by their errors."""
    rows, columns, reg, f = constraints.rows, constraints.columns, instance.reg, response.potential
    row_error, shared_error = (
        gibbs.row_error(response.soft_minimum),
        reg * instance.sum_error + instance.error,
    )
    mass, product = response.mass, rows.mass * columns.mass
    value = rows.dual(f).total + columns.dual(g).total + reg * (product - mass)
    safe_rows = rows.dual(rows.axis.map(lambda i: f[i] - (row_error(i) + shared_error)))
    safe_columns = columns.dual(lambda j: g[j] - gibbs.column_error(j))
    magnitude = safe_rows.magnitude + safe_columns.magnitude + reg * (product + mass)
    lower = safe_rows.total + safe_columns.total + reg * (product - mass)
    return value, lower - 2 * instance.sum_error * magnitude - TINY


def _objective(
    instance: Instance, constraints: Constraints, sums: PlanSums, unit: float
) -> tuple[Value, Value, Value]:
    """`<C, P> + reg KL(P | a b^T)`, the magnitude of its terms, and the error of the entries' logarithms."""
    reg, mass, product = instance.reg, sums.mass, constraints.rows.mass * constraints.columns.mass
    divergence = sums.entropy - mass + product
    entropy_size = 2 * mass * larger(safe_log(mass), 0.0) - sums.entropy
    size = entropy_size + 2 * mass + product
    for side, own in ((constraints.rows, sums.rows), (constraints.columns, sums.columns)):
        terms = side.axis.map(lambda k: own[k] * safe_log(side.weights[k]))
        divergence, size = (
            divergence - side.axis.sum(terms),
            size + side.axis.sum(lambda k: abs(terms[k])),
        )
    cost_size = sums.cost + 2 * mass * larger(-instance.survey.low, 0.0)
    return sums.cost + reg * divergence, cost_size + reg * size, _LOG_ROUNDINGS * unit * reg * entropy_size
