"""Boundaries, steep edges, masks and scales, on which a `ConvexLayer` has to be right by default."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import brentq, nnls

import torchcert as tc
from torchcert import Status

from ..helpers import array, close, double, gradcheck, holds, normalised, rand

METHODS = ["taa", "gem", "mda", "gcg", "agg_gcg", "agg_gcg_primal"]


class UnitSquare(tc.Domain):
    shape, radius = (2,), 2**0.5

    def project(self, point, step):
        return point.clamp(0, 1)

    def minimum(self, slope):
        return slope.clamp(max=0).sum(-1)


def distance(g, target):
    return lambda x: (g(x) - double(target)).square().sum(-1)


def linear(x, logits):
    return -(x * logits).sum(-1)


def squares(x, A, b):
    return ((A @ x[..., None])[..., 0] - b).square().sum(-1)


def near(actual, expected, share=1e-4):
    error = (actual.detach().double() - expected).norm(dim=-1)
    assert (error <= share * expected.norm(dim=-1)).all()


SQUARE = tc.Box(0, 1, 2)
WRONG_SLOPES = {  # f, its domain, the optimum, and a point where autograd's slope is no subgradient
    "where": (
        lambda x: (x + x * torch.where(x > 0, x, 1.0).log()).sum(-1),
        SQUARE,
        -2 * math.exp(-2),
        [0, 0],
    ),
    "xlogy": (lambda x: (x + torch.xlogy(x, x)).sum(-1), SQUARE, -2 * math.exp(-2), [0, 0]),
    "relu": (distance(torch.relu, [0.5, 0]), SQUARE, 0, [0, 0]),
    "abs": (distance(torch.abs, [0.5, 0.25]), SQUARE, 0, [0, 0]),
    "upper limit": (distance(lambda x: (1 - x).relu(), [0.5, 0.25]), SQUARE, 0, [1, 1]),
    "rounded": (distance(lambda x: (x + 10 - 10).relu(), [0.5, 0.25]), SQUARE, 0, [0, 0]),
    "far box": (distance(lambda x: (x - 1e6).relu(), [0.5, 0.25]), tc.Box(1e6, 1e6 + 1, 2), 0, [1e6, 1e6]),
    "own domain": (distance(torch.relu, [0.5, 0.25]), UnitSquare(), 0, [0, 0]),
    "simplex": (lambda x: x.relu() @ double([-1, -2]), tc.Simplex(2), -2, [1, 0]),
    "top-k": (lambda x: -(1 - x).relu() @ double([2, 1]), tc.CappedSimplex(2, 1), -2, [1, 0]),
    "ball": (lambda x: -(1 - x.square().sum(-1)).relu(), tc.Ball(2), -1, [1, 0]),
    "product": (
        distance(torch.relu, [0.5, 0.25, 0.75]),
        tc.Product(tc.Box(0, 1, 1), tc.Simplex(2)),
        0,
        [0, 0, 1],
    ),
    "interior kink": (distance(lambda x: x.relu() - (-x).relu(), [0.5, -0.5]), tc.Box(-1, 1, 2), 0, [0, 0]),
    "softplus": (
        lambda x: (x.relu() + (-x.abs()).exp().log1p()).sum(-1),
        tc.Box(-1, 1, 2),
        2 * math.log1p(math.exp(-1)),
        [0, 0],
    ),
}


@pytest.mark.parametrize("name", WRONG_SLOPES)
@pytest.mark.slow
def test_no_bound_rests_on_a_slope_at_the_boundary(name):
    f, domain, optimum, trap = WRONG_SLOPES[name]
    layer = tc.ConvexLayer(f, domain)
    for result in (layer(), layer(init=double(trap))):
        holds(result, optimum)
        close(result.value, optimum)
    holds(layer.certify(candidate=double(trap)), optimum)
    for method in METHODS:
        for options in ({"max_iter": 0}, {"max_iter": 7}, {"max_iter": 7, "adaptive": False, "L": 2.0}):
            holds(
                tc.ConvexLayer(f, domain, method=method, on_fail="ignore", **options)(init=double(trap)),
                optimum,
            )


@pytest.mark.parametrize("floor", [0.0, 1e-300, 1e-12])
@pytest.mark.parametrize("n", [3, 300])
def test_a_logarithm_is_solved_from_inside(floor, n):
    p = normalised(torch.rand(4, n, dtype=torch.float64) ** 3)
    p[0, 0] = 0
    p.requires_grad_()
    result = tc.ConvexLayer(lambda x, p: -(p * (x + floor).log()).sum(-1), tc.Simplex(n))(p)
    near(result.x, normalised(p.detach()))
    assert result.tol.max() < 1e-4
    weights = torch.randn_like(p)
    found, exact = (torch.autograd.grad(x, p, weights)[0] for x in (result.x, normalised(p)))
    near(found[1:], exact[1:], 1e-2)


@pytest.mark.parametrize(
    "entropy", [lambda x: x * x.log(), lambda x: torch.xlogy(x, x), lambda x: -torch.special.entr(x)]
)
@pytest.mark.parametrize("spread", [1, 40])
@pytest.mark.parametrize("mask", [None, [True, False, True, True, True, False]])
def test_an_entropy_inside_f(entropy, spread, mask):
    logits, heat = (
        (spread * torch.randn(8, 6, dtype=torch.float64)).requires_grad_(),
        double(1.0).requires_grad_(),
    )
    layer = tc.ConvexLayer(lambda x, z, t: (t * entropy(x) - x * z).sum(-1), tc.Simplex(6, mask=mask))
    result, kept = layer(logits, heat), logits / heat + double(mask or 1).log()
    close(result.x, kept.softmax(-1), 1e-9)
    assert (result.lower <= -kept.logsumexp(-1)).all() and (-kept.logsumexp(-1) <= result.upper).all()
    found, exact = (torch.autograd.grad(x[:, 0].sum(), (logits, heat)) for x in (result.x, kept.softmax(-1)))
    close(found[0], exact[0])
    close(found[1], exact[1])


def test_a_binary_entropy_is_steep_at_both_limits():
    logits = 8 * torch.randn(8, 5, dtype=torch.float64)
    layer = tc.ConvexLayer(
        lambda x, z: (x * x.log() + (1 - x) * (1 - x).log() - x * z).sum(-1), tc.Box(0, 1, 5)
    )
    close(layer(logits).x, logits.sigmoid(), 1e-9)


@pytest.mark.parametrize("n", [10, 2000])
def test_a_square_root(n):
    worth = torch.rand(4, n, requires_grad=True)
    x = tc.ConvexLayer(lambda x, s: -(s * x.sqrt()).sum(-1), tc.Simplex(n))(worth).x
    exact, weights = normalised(worth.double() ** 2), torch.randn(4, n)
    near(x, exact.detach())
    near(
        torch.autograd.grad(x, worth, weights)[0],
        torch.autograd.grad(exact, worth, weights)[0].double(),
        1e-3,
    )


def test_a_square_root_on_a_masked_simplex():
    worth, mask = rand(2, 4, grad=True), torch.tensor([True, True, False, True])
    x = tc.ConvexLayer(lambda x, s: -(s * x.sqrt()).sum(-1), tc.Simplex(4, mask=mask))(worth).x
    exact = normalised(worth**2 * mask)
    assert not x[:, 2].any()
    close(*(torch.autograd.grad(y[:, 0].sum(), worth)[0] for y in (x, exact)))


def test_a_function_that_is_infinite_on_its_whole_domain():
    domain = tc.Simplex(3, mask=[True, True, False])
    assert (
        tc.ConvexLayer(lambda x: -x.log().sum(-1), domain, on_fail="ignore")().status == Status.INVALID_INPUT
    )


def test_a_log_determinant_on_the_spectraplex():
    samples = torch.randn(4, 9, dtype=torch.float64, requires_grad=True)

    def exact(scatter):  # X = (S + nu I)^-1, with trace 1
        values, basis = np.linalg.eigh(scatter)
        shift = brentq(lambda nu: (1 / (values + nu)).sum() - 1, 1e-9 - values[0], 1e3, xtol=1e-14)
        return (basis / (values + shift)) @ basis.T

    scatter, change = samples @ samples.T, 1e-5 * np.diag([1.0, -2, 0, 1])
    X = tc.ConvexLayer(lambda X, S: (X * S).sum((-2, -1)) - X.logdet(), tc.Spectraplex(4))(scatter).x
    close(X, exact(array(scatter)), 1e-9)
    moved = (exact(array(scatter) + change) - exact(array(scatter) - change))[0, 0] / 2
    close((torch.autograd.grad(X[0, 0], scatter)[0] * double(change)).sum() / moved, 1, 1e-4)


def test_a_function_that_is_finite_on_part_of_the_box():
    """Kelly's bet with leverage: at even odds and a chance `p` it is `2 p - 1`."""
    chance = double([0.3, 0.6, 0.99])
    layer = tc.ConvexLayer(
        lambda x, p: -p * (1 + x[..., 0]).log() - (1 - p) * (1 - x[..., 0]).log(), tc.Box(-9, 9, 1)
    )
    close(layer(chance).x[:, 0], 2 * chance - 1)


