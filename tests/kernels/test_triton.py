"""Every Triton kernel, run from its compiled PTX. The interpreter hides what a compiler gets wrong."""

import runpy
from unittest import mock

import pytest
import torch

import torchcert as tc
from torchcert import _kernels

from ..helpers import ROOT, close, python, rand
from ..simulated.device import DEVICE, simulated_device

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("triton_kernels")]

SMALL, MEDIUM, LARGE = (3, 7, 10), (1, 45, 70), (1, 250, 270)
"""One warp, one program, and one launch per phase."""


def clouds(size, n, m):
    """Two clusters each, of unequal shares."""
    return [torch.randn(size, k, 2) / 10 + (torch.rand(size, k, 1) < p) / 2 for k, p in ((n, 0.3), (m, 0.6))]


def costs(*shape):
    return (torch.cdist(*clouds(*shape)).square(),)


def payoffs(*shape):
    return (torch.randn(shape),)


def streamed(metric):
    return lambda *shape: (tc.PointCloud(*clouds(*shape), metric, stream=True),)


PROBLEMS = {  # a layer, its inputs, and a field that two solves to its tolerance agree on
    "transport": (lambda **o: tc.EntropicOT(0.01, **o), costs, "plan"),
    "unbalanced": (lambda **o: tc.EntropicOT(0.05, unbalanced=1.0, **o), costs, "plan"),
    "partial": (lambda **o: tc.EntropicOT(0.05, mass=0.6, **o), costs, "plan"),
    "squares": (lambda **o: tc.EntropicOT(0.1, **o), streamed("sqeuclidean"), "value"),
    "distances": (lambda **o: tc.EntropicOT(0.1, **o), streamed("euclidean"), "value"),
    "divergence": (lambda **o: tc.SinkhornDivergence(0.1, **o), clouds, "value"),
    "market": (lambda **o: tc.FisherMarket(0.1, **o), lambda *shape: (rand(*shape).float(),), "prices"),
    "quantal": (lambda **o: tc.ZeroSumGame(0.3, **o), payoffs, "row"),
    "one-sided": (lambda **o: tc.ZeroSumGame((0.3, 0.0), **o), payoffs, "row"),
    "rough nash": (lambda **o: tc.ZeroSumGame(tol=3e-2, **o), payoffs, "value"),
    "nash": (lambda **o: tc.ZeroSumGame(**o), payoffs, "row"),
}


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [(name, SMALL, torch.float32) for name in PROBLEMS]
    + [(name, SMALL, torch.float64) for name in ("transport", "quantal")]
    + [(name, MEDIUM, torch.float32) for name in ("transport", "nash")]
    + [(name, LARGE, torch.float32) for name in ("squares", "quantal")]
    + [("quantal", (1, 3, 600), torch.float32)],
    ids=str,
)
def test_a_kernel_does_what_torch_does(name, shape, dtype):
    """It must do so by itself: in about as many steps, and before any Newton step could help it."""
    build, draw, field = PROBLEMS[name]
    inputs = [own.to(dtype) if isinstance(own, torch.Tensor) else own for own in draw(*shape)]
    fused, plain = (build(backend=backend, max_iter=290)(*inputs) for backend in ("triton", "torch"))
    assert (fused.lower <= plain.upper).all() and (plain.lower <= fused.upper).all()
    assert 0 < fused.iterations.max() <= 2 * plain.iterations.max() + 8
    expected = getattr(plain, field)
    close(
        getattr(fused, field), expected, 3e-2 if name == "rough nash" else 1e-2 * expected.abs().max().item()
    )


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_wide_points_take_matrix_products(metric):
    from torchcert._kernels.gpu import scaling

    x, y = (torch.eye(20)[torch.arange(k) % 3] + torch.randn(k, 20) / 10 for k in LARGE[1:])
    y[:30] = x[:30]
    cloud = tc.PointCloud(x, y, metric, stream=True)
    with mock.patch.object(scaling, "solve", wraps=scaling.solve) as solve:
        fused, plain = (tc.EntropicOT(0.3, backend=backend)(cloud) for backend in ("triton", "torch"))
    assert {call.args[0].plan for call in solve.call_args_list} == {scaling.PRODUCT_PLAN}
    assert 0 < fused.iterations <= 2 * plain.iterations + 8
    close(fused.g, plain.g, 1e-3)


