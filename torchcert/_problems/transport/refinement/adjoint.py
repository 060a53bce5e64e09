"""The backward pass at exact potentials, through the two replies.

With `Q` and `R` the derivatives of the rows' and the columns' soft minima in the cost, and `W` the loss's
slope in the plan, the gradient in the cost is `z Q + (y R)^T - P * W / reg`. `z` and `y` are the soft
minima's cotangents.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import take
from ...._core.numerics import UNIT, dot, log_weights, matrix_total, ratio
from ...._core.records import map_tensors
from ...._costs.base import Cost
from ...._kernels.clouds import CostSlopes
from ...._maths.linear import differentiable_solve
from ...scaling.marginals import Exact
from ..gradients.geometry import plus_transposed, through_entries, through_kernel
from ..gradients.records import CostGradient, Gradients, Slopes, Wanted, or_zero
from ..potentials import has_exponents
from ..records import Cotangents
from .jacobian import LEAST_DAMPING, Jacobian
from .links import Links
from .newton import Reached, Refined
from .replies import Replies, Sides, stochastic

_SHRINK, _ROUNDING = 1e-9, 1e-14
"""Of an iterative solve's right side, and of the terms that it is the difference of."""
_LOST = 1e-5
"""The share of the cotangents that the damping may take up."""
_BEARABLE, _FLOOR = 5e-3, 1e-3
"""The rounding that a slope may have, and the share of its natural size to which a tiny one is held."""
_SWAMPED = 1e-6
"""Of the gradient in the cost. That in a far point multiplies its error by the distance."""
_ROUNDS = 2
_LIGHTEST = 1e-150
_KERNEL_FLOOR = 1e-110
"""What the least entries of a kernel leave at a point without weight is no cotangent."""


class Seeds(NamedTuple):
    cotangents: Cotangents
    given_b: Tensor
    on_b: Tensor | None = None
    """The cotangent of `b` as it has been rescaled."""


class Found(NamedTuple):
    gradients: Gradients
    is_exact: Tensor


class _Adjoint(NamedTuple):
    z: Tensor
    y: Tensor
    is_exact: Tensor


def pull_back(sides: Sides, refined: Refined, seeds: Seeds, wanted: Wanted) -> Found:
    if not sides.is_stored and not bool((refined.reached == Reached.LINKED).any()):
        found = _Streamed(Replies(sides, refined.g), seeds, wanted).run()
        if not sides.can_be_stored or bool(found.is_exact.all()):
            return found
    parts = [_pull_back_stored(*take((sides, refined, seeds), piece), wanted) for piece in sides.pieces()]
    return parts[0] if len(parts) == 1 else map_tensors(lambda *fields: torch.cat(fields), *parts)


def _pull_back_stored(sides: Sides, refined: Refined, seeds: Seeds, wanted: Wanted) -> Found:
    is_linked, own = refined.reached == Reached.LINKED, sides if sides.is_stored else sides.stored()
    kind = _Linked if bool(is_linked.any()) else _Stored
    gradients, is_exact = kind(Replies(own, refined.g), seeds, wanted).run()
    geometry = (
        gradients.geometry
        if gradients.geometry.cost is None
        else through_entries(sides.cost, gradients.geometry.cost)
    )
    return Found(gradients._replace(geometry=geometry), is_exact)


