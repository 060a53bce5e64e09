"""Transport, divergences and barycentres in the cross."""

import math
from dataclasses import dataclass

import torch

import torchcert as tc

from ..soundness import exact
from . import routes
from .cases import LOGS, ROWS, Case, Edit, Expected, Reference, padded, scaled, with_same_total

FORBIDDEN = 1e100
PLAN_TIMES_COST = "plan times a frozen cost"
"""Unlike a random loss, it weighs most the pairs that the plan avoids."""
APPLY_TRANSPOSED = "apply, transposed"
_IN_COSTS = dict.fromkeys(
    (PLAN_TIMES_COST, "cost", "reg", "unbalanced[0]", "unbalanced[1]", "value", "transport_cost", "f", "g"), 2
)
_UNITS = _IN_COSTS | {"x": 1, "y": 1, "unbalanced": 2}
_SWAPS = {"a": "b", "x": "y", "unbalanced[0]": "unbalanced[1]", "f": "g"}
_SWAPS |= {other: name for name, other in _SWAPS.items()}


def distances(x, y, metric="sqeuclidean"):
    if metric == "cosine":
        return distances(x / x.norm(dim=-1, keepdim=True), y / y.norm(dim=-1, keepdim=True)) / 2
    squares = (x[:, :, None] - y[:, None]).square().sum(-1)
    return squares if metric == "sqeuclidean" else (squares + 1e-300).sqrt()


def grid_cost(side):
    axis = torch.arange(side).double() / (side - 1)
    points = torch.cartesian_prod(axis, axis)[None]
    return distances(points, points)


def _penalties(values):
    return tuple(values.get(f"unbalanced[{k}]", values.get("unbalanced", math.inf)) for k in range(2))


def _typical(cost):
    return cost.detach().abs().masked_fill(cost >= FORBIDDEN, torch.nan).flatten(1).nanmedian(-1).values


