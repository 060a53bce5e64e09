"""The CPU kernels against the torch path, and under threads, forks and Ctrl-C."""

import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchcert as tc

from ..helpers import ROOT, close, python, rand

LAYERS = {
    "transport": (lambda **o: tc.EntropicOT(0.05, tol=1e-4, **o), "plan"),
    "market": (lambda **o: tc.FisherMarket(0.1, tol=1e-5, **o), "prices"),
    "quantal": (lambda **o: tc.ZeroSumGame(0.1, tol=1e-6, **o), "row"),
    "nash": (lambda **o: tc.ZeroSumGame(tol=3e-3, **o), "value"),
}


def agree(name, backend, *inputs):
    """The kernel itself must do the work: in about the torch path's steps, well before any Newton step."""
    build, field = LAYERS[name]
    fused, plain = (build(backend=b, max_iter=290)(*inputs) for b in (backend, "torch"))
    assert (fused.lower <= plain.upper).all() and (plain.lower <= fused.upper).all()
    assert 0 < fused.iterations.max() <= 2 * plain.iterations.max() + 8
    if getattr(plain, field) is not None:
        close(getattr(fused, field), getattr(plain, field), 2e-2)


@pytest.mark.needs("numba")
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize(
    "shape", [(40, 13, 17), (3, 33, 16), (1, 261, 270)], ids=["many", "few", "shared by the team"]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_numba(name, shape, dtype, two_threads):
    agree(name, "numba", rand(*shape).to(dtype))


@pytest.mark.needs("numba")
def test_numba_without_openmp(two_threads, monkeypatch):
    monkeypatch.setattr("torchcert._kernels.staging.cpu.threads._openmp", lambda: None)
    agree("transport", "numba", torch.rand(3, 260, 260))


@pytest.mark.needs("numba")
def test_concurrent_calls(two_threads):
    layer, costs = tc.EntropicOT(0.02, backend="numba"), [torch.rand(20, 30, 30) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(r.plan, layer(c).plan) for r, c in zip(pool.map(layer, costs), costs))


@pytest.mark.needs("numba")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_forked_data_loaders(two_threads):
    layer, costs = tc.EntropicOT(0.05, backend="numba"), torch.rand(4, 20, 30, 30)
    expected = layer(costs).value
    loader = torch.utils.data.DataLoader(
        costs,
        collate_fn=lambda rows: layer(rows[0]).value,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=120,
    )
    close(torch.stack(list(loader)), expected)


@pytest.mark.needs("numba")
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_streaming(metric, two_threads):
    agree(
        "transport",
        "numba",
        tc.PointCloud(torch.rand(2, 19, 3) / 2, torch.rand(131, 3) / 2, metric, stream=True),
    )


@pytest.mark.parametrize(
    "kernels", ["torch", *(pytest.param(n, marks=pytest.mark.needs(n)) for n in ("numba", "triton"))]
)
@pytest.mark.slow
def test_ctrl_c_interrupts_a_long_solve(kernels, device):
    if kernels == "numba" and device != "cpu":
        pytest.skip("the Numba kernels run on the CPU")
    if kernels == "triton" and device == "cpu":
        pytest.skip("it needs a GPU")
    output = python(f"""
        import os, signal, threading, torch, torchcert as tc
        signal.signal(signal.SIGINT, signal.default_int_handler)
        torch.set_default_device("{device}")
        tc.EntropicOT(1.0, backend="{kernels}")(torch.rand(2, 2, dtype=torch.float64))
        layer = tc.EntropicOT(1e-6, tol=0.0, max_iter=10**9, backend="{kernels}")
        cost = torch.rand(8, 1500, 1500, dtype=torch.float64)
        threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            layer(cost)
        except KeyboardInterrupt:
            print("interrupted")
    """)
    assert output.strip() == "interrupted"


@pytest.mark.needs("numba")
@pytest.mark.slow
def test_a_cached_kernel_is_not_reused_after_its_constants_change(tmp_path):
    shutil.copytree(ROOT / "torchcert", tmp_path / "torchcert", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "probe.py").write_text(
        "import collections, logging, sys, torch\n"
        "from torchcert._kernels.staging.cpu import Workers, launch\n"
        "from torchcert._core.tuning import STALL_STEPS\n"
        "logging.basicConfig(stream=sys.stdout)\n"
        "def body(run, given):\n"
        "    given.out.pointer.store(0, STALL_STEPS)\n"
        "given = collections.namedtuple('Given', 'out')(torch.zeros(1, dtype=torch.int64))\n"
        "launch(body, (given,), Workers(1))\n"
        "print(given.out.item())\n"
    )

    def run():
        *log, found = python(f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import probe").splitlines()
        return int(found), ["compiling" in line for line in log]

    assert (run(), run()) == ((64, [True]), (64, []))
    for path in tmp_path.rglob("kernel-*.o"):
        path.write_bytes(path.read_bytes()[:200])
    assert run() == (64, [True])
    with (tmp_path / "torchcert" / "_core" / "tuning.py").open("a") as source:
        source.write("STALL_STEPS = 7\n")
    assert run() == (7, [True])


def test_kernels_refuse_the_wrong_device():
    with pytest.raises(ValueError, match="runs on cpu tensors"):
        tc._kernels.load("numba", torch.device("cuda"))


@pytest.mark.needs("numba")
@pytest.mark.skipif(sys.platform != "linux", reason="it arranges Linux's address space")
@pytest.mark.slow
def test_a_kernel_reaches_its_constants_in_a_fragmented_address_space():
    """The only free pages are single ones, and those over 2 GiB away."""
    python("""
        import ctypes, torch, torchcert as tc
        from llvmlite import binding
        libc, word, create = ctypes.CDLL(None), ctypes.c_int64, binding.create_mcjit_compiler
        libc.mmap.restype = word

        def fragment(*arguments, **options):
            engine = create(*arguments, **options)
            reserve = lambda size: libc.mmap(None, word(size), 0, 0x4022, -1, word(0))
            wide = reserve(2**33)
            for size in (2**24, 2**18, 2**13):
                while reserve(size) > wide:
                    pass
            for page in range(1, 64, 2):
                libc.munmap(word(wide + 2**33 - 4096 * (page + 1)), word(4096))
            return engine

        binding.create_mcjit_compiler = fragment
        assert tc.ZeroSumGame(0.1, backend="numba")(torch.rand(5, 5, device="cpu")).converged
    """)
