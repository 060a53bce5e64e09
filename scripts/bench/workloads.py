"""The layer at its defaults, against what it would replace in a model, and against its own plain solve.

These are not races at equal accuracy. A loop stops after its fixed rounds, and proves nothing.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ot
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

import torchcert as tc

from .race import duration


class Pair(NamedTuple):
    title: str
    ours: Callable[[], Any]
    other: Callable[[], Any]


def loops(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    ratios: list[float] = []
    yield from paired_table(_against_loops(8 if quick else 1, backend), device, "a loop", ratios)
    yield ["geometric mean", "", "", f"{statistics.geometric_mean(ratios):.2g}"]


def pairing(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    def pairs() -> Iterator[Pair]:
        for n, dims in [(32, 2)] if quick else [(256, 2), (1024, 64)]:
            cost = torch.cdist(torch.randn(n, dims), torch.rand(n, dims)).square()
            layer, own = tc.EntropicOT(0, backend=backend), cost.to(device)
            yield Pair(
                f"{n} points in {dims} dimensions",
                partial(layer, own),
                partial(linear_sum_assignment, cost.numpy()),
            )

    return paired_table(pairs(), "cpu", "SciPy", [])


def variants(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    return paired_table(_against_plain(4 if quick else 1, backend), device, "our plain solve", [])


def _against_loops(shrink: int, backend: str) -> Iterator[Pair]:
    logits, ones = torch.randn(16384 // shrink, 4, 4), torch.ones(4)
    unit, sharp, blunt = (tc.EntropicOT(reg, backend=backend) for reg in (1.0, 0.05, 0.1))
    mixers = (lambda x: unit(-x, ones, ones).plan), (lambda x: _scaled(x, 20))
    yield Pair(f"{len(logits)} mixing matrices, 20 rounds", *(partial(f, logits) for f in mixers))
    yield Pair("the same with backward", *(_training(f, logits) for f in mixers))

    samples, prototypes = (torch.nn.functional.normalize(torch.randn(n // shrink, 128)) for n in (256, 3000))
    scores, router = samples @ prototypes.T, torch.randn(8192 // shrink, 8)
    yield Pair(
        "prototypes, {} x {}, 3 rounds".format(*scores.shape),
        lambda: sharp(-scores),
        lambda: _scaled(20 * scores, 3),
    )
    yield Pair(
        "expert routing, {} x {}, 10 rounds".format(*router.shape),
        lambda: unit(-router),
        lambda: _scaled(router, 10),
    )

    n = 512 // shrink
    planted = 15 * torch.diag((torch.arange(n) < n // 2).float())
    matches = torch.nn.functional.pad(2 * torch.randn(2, n, n) + planted, (0, 1, 0, 1), value=2.3)
    weights = torch.cat([torch.ones(n), torch.tensor([n])])
    matchers = (lambda x: unit(-x, weights, weights).log_plan), (lambda x: _log_scaled(x, weights.log(), 100))
    yield Pair(f"{n} keypoints with backward, 100 rounds", *(_training(f, matches) for f in matchers))

    cost, uniform = torch.rand(16, 16), np.full(16, 1 / 16)
    array = cost.cpu().numpy()
    yield Pair(
        "one 16 x 16 call, POT",
        lambda: blunt(cost),
        lambda: ot.sinkhorn(uniform, uniform, array, 0.1, stopThr=1e-4),
    )


def _against_plain(shrink: int, backend: str) -> Iterator[Pair]:
    def solve(*given: Tensor, **options: Any) -> Callable[[], Any]:
        layer = tc.EntropicOT(0.05, backend=backend, **options)
        return lambda: layer(*given)

    cost, small = torch.rand(32 // shrink, 128, 128), torch.rand(2048 // shrink, 8, 8)
    outside = torch.ones(128, 128).triu(26).bool()
    for fill in (math.inf, 1e9):
        yield Pair(
            f"{len(cost)} x 128, a band of {fill:g}",
            solve(cost.masked_fill(outside | outside.T, fill)),
            solve(cost),
        )
    yield Pair(
        f"{len(small)} x 8, no diagonal", solve(small + torch.diag(torch.full((8,), math.inf))), solve(small)
    )
    for name, value in (("unbalanced", 1.0), ("mass", 0.7)):
        yield Pair(f"{len(cost)} x 128, `{name}={value!r}`", solve(cost, **{name: value}), solve(cost))
    words, (a, b) = torch.randn(2000 // shrink, 50), torch.zeros(2, 64, 2000 // shrink)
    distances, a[:, :40], b[:, 40:72] = torch.cdist(words, words), 1 / 40, 1 / 32
    yield Pair(
        f"64 sparse histograms on {len(words)} words, against their slices",
        solve(distances, a, b),
        solve(distances[:40, 40:72], a[:, :40], b[:, 40:72]),
    )


def _scaled(logits: Tensor, rounds: int) -> Tensor:
    matrix = logits.exp()
    for dim in (-2, -1) * rounds:
        matrix = matrix / matrix.sum(dim, keepdim=True)
    return matrix


def _log_scaled(logits: Tensor, log_weights: Tensor, rounds: int) -> Tensor:
    columns = torch.zeros_like(logits[:, :1])
    for _ in range(rounds):
        rows = log_weights[:, None] - (logits + columns).logsumexp(2, keepdim=True)
        columns = log_weights - (logits + rows).logsumexp(1, keepdim=True)
    return logits + rows + columns


def _training(forward: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[], None]:
    slope = torch.randn_like(x)
    return lambda: (forward(x.detach().requires_grad_()) * slope).sum().backward()


def paired_table(pairs: Iterator[Pair], device: str, other: str, ratios: list[float]) -> Iterator[list[str]]:
    torch.manual_seed(0)
    yield ["workload", "torchcert", other, "its time / ours"]
    with torch.device(device):  # it slows every torch call, so nothing is timed in here
        made = list(pairs)
    for pair in made:
        ours, theirs = _best_times(pair)
        ratios.append(theirs / ours)
        yield [pair.title, duration(ours), duration(theirs), f"{theirs / ours:.2g}"]


def _best_times(pair: Pair) -> list[float]:
    """Turn by turn, so that each finds the caches as a model would leave them."""
    pair.ours()
    times, end = ([], []), time.perf_counter() + 3
    while len(times[0]) < 3 or time.perf_counter() < end:
        for run, own in zip(pair[1:], times):
            start = time.perf_counter()
            run()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            own.append(time.perf_counter() - start)
    return [min(own) for own in times]
