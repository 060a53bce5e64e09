"""Streamed clouds in the CPU's kernels, which skip pairs in few dimensions and take products in many."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchcert as tc
from torchcert._costs.cloud import CloudCost
from torchcert._kernels.clouds import CostSlopes

from ..helpers import array, close, double

pytestmark = pytest.mark.needs("numba")
METRICS = ["sqeuclidean", "euclidean", "cosine"]


def shapes(n, m):
    """A sphere in a cube."""
    return torch.nn.functional.normalize(torch.randn(n, 3), dim=-1) / 2 + 0.5, torch.rand(m, 3)


def embeddings(n, m, dims=40):
    """Clusters of very different spreads, with copies and near copies between the sides."""
    centres, spreads = (
        torch.randn(4, dims) / dims**0.5,
        torch.tensor([1, 0.3, 0.03, 1e-4])[:, None] / dims**0.5,
    )
    x, y = (centres[own] + spreads[own] * torch.randn(len(own), dims) for own in map(labels, (n, m)))
    y[:10], y[10:20] = x[:10], x[10:20] * (1 + 1e-6)
    return x, y


def labels(count):
    return torch.randint(4, (count,))


def exact_cost(x, y, metric):
    x, y = (array(points).astype(np.longdouble) for points in (x, y))
    if metric == "cosine":
        x, y = (points / np.sqrt(2 * (points**2).sum(-1, keepdims=True)) for points in (x, y))
    squares = ((x[:, None] - y) ** 2).sum(-1)
    return np.sqrt(squares) if metric == "euclidean" else squares


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("metric", METRICS[:2])
@pytest.mark.parametrize("draw", [shapes, embeddings])
@torch.no_grad()
@pytest.mark.slow
def test_every_pass_against_the_whole_matrix(draw, metric, backend, two_threads):
    x, y = (points.double() for points in draw(700, 531))
    cost, regs = exact_cost(x, y, metric).astype(float), double([[5e-4], [0.1]])
    logits = (y[:, 0].sin() / 2 / regs).masked_fill(torch.arange(531) % 9 == 0, -1e300)
    gibbs = CloudCost(x[None], y[None], metric, x.new_zeros(1), backend=backend).gibbs(logits, regs)
    u, v = torch.rand(2, 700).double(), torch.rand(2, 531).double()
    found = (
        gibbs.log_norm,
        gibbs.left(u),
        *gibbs.right_pair(v, v),
        *gibbs.point_gradients(CostSlopes(u, u, v, regs)),
    )
    for k, (reg, own_u, own_v) in enumerate(zip(array(regs), array(u), array(v))):
        exponents = array(logits[k]) - cost / reg
        kernel = np.exp(exponents - (norms := logsumexp(exponents, 1))[:, None])
        pulls = own_u[:, None] * kernel * (own_u[:, None] + own_v - reg * cost)
        pulls = 2 * pulls if metric == "sqeuclidean" else pulls / np.where(cost > 0, cost, np.inf)
        pulls = pulls[..., None] * array(x[:, None] - y)
        wanted = norms, own_u @ kernel, kernel @ own_v, (kernel * cost) @ own_v, pulls.sum(1), -pulls.sum(0)
        for own, theirs, atol in zip(found, wanted, [1e-10] * 4 + [1e-7] * 2):
            close(own[k], theirs, atol)


@pytest.mark.parametrize("metric", METRICS[:2])
@pytest.mark.parametrize("dims", [1, 2, 4])
@pytest.mark.sampled(6)
@torch.no_grad()
def test_no_skipped_pair_matters(dims, metric, host):
    """Rough logits put the heavy columns anywhere, and far padding makes a band's box vast."""
    x, y = torch.randn(1, 300, dims).double(), torch.randn(1, 900, dims).double().pow(3)
    x[0, ::70], reg = 1e25, double([[0.01]])
    logits = 300 * torch.randn(1, 900).double() * (torch.rand(900) < 0.05)
    found = CloudCost(x, y, metric, x.new_zeros(1), backend="numba").gibbs(logits, reg).log_norm[0]
    wanted = logsumexp((array(logits) - exact_cost(x[0], y[0], metric) / 0.01).astype(float), 1)
    live = array(x[0, :, 0]) < 1e25
    np.testing.assert_allclose(array(found)[live], wanted[live], rtol=0, atol=1e-10)


