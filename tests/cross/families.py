"""Instances with the structure that training gives: sharp, nearly separate, masked, or with outliers."""

import functools
import math

import numpy as np
import torch
from sklearn import datasets

import torchcert as tc

from ..soundness import trees
from .equilibria import Correlated, Game, LeastSquares, Market, Markov, Matching, Tree
from .programs import OnPolyhedron, Program
from .transport import Barycentre, Clouds, Divergence, Images, Transport, distances


class Draw:
    def __init__(self, seed, size):
        self.rng, self.size = np.random.default_rng(seed), size

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def sides(self, most=20):
        return tuple(map(int, self.rng.integers(4, most, 2)))

    def normal(self, *shape):
        return narrow(self.rng.normal(size=(self.size, *shape)))

    def uniform(self, *shape):
        return narrow(self.rng.random((self.size, *shape)))

    def scale(self, low, high):
        return narrow(np.exp(self.rng.uniform(math.log(low), math.log(high), self.size)))

    def weights(self, n):
        weights = self.uniform(n) + 0.1 if self.pick(True, False) else torch.ones(self.size, n).double()
        return shares(weights)

    def rows_of(self, table, n):
        return narrow(table[[self.rng.choice(len(table), n, replace=False) for _ in range(self.size)]])


def narrow(values):
    return torch.as_tensor(values).float().double()


def shares(weights):
    """They add up to exactly 1, so that it does not matter which side the library rescales."""
    parts = (weights / weights.sum(-1, keepdim=True) * 2**22).round()
    return parts.scatter_add(-1, parts.argmax(-1, keepdim=True), 2**22 - parts.sum(-1, keepdim=True)) / 2**22


@functools.cache
def table(name):
    return getattr(datasets, f"load_{name}")().data


def _matrix(cost, a, b, reg, forbidden=None, **options):
    inputs = {"cost": narrow(cost), "a": a, "b": b, "reg": narrow(reg)} | options
    return Transport(inputs, {"cost": inputs["reg"]}, forbidden)


def _clouds(draw, x, y, reg, metric="sqeuclidean", **options):
    weights = {"a": draw.weights(x.shape[1]), "b": draw.weights(y.shape[1])}
    return Clouds({"x": narrow(x), "y": narrow(y), **weights, "reg": reg, **options}, metric=metric)


def _penalties(draw, low, high):
    return {f"unbalanced[{k}]": draw.scale(low, high) for k in draw.pick((0,), (1,), (0, 1), (0, 1))}


def clouds(draw):
    (n, m), metric = draw.sides(), draw.pick("sqeuclidean", "sqeuclidean", "euclidean", "cosine")
    return _clouds(draw, draw.normal(n, 3), draw.normal(m, 3) + 0.3, draw.scale(0.02, 30), metric)


def clusters(draw):
    n, m = draw.sides()
    centres = draw.normal(3, 2) * draw.scale(3, 100)[:, None, None]
    x, y = (draw.normal(k, 2) + centres[:, draw.rng.integers(3, size=k)] for k in (n, m))
    return _clouds(draw, x, y, draw.scale(0.03, 1))


def outliers(draw):
    n, m = draw.sides()
    x, y = draw.uniform(n, 3), draw.uniform(m, 3)
    x[:, 0] += draw.scale(10, 1000)[:, None]
    y[:, 0] = x[:, 0] + draw.normal(3) if draw.pick(True, False) else y[:, 0]
    return _clouds(draw, x, y, draw.scale(0.01, 0.3))


def features(draw):
    (n, m), name = draw.sides(), draw.pick("digits", "wine", "breast_cancer", "iris")
    cost = distances(draw.rows_of(table(name), n), draw.rows_of(table(name), m))
    return _matrix(cost, draw.weights(n), draw.weights(m), cost.mean((1, 2)) * draw.scale(2e-5, 0.1))


def matches(draw):
    """Scores with planted matches, from the start of training to its end."""
    n = draw.sides()[0]
    cost = draw.normal(n, n) * draw.scale(0.3, 4)[:, None, None]
    planted = draw.uniform(n).round() if draw.pick(True, False) else torch.ones(n)
    cost = cost - torch.diag_embed(planted) * draw.scale(1, 15)[:, None, None]
    return _matrix(cost, *2 * [draw.weights(n)], draw.scale(0.5, 2))


