"""The last bits: optima from mpmath, whose solvers owe nothing to ours, against solves run to their limit."""

import itertools
from fractions import Fraction

import mpmath as mp
import pytest
import torch

import torchcert as tc

from ..helpers import rand

mp.mp.dps = 50
LIMIT = {"tol": 0.0, "on_fail": "ignore", "max_iter": 600}


def exact(tensor):
    return [[mp.mpf(x) for x in row] for row in tensor.tolist()]


def assert_brackets(result, optima):
    for lower, upper, optimum in zip(result.lower.tolist(), result.upper.tolist(), optima, strict=True):
        assert lower <= optimum <= upper
    assert result.gap.max() < 1e-4


def soft_max(values, heat):
    return heat * mp.log(sum(mp.exp(v / heat) for v in values))


def golden_maximum(function, low, high):
    """Of a concave function, to 40 digits in its value."""
    low, high, ratio = mp.mpf(low), mp.mpf(high), (mp.sqrt(5) - 1) / 2
    left, right = high - ratio * (high - low), low + ratio * (high - low)
    at_left, at_right = function(left), function(right)
    for _ in range(110):
        if at_left < at_right:
            low, left, at_left = left, right, at_right
            at_right = function(right := low + ratio * (high - low))
        else:
            high, right, at_right = right, left, at_left
            at_left = function(left := high - ratio * (high - low))
    return max(at_left, at_right)


def two_column_transport(cost, reg):
    def dual(g):
        return g / 2 - sum(soft_max([g - row[0], -row[1]], reg) - reg * mp.log(2) for row in cost) / len(cost)

    return golden_maximum(dual, -3, 3)


