"""The CPU kernels that do a whole call, against the torch path, whose certifiers are the reference."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchcert as tc

from ..helpers import close, double, normalised, python, rand, relative

pytestmark = [pytest.mark.needs("numba"), pytest.mark.usefixtures("two_threads")]

DTYPES = pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
VARIANTS = pytest.mark.parametrize(
    "options", [{}, {"mass": 0.6}, {"unbalanced": (0.5, 2.0)}, {"unbalanced": (0.5, math.inf)}], ids=str
)
SHAPES = {
    "lanes": (37, 5, 6),
    "rows": (3, 37, 50),
    "narrow": (2, 150, 7),
    "team": (1, 261, 270),
    "one": (2, 1, 1),
}


@pytest.fixture
def alone(monkeypatch):
    """Runs a function that must not need the torch path."""

    def run(function):
        with monkeypatch.context() as patch:
            for problem in ("transport", "game", "market"):
                patch.delattr(f"torchcert._problems.{problem}.operation.prepare")
                patch.delattr(f"torchcert._problems.{problem}.operation.pull_back")
            return function()

    return run


def overlap(result, reference):
    assert (result.lower <= reference.upper).all() and (reference.lower <= result.upper).all()


def tight(layer, *inputs, **options):
    return layer(**options, tol=1e-11, backend="torch", on_fail="ignore")(*(x.double() for x in inputs))


def transport(**options):
    return tc.EntropicOT(0.1, **options)


@DTYPES
@VARIANTS
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_transport_in_the_kernel(shape, options, dtype, alone):
    size, n, m = SHAPES[shape]
    given = [x.to(dtype) for x in (rand(size, n, m), normalised(rand(size, n)), normalised(rand(m)))]
    result, reference = alone(lambda: transport(**options)(*given)), tight(transport, *given, **options)
    overlap(result, reference)
    assert relative(result.plan, reference.plan) < 3e-3
    assert ((result.plan - reference.plan).abs().sum((1, 2)) <= result.distance).all()
    close(result.f[:, :, None] + result.g[:, None], reference.f[:, :, None] + reference.g[:, None], 3e-3)
    close(result.transport_cost, (result.plan * given[0]).sum((1, 2)), 1e-6)
    # From the optimum, all that is left of the gap is the allowance.
    overlap(transport(**options, max_iter=0, tol=1e-3)(*given, init=reference), reference)


@DTYPES
@pytest.mark.parametrize("has_blocks", [False, True])
@pytest.mark.parametrize(
    "shape", [(2, 150, 6), (20, 70, 4), (1, 7000, 8), (2, 6, 150), (20, 6, 6), (1, 262, 270)], ids=str
)
@pytest.mark.slow
def test_it_is_b_that_is_rescaled_in_every_layout(shape, has_blocks, dtype, alone):
    size, n, m = shape
    cost, a, b = (rand(*shape) + 5).to(dtype), normalised(rand(size, 2, n // 2)), rand(size, 2, m // 2) + 0.1
    a[:, :, 0] = 0
    b = normalised(b) * a.sum(-1, keepdim=True) * double([[1 + 7e-5], [1 + 2e-5]])
    a, b = a.to(dtype).double(), b.to(dtype).double()
    if has_blocks:
        cost[:, : n // 2, m // 2 :] = cost[:, n // 2 :, : m // 2] = math.inf
    within = (2,) if has_blocks else (1, 2)
    rescaled = (b * a.sum(within, keepdim=True) / b.sum(within, keepdim=True)).flatten(1)
    a, b = a.flatten(1), b.flatten(1)
    tol = 1e-9 if dtype == torch.float64 else None
    result = alone(lambda: transport(tol=tol)(cost, a.to(dtype), b.to(dtype)))
    reference = tight(transport, cost, a, rescaled)
    overlap(result, reference)
    assert relative(result.plan.sum(2), a) < 3e-6 and relative(result.plan.sum(1), rescaled) < 3e-6
    if dtype == torch.float64 and not has_blocks:
        close(result.f[:, 0] - result.f[:, 1], reference.f[:, 0] - reference.f[:, 1], 1e-6)


@pytest.mark.parametrize("options", [{}, {"unbalanced": (math.inf, 1.0)}], ids=str)
def test_the_kernel_allows_for_a_float32_plan_that_misses_its_marginals(options, alone):
    cost = (rand(64, 2, 3) + 100).float()
    reference = tight(transport, cost, **options)
    overlap(alone(lambda: transport(**options, tol=1e-2)(cost, init=reference)), reference)


@VARIANTS
@pytest.mark.parametrize("shape", [(20, 6, 7), (3, 40, 37), (1, 300, 290)], ids=str)
@pytest.mark.slow
def test_padding_in_the_kernel(shape, options, alone):
    cost, a, b = torch.rand(shape), *(torch.rand(shape[0], n) * (torch.arange(n) % 3 > 0) for n in shape[1:])
    cost[:, 0], b[:, 1] = math.nan, 1e-20
    given = cost, normalised(a), normalised(b)
    result, reference = alone(lambda: transport(**options)(*given)), tight(transport, *given, **options)
    overlap(result, reference)
    assert not result.plan[:, ::3].any() and not result.plan[:, :, ::3].any()
    close(result.f[:, 1:], reference.f[:, 1:], 2e-3)
    close(result.g, reference.g, 2e-3)


def test_sparse_histograms_on_a_shared_cost(alone):
    words, chosen = torch.cdist(*2 * [torch.randn(600, 10)]), torch.rand(2, 5, 600).argsort()[..., :20]
    a, b = torch.zeros(2, 5, 600).scatter(2, chosen, normalised(torch.rand(2, 5, 20)))
    result = alone(lambda: transport()(words, a, b))
    for k, (rows, columns) in enumerate(zip(*chosen)):
        sliced = tight(transport, words[rows][:, columns], a[k, rows], b[k, columns])
        overlap(result[k], sliced)
        close(result.plan[k, rows][:, columns], sliced.plan, 1e-4)
    close(result.plan.sum((1, 2)), 1)
    close(result.f, transport(backend="torch")(words, a, b).f, 1e-2)


@pytest.mark.parametrize("shape", [(20, 5, 6), (2, 40, 33)], ids=str)
def test_strided_inputs(shape, alone):
    cost, a = torch.rand(shape), normalised(torch.rand(shape[:2]))
    expected = transport()(cost, a).plan
    spaced = torch.stack([cost, -cost], -1)[..., 0]
    negated = torch.complex(cost, -cost).conj().imag
    for view in (cost.mT.contiguous().mT, spaced, negated):
        assert torch.equal(
            alone(lambda view=view: transport()(view, a.T.double().contiguous().T.float())).plan, expected
        )


def test_costs_that_float32_cannot_resolve_stay_in_a_kernel(alone):
    cost = torch.cdist(torch.randn(60, 512), torch.randn(50, 512)).square() + 1e4
    result = alone(lambda: tc.EntropicOT(3.0)(cost))
    assert result.plan.dtype == torch.float32
    overlap(result, tc.EntropicOT(3.0, backend="torch")(cost))


@pytest.mark.parametrize("size", [4, 40])
def test_odd_instances_go_to_the_driver_and_leave_the_others_alone(size):
    cost, a = torch.rand(size, 8, 8), torch.full((size, 8), 1 / 8)
    expected = transport()(cost, a)
    cost[0, 0, 0], a[1], cost[2, 0] = math.nan, 0.5, math.inf
    with pytest.warns(tc.ConvergenceWarning, match="3 of"):
        result = transport()(cost, a)
    assert result.status[:3].tolist() == [tc.Status.INVALID_INPUT] * 2 + [tc.Status.INFEASIBLE]
    assert torch.equal(result.plan[3:], expected.plan[3:]) and torch.equal(result.gap[3:], expected.gap[3:])


@pytest.mark.parametrize("max_iter", [520, 20_000])
def test_the_driver_goes_on_from_where_a_kernel_stops(max_iter):
    result = tc.EntropicOT(3e-3, unbalanced=(math.inf, 1e3), max_iter=max_iter)(torch.rand(64, 12, 12))
    assert 500 <= result.iterations.max() <= min(max_iter, 1000)


def test_a_solve_that_is_cut_short_ends_in_the_kernel(alone):
    cost = torch.rand(3, 30, 40)
    with pytest.warns(tc.ConvergenceWarning, match="3 MAX_ITER"):
        result = alone(lambda: tc.EntropicOT(1e-3, max_iter=3)(cost))
    overlap(result, tc.EntropicOT(1e-3)(cost))
    close(result.plan.sum(1), 1 / 40)


@DTYPES
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_the_backward_kernel(shape, dtype, alone):
    cost, weights = rand(*SHAPES[shape]), torch.randn(SHAPES[shape])

    def gradient(dtype, **options):
        result = tc.EntropicOT(0.5, **options)(leaf := cost.to(dtype, copy=True).requires_grad_())
        return torch.autograd.grad((result.plan * weights).sum() + 2 * result.value.sum(), leaf)[0]

    assert relative(alone(lambda: gradient(dtype)), gradient(torch.float64, tol=1e-9, backend="torch")) < 2e-3


@DTYPES
@pytest.mark.parametrize("temperature", [0.0, 0.2, (0.2, 0.0)], ids=str)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_games_in_the_kernel(shape, temperature, dtype, alone):
    payoff, legal = torch.randn(SHAPES[shape]).to(dtype), torch.arange(SHAPES[shape][1]) % 4 < 3
    payoff[:, ~legal] = math.nan
    options = {"temperature": temperature, "tol": 1e-3 if shape == "team" else None}
    solve = partial(tc.ZeroSumGame(**options), payoff, legal)
    # With one temperature the default ends with Newton steps, which are the driver's.
    result = solve() if temperature == (0.2, 0.0) and shape != "team" else alone(solve)
    reference = tc.ZeroSumGame(**options, backend="torch")(payoff, legal)
    overlap(result, reference)
    checked = tc.ZeroSumGame(**options).certify(payoff, legal, candidate=result)
    close(result.exploitability, checked.exploitability, 1e-5)
    close(result.gap, checked.gap, 1e-5)
    assert not result.row[:, ~legal].any() and relative(result.row, reference.row) < (
        0.2 if shape == "team" else 3e-3
    )


@DTYPES
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_the_backward_kernel_of_a_game(shape, dtype, alone):
    payoff, legal = torch.randn(SHAPES[shape]) + 10, torch.arange(SHAPES[shape][2]) % 4 < 3
    payoff[:, :, ~legal], on_row, on_col = math.nan, torch.randn(payoff.shape[:2]), torch.randn(len(legal))

    def gradient(dtype, **options):
        leaf = payoff.to(dtype, copy=True).requires_grad_()
        result = tc.ZeroSumGame((0.3, 0.1), **options)(leaf, None, legal)
        loss = (result.row * on_row).sum() + (result.col * on_col).sum() + result.value.sum()
        return torch.autograd.grad(loss, leaf)[0]

    assert (
        relative(alone(lambda: gradient(dtype)), gradient(torch.float64, tol=1e-10, backend="torch")) < 5e-3
    )


@DTYPES
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_smoothed_markets_in_the_kernel(shape, dtype, alone):
    size, n, m = SHAPES[shape]
    values, budgets, supplies = (x.to(dtype) + 0.01 for x in (rand(size, n, m), rand(size, n), rand(m)))
    market, slope = partial(tc.FisherMarket, 0.1), rand(size, n, m)

    def step(solve):
        result = solve(leaf := values.detach().requires_grad_(), budgets, supplies)
        return result, torch.autograd.grad((result.allocation * slope).sum(), leaf)[0]

    (result, gradient), (reference, exact) = alone(lambda: step(market())), step(partial(tight, market))
    overlap(result, reference)
    assert relative(result.prices, reference.prices) < 3e-3
    assert (gradient - exact).norm() <= 1e-2 * exact.norm() + 1e-6
    assert (result.allocation.double().sum(1) <= supplies).all()
    overlap(market(max_iter=1, on_fail="ignore")(values, budgets, supplies), reference)


@pytest.mark.parametrize(
    "build",
    [
        transport,
        lambda **o: transport(unbalanced=1.0, **o),
        lambda **o: tc.ZeroSumGame(0.2, **o),
        tc.ZeroSumGame,
    ],
)
@pytest.mark.slow
def test_gem_takes_the_steps_of_taa_and_so_its_kernel(build, alone):
    matrix = rand(7, 9)
    gem, taa = (build(method=m).states(matrix) for m in ("gem", "taa"))
    for _ in range(12):
        close(next(gem).dual, next(taa).dual, 1e-9)
    assert alone(lambda: build(method="gem")(matrix.float())).converged


class Table(NamedTuple):
    count: object
    x: object
    y: object


@pytest.mark.parametrize(
    ("name", "dtype", "roundings"),
    [
        ("exp_in_range", torch.float32, 4),
        ("exp", torch.float64, 4),
        ("expm1", torch.float64, 8),
        ("log", torch.float32, 8),
        ("log", torch.float64, 8),
    ],
)
def test_elementary_functions_are_as_good_as_the_allowances_assume(name, dtype, roundings):
    from torchcert._kernels import staging
    from torchcert._kernels.staging import cpu

    def tabulate(run, table, name):
        for k in staging.loop(0, table.count, cpu.LANES):
            (table.y.pointer + k).store_lanes(getattr(staging, name)((table.x.pointer + k).load_lanes()))

    widths = double([[1e-9], [0.35], [1.1], [80 if dtype == torch.float32 else 690]])
    x = (widths * (2 * torch.rand(4, 2**16, dtype=torch.float64) - 1)).flatten()
    x = (x.exp() if name == "log" else x).to(dtype)
    cpu.launch(tabulate, (table := Table(len(x), x, torch.empty_like(x)),), cpu.Workers(1), name)
    exact = getattr(np, name.removesuffix("_in_range"))(x.numpy().astype(np.longdouble))
    assert (abs(table.y.numpy() - exact) <= roundings * torch.finfo(dtype).eps / 2 * abs(exact)).all()


@pytest.mark.slow
def test_a_first_call_logs_one_line_and_later_ones_none(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = """
        import logging, sys, torch, torchcert as tc
        logging.basicConfig(stream=sys.stdout)
        torch.manual_seed(0)  # other data may need other kernels
        tc.EntropicOT(0.1)(torch.rand(3, 3, requires_grad=True), [0.5, 0.5, 0]).plan[0, 0].backward()
    """
    (line,) = python(code).splitlines()
    assert "compiling" in line and "EntropicOT" in line and python(code) == ""
