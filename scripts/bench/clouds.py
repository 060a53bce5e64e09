"""Large streamed clouds: wide embeddings, and shapes in three dimensions."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchcert as tc

from .race import duration
from .resources import fresh_process

_BLUR = 0.03
_REG = 2 * _BLUR**2
"""GeomLoss halves the squared distance."""


def embeddings(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """A step's time is the difference between two searches, one with 16 steps more."""
    yield [
        "points, metric",
        "a step",
        "tiled `(x @ y.T).exp()`",
        "step / that",
        "a divergence with its gradient",
    ]
    for n, dims in [(300, 16)] if quick else [(10_000, 64), (4_000, 512)]:
        x, y = (_mixture(n, dims, seed).to(device) for seed in range(2))
        for metric in ("sqeuclidean", "euclidean", "cosine"):
            cloud, runs = tc.PointCloud(x, y, metric, stream=True), []
            for steps in (2, 18):
                layer = tc.EntropicOT(0.02, tol=2e-5, max_iter=steps, backend=backend, on_fail="ignore")
                assert layer(cloud).iterations == steps
                runs.append(partial(layer, cloud))
            short, long, *plain = least_times(
                [*runs, *(partial(_tiled, x, y, rows) for rows in (64, 256, 1024))]
            )
            step, layer = (
                (long - short) / 16,
                tc.SinkhornDivergence(0.05, metric=metric, stream=True, backend=backend),
            )
            whole = least_times([partial(_gradient, layer, x, y)], 1)[0]
            yield [
                f"{n:,} x {dims}, {metric}",
                duration(step),
                duration(min(plain)),
                f"{step / min(plain):.1f}",
                duration(whole),
            ]


def shapes(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """A divergence with its gradient. The errors are against our float64 solve, certified to 1e-8."""
    from geomloss import SamplesLoss

    yield ["solver", "time", "error in the value", "in the gradient", "its time / ours"]
    x, y = (points.to(device) for points in _sphere_and_cube(500 if quick else 10_000))
    layer = partial(tc.SinkhornDivergence, _REG, stream=True, backend=backend, on_fail="raise")
    value, gradient = _gradient(layer(tol=1e-8), x.double(), y.double())
    solvers: dict[str, Any] = {"torchcert": layer()}
    for scaling in (0.5, 0.9):
        peer = SamplesLoss("sinkhorn", blur=_BLUR, scaling=scaling, backend="multiscale")
        solvers[f"GeomLoss multiscale on KeOps, `scaling={scaling}`"] = lambda x, y, peer=peer: 2 * peer(x, y)
    found = [_gradient(solver, x, y) for solver in solvers.values()]
    times = least_times([partial(_gradient, solver, x, y) for solver in solvers.values()], 2)
    for name, own, seconds in zip(solvers, found, times):
        errors = abs(own[0] / value - 1), (own[1] - gradient).norm() / gradient.norm()
        yield [name, duration(seconds), *(f"{error:.0e}" for error in errors), f"{seconds / times[0]:.2g}"]


def largest(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    yield ["the same divergence", "time", "steps", "peak memory"]
    n = 1000 if quick else 100_000
    seconds, steps, peak = fresh_process(
        f"""
        def run(n):
            x = torch.nn.functional.normalize(torch.randn(n, 3, device="{device}"), dim=-1) / 2 + 0.5
            y, start = torch.rand_like(x), time.perf_counter()
            layer = tc.SinkhornDivergence({_REG}, stream=True, backend="{backend}", on_fail="raise")
            result = layer(x.requires_grad_(), y)
            result.value.backward()
            return time.perf_counter() - start, int(result.iterations)
        torch.manual_seed(0)
        run(300)
        before = memory()
        print(*run({n}), memory() - before)
        """
    )
    yield [f"{n:,} points", duration(seconds), f"{steps:.0f}", f"{peak / 2**20:.0f} MiB"]


def _sphere_and_cube(n: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    sphere = torch.nn.functional.normalize(torch.randn(n, 3, generator=generator), dim=-1)
    return sphere / 2 + 0.5, torch.rand(n, 3, generator=generator)


def _mixture(n: int, dims: int, seed: int) -> Tensor:
    """Unit vectors around 20 centres, whose shares depend on the seed."""
    centres = torch.randn(20, dims, generator=torch.Generator().manual_seed(99))
    generator = torch.Generator().manual_seed(seed)
    labels = torch.multinomial(0.5 + torch.rand(20, generator=generator), n, True, generator=generator)
    return torch.nn.functional.normalize(centres[labels] + torch.randn(n, dims, generator=generator), dim=-1)


def _tiled(x: Tensor, y: Tensor, rows: int) -> None:
    for band in x.split(rows):
        (band @ y.T).exp()


def _gradient(loss: Callable, x: Tensor, y: Tensor) -> tuple[float, Tensor]:
    value = loss(x := x.clone().requires_grad_(), y)
    value = getattr(value, "value", value)
    return value.item(), torch.autograd.grad(value, x)[0]


def least_times(runs: list[Callable[[], Any]], rounds: int = 3) -> list[float]:
    """Turn by turn, since the machine's speed drifts."""

    def once(run: Callable[[], Any]) -> float:
        start = time.perf_counter()
        run()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - start

    return [min(own) for own in zip(*([once(run) for run in runs] for _ in range(rounds)))]
