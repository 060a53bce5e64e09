"""PyTorch's conventions, for every layer."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint

import torchcert as tc

from ..helpers import WHOLE_GRAPHS, close, python, rand
from ..zoo import ZOO

every_layer = pytest.mark.parametrize("name", ZOO)


class Loss(nn.Module):
    def __init__(self, name, **options):
        super().__init__()
        self.specimen, self.layer = ZOO[name], ZOO[name].build(**options)

    def forward(self, data):
        return self.specimen.loss(self.layer, data)


def sample(*batch):
    return rand(*batch, 3, 4) + torch.eye(3, 4)


def value_and_gradient(function, data):
    leaf = data.detach().requires_grad_()
    value = function(leaf)
    return torch.cat([value.detach().view(1), torch.autograd.grad(value, leaf)[0].flatten()])


@every_layer
@pytest.mark.slow
def test_compile(name):
    torch.compiler.reset()
    loss, data = Loss(name), sample(2)
    compiled = torch.compile(loss, fullgraph=WHOLE_GRAPHS and name != "convex", backend="aot_eager")
    close(value_and_gradient(compiled, data), value_and_gradient(loss, data), 1e-10)


@pytest.mark.slow
def test_compile_with_inductor_and_changing_batches():
    torch.compiler.reset()
    loss = Loss("transport")
    compiled = torch.compile(loss, fullgraph=WHOLE_GRAPHS, dynamic=True)
    for data in (sample(2), sample(5)):
        close(value_and_gradient(compiled, data), value_and_gradient(loss, data), 1e-10)


@pytest.mark.slow
def test_a_compiled_layer_still_warns_and_returns_a_result():
    torch.compiler.reset()
    layer = torch.compile(tc.EntropicOT(1e-3, max_iter=1), fullgraph=WHOLE_GRAPHS, backend="aot_eager")
    with pytest.warns(tc.ConvergenceWarning):
        assert layer(rand(8, 8)).status == tc.Status.MAX_ITER


@pytest.mark.parametrize("name", [name for name in ZOO if name != "convex"])
@pytest.mark.slow
def test_export(name):
    loss, saved, data = Loss(name), io.BytesIO(), sample(2)
    torch.export.save(torch.export.export(loss, (sample(2),), strict=False), saved)
    saved.seek(0)
    close(value_and_gradient(torch.export.load(saved).module(), data), value_and_gradient(loss, data), 1e-10)


@pytest.mark.skipif(WHOLE_GRAPHS, reason="this torch can trace the layers")
def test_an_older_torch_is_named_as_the_cause():
    torch.compiler.reset()
    with pytest.raises(Exception, match=r"need torch 2\.9"):
        torch.compile(tc.EntropicOT(0.1), fullgraph=True)(sample())
    with pytest.raises(Exception, match=r"need torch 2\.9"):
        torch.export.export(tc.EntropicOT(0.1), (sample(),), strict=True)


@pytest.mark.slow
def test_export_a_bare_layer():
    layer, cost = tc.EntropicOT(0.1), sample()
    close(torch.export.export(layer, (sample(),), strict=False).module()(cost).plan, layer(cost).plan)


@every_layer
def test_vmap_and_grad(name):
    loss, data = Loss(name), sample(2, 2)
    expected = torch.stack([value_and_gradient(loss, one) for one in data])
    close(torch.vmap(loss)(data), expected[:, 0], 1e-9)
    close(torch.func.grad(loss)(data[0]).flatten(), expected[0, 1:], 1e-9)
    close(torch.vmap(torch.func.grad(loss))(data).flatten(1), expected[:, 1:], 1e-9)
    close(value_and_gradient(lambda d: torch.vmap(loss)(d).sum(), data)[1:], expected[:, 1:].flatten(), 1e-9)


@every_layer
def test_jacrev(name):
    def solution(data):
        return getattr(ZOO[name].solve(data), ZOO[name].field)

    data = sample()
    close(torch.func.jacrev(solution)(data), torch.autograd.functional.jacobian(solution, data), 1e-7)


def test_vmap_returns_a_result_and_gives_shared_inputs_a_gradient_each():
    costs, reg = sample(3), torch.tensor(0.2, dtype=torch.float64)
    result = torch.vmap(tc.EntropicOT(0.2))(costs)
    close(result.log_plan, tc.EntropicOT(0.2)(costs).log_plan)
    slopes = torch.vmap(torch.func.grad(lambda r, c: tc.EntropicOT(r)(c).value), (None, 0))(reg, costs)
    each = reg.repeat(3).requires_grad_()
    close(slopes, torch.autograd.grad(tc.EntropicOT(each)(costs).value.sum(), each)[0])


@every_layer
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(name, reentrant):
    loss, leaf = Loss(name), sample(2).requires_grad_()
    checkpoint(loss, leaf, use_reentrant=reentrant).backward()
    close(leaf.grad.flatten(), value_and_gradient(loss, leaf)[1:], 1e-12)


@every_layer
@pytest.mark.slow
def test_autocast_and_reduced_precision(name, device):
    specimen, data = ZOO[name], sample(2).float()
    exact, expected = specimen.solve(data.double(), tol=1e-10), value_and_gradient(Loss(name), data)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device, torch.bfloat16):
            result, found = specimen.solve(data), value_and_gradient(Loss(name), data)
            assert torch.is_autocast_enabled(device) and torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    slack = 1e-6 * (name in ("grid", "barycentre"))  # their weights are normalised in the data's dtype
    assert result.value.dtype == torch.float32
    assert (result.lower <= exact.upper + slack).all() and (exact.lower <= result.upper + slack).all()
    close(found, expected, 2e-2)


def test_reduced_precision_keeps_float32_products_out_of_the_certifier():
    cost = torch.rand(64, 64)
    usual = tc.EntropicOT(0.05, tol=1e-3, backend="torch")(cost)
    torch.set_float32_matmul_precision("medium")
    try:
        guarded = tc.EntropicOT(0.05, tol=1e-3, backend="torch")(cost)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert guarded.value - guarded.lower < 1e-7 < usual.value - usual.lower


@every_layer
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.slow
def test_half_precision_inputs(name, dtype):
    data = sample(2).to(dtype).requires_grad_()
    result = ZOO[name].solve(data)
    result.value.sum().backward()
    assert result.value.dtype == torch.float32 and data.grad.dtype == dtype and data.grad.isfinite().all()


@every_layer
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes_and_global_state(name, mode):
    data = sample(2).requires_grad_()
    state = torch.random.get_rng_state(), torch.get_num_threads(), torch.get_default_dtype()
    with mode():
        result = ZOO[name].solve(data)
        ZOO[name].build().certify(*ZOO[name].arrange(data), candidate=result)
        assert not torch.is_grad_enabled()
    assert result.value.grad_fn is None and torch.is_grad_enabled()
    assert torch.equal(state[0], torch.random.get_rng_state())
    assert state[1:] == (torch.get_num_threads(), torch.get_default_dtype())


@every_layer
def test_non_contiguous_inputs(name):
    data = rand(4, 3, 6).permute(2, 1, 0)[::2]
    close(value_and_gradient(Loss(name), data), value_and_gradient(Loss(name), data.contiguous()), 1e-9)


@every_layer
def test_copies_and_reprs(name):
    specimen, data = ZOO[name], sample(2)
    layer = specimen.build(tol=1e-6, on_fail="raise")
    result = layer(*specimen.arrange(data))
    for twin in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert repr(twin) == repr(layer) and torch.equal(twin(*specimen.arrange(data)).gap, result.gap)
    assert "tol=1e-06, on_fail='raise'" in repr(layer) and "2 CONVERGED, worst gap=" in repr(result)
    assert torch.equal(pickle.loads(pickle.dumps(result)).gap, result.gap)
    first = pytree.tree_map(lambda field: field[0], result)
    assert type(first) is type(result) and first.gap == result.gap[0]


@pytest.mark.parametrize(
    "kind", [tc.EntropicOT, tc.SinkhornDivergence, tc.ZeroSumGame, tc.FisherMarket, tc.WassersteinBarycentre]
)
def test_tensor_options_are_state(kind):
    learned, fixed = kind(nn.Parameter(torch.tensor(0.3))), kind(torch.tensor(0.1))
    assert (
        len(list(learned.parameters())) == 1 and not list(fixed.parameters()) and not kind(0.1).state_dict()
    )
    fixed.load_state_dict(learned.state_dict())
    buffers = list(fixed.to(torch.float64).buffers())
    assert buffers and all(t == torch.tensor(0.3).double() and t.dtype == torch.float64 for t in buffers)


@pytest.mark.slow
def test_import_is_light():
    loaded = python("import sys, torchcert; print(*sys.modules)").split()
    assert not {"lightning", "numba", "triton", "matplotlib", "scipy"} & set(loaded)
