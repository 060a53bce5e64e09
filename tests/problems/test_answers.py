"""At default settings `CONVERGED` means a solution and a gradient within 1%, on data with structure."""

import math

import pytest
import torch
from sklearn.datasets import load_digits

import torchcert as tc

from ..cross.trial import examine
from ..helpers import close, double, normalised, rand, relative
from ..soundness import exact

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
VARIANTS = [{}, {"mass": 0.6}, {"unbalanced": 0.5}, {"unbalanced": (0.5, math.inf)}]


def slope(solve, x, weights):
    leaf = x.clone().requires_grad_()
    return torch.autograd.grad((solve(leaf) * weights).sum(), leaf)[0]


@pytest.mark.parametrize("seed", [0, 1], ids=["kernel", "torch"])
@pytest.mark.slow
def test_a_rough_plan_is_refined_though_much_of_its_gradient_survives(seed, host):
    """Where a little mass pays a huge cost, a marginal error under 1e-3 can grow to over 1% in a gradient."""
    found = examine("penalties", seed, 100)
    assert found.converged.all() and found.refereed.all() and not found.reported.any() and not found.misses()


@pytest.mark.parametrize(
    "layer", [tc.EntropicOT(0.01), tc.EntropicOT(0.01, unbalanced=1.0), tc.ZeroSumGame(0.01)], ids=repr
)
def test_an_outlier_does_not_loosen_the_default(layer):
    matrix = rand(30, 30)
    spoiled = matrix.index_put(
        (torch.tensor(0), torch.tensor(1)), double(-900 if "Game" in repr(layer) else 900)
    )
    assert layer(spoiled).tol <= 1.5 * layer(matrix).tol


@DTYPES
@pytest.mark.parametrize("far", [30.0, 300.0])
def test_a_distant_bin_does_not_loosen_a_barycentre(far, dtype):
    points = torch.cat([torch.linspace(0, 1, 30), torch.tensor([far])]).double()
    cost, histograms = (points[:, None] - points).square().float().double(), normalised(rand(3, 31) ** 6)
    histograms[:, -1] = 0
    layer = tc.WassersteinBarycentre(0.005)
    result, near = layer(cost.to(dtype), histograms.to(dtype)), layer(cost[:-1, :-1], histograms[:, :-1])
    assert result.tol <= 2 * near.tol and relative(result.barycentre[:-1], near.barycentre) < 2e-3


@DTYPES
@pytest.mark.parametrize("shape", [(128, 100), pytest.param((400, 300), marks=pytest.mark.slow)])
def test_unnormalised_features(shape, dtype):
    cost, weights = torch.cdist(*(torch.randn(n, 512) for n in shape)).square(), torch.randn(shape)
    tight = slope(lambda c: tc.EntropicOT(0.05, tol=1e-7)(c).plan, cost.double(), weights)
    assert relative(slope(lambda c: tc.EntropicOT(0.05)(c).plan, cost.to(dtype), weights), tight) < 1e-2


@pytest.mark.parametrize("shift", [3e-2, 1e-3, 1e-4])
@pytest.mark.parametrize(("n", "reg", "stream"), [(60, 0.05, False), (60, 0.003, False), (300, 0.05, True)])
@pytest.mark.sampled(4)
def test_nearly_equal_clouds(shift, n, reg, stream):
    y = torch.rand(n, 2)
    x = y + shift * torch.randn(n, 2)
    tight = slope(lambda x: tc.SinkhornDivergence(reg, tol=1e-10)(x, y.double()).value, x.double(), 1)
    assert (
        relative(slope(lambda x: tc.SinkhornDivergence(reg, stream=stream)(x, y).value, x, 1), tight) < 1e-2
    )


@pytest.mark.parametrize("separation", [1.2, 2.0])
def test_the_slope_in_the_weights_of_nearly_separate_groups(separation):
    x, y, weights = rand(8, 2) / 4, rand(8, 2) / 4, torch.full((1, 8), 1 / 8, dtype=torch.float64)
    x[:4, 0] += separation
    y[:4, 0] += separation
    cost, reg = torch.cdist(x, y).square()[None], double([0.2])
    with torch.device("cpu"):
        expected = slope(
            lambda a: exact.transport(cost.cpu(), normalised(a), weights.cpu(), reg.cpu())[1],
            weights.cpu(),
            1,
        )
    assert (
        relative(slope(lambda a: tc.EntropicOT(0.2)(cost, normalised(a)).value, weights, 1).cpu(), expected)
        < 1e-2
    )


