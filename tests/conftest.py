import collections
import contextlib
import gc
import importlib.util
import os

import pytest
import torch

from torchcert import _kernels

os.environ["MPLBACKEND"] = "Agg"
# Workers and child processes inherit it. They share cores, where a thread that spins holds up the others.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
gc.set_threshold(50_000)  # by default, a tenth of the suite's time goes to searching for cycles


@pytest.fixture(autouse=True, params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """Every test runs on each device there is; tensors are made on it by default."""
    torch.manual_seed(0)
    if request.param == "cpu":
        yield "cpu"
    else:
        with torch.device(request.param):
            yield request.param


@pytest.fixture(params=["torch", "auto"])
def backend(request):
    return request.param


@pytest.fixture
def two_threads(device):
    if device != "cpu":
        pytest.skip("the Numba kernels run on the CPU")
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def gpu_kernels(device, monkeypatch):
    """`backend="cuda"` and `"triton"` work, from PTX if there is no GPU."""
    from .simulated import launcher

    if device == "cpu" and not launcher.is_available():
        pytest.skip("it needs the extra triton, gcc, and no real GPU")
    monkeypatch.setattr("torchcert._kernels._retired", set())  # or a failure would pass later tests to torch
    with launcher.compiled_kernels() if device == "cpu" else contextlib.nullcontext():
        yield
        _kernels.load.cache_clear()


@pytest.fixture
def simulated_gpu(host, gpu_kernels):
    from .simulated.device import simulated_device

    with simulated_device():
        yield


@pytest.fixture
def host(device):
    if device != "cpu":
        pytest.skip("the simulated device keeps its data on the CPU")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = collections.Counter()
    for item in items:
        if (mark := item.get_closest_marker("sampled")) and not item.get_closest_marker("slow"):
            if seen[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        if importlib.util.find_spec(mark.args[0]) is None:
            pytest.skip(f"{mark.args[0]} is not installed")