@pytest.mark.parametrize("limit", [10, 1e3, 1e6])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_an_exponential_in_a_roomy_box(limit, unit):
    rates = 20 * rand(4, 3)
    layer = tc.ConvexLayer(
        lambda x, y: ((x / unit).exp() - y * x / unit).sum(-1), tc.Box(-limit * unit, limit * unit, 3)
    )
    result = layer(rates)
    near(result.x, unit * rates.log())
    assert result.tol.max() < 1e-2


def test_a_wall_beside_the_solution():
    result = tc.ConvexLayer(lambda x: ((x - 2).square() + (1e3 * (x - 1)).exp()).sum(-1), tc.Box(-5, 5, 1))()
    close(result.x, brentq(lambda x: 2 * (x - 2) + 1e3 * math.exp(1e3 * (x - 1)), 0, 1))
    assert result.gap < 1e-8


@pytest.mark.parametrize(("limit", "alpha"), [(1e3, 0), (1e6, 0), (1e9, 0), (1e30, 0), (math.inf, 1e-9)])
def test_the_room_in_a_box_does_not_loosen_the_tolerance(limit, alpha, backend):
    A, b = torch.randn(40, 20, dtype=torch.float64), torch.randn(8, 40, dtype=torch.float64)
    snug, roomy = (
        tc.ConvexLayer(squares, tc.Box(0, hi, 20), alpha=alpha, backend=backend)(A, b) for hi in (9, limit)
    )
    near(roomy.x, double(np.array([nnls(array(A), row)[0] for row in array(b)])))
    close(roomy.tol / snug.tol, 1, 0.5)


