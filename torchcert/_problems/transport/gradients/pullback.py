"""From the cotangents of a solve to the gradients of its inputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._solve.certificate import Outcome
from ...._solve.numerics import dot
from ...._solve.settings import Settings
from ..records import Cotangents, Inputs, Solution, Variant
from ..survey import build_cost
from ..variants import Balanced, Partial, Relaxed, SemiRelaxed, constraints_of, objective_of
from .conditions import BalancedConditions, Conditions, PartialConditions, RelaxedConditions, Slopes
from .plans import CostGradient, ImplicitPlan, Plan, StoredPlan

_CONDITIONS: dict[type, type[Conditions]] = {
    Balanced: BalancedConditions,
    Partial: PartialConditions,
    SemiRelaxed: RelaxedConditions,
    Relaxed: RelaxedConditions,
}


class Wanted(NamedTuple):
    cost: bool
    marginals: bool
    """The weights or any option."""
    reg: bool


class Gradients(NamedTuple):
    geometry: CostGradient
    a: Tensor
    b: Tensor
    mass: Tensor
    rho_rows: Tensor
    rho_columns: Tensor
    reg: Tensor | None


def pull_back(
    inputs: Inputs,
    outcome: Outcome[Solution],
    cotangents: Cotangents,
    wanted: Wanted,
    variant: Variant,
    settings: Settings,
) -> Gradients:
    solution, inputs = outcome.solution, inputs.spanning(len(outcome.value))
    conditions = _conditions(inputs, solution, cotangents, variant)
    on_value, on_cost = (_or_zero(seed, inputs.reg) for seed in (cotangents.value, cotangents.transport_cost))
    on_f = _or_zero(cotangents.f, solution.f) * (conditions.rows.weights > 0)
    on_g = _or_zero(cotangents.g, solution.g) * (conditions.columns.weights > 0)

    slopes, shift, geometry, reg = conditions.no_slopes(), None, CostGradient(), None
    if cotangents.value is not None and wanted.marginals:
        slopes = Slopes(*(on_value[:, None] * slope for slope in conditions.value_slopes()))
    if any(seed is not None for seed in cotangents._replace(value=None)):
        adjoint = conditions.adjoint(on_f, on_g, settings)
        shift = (conditions.unregularised_shift if variant.unregularised else conditions.entropic_shift)(
            adjoint
        )
        if wanted.marginals:
            slopes = slopes.plus(conditions.solution_slopes(adjoint))
    if wanted.cost or wanted.reg:
        geometry = conditions.plan.cost_gradient((on_value + on_cost)[:, None], shift, pair=wanted.reg)
    if geometry.paired is not None:  # Euler's identity: scaling C, reg and rho scales all but the plan
        scaled = dot(on_f, solution.f) + dot(on_g, solution.g) - geometry.paired
        scaled = scaled + on_value * outcome.value + on_cost * solution.transport_cost
        reg = (scaled - conditions.penalty_terms(slopes)) / conditions.temperature[:, 0]
    a, b, mass, rho_rows, rho_columns = conditions.in_given_weights(slopes, inputs.b)
    return Gradients(geometry, a, b, mass[:, 0], rho_rows[:, 0], rho_columns[:, 0], reg)


def _conditions(inputs: Inputs, solution: Solution, cotangents: Cotangents, variant: Variant) -> Conditions:
    constraints = constraints_of(inputs)
    rows, columns, formed_at = constraints.rows, constraints.columns, solution.temperature[:, None]
    plan: Plan
    if solution.factors is None:
        assert solution.plan is not None and inputs.cost is not None
        plan = StoredPlan(solution.plan, inputs.cost, cotangents)
    else:
        cost = build_cost(inputs, variant)
        plan = ImplicitPlan(cost, rows.weights, columns.weights, solution.factors, formed_at, cotangents)
    reg = inputs.reg[:, None]
    temperature = objective_of(variant).temperature(reg, formed_at)
    return _CONDITIONS[type(constraints)](rows, columns, solution.f, solution.g, plan, reg, temperature)


def _or_zero(cotangent: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if cotangent is None else cotangent.double()
