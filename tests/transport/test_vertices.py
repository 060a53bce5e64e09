"""Exact transport of any size and shape, against POT, CVXPY and sorting."""

import math
import pickle
from fractions import Fraction

import cvxpy as cp
import numpy as np
import ot
import pytest
import torch

import torchcert as tc
from torchcert._costs.priced import PricedCloud

from ..helpers import array, close, holds, measure, normalised, python, rand, relative

VARIANTS = [
    {},
    {"mass": 0.6},
    {"unbalanced": 0.5},
    {"unbalanced": (math.inf, 0.3)},
    {"unbalanced": (0.3, math.inf)},
]


def cubes(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).abs().pow(3).sum(-1)


def matrix(x, y, metric="sqeuclidean"):
    if callable(metric):
        return metric(x, y)
    if metric == "cosine":
        return matrix(x / x.norm(dim=-1, keepdim=True), y / y.norm(dim=-1, keepdim=True)) / 2
    squares = (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)
    return squares if metric == "sqeuclidean" else (squares + 1e-300).sqrt()


def emd(cost, a, b):
    return torch.tensor(ot.emd(array(a), array(b), array(cost), numItermax=10**8))


def is_optimal_vertex(result, cost, a, b, share=1e-9):
    plan, optimum = result.sparse_plan, float((emd(cost, a, b) * cost).sum())
    assert result.converged and plan.is_coalesced() and len(plan.values()) < len(a) + len(b)
    holds(result, optimum, share * abs(optimum) + 1e-14)
    close(plan.to_dense().sum(1), a, 1e-12), close(plan.to_dense().sum(0), b, 1e-12)
    for found in (result.value, result.transport_cost, (plan.to_dense() * cost).sum()):
        close(found, optimum, share * abs(optimum) + 1e-14)


def _clouds(kind, n, m):
    x, y = rand(n, 2), torch.randn(m, 2).double()
    if kind == "duplicates":
        return (3 * x).round(), y.round()
    if kind == "far apart":
        return x + 1e3, y
    if kind == "clusters":
        return (1e-3 * own + 10 * torch.randint(3, (len(own), 2)) for own in (x, y))
    if kind == "nearly equal":
        return x, x[torch.arange(m) % n] + 1e-8 * y
    return (x[:, :1] * torch.ones(2), y[:, :1] * torch.ones(2)) if kind == "collinear" else (x, y)


@pytest.mark.parametrize(
    "kind", ["plain", "duplicates", "far apart", "clusters", "nearly equal", "collinear"]
)
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine", cubes])
@pytest.mark.parametrize("is_uniform", [True, False])
@pytest.mark.sampled(5)
def test_a_streamed_cloud_gets_its_vertex(kind, metric, is_uniform):
    n, m = 400, 400 if is_uniform else 530
    x, y = (own + 0.1 for own in _clouds(kind, n, m))
    a, b = (normalised(torch.ones(k).double() if is_uniform else rand(k) ** 4) for k in (n, m))
    result = tc.EntropicOT(0)(tc.PointCloud(x, y, metric, stream=True), a, b)
    assert result.plan is None
    is_optimal_vertex(result, matrix(x, y, metric), a, b, 1e-7)


@pytest.mark.parametrize(("n", "m", "dims"), [(5, 9000, 2), (9000, 5, 2), (300, 350, 20), (1, 40000, 3)])
def test_other_shapes(n, m, dims):
    x, y, a, b = rand(n, dims), rand(m, dims), normalised(rand(n)), normalised(rand(m))
    for cost in tc.PointCloud(x, y, stream=True), matrix(x, y):
        is_optimal_vertex(tc.EntropicOT(0)(cost, a, b), matrix(x, y), a, b)


@pytest.mark.parametrize("shape", [(20, 20), (7, 8, 6), (300,)])
@pytest.mark.parametrize("kind", ["shifted", "empty pixels", "equal"])
@pytest.mark.sampled(4)
def test_images(shape, kind):
    points = torch.cartesian_prod(*(torch.linspace(0, 1, k).double() for k in shape)).view(
        math.prod(shape), -1
    )
    a, b = (normalised((-22 * (points - centre).square().sum(-1)).exp() + 1e-3) for centre in (0.5, 0.503))
    if kind != "shifted":
        a, b = (
            (a, a) if kind == "equal" else (normalised(own * (torch.rand(len(own)) < 0.6)) for own in (a, b))
        )
    result = tc.EntropicOT(0)(tc.Grid(shape), a.view(shape), b.view(shape))
    assert result.f.shape == shape
    is_optimal_vertex(result, matrix(points, points), a, b, 1e-6)


