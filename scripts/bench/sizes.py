"""Exact and sparse transport: against POT, at large sizes, and across two ranks."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import ot
import scipy.sparse
import torch
import torch.distributed as dist
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import normalize

import torchcert as tc

from .clouds import least_times
from .models import with_mean
from .race import duration
from .resources import fresh_process
from .workloads import Pair

_SCRIPTS = Path(__file__).parents[1]


def vertices(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """The values agree to 1e-6, which POT's own tolerance sets."""
    layer, shrink = tc.EntropicOT(0, backend=backend, on_fail="raise"), 4 if quick else 1

    def against_emd(title: str, given: object, matrix: object, a: Tensor, b: Tensor) -> Pair:
        theirs = partial(ot.emd2, a.cpu().numpy(), b.cpu().numpy(), matrix, numItermax=10**9)
        assert abs(float(layer(given, a, b).value) / theirs() - 1) < 1e-6, title
        return Pair(title, partial(layer, given, a, b), theirs)

    def pairs() -> Iterator[Pair]:
        for title, n, m, dims, power in (
            ("10 x 4,000", 10, 4000, 2, 2),
            ("4,000 x 10", 4000, 10, 2, 2),
            ("400 x 500 on a line, fourth power", 400, 500, 1, 4),
            ("400 x 500 in a plane, fourth power", 400, 500, 2, 4),
        ):
            cost = torch.cdist(*(torch.randn(max(10, k // shrink), dims).double() for k in (n, m))) ** power
            yield against_emd(title, cost, cost.cpu().numpy(), *map(_weights, cost.shape))
        grid, a, b = images(48 // shrink)
        a = a.detach()
        points = torch.cartesian_prod(*[torch.linspace(0, 1, grid.shape[0]).double()] * 2).cpu().numpy()
        yield against_emd("48 x 48 images", grid, ot.dist(points), a, b)
        matrix, uniform = (
            neighbours(2000 // shrink, 20),
            torch.ones(2000 // shrink).double() / (2000 // shrink),
        )
        yield against_emd("20 neighbours of 2,000 points", tc.SparseCost(matrix), matrix, uniform, uniform)
        x, y = torch.randn(5000 // shrink, 1).double(), torch.rand(5000 // shrink + 7, 1).double()
        yield Pair(
            "5,000 points on a line",
            partial(layer, tc.PointCloud(x, y)),
            partial(ot.wasserstein_1d, x, y, p=2),
        )

    return with_mean(pairs(), device, "POT")


def scale(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """Each in a fresh process, with the gradient of the value. The memory is beyond a tiny solve's."""
    yield ["problem", "size", "time", "peak memory"]
    for title, problem, reg, sizes in (
        ("exact, a square against a Gaussian", "clouds", 0, (50_000, 500_000)),
        ("exact, images of this side", "images", 0, (128, 405)),
        ("exact, 10 neighbours a row", "listed", 0, (100_000, 1_000_000)),
        ("entropic, 10 neighbours a row", "listed", 1, (100_000, 1_000_000)),
    ):
        for size in sizes:
            seconds, peak = fresh_process(
                f"""
                import sys
                sys.path.insert(0, {str(_SCRIPTS)!r})
                from bench import sizes
                torch.manual_seed(0)
                torch.set_default_device("{device}")
                layer = tc.EntropicOT({reg}, backend="{backend}", on_fail="raise")
                for size in {300 if size > 1000 else 20}, {size // 100 + 20 if quick else size}:
                    before = memory()
                    inputs, start = sizes.{problem}(size), time.perf_counter()
                    layer(*inputs).value.backward()
                print(time.perf_counter() - start, memory() - before)
                """
            )
            yield [title, f"{size:,}", duration(seconds), f"{peak / 2**20:,.0f} MiB"]


def ranks(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """Two gloo processes with a thread each, on the CPU."""
    yield ["256 samples a rank", "torchcert", "three rounds", "ours / that"]
    context = torch.multiprocessing.get_context("spawn")
    queue = context.SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_prototypes, (folder, queue, (30,) if quick else (30, 300, 3000)), 2)
    while not queue.empty():
        count, ours, theirs = queue.get()
        yield [f"{count:,} prototypes", duration(ours), duration(theirs), f"{ours / theirs:.1f}"]


def clouds(n: int) -> tuple[tc.PointCloud]:
    return (tc.PointCloud(torch.rand(n, 2, requires_grad=True), torch.randn(n, 2), stream=True),)


def images(side: int) -> tuple[tc.Grid, Tensor, Tensor]:
    """Each has four blobs on a faint background."""
    points = torch.cartesian_prod(*[torch.linspace(0, 1, side).double()] * 2)
    a, b = (0.01 + (-20 * torch.cdist(points, torch.rand(4, 2).double()) ** 2).exp().sum(1) for _ in range(2))
    return tc.Grid((side, side)), (a / a.sum()).requires_grad_(), b / b.sum()


def listed(n: int) -> tuple[tc.SparseCost]:
    matrix = neighbours(n, 10)
    values = torch.tensor(matrix.data, requires_grad=True)
    return (
        tc.SparseCost(
            torch.sparse_coo_tensor(np.stack(matrix.coords), values, (n, n), check_invariants=False)
        ),
    )


def neighbours(n: int, count: int) -> scipy.sparse.coo_array:
    """Points in a plane and their noisy copies, at unit density. A point's own copy is always among them."""
    rng, own = np.random.default_rng(0), np.arange(n)
    x = rng.random((n, 2)) * n**0.5
    y = x + rng.normal(size=(n, 2))
    columns = KDTree(y).query(x, count)[1]
    columns[:, -1] = np.where((columns == own[:, None]).any(1), columns[:, -1], own)
    costs = np.square(x[:, None] - y[columns]).sum(-1)
    return scipy.sparse.coo_array((costs.ravel(), (own.repeat(count), columns.ravel())), (n, n))


def _weights(n: int) -> Tensor:
    weights = 0.3 + torch.rand(n).double()
    return weights / weights.sum()


def _prototypes(rank: int, folder: str, queue: object, counts: tuple[int, ...]) -> None:
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    layer, centres = tc.EntropicOT(0.05, on_fail="raise"), torch.randn(10, 32)
    for count in counts:
        x, y = (normalize(centres[torch.arange(k) % 10] + torch.randn(k, 32)) for k in (512, count))
        scores = x.chunk(2)[rank] @ y.T

        def ours(scores: Tensor = scores) -> Tensor:
            return 512 * layer(-scores, group=dist.group.WORLD).plan

        ours()
        times = least_times([ours, partial(_three_rounds, scores)], 60)
        if rank == 0:
            queue.put((count, *times))  # type: ignore[attr-defined]
    dist.destroy_process_group()


def _three_rounds(scores: Tensor) -> Tensor:
    codes = (scores / 0.05).exp()
    dist.all_reduce(total := codes.sum())
    codes /= total
    for _ in range(3):
        dist.all_reduce(sums := codes.sum(0, keepdim=True))
        codes /= sums * codes.shape[1]
        codes /= codes.sum(1, keepdim=True) * 512
    return 512 * codes