@pytest.mark.parametrize(
    ("sizes", "separation", "stream"),
    [
        ((200, 199), 1000, False),
        ((700, 601), 30, False),
        ((40, 2500), 100, False),
        pytest.param((1000, 999), 100, False, marks=pytest.mark.slow),
        pytest.param((300, 299), 100, True, marks=pytest.mark.slow),
    ],
)
@pytest.mark.sampled(3)
def test_distant_clusters_with_unequal_shares(sizes, separation, stream):
    x, y = (torch.randn(n, 2) + separation * (torch.arange(n) < (n + 1) // 2)[:, None] for n in sizes)
    result = tc.EntropicOT(0.05, max_iter=8000)(tc.PointCloud(x, y, stream=stream))
    linear = tc.EntropicOT(0)(tc.PointCloud(x, y)).value
    assert linear - 1e-3 <= result.transport_cost <= linear + 0.05 * math.log(min(sizes))


@pytest.mark.parametrize("penalty", [1e3, 1e5, 1e9, torch.finfo(torch.float32).max])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.slow
def test_a_little_mass_must_pay_a_huge_penalty(penalty, transposed):
    cost, a, b = torch.rand(2, 2000).double(), double([5, 1995]) / 2000, double([1 / 2000] * 2000)
    cost[0, 2:] += penalty
    given = (cost.T, b, a) if transposed else (cost, a, b)
    result = tc.EntropicOT(0.1, max_iter=5000)(*given)
    plan = result.plan.T if transposed else result.plan
    close(2000 * plan[0, :2], 1, 1e-3)
    close(result.transport_cost / penalty, 3 / 2000, 0.6 / penalty + 1e-7)


@pytest.mark.parametrize("scale", [1, 3])
@pytest.mark.parametrize("rho", [0.01, 0.1, (math.inf, 0.01)])
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.sampled(5)
def test_penalties_make_a_plan_very_heavy_or_very_light(scale, rho, sign):
    cost, uniform = sign * scale * (rand(2, 8, 10) + 0.3) / 2.5, (double([[1 / n] * n] * 2) for n in (8, 10))
    with torch.device("cpu"):
        sides = rho if isinstance(rho, tuple) else (rho, rho)
        expected = exact.transport(cost.cpu(), *(w.cpu() for w in uniform), double([0.01, 0.01]), sides)[0]
    assert relative(tc.EntropicOT(0.01, unbalanced=rho)(cost).plan.cpu(), expected) < 1e-2


@DTYPES
@pytest.mark.parametrize("real", [(20, 20), (20, 14), (9, 25)])
@pytest.mark.parametrize(
    "options",
    [{"reg": 1.0}, {"reg": 0.05}, {"reg": 0}, {"reg": 0.3, "mass": 0.9}, {"reg": 0.3, "unbalanced": 1.0}],
    ids=str,
)
@pytest.mark.slow
def test_padding_by_the_largest_float(real, options, dtype):
    cost, weights, (n, m) = torch.randn(32, 32), torch.randn(real), real
    padded = (torch.arange(32) >= n)[:, None] | (torch.arange(32) >= m)

    def plan(fill, **more):
        return lambda c: tc.EntropicOT(**options, **more)(c.masked_fill(padded, fill)).plan[:n, :m]

    ours, moderate = plan(torch.finfo(dtype).max), plan(300.0, tol=1e-8 if options["reg"] else None)
    assert relative(ours(cost.to(dtype)), moderate(cost.double())) < 1e-2
    if options["reg"]:
        assert relative(slope(ours, cost.to(dtype), weights), slope(moderate, cost.double(), weights)) < 1e-2


@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("sizes", [(4, 6), (1, 2, 3, 1)])
def test_blocks_that_balance_only_to_rounding(reg, sizes):
    shares, cost = normalised(rand(len(sizes))), rand(sum(sizes), sum(sizes))
    a, b = (torch.cat([s * normalised(rand(n)) for s, n in zip(shares, sizes)]).float() for _ in "ab")
    allowed = torch.block_diag(*(torch.ones(n, n) for n in sizes)) > 0

    def whole(x):
        return tc.EntropicOT(reg)(cost.masked_fill(~allowed, math.inf), *x).plan

    def apart(x):
        blocks = zip(*(side.split(sizes) for side in (torch.arange(len(a)), *x)))
        return torch.block_diag(*(tc.EntropicOT(reg)(cost[k][:, k], p, q).plan for k, p, q in blocks))

    weights, both = torch.randn(cost.shape), torch.stack([a, b])
    close(whole(both), apart(both), 1e-4)
    close(slope(whole, both, weights), slope(apart, both, weights), 1e-3)


def one_sided(function, x, direction, step=1e-7):
    return (function(x + step * direction) - function(x)) / step


@DTYPES
@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("cost", ["stored", "streamed", "exact"])
@pytest.mark.sampled(7)
def test_zero_weights_have_one_sided_slopes(options, cost, dtype):
    x, y, weights = rand(5, 2), rand(6, 2), rand(5, 6) - 0.7
    empty = double([0, 1, 0, 0, 0, 1, 0, 0, 0, 1, 0])

    def loss(masses, tol=None):
        a, b = normalised(masses[:5]), normalised(masses[5:])
        layer = tc.EntropicOT(
            0 if cost == "exact" else 0.2, tol=None if cost == "exact" else tol, on_fail="ignore", **options
        )
        r = layer(tc.PointCloud(x.to(a.dtype), y.to(a.dtype), stream=cost == "streamed"), a, b)
        live = (r.f * (1 - empty[:5])).sum() - (r.g * (1 - empty[5:]) * weights[0]).sum()
        return r.value + 2 * r.transport_cost + live + (0 if r.plan is None else (r.plan * weights).sum())

    masses = (rand(11) * (1 - empty)).float().double()
    gradient = slope(loss, masses.to(dtype), 1)
    for k in empty.nonzero()[:, 0]:
        expected = one_sided(lambda m: loss(m, 1e-14), masses, torch.eye(11)[k].double(), 1e-4)
        close(gradient[k], expected, 5e-3 * gradient.norm().item())


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.sampled(3)
def test_the_potential_of_a_point_without_weight_has_a_gradient(options, stream):
    def potentials(x, y, a, reg):
        layer = tc.EntropicOT(0.4 * reg, tol=1e-12, on_fail="ignore", **options)
        r = layer(
            tc.PointCloud(x, y, stream=stream), normalised(a * double([1, 0, 1, 1])), double([0.5, 0.5, 0])
        )
        return r.f, r.g

    leaves = [rand(*shape, grad=True) for shape in ((4, 2), (3, 2), (4,), ())]
    assert torch.autograd.gradcheck(potentials, leaves, eps=1e-5, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("smoothing", [0, 0.2])
def test_a_zero_budget_has_a_one_sided_slope_in_the_prices(smoothing):
    valuations, budgets, weights = rand(5, 3), rand(5) * (torch.arange(5) > 0), rand(3)

    def loss(budgets, tol=None):
        return (
            tc.FisherMarket(smoothing, tol=tol if smoothing else None, on_fail="ignore")(
                valuations, budgets
            ).prices
            @ weights
        )

    close(
        slope(loss, budgets, 1)[0],
        one_sided(lambda b: loss(b, 1e-14), budgets, torch.eye(5)[0].double(), 1e-4),
        2e-3,
    )


@DTYPES
@pytest.mark.parametrize("reg", [0.002, 0.02])
@pytest.mark.slow
def test_a_barycentre_at_empty_pixels(reg, dtype):
    digits, weights = load_digits(), torch.randn(8, 8)
    images = double(digits.images[digits.target == 3][:4])

    def loss(histograms, tol=None):
        return (
            tc.WassersteinBarycentre(reg, tol=tol, on_fail="ignore")(tc.Grid((8, 8)), histograms).barycentre
            * weights
        ).sum()

    gradient = slope(loss, images.to(dtype), 1)
    assert (
        gradient.abs().max() < 0.1 and relative(gradient, slope(lambda h: loss(h, 1e-10), images, 1)) < 1e-2
    )
    with torch.device("cpu"):
        points = torch.cartesian_prod(*[torch.arange(8).double() / 7] * 2)
        cost, flat = (points[:, None] - points).square().sum(-1), images.cpu().view(1, 4, 64)
        expected = slope(lambda h: exact.barycentre(cost, h, double([reg]))[0], flat, weights.cpu().flatten())
    # The reference loses its digits where the barycentre has next to no mass.
    heavy = tc.WassersteinBarycentre(reg)(tc.Grid((8, 8)), images).barycentre > 1e-4
    compared = ((images == 0) & heavy).cpu()
    assert compared.sum() > 8 and relative(gradient.cpu()[compared], expected.view(4, 8, 8)[compared]) < 1e-2


@DTYPES
@pytest.mark.parametrize("offset", [1e3, torch.finfo(torch.float32).max])
def test_a_learned_reg_beside_huge_costs(offset, dtype):
    cost, weights, padded = torch.randn(12, 12), torch.randn(12, 12), torch.arange(12) >= 9

    def loss(reg, fill, **options):
        result = tc.EntropicOT(reg, **options)(cost.to(reg.dtype).masked_fill(padded[:, None] | padded, fill))
        return (result.plan * weights).sum() + result.value

    expected = slope(lambda reg: loss(reg, 100.0, tol=1e-10), double(0.2), 1)
    assert relative(slope(lambda reg: loss(reg, offset), double(0.2).to(dtype), 1), expected) < 1e-2


@DTYPES
@pytest.mark.parametrize("rho", [math.inf, 1.0])
@pytest.mark.parametrize("field", ["plan", "transport_cost"])
@pytest.mark.slow
def test_the_slope_of_a_plan_in_reg(field, rho, dtype):
    """It is one sum, whose terms cancel far more in some instances than in others."""
    cost, reg = rand(200, 5, 6).float().double(), double([1 / 32] * 200)
    a, b = double([[0.1875] * 5] * 200), double([[0.15625] * 6] * 200)
    weights = torch.randn_like(cost) if field == "plan" else cost

    def solve(leaf):
        return getattr(tc.EntropicOT(leaf, unbalanced=rho)(*(x.to(dtype) for x in (cost, a, b))), field)

    ours = slope(solve, reg.to(dtype), weights if field == "plan" else 1.0)
    above, below = (exact.transport(cost, a, b, reg + step, (rho, rho))[0] for step in (1e-6, -1e-6))
    expected = ((above - below) * weights).sum((1, 2)) / 2e-6
    assert ((ours - expected).abs() <= 1e-2 * expected.abs().clamp(min=1e-3 / reg)).all()