@pytest.mark.parametrize("options", VARIANTS[1:], ids=str)
@pytest.mark.slow
def test_other_marginals_against_cvxpy(options):
    x, y, a, b = rand(70, 2), rand(480, 2) + 0.1, normalised(rand(70)), normalised(rand(480))
    result, plan = (
        tc.EntropicOT(0, **options)(tc.PointCloud(x, y, stream=True), a, b),
        cp.Variable((70, 480), nonneg=True),
    )
    objective, sides = (
        cp.sum(cp.multiply(array(matrix(x, y)), plan)),
        ((cp.sum(plan, 1), a), (cp.sum(plan, 0), b)),
    )
    limits = (
        [cp.sum(plan) == options["mass"], *(sums <= array(own) for sums, own in sides)]
        if "mass" in options
        else []
    )
    for (sums, own), rho in zip(sides, np.broadcast_to(options.get("unbalanced", 0), 2)):
        limits += [sums == array(own)] * bool(rho == math.inf)
        objective += rho * cp.sum(cp.kl_div(sums, array(own))) if 0 < rho < math.inf else 0
    assert result.converged and result.gap < 1e-9
    close(result.value, cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.CLARABEL), 1e-6)


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("dims", [1, 2])
def test_gradients_match_differences(options, dims):
    """One-sided, so that they cover the weights of 0."""
    given = [
        rand(9, dims),
        rand(11, dims),
        rand(9) * (torch.arange(9) != 1),
        rand(11) * (torch.arange(11) != 2),
    ]
    given += [torch.tensor(own).double() for own in options.values() if isinstance(own, float)]
    on_plan, on_f, on_g = torch.randn(11, 2).double(), torch.randn(9).double(), torch.randn(11).double()

    def outputs(x, y, a, b, *option):
        layer = tc.EntropicOT(0, **(dict(zip(options, option)) or options))
        result = layer(tc.PointCloud(x, y, stream=True), normalised(a), normalised(b))
        read = (
            result.value,
            result.transport_cost,
            on_f @ result.apply(on_plan),
            result.f @ on_f + result.g @ on_g,
        )
        return torch.stack([own.sum() for own in read])

    jacobians = torch.autograd.functional.jacobian(outputs, tuple(given))
    for k, jacobian in enumerate(jacobians):
        step = torch.rand_like(given[k])
        moved = outputs(*given[:k], given[k] + 1e-7 * step, *given[k + 1 :])
        close(jacobian.view(4, -1) @ step.flatten(), (moved - outputs(*given)) / 1e-7, 1e-4)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize(("n", "stream"), [(4100, None), (300, None), (7, True)])
def test_a_line_is_sorted(metric, n, stream):
    x, y = torch.randn(3, n, 1).double().requires_grad_(), torch.randn(n, 1).double() + 0.3
    result = tc.EntropicOT(0)(tc.PointCloud(x, y, metric, stream))
    optimum = (
        (x.sort(1).values - y.sort(0).values).abs().pow(2 if metric == "sqeuclidean" else 1).mean((1, 2))
    )
    assert result.converged.all() and (result.lower <= optimum).all() and (optimum <= result.upper).all()
    assert (result.finishing_steps == 1).all() and (result.plan is None) == (n != 300)
    close(result.value, optimum, 1e-13)
    close(*(torch.autograd.grad(own.sum(), x)[0] for own in (result.value, optimum)), 1e-13)
    close(result.barycentric_map().gather(1, x.argsort(1)), y.sort(0).values, 1e-12)
    if n == 300:
        close(result.plan, result.sparse_plan.to_dense(), 0)
        close(pickle.loads(pickle.dumps(result.detach()))[1].plan, result.plan[1], 0)


