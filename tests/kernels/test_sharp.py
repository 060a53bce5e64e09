"""What training produces is solved and differentiated in the CPU kernels alone."""

import math
import warnings
from fractions import Fraction

import pytest
import torch

import torchcert as tc

from ..helpers import close, relative
from ..soundness import equilibria, exact
from .test_fused import alone  # noqa: F401

pytestmark = [pytest.mark.needs("numba"), pytest.mark.usefixtures("two_threads")]

SCORES = {
    "near the identity": lambda: 0.5 * torch.randn(40, 4, 4) + 8 * torch.eye(4),
    "sharp and tiny": lambda: 16 * torch.randn(40, 4, 4),
    "late attention": lambda: 4 * torch.randn(3, 37, 16) @ torch.randn(3, 16, 37),
    "wider than is always factorised": lambda: 2 * torch.randn(2, 70, 16) @ torch.randn(2, 16, 70),
    "clusters": lambda: 6 * (torch.arange(60)[:, None] % 5 == torch.arange(90) % 5) + torch.randn(2, 60, 90),
    "narrow": lambda: 8 * torch.randn(2, 100, 5),
}


def reference(cost, weights):
    """The plan of unit rows, its value, and the gradient of a loss with these weights."""
    leaf, (size, n, m) = cost.double().requires_grad_(), cost.shape
    a, b = torch.ones(size, n).double(), torch.full((size, m), n / m, dtype=torch.float64)
    plan, value, found = exact.transport(leaf, a, b, torch.ones(size).double())
    assert found.all()
    return plan.detach(), value.detach(), torch.autograd.grad(plan, leaf, weights.double())[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", SCORES)
@pytest.mark.slow
def test_sharp_plans_and_their_gradients(name, dtype, alone):  # noqa: F811
    cost = -SCORES[name]()
    (n, m), weights = cost.shape[1:], torch.randn(cost.shape[-1]) + 0.1 * torch.randn_like(cost)
    plan, value, gradient = reference(cost, weights)
    leaf = cost.to(dtype).requires_grad_()
    result = alone(lambda: tc.EntropicOT(1.0)(leaf, [1.0] * n, [n / m] * m))
    found = alone(lambda: torch.autograd.grad(result.plan, leaf, weights.to(dtype))[0])
    assert ((result.lower <= value + 1e-9) & (value - 1e-9 <= result.upper)).all()
    assert relative(result.plan, plan) < 3e-3 and result.iterations.max() < 200
    sizes = torch.maximum(gradient.norm(dim=(1, 2)), 1e-5 * weights.norm(dim=(1, 2)))
    assert ((found - gradient).norm(dim=(1, 2)) < 1e-2 * sizes).all()


def test_a_team_takes_the_same_newton_steps(alone):  # noqa: F811
    cost, weights = -2 * torch.randn(300, 16) @ torch.randn(16, 250), torch.randn(300, 250)
    found = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        leaf = cost.clone().requires_grad_()
        result = alone(lambda leaf=leaf: tc.EntropicOT(0.02)(leaf))
        found.append(
            alone(lambda result=result, leaf=leaf: torch.autograd.grad(result.plan, leaf, weights)[0])
        )
        assert result.finishing_steps > 0
    assert relative(*found) < 3e-3


@pytest.mark.parametrize("size", [(40, 6, 6), (3, 20, 25)], ids=str)
@pytest.mark.parametrize("temperature", [0.02, 1e-3])
@pytest.mark.slow
def test_cold_quantal_response(temperature, size, alone):  # noqa: F811
    payoff, heat = torch.randn(size), torch.full(size[:1], temperature, dtype=torch.float64)
    result, solved = (
        alone(lambda: tc.ZeroSumGame(temperature)(payoff)),
        equilibria.game(payoff.double(), (heat, heat)),
    )
    assert solved.found.all() and result.iterations.max() < 400
    (
        close(result.row, solved.row, 1e-4),
        close(result.log_col / (1 - solved.logs[1]), solved.logs[1] / (1 - solved.logs[1]), 1e-3),
    )


MASKS = pytest.mark.parametrize("mask", [1e4, 1e9, torch.finfo(torch.float32).max], ids=str)
SIZES = pytest.mark.parametrize(("size", "n"), [(3, 21), (20, 6), (1, 270)], ids=["rows", "lanes", "team"])


def solved_alone(alone, cost, weights, match=None):  # noqa: F811
    """It warns once if it is to, however often it is called."""
    layer, leaf, ones = tc.EntropicOT(1.0), cost.clone().requires_grad_(), torch.ones(cost.shape[-1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [alone(lambda: layer(leaf, ones, ones)) for _ in range(3)]
        gradient = alone(lambda: torch.autograd.grad(results[-1].plan, leaf, weights)[0])
    assert [match in str(own.message) for own in caught] == [True] * (match is not None)
    assert results[-1].converged.all() and results[-1].iterations.max() < 100
    return results[-1], gradient


def holds_exactly(result, paid, rest):
    for lower, upper, own in zip(result.lower.tolist(), result.upper.tolist(), rest.tolist()):
        assert (
            lower <= paid + Fraction(own) + Fraction(1e-9) and paid + Fraction(own) - Fraction(1e-9) <= upper
        )


@MASKS
@SIZES
def test_padding_on_both_sides_by_a_huge_cost(size, n, mask, alone):  # noqa: F811
    cost, weights, live = torch.randn(size, n, n), torch.randn(size, n, n), n - n // 3
    plan, value, gradient = reference(cost[:, :live, :live], weights[:, :live, :live])
    cost[:, live:], cost[:, :, live:], padding = mask, mask, n - live
    result, found = solved_alone(alone, cost, weights)
    close(result.plan[:, :live, :live], plan, 1e-4), close(result.plan[:, live:, live:], 1 / padding, 1e-6)
    assert not result.plan[:, :live, live:].any() and relative(found[:, :live, :live], gradient) < 1e-3
    holds_exactly(
        result,
        padding * Fraction(cost[0, -1, -1].item()),
        value - padding * math.log(padding) - padding + n * n - live * live,
    )


@MASKS
@SIZES
def test_padding_on_the_keys_alone(size, n, mask, alone):  # noqa: F811
    cost, weights, live = torch.randn(size, n, n), torch.randn(size, n, n), n - n // 4
    plan, value, gradient = reference(cost.index_fill(2, torch.arange(live, n), 0.0), weights)
    cost[:, :, live:] = mask
    result, found = solved_alone(alone, cost, weights, "row_mask= and col_mask=")
    assert relative(result.plan, plan) < 1e-3 and relative(found, gradient) < 3e-3
    holds_exactly(result, (n - live) * Fraction(cost[0, -1, -1].item()), value)


@pytest.mark.parametrize("mask", [1e9, math.inf])
@pytest.mark.parametrize("window", [2, 1000])
@SIZES
def test_a_causal_mask(size, n, window, mask, alone):  # noqa: F811
    cost, lag = torch.randn(size, n, n), torch.arange(n)[:, None] - torch.arange(n)
    masked = cost.masked_fill((lag < 0) | (lag >= window), mask)
    result, found = solved_alone(alone, masked, torch.randn_like(cost), "only the identity")
    close(result.plan, torch.eye(n)), close(found, 0.0)
    holds_exactly(result, 0, cost.double().diagonal(dim1=1, dim2=2).sum(-1) + n * n - n)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_result_beside_huge_masks_is_a_good_candidate():
    cost, index, ones = torch.randn(9, 9), torch.arange(9), torch.ones(9)
    for masked in index > index[:, None], (index > 6) | (index[:, None] > 6), (index > 6).expand(9, 9):
        layer, given = tc.EntropicOT(1.0), (cost.masked_fill(masked, 1e9), ones, ones)
        assert layer.certify(*given, candidate=layer(*given)).gap < 1e-2


def test_a_mask_too_low_for_its_tiers_is_paid():
    """Each step down the staircase saves so much that closing the cycle through the mask is worth it."""
    n = 60
    lag = torch.arange(n)[:, None] - torch.arange(n)
    cost = torch.where(lag == 0, 150.0, 0.0).masked_fill(lag < 0, 6e3).double()
    with pytest.warns(UserWarning, match="identity"):
        result = tc.EntropicOT(1.0, on_fail="warn")(cost, torch.ones(n), torch.ones(n))
    cycle = 6e3 + n * n - n
    assert result.lower <= cycle and result.plan[0, -1] > 0.9


@pytest.mark.slow
def test_advice_on_every_back_end(backend):
    cost, lag = torch.randn(2, 8, 8), torch.arange(8)[:, None] - torch.arange(8)
    weights = torch.arange(1.0, 9.0)
    for mask, match in (
        (lag < 0, "only the identity"),
        (lag[:1] < -5, "row_mask="),
        (lag[:, :1] > 5, "row_mask="),
    ):
        for given in (), (weights, weights):
            with pytest.warns(UserWarning, match=match):
                tc.EntropicOT(1.0, backend=backend)(cost.masked_fill(mask, 1e9), *given)
    outlier = cost + 1e8 * (lag[:1] == -7) * (1 + torch.rand(2, 8, 8) / 1000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tc.EntropicOT(1.0, backend=backend, on_fail="ignore")(cost.masked_fill(lag < 0, 1e9))
        tc.EntropicOT(1.0, backend=backend, unbalanced=(math.inf, 1.0))(cost.masked_fill(lag < 0, 1e9))
        for own in cost.masked_fill(lag.abs() > 1, 1e9), cost.masked_fill(lag == 0, math.inf), outlier:
            tc.EntropicOT(1.0, backend=backend)(own)
