"""One small instance of every kind of layer, for the tests that must cover them all."""

from typing import NamedTuple

import torch

import torchcert as tc


def quadratic(x, target):
    return (x - target[..., 0, :]).square().sum(-1) + (x * target[..., 1, :]).sum(-1).square()


class Specimen(NamedTuple):
    build: object
    """From the common options to a layer."""
    arrange: object
    """From a positive tensor `(..., 3, 4)` to the layer's inputs."""
    field: str

    def solve(self, data, **options):
        return self.build(**options)(*self.arrange(data))

    def loss(self, layer, data):
        result = layer(*self.arrange(data))
        solution = getattr(result, self.field)
        ramp = torch.arange(solution.shape[-1] if self.field != "value" else 1, device=data.device)
        return (solution.square() * (1 + ramp)).sum() + result.value.sum()


def _histograms(data):
    return data / data.sum(-1, keepdim=True)


def _clouds(data):
    return data[..., :2], data[..., :2, 2:]


def _bluffing():
    """Twelve leaves. The first player sees a card and checks or bets; the second sees only that."""

    def answer(move, *children):
        return tc.Decision(1, move, dict(enumerate(children)))

    def hand(card):
        again = tc.Decision(0, (card, "raised"), {"fold": 0, "call": 0})
        return tc.Decision(0, card, {"check": answer("check", 0, again), "bet": answer("bet", 0, 0, 0)})

    return tc.GameTree(tc.Chance([(0.4, hand("high")), (0.6, hand("low"))]))


def _program(data):
    """A definite quadratic on part of a simplex."""
    diagonal, ones = torch.eye(4, device=data.device) > 0, torch.ones_like(data[..., :1, :])
    Q, G = torch.cat([data, ones], -2).masked_fill(diagonal, 6.0), data[..., 1:2, :] * ~diagonal[0]
    return Q, -4 * data[..., 2, :], G, data[..., 0, :1] / 4, ones, ones[..., 0], 0.0


def _markov_game(data):
    """Three states, each with two actions a side."""
    rewards = data.unflatten(-1, (2, 2))
    return rewards, torch.stack([rewards.flip(dim) for dim in (-1, -2, -3)], -1).clamp(max=1.25) / 4


def _linear_program(data):
    return None, *_program(data)[1:]


ZOO = {
    "transport": Specimen(lambda **o: tc.EntropicOT(0.2, **o), lambda d: (d,), "plan"),
    "unbalanced": Specimen(
        lambda **o: tc.EntropicOT(0.2, unbalanced=(1.0, torch.inf), **o), lambda d: (d,), "plan"
    ),
    "streamed": Specimen(
        lambda **o: tc.EntropicOT(0.2, **o), lambda d: (tc.PointCloud(*_clouds(d), stream=True),), "f"
    ),
    "vertex": Specimen(
        lambda **o: tc.EntropicOT(0, **o), lambda d: (tc.PointCloud(*_clouds(d), stream=True),), "f"
    ),
    "grid": Specimen(
        lambda **o: tc.EntropicOT(0.2, **o),
        lambda d: (tc.Grid((2, 2), True), *_histograms(d).unbind(-2)[:2]),
        "g",
    ),
    "divergence": Specimen(lambda **o: tc.SinkhornDivergence(0.2, **o), _clouds, "value"),
    "quantal": Specimen(lambda **o: tc.ZeroSumGame(0.3, **o), lambda d: (d,), "row"),
    "nash": Specimen(lambda **o: tc.ZeroSumGame(**o), lambda d: (d,), "row"),
    "tree": Specimen(
        lambda **o: tc.ExtensiveGame(_bluffing(), 0.3, **o), lambda d: (d.flatten(-2),), "row_policy"
    ),
    "nash tree": Specimen(lambda **o: tc.ExtensiveGame(_bluffing(), **o), lambda d: (d.flatten(-2),), "col"),
    "markov": Specimen(lambda **o: tc.MarkovGame(0.7, 0.3, **o), _markov_game, "row"),
    "nash markov": Specimen(lambda **o: tc.MarkovGame(0.7, **o), _markov_game, "values"),
    "correlated": Specimen(
        lambda **o: tc.CorrelatedEquilibrium(epsilon=0.01, **o), lambda d: (d, d.flip(-1, -2)), "joint"
    ),
    "market": Specimen(lambda **o: tc.FisherMarket(0.2, **o), lambda d: (d,), "prices"),
    "barycentre": Specimen(
        lambda **o: tc.WassersteinBarycentre(0.2, **o),
        lambda d: (tc.Grid((4,)), _histograms(d)),
        "barycentre",
    ),
    "assignment": Specimen(tc.Assignment, lambda d: (d,), "value"),
    "program": Specimen(tc.QuadraticProgram, _program, "x"),
    "linear program": Specimen(tc.QuadraticProgram, _linear_program, "x"),
    "entropic program": Specimen(lambda **o: tc.QuadraticProgram(0.3, **o), _linear_program, "x"),
    "convex": Specimen(
        lambda **o: tc.ConvexLayer(quadratic, tc.Simplex(4), alpha=0.5, **o), lambda d: (d,), "x"
    ),
}
ITERATIVE = [name for name in ZOO if name not in ("assignment", "vertex")]
"""Those that step a `method`, and can start warm."""