@pytest.mark.parametrize(("length", "mass"), [(1.0, 1.0), (1e-30, 1e100), (1e30, 1e-100)])
@pytest.mark.parametrize("dims", [3, 1, 4])
@pytest.mark.sampled(9)
@torch.no_grad()
def test_float32_steps_against_the_whole_matrix(dims, length, mass, host, two_threads):
    """From the widest `reg` down, all bands have small exponents, then some, then none."""
    x, y = torch.rand(900, dims).double(), torch.rand(700, dims).double()
    x[:100], x[100:170, 0] = x[0].clone(), 0.5  # boxes without width
    a, regs = torch.rand(1, 900).double() ** 20 * (x[:, -1] < 0.8), double([[0.3], [0.005], [1e-5]])
    logits = ((3 * y[:, 0]).sin() / 5 / regs).masked_fill(torch.arange(700) % 9 == 0, -1e300)
    exponents = array(logits)[:, None] - exact_cost(x, y, "sqeuclidean").astype(float) / array(regs)[:, None]
    norms = logsumexp(exponents, -1)
    x[a[0].argmin()], y[9] = 1e20, -1e20
    cost = CloudCost(length * x[None], length * y[None], "sqeuclidean", x.new_zeros(1), backend="numba")
    found, sums = cost.gibbs(logits, length**2 * regs, torch.float32).sweep(0 * logits.sign(), mass * a)
    live = array(a[0]) > 0
    np.testing.assert_allclose(array(found)[:, live], norms[:, live], rtol=0, atol=1e-5)
    wanted = array(a[0]) @ np.exp(exponents - norms[..., None])
    np.testing.assert_allclose(array(sums) / mass, wanted, rtol=1e-5, atol=1e-11)


@pytest.mark.parametrize("unbalanced", [None, 1.0, (math.inf, 1.0)], ids=str)
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("draw", [shapes, embeddings])
@pytest.mark.sampled(7)
def test_defaults_give_the_divergence_and_its_gradient(draw, metric, unbalanced):
    points = draw(300, 260)

    def solved(dtype, **options):
        x, y = (own.to(dtype, copy=True).requires_grad_() for own in points)
        result = tc.SinkhornDivergence(0.02, metric=metric, unbalanced=unbalanced, **options)(x, y)
        return result, torch.cat(torch.autograd.grad(result.value, (x, y)))

    (result, found), (exact, wanted) = solved(torch.float32, stream=True), solved(torch.float64, tol=1e-8)
    assert result.converged and result.lower <= exact.upper and exact.lower <= result.upper
    assert (found - wanted).norm() <= 1e-2 * wanted.norm()


@pytest.mark.parametrize("metric", METRICS)
def test_wide_bounds_are_those_of_the_exact_distances(metric, backend):
    """Each point's near copy is its only match, so the optimum is known, and products would lose it."""
    x = 3 + torch.randn(50, 64, dtype=torch.float64)
    y = x + 1e-8 * torch.randn_like(x)
    cost = exact_cost(x, y, metric)
    reg = float(np.sort(cost, 1)[:, 1].min() / 100)
    layer = tc.EntropicOT(reg, tol=0.0, backend=backend, on_fail="ignore")
    result = layer(tc.PointCloud(x, y, metric, stream=True))
    assert result.gap < 1e-6
    assert result.lower.item() <= cost.diagonal().mean() + reg * math.log(50) <= result.upper.item()


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_wide_float32_points_of_any_scale_with_far_padding(scale, backend):
    x, y = (scale * own for own in embeddings(60, 50))
    a = torch.ones(60).index_fill(0, torch.tensor([3, 4]), 0.0) / 58
    layer, x[3], x[4] = tc.EntropicOT(0.05 * scale**2, backend=backend), 1e25, math.nan
    result, stored = (layer(tc.PointCloud(x, y, stream=stream), a) for stream in (True, False))
    assert result.converged and result.lower <= stored.upper and stored.lower <= result.upper


@pytest.mark.parametrize(("reg", "dtype"), [(0.05, torch.float32), (1e-4, torch.float64)])
def test_products_are_float32_only_where_that_blurs_nothing(reg, dtype, host):
    x = torch.randn(80, 32) / 6
    with mock.patch("torch.bmm", wraps=torch.bmm) as product:
        assert tc.EntropicOT(reg)(tc.PointCloud(x, x.flip(0) + 0.01, stream=True)).converged
    assert product.call_args_list[0].args[0].dtype == dtype


@pytest.mark.parametrize(
    "options", [{}, {"unbalanced": 0.5}, {"mass": 0.7}], ids=["balanced", "relaxed", "partial"]
)
@pytest.mark.slow
def test_a_large_cloud_starts_from_its_clusters(options):
    x, y = shapes(2100, 2050)
    a = (torch.rand(2, 2100) * (x[:, 0] < 0.9)).index_fill(1, torch.tensor([5]), 0.0)
    a, x[5] = a / a.sum(-1, keepdim=True), math.nan
    layer, cloud = tc.EntropicOT(0.004, **options), tc.PointCloud(x, y, stream=True)
    result, stored = layer(cloud, a), layer(tc.PointCloud(x, y), a)
    assert (result.lower <= stored.upper).all() and (stored.lower <= result.upper).all()
    layer.max_iter, layer.on_fail = 30, "ignore"
    with mock.patch("torchcert._problems.transport.operation.has_coarse_start", return_value=False):
        cold = layer(cloud, a)
    assert (layer(cloud, a).gap < cold.gap).all()
