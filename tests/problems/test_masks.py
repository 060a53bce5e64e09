"""Everyday masks need no exact routing on the host, and the edge of feasibility still gets it."""

import math

import pytest
import torch
from scipy.sparse import bmat, csr_array
from scipy.sparse.csgraph import connected_components

import torchcert as tc
from torchcert._problems.transport.masks.components import find_components

from ..helpers import close, double, normalised, rand, relative
from ..soundness import exact

MASKS = {
    "band": lambda i, n: (i[:, None] - i).abs() > n // 4,
    "no diagonal": lambda i, n: i[:, None] == i,
    "blocks": lambda i, n: i[:, None] % 3 != i % 3,
}


@pytest.fixture
def no_routing(monkeypatch):
    monkeypatch.delattr("torchcert._problems.transport.operation.MaskedTransport")


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("fill", [math.inf, 1e9])
@pytest.mark.parametrize("shape", [(20, 9, 9), (2, 40, 40)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)])
@pytest.mark.sampled(5)
def test_linked_plans(mask, fill, shape, dtype, backend, no_routing):
    size, n, _ = shape
    cost, forbidden = torch.rand(shape), MASKS[mask](torch.arange(n), n)
    result = tc.EntropicOT(0.2, backend=backend)(cost.to(dtype).masked_fill(forbidden, fill))
    with torch.device("cpu"):
        uniform, capped = double([[1 / n] * n] * size), cost.double().masked_fill(forbidden, 1e100).cpu()
        plan, optimum, _ = exact.transport(capped, uniform, uniform, double([0.2] * size))
    assert (result.lower.cpu() <= optimum + 1e-13).all() and (optimum - 1e-13 <= result.upper.cpu()).all()
    assert not result.plan[:, forbidden].any() and relative(result.plan.cpu(), plan) < 1e-4
    for sums in (result.plan.double().sum(1), result.plan.double().sum(2)):
        assert (sums - 1 / n).abs().sum(-1).max() <= 64 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    "options", [{"mass": 0.8}, {"unbalanced": 1.0}, {"unbalanced": (math.inf, 1.0)}], ids=str
)
@pytest.mark.slow
def test_linked_plans_of_the_other_variants(options, backend, monkeypatch):
    cost = torch.rand(3, 24, 24).masked_fill(MASKS["band"](torch.arange(24), 24), math.inf)
    routed = tc.EntropicOT(0.2, **options, tol=1e-10, finish=False)(cost.double())
    monkeypatch.delattr("torchcert._problems.transport.operation.MaskedTransport")
    result = tc.EntropicOT(0.2, **options, backend=backend)(cost)
    assert (result.lower <= routed.upper).all() and (routed.lower <= result.upper).all()
    assert relative(result.plan, routed.plan) < 3e-3


def test_a_batch_with_a_different_mask_in_each_instance(backend, no_routing):
    cost, index = torch.rand(40, 9, 9), torch.arange(9)
    for k, mask in enumerate(MASKS.values()):
        cost[k::4].masked_fill_(mask(index, 9), math.inf)
    layer = tc.EntropicOT(0.2, backend=backend)
    close(layer(cost).plan[:4], torch.stack([layer(own).plan for own in cost[:4]]), 1e-4)


def test_linked_blocks_are_rescaled_one_by_one(backend, no_routing):
    a = torch.cat([normalised(torch.rand(n) + 1) / 2 for n in (5, 7)])
    b = torch.cat([share * normalised(torch.rand(n) + 1) for share, n in ((0.50002, 5), (0.49998, 7))])
    first = torch.arange(12) < 5
    result = tc.EntropicOT(0.2, backend=backend)(
        torch.rand(12, 12).masked_fill(first[:, None] != first, math.inf), a, b
    )
    close(result.plan.sum(0), torch.where(first, b / 1.00004, b / 0.99996), 2e-7)


@pytest.mark.parametrize("size", [1, 16])
@pytest.mark.parametrize("link", [5.0, 1e9])
def test_a_rounded_plan_that_is_not_linked_proves_nothing(link, size, backend):
    """The first row has to send 1e-8 over a mask."""
    cost, a = torch.tensor([[0, 1e9], [link, 0]]).expand(size, 2, 2), [0.5 + 1e-8, 0.5 - 1e-8]
    result = tc.EntropicOT(0.05, tol=1e-2, backend=backend, on_fail="ignore")(cost, a)
    assert (result.upper >= 9.99).all() and (result.lower <= 10.1).all()


