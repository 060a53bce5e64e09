"""Finite differences against every differentiable output, in float64."""

import math

import pytest
import torch
from torch.autograd import gradgradcheck

import torchcert as tc

from ..helpers import close, gradcheck, normalised, rand
from ..zoo import ZOO
from .test_references import DOMAINS, least_squares

TIGHT = {"tol": 1e-12, "on_fail": "ignore"}
VARIANTS = {
    "balanced": lambda s: {},
    "unbalanced": lambda s: {"unbalanced": (s, 2 * s)},
    "rows relaxed": lambda s: {"unbalanced": (s, math.inf)},
    "columns relaxed": lambda s: {"unbalanced": (math.inf, s)},
    "partial": lambda s: {"mass": s / 2},
}


def leaves(*shapes):
    return [rand(*shape, grad=True) for shape in shapes]


@pytest.mark.parametrize("check", [torch.autograd.gradcheck, gradgradcheck], ids=["first", "second"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.sampled(3)
def test_transport(variant, check):
    def outputs(cost, a, b, reg, strength):
        r = tc.EntropicOT(0.4 * reg, **VARIANTS[variant](strength), **TIGHT)(
            cost, normalised(a), normalised(b)
        )
        return r.value, r.plan, r.f, r.g, r.transport_cost, r.log_plan

    gradcheck(outputs, *leaves((3, 4), (2, 3), (4,), (2,), ()), check=check)


def test_transport_in_unnormalised_weights_with_forbidden_pairs():
    def outputs(cost, a):
        r = tc.EntropicOT(0.3, **TIGHT)(
            cost.masked_fill(torch.eye(3, dtype=torch.bool), math.inf), a + 1, (a + 1).flip(0)
        )
        return r.value, r.plan, r.f, r.transport_cost

    gradcheck(outputs, *leaves((3, 3), (3,)))


def test_the_matrix_free_solve():
    gradcheck(lambda cost: tc.EntropicOT(0.2, **TIGHT)(cost).plan[:, :5], rand(6, 300, grad=True))
    gradcheck(
        lambda payoff: tc.ZeroSumGame(0.2, **TIGHT)(payoff).row, rand(4, 60, grad=True), check=gradgradcheck
    )


def test_exact_transport():
    def outputs(cost, a, b):
        r = tc.EntropicOT(0, tol=1e-10, on_fail="ignore")(cost, normalised(a), normalised(b))
        return r.value, r.plan, r.f, r.g, r.transport_cost

    gradcheck(outputs, *leaves((3, 4), (3,), (4,)), eps=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("variant", "metric", "stream"),
    [
        *((v, "sqeuclidean", True) for v in VARIANTS),
        ("balanced", "euclidean", True),
        ("balanced", "cosine", False),
    ],
)
@pytest.mark.slow
def test_point_clouds(variant, metric, stream):
    def outputs(x, y, a, reg):
        layer = tc.EntropicOT(0.4 * reg, **VARIANTS[variant](1.0), **TIGHT)
        r = layer(tc.PointCloud(x, y, metric, stream), normalised(a))
        return r.value, r.f, r.g, r.transport_cost, r.barycentric_map()

    gradcheck(outputs, *leaves((3, 2), (4, 2), (3,), ()))


@pytest.mark.slow
def test_grid():
    def outputs(a, b, reg):
        r = tc.EntropicOT(reg, **TIGHT)(tc.Grid((2, 3), stream=True), normalised(a), normalised(b))
        return r.value, r.f, r.g, r.transport_cost, r.barycentric_map()

    gradcheck(outputs, *leaves((6,), (6,), ()))


@pytest.mark.parametrize(("unbalanced", "stream"), [(None, False), (None, True), (0.8, False)])
@pytest.mark.sampled(3)
def test_divergence(unbalanced, stream):
    def value(x, y, a, reg):
        return tc.SinkhornDivergence(0.4 * reg, unbalanced=unbalanced, stream=stream, **TIGHT)(
            x, y, normalised(a)
        ).value

    gradcheck(value, *leaves((3, 2), (4, 2), (3,), ()))


def test_divergence_twice():
    gradcheck(
        lambda x, y: tc.SinkhornDivergence(0.3, **TIGHT)(x, y).value,
        *leaves((3, 2), (4, 2)),
        check=gradgradcheck,
    )


@pytest.mark.parametrize("grid", [False, True])
def test_barycentre(grid):
    def outputs(cost, histograms, weights, reg):
        cost = tc.Grid((2, 2), stream=True) if grid else cost
        r = tc.WassersteinBarycentre(0.4 * reg, tol=1e-11)(cost, normalised(histograms), weights)
        return r.value, r.barycentre

    gradcheck(outputs, *leaves((4, 5), (3, 4), (3,), ()))


@pytest.mark.parametrize(("hot", "order"), [((1, 1), 1), ((1, 1), 2), ((1, 0), 1), ((0, 1), 1), ((0, 0), 1)])
@pytest.mark.slow
def test_game(hot, order):
    def outputs(payoff, *heats):
        layer = tc.ZeroSumGame(
            [0.3 * t if on else 0 for t, on in zip(heats, hot)], tol=1e-13, on_fail="ignore"
        )
        r = layer(payoff + torch.eye(4, 5), col_mask=torch.arange(5) != 3)
        return r.value, r.row, r.col, *([r.exploitability] if all(hot) else [])

    gradcheck(
        outputs, *leaves((2, 4, 5), (2,), ()), check=gradgradcheck if order == 2 else torch.autograd.gradcheck
    )


def test_nash_value_has_the_gradient_row_col_and_degenerate_games_stay_finite():
    payoff = torch.tensor([[1.0, -1, -1], [-1, 1, 1], [-1, 1, 1]], dtype=torch.float64, requires_grad=True)
    result = tc.ZeroSumGame(tol=1e-9)(payoff)
    close(
        torch.autograd.grad(result.value, payoff, retain_graph=True)[0], torch.outer(result.row, result.col)
    )
    assert torch.autograd.grad(result.row[1], payoff)[0].abs().max() < 10


def test_a_batch_that_mixes_temperatures():
    payoff, heats = rand(3, 3, 3, grad=True), torch.tensor([0.3, 0.0, 0.2], dtype=torch.float64)
    gradcheck(lambda A: tc.ZeroSumGame(heats, **TIGHT)(A + torch.eye(3)).row, payoff)


@pytest.mark.parametrize("exact", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("boxed", "penalised"), [(False, False), (True, False), (False, True)])
def test_market(exact, boxed, penalised):
    def outputs(values, budgets, supplies, smoothing, lowest):
        options = {
            "price_bounds": (lowest + 0.5, 9.0) if boxed else None,
            "penalty": 0.3 * smoothing if penalised else 0,
        }

        def solved(tol):
            layer = tc.FisherMarket(0 if exact else 0.3 * smoothing, tol=tol, on_fail="ignore", **options)
            r = layer(values, budgets, supplies)
            return r.value, r.prices, r.allocation

        if not exact:
            return solved(1e-12)
        # A gap of 1e-10 leaves 1e-5 in the prices, so the differences are those of the finished solution.
        return tuple(own + (best - own).detach() for own, best in zip(solved(1e-10), solved(None)))

    gradcheck(
        outputs,
        *leaves((4, 3), (4,), (3,), (), (3,)),
        eps=1e-3 if exact else 1e-5,
        atol=1e-3 if exact else 1e-5,
    )


@pytest.mark.parametrize("regularised", [False, True])
@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.sampled(7)
def test_domains(name, regularised):
    domain = DOMAINS[name][0]

    def outputs(A, c, alpha):
        layer = tc.ConvexLayer(least_squares(domain), domain, alpha=alpha if regularised else 0, **TIGHT)
        r = layer(A / 4 + torch.eye(4), c - 0.5)
        return r.x, r.value

    gradcheck(outputs, *leaves((4, 4), (4,), ()), eps=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_the_default_tolerance_gives_gradients_within_a_percent(name):
    specimen, data, gradients = ZOO[name], rand(4, 3, 4) + torch.eye(3, 4), []
    for dtype, options in ((torch.float32, {}), (torch.float64, {"tol": 1e-10})):
        leaf = data.to(dtype).requires_grad_()
        gradients.append(torch.autograd.grad(specimen.loss(specimen.build(**options), leaf), leaf)[0])
    assert (gradients[0] - gradients[1]).norm() < 0.01 * gradients[1].norm()


@pytest.mark.parametrize("name", ["streamed", "grid", "nash", "market", "barycentre", "convex"])
@pytest.mark.parametrize("field", ["value", None])
def test_other_second_derivatives_raise(name, field):
    specimen, data = ZOO[name], rand(3, 4, grad=True)
    output = getattr(specimen.solve(data), field or specimen.field)
    (first,) = torch.autograd.grad(output.flatten()[0], data, create_graph=True)
    with pytest.raises(NotImplementedError, match="no derivative of this order"):
        torch.autograd.grad(first.square().sum(), data)


def test_a_failed_backward_solve_says_so():
    from torchcert._core.settings import Settings
    from torchcert._maths.linear import conjugate_gradients

    spectrum, settings = (
        torch.logspace(-14, 0, 600, dtype=torch.float64),
        Settings("Layer", 1, "taa", "torch", "raise", True, False, True),
    )
    with pytest.raises(tc.ConvergenceError, match="backward linear solve fell short on 1 of 1"):
        conjugate_gradients(
            lambda p, _: spectrum * p, torch.ones(1, 600, dtype=torch.float64), lambda r: r, settings
        )
