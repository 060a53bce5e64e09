"""The torch path on a simulated device, which refuses to mix with the host and counts what it launches."""

import pytest
import torch

import torchcert as tc

from ..helpers import close, rand, relative
from ..simulated.device import DEVICE, captured, simulated_device
from ..zoo import ITERATIVE, ZOO, quadratic

pytestmark = pytest.mark.usefixtures("host")


def value_and_gradient(specimen, data, **options):
    leaf = data.clone().requires_grad_()
    value = specimen.loss(specimen.build(**options), leaf)
    return torch.cat([value.detach().view(1), torch.autograd.grad(value, leaf)[0].flatten()]).cpu()


@pytest.mark.parametrize("method", ["taa", "gem"])
@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_every_layer_agrees_with_the_cpu(name, method):
    data = (rand(2, 3, 4) + torch.eye(3, 4)).float()
    options = {"method": method} if name in ITERATIVE else {}
    with simulated_device():
        found = value_and_gradient(ZOO[name], data.to(DEVICE), **options)
    close(found, value_and_gradient(ZOO[name], data.double(), **options), 2e-2)


@pytest.mark.parametrize(
    "solve",
    [
        lambda d: tc.EntropicOT(0)(d),
        lambda d: tc.EntropicOT(0.1, mass=0.5)(d),
        lambda d: tc.EntropicOT(0.1)(d.masked_fill(torch.eye(5, 6, device=d.device) > 0, torch.inf)),
        lambda d: tc.EntropicOT(0.1, on_fail="ignore")(
            d * torch.tensor([[[1.0]], [[torch.nan]]]).to(d.device)
        ),
        lambda d: tc.FisherMarket()(d),
        lambda d: tc.ZeroSumGame((0.1, 0.0))(d),
    ],
    ids=["exact", "partial", "masked", "invalid", "exact market", "one-sided"],
)
@pytest.mark.slow
def test_other_routes_agree_with_the_cpu(solve):
    data = rand(2, 5, 6)
    with simulated_device():
        found = solve(data.to(DEVICE)).to("cpu")
    expected = solve(data)
    assert torch.equal(found.status, expected.status)
    assert (found.lower <= expected.upper).all() and (expected.lower <= found.upper).all()


@pytest.mark.parametrize(
    ("layer", "shape", "most"),
    [(tc.ZeroSumGame(), (1024, 10, 10), 3000), (tc.EntropicOT(0.002), (32, 64, 64), 9500)],
    ids=["nash", "transport"],
)
@pytest.mark.slow
def test_the_launches_of_plain_torch(layer, shape, most):
    data = torch.rand(shape)
    with simulated_device() as usage:
        layer(data.to(DEVICE))
    assert usage.launches.total() <= most and usage.synchronisations.total() <= 50


@pytest.mark.parametrize("layer", [tc.EntropicOT(0.02), tc.ZeroSumGame(0.1)], ids=["transport", "game"])
def test_tf32_leaves_the_search_in_float32(layer):
    def float64_passes(max_iter):
        layer.max_iter, layer.on_fail = max_iter, "ignore"
        with simulated_device() as usage:
            layer(data.to(DEVICE))
        return sum(
            usage.launches[line] for line, size in usage.largest_float64.items() if size >= data.numel()
        )

    data = torch.rand(2, 40, 50)
    torch.set_float32_matmul_precision("high")
    try:
        assert float64_passes(16) == float64_passes(2)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_distances_are_differentiated_without_a_tensor_of_all_differences():
    x, y = rand(6, 3), rand(7, 3)
    y[0], y[1] = x[0], x[1] + 1e-7
    with simulated_device() as usage:
        leaf = x.to(DEVICE).requires_grad_()
        result = tc.EntropicOT(0.1, tol=1e-12)(tc.PointCloud(leaf, y.to(DEVICE), "euclidean"))
        found, plan = torch.autograd.grad(result.value, leaf)[0].cpu(), result.plan.detach().cpu()
    assert "_cdist_backward" not in usage.operations
    close(found, (plan[..., None] * torch.nn.functional.normalize(x[:, None] - y, dim=-1)).sum(1), 1e-8)


def test_plain_torch_is_kept_out_of_cuda_graphs():
    if hasattr(torch.Tag, "cudagraph_unsafe"):
        assert torch.Tag.cudagraph_unsafe in torch.ops.torchcert.run.default.tags
    with simulated_device():
        cost = rand(3, 3).to(DEVICE)
        with captured(), pytest.raises(RuntimeError, match="CUDA graph cannot capture"):
            tc.EntropicOT(0.1, backend="torch")(cost)


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_every_layer_runs_in_deterministic_mode(name):
    specimen = ZOO[name]
    if name == "convex":
        specimen = specimen._replace(
            build=lambda: tc.ConvexLayer(quadratic, tc.CappedSimplex(4, 2, geometry="euclidean"))
        )
    torch.use_deterministic_algorithms(True)
    try:
        with simulated_device():
            assert value_and_gradient(specimen, rand(2, 3, 4).to(DEVICE)).isfinite().all()
            with pytest.raises(RuntimeError, match="deterministic"):
                rand(2, 3).to(DEVICE).median(1)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.slow
def test_a_tree_is_uploaded_once_and_again_when_it_changes():
    layer = ZOO["tree"].build()
    layer.tree.payoffs.copy_(rand(12))

    def uploads():
        with simulated_device() as usage:
            value = layer().value
        return sum(
            count for line, count in usage.synchronisations.items() if line.startswith(("trees/", "layers/"))
        ), value.cpu()

    with simulated_device():
        layer._home = layer._home.to(DEVICE)
        (first, before), (second, _) = uploads(), uploads()
        layer.tree.payoffs.add_(1.0)
        third, after = uploads()
    assert (first, second, third) == (8, 0, 1)
    close(after, before + 1, 1e-4)


@pytest.mark.parametrize("options", [{}, {"mass": 0.7}, {"unbalanced": 1.0}], ids=str)
def test_a_float32_plan_gets_no_float64_gram_matrix(options):
    def gradient(cost):
        leaf = cost.requires_grad_()
        plan = tc.EntropicOT(0.05, backend="torch", **options)(leaf).plan
        with simulated_device() as usage:
            return torch.autograd.grad(plan, leaf, slope.to(plan))[0].cpu(), usage

    cost, slope = torch.rand(2, 30, 40), torch.randn(2, 30, 40)
    with simulated_device():
        found, usage = gradient(cost.to(DEVICE))
    assert relative(found, gradient(cost.double())[0]) < 2e-3
    assert ("linalg_cholesky_ex", torch.float32) in usage.typed and (
        "linalg_cholesky_ex",
        torch.float64,
    ) not in usage.typed


def test_distances_on_a_device_take_no_cdist(monkeypatch):
    monkeypatch.setattr("torchcert._costs.metrics._DIFFERENCES_AT_ONCE", 100)
    x, y = rand(6, 5), rand(7, 5)
    with simulated_device() as usage:
        found = tc.EntropicOT(0.1, backend="torch")(tc.PointCloud(x.to(DEVICE), y.to(DEVICE), "euclidean"))
    assert not any("cdist" in name for name in usage.operations)
    close(found.plan.cpu(), tc.EntropicOT(0.1, backend="torch")(torch.cdist(x, y)).plan, 1e-9)
