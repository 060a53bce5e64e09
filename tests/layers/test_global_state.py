"""No result depends on torch's default dtype, its default device, or whether denormals are flushed."""

import contextlib

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchcert as tc

from ..helpers import python
from ..problems.test_references import DOMAINS, least_squares
from ..soundness.cases import FAMILIES, Draw
from ..zoo import ZOO


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextlib.contextmanager
def flushed_denormals():
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush denormals")
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


STATES = {
    "bfloat16": lambda: default_dtype(torch.bfloat16),
    "float16": lambda: default_dtype(torch.float16),
    "float64": lambda: default_dtype(torch.float64),
    "another device": lambda: torch.device("meta"),
    "flushed denormals": flushed_denormals,
}


def assert_independent(run):
    """`run` returns tensors, in any nest."""
    expected = tree_leaves(run())
    for name, state in STATES.items():
        with state():
            found = tree_leaves(run())
        atol = 1e-30 if name == "flushed denormals" else 0
        torch.testing.assert_close(
            found, expected, rtol=0, atol=atol, equal_nan=True, msg=f"differs under {name}"
        )


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_every_layer_and_its_gradient(name, dtype, backend):
    specimen, data = ZOO[name], torch.rand(2, 3, 4, dtype=dtype) + torch.eye(3, 4) + 0.2

    def run():
        layer, leaf = specimen.build(backend=backend), data.clone().requires_grad_()
        result = layer(*specimen.arrange(data))
        checked = layer.certify(*specimen.arrange(data), candidate=result)
        return result, checked, torch.autograd.grad(specimen.loss(layer, leaf), leaf)

    assert_independent(run)


@pytest.mark.parametrize(
    ("family", "seed"), [(f, s) for f in FAMILIES for s in range(8 if f == "transport" else 3)]
)
@pytest.mark.slow
def test_masks_padding_and_every_variant(family, seed, device):
    draw = Draw(seed + 40, 6, [torch.float32, torch.float64][seed % 2], extreme=False, device=device)
    case = FAMILIES[family](draw)
    inputs = case.inputs(draw.dtype)
    options = {"backend": "torch" if seed % 3 else "auto", "max_iter": 520 if seed == 0 else 100}
    assert_independent(lambda: case.layer(on_fail="ignore", **options)(*inputs))


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("method", ["taa", "gem"])
@pytest.mark.slow
def test_every_domain(name, method):
    domain, (A, c) = DOMAINS[name][0], (torch.randn(2, 6, 4), torch.randn(2, 6, requires_grad=True))

    def run():
        options = {"max_iter": 10, "on_fail": "ignore"} if method == "gem" else {}
        result = tc.ConvexLayer(least_squares(domain), domain, alpha=0.1, method=method, **options)(A, c)
        return result, torch.autograd.grad(result.x.square().sum(), c)

    assert_independent(run)


def test_a_long_projection_and_a_layer_without_params():
    scores, domain = 3 * torch.rand(2, 6000), tc.CappedSimplex(6000, 3000, geometry="euclidean")
    step = torch.zeros(2, 1, dtype=torch.float64)

    def run():
        layer = tc.ConvexLayer(
            lambda x: (x - scores[0, :3]).square().sum(-1), tc.L1Box(0, 2, 0.1, 3, total=2)
        )
        return layer().x.float(), domain.project(scores.double(), step)

    assert_independent(run)


@pytest.mark.slow
def test_large_linear_systems_after_set_num_threads():
    """MKL's batched LU then fails or hangs, so this runs in a process of its own."""
    python("""
        import torch, torchcert as tc
        torch.set_num_threads(2)
        torch.manual_seed(0)

        def gradient(layer, field, data):
            leaf = data.clone().requires_grad_()
            getattr(layer(leaf), field).square().sum().backward()
            return leaf.grad

        game = tc.ZeroSumGame((1e-3, 0.0), backend="torch", on_fail="raise")
        misfit = lambda x, A: ((A @ x[..., None])[..., 0].cumsum(-1) - 1).square().sum(-1)
        fit = tc.ConvexLayer(misfit, tc.Ball(160, 1.0), alpha=1e-4, on_fail="raise")
        for layer, field, shape in (game, "row", (2, 120, 60)), (fit, "x", (2, 200, 160)):
            data = torch.randn(shape, dtype=torch.float64)
            whole, first = gradient(layer, field, data), gradient(layer, field, data[:1])
            assert (whole[:1] - first).norm() <= 1e-2 * first.norm()
    """)
