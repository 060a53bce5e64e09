"""From the cotangents of a solve to the gradients of its inputs."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._costs.base import Cost
from ...._costs.dense import DenseCost
from ...._solve.batch import take
from ...._solve.certificate import Outcome
from ...._solve.numerics import dot, safe_log
from ...._solve.records import map_tensors
from ...._solve.settings import Settings
from ...scaling.system import LARGEST_FACTORISED_SIDE
from ..records import Cotangents, Inputs, Solution, Variant
from ..survey import build_cost
from ..variants import Balanced, Partial, Relaxed, SemiRelaxed, constraints_of, objective_of
from ..variants.base import Constraints
from .conditions import BalancedConditions, Conditions, PartialConditions, RelaxedConditions, Slopes
from .plans import CostGradient, ImplicitPlan, Plan, StoredPlan
from .refinement import has_firm_potentials, refined, shows_in_gradient
from .weightless import find_weightless

_CONDITIONS: dict[type, type[Conditions]] = {
    Balanced: BalancedConditions,
    Partial: PartialConditions,
    SemiRelaxed: RelaxedConditions,
    Relaxed: RelaxedConditions,
}

_CANCELLED_ERROR, _LINK_ERROR = 1e-7, 1e-12
"""The marginal errors to refine to: for a gradient whose terms cancel, and for one that reads light links."""

_DWARFING = {torch.float32: 3e3, torch.float64: 1e7}
"""Potentials this many times `reg` leave a gradient of that dtype too few digits for Euler's identity."""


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


class Backward(NamedTuple):
    """One call of the backward pass."""

    inputs: Inputs
    outcome: Outcome[Solution]
    cotangents: Cotangents


def pull_back(
    call: Backward, wanted: Wanted, variant: Variant, settings: Settings, *, is_default: bool
) -> Gradients:
    """At the default tolerance, a stored solution is first made as precise as its gradient needs."""
    inputs, cotangents = call.inputs.spanning(len(call.outcome.value)), call.cotangents
    call = call._replace(inputs=inputs)
    plan, differentiate = call.outcome.solution.plan, partial(_differentiate, wanted, variant, settings)
    if not is_default or plan is None:
        return differentiate(call, None)
    if variant.unregularised:
        cotangents = cotangents if inputs.rho_columns is not None else _at_a_vertex(cotangents, wanted)
        return differentiate(
            call._replace(cotangents=cotangents), 0.0 if _reaches_the_solution(cotangents) else None
        )
    if min(plan.shape[1:]) > LARGEST_FACTORISED_SIDE:
        return differentiate(call, None)
    reads_links = wanted.weights or cotangents.f is not None or cotangents.g is not None
    if (reads_links or wanted.marginals) and _reaches_the_solution(cotangents):
        # The slope in an option is one sum over the whole plan, whose terms largely cancel.
        return differentiate(call, _LINK_ERROR if reads_links else _CANCELLED_ERROR)
    gradients = differentiate(call, None)
    if reads_links:
        doubtful, error = ~has_firm_potentials(call.outcome.solution, inputs.reg), _LINK_ERROR
    elif gradients.geometry.survival is not None:
        doubtful, error = (
            shows_in_gradient(call.outcome.solution, gradients.geometry.survival),
            _CANCELLED_ERROR,
        )
    else:
        return gradients
    rows = doubtful.nonzero()[:, 0]
    if len(rows) == 0:
        return gradients
    better = differentiate(take(call, rows), error)
    return map_tensors(lambda whole, part: whole.index_put((rows,), part.to(whole.dtype)), gradients, better)


def _conditions(
    call: Backward, wanted: Wanted, variant: Variant, settings: Settings, error: float | None
) -> Conditions:
    inputs, solution, cotangents = call.inputs, call.outcome.solution, call.cotangents
    constraints, cost = constraints_of(inputs), build_cost(inputs, variant, settings.backend)
    precise = error is not None
    if inputs.cost is not None and (wanted.weights or precise):
        constraints = constraints.within_blocks(inputs.cost.detach(), variant.mass_slack)
    if error:
        assert isinstance(cost, DenseCost)
        solution = refined(constraints, cost, solution, error, settings)
    temperature = objective_of(variant).temperature(inputs.reg, solution.temperature)[:, None]
    reads_rows = wanted.weights and (_reaches_the_solution(cotangents) or inputs.mass is not None)
    weightless = (
        find_weightless(constraints, cost, solution, cotangents, temperature) if reads_rows else (None, None)
    )
    plan, sides = (
        _plan(constraints, cost, solution, cotangents, precise),
        (constraints.rows, constraints.columns),
    )
    kind, reg = _CONDITIONS[type(constraints)], inputs.reg[:, None]
    return kind(*sides, solution.f, solution.g, plan, reg, temperature, weightless, constraints.split())


def _differentiate(
    wanted: Wanted, variant: Variant, settings: Settings, call: Backward, error: float | None
) -> Gradients:
    """With an `error`, work in float64, on a plan that is refined to it unless it is 0."""
    (inputs, outcome, cotangents), conditions = call, _conditions(call, wanted, variant, settings, error)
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
        plan, cost = conditions.plan, solution.transport_cost
        if error and isinstance(plan, StoredPlan):  # the terms cancel, so all are those of the refined plan
            cost = plan.transport_cost()
        scaled = dot(on_f, conditions.f) + dot(on_g, conditions.g) - geometry.paired
        scaled = scaled + on_value * outcome.value + on_cost * cost
        reg = (scaled - conditions.penalty_terms(slopes)) / conditions.temperature[:, 0]
        if inputs.rho_columns is None and not _reaches_the_solution(cotangents._replace(plan=None)):
            reg = _in_reg_without_costs(conditions, geometry, on_value, reg)
    a, b, mass, rho_rows, rho_columns = (
        conditions.in_given_weights(slopes, inputs.b) if wanted.weights else slopes
    )
    return Gradients(geometry, a, b, mass[:, 0], rho_rows[:, 0], rho_columns[:, 0], reg)


def _in_reg_without_costs(
    conditions: Conditions, geometry: CostGradient, on_value: Tensor, usual: Tensor
) -> Tensor:
    """Potentials that dwarf `reg` cancel in that identity. The plan's logarithm then stands for the cost."""
    plan, gradient, (a, b) = (
        conditions.plan,
        geometry.cost,
        (conditions.rows.weights, conditions.columns.weights),
    )
    if not isinstance(plan, StoredPlan) or gradient is None:
        return usual
    potentials = torch.cat([conditions.f * (a > 0), conditions.g * (b > 0)], 1).abs().amax(-1)
    dwarfed = potentials > _DWARFING[gradient.dtype] * conditions.temperature[:, 0]
    if not bool(dwarfed.any()):
        return usual
    logs = safe_log(plan.plan.double()) - safe_log(a)[:, :, None] - safe_log(b)[:, None]
    constant = a.sum(-1) * b.sum(-1) - plan.operator.row_sums.sum(-1)
    return torch.where(dwarfed, (gradient * logs).sum((1, 2)) + on_value * constant, usual)


def _reaches_the_solution(cotangents: Cotangents) -> bool:
    return any(seed is not None for seed in cotangents._replace(value=None))


def _at_a_vertex(cotangents: Cotangents, wanted: Wanted) -> Cotangents:
    """With a fixed mass the transport cost is the value, and only the marginals move the plan."""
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