class _Streamed:
    """`W` can only be a multiple of the cost."""

    def __init__(self, replies: Replies, seeds: Seeds, wanted: Wanted) -> None:
        sides, cotangents = replies.sides, seeds.cotangents
        self.replies, self.seeds, self.wanted, self.reg = replies, seeds, wanted, sides.reg
        self.on_value, self.on_cost = (
            or_zero(seed, sides.reg[:, 0])[:, None] for seed in (cotangents.value, cotangents.transport_cost)
        )
        self.is_usable = sides.is_usable(replies.f), replies.is_reached
        self.jacobian = Jacobian(replies, LEAST_DAMPING)
        is_weighted = sides.constraints.columns.weights > 0
        self.f, self.g = (
            torch.where(is_usable, own, 0.0)
            for own, is_usable in zip(
                (replies.f, torch.where(is_weighted, replies.g, replies.best_g)), self.is_usable
            )
        )
        self.offsets = [
            self.on_cost * own.detach() * (type(side) is Exact)
            for side, own in zip(sides.constraints.sides, (self.f, self.g))
        ]
        """What `W` loses along each side whose sums are given.

        Costs that dwarf `reg` would swamp the rest.
        """

    def run(self) -> Found:
        replies, cotangents, wanted = self.replies, self.seeds.cotangents, self.wanted
        constraints = replies.sides.constraints
        (a, b), (f, g) = (side.weights for side in constraints.sides), replies.potentials()
        on_f, on_g = (
            or_zero(cotangents.f, f) * self.is_usable[0],
            or_zero(cotangents.g, g) * self.is_usable[1],
        )
        gauge = constraints.centring_slopes(on_f, on_g)
        means, adjoint = self._solved(on_f - gauge[0] * a, on_g + gauge[1] * b)
        slopes, geometry, reg = Slopes.none(constraints), CostGradient(), None
        if wanted.marginals:
            slopes = self._slopes(adjoint, means)
            slopes = slopes._replace(
                a=slopes.a - gauge[0] * f + self.offsets[0],
                b=slopes.b + gauge[1] * g + self.offsets[1] + or_zero(self.seeds.on_b, b),
            )
            slopes = slopes.plus(
                Slopes.of_value(constraints, f, g, self.reg, replies.densities()), self.on_value
            )
        is_exact = adjoint.is_exact
        if wanted.cost:
            geometry = self._cost_gradient(adjoint)
        if wanted.reg:  # it enters through the exponents alone
            on_exponents, noise = self._in_exponents(adjoint)
            entropy = dot(replies.row_sums, self._mean_exponents() - 1) + a.sum(-1) * b.sum(-1)
            reg = on_exponents + self.on_value[:, 0] * entropy
            natural = self._natural_size(on_f, on_g)
            is_exact = is_exact & ~(noise > _BEARABLE * torch.maximum(reg.abs(), _FLOOR * natural))
        given_b = self.seeds.given_b if wanted.weights else None
        return Found(slopes.gradients(constraints, given_b, geometry, reg), is_exact)

    def _solved(self, on_f: Tensor, on_g: Tensor) -> tuple[tuple[Tensor, Tensor], _Adjoint]:
        means = self._means()
        return means, self._adjoint(on_f, on_g, means)

    def _natural_size(self, on_f: Tensor, on_g: Tensor) -> Tensor:
        """Of the slope in `reg`."""
        on_plan, mass = self.seeds.cotangents.plan, self.replies.row_sums.sum(-1).clamp(max=1.0)
        size = (self.on_value.abs() + self.on_cost.abs())[:, 0] * mass + on_f.norm(dim=-1) + on_g.norm(dim=-1)
        return size if on_plan is None else size + on_plan.flatten(1).norm(dim=-1) * mass / self.reg[:, 0]

    def _means(self) -> tuple[Tensor, Tensor]:
        """Of `W`, over each row's mass and each column's."""
        replies, (f, g) = self.replies, self.offsets
        if self.seeds.cotangents.transport_cost is None:
            return torch.zeros_like(f), torch.zeros_like(g)
        rows, columns = replies.rows.gibbs, replies.columns.gibbs
        return (
            self.on_cost * self._mean_costs - f - rows.right(g),
            self.on_cost * columns.right(torch.ones_like(f), 1) - g - columns.right(f),
        )

    def _mean_exponents(self) -> Tensor:
        return (self.f + self.replies.rows.gibbs.right(self.g) - self._mean_costs) / self.reg

    def _in_exponents(self, adjoint: _Adjoint) -> tuple[Tensor, Tensor]:
        """The product of the exponents with the gradient through the solution, and its rounding."""
        replies, (z, y, _), f, g = self.replies, adjoint, self.f, self.g
        rows, columns, means = replies.rows.gibbs, replies.columns.gibbs, self._mean_exponents()
        other = (g + columns.right(f) - columns.right(torch.ones_like(f), 1)) / self.reg
        # A pass forms its exponents anew, so its weights add up to 1 only to a rounding of these.
        sizes = (f.abs() + rows.right(g.abs())) / self.reg + 1
        found, noise = dot(z, means) + dot(y, other), dot(z.abs() + columns.left(y.abs()), sizes.square())
        if self.seeds.cotangents.transport_cost is not None:
            offsets, ones = self.offsets, torch.ones_like(g)
            with_costs = f * self._mean_costs + rows.right(g, 1) - rows.right(ones, 2)
            with_offsets = f * rows.right(offsets[1]) + rows.right(g * offsets[1]) - rows.right(offsets[1], 1)
            moments = (self.on_cost * with_costs - with_offsets) / self.reg - offsets[0] * means
            moments = torch.where(replies.row_sums > 0, moments, 0.0)  # those of far padding overflow
            found = found - dot(replies.row_sums, moments) / self.reg[:, 0]
            noise = noise + dot(replies.row_sums * self.on_cost.abs(), sizes**3)
        return found, 8 * UNIT * noise

    @cached_property
    def _mean_costs(self) -> Tensor:
        return self.replies.rows.gibbs.right(torch.ones_like(self.replies.g), 1)

    def _adjoint(self, on_f: Tensor, on_g: Tensor, means: tuple[Tensor, Tensor]) -> _Adjoint:
        replies = self.replies
        return self._solve(
            on_f + replies.row_sums * means[0] / self.reg, on_g + replies.column_sums() * means[1] / self.reg
        )

    def _solve(self, on_f: Tensor, on_g: Tensor) -> _Adjoint:
        replies, jacobian = self.replies, self.jacobian
        size = (on_f.abs().sum(-1) + on_g.abs().sum(-1)).detach()
        is_exact = [~size.isfinite()]
        if not torch.is_grad_enabled() and not bool(size.any()):
            return _Adjoint(on_f, on_g, ~is_exact[0])

        def solve(rhs: Tensor, transposed: bool = True) -> Tensor:
            found = jacobian.solve(
                rhs, _SHRINK * rhs.norm(dim=-1) + _ROUNDING * size * transposed, transposed=transposed
            )
            is_exact.append(found.is_reached & (LEAST_DAMPING * found.solution.abs().sum(-1) <= _LOST * size))
            if transposed and self.wanted.weights:  # those slopes divide by a column's mass, however light
                return found.solution - jacobian.apply_transposed(found.solution) + rhs
            return found.solution + 0 * rhs  # a cotangent that is NaN stays so

        rhs = on_g - replies.rows.gibbs.left(replies.row_cotangent(on_f))
        y = replies.column_slopes * differentiable_solve(
            solve, jacobian.apply_transposed, rhs, lambda own: solve(own, False)
        )
        return _Adjoint(
            replies.row_cotangent(on_f - replies.columns.gibbs.left(y)), y, is_exact[0] | is_exact[1]
        )

    def _slopes(self, adjoint: _Adjoint, means: tuple[Tensor, Tensor]) -> Slopes:
        """A unit of weight adds the mean of `W` where it goes, less what it displaces."""
        replies, sides, (z, y, _) = self.replies, self.replies.sides, adjoint
        (rows, columns), densities, zero = (
            sides.constraints.sides,
            replies.densities(),
            Slopes.none(sides.constraints),
        )
        own = rows.parameter_slope(z, replies.f, self.reg), columns.parameter_slope(y, replies.g, self.reg)
        displaced: Tensor | float = 0.0
        if (pool := replies.pool) is not None:
            displaced = ratio(self.reg * dot(z, pool.members)[:, None], pool.mass)
            own = displaced, own[1]
        if not self.wanted.weights:
            return Slopes(zero.a, zero.b, *own)
        a = densities[0] * (means[0] - displaced) - self._pressure(
            sides.cost, replies.f, y, replies.columns.soft_minimum
        )
        b = densities[1] * means[1] - self._pressure(
            sides.transposed, replies.best_g, z, replies.rows.soft_minimum
        )
        a, b = (
            torch.where(is_usable & ((side.weights > 0) | has_exponents(potential, self.reg)), slope, 0.0)
            for side, slope, potential, is_usable in zip(
                (rows, columns), (a, b), (self.f, self.g), self.is_usable
            )
        )
        return Slopes(a, b, *own)

    def _pressure(self, cost: Cost, potential: Tensor, cotangent: Tensor, soft_minimum: Tensor) -> Tensor:
        """How a unit of weight at each point lowers the other side's soft minima, times their `cotangent`."""
        is_usable = self.replies.sides.is_usable(soft_minimum)
        cotangent = cotangent - cotangent.detach() * (cotangent.abs() < _KERNEL_FLOOR)
        sizes = (cotangent.detach().abs() + _LIGHTEST * torch.is_grad_enabled()) * is_usable
        gibbs = cost.gibbs(
            log_weights(sizes) + torch.where(is_usable, soft_minimum, 0.0) / self.reg, self.reg
        )
        return (
            self.reg
            * (potential / self.reg + gibbs.log_norm).clamp(max=700.0).exp()
            * gibbs.right(ratio(cotangent, sizes))
        )

    def _cost_gradient(self, adjoint: _Adjoint) -> CostGradient:
        replies, (z, y, _), bend = self.replies, adjoint, self.on_cost / self.reg
        rows, columns, mass = replies.rows.gibbs, replies.columns.gibbs, replies.row_sums.clamp(min=_LIGHTEST)
        factors = z / mass + self.on_value + self.on_cost + self.offsets[0] / self.reg
        found = through_kernel(rows, CostSlopes(mass, factors, self.offsets[1] / self.reg, bend))
        return plus_transposed(
            found, through_kernel(columns, CostSlopes(y, torch.ones_like(y), torch.zeros_like(z), 0 * bend))
        )


