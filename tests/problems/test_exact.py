"""At the default tolerance, problems without regularisation end on their exact solution."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment, linprog
from sklearn.datasets import load_digits

import torchcert as tc

from ..helpers import array, close, double, holds, normalised, python, rand, relative
from ..soundness import equilibria

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def optimum(cost, a, b, mass=None):
    n, m = cost.shape
    sums, weights = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))]), np.r_[a, b]
    bounds = [(0, 0 if math.isinf(c) else None) for c in cost.ravel()]
    costs = np.nan_to_num(cost.ravel(), posinf=0)
    return linprog(costs, sums, weights, np.ones((1, n * m)), [(mass or a.sum()) * (1 - 1e-14)], bounds).fun


def slope_by_differences(function, x, direction, step=1e-6):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def check_slope(loss, size, dtype, atol):
    """At a random point and in a random direction."""
    x, direction = rand(size).float().double(), rand(size) - 0.7
    leaf = x.to(dtype).requires_grad_()
    close(
        torch.autograd.grad(loss(leaf), leaf)[0].double() @ direction,
        slope_by_differences(loss, x, direction),
        atol,
    )


@DTYPES
@pytest.mark.parametrize("outlier", [0, 100, 1e4])
@pytest.mark.parametrize("n", [40, 300])
def test_equal_weights_give_a_permutation(n, outlier, dtype, backend):
    x, y = torch.randn(2, n, 2, dtype=dtype)
    x[0] = y[0] = outlier
    match = linear_sum_assignment(array(((x.double()[:, None] - y.double()) ** 2).sum(-1)))[1]
    result = tc.EntropicOT(0, backend=backend)(tc.PointCloud(x.requires_grad_(), y))
    assert torch.equal(result.plan, torch.eye(n, dtype=dtype)[match] / n)
    assert relative(torch.autograd.grad(result.transport_cost, x)[0], 2 * (x - y[match]) / n) < 1e-5


@pytest.mark.parametrize("shape", [(7, 7), (3, 40), (40, 3), (12, 24)])
@pytest.mark.parametrize("kind", ["generic", "ties", "constant", "masked", "padded"])
@pytest.mark.parametrize("mass", [None, 0.5])
@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.sampled(7)
def test_a_vertex(shape, kind, mass, uniform):
    cost = {"ties": (3 * rand(4, *shape)).floor(), "constant": 0 * rand(4, *shape)}.get(kind, rand(4, *shape))
    a, b = (normalised(1 + (not uniform) * rand(4, n)) for n in shape)
    if kind == "masked":
        cost[:, torch.arange(3), torch.arange(3)] = math.inf
    if kind == "padded":
        a[:, 0] = b[:, 1] = 0
        a, b = normalised(a), normalised(b)
    given = cost.masked_fill(((a == 0)[:, :, None] | (b == 0)[:, None]), math.nan)
    result = tc.EntropicOT(0, mass=mass)(given, a, b)
    assert ((result.plan > 0).sum((1, 2)) < sum(shape)).all() and result.gap.max() < 1e-10
    assert (result.plan.sum(2) <= a + 1e-14).all() and (result.plan.sum(1) <= b + 1e-14).all()
    close(result.plan.sum((1, 2)), mass or 1, 1e-13)
    for k in range(len(cost)):
        holds(result[k], optimum(array(cost[k]), array(a[k]), array(b[k]), mass), 1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mass": 0.6},
        {"unbalanced": 0.3},
        {"unbalanced": (math.inf, 0.3)},
        {"unbalanced": (0.05, math.inf)},
    ],
    ids=str,
)
@DTYPES
@pytest.mark.sampled(3)
def test_gradients_are_taken_at_the_vertex(options, dtype):
    weights = rand(6 * 9 + 6 + 9 + 2) - 0.7

    def loss(x):
        r = tc.EntropicOT(0, **options)(x[:54].view(6, 9), normalised(x[54:60]), normalised(x[60:]))
        return (
            weights @ torch.cat([r.plan.flatten(), r.f, r.g, r.value[None], r.transport_cost[None]]).double()
        )

    check_slope(loss, 69, dtype, 1e-4)


@pytest.mark.parametrize("rho", [1e-3, 0.1, 100.0, (math.inf, 0.02)])
def test_unbalanced_transport_ends_on_a_forest(rho):
    cost = torch.cdist(rand(3, 30, 2), rand(3, 50, 2)) - 0.02
    result = tc.EntropicOT(0, unbalanced=rho)(cost)
    assert ((result.plan > 0).sum((1, 2)) < 80).all() and (result.gap < 1e-9 * (1 + result.value.abs())).all()


def test_few_steps_get_no_finishing_and_say_so():
    with pytest.warns(tc.ConvergenceWarning, match="MAX_ITER"):
        tc.EntropicOT(0, max_iter=20)(rand(30, 30))


def test_an_explicit_tolerance_gets_no_finishing():
    assert (tc.EntropicOT(0, tol=1e-2)(rand(30, 30)).plan > 0).sum() > 100


@pytest.mark.parametrize("limits", [(0.6, 0.8), (0.7, 0.75), (0.25, 0.5), (0.5, 1.0), (2 / 3, 2 / 3)])
def test_tied_goods_that_clear_exactly_at_a_price_limit(limits):
    valuations = torch.randint(1, 4, (200, 8, 11)).double()
    result = tc.FisherMarket(price_bounds=limits)(valuations)
    assert result.converged.all() and result.gap.max() < 1e-9


@pytest.mark.slow
def test_finishing_without_numba():
    python("""
        import sys; sys.modules["numba"] = None
        import torch, torchcert as tc
        tc.layers.base.CertifiedLayer.__init__.__kwdefaults__.update(on_fail="raise", backend="torch")
        torch.manual_seed(0)
        cost = (3 * torch.rand(3, 8, 11, dtype=torch.float64)).floor() + 1
        market = tc.FisherMarket(price_bounds=(0.6, 0.8))
        for layer in tc.EntropicOT(0), tc.EntropicOT(0, unbalanced=0.3), market:
            assert layer(cost).gap.max() < 1e-8
    """)


@DTYPES
@pytest.mark.parametrize("shape", [(64, 30, 30), (8, 5, 60), (4, 120, 100)])
@pytest.mark.sampled(7)
def test_unplayed_actions_get_zero(shape, dtype, backend):
    payoff = torch.randn(shape, dtype=dtype)
    result = tc.ZeroSumGame(backend=backend)(payoff)
    row, _, _, found, _ = equilibria.game(payoff.double().cpu(), (0, 0))
    assert found.all() and torch.equal(result.row.cpu() > 0, row > 0)
    close(result.row, row, 4 * torch.finfo(dtype).eps + 1e-11)


def blotto(troops, fields):
    plans = torch.cartesian_prod(*[torch.arange(troops + 1)] * fields)
    plans = plans[plans.sum(-1) == troops]
    return (plans[:, None] - plans).sign().sum(-1).sign().double()


@DTYPES
@pytest.mark.parametrize(
    "payoff",
    [
        lambda: blotto(6, 3),
        lambda: blotto(8, 4),
        lambda: torch.randint(-1, 2, (50, 12, 12)),
        lambda: torch.randn(20, 5, 5).repeat(1, 2, 3),
        lambda: torch.randn(20, 9, 1) @ torch.randn(20, 1, 9),
        lambda: torch.randn(20, 9, 9) + 1e4,
        lambda: torch.randn(20, 9, 9) * 10.0 ** torch.randint(4, (20, 9, 1)),
    ],
    ids=["Blotto", "larger Blotto", "ties", "copies", "rank one", "shifted", "rows of all scales"],
)
@pytest.mark.slow
def test_degenerate_and_badly_scaled_games(payoff, dtype, backend):
    payoff = payoff().to(dtype)
    result = tc.ZeroSumGame(backend=backend)(payoff)
    scale = payoff.abs().amax((-1, -2))
    assert (result.gap <= max(1e-11, 4 * torch.finfo(dtype).eps) * scale).all()
    gains = (payoff.double() @ result.col.double()[..., None])[..., 0]
    assert not result.row[gains < (gains.amax(-1) - 1e-5 * scale)[..., None]].any()


def test_every_price_and_budget_of_a_market_with_ties():
    valuations = double(load_digits().data)
    result = tc.FisherMarket()(valuations)
    prices, best = result.prices, (valuations / result.prices).nan_to_num(0.0).amax(-1)
    close(prices[prices > 0].min(), 0.5, 1e-12)
    close(result.allocation @ prices, 1, 1e-10)
    close((result.allocation * valuations).sum(-1) / best, 1, 1e-10)  # nobody could buy better


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"price_bounds": (2.0, 3.0)},
        {"price_bounds": (0.0, 2.2)},
        {"penalty": 0.5},
        {"penalty": 2.0, "price_bounds": (1.4, 9.0)},
    ],
    ids=str,
)
@DTYPES
@pytest.mark.sampled(5)
def test_the_gradient_of_an_exact_market(options, dtype):
    weights = rand(12 * 5 + 5 + 1) - 0.7

    def loss(x):
        r = tc.FisherMarket(**options)(x[:60].view(12, 5) * x[60:65] ** 2, x[65:77], x[77:] + 0.3)
        return weights @ torch.cat([r.allocation.flatten(), r.prices, r.value[None]]).double()

    check_slope(loss, 82, dtype, 1e-3)


@pytest.mark.parametrize("smoothing", [0, 0.1])
@pytest.mark.parametrize("budget", [0, 1e-30])
def test_a_penalty_prices_a_market_without_money(smoothing, budget):
    result = tc.FisherMarket(smoothing, penalty=1.0)(double([[8, 4], [2, 6]]), double([budget, 0]))
    close(result.prices, 0.5671432904, 3e-4)  # p = exp(-p)
