"""The layers on what training produces, against the loops and the SciPy calls that they would replace."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import ot
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize

import torchcert as tc

from .workloads import Pair, paired_table


def models(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    return with_mean(_in_models(4 if quick else 1, backend), device, "a loop")


def assignment(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    def pairs() -> Iterator[Pair]:
        layer, shrink = tc.Assignment(backend=backend), 8 if quick else 1
        for images, queries, most in (16, 100, 24), (8, 900 // shrink, 60):
            counts, centres = torch.randint(most + 1, (images, 1)), torch.rand(images, queries + most, 4)
            cost = 5 * torch.cdist(*centres.split([queries, most], 1), p=1) - torch.rand(images, queries, 1)
            ragged = [own[:, :count] for own, count in zip(cost.cpu().numpy(), counts[:, 0].tolist())]
            title = f"detection, {images} images, {queries} queries, up to {most} boxes"
            yield Pair(
                title, partial(layer, cost, col_mask=torch.arange(most) < counts), partial(_by_scipy, ragged)
            )
        for size, n, dims in (1, 64, 64), (1, 512 // shrink, 2), (1024 // shrink, 16, 2):
            cost = torch.cdist(torch.randn(size, n, dims), torch.rand(size, n, dims)).square()
            title = f"{size} x {n} points in {dims} dimensions"
            yield Pair(title, partial(layer, cost), partial(_by_scipy, [*cost.cpu().numpy()]))

    return with_mean(pairs(), device, "SciPy")


def repeated(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """Each layer on one 16 x 16 matrix, against the same call of POT."""

    def pairs() -> Iterator[Pair]:
        matrix, uniform = torch.rand(16, 16), np.full(16, 1 / 16)
        sinkhorn = partial(ot.sinkhorn, uniform, uniform, matrix.cpu().numpy(), 0.1, stopThr=1e-4)
        for layer in tc.EntropicOT(0.1), tc.ZeroSumGame(0.1), tc.ZeroSumGame(), tc.Assignment():
            title, layer.backend = f"`{layer}`", backend
            yield Pair(title, partial(layer, matrix), sinkhorn)

    return paired_table(pairs(), device, "POT at reg 0.1", [])


def with_mean(pairs: Iterator[Pair], device: str, other: str) -> Iterator[list[str]]:
    ratios: list[float] = []
    yield from paired_table(pairs, device, other, ratios)
    yield ["geometric mean", "", "", f"{statistics.geometric_mean(ratios):.2g}"]


def _by_scipy(costs: list[np.ndarray]) -> list:
    return [linear_sum_assignment(cost) for cost in costs]


def _in_models(shrink: int, backend: str) -> Iterator[Pair]:
    unit = partial(tc.EntropicOT, 1.0, backend=backend)
    for title, gain in ("early in training", 0.1), ("late in training", 4.0):
        yield _attention(f"padded attention, {title}", unit(), 32 // shrink, gain, by_costs=False)
    yield _attention("attention padded by -1e9", unit(), 32 // shrink, 0.25, by_costs=True)
    for title, spread, diagonal in ("near the identity", 0.5, 8.0), ("sharp", 16.0, 0.0):
        logits, layer, ones = (
            spread * torch.randn(1024 // shrink, 4, 4) + diagonal * torch.eye(4),
            unit(),
            torch.ones(4),
        )
        mixers = (
            partial(_plan, layer, a=ones, b=ones),
            lambda own: _scaled(own.float().softmax(-1) + 1e-6, 20),
        )
        yield _trained(
            f"4 x 4 mixing matrices, {title}", logits.bfloat16(), torch.randn_like(logits), *mixers
        )
    for count in 30, 3000 // shrink:
        topics, layer = torch.randn(12, 32), tc.EntropicOT(0.05, backend=backend)
        samples, prototypes = (
            normalize(topics[torch.randint(12, (n,))] + torch.randn(n, 32)) for n in (256, count)
        )
        scores = samples @ prototypes.T
        yield Pair(
            f"256 samples, {count} prototypes",
            lambda own=scores, layer=layer: 256 * _plan(layer, own),
            lambda own=scores: _scaled_in_place((20 * own).exp_(), 3),
        )
    router = 0.7 * torch.randn(2048 // shrink, 16)
    yield Pair(f"{len(router)} tokens, 16 experts", partial(_plan, unit(), router), partial(_route, router))
    cloud = torch.rand(128 // shrink, 2)
    yield _divergence("divergence of a minibatch", *torch.rand(2, len(cloud), 64), 0.5, backend)
    yield _divergence(
        "divergence of nearly equal clouds", cloud + torch.randn_like(cloud) / 1000, cloud, 0.05, backend
    )
    payoff, game = torch.randn(128 // shrink, 6, 6), tc.ZeroSumGame(0.02, backend=backend)
    yield _trained(
        "quantal response at 0.02",
        payoff,
        torch.randn(len(payoff), 6),
        lambda own: game(own).row,
        _damped_replies,
    )


def _plan(layer: tc.EntropicOT, scores: Tensor, **options: Tensor) -> Tensor:
    return layer(-scores, **options).plan


def _trained(title: str, given: Tensor, seed: Tensor, ours: Callable, other: Callable) -> Pair:
    leaf = given.clone().requires_grad_()
    return Pair(
        f"{title}, with backward",
        *(lambda run=run: torch.autograd.grad(run(leaf), leaf, seed) for run in (ours, other)),
    )


def _scaled(kernel: Tensor, rounds: int) -> Tensor:
    for dim in (-2, -1) * rounds:
        kernel = kernel / kernel.sum(dim, keepdim=True)
    return kernel


def _scaled_in_place(kernel: Tensor, rounds: int) -> Tensor:
    for dim in (-2, -1) * rounds:
        kernel /= kernel.sum(dim, keepdim=True) * kernel.shape[-1 - (dim == -1)]
    return kernel * len(kernel)


def _attention(title: str, layer: tc.EntropicOT, size: int, gain: float, *, by_costs: bool) -> Pair:
    """Two heads over up to 40 tokens, against five normalisations in logarithms."""
    queries, keys, values, slopes = torch.randn(4, size, 2, 40, 16)
    live, ones = torch.arange(40) < torch.randint(24, 41, (size, 1, 1)), torch.ones(40)
    padding = ~(live[..., None] & live[..., None, :])

    def ours(scores: Tensor) -> Tensor:
        if by_costs:
            return _plan(layer, scores.masked_fill(padding, -1e9), a=ones, b=ones)
        return _plan(layer, scores, row_mask=live, col_mask=live)

    def other(scores: Tensor) -> Tensor:
        for turn in range(5):
            scores = scores.masked_fill(padding, -1e9).log_softmax(-1 - turn % 2)
        return scores.masked_fill(padding, -1e9).exp()

    alike = (slopes.mean(2, keepdim=True) + slopes / 40) * live[..., None]  # as after pooling
    return _trained(title, gain * queries @ keys.mT, alike @ values.mT, ours, other)


def _route(logits: Tensor) -> Tensor:
    """Until the experts' factors settle."""
    kernel, experts, change = logits.exp(), torch.ones_like(logits[0]), 1.0
    while change > 1e-4:
        tokens = 1 / (len(kernel) * (kernel @ experts))
        before, experts = experts, 1 / (len(experts) * (tokens @ kernel))
        change = float((experts - before).abs().mean())
    return tokens[:, None] * kernel * experts


def _divergence(title: str, x: Tensor, y: Tensor, blur: float, backend: str) -> Pair:
    from geomloss import SamplesLoss

    layer, loss = (
        tc.SinkhornDivergence(2 * blur**2, backend=backend),
        SamplesLoss(blur=blur, backend="tensorized"),
    )
    return _trained(
        f"{title} (GeomLoss)",
        x,
        torch.ones(()),
        lambda own: layer(own, y).value / 2,
        lambda own: loss(own, y),
    )


def _damped_replies(payoff: Tensor) -> Tensor:
    """100 steps in the logits, at a rate that is safe."""
    gains = payoff / 0.02
    rate, row, col = (
        4 / (4 + gains.detach().flatten(1).abs().amax(1, keepdim=True) ** 2),
        0 * gains[..., 0],
        0 * gains[:, 0],
    )
    for _ in range(100):
        row = row.lerp((gains * col.softmax(1)[:, None]).sum(2), rate)
        col = col.lerp(-(gains * row.softmax(1)[..., None]).sum(1), rate)
    return row.softmax(1)