def test_proximal_rounds_reach_a_nash_equilibrium_without_pivots(monkeypatch):
    monkeypatch.setattr("torchcert._problems.game.problem.PIVOTED_ENTRIES", 0)
    assert tc.ZeroSumGame(tol=1e-3, backend="triton", max_iter=1000)(torch.randn(10, 10, 10)).converged.all()


def test_pivots_keep_their_digits_beside_a_dominated_action():
    payoff = torch.randn(4, 9, 8, dtype=torch.float64)
    payoff[:, :, 0] += 2e4
    assert tc.ZeroSumGame(backend="triton")(payoff).exploitability.max() < 1e-11


def test_masks_and_warm_starts():
    payoff, legal = torch.randn(SMALL), torch.arange(7) > torch.arange(3)[:, None]
    layer = tc.ZeroSumGame(0.3, backend="triton")
    cold = layer(payoff, legal)
    warm = layer(payoff, legal, init=cold)
    assert not cold.row[~legal].any() and warm.iterations.sum() < cold.iterations.sum() / 2


def usage(layer, inputs):
    """Of a call after the first, which checks the kernel."""
    with simulated_device():
        inputs = [own.to(DEVICE) for own in inputs]
        layer(*inputs)
        with simulated_device() as counted:
            steps = int(layer(*inputs).iterations.cpu().max())
    return counted.launches.total(), counted.synchronisations.total() - 1, steps


@pytest.mark.parametrize("name", ["transport", "unbalanced", "quantal", "nash"])
def test_a_small_call_takes_few_launches(name, host):
    build, draw, _ = PROBLEMS[name]
    launches, synchronisations, _ = usage(build(), draw(*SMALL))
    assert launches <= 300 + 1 and synchronisations <= 3  # one launch is the test's own copy


@pytest.mark.parametrize("name", ["transport", "quantal", "streamed"])
def test_a_large_step_takes_few_launches(name, host):
    def cut_short(max_iter):
        options = {"tol": 1e-5, "max_iter": max_iter, "on_fail": "ignore"}
        layer = tc.ZeroSumGame(1e-3, **options) if name == "quantal" else tc.EntropicOT(1e-3, **options)
        return layer if name != "streamed" else lambda x, y: layer(tc.PointCloud(x, y, stream=True))

    inputs = {"transport": costs, "quantal": payoffs, "streamed": clouds}[name](*LARGE)
    (few, _, short), (many, _, long) = (usage(cut_short(steps), inputs) for steps in (2, 18))
    assert long - short == 16 and 4 * 16 <= many - few <= 6 * 16


def test_a_failing_kernel_warns_once_and_torch_takes_over(monkeypatch):
    from torchcert._kernels.gpu import game, guard

    def fail_to_compile(*_):
        raise RuntimeError("ptxas fatal")

    def never_move(specialisation, matrix, masks, row, col, task):
        return row, col, None

    for broken, cause in ((fail_to_compile, "ptxas fatal"), (never_move, "test problem wrong")):
        monkeypatch.setattr(game, "solve", broken)
        monkeypatch.setattr(guard, "_passed", set())
        monkeypatch.setattr(_kernels, "_retired", set())
        layer = tc.ZeroSumGame(0.3, backend="triton")
        try:
            with pytest.warns(RuntimeWarning, match=cause) as caught:
                results = [layer(torch.randn(SMALL)) for _ in range(2)]
        finally:
            _kernels.load.cache_clear()
        assert len(caught) == 1 and all(result.converged.all() for result in results)


def test_the_interpreter_runs_the_kernels_too(host):
    """It is how a kernel is debugged."""
    python("""
        import os, warnings
        os.environ["TRITON_INTERPRET"] = "1"
        import torch, torchcert as tc
        warnings.filterwarnings("error", "A Triton kernel")
        for layer in (tc.EntropicOT, tc.ZeroSumGame):
            assert layer(0.5, backend="triton", on_fail="raise")(torch.rand(3, 4)).iterations > 0
    """)


def test_the_gpu_check_passes_and_can_fail(host):
    script = runpy.run_path(str(ROOT / "scripts" / "check_gpu.py"))
    with simulated_device():
        assert script["check"](DEVICE, many=2, large=16, repeats=1) == 0
    case = next(script["cases"](2, 16))
    right, wrong = (script["run"](case._replace(data=k * case.data), "cpu", "auto", 1) for k in (1, 2))
    assert script["faults"](wrong, right) == ["disjoint bounds", "wrong solution", "wrong gradient"]