class _Stored(_Streamed):
    def __init__(self, replies: Replies, seeds: Seeds, wanted: Wanted) -> None:
        super().__init__(replies, seeds, wanted)
        self.rows, self.columns = stochastic(replies.rows), stochastic(replies.columns).mT
        self.cost, self.slope = replies.sides.cost.entries().double(), seeds.cotangents.plan
        if seeds.cotangents.transport_cost is not None:
            own = self.on_cost[..., None] * self.cost - self.offsets[0][..., None] - self.offsets[1][:, None]
            self.slope = own if self.slope is None else own + self.slope

    def _means(self) -> tuple[Tensor, Tensor]:
        if self.slope is None:
            return super()._means()
        return (self.rows * self.slope).sum(2), (self.columns * self.slope).sum(1)

    def _solved(self, on_f: Tensor, on_g: Tensor) -> tuple[tuple[Tensor, Tensor], _Adjoint]:
        """A loss may weigh the plan as the cost does, and then the first solve only finds its `offsets`."""
        replies, cotangents, (means, adjoint) = (
            self.replies,
            self.seeds.cotangents,
            super()._solved(on_f, on_g),
        )
        if (
            self.slope is None
            or cotangents.plan is None
            or cotangents.f is not None
            or cotangents.g is not None
        ):
            return means, adjoint
        shortfall = LEAST_DAMPING if self.jacobian.is_factorised else _SHRINK
        misfit = ((replies.best_g - replies.g).abs() + 8 * UNIT * self.g.abs()) / self.reg
        error = (adjoint.y * (misfit.nan_to_num(0.0, 0.0, 0.0) + shortfall)).norm(dim=-1)
        if not bool((error > _SWAMPED * self.flows.flatten(1).norm(dim=-1)).any()):
            return means, adjoint
        sides = zip(replies.sides.constraints.sides, adjoint)
        u, v = (
            (self.reg * ratio(own, side.weights)).detach().nan_to_num(0.0, 0.0, 0.0) * (type(side) is Exact)
            for side, own in sides
        )
        self.slope = self.slope - u[..., None] - v[:, None]
        self.offsets = [self.offsets[0] + u, self.offsets[1] + v]
        return super()._solved(on_f, on_g)

    def _adjoint(self, on_f: Tensor, on_g: Tensor, means: tuple[Tensor, Tensor]) -> _Adjoint:
        adjoint = super()._adjoint(on_f, on_g, means)
        self.flows = self._entries(adjoint)
        """The gradient through the solution."""
        return adjoint

    @cached_property
    def _exponents(self) -> Tensor:
        return (self.f[..., None] + self.g[:, None] - self.cost) / self.reg[..., None]

    def _mean_exponents(self) -> Tensor:
        return (self.rows * self._exponents).sum(-1)

    def _in_exponents(self, adjoint: _Adjoint) -> tuple[Tensor, Tensor]:
        entries = self.flows
        sizes = dot(entries.abs().sum(2), self.f.abs()) + dot(entries.abs().sum(1), self.g.abs())
        return matrix_total(entries * self._exponents), 8 * UNIT * sizes / self.reg[:, 0]

    def _cost_gradient(self, adjoint: _Adjoint) -> CostGradient:
        factors = self.replies.row_sums * (self.on_value + self.on_cost)
        return CostGradient(self.flows.addcmul(self.rows, factors[..., None]))

    def _entries(self, adjoint: _Adjoint) -> Tensor:
        factors = adjoint.z[..., None]
        if self.slope is not None:
            factors = factors.addcmul((self.replies.row_sums / self.reg)[..., None], self.slope, value=-1)
        return (self.rows * factors).addcmul_(self.columns, adjoint.y[:, None])


