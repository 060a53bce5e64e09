"""Steps and certifiers on fake CUDA tensors, which reject mixed devices and any read by the host."""

import dataclasses

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchcert as tc
from torchcert._solve.certified import Certified

from .helpers import rand
from .zoo import ZOO


class IndexOnMeta(TorchFunctionMode):
    """A CPU build of torch cannot index even a fake CUDA tensor, so those few calls go by way of meta."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ not in ("__getitem__", "__setitem__", "__invert__", "copy_", "contiguous"):
            return func(*args, **(kwargs or {}))
        assert all(t.is_cuda for t in tree_leaves(args) if isinstance(t, torch.Tensor))
        result = func(*tree_map_only(torch.Tensor, lambda t: t.to("meta"), args))
        return (
            None
            if result is None
            else torch.empty_strided(result.shape, result.stride(), dtype=result.dtype, device="cuda:0")
        )


def on_fake_cuda(node, mode):
    if isinstance(node, torch.Tensor):
        with mode:
            return torch.empty(node.shape, dtype=node.dtype, device="cuda:0")
    if isinstance(node, tuple):
        children = [on_fake_cuda(child, mode) for child in node]
        return type(node)(*children) if hasattr(node, "_fields") else tuple(children)
    if dataclasses.is_dataclass(node) or hasattr(node, "take_instances"):
        twin = object.__new__(type(node))
        vars(twin).update({name: on_fake_cuda(child, mode) for name, child in vars(node).items()})
        return twin
    return node


@pytest.mark.parametrize("method", ["taa", "gem"])
@pytest.mark.parametrize("name", [name for name in ZOO if name not in ("convex", "divergence")])
@pytest.mark.sampled(3)
def test_a_step_and_a_certificate_stay_on_the_device(name, method, monkeypatch):
    problems, run_route = [], Certified._run_route
    monkeypatch.setattr(
        Certified,
        "_run_route",
        lambda op, x, route, log: problems.append(op.problem(x, route)) or run_route(op, x, route, log),
    )
    ZOO[name].solve(rand(2, 3, 4).float(), backend="torch", method=method, tol=1e-2)
    attempt, mode = problems[0].first_attempt(), FakeTensorMode()
    with torch.no_grad():
        problem, attempt, search = on_fake_cuda((problems[0], attempt, problems[0].search(attempt)), mode)
        with mode, IndexOnMeta():
            search.step()
            certificate = problem.certify(attempt)
    assert (
        search.state.dual.is_cuda and certificate.lower.is_cuda and certificate.upper.dtype == torch.float64
    )


def test_kernels_refuse_the_wrong_device():
    with pytest.raises(ValueError, match="runs on cpu tensors"):
        tc._kernels.load("numba", torch.device("cuda"))
