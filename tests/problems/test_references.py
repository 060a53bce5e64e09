"""Every problem and domain against CVXPY, HiGHS and POT, at full and at truncated solves."""

import math

import cvxpy as cp
import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linprog

import torchcert as tc

from ..helpers import array, close, holds, normalised, rand


def check(build, inputs, problem, tol=1e-7):
    optimum = (
        problem
        if isinstance(problem, float)
        else problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    )
    for steps in (1, 2, 4, 9):
        holds(build(max_iter=steps, on_fail="ignore")(*inputs), optimum, 2e-7)
    result = build(tol=tol)(*inputs)
    holds(result, optimum, 2e-7)
    close(result.value, optimum, tol + 2e-7)
    return result


VARIANTS = [
    {},
    {"unbalanced": 0.7},
    {"unbalanced": (0.5, math.inf)},
    {"unbalanced": (math.inf, 2.0)},
    {"mass": 0.6},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize(("reg", "walls"), [(0.1, False), (0.0, False), (0.1, True)])
@pytest.mark.sampled(3)
def test_transport(reg, walls, options, backend):
    cost, a, b = rand(4, 5), normalised(rand(4)), normalised(rand(5)) * (1.3 if options else 1)
    plan, (C, p, q) = cp.Variable((4, 5), nonneg=True), map(array, (cost, a, b))
    objective, constraints = cp.sum(cp.multiply(C, plan)), [plan[0, :2] == 0] if walls else []
    objective += reg * cp.sum(cp.kl_div(plan, np.outer(p, q))) if reg else 0
    penalties = np.broadcast_to(options.get("unbalanced", math.inf), 2)
    for sums, weights, rho in zip((cp.sum(plan, 1), cp.sum(plan, 0)), (p, q), penalties):
        if rho < math.inf:
            objective += rho * cp.sum(cp.kl_div(sums, weights))
        else:
            constraints += (
                [sums <= weights, cp.sum(plan) == options["mass"]] if "mass" in options else [sums == weights]
            )
    if walls:
        cost[0, :2] = math.inf
    problem = cp.Problem(cp.Minimize(objective), constraints)
    result = check(lambda **o: tc.EntropicOT(reg, backend=backend, **options, **o), (cost, a, b), problem)
    close(result.plan, plan.value, 2e-3)
    close(result.transport_cost, (C * array(result.plan)).sum(), 1e-12)


def test_exact_transport_against_the_network_simplex():
    cost, a, b = rand(30, 40), normalised(rand(30)), normalised(rand(40))
    check(
        lambda **o: tc.EntropicOT(0, **o), (cost, a, b), float(ot.emd2(array(a), array(b), array(cost))), 1e-8
    )


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine", "cityblock"])
@pytest.mark.sampled(3)
def test_point_clouds(metric, stream, backend):
    x, y = rand(7, 3), rand(9, 3)
    reference = ot.solve(ot.dist(array(x), array(y), metric), reg=0.05, tol=1e-13, max_iter=10**5)
    cloud = tc.PointCloud(
        x, y, (lambda u, v: torch.cdist(u, v, p=1)) if metric == "cityblock" else metric, stream
    )
    result = check(lambda **o: tc.EntropicOT(0.05, backend=backend, **o), (cloud,), float(reference.value))
    assert (result.plan is None) == stream
    close(result.apply(torch.eye(9)), reference.plan)
    close(result.log_plan, np.log(reference.plan), 1e-4)
    close(result.barycentric_map(), 7 * reference.plan @ array(y), 1e-5)
    close(result.transport_cost, reference.value_linear)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 3, 2)])
def test_grids(shape, stream):
    points = np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij"), -1).reshape(
        -1, len(shape)
    )
    a, b = normalised(rand(len(points))), normalised(rand(len(points)))
    reference = ot.solve(ot.dist(points, points), array(a), array(b), reg=0.1, tol=1e-13, max_iter=10**5)
    inputs = tc.Grid(shape, stream), a.view(shape), b.view(shape)
    result = check(lambda **o: tc.EntropicOT(0.1, **o), inputs, float(reference.value))
    assert result.f.shape == shape
    close(result.apply(torch.eye(len(points))), reference.plan)
    close(result.transport_cost, reference.value_linear)