def test_a_box_too_wide_to_certify_says_so():
    A, b = torch.randn(40, 20, dtype=torch.float64), torch.randn(40, dtype=torch.float64)
    with pytest.warns(tc.ConvergenceWarning, match="narrow a domain"):
        result = tc.ConvexLayer(squares, tc.Box(-1e15, 1e15, 20))(A, b)
    near(result.x, double(np.linalg.lstsq(array(A), array(b), rcond=None)[0]))
    assert result.iterations < 20


@pytest.mark.parametrize("kind", [tc.Ball, tc.L1Ball])
@pytest.mark.parametrize("alpha", [0, 0.1])
def test_a_roomy_ball(kind, alpha):
    A, b = torch.randn(12, 5, dtype=torch.float64), torch.randn(12, dtype=torch.float64)
    result = tc.ConvexLayer(squares, kind(5, 1e12 if alpha else 1e5), alpha=alpha)(A, b)
    near(result.x, torch.linalg.solve(A.T @ A + alpha / 2 * torch.eye(5).double(), A.T @ b))
    assert result.tol < 1e-3


@pytest.mark.parametrize("scale", [1e-100, 1e-20, 1e20, 1e100])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_scale_and_offset_of_f_change_nothing(scale, offset):
    A, b = torch.randn(12, 5, dtype=torch.float64), torch.randn(4, 12, dtype=torch.float64)
    result = tc.ConvexLayer(lambda x, A, b: scale * (squares(x, A, b) + offset), tc.Box(0, 9, 5))(A, b)
    close(result.x, np.array([nnls(array(A), row)[0] for row in array(b)]), 1e-9)