@dataclass
class Transport(Case):
    """Its cost is a matrix. Without `reg` it is exact."""

    forbidden: object = None
    layer = tc.EntropicOT
    routes = (*Case.routes, "team", "group", "sharded group", "supports", "sparse", "large sparse")

    def cost(self, values):
        return (
            values["cost"]
            if self.forbidden is None
            else values["cost"].masked_fill(self.forbidden, FORBIDDEN)
        )

    def geometry(self, values, route):
        cost = values["cost"]
        if "sparse" not in route:
            return cost
        places = (cost != math.inf).nonzero().T
        return tc.SparseCost(
            torch.sparse_coo_tensor(places, cost[tuple(places)], cost.shape, check_invariants=True)
        )

    def is_balanced(self):
        return not any(name.startswith(("unbalanced", "mass")) for name in self.inputs)

    def weights(self, values):
        return [with_same_total(values[own]) if self.is_balanced() else values[own] for own in "ab"]

    def solve(self, values, route, **options):
        layer = tc.EntropicOT(
            values.get("reg", 0), unbalanced=_penalties(values), mass=values.get("mass"), **options
        )
        return layer(
            self.geometry(values, route),
            *self.weights(values),
            group=routes.lone_group() if route.endswith("group") else None,
        )

    def points(self, m, dtype):
        """For the maps. Padding goes in front, so they are counted from the end."""
        places = torch.arange(m, 0, -1, dtype=dtype)
        return torch.stack([2 + places.sin(), places.square().cos()], -1)

    def read(self, result, name, values):
        if name in ("apply", "barycentric_map"):
            return getattr(result, name)(self.points(values["b"].shape[-1], values["b"].dtype))
        if name == APPLY_TRANSPOSED:
            return result.apply(self.points(values["a"].shape[-1], values["a"].dtype), transpose=True)
        if name == "map_points":
            return result.map_points(self.unseen(values).to(values["y"].dtype))
        if name in ("plan", "sparse_plan"):
            return _dense(getattr(result, name))
        if name == PLAN_TIMES_COST:
            return (_dense(result.plan) * values["cost"].detach().nan_to_num(0.0, 0.0)).sum((1, 2))
        return getattr(result, name)

    def reference(self, values):
        cost, (a, b), live = self.cost(values), self.weights(values), (values["a"] > 0, values["b"] > 0)
        size, reg, both = _typical(cost), values.get("reg"), live[0][:, :, None] & live[1][:, None]
        if reg is None:
            solved, reg = exact.vertex(cost, a, b), size
        elif "mass" in values:
            solved = exact.partial_transport(cost, a, b, reg, values["mass"])
        else:
            solved = exact.entropic(cost, a, b, reg, _penalties(values))
        plan, reg, points = solved.plan, reg.detach(), self.points(b.shape[-1], b.dtype)
        mass, firm, weights = plan.detach().sum((1, 2)), solved.firm, ("a", "b")
        moved, usual = mass.clamp(max=1.0), {"unsure_in": weights}
        outputs = {
            "value": Expected(solved.value, reg * moved, floor=mass * size + 1e-3 * reg, **usual),
            "transport_cost": Expected(solved.cost, reg * moved, floor=mass * size, **usual),
            "plan": Expected(plan, moved, **usual),
            "apply": Expected(plan @ points, moved, **usual),
            APPLY_TRANSPOSED: Expected(plan.mT @ self.points(a.shape[-1], a.dtype), moved, **usual),
            "f": Expected(solved.f, reg, floor=size + reg, holds=firm, counts=live[0]),
            "g": Expected(solved.g, reg, floor=size + reg, holds=firm, counts=live[1]),
        }
        if "reg" in values:
            logs, empty = solved.exponents + (a + ~live[0]).log()[:, :, None], () if both.all() else weights
            shares = (
                b[:, None]
                * (solved.exponents - exact.soft_sum(b[:, None], solved.exponents, -1)[..., None])
                .clamp(max=200)
                .exp()
            )
            outputs["log_plan"] = Expected(
                logs + (b + ~live[1]).log()[:, None],
                1.0,
                LOGS,
                holds=firm,
                counts=both & (cost < FORBIDDEN),
                no_slope_in=empty,
            )
            outputs["barycentric_map"] = Expected(
                shares @ points,
                1.0,
                ROWS,
                holds=firm | self.is_balanced(),
                counts=live[0][..., None],
                **usual,
            )
        else:  # a sparse tensor has no slope where it has no entry
            outputs["sparse_plan"] = Expected(plan, moved, no_slope_in=() if both.all() else weights, **usual)
        if "reg" in values and "y" in values:
            logits = (solved.g[:, None] - distances(self.unseen(values), values["y"], self.metric)) / values[
                "reg"
            ][:, None, None]
            mapped = (logits + b.log()[:, None]).softmax(-1) @ values["y"]
            spread = values["y"].detach().flatten(1).abs().median(-1).values
            outputs["map_points"] = Expected(mapped, spread, ROWS, holds=firm)
        if "reg" in values and "cost" in values:
            terms = plan * torch.where(cost < FORBIDDEN, cost.detach(), 0.0)
            unit = reg * moved + terms.detach().flatten(1).norm(dim=-1)
            outputs[PLAN_TIMES_COST] = Expected(terms.sum((1, 2)), unit, floor=mass * size, **usual)
        return Reference(outputs, solved.found, firm, 1e-9 if "reg" in values else 1e-7)

    def edits(self, draw):
        edits = {
            "other units": scaled(_UNITS, _IN_COSTS, 2.0 ** draw.pick(-12, -4, 5, 13))._replace(
                without=("map_points",)
            )
        }
        filling = draw.pick(math.nan, math.inf, 0.0, 1e9, 1e18, 1e30)
        edits["padding"] = Edit(lambda values: self._padded(values, filling), _unpadded)
        # Partial transport puts the multiplier of its total into `f`.
        without = (
            "apply",
            APPLY_TRANSPOSED,
            "barycentric_map",
            "map_points",
            *(("f", "g") if "mass" in self.inputs else ()),
        )
        edits["transposed"] = Edit(
            _transposed, lambda _, own: own.mT if own.dim() == 3 else own, _SWAPS, without
        )
        return edits if self.forbidden is None else self._masked(edits, draw)

    def _padded(self, values, filling):
        changed = {own: padded(values[own], 1, 0.0) for own in "ab"}
        changed |= {own: padded(values[own], 1, filling) for own in "xy" if own in values}
        if "cost" in values:
            changed["cost"] = padded(padded(values["cost"], 1, filling), 2, filling)
        return values | changed

    def _masked(self, edits, draw):
        """By `inf`, by one huge number, or by many, which are also added to each other."""
        fill = draw.pick(math.inf, 1e9, 1e30, None, None)
        if fill is None:
            fill = 10 ** (6 + draw.pick(0.5, 4, 20) * draw.uniform(*self.forbidden.shape)[0])

        def masked(values):
            return values | {
                "cost": values["cost"] + torch.where(self.forbidden, fill, 0.0).to(values["cost"].dtype)
            }

        edits = edits | {"as it is": Edit()}
        return {
            name: edit._replace(inputs=lambda values, edit=edit: edit.inputs(masked(values)))
            for name, edit in edits.items()
            if name != "other units" or (not torch.is_tensor(fill) and fill != 1e30)
        }


def _dense(plan):
    return plan.to_dense() if plan is not None and plan.is_sparse else plan


def _transposed(values):
    return {_SWAPS.get(name, name): own.mT if name == "cost" else own for name, own in values.items()}


def _unpadded(name, own):
    if own.dim() == 1 or name == "map_points":
        return own
    return own[:, 2:, 2:] if name.endswith("plan") else own[:, 2:]


