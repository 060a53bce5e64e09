"""Narrow options, long integers and extreme scales convert exactly, enter the bounds, or are refused."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

import torchcert as tc
from torchcert import Status

from ..helpers import close, double, holds, normalised, rand
from ..zoo import ZOO

LAYERS = {
    "transport": lambda o: tc.EntropicOT(o(0.1), unbalanced=(o(0.7), o(1.3)), tol=o(1e-4)),
    "partial": lambda o: tc.EntropicOT(o(0.1), mass=o(0.7)),
    "divergence": lambda o: tc.SinkhornDivergence(o(0.1), unbalanced=o(0.7), tol=o(1e-4)),
    "quantal": lambda o: tc.ZeroSumGame((o(0.1), o(0.3))),
    "market": lambda o: tc.FisherMarket(
        o(0.1), penalty=o(0.3), reference_prices=o(0.7), price_bounds=(o(0.1), o(0.9))
    ),
    "barycentre": lambda o: tc.WassersteinBarycentre(o(0.1)),
    "convex": lambda o: tc.ConvexLayer(
        ZOO["convex"].build().f, tc.Box(o(-0.1), o(0.3), 4, total=o(0.7)), alpha=o(0.1)
    ),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_narrow_option_is_its_own_value(name, dtype):
    inputs = ZOO.get(name, ZOO["transport"]).arrange(rand(3, 4))
    narrow = LAYERS[name](lambda value: torch.tensor(value, dtype=dtype))(*inputs)
    wide = LAYERS[name](lambda value: torch.tensor(value, dtype=dtype).double())(*inputs)
    assert narrow.lower == wide.lower and narrow.upper == wide.upper and narrow.tol == wide.tol


@pytest.mark.parametrize("reg", [torch.tensor([0.1]), torch.tensor(0.1, dtype=torch.bfloat16), 0.1])
@pytest.mark.parametrize("mass", [1.0, 1e9])
def test_the_divergence_of_one_point_with_two_masses(reg, mass):
    """`OT` between masses `p` and `q` at one point moves `(p q)^((reg + 1) / (reg + 2))`."""
    x, a, heat = torch.zeros(1, 1, dtype=torch.float64), double([mass]), np.longdouble(float(reg))

    def transport(p, q):
        return heat * p * q + p + q - (heat + 2) * np.longdouble(p * q) ** ((heat + 1) / (heat + 2))

    result = tc.SinkhornDivergence(reg, unbalanced=1.0)(x, x, a, 2 * a)
    holds(result, transport(mass, 2 * mass) - (transport(mass, mass) + transport(2 * mass, 2 * mass)) / 2)


@pytest.mark.parametrize("stamp", [1_700_000_000_000_000_001, -(2**63), 2**63 - 200, 2**64 - 200])
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("metric", "cost"), [("euclidean", 101), ("sqeuclidean", 101**2)])
def test_long_integer_points_keep_their_low_bits(stamp, stream, metric, cost):
    x, y = (np.array([[value]], np.uint64 if stamp > 2**63 else np.int64) for value in (stamp, stamp + 101))
    result = tc.EntropicOT(0.1)(tc.PointCloud(x, y, metric, stream))
    holds(result, cost)
    close(result.value, cost, 1e-3)
    holds(tc.SinkhornDivergence(0.1, metric=metric, stream=stream)(x, y), cost)


def test_long_integers_that_cannot_be_kept_are_refused():
    layer, odd = tc.EntropicOT(0.1, on_fail="ignore"), torch.tensor([[2**60 + 1], [2**60]])
    cloud = tc.PointCloud(odd[..., None], torch.tensor([[2**60]]), torch.cdist)
    for result in (layer(cloud), layer(torch.ones(1, 1), odd, odd)):
        assert result.status.tolist() == [Status.INVALID_INPUT, Status.CONVERGED]


@pytest.mark.slow
def test_long_integer_costs_and_payoffs():
    matrix = torch.tensor([[2**60 + 1]])
    for result in (tc.EntropicOT(0.1)(matrix), tc.EntropicOT(0)(matrix), tc.ZeroSumGame()(matrix)):
        holds(result, 2**60 + 1)


@pytest.mark.parametrize("scale", [1e-320, 1e-200, 1e-160, 1e160, 1e308])
@pytest.mark.parametrize("stream", [False, True])
def test_points_of_extreme_size(scale, stream):
    x, y, layer = double([[scale, 0]]), double([[3, 4]]), tc.EntropicOT(0.1, on_fail="ignore")
    angle = layer(tc.PointCloud(x, y, "cosine", stream))
    assert angle.converged
    holds(angle, Fraction(2, 5))
    holds(layer(tc.PointCloud(x, 0 * x, "euclidean", stream)), scale)
    holds(layer(tc.PointCloud(x, 0 * x, "sqeuclidean", stream)), Fraction(scale) ** 2)


@pytest.mark.parametrize("mass", [1e-300, 1e-200, 1e-130, 1e130, 1e200])
@pytest.mark.parametrize("cost", [1e-300, 1.0, 1e200])
@pytest.mark.parametrize("options", [{}, {"unbalanced": (math.inf, 1e-300)}])
def test_masses_and_costs_of_extreme_size(mass, cost, options):
    """The only plan that keeps the row is the mass itself."""
    result = tc.EntropicOT(0, on_fail="ignore", **options)(double([[cost]]), double([mass]), double([mass]))
    holds(result, Fraction(mass) * Fraction(cost))
    assert (result.status == Status.INVALID_INPUT) == (bool(options) or not 1e-135 < mass < 1e135)


def test_a_value_beyond_float64_has_no_finite_bound_on_that_side():
    result = tc.WassersteinBarycentre(1.0, on_fail="ignore")(
        double([[-1e30]]), double([[1]]), double([1e300])
    )
    holds(result, -(Fraction(10) ** 330))
    assert not result.converged


@pytest.mark.parametrize("smoothing", [0, 0.1])
@pytest.mark.parametrize("budget", [1e298, 1e301, 1e306, 1.7e308])
def test_budgets_at_the_edge_of_float64(budget, smoothing):
    budgets = double([[1.0, 2.0], [budget, budget]])
    result = tc.FisherMarket(smoothing, max_iter=300, on_fail="ignore")(double([[1, 2], [3, 1]]), budgets)
    assert result.converged[0] and result.gap[result.converged].isfinite().all()
    assert (result.status[1] == Status.INVALID_INPUT) == (budget > 1e300)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_ball_under_a_slope_of_extreme_size(scale):
    holds(
        tc.ConvexLayer(lambda x, c: x @ c, tc.Ball(2), on_fail="ignore")(scale * double([3, 4])),
        -5 * scale,
        1e-15 * scale,
    )


@pytest.mark.parametrize("max_iter", [0, 3])
@pytest.mark.parametrize(("scale", "reg"), [(1e4, 1e-6), (1e7, 1e-3), (1, 0)])
@pytest.mark.parametrize("kind", ["balanced", "partial", "rows", "columns"])
def test_a_streamed_plan_is_feasible_when_cut_short(max_iter, scale, reg, kind):
    x, y, a, b = scale * rand(30, 2), scale * rand(25, 2), normalised(rand(30)), normalised(rand(25))
    options = {
        "partial": {"mass": 0.6},
        "rows": {"unbalanced": (math.inf, 1.0)},
        "columns": {"unbalanced": (1.0, math.inf)},
    }
    layer = tc.EntropicOT(reg, max_iter=max_iter, on_fail="ignore", **options.get(kind, {}))
    plan = layer(tc.PointCloud(x, y, stream=True), a, b).apply(torch.eye(25, dtype=torch.float64))
    if kind == "partial":
        assert (plan.sum(1) <= a + 1e-14).all() and (plan.sum(0) <= b + 1e-14).all()
        close(plan.sum(), 0.6, 1e-13)
    if kind in ("balanced", "rows"):
        close(plan.sum(1), a, 1e-14)
    if kind in ("balanced", "columns"):
        close(plan.sum(0), b, 1e-14)