@pytest.mark.parametrize(
    "g",
    [
        torch.square,
        lambda x: x**4,
        lambda x: x.exp() - 1 - x,
        lambda x: x.cosh().log(),
        lambda x: (1 + x * x).sqrt() - 1,
    ],
)
@pytest.mark.parametrize("target", [0.0, 1e-7, 1e-4, 1e-2, 0.3])
def test_an_optimum_of_zero(g, target):
    result = tc.ConvexLayer(lambda x: g(x - target).sum(-1), tc.Box(-1, 2, 3))()
    holds(result, 0.0)
    close(result.x, target, max(1e-3 * target, 1e-9))


@pytest.mark.parametrize("fill", [-1e4, -1e10, torch.finfo().min, torch.finfo(torch.float64).min, -math.inf])
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("geometry", ["euclidean", "entropic"])
@pytest.mark.parametrize("n", [4, 200])
def test_masked_logits(fill, declared, geometry, n):
    logits = torch.full((n,), fill, dtype=torch.float64).index_copy(0, torch.tensor([0, 2]), double([1, 0.5]))
    logits, heat = logits.requires_grad_(), double(1.0).requires_grad_()
    domain = tc.Simplex(n, geometry=geometry, mask=logits > -1e3 if declared else None)
    result = tc.ConvexLayer(lambda x, z, t: linear(x, z / t), domain, alpha=1)(logits, heat)
    first = 0.75 if geometry == "euclidean" else 1 / (1 + math.exp(-0.5))
    slope = 0.5 if geometry == "euclidean" else first * (1 - first)
    close(result.x[[0, 2]], [first, 1 - first], 1e-9)
    assert result.x.count_nonzero() == 2 and result.gap < 1e-9 and result.tol < 1e-4
    by_logits, by_heat = torch.autograd.grad(result.x[0], (logits, heat))
    close(by_logits[:3], [slope, 0, -slope])
    close(by_heat, -slope / 2)


@pytest.mark.parametrize("f", [lambda x, z: -x @ z, lambda x, z: -torch.einsum("...i,i->...", x, z)])
@pytest.mark.parametrize(
    "domain", [tc.CappedSimplex(4, 2), tc.CappedSimplex(4, 2, geometry="euclidean"), tc.Box(0, 1, 4)]
)
@pytest.mark.parametrize("alpha", [0, 0.1])
def test_minus_infinity_masks_in_any_product(f, domain, alpha):
    logits = torch.tensor([3, -math.inf, 2, -math.inf])
    for result in (
        tc.ConvexLayer(f, domain, alpha=alpha)(logits),
        tc.ConvexLayer(lambda x: f(x, logits), domain, alpha=alpha)(),
    ):
        close(result.x, [1, 0, 1, 0])
        assert result.gap < 1e-9


def test_a_divergence_from_a_prior_with_zeros():
    prior = double([0.2, 0, 0.6])
    result = tc.ConvexLayer(lambda x, p: (x * (x.log() - p.log())).sum(-1), tc.Simplex(3))(prior)
    close(result.x, [0.25, 0, 0.75], 1e-9)
    holds(result, -math.log(0.8))