def test_a_line_with_padding_and_an_invalid_neighbour():
    x, y, a, b = (
        rand(3, 30, 1),
        rand(40, 1),
        normalised(rand(30) * (torch.arange(30) > 3)),
        normalised(rand(40)),
    )
    x[:, 0], x[2, 9] = math.nan, math.inf
    alone, mixed = (tc.EntropicOT(0, on_fail="ignore")(tc.PointCloud(own, y), a, b) for own in (x[:2], x))
    assert mixed.status.tolist() == [0, 0, tc.Status.INVALID_INPUT] and mixed.plan[2].isnan().all()
    for result in alone[0], mixed[0]:
        is_optimal_vertex(result, matrix(x[0], y).nan_to_num(), a, b)
    close(alone.f, mixed.f[:2].where(a > 0, alone.f), 1e-12), close(alone.f[:, 1:], mixed.f[:2, 1:], 1e-12)


@pytest.mark.parametrize("form", ["line", "plane", "matrix"])
def test_light_tails_are_mapped_row_by_row(form):
    """Shifting a density by whole cells moves every cell alike, however little mass it has."""
    places = torch.arange(-120.0, 121).double()[:, None]
    a, x = (
        normalised((-((places[:, 0] / 9) ** 2) / 2).exp()),
        places if form == "line" else places.repeat(1, 2),
    )
    cost = matrix(x, x + 7) if form == "matrix" else tc.PointCloud(x, x + 7, stream=True)
    close(tc.EntropicOT(0)(cost, a, a).barycentric_map(x + 7), x + 7, 1e-6)


@pytest.mark.parametrize("far", [1e4, 1e7, 1e10])
def test_an_outlier_leaves_the_rest_exact(far):
    x, y = rand(300, 2), rand(300, 2)
    near = tc.EntropicOT(0, mass=0.8)(
        matrix(x[1:], y), torch.ones(299).double() / 300, torch.ones(300).double() / 300
    )
    x[0] = far
    result = tc.EntropicOT(0, mass=0.8)(tc.PointCloud(x, y, stream=True))
    assert result.converged and result.tol < 1e-8
    close(result.value, near.value, 1e-12)
    plan = tc.EntropicOT(0)(tc.PointCloud(x, y, stream=True)).sparse_plan.to_dense()[1:]
    rest, weights = plan[:, plan.sum(0) > 1e-9], torch.ones(299).double() / 300
    cost = matrix(x[1:], y)[:, plan.sum(0) > 1e-9]
    close((rest * cost).sum(), (emd(cost, weights, weights) * cost).sum(), 1e-12)


@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("counts", [(60, 60), (90, 30)])
def test_far_clusters_loosen_nothing(dims, counts):
    x, y = (rand(2, k, dims) + torch.tensor([0.0, 1e6]).view(2, 1, 1) for k in counts)
    apart = tc.EntropicOT(0)(matrix(x, y)).value.mean()
    result = tc.EntropicOT(0)(tc.PointCloud(x.flatten(0, 1), y.flatten(0, 1), stream=True))
    assert result.gap < 1e-12 and result.tol < 1e-7
    holds(result, apart, 1e-15), close(result.value, apart, 1e-13)


def test_a_line_counts_the_mass_that_rounding_sends_far():
    """The weights of each cluster balance in decimals, and not in binary."""
    a, b = [0.07, 0.33, 0.3, 0.17, 0.13], [0.4, 0.3, 0.013, 0.087, 0.2]
    x, y = (torch.tensor([0.0] * near + [2.0**30] * (5 - near)).double() for near in (3, 2))
    masses = [[*map(Fraction, own)] for own in (a, b)]
    crossing = abs(sum(masses[0][3:]) - sum(masses[1][2:]) * sum(masses[0]) / sum(masses[1]))
    for u, v, p, q in (x, y, a, b), (y, x, b, a):
        result = tc.EntropicOT(0)(tc.PointCloud(u[:, None], v[:, None]), p, q)
        optimum = crossing * 2**60 * sum(map(Fraction, p)) / sum(masses[0])
        assert 0 < result.lower.item() <= optimum <= result.upper.item() < 1.001 * result.lower.item()


def test_a_convex_cost_on_a_line_takes_no_pivots():
    cost, a, b = (
        (torch.randn(90, 1) - torch.randn(120)).double() ** 4,
        normalised(rand(90)),
        normalised(rand(120)),
    )
    result = tc.EntropicOT(0)(cost, a, b)
    assert result.finishing_steps == 1
    is_optimal_vertex(result, cost, a, b, 1e-6)
    is_optimal_vertex(tc.EntropicOT(0)(cost.sqrt().sqrt().sqrt(), a, b), cost.sqrt().sqrt().sqrt(), a, b)


