"""Inputs that trip other solvers."""

import math

import pytest
import torch

import torchcert as tc
from torchcert import Status

from ..helpers import close, double, holds, normalised, rand
from ..zoo import ZOO

INF, SWAP, HALF = math.inf, [[0.0, 1.0], [1.0, 0.0]], [[0.5, 0.0], [0.0, 0.5]]


@pytest.mark.parametrize(
    ("cost", "reg", "transport_cost"),
    [
        ([[10, 11], [11, 10]], 0.01, 10),
        ([[-4, 0], [0, -4]], 0.04, -4),
        ([[0, INF], [INF, 0]], 0.1, 0),
        ([[0, 0], [INF, 0]], 0.1, 0),
    ],
    ids=["underflow", "overflow", "forbidden", "forbidden and tight"],
)
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, None), (torch.float64, 1e-9)])
def test_diagonal_plans(cost, reg, transport_cost, dtype, tol, backend):
    result = tc.EntropicOT(reg, tol=tol, backend=backend)(torch.tensor(cost, dtype=dtype))
    close(result.plan, HALF)
    close(result.transport_cost, transport_cost, 1e-5)
    holds(result, transport_cost + reg * math.log(2), 1e-15)


def test_zero_weight():
    cost, a = torch.tensor(SWAP, requires_grad=True), torch.tensor([1.0, 0.0], requires_grad=True)
    result = tc.EntropicOT(0.1)(cost, a)
    close(result.plan, [[0.5, 0.5], [0, 0]])
    close(result.value, 0.5, 1e-5)
    (result.value + result.plan.square().sum() + result.f.sum()).backward()
    assert cost.grad.isfinite().all() and a.grad.isfinite().all()


def test_the_value_has_its_one_sided_slope_at_a_zero_weight():
    cost, b, layer = rand(3, 3), double([0.5, 0.5, 0]).requires_grad_(), tc.EntropicOT(0.2, tol=1e-11)
    value, step = layer(cost, None, b).value, double([-1e-7, 0, 1e-7])
    close(torch.autograd.grad(value, b)[0] @ step, layer(cost, None, b + step).value - value, 1e-11)


@pytest.mark.parametrize("garbage", [math.nan, INF, -INF, -1e30, 7.0])
def test_padding(garbage):
    cost, padded = torch.rand(3, 4, requires_grad=True), torch.full((5, 6), garbage)
    padded[:3, :4] = cost.detach()
    a, b = torch.tensor([1, 1, 1, 0, 0]) / 3, torch.tensor([1, 1, 1, 1, 0, 0]) / 4
    plain, result = (
        tc.EntropicOT(0.1, tol=1e-6)(cost),
        tc.EntropicOT(0.1, tol=1e-6)(padded.requires_grad_(), a, b),
    )
    for solved in (plain, result):
        (solved.value + solved.plan.square().sum() + solved.transport_cost).backward()
    close(result.plan, torch.nn.functional.pad(plain.plan, (0, 2, 0, 2)), 1e-5)
    close(padded.grad, torch.nn.functional.pad(cost.grad, (0, 2, 0, 2)), 1e-4)
    assert not padded.grad[3:].any() and not padded.grad[:, 4:].any()


@pytest.mark.parametrize("stream", [False, True])
def test_padded_points(stream):
    x, y = torch.rand(4, 2), torch.rand(5, 2)
    padded, a = (
        torch.cat([x, torch.full((1, 2), math.nan)]).requires_grad_(),
        torch.tensor([1, 1, 1, 1, 0]) / 4,
    )
    layer = tc.SinkhornDivergence(0.1, stream=stream)
    value = layer(padded, y, a).value
    close(value, layer(x, y).value, 1e-5)
    assert torch.autograd.grad(value, padded)[0].isfinite().all()


def test_an_instance_that_is_all_padding():
    weights = torch.tensor([[0.5, 0.5], [0, 0]])
    cost = torch.rand(2, 2, 2, requires_grad=True)
    result = tc.EntropicOT(0.1)(cost, weights, weights)
    (result.value.sum() + result.plan.square().sum()).backward()
    assert result.value[1] == 0 and not result.plan[1].any() and not cost.grad[1].any()


def test_infeasible(backend):
    with pytest.warns(tc.ConvergenceWarning, match="INFEASIBLE.*unbalanced="):
        result = tc.EntropicOT(0.1, backend=backend)([[0, INF], [INF, 0]], [0.7, 0.3])
    assert result.status == Status.INFEASIBLE and result.lower == result.upper == INF


def test_a_big_number_masks_like_inf(backend):
    cost, band = torch.rand(24, 24), (torch.arange(24)[:, None] - torch.arange(24)).abs() > 3
    big, infinite = (
        tc.EntropicOT(0.05, backend=backend)(cost.masked_fill(band, wall)) for wall in (1e9, INF)
    )
    close(big.plan, infinite.plan)
    assert big.tol == infinite.tol < 1e-4 and not big.plan[band].any()


def test_a_big_number_that_cannot_be_avoided():
    result = tc.EntropicOT(0.1, tol=1.0)(double([[0, 1e9], [1e9, 0]]), [0.75, 0.25])
    close(result.plan, [[0.5, 0.25], [0, 0.25]])


def test_masses_that_differ_by_rounding_rescale_b():
    a, b = torch.randn(50, 7).softmax(-1), torch.randn(50, 9).softmax(-1) * (1 + 2e-5)
    plan = tc.EntropicOT(0.1)(torch.rand(7, 9), a, b).plan
    close(plan.sum(-1), a, 3e-7)
    close(plan.sum(-2), normalised(b), 3e-7)