def attention(draw):
    """Scores of low rank, from early to late in training. The widest is not factorised at once."""
    n = draw.pick(4, 4, 9, 30, 52)
    scores = draw.normal(n, 8) @ draw.normal(8, n) * draw.scale(0.1, 6)[:, None, None]
    return _matrix(scores, *2 * [torch.ones(draw.size, n).double()], draw.scale(0.9, 1.1))


def detections(draw):
    n, m = draw.pick(draw.sides(40), (12, 12))
    cost = (draw.uniform(n, 1, 4) - draw.uniform(1, m, 4)).square().sum(-1) - draw.uniform(n, 1)
    cost[:, 0] += draw.scale(1, 100)[:, None]
    return Matching({"cost": narrow(cost)})


def penalties(draw):
    """A little mass has to pay a huge cost."""
    n, m = draw.sides()
    cost, a, b = draw.uniform(n, m), draw.weights(n), draw.weights(m)
    cost[:, 0, 1:] += draw.scale(1e3, 1e6)[:, None]
    b[:, 0] = a[:, 0] * (1 - draw.scale(1e-3, 0.5))
    b[:, 1:] *= ((1 - b[:, 0]) / b[:, 1:].sum(-1))[:, None]
    return _matrix(cost, a, shares(b), draw.scale(0.02, 0.5))


def unbalanced(draw):
    """Distances or similarities, whose plans have very little mass or very much."""
    n, m = draw.sides()
    cost = distances(draw.uniform(n, 3), draw.uniform(m, 3)) + draw.pick(-1.0, 0.0, 1.0)
    weights = draw.weights(n), narrow(2 * draw.weights(m))
    return _matrix(cost, *weights, draw.scale(0.005, 0.2), **_penalties(draw, 0.02, 30))


def strays(draw):
    """Far points that a partial or unbalanced plan leaves alone."""
    n, m = (side + 4 for side in draw.sides(16))
    x, y = draw.normal(n, 2), draw.normal(m, 2)
    x[:, 0] += draw.scale(3, draw.pick(1e2, 1e4))[:, None]
    y[:, 0] -= draw.pick(0, 1) * draw.scale(3, 1e4)[:, None]
    relaxed = {f"unbalanced[{k}]": draw.scale(0.3, 10) for k in range(2)}
    return _clouds(draw, x, y, draw.scale(0.05, 1), **draw.pick({"mass": draw.scale(0.1, 0.7)}, relaxed))


def partial(draw):
    n, m = draw.sides()
    cost = distances(draw.normal(n, 2), draw.normal(m, 2))
    cost[:, 0] += draw.scale(1, 1e3)[:, None]
    return _matrix(cost, draw.weights(n), draw.weights(m), draw.scale(0.05, 1), mass=draw.scale(0.1, 0.9))