@pytest.mark.parametrize("options", [{}, {"unbalanced": 0.5}], ids=str)
def test_either_orientation_takes_about_as_many_pivots(options):
    cost = matrix(rand(10, 2), rand(1500, 2))
    wide, tall = (tc.EntropicOT(0, **options)(own) for own in (cost, cost.T))
    close(wide.plan, tall.plan.T, 1e-12)
    assert max(wide.finishing_steps, tall.finishing_steps) < 2 * 1510


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("dims", [1, 2, 4])
def test_the_tree_finds_what_a_pass_over_all_pairs_does(metric, dims):
    """With potentials that nearly tie every pair, where a bound that is a rounding too high would show."""
    x, y = (rand(2, k, dims) * torch.tensor([1.0, 1e-3]).view(2, 1, 1) for k in (200, 500))
    x = x + 30
    cost = matrix(x, y, metric)
    for g in (
        cost[:, 0],
        cost.mean(1),
        torch.randn(2, 500).double(),
        cost[:, 0].masked_fill(rand(500) < 1, -1e300),
    ):
        minima, columns = PricedCloud(x, y, metric, x.new_zeros(2)).cheapest(g)
        close(minima, (cost - g[:, None]).amin(-1), 2e-15 * cost.max())
        close(minima, (cost - g[:, None]).gather(2, columns[..., None])[..., 0], 2e-15 * cost.max())


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_a_vertex_is_a_candidate_and_a_start(options):
    cloud, layer = tc.PointCloud(rand(250, 2), rand(260, 2), stream=True), tc.EntropicOT(0, **options)
    result, other = layer(cloud), tc.PointCloud(cloud.x.flip(0), cloud.y, stream=True)
    assert layer.certify(cloud, candidate=result).gap < 1e-9
    stale = layer.certify(other, candidate=result)
    assert stale.gap > 1e-2 and stale.lower <= result.upper and result.lower <= stale.upper
    again = layer(cloud, init=result)
    assert again.converged and again.finishing_steps < result.finishing_steps


def test_without_finishing_a_blurred_plan_is_not_converged():
    cloud = tc.PointCloud(rand(30, 2), rand(40, 2), stream=True)
    with pytest.warns(tc.ConvergenceWarning, match="finish"):
        result = tc.EntropicOT(0, finish=False, max_iter=300)(cloud)
    with pytest.raises(ValueError, match="Only a vertex"):
        _ = result.sparse_plan


def test_an_exact_divergence_between_large_clouds():
    x, y = rand(300, 2).requires_grad_(), rand(320, 2)
    streamed, stored = (tc.SinkhornDivergence(0, stream=stream)(x, y) for stream in (True, False))
    close(streamed.value, stored.value, 1e-12)
    assert relative(*(torch.autograd.grad(own.value, x)[0] for own in (streamed, stored))) < 1e-9


@pytest.mark.slow
def test_memory_is_linear(host):
    peaks = measure("""
        for n in 500, 20_000:
            x = torch.rand(n, 2, requires_grad=True)
            result = tc.EntropicOT(0, on_fail="raise")(tc.PointCloud(x, torch.randn(n, 2), stream=True))
            result.value.backward()
            print(memory() / 2**20)
    """)
    assert peaks[1] - peaks[0] < 150  # the matrix would take 3,200 MB


@pytest.mark.slow
def test_without_numba(host):
    python("""
        import sys, warnings
        sys.modules["numba"] = None
        import torch, torchcert as tc
        warnings.simplefilter("error", tc.ConvergenceWarning)
        x, y = torch.rand(190, 2).double(), torch.rand(180, 2).double()
        for options in {}, {"mass": 0.5}, {"unbalanced": 0.1}:
            layer = tc.EntropicOT(0, backend="torch", **options)
            streamed, stored = (layer(tc.PointCloud(x, y, stream=own)).value for own in (True, False))
            assert abs(streamed - stored) < 1e-12
        for reg in 0, 0.1:
            tc.EntropicOT(reg, backend="torch")(tc.SparseCost(torch.rand(9, 9).to_sparse()))
        tc.EntropicOT(0)(tc.PointCloud(x[:, :1], y[:, :1]))
    """)