def test_masses_that_really_differ():
    with pytest.raises(ValueError, match=r"unbalanced=.*mass="):
        tc.EntropicOT(0.1)(SWAP, [1, 1], [0.5, 0.5])


@pytest.mark.parametrize("stream", [False, True])
def test_far_from_the_origin(stream):
    x = 1000 + torch.tensor([[0.0], [0.01]])
    result = tc.SinkhornDivergence(0.01, stream=stream)(x, x + 0.01)
    assert result.lower >= 0
    close(result.value, ((x + 0.01).double() - x).mean() ** 2, 1e-7)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
@pytest.mark.parametrize("stream", [False, True])
def test_coincident_points(metric, stream):
    x = torch.rand(5, 2).repeat(2, 1).requires_grad_()
    result = tc.SinkhornDivergence(0.1, metric=metric, stream=stream)(x, x.detach().flip(0))
    assert 0 <= result.value < 1e-5 and result.lower == 0
    close(torch.autograd.grad(result.value, x)[0], 0, 1e-3)


def test_log_plan_is_finite_where_the_plan_underflows():
    result = tc.EntropicOT(1e-3)(torch.tensor(SWAP))
    close(result.log_plan[0, 1], math.log(0.5) - 1000, 1e-3)


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_one_bad_instance_leaves_the_others_alone(name):
    specimen, data = ZOO[name], torch.rand(3, 3, 4) + 0.2
    spoiled = data.clone()
    spoiled[1, 0, 0] = math.nan
    with pytest.warns(tc.ConvergenceWarning, match="1 of 3 instances.*INVALID_INPUT") as caught:
        result = specimen.solve(spoiled.requires_grad_())
    assert len(caught) == 1 and result.status.tolist() == [0, Status.INVALID_INPUT, 0]
    assert result.lower[1] == -INF and result.upper[1] == INF and result.value[1].isnan()
    alone = specimen.solve(data[2])
    assert alone.iterations == result.iterations[2]
    close(getattr(result, specimen.field)[2], getattr(alone, specimen.field))
    getattr(result, specimen.field)[::2].square().sum().backward()
    assert spoiled.grad[::2].isfinite().all()


@pytest.mark.parametrize("name", ["transport", "quantal"])
@pytest.mark.slow
def test_one_instance_scaled_by_a_million(name, backend):
    specimen, data = ZOO[name], torch.rand(2, 3, 4)
    result = specimen.solve(
        data * torch.tensor([1, 1e6])[:, None, None], backend=backend, tol=1e-5, on_fail="ignore"
    )
    alone = specimen.solve(data[0], backend=backend, tol=1e-5)
    assert result.converged[0] and result.iterations[0] == alone.iterations and result.gap[1].isfinite()
    close(getattr(result, specimen.field)[0], getattr(alone, specimen.field))


def test_an_invalid_instance_does_not_poison_a_shared_gradient():
    reg, cost = torch.tensor(0.1, requires_grad=True), torch.rand(2, 3, 3)
    cost[0, 0, 0] = math.nan
    tc.EntropicOT(reg, on_fail="ignore")(cost).value[1].backward()
    assert reg.grad > 0


def test_degenerate_game(backend):
    payoff = double([[0, -1, 1, 1], [1, 0, -1, -1], [-1, 1, 0, -1], [-1, 1, 1, 0]])
    result = tc.ZeroSumGame(tol=2e-7, backend=backend)(payoff)
    holds(result, 0)
    assert result.exploitability <= 2e-7


@pytest.mark.slow
def test_large_logits(backend):
    payoff = torch.tensor([[113.0, 65, 112], [141, 93, -56], [120, 73, -76]])
    holds(tc.ZeroSumGame(backend=backend)(payoff), 502 / 7)
    close(tc.ZeroSumGame(0.1, backend=backend)(payoff).value, 502 / 7, 0.1 * math.log(3))


@pytest.mark.parametrize("payoff", [[[0.0]], [[3.0] * 4] * 4])
@pytest.mark.parametrize("temperature", [0, 0.5])
@pytest.mark.slow
def test_trivial_game(payoff, temperature, backend):
    result = tc.ZeroSumGame(temperature, backend=backend)(payoff)
    assert result.gap < 1e-12 and result.value == payoff[0][0]


def test_entropy_gradient():
    payoff = double([[0.6], [0.6]]).requires_grad_()
    close(torch.autograd.grad(tc.ZeroSumGame(0.01)(payoff).row[0], payoff)[0], [[25], [-25]])


def test_gambits_quantal_response_equilibrium(backend):
    result = tc.ZeroSumGame(1.0, tol=1e-10, backend=backend)(double([[1, 1], [0, 1]]))
    close(result.row[0], 0.643, 5e-4)
    close(result.col[0], 0.5883, 5e-5)


@pytest.mark.slow
def test_a_huge_loss_masks_an_action():
    payoff = torch.rand(4, 4) + torch.eye(4)
    masked = tc.ZeroSumGame()(payoff, row_mask=torch.arange(4) > 0)
    result = tc.ZeroSumGame()(torch.cat([torch.full((1, 4), -1e9), payoff[1:]]))
    assert result.tol < 1e-4 and result.row[0] < 1e-14
    close(result.value, masked.value, 1e-4)


@pytest.mark.parametrize("unwanted", [0, 1])
def test_small_market(unwanted, backend):
    values = torch.nn.functional.pad(double([[8, 4, 2], [2, 6, 5]]), (0, unwanted))
    result = tc.FisherMarket(backend=backend)(values, [60, 40])
    close(result.prices, double([1200, 600, 500, 0][: 3 + unwanted]) / 23, 1e-5)
