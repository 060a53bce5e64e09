"""Boxes with a total, a centre or infinite limits."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchcert as tc

from ..helpers import array, close, double, gradcheck, holds, rand


def distance(x, target):
    return (x - target).square().sum(-1) / 2


class Derived(tc.L1Box):
    """A subclass is solved through its public methods alone."""


BOXES = {
    "budget": {"lo": -0.5, "hi": 0.7, "total": 1.0},
    "neutral": {"lo": -1.0, "hi": 1.0, "total": 0.0, "weight": 0.3},
    "turnover": {
        "lo": 0.0,
        "hi": 0.4,
        "total": 1.0,
        "weight": [0, 0.2, 0.2, 0.5, 1],
        "centre": [0.1, 0.2, 0.6, 0.1, 0],
    },
    "centred": {"lo": -1.0, "hi": 1.0, "weight": 0.4, "centre": [0.5, -0.5, 3, 0, 0.1]},
    "one point": {"lo": 0.0, "hi": 0.2, "total": 1.0},
    "pinned": {"lo": [0, 0.3, -1, -1, 0], "hi": [0, 0.3, 1, 1, 1], "total": 0.5},
    "free": {"lo": -math.inf, "hi": math.inf},
    "free with a budget": {"lo": -math.inf, "hi": math.inf, "total": -3.0},
    "half lines": {
        "lo": [0, 0, -math.inf, -math.inf, 1],
        "hi": [math.inf] * 2 + [0, 1, 2],
        "total": 4.0,
        "weight": 0.2,
    },
}


@pytest.mark.parametrize("name", BOXES)
@pytest.mark.parametrize("kind", ["own", "derived"])
@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"method": "gem"}])
@pytest.mark.slow
def test_against_cvxpy(name, kind, options):
    box = {"weight": 0.0, "centre": 0.0, "total": None} | BOXES[name]
    lo, hi, weight, centre = (
        np.broadcast_to(box[key], 5).astype(float) for key in ("lo", "hi", "weight", "centre")
    )
    domain = (
        Derived(n=5, **box)
        if kind == "derived"
        else (tc.L1Box if weight.any() else tc.Box)(n=5, **BOXES[name])
    )
    alpha = 0.1 * (domain.radius == math.inf)
    A, b, x = torch.randn(7, 5, dtype=torch.float64), torch.randn(7, dtype=torch.float64), cp.Variable(5)
    cost = (
        cp.sum_squares(array(A) @ x - array(b)) / 2
        + weight @ cp.abs(x - centre)
        + alpha * cp.sum_squares(x) / 2
    )
    limits = [x >= np.maximum(lo, -99), x <= np.minimum(hi, 99)]
    problem = cp.Problem(
        cp.Minimize(cost), limits + ([] if box["total"] is None else [cp.sum(x) == box["total"]])
    )
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)

    def layer(**more):
        return tc.ConvexLayer(lambda x, b: distance(x @ A.T, b), domain, alpha=alpha, **options, **more)

    close(layer()(b).x, x.value)
    for result in (
        layer()(b),
        layer(max_iter=2, on_fail="ignore")(b),
        layer().certify(b, candidate=9 * rand(5)),
    ):
        holds(result, problem.value, 1e-8)
    if not options:
        gradcheck(lambda b: layer()(b).x + 0 * b[:5], b.requires_grad_())


def test_a_holding_that_is_not_worth_trading_stays_exactly():
    held = double([0.1, 0.3, 0.6])
    domain = tc.L1Box(0, 1, 0.05, centre=held, total=1)
    x = tc.ConvexLayer(distance, domain)(held + double([0.2, 0.01, -0.2])).x
    assert x[1] == held[1]
    close(x, [0.25, 0.3, 0.45], 1e-12)


def test_a_total_per_instance():
    close(tc.ConvexLayer(distance, tc.Box(0, 9, 2, total=[1, 4]))(double([1, 3])).x, [[0, 1], [1, 3]])


@pytest.mark.parametrize("offset", [1e9, 1e17, 1e30])
def test_a_projection_from_far_away_keeps_the_total(offset):
    point, step = double([offset, offset, -offset]), double([0.0])
    close(tc.Box(0, 1, 3, total=1.5).project(point, step), [0.75, 0.75, 0], 1e-12)


@pytest.mark.parametrize("name", ["budget", "turnover", "half lines"])
def test_the_gap_is_differentiable_in_the_candidate(name):
    domain = tc.L1Box(n=5, **{"weight": 0.0} | BOXES[name])
    layer, target = tc.ConvexLayer(distance, domain, alpha=0.1 * (domain.radius == math.inf)), rand(5)
    gradcheck(lambda z: layer.certify(target, candidate=z / 3).gap, rand(5, grad=True), eps=1e-6)