def test_f_can_still_test_for_infinities():
    logits = torch.tensor([[1.0, -math.inf], [1.0, math.nan]])
    layer = tc.ConvexLayer(
        lambda x, z: linear(x, z.masked_fill(z.isinf(), 5.0)), tc.Simplex(2), on_fail="ignore"
    )
    assert layer(logits).x[0].tolist() == [0, 1]


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("geometry", ["euclidean", "entropic"])
def test_a_fully_masked_row_spoils_only_itself(declared, geometry):
    scores, weight = torch.tensor([[0.3, 0.1], [0.5, 0.2]]), torch.ones(2, requires_grad=True)
    mask = torch.tensor([[True, True], [False, False]])
    layer = tc.ConvexLayer(linear, tc.Simplex(2, geometry=geometry, mask=mask if declared else None), alpha=1)
    with pytest.warns(tc.ConvergenceWarning, match="1 of 2.*a mask must leave an entry"):
        result = layer((scores * weight).masked_fill(~mask, -math.inf))
    alone = tc.ConvexLayer(linear, tc.Simplex(2, geometry=geometry), alpha=1)(scores[0] * weight)
    assert result.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT] and result.x[1].isnan().all()
    close(*(torch.autograd.grad(x[0], weight)[0] for x in (result.x[0], alone.x)))


@pytest.mark.parametrize("bad", [math.inf, math.nan])
def test_other_infinities_are_invalid(bad):
    result = tc.ConvexLayer(linear, tc.Simplex(2), alpha=1, on_fail="ignore")(
        torch.tensor([[0, 1], [0, bad]])
    )
    assert result.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]


@pytest.mark.parametrize(("size", "n"), [(2, 200), (2, 3000)])
@pytest.mark.slow
def test_ill_conditioned_smoothing_in_many_dimensions(size, n):
    """Stored and matrix-free Hessians. No limit is reached, so the solution is linear in the signal."""
    signal = torch.randn(size, n, dtype=torch.float64).cumsum(-1).requires_grad_()
    layer = tc.ConvexLayer(
        lambda x, y: (x - y).square().sum(-1) + 1e3 * x.diff().square().sum(-1), tc.Box(-1e3, 1e3, n)
    )
    differences = torch.eye(n, dtype=torch.float64).diff()
    exact = torch.linalg.solve(torch.eye(n).double() + 1e3 * differences @ differences.T, signal.T).T
    x, weights = layer(signal).x, torch.randn_like(signal)
    near(x, exact.detach())
    near(*(torch.autograd.grad(y, signal, weights)[0] for y in (x, exact)))


@pytest.mark.parametrize("alpha", [1e-9, 1e-5])
@pytest.mark.slow
def test_a_weak_entropy(alpha):
    A, b = torch.randn(8, 40, 20, dtype=torch.float64), torch.randn(8, 40, dtype=torch.float64)
    near(*(tc.ConvexLayer(squares, tc.Simplex(20), alpha=a)(A, b).x for a in (alpha, 0)), 1e-3)


@pytest.mark.parametrize(
    "options", [{"max_iter": 60}, {"adaptive": False, "L": 2.0, "max_iter": 300}, {"method": "mda"}]
)
def test_a_small_gap_does_not_pass_for_a_right_answer(options):
    """The second coordinate hardly moves the value."""
    weights, target = double([1, 1e-9]), double([0.5, -0.5])
    layer = tc.ConvexLayer(
        lambda x: (weights * (x - target).square()).sum(-1), tc.Box(-1, 1, 2), on_fail="ignore", **options
    )
    for result in (layer(), layer.certify(candidate=double([0.5, 0.5]))):
        assert not result.converged or (result.x - target).norm() < 1e-2
        assert result.converged == (result.gap <= result.tol)


def test_a_sharp_maximum_is_flat_for_most_instances(backend):
    offsets = torch.randn(64, 5, dtype=torch.float64)
    result = tc.ConvexLayer(lambda x, c: (1e3 * (x - c)).logsumexp(-1), tc.Simplex(5), backend=backend)(
        offsets
    )
    levelled = tc.ConvexLayer(lambda x, c: (x - c).square().sum(-1), tc.Simplex(5))(offsets).x
    close(result.value, (1e3 * (levelled - offsets)).logsumexp(-1))