def test_barycentre():
    cost, histograms, weights = rand(4, 5), normalised(rand(3, 4)), normalised(rand(3))
    plans, q = [cp.Variable((4, 5), nonneg=True) for _ in range(3)], cp.Variable(5)
    terms = [
        w * cp.sum(cp.multiply(array(cost), P) - 0.1 * cp.entr(P)) for w, P in zip(array(weights), plans)
    ]
    constraints = [
        c for P, a in zip(plans, array(histograms)) for c in (cp.sum(P, 1) == a, cp.sum(P, 0) == q)
    ]
    problem = cp.Problem(cp.Minimize(sum(terms)), constraints)
    result = check(lambda **o: tc.WassersteinBarycentre(0.1, **o), (cost, histograms, weights), problem)
    close(result.barycentre, q.value, 1e-4)


def test_grid_barycentre_against_pot():
    images = normalised(rand(2, 30) ** 4).view(2, 5, 6)
    points = np.stack(np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 6), indexing="ij"), -1).reshape(
        -1, 2
    )
    reference = ot.barycenter(array(images.flatten(1).T), ot.dist(points, points), 0.05, stopThr=1e-12)
    result = tc.WassersteinBarycentre(0.05, tol=1e-9)(tc.Grid((5, 6), stream=True), images)
    close(result.barycentre, reference.reshape(5, 6))


def highs_value(payoff):
    n, m = payoff.shape
    rows = np.hstack([-payoff.T, np.ones((m, 1))])
    return -linprog(
        [0] * n + [-1], rows, np.zeros(m), [[1] * n + [0]], [1], [(0, None)] * n + [(None, None)]
    ).fun


@pytest.mark.parametrize("kind", ["random", "repeated rows", "dominated rows", "small integers"])
def test_nash(kind, backend):
    payoff = torch.randn(6, 8, dtype=torch.float64)
    payoff = {
        "random": payoff,
        "repeated rows": torch.cat([payoff, payoff[:3]])[:, [0, 0, *range(8)]],
        "dominated rows": torch.cat([payoff, payoff - 0.5, payoff - 1e-9]),
        "small integers": payoff.round().clamp(-1, 1),
    }[kind]
    tol = 1e-7 * float(payoff.max() - payoff.min())
    result = check(
        lambda **o: tc.ZeroSumGame(backend=backend, **o), (payoff,), highs_value(array(payoff)), tol
    )
    close(result.exploitability, (payoff @ result.col).max() - (result.row @ payoff).min(), 1e-14)
    close(result.gap, result.exploitability, 1e-12)


