"""What acceleration buys: the methods alone, on each layer, in the same plain torch loop."""

import time
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchcert as tc

from .race import duration

_METHODS, _MOST_STEPS = ("mda", "taa", "gem"), 5_000


def _squares(x: Tensor, matrix: Tensor, target: Tensor) -> Tensor:
    return ((matrix @ x[..., None])[..., 0] - target).square().mean(-1)


def _guessing_game(cards: int) -> tc.GameTree:
    """The first player sees a card and sends one of three signals. The second sees that, and guesses."""

    def hand(card: int) -> tc.Decision:
        guesses = {signal: tc.Decision(1, signal, dict.fromkeys(range(cards), 0.0)) for signal in range(3)}
        return tc.Decision(0, card, guesses)

    return tc.GameTree(tc.Chance([(1 / cards, hand(card)) for card in range(cards)]))


def acceleration(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """The median steps of eight instances, and the time of the batch. No kernel runs MDA, so none is used."""
    torch.manual_seed(0)
    n, tol = (4, 1e-2) if quick else (30, 1e-4)
    uniform, normal = (
        partial(draw, 8, dtype=torch.float64, device=device) for draw in (torch.rand, torch.randn)
    )
    tree, histograms = _guessing_game(8), normal(3, n).mul(2).softmax(-1)
    cases = {
        "`EntropicOT(0.005)`": (partial(tc.EntropicOT, 0.005), uniform(n, n)),
        "`SinkhornDivergence(0.005)`": (partial(tc.SinkhornDivergence, 0.005), uniform(n, 2), uniform(n, 2)),
        "`WassersteinBarycentre(0.005)`": (
            partial(tc.WassersteinBarycentre, 0.005),
            tc.Grid((n,)),
            histograms,
        ),
        "`FisherMarket(0.005)`": (partial(tc.FisherMarket, 0.005), uniform(n, n)),
        "`ZeroSumGame(0.02)`": (partial(tc.ZeroSumGame, 0.02), normal(n, n)),
        "`ExtensiveGame(tree, 0.005)`": (partial(tc.ExtensiveGame, tree, 0.005), normal(len(tree.payoffs))),
        "`ConvexLayer`, least squares in a box": (
            partial(tc.ConvexLayer, _squares, tc.Box(-1, 1, n)),
            normal(n, n),
            normal(n),
        ),
    }
    yield ["layer", *(f"{method.upper()}: steps, time" for method in _METHODS), "MDA / TAA: steps, time"]
    for title, (build, *inputs) in cases.items():
        steps, seconds, cells = [], [], []
        for method in _METHODS:
            layer = build(
                tol=tol, method=method, finish=False, backend="torch", max_iter=_MOST_STEPS, on_fail="ignore"
            )
            start, result = time.perf_counter(), layer(*inputs)
            steps.append(int(result.iterations.median()))
            seconds.append(time.perf_counter() - start)
            short = f" ({int((~result.converged).sum())} fall short)" * (not result.converged.all())
            cells.append(f"{steps[-1]:,}, {duration(seconds[-1])}{short}")
        yield [title, *cells, f"{steps[0] / max(steps[1], 1):.1f}, {seconds[0] / seconds[1]:.1f}"]
