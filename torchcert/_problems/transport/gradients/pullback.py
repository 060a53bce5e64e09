"""From the cotangents of a solve to the gradients of its inputs."""

from functools import partial

import torch
from torch import Tensor

from ...._core.batch import take, tile_of, tiles
from ...._core.numerics import dot, safe_log
from ...._core.records import named, read
from ...._core.settings import Settings
from ...._core.tuning import DWARFING_POTENTIALS
from ...._costs.base import FLOOR, Cost
from ...._costs.dense import DenseCost
from ...._maths.linear import report_backward
from ..potentials import largest_potential
from ..records import Cotangents, Solution, StaticOptions
from ..refinement import adjoint
from ..refinement.newton import Reached, refine
from ..refinement.replies import Sides
from ..survey import build_cost
from ..variants import Balanced, Partial, Relaxed, SemiRelaxed, constraints_of, objective_of
from ..variants.base import Constraints
from .conditions import Conditions, PartialConditions, RelaxedConditions
from .doubts import has_firm_potentials, shows_in_gradient
from .plans import ImplicitPlan, Plan, StoredPlan
from .records import Backward, CostGradient, Gradients, Slopes, Wanted, or_zero
from .weightless import find_weightless

_CONDITIONS: dict[type, type[Conditions]] = {
    Balanced: Conditions,
    Partial: PartialConditions,
    SemiRelaxed: RelaxedConditions,
    Relaxed: RelaxedConditions,
}
_DWARFING = {torch.float32: 3e3, torch.float64: DWARFING_POTENTIALS}
"""Potentials this many times `reg` leave a gradient of that dtype too few digits for Euler's identity."""


def pull_back(
    call: Backward, wanted: Wanted, static: StaticOptions, settings: Settings, *, is_default: bool
) -> Gradients:
    """At the default tolerance, the solution is first made as precise as its gradient needs."""
    inputs, cotangents = call.inputs.per_instance(len(call.outcome.value)), call.cotangents
    call, solution = call._replace(inputs=inputs), call.outcome.solution
    as_it_is, is_stored = partial(_differentiate, wanted, static, settings), solution.plan is not None
    if not is_default or (static.unregularised and not is_stored):
        return as_it_is(call, precise=False)
    if static.unregularised:
        cotangents = cotangents if inputs.rho_columns is not None else _at_a_vertex(cotangents, wanted)
        return as_it_is(call._replace(cotangents=cotangents), precise=_reaches_the_solution(cotangents))
    if not (wanted.marginals or _reaches_the_solution(cotangents)):
        return as_it_is(call, precise=False)
    # The slope in an option, or of the transport cost, is a sum over the plan whose terms largely cancel.
    is_plain = (
        cotangents.plan is not None
        and not wanted.marginals
        and not _reaches_the_solution(cotangents._replace(plan=None))
    )
    is_term = inputs.tightness is not None  # so do a divergence's, in the weights
    if (
        not is_stored
        or wanted.options
        or (is_term and wanted.weights)
        or (_reaches_the_solution(cotangents) and not is_plain)
    ):
        return pull_back_refined(call, wanted, static, settings)
    gradients = as_it_is(
        call._replace(outcome=call.outcome._replace(solution=_unrepaired(call))) if is_plain else call,
        precise=False,
    )
    if (survival := gradients.geometry.survival) is not None:
        rows = shows_in_gradient(solution, inputs, survival).nonzero()[:, 0]
    else:
        rows = (~has_firm_potentials(solution, _unrepaired(call).plan, inputs)).nonzero()[:, 0]
    return (
        gradients
        if len(rows) == 0
        else _written(gradients, rows, pull_back_refined(take(call, rows), wanted, static, settings))
    )


def pull_back_refined(call: Backward, wanted: Wanted, static: StaticOptions, settings: Settings) -> Gradients:
    inputs, cotangents, g = (
        call.inputs.per_instance(len(call.outcome.value)),
        call.cotangents,
        call.outcome.solution.g,
    )
    sides, reads_potentials = (
        Sides.of_inputs(inputs, static, settings),
        cotangents.f is not None or cotangents.g is not None,
    )
    goal = torch.full_like(
        call.outcome.status, Reached.FIRM if wanted.weights or reads_potentials else Reached.ROWS
    )
    refined = refine(sides, g.detach(), goal)
    refined = refined._replace(g=refined.g + (g - g.detach()))
    gradients, is_exact = adjoint.pull_back(sides, refined, adjoint.Seeds(cotangents, inputs.b), wanted)
    is_exact, is_empty = is_exact & (refined.reached >= goal), inputs.moves_nothing()
    if len(rows := (is_empty | (refined.reached == Reached.NO_DIGITS)).nonzero()[:, 0]):
        own = _differentiate(wanted, static, settings, take(call._replace(inputs=inputs), rows), precise=True)
        gradients = _written(gradients, rows, own)
        # Where a stored plan pays huge costs, the solve has gone on until that plan is exact.
        reads_links = reads_potentials or (wanted.weights and _reaches_the_solution(cotangents))
        is_exact[rows] = is_empty[rows] | (sides.is_stored and not reads_links)
    report_backward(~is_exact & call.outcome.converged, settings)
    return gradients


