"""Derivatives of a transport solve, from its optimality conditions; see docs/gradients.md.

For a dense cost every operation here is itself differentiable, which gives the double backward.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._costs.cloud import CloudCost, CloudGibbs
from ..._costs.dense import inner_product
from ..._solve.batch import Tensors, expand
from ..._solve.numerics import dot, log_weights, ratio
from ..._solve.settings import Settings
from ..scaling.marginals import CappedRows, Exact, Relaxed
from ..scaling.system import FACTORISED_COLUMNS, System
from .instances import Variant
from .intake import build_cost
from .problem import marginals


class StoredPlan:
    """A plan, and its product with `W`, the loss's slope in the plan's entries."""

    def __init__(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> None:
        self.plan, self.cost = outputs["plan"], inputs["cost"]
        self.slope = cotangents.get("plan")
        if "transport_cost" in cotangents:
            own = cotangents["transport_cost"][:, None, None] * self._live_cost()
            self.slope = own if self.slope is None else own + self.slope
        self.small = self.plan.shape[-1] <= FACTORISED_COLUMNS

    def operator(self) -> tuple[Tensor, Tensor, Tensor]:
        plan = self.plan.double() if self.small else self.plan
        return plan, plan.sum(2).double(), plan.sum(1).double()

    def weighted_sums(self) -> tuple[Tensor, Tensor] | None:
        if self.slope is None:
            return None
        weighted = self.plan * self.slope
        return weighted.sum(2).double(), weighted.sum(1).double()

    def cost_gradient(
        self, base: Tensor, shift: tuple[Tensor, Tensor] | None, per_reg: Tensor | None, pair: bool
    ) -> Tensors:
        """`P * (base + u + v - per_reg W)`; with `pair`, also its inner product with the cost."""
        dtype = self.plan.dtype
        if shift is None:
            gradient = self.plan * base.to(dtype)[:, :, None]
        else:
            factor = (shift[0] + base).to(dtype)[:, :, None] + shift[1].to(dtype)[:, None]
            if self.slope is not None and per_reg is not None:
                factor = factor.addcmul_(self.slope, per_reg.to(dtype)[:, :, None], value=-1)
            gradient = factor * self.plan if torch.is_grad_enabled() else factor.mul_(self.plan)
        return {"cost": gradient, **({"paired": inner_product(gradient, self._live_cost())} if pair else {})}

    def _live_cost(self) -> Tensor:
        return torch.where(self.plan > 0, self.cost.to(self.plan.dtype), 0.0)


class ImplicitPlan:
    """The same for a plan that is never stored; `W` can then only be a multiple of the cost."""

    def __init__(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, variant: Variant) -> None:
        self.cost, reg = build_cost(inputs, variant), outputs["level"][:, None]
        self.gibbs = self.cost.gibbs(log_weights(inputs["b"]) + outputs["plan_g"] / reg, reg)
        self.rows = (log_weights(inputs["a"]) + outputs["plan_f"] / reg + self.gibbs.log_norm).exp()
        self.multiple = (
            cotangents["transport_cost"].double()[:, None] if "transport_cost" in cotangents else None
        )
        self.ones, self.small = torch.ones_like(outputs["g"]), False

    def operator(self) -> tuple[tuple, Tensor, Tensor]:
        return (self.rows, self.gibbs), self.rows, self.gibbs.left(self.rows)

    def weighted_sums(self) -> tuple[Tensor, Tensor] | None:
        if self.multiple is None:
            return None
        weights = self.multiple * self.rows
        return weights * self.gibbs.right(self.ones, 1), self.gibbs.left(weights, 1)

    def cost_gradient(
        self, base: Tensor, shift: tuple[Tensor, Tensor] | None, per_reg: Tensor | None, pair: bool
    ) -> Tensors:
        u, v = shift or (torch.zeros_like(self.rows), torch.zeros_like(self.ones))
        u = u + base
        bend = torch.zeros_like(base) if self.multiple is None or per_reg is None else self.multiple * per_reg
        gibbs, gradients = self.gibbs, {}
        if isinstance(self.cost, CloudCost) and isinstance(gibbs, CloudGibbs):

            def cotangent(cost: Tensor, rows: slice) -> Tensor:
                plan = gibbs.tile(cost, rows).mul_(self.rows[:, rows, None])
                if shift is None:
                    return plan.mul_(base[:, :, None])
                return plan.mul_(torch.addcmul(u[:, rows, None] + v[:, None], cost, -bend[:, :, None]))

            gradients["x"], gradients["y"] = self.cost.gradient(cotangent, len(u))
        if pair:
            moments = u * gibbs.right(self.ones, 1) + gibbs.right(v, 1) - bend * gibbs.right(self.ones, 2)
            gradients["paired"] = dot(self.rows, moments)
        return gradients


def pull_back(
    inputs: Tensors,
    outputs: Tensors,
    cotangents: Tensors,
    wanted: Sequence[str],
    variant: Variant,
    settings: Settings,
) -> Tensors:
    f, g = outputs["f"], outputs["g"]
    size = len(f)
    inputs = {k: v if k in ("cost", "x", "y") else expand(v, size) for k, v in inputs.items()}
    a, given_b = inputs["a"], inputs["b"]
    balanced = not ("rho_columns" in inputs or "mass" in inputs)
    mass = a.sum(-1, keepdim=True)
    rescale = ratio(mass, given_b.sum(-1, keepdim=True))
    b = inputs["b"] = given_b * rescale if balanced else given_b
    rows, columns = marginals(a, b, inputs, inputs.get("mass", mass[:, 0]))
    reg = (outputs["level"] if variant.unregularised else inputs["reg"])[:, None]
    plan = (
        StoredPlan(inputs, outputs, cotangents)
        if "cost" in inputs
        else ImplicitPlan(inputs, outputs, cotangents, variant)
    )
    zero = torch.zeros_like(mass)
    on_value, on_cost = (
        cotangents[k].double()[:, None] if k in cotangents else zero for k in ("value", "transport_cost")
    )
    on_f, on_g = cotangents.get("f", 0 * a), cotangents.get("g", 0 * b)
    result: Tensors = {"a": 0 * a, "b": 0 * b, "mass": zero, "rho_rows": zero, "rho_columns": zero}
    implicit = cotangents.keys() != {"value"}
    operator, row_sums, column_sums = plan.operator() if implicit or "mass" in inputs else (None, a, b)
    sides = (("a", "rho_rows", rows, f, row_sums, b), ("b", "rho_columns", columns, g, column_sums, a))

    if "value" in cotangents and set(wanted) - {"cost", "x", "y"}:  # the envelope theorem
        for name, rho_name, side, potential, sums, other in sides:
            slope, density = potential, ratio(sums, side.weights) if "mass" in inputs else 1.0
            if isinstance(side, Relaxed):
                density = (-potential / side.rho).clamp(max=80.0).exp()
                slope = side.rho * (1 - density)
                result[rho_name] = (
                    on_value * dot(side.weights, slope - density * potential)[:, None] / side.rho
                )
            if isinstance(side, CappedRows):
                level = side.level(potential).nan_to_num(neginf=0.0)
                slope, result["mass"] = potential - level, on_value * level
            result[name] = on_value * (
                slope + inputs["reg"][:, None] * (other.sum(-1, keepdim=True) - density)
            )

    shift, per_reg = None, None
    if implicit:
        assert operator is not None
        p, q = on_f * (a > 0), on_g * (b > 0)
        if balanced:  # undo the convention <a, f> = <b, g>
            gauge = ratio(p.sum(-1, keepdim=True) - q.sum(-1, keepdim=True), 2 * mass)
            p, q = p - gauge * a, q + gauge * b
            result["a"], result["b"] = result["a"] - gauge * f, result["b"] + gauge * g
        system = _system(
            operator, (rows, columns), (f, g), (row_sums, column_sums), reg, plan.small, settings
        )
        p_plan, q_plan = plan.weighted_sums() or (0 * a, 0 * b)
        u, v = system.solve(p_plan + reg * p, q_plan + reg * q)
        shift, per_reg = (u / reg, v / reg), 1 / reg
        if variant.unregularised and not isinstance(columns, Relaxed):  # the plan is locally constant in C
            shift, per_reg = system.solve(p, q), None
        if set(wanted) - {"cost", "x", "y"}:
            pool = zero
            if system.pooled is not None:
                pool = ratio(dot(u, system.pooled), system.pooled.sum(-1).double())[:, None]
            result["mass"] = result["mass"] + pool
            result["a"] = result["a"] + ratio(p_plan - system.right(v) - row_sums * pool, a)
            result["b"] = result["b"] + ratio(q_plan - system.left(u), b)
            for (_, rho_name, side, potential, sums, _), change in zip(sides, (u, v)):
                if isinstance(side, Relaxed):
                    result[rho_name] = result[rho_name] + dot(change, sums * potential)[:, None] / side.rho**2

    result.update({name: result[name][:, 0] for name in ("mass", "rho_rows", "rho_columns")})
    if {"cost", "x", "y", "reg"} & set(wanted):
        result.update(plan.cost_gradient(on_value + on_cost, shift, per_reg, "reg" in wanted))
    if "reg" in wanted:  # Euler's identity: scaling C, reg and rho together scales all but the plan
        scaled = dot(on_f * (a > 0), f) + dot(on_g * (b > 0), g) - result["paired"]
        scaled = scaled + on_value[:, 0] * outputs["value"] + on_cost[:, 0] * outputs["transport_cost"]
        for name in {"rho_rows", "rho_columns"} & inputs.keys():
            scaled = scaled - inputs[name] * result[name]
        result["reg"] = scaled / reg[:, 0]
    if balanced:  # b was rescaled to the mass of a
        mean = ratio(dot(result["b"], b)[:, None], mass)
        result["a"], result["b"] = result["a"] + mean, rescale * (result["b"] - mean)
    return result


def _system(
    operator: Tensor | tuple,
    sides: tuple[Exact, Exact],
    potentials: tuple[Tensor, Tensor],
    sums: tuple[Tensor, Tensor],
    reg: Tensor,
    factorised: bool,
    settings: Settings,
) -> System:
    diagonals = [s * (1 + reg / side.rho) if isinstance(side, Relaxed) else s for side, s in zip(sides, sums)]
    damping = 1e-13 if settings.double else 1e-7 if factorised else 1e-6
    system = System(operator, diagonals[0], diagonals[1], damping, settings)
    if isinstance(sides[0], CappedRows):
        system.pooled = (potentials[0] >= sides[0].level(potentials[0])) & (sides[0].weights > 0)
        system.free = potentials[1] < 0
    return system
