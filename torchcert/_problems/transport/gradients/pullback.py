"""From the cotangents of a solve to the gradients of its inputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._costs.base import Cost
from ...._costs.dense import DenseCost
from ...._solve.certificate import Outcome
from ...._solve.numerics import dot
from ...._solve.settings import Settings
from ...scaling.system import FACTORISED_SIDE
from ..records import Cotangents, Inputs, Solution, Variant
from ..survey import build_cost
from ..variants import Balanced, Partial, Relaxed, SemiRelaxed, constraints_of, objective_of
from ..variants.base import Constraints
from ..variants.fixed_mass import FixedMass
from .conditions import BalancedConditions, Conditions, PartialConditions, RelaxedConditions, Slopes
from .plans import CostGradient, ImplicitPlan, Plan, StoredPlan
from .refinement import refined
from .weightless import find_weightless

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
    weights: bool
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
    *,
    is_default: bool,
) -> Gradients:
    solution, inputs = outcome.solution, inputs.spanning(len(outcome.value))
    constraints, cost = constraints_of(inputs), build_cost(inputs, variant)
    if wanted.weights and inputs.cost is not None:
        constraints = constraints.within_blocks(inputs.cost.detach(), variant.mass_slack)
    precise = is_default and isinstance(cost, DenseCost)
    if variant.unregularised:
        cotangents = _at_a_vertex(cotangents, constraints, wanted) if precise else cotangents
        precise = precise and _reaches_the_solution(cotangents)
    elif (
        precise := precise
        and _is_sensitive(cotangents, wanted)
        and min(inputs.a.shape[1], inputs.b.shape[1]) <= FACTORISED_SIDE
    ):
        assert isinstance(cost, DenseCost)
        solution = refined(constraints, cost, solution, settings)
    temperature = objective_of(variant).temperature(inputs.reg, solution.temperature)[:, None]
    weightless = (
        find_weightless(constraints, cost, solution, cotangents, temperature)
        if wanted.weights
        else (None, None)
    )
    plan = _plan(constraints, cost, solution, cotangents, precise)
    conditions = _CONDITIONS[type(constraints)](
        constraints.rows,
        constraints.columns,
        solution.f,
        solution.g,
        plan,
        inputs.reg[:, None],
        temperature,
        weightless,
        constraints.split(),
    )
    return _differentiate(
        conditions, inputs, outcome._replace(solution=solution), cotangents, wanted, variant, settings
    )


def _differentiate(
    conditions: Conditions,
    inputs: Inputs,
    outcome: Outcome[Solution],
    cotangents: Cotangents,
    wanted: Wanted,
    variant: Variant,
    settings: Settings,
) -> Gradients:
    solution = outcome.solution
    on_value, on_cost = (_or_zero(seed, inputs.reg) for seed in (cotangents.value, cotangents.transport_cost))
    on_f = _or_zero(cotangents.f, solution.f) * (conditions.rows.weights > 0)
    on_g = _or_zero(cotangents.g, solution.g) * (conditions.columns.weights > 0)

    slopes, shift, geometry, reg = conditions.no_slopes(), None, CostGradient(), None
    if cotangents.value is not None and wanted.marginals:
        slopes = Slopes(*(on_value[:, None] * slope for slope in conditions.value_slopes()))
    if _reaches_the_solution(cotangents):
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
    a, b, mass, rho_rows, rho_columns = (
        conditions.in_given_weights(slopes, inputs.b) if wanted.weights else slopes
    )
    return Gradients(geometry, a, b, mass[:, 0], rho_rows[:, 0], rho_columns[:, 0], reg)


def _reaches_the_solution(cotangents: Cotangents) -> bool:
    return any(seed is not None for seed in cotangents._replace(value=None))


def _is_sensitive(cotangents: Cotangents, wanted: Wanted) -> bool:
    return wanted.weights or cotangents.f is not None or cotangents.g is not None


def _at_a_vertex(cotangents: Cotangents, constraints: Constraints, wanted: Wanted) -> Cotangents:
    """With a fixed mass the transport cost is the value, and only the marginals move the plan."""
    if not isinstance(constraints, FixedMass):
        return cotangents
    value, on_cost = cotangents.value, cotangents.transport_cost
    value = on_cost if value is None else value if on_cost is None else value + on_cost
    return cotangents._replace(
        value=value, transport_cost=None, plan=cotangents.plan if wanted.marginals else None
    )


def _plan(
    constraints: Constraints, cost: Cost, solution: Solution, cotangents: Cotangents, precise: bool
) -> Plan:
    if solution.factors is None:
        assert solution.plan is not None and isinstance(cost, DenseCost)
        return StoredPlan(solution.plan, cost.matrix, cotangents, precise=precise)
    weights = constraints.rows.weights, constraints.columns.weights
    return ImplicitPlan(cost, *weights, solution.factors, solution.temperature[:, None], cotangents)


def _or_zero(cotangent: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if cotangent is None else cotangent.double()