@pytest.mark.parametrize("unit", [1e-15, 1e-8, 1e9])
def test_a_solution_far_from_unit_size(unit):
    target = rand(3, 4)
    layer = tc.ConvexLayer(lambda x, c: (x / unit - c).square().sum(-1), tc.Box(0, max(1, 9 * unit), 4))
    near(layer(target).x, unit * target)


@pytest.mark.parametrize("shift", [5, 800])
def test_an_f_that_is_not_finite_near_the_origin(shift):
    weight = rand(3, 2)
    layer = tc.ConvexLayer(lambda x, w: (x - w * (x - shift).log()).sum(-1), tc.Box(0, 1e4, 2))
    close(layer(weight).x, shift + weight)


def test_a_factorisation_that_fails_on_the_boundary():
    scatter = 30 * torch.randn(3, 4, 4, dtype=torch.float64)

    def solve(logdet):
        return tc.ConvexLayer(lambda X, S: (X * S).sum((-2, -1)) - logdet(X), tc.Spectraplex(4))(scatter).x

    close(
        solve(lambda X: 2 * torch.linalg.cholesky(X).diagonal(0, -2, -1).log().sum(-1)), solve(torch.logdet)
    )


@pytest.mark.parametrize("scale", [0.3, 100])
def test_an_infinite_slope_on_a_sphere(scale):
    pull = (scale * torch.randn(4, 5, dtype=torch.float64)).requires_grad_()
    x = tc.ConvexLayer(lambda x, c: linear(x, c) - (1 - x.square().sum(-1)).sqrt(), tc.Ball(5))(pull).x
    exact = pull / (1 + pull.square().sum(-1, keepdim=True)).sqrt()
    near(x, exact.detach())
    near(*(torch.autograd.grad(y[:, 0].sum(), pull)[0] for y in (x, exact)))


@pytest.mark.parametrize("kind", [tc.Ball, tc.L1Ball])
@pytest.mark.parametrize("spread", [0, 2])
@pytest.mark.sampled(3)
def test_least_squares_on_raw_features_in_a_ball(kind, spread):
    A = torch.randn(30, 8, dtype=torch.float64) * torch.logspace(-spread, spread, 8, dtype=torch.float64)
    b, x = torch.randn(30, dtype=torch.float64), cp.Variable(8)
    limit = cp.norm(x, 2 if kind is tc.Ball else 1) <= 0.3
    problem = cp.Problem(cp.Minimize(cp.sum_squares(array(A) @ x - array(b))), [limit])
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    layer = tc.ConvexLayer(squares, kind(8, 0.3))
    near(layer(A, b).x, double(x.value))
    gradcheck(lambda b: layer(A, b).x, b.requires_grad_())


@pytest.mark.parametrize("difference", [1e-2, 1e-4, 1e-6])
def test_an_expanded_square_that_is_nearly_constant_on_the_domain(difference):
    def f(x, a, b):
        return (a * x).sum(-1).square() - 2 * b * (a * x).sum(-1) + b * b

    a = rand(500, 1) + difference * double([0, 1])
    result = tc.ConvexLayer(f, tc.Simplex(2), on_fail="ignore", max_iter=100)(a, a.mean(-1))
    assert (result.lower <= 0).all() and (result.upper >= 0).all()


@pytest.mark.parametrize("max_iter", [0, 3, 8])
def test_a_start_at_which_the_bounds_overflow_is_not_converged(max_iter):
    starts = torch.linspace(600, 709, 110, dtype=torch.float64)[:, None]
    layer = tc.ConvexLayer(
        lambda x, c: (x.exp() - c * x).sum(-1), tc.Box(-1e3, 1e3, 1), max_iter=max_iter, on_fail="ignore"
    )
    result = layer(torch.ones_like(starts), init=starts)
    assert (result.lower <= 1).all() and (result.upper >= 1).all()
    assert (result.x[result.converged].abs() < 1e-3).all()