@pytest.mark.parametrize("heats", [(0.2, 0.3), (0.2, 0.0), (0.0, 0.3)])
def test_games_with_temperatures(heats, backend):
    payoff, x = rand(4, 5), cp.Variable(4, nonneg=True)
    losses = array(payoff).T @ x
    worst = -heats[1] * cp.log_sum_exp(-losses / heats[1]) if heats[1] else cp.min(losses)
    problem = cp.Problem(cp.Maximize(worst + heats[0] * cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    result = check(lambda **o: tc.ZeroSumGame(heats, backend=backend, **o), (payoff,), problem)
    close(result.row, x.value, 3e-3)


def test_exact_market_is_the_eisenberg_gale_optimum(backend):
    values, budgets, supplies = rand(5, 4) * (rand(5, 4) > 0.4), rand(5), rand(4)
    x = cp.Variable((5, 4), nonneg=True)
    supply = cp.sum(x, 0) <= array(supplies)
    problem = cp.Problem(
        cp.Maximize(array(budgets) @ cp.log(cp.sum(cp.multiply(array(values), x), 1))), [supply]
    )
    result = check(lambda **o: tc.FisherMarket(backend=backend, **o), (values, budgets, supplies), problem)
    close(result.prices, supply.dual_value, 1e-3)
    holds(result, float(budgets @ (values * result.allocation).sum(1).log()), 1e-12)


@pytest.mark.parametrize("smoothing", [0.0, 0.2])
@pytest.mark.parametrize(("box", "penalty"), [(None, 0), ((1.0, 1.3), 0), (None, 0.5), ((1.0, 1.3), 0.5)])
def test_market_in_log_prices(smoothing, box, penalty):
    values, budgets, supplies, reference = rand(5, 4), rand(5), rand(4), rand(4)
    mu, B = cp.Variable(4), array(budgets)
    appeal = [np.log(row) - mu for row in array(values)]
    best = [smoothing * cp.log_sum_exp(u / smoothing) if smoothing else cp.max(u) for u in appeal]
    objective = array(supplies) @ cp.exp(mu) + B @ cp.hstack(best) + B @ (np.log(B) - 1)
    objective += penalty / 2 * cp.sum_squares(mu - np.log(array(reference)))
    problem = cp.Problem(
        cp.Minimize(objective), [mu >= math.log(box[0]), mu <= math.log(box[1])] if box else []
    )
    options = {"price_bounds": box, "penalty": penalty, "reference_prices": reference if penalty else None}
    result = check(
        lambda **o: tc.FisherMarket(smoothing, **options, **o), (values, budgets, supplies), problem
    )
    close(result.prices.log(), mu.value, 2e-3)
    assert (result.allocation.sum(0) <= supplies).all()


def _matrix(x):
    return cp.reshape(x, (2, 2), order="C")


def _density(x):
    return [_matrix(x) >> 0, x[1] == x[2], x[0] + x[3] == 1]


def _simplex(x, total=1):
    return [x >= 0, x <= 1, cp.sum(x) == total]


def _half_square(x):
    return cp.sum_squares(x) / 2


def _from_uniform(x, total, count):
    return -cp.sum(cp.entr(x)) + total * math.log(count / total)


MASK = [True, False, True, True]
DOMAINS = {  # each with its constraints, w and h in CVXPY
    "simplex": (tc.Simplex(4), _simplex, lambda x: _from_uniform(x, 1, 4), None),
    "masked": (
        tc.Simplex(4, mask=MASK),
        lambda x: [*_simplex(x), x[1] == 0],
        lambda x: _from_uniform(x[MASK], 1, 3),
        None,
    ),
    "sparse": (
        tc.Simplex(4, geometry="euclidean", mask=MASK),
        lambda x: [*_simplex(x), x[1] == 0],
        _half_square,
        None,
    ),
    "box": (
        tc.Box([-1, 0, 0, 0.1], 0.5),
        lambda x: [x >= np.array([-1, 0, 0, 0.1]), x <= 0.5],
        _half_square,
        None,
    ),
    "lasso": (tc.L1Box(-1, 1, 0.4, 4), lambda x: [cp.abs(x) <= 1], _half_square, lambda x: 0.4 * cp.norm1(x)),
    "ball": (tc.Ball(4, 0.3), lambda x: [cp.norm(x) <= 0.3], _half_square, None),
    "L1 ball": (tc.L1Ball(4, 0.5), lambda x: [cp.norm1(x) <= 0.5], _half_square, None),
    "top-k": (tc.CappedSimplex(4, 2.5), lambda x: _simplex(x, 2.5), lambda x: _from_uniform(x, 2.5, 4), None),
    "sparse top-k": (
        tc.CappedSimplex(4, 2, geometry="euclidean"),
        lambda x: _simplex(x, 2),
        _half_square,
        None,
    ),
    "spectraplex": (
        tc.Spectraplex(2),
        _density,
        lambda x: math.log(2) - cp.von_neumann_entr(cp.hermitian_wrap(_matrix(x))),
        None,
    ),
    "Euclidean spectraplex": (tc.Spectraplex(2, geometry="euclidean"), _density, _half_square, None),
    "product": (
        tc.Product(tc.Simplex(2), tc.Ball(2, 0.2)),
        lambda x: [*_simplex(x[:2]), cp.norm(x[2:]) <= 0.2],
        lambda x: _from_uniform(x[:2], 1, 2) + _half_square(x[2:]),
        None,
    ),
}


def least_squares(domain):
    return lambda x, A, c: ((A @ x.flatten(-len(domain.shape))[..., None])[..., 0] - c).square().sum(-1) / 2


@pytest.mark.parametrize("alpha", [0.0, 0.3])
@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.sampled(5)
def test_domains(name, alpha):
    domain, constraints, w, h = DOMAINS[name]
    A, c, x = torch.randn(7, 4, dtype=torch.float64), torch.randn(7, dtype=torch.float64), cp.Variable(4)
    objective = _half_square(array(A) @ x - array(c)) + (alpha * w(x) if alpha else 0) + (h(x) if h else 0)
    problem = cp.Problem(cp.Minimize(objective), constraints(x))
    result = check(
        lambda **o: tc.ConvexLayer(least_squares(domain), domain, alpha=alpha, **o), (A, c), problem
    )
    assert np.linalg.norm(array(result.x).ravel() - x.value) <= min(result.distance.item(), 2e-3) + 1e-4
