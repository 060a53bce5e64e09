"""Sort transport instances by what they need, and choose their tolerances."""

from enum import IntFlag
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.host import to_device, to_host
from ..._core.numerics import INF, LARGEST_AMOUNT, has_exact_products, ratio, roundoff, unit, within_range
from ..._core.settings import Settings
from ..._core.tuning import FLOAT32_LOG_MASS, LEAST_MASK, LEAST_OUTPUT, NEGLIGIBLE_WEIGHT
from ..._costs.base import COST_CAP, Cost
from ..._costs.dense import DenseCost
from ..._costs.listed import ListedCost
from ..._driver.certificate import chosen_tolerance
from ..._maths.scale import typical_range
from ..._ops.certified import INVALID
from .masks import advice
from .outliers import near_points
from .records import Inputs, StaticOptions
from .survey import Demands, Survey, build_cost, glance, may_hide_masks, survey_entries, survey_matrix
from .variants import constraints_of, objective_of
from .variants.base import Constraints, Objective

_FLOAT32_LOG_REG = 40.0
"""Beyond this logarithm of `reg`, its reciprocal times a cost nears the end of float32's range."""


class Route(IntFlag):
    EMPTY = 1
    """Nothing moves."""
    MASKED = 2
    """Some pairs are forbidden, or masked by huge costs."""
    NEGLIGIBLE_WEIGHTS = 4
    FLOAT32 = 8
    """The tolerance leaves room for a float32 certificate."""
    DEFAULT_TOL = 16
    SELF = 32
    """Both sides are the same measure."""


class Prepared(NamedTuple):
    inputs: Inputs
    """As given, with `tol` chosen."""
    constraints: Constraints
    objective: Objective
    cost: Cost
    """With any padding cleared."""
    goal: Tensor
    """`tol`, less a margin for the certificate's allowance."""
    resolution: Tensor
    """The least gap that means anything for a plan in the working dtype, or 0 at the default tolerance."""
    low: Tensor
    high: Tensor
    extent: Tensor
    """Of the ordinary costs."""
    least_tol: Tensor
    """The default before the rounding of the costs has raised it."""
    least_error: Tensor
    """Per unit of mass: the rounding of the data, to which a tiny `value` or `transport_cost` is held."""
    typical: Tensor
    """A range of the costs that no few large ones can widen."""


class _Numbers(NamedTuple):
    """All that decides an instance's route and its tolerance."""

    low: Tensor
    high: Tensor
    greatest: Tensor
    median: Tensor
    """These four are the `Survey`."""
    mass_a: Tensor
    mass_b: Tensor
    least_weight: Tensor
    reg: Tensor
    tol: Tensor
    error: Tensor
    rho_rows: Tensor | None
    rho_columns: Tensor | None
    mass: Tensor | None
    is_self: Tensor | None

    @classmethod
    def of(cls, inputs: Inputs, found: Survey, cost: Cost) -> "_Numbers":
        a, b = inputs.a, inputs.b
        options = inputs.reg, inputs.tol, cost.error, inputs.rho_rows, inputs.rho_columns, inputs.mass
        weights = a.sum(-1), b.sum(-1), torch.cat([a, b], 1).amin(-1)
        fields = found.low, found.high, found.greatest, found.median, *weights, *options, inputs.is_self
        return to_host(cls(*fields))

    def survey(self) -> Survey:
        return Survey(self.low, self.high, self.greatest, self.median)

    def largest_cost(self) -> Tensor:
        return torch.maximum(self.high, -self.low)

    def totals(self) -> Constraints:
        """The constraints, with each side's mass at one point."""
        given = Inputs(self.mass_a[:, None], self.mass_b[:, None], self.reg, self.tol, self.error)
        return constraints_of(
            given._replace(rho_rows=self.rho_rows, rho_columns=self.rho_columns, mass=self.mass)
        )


