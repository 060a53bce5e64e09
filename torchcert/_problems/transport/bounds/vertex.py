"""The upper bound from a sparse plan without regularisation, which keeps its exact zeros."""

from torch import Tensor

from ...._core.numerics import TINY, dot, roundoff
from ...._kernels.flows import Flows
from ..variants.base import Instances
from .records import Primal


def bound_vertex(problem: Instances, flows: Flows, edge_costs: Tensor) -> Primal:
    """`<C, P>` plus any penalties, and what it can cost to make `P` exactly feasible."""
    constraints = problem.constraints
    n, mass = constraints.rows.weights.shape[1], flows.flow.sum(-1)
    sums = flows.row_sums(n), flows.column_sums()
    objective = transport_cost = dot(flows.flow, edge_costs)
    magnitude = dot(flows.flow, edge_costs.abs())
    for penalty, size in constraints.penalties(*sums):
        objective, magnitude = objective + penalty, magnitude + size
    allowance = 4 * roundoff(constraints.terms) * magnitude + mass * problem.cost.error + TINY
    upper = objective + allowance + constraints.infeasibility_cost(problem, *sums)
    return Primal(upper, allowance, mass, transport_cost)