def _written(whole: Gradients, rows: Tensor, part: Gradients) -> Gradients:
    found = named(part)
    fields = {
        name: old.index_put((rows,), found[name].to(old.dtype))
        for name, old in named(whole).items()
        if name in found
    }
    return read(Gradients, fields, geometry=read(CostGradient, fields))


def _unrepaired(call: Backward) -> Solution:
    """With the plan of the potentials.

    A loss may weigh the far pairs heavily, where the repair has put mass.
    """
    inputs, solution = call.inputs, call.outcome.solution
    assert inputs.cost is not None and solution.plan is not None
    if inputs.rho_columns is not None:
        return solution
    plan, reg = solution.plan.detach(), inputs.reg[:, None]
    with torch.no_grad():
        rows, columns = (
            own / reg + safe_log(weights) for own, weights in ((solution.f, inputs.a), (solution.g, inputs.b))
        )
        gibbs, least = torch.empty_like(plan), FLOOR[plan.dtype] + safe_log(plan.amax())
        for own, band in tiles(plan.shape, plan.device):
            logs = (rows[own, band, None] + columns[own, None]).addcdiv_(
                tile_of(inputs.cost, own, band), reg[own, :, None], value=-1
            )
            entries = logs.to(plan.dtype).clamp_(min=least).exp_()
            gibbs[own, band] = torch.where(plan[own, band] > 0, entries, 0.0)
        has_digits = (
            largest_potential(solution.f, solution.g, inputs.a, inputs.b) < DWARFING_POTENTIALS * inputs.reg
        )
        torch.where(has_digits[:, None, None], gibbs, plan, out=gibbs)
    return solution._replace(plan=gibbs + (solution.plan - plan) if torch.is_grad_enabled() else gibbs)


def _conditions(
    call: Backward, wanted: Wanted, static: StaticOptions, settings: Settings, precise: bool
) -> Conditions:
    inputs, solution, cotangents = call.inputs, call.outcome.solution, call.cotangents
    constraints, cost = constraints_of(inputs), build_cost(inputs, static, settings.backend)
    if wanted.weights or precise:
        constraints = constraints.within_blocks(cost, static.mass_slack)
    temperature = objective_of(static).temperature(inputs.reg, solution.temperature)[:, None]
    reads_rows = wanted.weights and (_reaches_the_solution(cotangents) or inputs.mass is not None)
    weightless = (
        find_weightless(constraints, cost, solution, cotangents, temperature) if reads_rows else (None, None)
    )
    plan, kind = _plan(constraints, cost, solution, cotangents, precise), _CONDITIONS[type(constraints)]
    return kind(constraints, solution.f, solution.g, plan, inputs.reg[:, None], temperature, weightless)


def _differentiate(
    wanted: Wanted, static: StaticOptions, settings: Settings, call: Backward, *, precise: bool
) -> Gradients:
    """At the solution as it is; if `precise`, in float64."""
    (inputs, outcome, cotangents), conditions = call, _conditions(call, wanted, static, settings, precise)
    solution, constraints = outcome.solution, conditions.constraints
    on_value, on_cost = (or_zero(seed, inputs.reg) for seed in (cotangents.value, cotangents.transport_cost))
    on_f = or_zero(cotangents.f, solution.f) * (constraints.rows.weights > 0)
    on_g = or_zero(cotangents.g, solution.g) * (constraints.columns.weights > 0)
    slopes, shift, geometry, reg = Slopes.none(constraints), None, CostGradient(), None
    if cotangents.value is not None and wanted.marginals:
        slopes = slopes.plus(conditions.value_slopes(), on_value[:, None])
    if _reaches_the_solution(cotangents):
        found = conditions.adjoint(on_f, on_g, settings)
        shift = (conditions.unregularised_shift if static.unregularised else conditions.entropic_shift)(found)
        if wanted.marginals:
            slopes = slopes.plus(conditions.solution_slopes(found))
    if wanted.cost or wanted.reg:
        geometry = conditions.plan.cost_gradient((on_value + on_cost)[:, None], shift, pair=wanted.reg)
    if geometry.paired is not None:  # Euler's identity: scaling C, reg and rho scales all but the plan
        scaled = dot(on_f, conditions.f) + dot(on_g, conditions.g) - geometry.paired
        scaled = scaled + on_value * outcome.value + on_cost * solution.transport_cost
        reg = (scaled - slopes.penalty_terms(constraints)) / conditions.temperature[:, 0]
        if inputs.rho_columns is None and not _reaches_the_solution(cotangents._replace(plan=None)):
            reg = _in_reg_without_costs(conditions, geometry, on_value, reg)
    return slopes.gradients(constraints, inputs.b if wanted.weights else None, geometry, reg)


def _in_reg_without_costs(
    conditions: Conditions, geometry: CostGradient, on_value: Tensor, usual: Tensor
) -> Tensor:
    """Potentials that dwarf `reg` cancel in that identity. The plan's logarithm then stands for the cost."""
    plan, gradient, (a, b) = (
        conditions.plan,
        geometry.cost,
        (side.weights for side in conditions.constraints.sides),
    )
    if not isinstance(plan, StoredPlan) or gradient is None:
        return usual
    potentials = largest_potential(conditions.f, conditions.g, a, b)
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