class _Linked(_Stored):
    """`z` and `y` would lose the inside of a group to its huge offset, so the gradient is kept whole."""

    def _adjoint(self, on_f: Tensor, on_g: Tensor, means: tuple[Tensor, Tensor]) -> _Adjoint:
        replies, rows, columns = self.replies, self.rows, self.columns
        links, (a, b) = (
            Links(replies.sides, replies.g),
            (side.weights for side in replies.sides.constraints.sides),
        )
        z, y = on_f * (a == 0), on_g * (b == 0)  # a point without weight is in no group, and passes these on
        passed = (rows * z[..., None]).addcmul_(columns, y[:, None])
        on_f, on_g = on_f - passed.sum(2), on_g - passed.sum(1)
        flows, is_exact = (
            self._entries(_Adjoint(0 * z, 0 * y, z)),
            links.has_slopes() | (not self.wanted.weights),
        )
        for turn in range(_ROUNDS + 1):
            detour = links.detour(on_f, on_g, flows)
            flows, z, y = flows + detour.flows, z + a * detour.u, y + b * detour.v
            if turn < _ROUNDS:
                found = self._solve(on_f - flows.sum(2), on_g - flows.sum(1))
                flows = flows + (rows * found.z[..., None]).addcmul_(columns, found.y[:, None])
                z, y = z + found.z, y + found.y
        missing = (on_f - flows.sum(2)).abs().sum(-1) + (on_g - flows.sum(1)).abs().sum(-1)
        size = (
            on_f.abs().sum(-1)
            + on_g.abs().sum(-1)
            + dot(a, means[0].abs()) / self.reg[:, 0]
            + matrix_total(flows.abs())
        )
        self.flows = flows + passed
        return _Adjoint(z, y, is_exact & ~(missing > _LOST * size))
