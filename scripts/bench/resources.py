"""What a solve costs the machine: bandwidth, growth, the time of a first or small call, and operations."""

import os
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchcert as tc

from . import equilibria, inputs
from .race import Solver, duration, fastest

Rows = Iterator[list[str]]


def bandwidth(device: str, quick: bool, backend: str) -> Rows:
    """Counts one read of the matrix per step, against the time of the whole call."""
    yield ["case", "matrix", "steps", "sweep rate", "share of memory bandwidth"]
    block = torch.ones(2**22 if quick else 2**27, device=device)
    peak = block.nbytes / fastest(Solver("", lambda _: block.sum()), 0, 1.0)
    yield ["reading a large array", f"{block.nbytes / 2**20:.0f} MiB", "", f"{peak / 1e9:.1f} GB/s", "100%"]
    transport, game = (
        tc.EntropicOT(1e-3, tol=1e-4, backend=backend),
        tc.ZeroSumGame(tol=1e-4, backend=backend),
    )
    cases = [
        (f"photos 1 x {n}, reg 0.001", transport, inputs.photos(1, n).cost)
        for n in ((64,) if quick else (1024, 4096))
    ]
    cases.append(("Nash 1 x 1000", game, equilibria.gaussian(1, 20 if quick else 1000)))
    for title, layer, array in cases:
        matrix = torch.tensor(array, dtype=torch.float32, device=device)
        steps = int(layer(matrix).iterations)
        rate = steps * matrix.nbytes / fastest(Solver("", lambda _, f=layer, x=matrix: f(x)), 0, 2.0)
        yield [
            title,
            f"{matrix.nbytes / 2**20:.0f} MiB",
            str(steps),
            f"{rate / 1e9:.1f} GB/s",
            f"{rate / peak:.0%}",
        ]


def growth(device: str, quick: bool, backend: str) -> Rows:
    yield ["forward and backward, reg 0.01", "time", "peak memory", "over the cost tensor"]
    for size, n in [(2, 64)] if quick else [(16, 512), (160, 512), (16, 1619)]:
        seconds, peak = fresh_process(
            f"""
            def step(size, n):
                cost = torch.rand(size, n, n, device="{device}").requires_grad_()
                start = time.perf_counter()
                plan = tc.EntropicOT(1e-2, tol=1e-4, backend="{backend}")(cost).plan
                plan.square().sum().backward()
                return time.perf_counter() - start
            step(2, 300)
            before = memory()
            print(min(step({size}, {n}) for _ in range(3)), memory() - before)
        """,
            MALLOC_MMAP_THRESHOLD_="4000000",
        )
        yield [
            f"{size} x {n}",
            duration(seconds),
            f"{peak / 2**20:.0f} MiB",
            f"{peak / (4 * size * n * n):.1f}",
        ]


def first_call(device: str, quick: bool, backend: str) -> Rows:
    yield ["first call in a process", "compiling", "from the cache"]
    calls = ["EntropicOT(0.05)", "EntropicOT(0)", "ZeroSumGame()", "FisherMarket()"]
    for call in calls[: 1 if quick else None]:
        code = f"""
            matrix, start = torch.rand(16, 16, device="{device}"), time.perf_counter()
            layer = tc.{call}
            layer.backend = "{backend}"
            layer(matrix)
            print(time.perf_counter() - start)
        """
        with tempfile.TemporaryDirectory() as cache:
            times = [fresh_process(code, NUMBA_CACHE_DIR=cache, TRITON_CACHE_DIR=cache)[0] for _ in range(2)]
        yield [f"`{call}`", *map(duration, times)]


def small_calls(device: str, quick: bool, backend: str) -> Rows:
    yield ["a forward call on one 8 x 8 matrix", "time"]
    matrix = torch.rand(8, 8, generator=torch.Generator().manual_seed(0)).to(device)
    layers = {
        "`EntropicOT(0.05)`": tc.EntropicOT(0.05),
        "`ZeroSumGame()`": tc.ZeroSumGame(),
        "`EntropicOT(0)`": tc.EntropicOT(0),
        "`FisherMarket()`": tc.FisherMarket(),
        "`ConvexLayer`, a quadratic": tc.ConvexLayer(lambda x, a: (x @ a).square().sum(-1), tc.Simplex(8)),
    }
    for title, layer in layers.items():
        layer.backend = backend
        layer(matrix)
        yield [title, duration(fastest(Solver("", lambda _, f=layer: f(matrix)), 0, 0.01 if quick else 0.5))]


class _Counter(TorchDispatchMode):
    operations = synchronisations = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        self.operations += not func.is_view
        self.synchronisations += func.__name__.startswith(("_local_scalar_dense", "nonzero"))
        return func(*args, **(kwargs or {}))


def operations(device: str, quick: bool, backend: str) -> Rows:
    """The difference between a solve of 128 steps and one of 256, on the torch path. It takes no pivots."""
    yield ["torch path, per step with its share of the checks", "operations", "host synchronisations"]
    matrix = torch.rand(2, 260, 260, generator=torch.Generator().manual_seed(0), dtype=torch.float64).to(
        device
    )
    for title, kind, strength in (
        ("transport", tc.EntropicOT, 2e-4),
        ("quantal response", tc.ZeroSumGame, 1e-3),
        ("Nash", tc.ZeroSumGame, 0),
    ):
        counts, listed, tolist = [], [], torch.Tensor.tolist
        torch.Tensor.tolist = lambda t, seen=listed, read=tolist: (
            seen.append(0) or read(t)
        )  # it bypasses dispatch
        try:
            for steps in (128, 256):
                listed.clear()
                with _Counter() as counter:
                    kind(strength, tol=0.0, max_iter=steps, backend="torch", on_fail="ignore")(matrix)
                counts.append((counter.operations, counter.synchronisations + len(listed)))
        finally:
            torch.Tensor.tolist = tolist
        yield [title, *(f"{(long - short) / 128:.{digits}f}" for short, long, digits in zip(*counts, (0, 2)))]


def fresh_process(code: str, **environment: str) -> list[float]:
    """The numbers on the last line that the code prints. Some peers print as they are imported."""
    header = """
        import time, torch, torchcert as tc
        def memory():
            if torch.cuda.is_initialized():
                return torch.cuda.max_memory_allocated()
            return 1024 * int(next(l for l in open("/proc/self/status") if "VmHWM" in l).split()[1])
    """
    command = [sys.executable, "-c", textwrap.dedent(header) + textwrap.dedent(code)]
    printed = subprocess.check_output(command, env=os.environ | environment)
    return [float(word) for word in printed.splitlines()[-1].split()]
