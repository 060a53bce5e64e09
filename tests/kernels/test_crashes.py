"""What could take the process down or hang it. Most run in a process of their own."""

import importlib
import os
import warnings

import pytest
import torch

import torchcert as tc
from torchcert import _kernels

from ..helpers import python, rand

pytest.importorskip("numba")
launch, loader = (
    importlib.import_module(f"torchcert._kernels.staging.cpu.{name}") for name in ("launch", "loader")
)


@pytest.mark.slow
def test_a_cotangent_without_memory_reaches_no_kernel():
    """The second derivative of `abs` is a tensor of zeros that has no storage."""
    python("""
        import torch, torchcert as tc
        for layer, field in ((tc.EntropicOT(0.1), "plan"), (tc.ZeroSumGame(0.1), "row")):
            given = torch.rand(9, 11, requires_grad=True)
            shift = torch.rand((), requires_grad=True)
            loss = (getattr(layer(given), field) - shift).abs().sum()
            torch.autograd.grad(loss, shift, create_graph=True)[0].backward()
            assert not given.grad.any()
    """)


def test_a_tensor_whose_memory_has_been_freed_is_refused(host):
    freed = torch.rand(6, 7)
    freed.untyped_storage().resize_(0)
    for tensor in (freed, torch.rand(6, 7)._neg_view(), torch.empty(6, 7, device="meta")):
        with pytest.raises(TypeError, match="cannot read"):
            launch._address(tensor)


@pytest.mark.slow
def test_threads_agree_though_one_flushes_denormals():
    python("""
        import faulthandler, torch, torchcert as tc
        torch.set_num_threads(2)
        cost, b = torch.rand(320, 320).double(), torch.full((320,), 1 / 300).double()
        b[:20] = 1e-310
        before = tc.EntropicOT(0.1)(cost, None, b)
        torch.set_flush_denormal(True)
        faulthandler.dump_traceback_later(60, exit=True)
        after = tc.EntropicOT(0.1)(cost, None, b)
        assert after.converged and after.lower <= before.upper and before.lower <= after.upper
        assert torch.tensor(1e-300).double() == 0 and torch.tensor([1e-30]) * 1e-10 == 0  # the mode is back
    """)


@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt(tmp_path):
    code = """
        import torch, torchcert as tc
        assert tc.Assignment()(torch.rand(5, 6)).converged
        assert tc.EntropicOT(0)(tc.PointCloud(*torch.rand(2, 5, 1))).converged
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    python(code, env=environment)
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert {path.suffix for path in files} == {".o", ".nbi", ".nbc"}  # of both compilers
    for k, path in enumerate(files):
        content = path.read_bytes()
        middle = len(content) // 2
        path.write_bytes(content[:middle] + (bytes(64) + content[middle + 64 :]) * (k % 2 == 0))
    python(code, env=environment)


@pytest.mark.slow
def test_ctrl_c_is_heard_during_a_pass_over_a_huge_cloud():
    python("""
        import _thread, faulthandler, signal, threading, torch, torchcert as tc
        signal.signal(signal.SIGINT, signal.default_int_handler)
        points, layer = torch.rand(2, 500_000, 2), tc.EntropicOT(0.5)
        layer(tc.PointCloud(*points[:, :50], stream=True), init=torch.zeros(50))
        threading.Timer(2, _thread.interrupt_main).start()
        faulthandler.dump_traceback_later(60, exit=True)  # one whole pass takes minutes
        try:
            layer(tc.PointCloud(*points), init=torch.zeros(500_000))
        except KeyboardInterrupt:
            raise SystemExit(0)
        raise SystemExit(1)
    """)


def test_code_that_aborts_the_loader_costs_only_a_child_process(monkeypatch):
    monkeypatch.setattr(loader, "_IS_TESTED", False)
    with pytest.raises(RuntimeError):
        loader.require_loadable(b"no object code")


@pytest.mark.slow
def test_a_kernel_that_fails_to_load_costs_one_warning(monkeypatch, host):
    def refuse(*_):
        raise RuntimeError("Relocation overflow")

    monkeypatch.setattr(_kernels, "_retired", set())
    monkeypatch.setattr(launch, "load_or_compile", refuse)
    monkeypatch.setattr(launch, "_code", launch._code.__wrapped__)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for layer in (tc.EntropicOT(0.1), tc.ZeroSumGame(0.1), tc.FisherMarket(0.1)):
                result = layer(given := rand(3, 4, grad=True))
                result.value.backward()
                assert result.converged and given.grad.any()
    finally:
        monkeypatch.undo()
        _kernels.load.cache_clear()
    assert [own.category for own in caught] == [RuntimeWarning] and "failed to load" in str(caught[0].message)
