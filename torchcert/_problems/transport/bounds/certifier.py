"""Put a transport certificate together. Its bounds are in `variants/`."""

import torch
from torch import Tensor

from ...._core.batch import where
from ...._core.numerics import INF, TINY, roundoff
from ...._driver.certificate import Certificate
from ....status import Status
from ..intake import Prepared
from ..records import Factors, Solution
from .records import Dual, Primal


def assemble(dual: Dual, primal: Primal, temperature: Tensor, dtype: torch.dtype) -> Certificate[Solution]:
    plan = None if primal.plan is None else primal.plan.to(dtype)
    cost = primal.transport_cost.double()
    solution = Solution(
        dual.f,
        dual.g,
        temperature,
        cost,
        plan,
        primal.factors,
        torch.zeros_like(cost),
        primal.mass,
        primal.flow,
    )
    allowance = dual.allowance + primal.allowance
    certificate = Certificate(solution, dual.value, dual.lower, primal.upper, allowance, primal.verdict)
    return (
        certificate if primal.verdict is None else _marked(certificate, primal.verdict == Status.INFEASIBLE)
    )


def widened(certificate: Certificate[Solution], share: Tensor | None) -> Certificate[Solution]:
    """For costs that are off by this share of themselves. The objective's other terms are never negative."""
    if share is None:
        return certificate
    below, above = (
        share * own.detach().abs().nan_to_num(0.0, 0.0) for own in (certificate.lower, certificate.upper)
    )
    allowance = certificate.allowance + below + above
    return certificate._replace(
        lower=certificate.lower - below, upper=certificate.upper + above, allowance=allowance
    )


def certify_empty(prepared: Prepared, dtype: torch.dtype) -> Certificate[Solution]:
    """The certificate of instances whose only plan is zero."""
    inputs, constraints = prepared.inputs, prepared.constraints
    a, b = constraints.rows.weights, constraints.columns.weights
    value = inputs.reg * a.sum(-1) * b.sum(-1) + constraints.penalty_without_plan()
    slack = 2 * roundoff(constraints.terms) * value.detach() + TINY * (a.any(-1) | b.any(-1)).double()
    zeros = torch.zeros_like
    primal = Primal(
        value + slack,
        slack,
        mass=constraints.moved,
        transport_cost=zeros(value),
        plan=None if inputs.cost is None else a.new_zeros(*a.shape, b.shape[1], dtype=dtype),
        factors=Factors(zeros(a), zeros(b), zeros(b), zeros(a), zeros(b), zeros(a)),
        flow=None if inputs.entries is None else a.new_zeros(len(a), inputs.entries.shape[1]),
        verdict=Status.INFEASIBLE * (constraints.moved > 0),
    )
    dual = Dual(zeros(a), zeros(b), value, value - slack, slack)
    return assemble(dual, primal, torch.ones_like(value), dtype)._replace(tol=inputs.tol)


def _marked(certificate: Certificate[Solution], infeasible: Tensor) -> Certificate[Solution]:
    def filled(field: Tensor, value: float) -> Tensor:
        return where(~infeasible, field, field.new_full((), value))

    solution = certificate.solution
    solution = solution._replace(
        f=filled(solution.f, 0.0),
        g=filled(solution.g, 0.0),
        transport_cost=filled(solution.transport_cost, INF),
        plan=None if solution.plan is None else filled(solution.plan, 0.0),
        flow=None if solution.flow is None else filled(solution.flow, 0.0),
    )
    value, lower, upper = (filled(t, INF) for t in (certificate.value, certificate.lower, certificate.upper))
    return certificate._replace(solution=solution, value=value, lower=lower, upper=upper)