def masks(draw):
    """Bands, blocks, a diagonal, or scattered pairs."""
    n = draw.sides(16)[0] + 2
    index, a = torch.arange(n), draw.weights(n) + 1 / n
    band, blocks = (index[:, None] - index).abs() > 2, (index[:, None] < n // 2) != (index < n // 2)
    scattered = (draw.uniform(n, n)[0] < 0.6) & band
    forbidden, a = (
        draw.pick(band, blocks, index[:, None] == index, scattered),
        shares(a),
    )
    options = draw.pick({}, {}, _penalties(draw, 0.1, 10))
    return _matrix(draw.uniform(n, n), a, a, draw.scale(0.02, 0.5), forbidden, **options)


def _digits(draw, count):
    """Pooled to 4 x 4 and thresholded, so that many pixels are empty."""
    images = draw.rows_of(table("digits"), count).view(-1, count, 4, 2, 4, 2).sum((3, 5)).flatten(2)
    images = images * (images > 8)
    return shares(images)


def images(draw):
    a, b = _digits(draw, 2).unbind(1)
    return Images({"a": a, "b": b, "reg": draw.scale(0.01, 0.3)})


def divergences(draw):
    """From clouds that are unrelated to nearly equal ones."""
    n = draw.sides()[0]
    y, a, options = draw.uniform(n, 2), draw.weights(n), draw.pick({}, {}, {"unbalanced": draw.scale(0.3, 3)})
    x = narrow(y + draw.normal(n, 2) * draw.scale(1e-4, 0.3)[:, None, None])
    return Divergence({"x": x, "y": y, "a": a, "b": a, "reg": draw.scale(0.01, 1), **options})


def barycentres(draw):
    inputs = {"histograms": _digits(draw, 3), "weights": draw.weights(3), "reg": draw.scale(0.01, 0.3)}
    inputs["weights"][:, 0] *= draw.pick(1, 1, 2**-14, 0)
    if draw.pick(True, False):
        return Barycentre(inputs)
    n, m = draw.sides(12)
    inputs["histograms"] = narrow((2 * draw.normal(3, n)).softmax(-1))
    return Barycentre(
        {"cost": narrow(distances(draw.uniform(n, 2), draw.uniform(m, 2)))} | inputs, {"cost": inputs["reg"]}
    )


def assignments(draw):
    """Exact transport between clusters with an outlier."""
    n, m = draw.pick(draw.sides(14), (12, 12))
    x, y = (draw.normal(k, 2) + 10 * torch.tensor(draw.rng.integers(2, size=(k, 1))) for k in (n, m))
    x[:, 0] = y[:, 0] = draw.scale(1, 100)[:, None]
    return Transport(
        {"cost": narrow(distances(x, y)), "a": draw.weights(n), "b": draw.weights(m)}, {"cost": 1.0}
    )


def vertices(draw):
    """Exact transport on a line, in a plane or in more dimensions, between clusters with an outlier."""
    (n, m), dims = draw.sides(14), draw.pick(1, 2, 2, 6)
    x, y = (draw.normal(k, dims) + 10 * torch.tensor(draw.rng.integers(2, size=(k, 1))) for k in (n, m))
    x[:, 0] += draw.scale(1, 100)[:, None]
    metric = draw.pick("sqeuclidean", "euclidean", "cosine") if dims > 2 else "sqeuclidean"
    return Clouds({"x": narrow(x), "y": narrow(y), "a": draw.weights(n), "b": draw.weights(m)}, metric=metric)


def _payoffs(draw):
    """Skill differences, a cycle and noise, with one action that is ruinous."""
    n, m = draw.sides()
    skill = draw.normal(n, 1) - draw.normal(1, m)
    payoff = skill * draw.pick(0, 0.3) + draw.normal(n, 2) @ draw.normal(2, m) + 0.5 * draw.normal(n, m)
    payoff[:, 0] -= draw.pick(0, 0, 30, 3000)
    return narrow(payoff)


def _heats(draw):
    heat = draw.scale(0.003, 1)
    return {"temperature[0]": heat, "temperature[1]": narrow(heat * draw.pick(1, draw.scale(0.3, 3)))}


def quantal(draw):
    return Game({"payoff": _payoffs(draw), **_heats(draw)})


def one_temperature(draw):
    return Game({"payoff": _payoffs(draw), f"temperature[{draw.pick(0, 1)}]": draw.scale(0.01, 1)})


def nash(draw):
    return Game({"payoff": _payoffs(draw)})


def _tree(draw, root, heats):
    payoffs = tc.GameTree(root).payoffs
    return Tree(
        {"payoffs": narrow(payoffs + draw.pick(0.01, 0.3) * draw.normal(len(payoffs))), **heats}, root=root
    )


def quantal_trees(draw):
    heats = draw.pick(_heats(draw), _heats(draw), {f"temperature[{draw.pick(0, 1)}]": draw.scale(0.08, 1)})
    return _tree(draw, draw.pick(trees.poker(), trees.poker(2, 3)), heats)


def nash_trees(draw):
    return _tree(draw, draw.pick(trees.poker(), trees.poker(2, 3), trees.poker(3, 2)), {})


def markov_games(draw):
    """From moves that are nearly certain to diffuse ones, with or without an end."""
    states, (n, m) = draw.pick(2, 4, 7), (side - 2 for side in draw.sides(7))
    logits = draw.normal(states, n, m, states) * draw.scale(0.3, 20)[:, None, None, None, None]
    inputs = {
        "rewards": draw.normal(states, n, m),
        "transitions": narrow(logits.softmax(-1) * draw.pick(1, 0.9)),
    }
    inputs |= {"start": draw.weights(states), "discount": narrow(1 - draw.scale(0.01, 0.7))}
    return Markov(
        inputs
        | draw.pick({}, _heats(draw), _heats(draw), {f"temperature[{draw.pick(0, 1)}]": draw.scale(0.03, 1)})
    )


def general_sums(draw):
    """Interests that are opposed, unrelated or partly shared."""
    actions = draw.pick((3, 4), (4, 4), (3, 3, 3), (2, 3, 2, 2))
    shared = draw.pick(0, 1) * draw.normal(*actions)
    inputs = {
        f"payoffs[{k}]": narrow(draw.normal(*actions) + draw.pick(-1, 1) * shared)
        for k in range(len(actions))
    }
    inputs |= {"welfare": draw.scale(0.01, 3)} | draw.pick({}, {"epsilon": draw.scale(1e-3, 0.1)})
    return Correlated(inputs, coarse=draw.pick(False, True))


def _market(draw):
    """Shared tastes, goods whose worth differs by orders of magnitude, and unequal budgets."""
    n, m = draw.sides()
    logs = (
        draw.normal(n, 2) @ draw.normal(2, m) / 2
        + draw.normal(n, m) / 2
        + draw.pick(0, 3) * draw.normal(1, m)
    )
    budgets, supplies = narrow((draw.pick(0.3, 2) * draw.normal(n)).exp()), narrow(0.5 + draw.uniform(m))
    return {"valuations": narrow(logs.exp()), "budgets": budgets, "supplies": supplies}


def markets(draw):
    inputs = _market(draw) | {"smoothing": draw.scale(0.005, 1)}
    m = inputs["supplies"].shape[1]
    limits = {
        "price_bounds[0]": narrow(0.1 + draw.uniform(m) / 2),
        "price_bounds[1]": narrow(1 + 4 * draw.uniform(m)),
    }
    penalty = {"penalty": draw.scale(0.01, 10), "reference_prices": narrow(draw.normal(m).exp())}
    return Market(inputs | draw.pick({}, {}, limits, penalty, limits | penalty))


def exact_markets(draw):
    return Market(_market(draw))


def least_squares(draw):
    n, is_entropic = draw.sides()[0], draw.pick(True, False)
    matrix = narrow(draw.normal(n + 3, n) * (draw.pick(0, 1) * draw.normal(1, n)).exp())
    alpha = {"alpha": draw.scale(0.01, 3)} if is_entropic or draw.pick(True, False) else {}
    return LeastSquares(
        {"params[0]": matrix, "params[1]": draw.normal(n + 3), **alpha}, is_entropic=is_entropic
    )


def _constraints(draw, n):
    """Rows of unequal scales about a point, and limits."""
    inside, m, p = draw.uniform(n, 1) - 0.5, draw.sides(2 * n + 2)[0], draw.pick(1, 2)
    G, A = narrow(draw.normal(m, n) * (draw.pick(0, 2) * draw.normal(m, 1)).exp()), draw.normal(p, n)
    h = (G @ inside)[..., 0] + G.norm(dim=-1) * draw.uniform(m) * draw.scale(0.03, 1)[:, None]
    limits = {"lo": narrow(-0.6 - draw.uniform(n)), "hi": narrow(0.6 + draw.uniform(n))}
    return {"G": G, "h": narrow(h), "A": A, "b": narrow((A @ inside)[..., 0]), **limits}


def _quadratic(draw, n):
    """A factor model with little else, as of a covariance."""
    root = draw.normal(draw.pick(2, n), n)
    Q = root.mT @ root / n + torch.diag_embed(draw.scale(1e-3, 1)[:, None] * (0.5 + draw.uniform(n)))
    return {"Q": narrow(Q), "q": narrow(draw.normal(n) * draw.scale(0.1, 30)[:, None])}


def quadratic_programs(draw):
    n = draw.sides(14)[0]
    return Program(_quadratic(draw, n) | _constraints(draw, n))


def linear_programs(draw):
    n = draw.sides(14)[0]
    return Program({"q": draw.normal(n)} | _constraints(draw, n))


def entropic_programs(draw):
    n = draw.sides(14)[0]
    objective = draw.pick({"q": draw.normal(n)}, _quadratic(draw, n))
    return Program(objective | _constraints(draw, n) | {"entropy": draw.scale(0.01, 1)})


def polyhedra(draw):
    n = draw.sides(10)[0]
    return OnPolyhedron(_quadratic(draw, n) | _constraints(draw, n))


FAMILIES = {
    family.__name__: family
    for family in (
        *(
            clouds,
            clusters,
            outliers,
            features,
            matches,
            penalties,
            unbalanced,
            strays,
            partial,
            masks,
            images,
        ),
        *(divergences, barycentres, assignments, quantal, one_temperature, nash, quantal_trees, nash_trees),
        *(markets, exact_markets, least_squares, attention, detections, vertices),
        *(quadratic_programs, linear_programs, entropic_programs, polyhedra, markov_games, general_sums),
    )
}
