"""Linear constraints in the cross. Clarabel finds the active set, and Newton's method the exact solution."""

import math
from dataclasses import dataclass

import torch
from torch.nn.functional import logsigmoid

import torchcert as tc

from ..programs import instances
from .cases import Case, Edit, Expected, Reference, padded, scaled

_CONSTRAINTS = "G", "h", "A", "b", "lo", "hi"
_CLEAR = 1e-5
"""A dual or a slack under this leaves the gradient in doubt."""


def _conditions(unknowns, is_tight, data):
    """Their residual, with `x`, the duals, the value and the slacks. An entropy's unknowns are logits."""
    n, m, width = len(data["q"]), len(data["h"]), data["hi"] - data["lo"]
    z, u, v = unknowns.split([n, m, len(data["b"])])
    x = data["lo"] + width * z.sigmoid() if "entropy" in data else z
    curved = (data["Q"] + data["Q"].T) @ x / 2 if "Q" in data else 0 * x
    slope, value = curved + data["q"] + u @ data["G"] + v @ data["A"], (curved / 2 + data["q"]) @ x
    slacks, (rows, at_lo, at_hi) = data["h"] - data["G"] @ x, is_tight.split([m, n, n])
    if "entropy" in data:
        logs = width.log() + logsigmoid(torch.stack([z, -z]))
        first, value = slope + data["entropy"] * z, value + data["entropy"] * (logs.exp() * logs).sum()
        margins = torch.where(rows, u, slacks)
    else:
        first = torch.where(at_lo, x - data["lo"], torch.where(at_hi, x - data["hi"], slope))
        margins = torch.where(
            is_tight, torch.cat([u, slope, -slope]), torch.cat([slacks, x - data["lo"], data["hi"] - x])
        )
    return torch.cat([first, torch.where(rows, slacks, u), data["A"] @ x - data["b"]]), (
        x,
        u,
        v,
        value,
        margins,
    )


def _solved(data):
    plain = {"Q": None} | {name: own.detach() for name, own in data.items()}
    entropy = float(plain.pop("entropy", 0.0))
    _, x, duals = instances.reference(plain, entropy)
    x, u, v = (torch.as_tensor(own).double() for own in (x, duals["G"], duals["A"]))
    slope = plain["q"] + u @ plain["G"] + v @ plain["A"]
    slope = slope if plain["Q"] is None else slope + (plain["Q"] + plain["Q"].T) @ x / 2
    slacks = torch.cat([plain["h"] - plain["G"] @ x, x - plain["lo"], plain["hi"] - x])
    is_tight, unknowns = (
        torch.cat([u, slope, -slope]) > slacks,
        torch.cat([-slope / entropy if entropy else x, u, v]),
    )
    for _ in range(8 if entropy else 2):
        unknowns = unknowns.detach()
        jacobian = torch.func.jacrev(lambda own: _conditions(own, is_tight, data)[0])(unknowns).detach()
        step = torch.linalg.solve_ex(jacobian, _conditions(unknowns, is_tight, data)[0]).result.nan_to_num(
            1, 1, 1
        )
        unknowns = unknowns - step
    *outputs, margins = _conditions(unknowns, is_tight, data)[1]
    is_firm = torch.linalg.cond(jacobian.nan_to_num(0, 0, 0)) < 1e8
    return *outputs, is_firm & (step.abs().max() < 1e-8) & (margins > _CLEAR).all()


@dataclass
class Program(Case):
    layer = tc.QuadraticProgram
    routes = ("kernel", "torch", "threads", "sparse")

    def solve(self, values, route, **options):
        given = {name: own for name, own in values.items() if name != "entropy"}
        if route == "sparse":
            given |= {name: _listed(own) for name, own in given.items() if name in "QGA"}
        return tc.QuadraticProgram(values.get("entropy", 0.0), **options)(**{"Q": None} | given)

    def reference(self, values):
        each = [_solved({name: own[k] for name, own in values.items()}) for k in range(len(values["q"]))]
        x, u, v, value, found = map(torch.stack, zip(*each))
        size = values["q"].detach().abs().sum(-1)
        outputs = {
            "value": Expected(value, size, floor=size),
            "x": Expected(x, floor=1.0),
            "inequality_duals": Expected(u, self.unit("q"), floor=size),
            "equality_duals": Expected(v, self.unit("q"), floor=size),
            "backward_error": Expected(torch.zeros_like(size), floor=1.0),
        }
        return Reference(outputs, found)

    def edits(self, draw):
        huge, factor = 10.0 ** draw.pick(4, 9, 20), 2.0 ** draw.pick(-20, -7, 9, 20)

        def with_rows(values, rhs):
            return values | {"G": padded(values["G"], 1, 1.0), "h": padded(values["h"], 1, rhs)}

        def with_masked_variables(values):
            fillings = {"q": huge, "G": 1.0, "A": 1.0, "lo": 0.0, "hi": 1.0}
            wider = {name: padded(values[name], -1, filling) for name, filling in fillings.items()}
            return (
                values
                | wider
                | {name: padded(padded(values[name], 1, 0), 2, 0) for name in {"Q"} & {*values}}
            )

        def without(padding):
            return lambda name, own: own[:, 2:] if name == padding else own

        duals = {"inequality_duals": 1, "equality_duals": 1}
        return {
            "other units": scaled({"Q": 1, "q": 1, "entropy": 1}, {"value": 1} | duals, factor),
            "scaled rows": scaled(
                {"G": 1, "h": 1, "A": -1, "b": -1}, duals | {"inequality_duals": -1}, factor
            ),
            "padding": Edit(lambda values: with_rows(values, math.inf), without("inequality_duals")),
            "roomy rows": Edit(lambda values: with_rows(values, huge), without("inequality_duals")),
            "huge avoided entries": Edit(with_masked_variables, without("x")),
        }


@dataclass
class OnPolyhedron(Program):
    """The same quadratic, as a user's objective."""

    layer = tc.ConvexLayer
    routes = Case.routes

    def solve(self, values, route, **options):
        def quadratic(x, Q, q):
            return (((Q @ x[..., None])[..., 0] / 2 + q) * x).sum(-1)

        domain = tc.Polyhedron(*(values[name] for name in _CONSTRAINTS))
        return tc.ConvexLayer(quadratic, domain, **options)(values["Q"], values["q"])

    def reference(self, values):
        whole = super().reference(values)
        return whole._replace(
            outputs={name: own for name, own in whole.outputs.items() if "duals" not in name}
        )


def _listed(matrix):
    """With its zeros too, so that they get a gradient."""
    places = torch.ones_like(matrix).nonzero().T
    return torch.sparse_coo_tensor(places, matrix.flatten(), matrix.shape, check_invariants=True)
