"""Streamed clouds on a GPU, run from compiled PTX. The interpreter hides what a compiler gets wrong."""

from unittest import mock

import pytest
import torch

import torchcert as tc

from ..helpers import close, python, relative
from ..simulated.device import DEVICE, simulated_device

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("gpu_kernels")]

SMALL, MEDIUM, LARGE = (3, 7, 10), (1, 45, 70), (1, 250, 270)
"""One warp, one program, and one launch per phase."""


def clouds(size, n, m):
    """Two clusters each, of unequal shares."""
    return [torch.randn(size, k, 2) / 10 + (torch.rand(size, k, 1) < p) / 2 for k, p in ((n, 0.3), (m, 0.6))]


def streamed(metric):
    return lambda *shape: (tc.PointCloud(*clouds(*shape), metric, stream=True),)


PROBLEMS = {  # a layer, its inputs, and a field that two solves to its tolerance agree on
    "squares": (lambda **o: tc.EntropicOT(0.1, **o), streamed("sqeuclidean"), "value"),
    "distances": (lambda **o: tc.EntropicOT(0.1, **o), streamed("euclidean"), "value"),
    "unbalanced": (lambda **o: tc.EntropicOT(0.05, unbalanced=1.0, **o), streamed("sqeuclidean"), "value"),
    "partial": (lambda **o: tc.EntropicOT(0.05, mass=0.6, **o), streamed("sqeuclidean"), "value"),
    "divergence": (lambda **o: tc.SinkhornDivergence(0.1, stream=True, **o), clouds, "value"),
}


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [(name, SMALL, torch.float32) for name in PROBLEMS]
    + [
        ("squares", SMALL, torch.float64),
        ("squares", MEDIUM, torch.float32),
        ("squares", LARGE, torch.float32),
    ],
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
    close(getattr(fused, field), expected, 1e-2 * expected.abs().max().item())


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_wide_points_take_matrix_products(metric):
    from torchcert._kernels.gpu import triton as scaling

    x, y = (torch.eye(20)[torch.arange(k) % 3] + torch.randn(k, 20) / 10 for k in LARGE[1:])
    y[:30] = x[:30]
    cloud = tc.PointCloud(x, y, metric, stream=True)
    with mock.patch.object(scaling, "solve", wraps=scaling.solve) as solve:
        fused, plain = (tc.EntropicOT(0.3, backend=backend)(cloud) for backend in ("triton", "torch"))
    assert {call.args[0].plan for call in solve.call_args_list} == {scaling.PRODUCT_PLAN}
    assert 0 < fused.iterations <= 2 * plain.iterations + 8
    close(fused.g, plain.g, 1e-3)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("field", ["value", "transport_cost"])
def test_the_certificate_and_the_backward_pass_move_no_tiles(metric, field, host):
    def step(points):
        leaf = points.detach().requires_grad_()
        result = tc.EntropicOT(0.1)(tc.PointCloud(leaf[0], leaf[1], metric, stream=True))
        return result.cpu(), torch.autograd.grad(getattr(result, field), leaf)[0].cpu()

    points = torch.rand(2, 500, 3)
    expected, exact = step(points.double())
    with simulated_device():
        step(points[:, :260].to(DEVICE))
        with simulated_device() as usage:
            found, gradient = step(points.to(DEVICE))
    assert (
        found.lower <= expected.upper and expected.lower <= found.upper and relative(gradient, exact) < 1e-2
    )
    assert max(usage.largest_float64.values()) < 500 * 500 / 10


def test_a_product_with_the_distances_is_good_to_rounding(host):
    from torchcert import _kernels
    from torchcert._kernels.scaling import Cloud

    x, y, vector = (torch.rand(shape, dtype=torch.float64) for shape in ((1, 150, 3), (2, 200, 3), (2, 200)))
    exact = ((x[:, :, None] - y[:, None]).norm(dim=-1) * vector[:, None]).sum(-1)
    with simulated_device():
        cloud = Cloud(x.to(DEVICE), y.to(DEVICE), True)
        found = _kernels.load("cuda", cloud.x.device).apply_cloud(cloud, vector.to(DEVICE)).cpu()
    assert ((found - exact).abs() < 4e-15 * exact).all()


def usage(layer, inputs):
    """Of a call after the first, which checks the kernel."""
    with simulated_device():
        inputs = [own.to(DEVICE) for own in inputs]
        layer(*inputs)
        with simulated_device() as counted:
            steps = int(layer(*inputs).iterations.cpu().max())
    return counted.launches.total(), counted.synchronisations.total() - 1, steps


def test_a_large_step_takes_few_launches(host):
    def cut_short(max_iter):
        layer = tc.EntropicOT(1e-3, tol=1e-5, max_iter=max_iter, on_fail="ignore")
        return lambda x, y: layer(tc.PointCloud(x, y, stream=True))

    inputs = clouds(*LARGE)
    (few, _, short), (many, _, long) = (usage(cut_short(steps), inputs) for steps in (2, 18))
    assert long - short == 16 and 4 * 16 <= many - few <= 6 * 16


def test_a_failing_kernel_warns_once_and_torch_takes_over(monkeypatch):
    from torchcert import _kernels
    from torchcert._kernels.gpu import guard, triton

    def fail_to_compile(*_):
        raise RuntimeError("ptxas fatal")

    def never_move(specialisation, given, task):
        guard.require_tested(specialisation)
        return given.g, None

    for broken, cause in ((fail_to_compile, "ptxas fatal"), (never_move, "test problem wrong")):
        monkeypatch.setattr(triton, "solve", broken)
        monkeypatch.setattr(_kernels, "_retired", set())
        layer = tc.EntropicOT(0.3, backend="triton")
        with pytest.warns(RuntimeWarning, match=cause) as caught:
            results = [layer(*streamed("sqeuclidean")(*SMALL)) for _ in range(2)]
        assert len(caught) == 1 and all(result.converged.all() for result in results)


def test_the_interpreter_runs_the_kernels_too(host):
    """It is how a kernel is debugged."""
    python("""
        import os, warnings
        os.environ["TRITON_INTERPRET"] = "1"
        import torch, torchcert as tc
        warnings.filterwarnings("error", "A Triton kernel")
        cloud = tc.PointCloud(torch.rand(3, 2), torch.rand(4, 2), stream=True)
        assert tc.EntropicOT(0.1, backend="triton", on_fail="raise")(cloud).iterations > 0
        for layer in (tc.EntropicOT, tc.ZeroSumGame):
            assert layer(0.5, backend="triton", on_fail="raise")(torch.rand(3, 4)).iterations > 0
    """)