@pytest.mark.parametrize("shift", [0, 1000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_transport(dtype, shift, backend):
    cost = (rand(12, 4, 2) + shift).to(dtype)
    assert_brackets(
        tc.EntropicOT(0.25, backend=backend, **LIMIT)(cost),
        [two_column_transport(exact(c), 0.25) for c in cost],
    )


@pytest.mark.parametrize("size", [12, 24], ids=["in rows", "in lanes"])
def test_float32_transport_at_an_optimal_start(size, backend):
    cost = rand(size, 4, 2).float()
    start = tc.EntropicOT(0.25, **LIMIT)(cost.double())
    result = tc.EntropicOT(0.25, tol=1e-3, backend=backend)(cost, init=start)
    assert (result.gap > 1e-6).all(), "this was meant to take the float32 certifier"
    for lower, upper, matrix in zip(result.lower.tolist(), result.upper.tolist(), cost):
        assert lower <= two_column_transport(exact(matrix), 0.25) <= upper


@pytest.mark.parametrize("size", [12, 24], ids=["in rows", "in lanes"])
def test_float64_transport_in_the_kernel(size):
    cost = rand(size, 4, 2) + 1000
    start = tc.EntropicOT(0.25, **LIMIT)(cost)
    result = tc.EntropicOT(0.25, tol=1e-3)(cost, init=start)
    assert_brackets(result, [two_column_transport(exact(c), 0.25) for c in cost])


@pytest.mark.parametrize("reg", [0.0, 0.25])
def test_transport_with_only_one_plan(reg):
    cost = torch.where(torch.eye(4, dtype=torch.bool), rand(24, 4, 4) + 1000, torch.inf)
    optima = [sum(map(mp.mpf, c.diagonal().tolist())) / 4 + reg * mp.log(4) for c in cost]
    assert_brackets(tc.EntropicOT(reg, **LIMIT)(cost), optima)


def cheapest_matching(matrix):
    orders = itertools.permutations(range(len(matrix)))
    return min(sum(row[j] for row, j in zip(matrix, order)) for order in orders) / len(matrix)


@pytest.mark.parametrize("shift", [0, 1000])
def test_a_vertex(shift):
    cost = rand(24, 3, 3) + shift
    assert_brackets(
        tc.EntropicOT(0)(cost, [1, 1, 1], [1, 1, 1]), [3 * cheapest_matching(exact(c)) for c in cost]
    )


@pytest.mark.parametrize("shift", [0, 1000])
@pytest.mark.parametrize("dims", [1, 2], ids=["on a line", "in a plane"])
def test_a_streamed_vertex(shift, dims):
    x, y = rand(24, 3, dims) + shift, rand(24, 3, dims)
    costs = [
        [[sum((p - q) ** 2 for p, q in zip(u, v)) for v in exact(columns)] for u in exact(rows)]
        for rows, columns in zip(x, y)
    ]
    result = tc.EntropicOT(0)(tc.PointCloud(x, y, stream=True), [1, 1, 1], [1, 1, 1])
    assert_brackets(result, [3 * cheapest_matching(own) for own in costs])


@pytest.mark.parametrize("shift", [0, 1000])
def test_a_sparse_cost(shift):
    cost = rand(12, 4, 2) + shift
    result = tc.EntropicOT(0.25, **LIMIT)(tc.SparseCost(cost.to_sparse()))
    assert_brackets(result, [two_column_transport(exact(c), 0.25) for c in cost])
    result = tc.EntropicOT(0)(tc.SparseCost(cost[:, :2].to_sparse()), [1, 1], [1, 1])
    assert_brackets(result, [2 * cheapest_matching(exact(c)) for c in cost[:, :2]])


@pytest.mark.parametrize("offset", [1e9, 1e30])
def test_an_offset_that_half_the_mass_must_pay(offset):
    cost = rand(8, 4, 4)
    cost[:, :3, 1:] = offset
    result = tc.EntropicOT(0)(cost)
    for lower, upper, matrix in zip(result.lower.tolist(), result.upper.tolist(), cost):
        assert lower <= cheapest_matching(exact(matrix)) <= upper <= lower * (1 + 1e-10)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "options", [LIMIT, {"tol": 1e-3, "on_fail": "ignore"}], ids=["to the limit", "in one attempt"]
)
def test_points_close_together_and_far_apart(stream, options):
    """One point against two, each 1e4 from the other's neighbourhood: the plan is forced."""
    x = torch.stack([rand(24, 3), rand(24, 3) + 1e4], 1)
    y = x + 1e-3 * rand(24, 2, 3)
    result = tc.EntropicOT(0.25, **options)(tc.PointCloud(x, y, stream=stream))
    squares = [
        sum((p - q) ** 2 for u, v in zip(exact(us), exact(vs)) for p, q in zip(u, v)) for us, vs in zip(x, y)
    ]
    for lower, upper, total in zip(result.lower.tolist(), result.upper.tolist(), squares):
        assert lower <= total / 2 + mp.log(2) / 4 <= upper


@pytest.mark.parametrize("heat", [0, 0.25])
def test_game(heat, backend):
    payoff = rand(16, 2, 3) + 1000

    def optimum(matrix):
        if not heat:  # the best of the pure strategies and of the points where two columns cross
            crossings = [
                (matrix[1][k] - matrix[1][j]) / (matrix[0][j] - matrix[1][j] - matrix[0][k] + matrix[1][k])
                for j in range(3)
                for k in range(j)
            ]
            return max(
                min(p * u + (1 - p) * v for u, v in zip(*matrix)) for p in (0, 1, *crossings) if 0 <= p <= 1
            )

        def guarantee(p):
            return -soft_max([-p * u - (1 - p) * v for u, v in zip(*matrix)], heat) - heat * (
                p * mp.log(p) + (1 - p) * mp.log(1 - p)
            )

        return golden_maximum(guarantee, 0, 1)

    optima, result = (
        [optimum(exact(A)) for A in payoff],
        tc.ZeroSumGame(heat, backend=backend, **LIMIT)(payoff),
    )
    assert_brackets(result, optima)
    assert_brackets(tc.ZeroSumGame(heat, backend=backend, tol=1e-3)(payoff, init=result), optima)


@pytest.mark.parametrize("heat", [0, 0.25])
def test_tree(heat, backend):
    """With the players in separate branches, the value is a sum of soft maxima."""

    def moves(player, name, depth):
        return (
            tc.Decision(player, name, {k: moves(player, f"{name}{k}", depth - 1) for k in range(2)})
            if depth
            else 0
        )

    tree = tc.GameTree(tc.Chance([(Fraction(1, 3), moves(0, "a", 3)), (Fraction(2, 3), moves(1, "b", 3))]))
    payoffs, best = rand(32, 16) + 1000, lambda values: soft_max(values, heat) if heat else max(values)
    optima = [best([u / 3 for u in own[:8]]) - best([-2 * u / 3 for u in own[8:]]) for own in exact(payoffs)]
    for options in LIMIT, {}:
        assert_brackets(tc.ExtensiveGame(tree, heat, backend=backend, **options)(payoffs), optima)


@pytest.mark.parametrize("smoothing", [0, 0.25])
def test_market_with_one_good(smoothing, backend):
    values, budgets = rand(24, 3, 1), rand(24, 3)
    optima = [
        sum(b * mp.log(v[0] * b / sum(row)) for v, b in zip(exact(vs), row))
        for vs, row in zip(values, exact(budgets))
    ]
    assert_brackets(tc.FisherMarket(smoothing, backend=backend, **LIMIT)(values, budgets), optima)


def test_barycentre_of_one_point_mass():
    cost = rand(24, 1, 3) + 1000
    optima = [-soft_max([-c for c in exact(row)[0]], 0.25) for row in cost]
    assert_brackets(tc.WassersteinBarycentre(0.25, **LIMIT)(cost, torch.ones(1, 1)), optima)


def test_convex_linear_over_a_ball():
    slope = rand(24, 3)
    result = tc.ConvexLayer(lambda x, c: (x * c).sum(-1), tc.Ball(3), **LIMIT)(slope)
    assert_brackets(result, [-mp.sqrt(sum(c * c for c in row)) for row in exact(slope)])


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("far", [1e4, 1e8])
def test_the_rounding_of_an_outlier_that_has_to_be_moved(far, stream, backend):
    """With one point on the other side, the optimum is the mean cost."""
    x, y = rand(8, 8, 3), rand(8, 1, 3)
    x[:, 0] *= far
    result = tc.EntropicOT(0.25, backend=backend, **LIMIT)(tc.PointCloud(x, y, stream=stream))
    for lower, upper, points, (target,) in zip(
        result.lower.tolist(), result.upper.tolist(), x, map(exact, y)
    ):
        assert (
            lower <= sum((u - v) ** 2 for point in exact(points) for u, v in zip(point, target)) / 8 <= upper
        )