@dataclass
class Clouds(Transport):
    metric: str = "sqeuclidean"
    routes = (*Transport.routes[:-2], "streamed", "large streamed", "streamed group", "streamed supports")

    def unseen(self, values):
        x = values["x"].detach().double()
        return (x[:, -3:] + x[:, -4:-1]).float().double() / 2

    def cost(self, values):
        return distances(values["x"], values["y"], self.metric)

    def geometry(self, values, route):
        return tc.PointCloud(values["x"], values["y"], self.metric, stream="streamed" in route)

    def unit(self, name):
        """What moves a cost by `reg`."""
        if name not in "xy":
            return super().unit(name)
        reach = distances(self.inputs["x"], self.inputs["y"]).amin(-1).median(-1).values.sqrt()
        if "reg" not in self.inputs:
            return reach
        return (
            self.inputs["reg"] / (reach + self.inputs["reg"].sqrt())
            if self.metric == "sqeuclidean"
            else self.inputs["reg"]
        )

    def edits(self, draw):
        return {
            name: edit
            for name, edit in super().edits(draw).items()
            if self.metric == "sqeuclidean" or name != "other units"
        }


@dataclass
class Images(Transport):
    routes = (*Case.routes, "streamed", "large streamed")

    def cost(self, values):
        return grid_cost(4).expand(len(values["a"]), -1, -1)

    def geometry(self, values, route):
        return tc.Grid((4, 4), stream="streamed" in route)

    def edits(self, draw):
        return {"transposed": super().edits(draw)["transposed"]}


@dataclass
class Divergence(Clouds):
    layer = tc.SinkhornDivergence
    routes = (*Case.routes, "streamed", "large streamed")

    def solve(self, values, route, **options):
        layer = tc.SinkhornDivergence(
            values["reg"],
            metric=self.metric,
            unbalanced=_penalties(values),
            stream="streamed" in route,
            **options,
        )
        return layer(values["x"], values["y"], *self.weights(values))

    def read(self, result, name, values):
        return super().read(result.transport, "apply", values) if name == "transport" else result.value

    def edits(self, draw):
        edits = super().edits(draw)
        return edits | {"transposed": edits["transposed"]._replace(without=("transport",))}

    def reference(self, values):
        (a, b), x, y, reg = self.weights(values), values["x"], values["y"], values["reg"]
        pairs = (x, y, a, b), (x, x, a, a), (y, y, b, b)
        terms = [
            exact.entropic(distances(u, v, self.metric), p, q, reg, _penalties(values))
            for u, v, p, q in pairs
        ]
        value, size = terms[0].value - (terms[1].value + terms[2].value) / 2, terms[1].value.detach().abs()
        expected = Expected(value, reg.detach() * a.shape[-1] ** -0.5, floor=size, unsure_in=("a", "b"))
        plan = terms[0].plan @ self.points(b.shape[-1], b.dtype)
        outputs = {"value": expected, "transport": Expected(plan, unsure_in=("a", "b"))}
        return Reference(outputs, terms[0].found & terms[1].found & terms[2].found, terms[0].firm)


@dataclass
class Barycentre(Case):
    """Without a `cost`, it is on a grid."""

    layer = tc.WassersteinBarycentre
    routes = (*Case.routes, "streamed")

    def solve(self, values, route, **options):
        cost = values.get("cost", tc.Grid((4, 4), stream=route == "streamed"))
        return tc.WassersteinBarycentre(values["reg"], **options)(
            cost, values["histograms"], values["weights"]
        )

    def reference(self, values):
        histograms, reg = values["histograms"], values["reg"]
        cost = values.get("cost", grid_cost(4).expand(len(reg), -1, -1))
        barycentre, value, found, firm = exact.weighted_barycentre(cost, histograms, values["weights"], reg)
        infinite = () if (histograms > 0).all() else ("histograms",)
        outputs = {
            "value": Expected(value, reg.detach(), floor=_typical(cost) + reg.detach(), no_slope_in=infinite),
            "barycentre": Expected(barycentre, unsure_in=("histograms",)),
        }
        return Reference(outputs, found, firm)

    def edits(self, draw):
        if "cost" not in self.inputs:
            return {}

        def with_padding(values):
            return values | {
                "cost": padded(values["cost"], 1, 1e3),
                "histograms": padded(values["histograms"], 2, 0.0),
            }

        def with_a_far_column(values):
            return values | {"cost": padded(values["cost"], 2, far)}

        far = draw.pick(1e5, 1e9, 1e20)
        return {
            "other units": scaled(_UNITS, _IN_COSTS, 2.0 ** draw.pick(-12, 13)),
            "padding": Edit(with_padding),
            "huge avoided entries": Edit(with_a_far_column, _unpadded),
        }
