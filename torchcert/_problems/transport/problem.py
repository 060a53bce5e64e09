"""Transport as the driver sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._costs.base import WALL
from ..._costs.dense import DenseCost, inner_product
from ..._solve.batch import Tensors, expand, where
from ..._solve.driver import Search
from ..._solve.numerics import INF, TINY, dot, log_weights, roundoff, unit
from ..._solve.settings import Settings
from ...status import Status
from ..scaling import newton
from ..scaling.marginals import CappedColumns, CappedRows, Exact, Relaxed
from ..scaling.problem import Aim, Scaling, sanitise
from ..scaling.solver import ScalingProblem
from ..scaling.symmetric import SymmetricSearch
from .certifier import certify_potential, unregularised_lower
from .instances import Instances, Variant
from .intake import Route, build_cost

_GARBAGE = 1e29
"""A potential this large at a point without weight comes from the padding, not from a cost."""


def marginals(a: Tensor, b: Tensor, inputs: Tensors, moved: Tensor) -> tuple[Exact, Exact]:
    if "mass" in inputs:
        return CappedRows(a, moved[:, None]), CappedColumns(b)
    rows, columns = (
        Relaxed(weights, inputs[name][:, None]) if name in inputs else Exact(weights)
        for weights, name in ((a, "rho_rows"), (b, "rho_columns"))
    )
    return rows, columns


@dataclass(init=False)
class Transport(ScalingProblem):
    def __init__(self, inputs: Tensors, route: int, variant: Variant, settings: Settings) -> None:
        self.settings, self.tol, self.unregularised = settings, inputs["tol"], variant.unregularised
        cost, walls = build_cost(inputs, variant), None
        if route & Route.WALLS:
            walls = inputs["cost"].double()
            cost = DenseCost(walls.clamp(max=WALL), cost.error)
        moved, extent, log_b = inputs["moved"], inputs["extent"], log_weights(inputs["b"])
        rows, columns = marginals(inputs["a"], inputs["b"], inputs, moved)
        self.instances = Instances(
            cost=cost,
            rows=rows,
            columns=columns,
            log_b=log_b,
            reg=inputs["reg"],
            unregularised=variant.unregularised,
            moved=moved,
            low=inputs["low"],
            high=inputs["high"],
            walls=walls,
            given_b=inputs["given_b"],
        )
        self.scaling = Scaling(cost, log_b, rows, columns, moved[:, None], extent, settings)
        self.shut_out = None
        if walls is not None and isinstance(columns, Relaxed):
            # Walls make potentials climb to the penalty's scale, and forever in a column that is shut out.
            open_ = ((walls < WALL) & (rows.weights > 0)[:, :, None]).any(1)
            open_ = open_ | ~(open_ & (columns.weights > 0)).any(-1, keepdim=True)
            self.scaling.columns = Relaxed(columns.weights * open_, columns.rho)
            self.scaling.extent, self.shut_out = (
                torch.maximum(extent, columns.rho[:, 0]),
                200 * columns.rho * ~open_,
            )
        self.resolution = (not settings.double) * unit(torch.float32) / 8 * moved * extent
        self.arithmetic = torch.float32 if route & Route.COARSE else torch.float64
        self.goal = self.tol - inputs["reserve"] if route & Route.COARSE else 0.9 * self.tol
        self.faint, self.given_cost = bool(route & Route.FAINT), inputs.get("given_cost")
        self.flipped, self.init = variant.flipped, inputs.get("init")
        self.symmetric = variant.symmetric and self.init is None and not variant.unregularised

    def first_attempt(self) -> Aim:
        reg, goal = self.instances.reg, torch.maximum(self.goal, self.resolution)
        extent = self.scaling.extent
        if self.unregularised:
            reg, goal = torch.maximum(goal / self.instances.moved, 1e-4 * extent) / 2, goal / 3
            goal = torch.maximum(goal, reg * self.instances.moved / 8)
        init = None if self.init is None else self.column_potential(self.init, reg)
        return self.scaling.first_aim(reg, goal, 0.01 * extent, init)

    def column_potential(self, given: Tensor, reg: Tensor) -> Tensor:
        """`g` from a caller's potential, which is `f` if the layer has swapped the sides."""
        instances = self.instances
        g = self._answer_rows(sanitise(given), reg) if self.flipped else sanitise(given)
        if instances.walls is None:  # no optimum is this far out, and the plan there would lose its digits
            columns = instances.columns
            if type(columns) is Exact:
                g = g - g.masked_fill(columns.weights == 0, -INF).amax(-1, keepdim=True)
            strength = reg[:, None] + (columns.rho if isinstance(columns, Relaxed) else 0)
            limit = 1e3 * (torch.maximum(instances.high, -instances.low)[:, None] + strength).detach()
            g = g.clamp(-limit, limit)
        return instances.columns.project(g)

    def search(self, attempt: Aim) -> Search[Aim]:
        return SymmetricSearch(self.scaling, attempt) if self.symmetric else super().search(attempt)

    def fused(self, attempt: Aim, budget: Tensor) -> tuple[Aim, Tensor] | None:
        return None if self.symmetric else super().fused(attempt, budget)

    def is_premature(self, attempt: Aim) -> bool:
        return self.instances.walls is None and not self.symmetric and super().is_premature(attempt)

    def certify(self, attempt: Aim) -> Tensors:
        # An unregularised solve that is cut short has a better plan at the level that it had reached.
        g, level = sanitise(attempt.g), attempt.level if self.unregularised else attempt.reg
        g = g if self.shut_out is None else torch.where(self.shut_out > 0, self.shut_out, g)
        certificate = certify_potential(self.instances, g, level, self.arithmetic)
        if self.unregularised and newton.is_small(self.scaling):
            rival = unregularised_lower(self.instances, sanitise(newton.extrapolate(self.scaling, g, level)))
            better = rival["lower"] > certificate["lower"]
            del rival["allowance"]
            certificate.update({name: where(better, rival[name], certificate[name]) for name in rival})
        return self.finish(certificate, level)

    def retry(self, attempt: Aim, certificate: Tensors) -> tuple[Aim, Tensor]:
        if self.arithmetic != torch.float64:  # its allowance says nothing about what float64 can reach
            certificate["allowance"] = torch.zeros_like(certificate["allowance"])
        self.arithmetic, self.symmetric = torch.float64, False
        aim, defeated = super().retry(attempt, certificate)
        if self.instances.walls is None:
            return aim, defeated
        # A plan that has to use a huge finite cost shows that it was no mask: anneal from its scale.
        scaling, gap = self.scaling, certificate["gap"]
        tallest = expand(self.instances.walls.nan_to_num(posinf=0.0).amax((1, 2)), len(gap))
        climb = (gap < INF) & (gap > 1e3 * scaling.mass[:, 0] * (scaling.extent + aim.reg))
        climb = climb & (tallest > 2 * scaling.extent) & (tallest < 1e60)
        scaling.extent = torch.where(climb, tallest, scaling.extent)
        level = torch.where(climb, 0.01 * tallest, aim.level)
        return aim._replace(level=level, fine=aim.fine | climb), defeated & ~climb

    def finish(self, certificate: Tensors, level: Tensor) -> Tensors:
        """Turn a certificate into the layer's outputs."""
        instances = self.instances
        a, b = instances.rows.weights, instances.columns.weights
        f, g = certificate.get("exact_f", certificate["f"]), certificate.get("exact_g", certificate["g"])
        certificate.update(plan_f=certificate["f"], plan_g=certificate["g"], level=level)
        if self.faint:
            f, g = self._faint_potentials(f, g, level)
        if type(instances.columns) is Exact:  # only f + g is determined: make <a, f> = <b, g>
            shift = ((dot(a, f) - dot(b, g)) / (2 * instances.moved))[:, None]
            f, g = f - shift, g + shift
        certificate.update(f=f, g=g)
        if "plan" in certificate:
            plan = certificate["plan"]
            if "transport_cost" not in certificate:
                assert isinstance(instances.cost, DenseCost)
                certificate["transport_cost"] = inner_product(plan, instances.cost.matrix)
            certificate["plan"] = plan.to(self.settings.dtype)
        certificate["transport_cost"] = certificate["transport_cost"].double()
        if "verdict" in certificate:
            _mark_infeasible(certificate, certificate["verdict"] == Status.INFEASIBLE)
        return certificate

    def _answer_rows(self, f: Tensor, level: Tensor, cost: DenseCost | None = None) -> Tensor:
        """The best `g` for `f`."""
        rows, columns, reg = self.instances.rows, self.instances.columns, level[:, None]
        gibbs = (
            (cost or self.instances.cost)
            .transposed()
            .gibbs(log_weights(rows.weights) + f / reg, reg, self.settings.dtype)
        )
        return sanitise(columns.project(columns.respond(-reg * gibbs.log_norm, reg)[0]))

    def _faint_potentials(self, f: Tensor, g: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Give points of next to no weight their best potential, which is the value's slope in it."""
        instances, reg, cost = self.instances, level[:, None], None
        rows, columns = instances.rows, instances.columns
        if self.given_cost is not None:
            wall = min(WALL, torch.finfo(self.given_cost.dtype).max)
            cost = DenseCost(self.given_cost.nan_to_num(wall, wall, wall), instances.cost.error)
            soft_minimum = -reg * cost.gibbs(instances.log_b + g / reg, reg, self.settings.dtype).log_norm
            if isinstance(rows, CappedRows):
                best = torch.minimum(soft_minimum, rows.level(f))
            else:
                best = rows.respond(soft_minimum, reg)[0]
            f = torch.where(rows.weights > 0, f, sanitise(best, _GARBAGE))
        faint = columns.weights <= (not self.unregularised) * 1e-10 * instances.moved[:, None]
        return f, torch.where(faint, sanitise(self._answer_rows(f, level, cost), _GARBAGE), g)


def without_mass(inputs: Tensors) -> Tensors:
    """The certificate of instances whose only plan is zero."""
    a, b = inputs["a"], inputs["b"]
    value = inputs["reg"] * a.sum(-1) * b.sum(-1)
    for name, weights in (("rho_rows", a), ("rho_columns", b)):
        value = value + inputs.get(name, 0.0) * weights.sum(-1)
    slack = 2 * roundoff(a.shape[1] + b.shape[1]) * value.detach() + TINY * (a.any(-1) | b.any(-1)).double()
    certificate = {
        **dict.fromkeys(("f", "plan_f", "row_sums", "row_rest"), torch.zeros_like(a)),
        **dict.fromkeys(("g", "plan_g", "column_rest", "shrink"), torch.zeros_like(b)),
        "value": value,
        "lower": value - slack,
        "upper": value + slack,
        "transport_cost": torch.zeros_like(value),
        "level": torch.ones_like(value),
        "verdict": Status.INFEASIBLE * (inputs["moved"] > 0),
    }
    if "cost" in inputs:
        certificate["plan"] = a.new_zeros(*a.shape, b.shape[1])
    _mark_infeasible(certificate, inputs["moved"] > 0)
    return {name: field.clone() for name, field in certificate.items()}


def _mark_infeasible(certificate: Tensors, infeasible: Tensor) -> None:
    fills = {"value": INF, "lower": INF, "upper": INF, "transport_cost": INF, "plan": 0.0, "f": 0.0, "g": 0.0}
    for name in fills.keys() & certificate.keys():
        certificate[name] = where(~infeasible, certificate[name], certificate[name].new_full((), fills[name]))