def prepare(inputs: Inputs, static: StaticOptions, settings: Settings) -> tuple[Tensor, Prepared]:
    inputs = inputs.per_instance()
    constraints, objective = constraints_of(inputs), objective_of(static)
    cost = build_cost(inputs, static, settings.backend)
    found = glance(cost, inputs.a, constraints.columns.weights)
    numbers = _Numbers.of(inputs, found, cost)
    totals = numbers.totals()
    valid, fits = (
        _is_valid(numbers, totals, objective),
        totals.fits(numbers.mass_a, numbers.mass_b, static.mass_slack),
    )
    negligible = numbers.least_weight <= NEGLIGIBLE_WEIGHT * totals.moved
    padded, wide, any_fit = (
        torch.stack([negligible, may_hide_masks(numbers.survey(), numbers.reg), fits | ~valid])
        .any(1)
        .tolist()
    )
    if not any_fit and inputs.progress is None:  # else a kernel has taken those that fit
        raise ValueError(
            totals.misfit(f"a sums to {numbers.mass_a[0].item():.6g} and b to {numbers.mass_b[0].item():.6g}")
        )
    is_advised = wide and not (static.certify or settings.quiet or settings.on_fail == "ignore")
    if is_advised and not bool((numbers.greatest < LEAST_MASK).all()):
        advice.give(advice.notice(inputs), settings)
    demands = Demands(*constraints.sides, constraints.moved.detach(), inputs.reg.detach())
    if isinstance(cost, DenseCost) and (padded or wide):
        cost, found = survey_matrix(cost, found, demands, padded=padded)
        numbers = _Numbers.of(inputs, found, cost)
    elif isinstance(cost, ListedCost):
        found = survey_entries(cost, found, demands) if wide else found
        numbers = _Numbers.of(inputs, found, cost)
    elif wide and (near := near_points(cost, found, demands)) is not None:
        constraints = constraints.among(*near)
        found = glance(cost, inputs.a * near[0], inputs.b * near[1])
        numbers = _Numbers.of(inputs, found, cost)

    extent, masked = objective.extent(numbers.low, numbers.high), numbers.survey().is_masked()
    # Programs of format 2 ask for a streamed plan's factors, which cannot hold a vertex.
    is_rough = inputs.cost is None and settings.may_finish and not static.finds_vertex
    least_tol, floor = _default_tolerance(numbers, totals, objective, inputs, is_rough)
    tol = chosen_tolerance(numbers.tol, torch.maximum(least_tol, floor))
    route = Route.MASKED.value * masked + Route.NEGLIGIBLE_WEIGHTS.value * negligible
    route, goal = route + Route.DEFAULT_TOL.value * numbers.tol.isnan(), 0.9 * tol
    if numbers.is_self is not None:
        route = route + Route.SELF.value * (numbers.is_self > 0)
    if _may_use_float32(inputs, constraints, static, settings):
        allowance = (
            totals.moved * unit(torch.float32) * 200 * (numbers.largest_cost() + 28 * numbers.reg)
        )  # at most
        roomy = (4 * allowance <= tol) & _suits_float32(numbers, totals.moved, extent, tol) & ~masked
        route, goal = route + Route.FLOAT32.value * roomy, torch.where(roomy, tol - allowance, goal)
    route = route.masked_fill((totals.moved == 0) | (numbers.mass_b == 0), Route.EMPTY.value)
    resolution = (
        (not settings.double) * unit(torch.float32) / 8 * totals.moved * extent * ~numbers.tol.isnan()
    )
    typical = typical_range(numbers.median, numbers.low, numbers.high)
    rounding = 2 * unit(settings.dtype) * torch.maximum(typical, numbers.low.abs())
    least_error = torch.maximum(rounding, LEAST_OUTPUT * numbers.largest_cost())
    scales = goal, resolution, numbers.low, numbers.high, extent, least_tol, least_error, typical
    tol, *scales = to_device(inputs.tol.device, tol, *scales)  # type: ignore[assignment]
    prepared = Prepared(inputs._replace(tol=tol), constraints, objective, cost, *scales)
    return route.masked_fill(~(valid & fits & (numbers.low > -COST_CAP)), INVALID), prepared


def _is_valid(numbers: _Numbers, totals: Constraints, objective: Objective) -> Tensor:
    """With a larger `error`, a distance may have overflowed, and would read as forbidden."""
    amounts = within_range(torch.stack([numbers.mass_a, numbers.mass_b])).all(0) & (numbers.least_weight >= 0)
    in_range = amounts & (numbers.reg < INF) & (numbers.error < LARGEST_AMOUNT)
    return in_range & objective.allows(numbers.reg) & totals.is_in_range(numbers.reg)


def _default_tolerance(
    numbers: _Numbers, totals: Constraints, objective: Objective, inputs: Inputs, is_rough: bool
) -> tuple[Tensor, Tensor]:
    """The objective's own, and a floor well above what the costs' rounding can add to the allowance."""
    largest, reg, terms = numbers.largest_cost(), numbers.reg, inputs.a.shape[1] + inputs.b.shape[1]
    moved, entropic = totals.moved, 40 + numbers.mass_b + numbers.mass_b.clamp(min=1e-300).log().abs()
    without_costs = 64 * roundoff(terms) * (moved * reg * entropic + totals.penalty_magnitude()) + 1e-280
    floor = without_costs + 64 * moved * (roundoff(terms) * largest + numbers.error)
    if inputs.is_streamed:  # its exponents are rounded anew at every pass
        floor = floor * (1 + ratio(largest, reg) / terms)
    automatic = objective.tolerance(totals, reg, numbers.survey(), is_rough=is_rough)
    return torch.maximum(automatic * moved, without_costs), floor


def _may_use_float32(
    inputs: Inputs, constraints: Constraints, static: StaticOptions, settings: Settings
) -> bool:
    if inputs.cost is None or static.unregularised or static.certify or not constraints.allows_float32:
        return False
    return not settings.double and has_exact_products(inputs.cost.device)


def _suits_float32(numbers: _Numbers, moved: Tensor, extent: Tensor, tol: Tensor) -> Tensor:
    noise = moved * unit(torch.float32) * numbers.largest_cost() * extent / numbers.reg  # in the marginals
    return (
        (noise <= tol) & (moved.log().abs() < FLOAT32_LOG_MASS) & (numbers.reg.log().abs() < _FLOAT32_LOG_REG)
    )