def test_a_block_that_is_a_chain_of_links_pays_for_each(backend):
    """In the first of two chains, 4e-8 has to pass all 31 links. Entropy saves under 1 of the 5 at each."""
    index, a = torch.arange(64), [1 / 64] * 64
    a[0], a[31] = a[0] - 4e-8, a[31] + 4e-8
    is_link = (index[:, None] == index + 1) & (index != 31)
    cost = torch.full((64, 64), math.inf).masked_fill(is_link, 5.0).fill_diagonal_(0.0)
    result = tc.EntropicOT(0.05, tol=1e-2, backend=backend, on_fail="ignore")(cost, a)
    extra = [float(bound) - 0.05 * math.log(64) for bound in (result.lower, result.upper)]
    assert extra[0] <= 31 * 4e-8 * 5 and extra[1] >= 31 * 4e-8 * 4


def test_a_linked_plan_pays_for_what_it_misplaces(backend, no_routing):
    cost = (rand(48, 3, 3) + 30).float().masked_fill(torch.eye(3).bool(), math.inf)
    with torch.device("cpu"):
        uniform = double([[1 / 3] * 3] * 48)
        optimum = exact.transport(cost.double().cpu().clamp(max=1e100), uniform, uniform, double([0.3] * 48))[
            1
        ]
    assert (tc.EntropicOT(0.3, tol=1e-2, backend=backend)(cost).upper.cpu() >= optimum).all()


@pytest.mark.parametrize("density", [0.02, 0.05, 0.3])
def test_components(density):
    edges = torch.rand(10, 30, 40) < density
    for own, columns in zip(edges.cpu(), find_components(edges).columns.cpu()):
        block = csr_array(own.numpy())
        labels = torch.as_tensor(connected_components(bmat([[None, block.T], [block, None]]))[1][:40]).cpu()
        assert torch.equal(labels[:, None] == labels, columns[:, None] == columns)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (4, 5)], ids=str)
@pytest.mark.slow
def test_an_unbalanced_problem_with_no_allowed_pair_moves_nothing(shape, dtype):
    a, b = (torch.full((n,), 0.25, dtype=dtype, requires_grad=True) for n in shape)
    result = tc.EntropicOT(0.125, unbalanced=(1.0, 2.0))(torch.full(shape, math.inf, dtype=dtype), a, b)
    penalties = a.sum() + 2 * b.sum() + 0.125 * a.sum() * b.sum()
    assert result.converged and result.lower <= penalties <= result.upper and not result.plan.any()
    for ours, expected in zip(*(torch.autograd.grad(value, (a, b)) for value in (result.value, penalties))):
        close(ours, expected, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("fill", [math.inf, 1e9, 3e38])
@pytest.mark.parametrize("rho", [(1.0, 2.0), (math.inf, 2.0), (1.0, math.inf)], ids=str)
@pytest.mark.parametrize("through_plan", [False, True])
@pytest.mark.slow
def test_the_slope_in_the_weight_of_a_point_that_is_shut_out(through_plan, rho, fill, dtype):
    """Against the problem without those points, which only pay their penalty and their share of `|a| |b|`."""
    cost, given = rand(4, 5).to(dtype), (torch.full((4,), 0.25), torch.full((5,), 0.375))
    i, j = (int(math.isfinite(own)) for own in rho)
    cost[:i], cost[:, :j] = fill, fill
    layer = tc.EntropicOT(0.125, unbalanced=rho)

    def loss(result):
        return result.value + result.plan.square().sum() if through_plan else result.value

    a, b = (weights.to(dtype).requires_grad_() for weights in given)
    masked = loss(layer(cost, a, b))
    rest = loss(layer(cost[i:, j:], a[i:], b[j:])) + 0.125 * (a.sum() * b.sum() - a[i:].sum() * b[j:].sum())
    rest = rest + (rho[0] * a[0] if i else 0) + (rho[1] * b[0] if j else 0)
    for ours, expected in zip(*(torch.autograd.grad(total, (a, b)) for total in (masked, rest))):
        close(ours, expected, 3e-3)
