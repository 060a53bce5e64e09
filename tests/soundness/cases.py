"""Random batches of every problem, each with its referee."""

import math
from unittest import mock

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

import torchcert as tc
from torchcert._costs import priced
from torchcert._problems.transport.exact import clouds
from torchcert._problems.transport.sparse import pairs

from ..problems.gallery import GALLERY, TORCH
from . import referees as ref
from . import trees
from .case import Case
from .correlated import correlated
from .markov import markov_game
from .programs import entropic_program, program

LONG_SIDES = [(3, 40), (70, 5), (21, 33), (66, 17), (7, 16)]
"""For the kernels' whole blocks and ragged ends, their chunks of rows, and their transposed problems."""


class Draw:
    """Ordinary draws stay in the ranges where default settings should converge."""

    def __init__(self, seed, size, dtype, extreme, device="cpu", lengths=None):
        self.rng, self.size, self.dtype, self.extreme, self.device = (
            np.random.default_rng(seed),
            size,
            dtype,
            extreme,
            device,
        )
        self.lengths = list(lengths or ())
        self.scale = self.spread(*((-20, 20) if extreme else (-3, 3)))

    def spread(self, low, high, *shape):
        return 10 ** self.rng.uniform(low, high, (self.size, *shape))

    def choice(self, *options):
        return options[self.rng.integers(len(options))]

    def some(self, share, *shape):
        return self.rng.random((self.size, *shape)) < share

    def length(self):
        return self.lengths.pop(0) if self.lengths else int(self.choice(1, 2, 2, 3, 3, 4, 5, 7))

    def stored(self, array):
        return torch.tensor(array).to(self.dtype).double().numpy()

    def tensor(self, array, dtype=torch.float64):
        return torch.tensor(array, dtype=torch.bool if array.dtype == bool else dtype, device=self.device)

    def matrix(self, n, m):
        """Entries in [0, 1]: random, full of ties, of rank one, or with duplicated rows and columns."""
        plain = self.rng.random((self.size, n, m))
        copied = plain[:, self.rng.integers(n, size=n)][:, :, self.rng.integers(m, size=m)]
        kinds = [plain, plain, np.round(2 * plain) / 2, plain[:, :1] * plain[:, :, :1], copied]
        return np.choose(self.rng.integers(5, size=(self.size, 1, 1)), kinds)

    def scaled(self, unit):
        shift = self.spread(-1, 6 if self.extreme else 1) * self.rng.integers(-1, 2, self.size)
        return (unit + shift[:, None, None]) * self.scale[:, None, None]

    def weights(self, *shape):
        weights = np.where(self.some(0.3, *[1] * len(shape)), 1.0, self.spread(-2, 0, *shape))
        weights = weights * np.where(
            self.some(0.1, *shape), self.spread(-30 if self.extreme else -4, 0, *shape), 1
        )
        weights[..., 1:] *= ~self.some(0.1, *shape)[..., 1:]
        return weights / weights.sum(-1, keepdims=True)

    def strength(self):
        return self.scale * self.spread(*((-6, 3) if self.extreme else (-3, 0)))

    def junk(self, *shape):
        junk = self.rng.normal(size=(self.size, *shape)) * self.spread(-30, 30, *[1] * len(shape))
        return self.tensor(np.where(self.some(0.05, *shape), self.choice(np.nan, np.inf, -np.inf), junk))


def _column(values, wide):
    return None if values is None else wide(values[:, None])


def _transport_options(draw, allow_partial=True, is_exact=False):
    kind = draw.choice(
        "balanced", "balanced", "balanced", "both", "rows", "columns", *["partial"] * allow_partial
    )
    reg = None if draw.rng.random() < 0.2 or is_exact else draw.strength()
    rho = [
        draw.scale * draw.spread(-1, 2) if kind in ("both", side) else None for side in ("rows", "columns")
    ]
    options = {}
    if kind in ("both", "rows", "columns"):
        options["unbalanced"] = tuple(math.inf if r is None else draw.tensor(r) for r in rho)
    return kind + ", exact" * (reg is None), reg, rho, options


def _padded_by_huge_costs(draw, n):
    """Keys, queries, both or later tokens are masked by a constant, which is filled in or added."""
    cost, index = draw.matrix(n, n) * draw.spread(-1, 1, 1, 1) - 0.3, np.arange(n)
    keys = index > draw.rng.integers(n, size=(draw.size, 1, 1))
    queries = keys.swapaxes(1, 2)
    later = index > index[:, None] + draw.rng.integers(2, size=(draw.size, 1, 1)) * (index[:, None] % 2 == 0)
    masked = draw.choice(keys, queries, keys | queries, keys | queries, later, later | keys | queries)
    mask = draw.spread(4, 30 if draw.extreme else 9, 1, 1)
    return np.where(masked, mask + draw.choice(0, 0, cost), cost)


class _AsIfLarge(tc.EntropicOT):
    """A sparse cost cannot fall back on a matrix, and a cloud's vertex comes by pricing."""

    def forward(self, *inputs, **options):
        with (
            mock.patch.object(pairs, "fits_in_memory", lambda _: False),
            mock.patch.multiple(clouds, _MOST_STORED=4, _FEWEST_CLUSTERED=2),
            mock.patch.object(priced, "_MOST_STORED", 0),
        ):
            return super().forward(*inputs, **options)


def _in_blocks(a, b, allowed):
    """`b`, rescaled in each block that forbidden pairs cut off, if all balance but for rounding."""
    b, n = b.copy(), a.shape[1]
    for k, live in enumerate(allowed & (a > 0).astype(bool)[:, :, None] & (b > 0).astype(bool)[:, None]):
        count, labels = connected_components(np.pad(live, ((0, b.shape[1]), (n, 0))), directed=False)
        masses = [(a[k][labels[:n] == own].sum(), b[k][labels[n:] == own].sum()) for own in range(count)]
        if all(abs(supply - demand) <= 1e-4 * supply for supply, demand in masses):
            for own, (supply, demand) in enumerate(masses):
                b[k][labels[n:] == own] *= supply / demand if demand else 1
    return b


def _listed(cost):
    places = (cost != math.inf).nonzero().T
    return tc.SparseCost(
        torch.sparse_coo_tensor(places, cost[tuple(places)], cost.shape, check_invariants=True)
    )


def transport(draw, geometry="matrix", is_exact=False):
    n, m, (title, reg, rho, options) = (
        draw.length(),
        draw.length(),
        _transport_options(draw, is_exact=is_exact),
    )
    relaxed, stream = "unbalanced" in options, draw.choice(True, False)
    if geometry == "padding":
        title, reg, rho, options, relaxed = "balanced", draw.spread(-2, 0), [None, None], {}, False
        n = m = max(n, 2)
        cost = draw.stored(_padded_by_huge_costs(draw, n))
        draw.scale = (
            np.where(cost < np.inf, abs(cost), 0).min(1).max(1)
            + np.where(cost < np.inf, abs(cost), 0).min(2).max(1)
            + 1
        )
        costs, describe = (lambda wide: wide(cost)), lambda dtype: draw.tensor(cost, dtype)
    elif geometry in ("matrix", "sparse"):
        cost = draw.matrix(n, m) * draw.scale[:, None, None] if relaxed else draw.scaled(draw.matrix(n, m))
        wall = draw.choice(np.inf, 1e9 * draw.scale[:, None, None]) if draw.extreme else np.inf
        wall = wall if n <= 7 else 1e9 * draw.scale[:, None, None]  # the referee tries every set of rows
        cost = draw.stored(np.where(draw.some(0.25, 1, 1) & draw.some(0.2, n, m), wall, cost))
        form = _listed if geometry == "sparse" else lambda matrix: matrix
        if geometry == "sparse" and n <= 7:
            cost[draw.some(0.6, 1, 1) & draw.some(0.4, n, m)] = np.inf
        costs, describe = (lambda wide: wide(cost)), lambda dtype: form(draw.tensor(cost, dtype))
    elif geometry == "cloud":
        x, y, metric, rescale = _clouds(draw, n, m)
        reg, *rho = (None if s is None else s * rescale for s in (reg, *rho))
        costs = lambda wide: ref.distances(wide(x), wide(y), metric)  # noqa: E731
        describe = lambda dtype: tc.PointCloud(draw.tensor(x, dtype), draw.tensor(y, dtype), metric, stream)  # noqa: E731
    else:
        shape = draw.choice((3,), (2, 3), (1, 4), (2, 2, 2))
        n = m = math.prod(shape)
        reg, *rho = (None if s is None else s / draw.scale for s in (reg, *rho))
        draw.scale, cells, spans = (
            np.ones(draw.size),
            np.indices(shape).reshape(len(shape), -1).T[None],
            np.maximum(np.array(shape) - 1, 1),
        )
        costs = lambda wide: ref.distances(*[wide(cells) / wide(spans)] * 2, "sqeuclidean")  # noqa: E731
        describe = lambda dtype: tc.Grid(shape, stream)  # noqa: E731
    if relaxed:
        options["unbalanced"] = tuple(math.inf if r is None else draw.tensor(r) for r in rho)
    total = draw.spread(-5, 5, 1) if draw.extreme else draw.spread(-1, 1, 1)
    other = total if title.startswith("balanced") else total * draw.spread(-0.3, 0.3, 1)
    a, b = draw.stored(draw.weights(n) * total), draw.stored(draw.weights(m) * other)
    if geometry == "padding":
        a = b = draw.stored(np.ones(n) * total)
    mass = (
        np.minimum(total, other)[:, 0] * draw.rng.uniform(0.05, 0.99, draw.size)
        if "partial" in title
        else None
    )
    if mass is not None:
        options["mass"] = draw.tensor(mass)
    if geometry == "sparse" and title.startswith("balanced") and n == m:  # at the edge of feasibility
        b = np.where(draw.some(0.5, 1), a, b)
    if geometry in ("matrix", "sparse"):  # padding may hold anything
        cost[((a == 0)[:, :, None] | (b == 0)[:, None]) & draw.some(0.5, 1, 1)] = np.nan

    def referee(wide):
        return ref.Transport(
            costs(wide),
            wide(a),
            _in_blocks(wide(a), wide(b), cost < np.inf)
            if geometry == "sparse" and "balanced" in title
            else wide(b),
            _column(reg, wide),
            [_column(r, wide) for r in rho],
            _column(mass, wide),
        )

    def plan_of(result):
        return result.apply(torch.eye(m, dtype=torch.float64, device=draw.device))

    def interval(result, wide):
        problem = referee(wide)
        lower, upper = problem.interval(wide(result.f), wide(result.g), wide(plan_of(result)))
        if geometry == "padding":  # the referee's own rounding, beside potentials as large as the masks
            lower = lower - 1e-18 * wide(total[:, 0]) * sum(
                abs(wide(own)).max(-1) for own in (result.f, result.g)
            )
        stranded, walled = problem.stranded() / wide(total[:, 0]), (problem.cost == np.inf).any((1, 2))
        return np.where(stranded > 1e-17, np.inf, lower), np.where((stranded > 0) & walled, np.inf, upper)

    def audit(result, witness, rounding):
        problem, plan, upper = (
            referee(ref.extended),
            ref.extended(plan_of(result)),
            ref.extended(result.upper),
        )
        assert (problem.stranded() > 0)[result.status.cpu().numpy() == tc.Status.INFEASIBLE].all(), (
            "not infeasible"
        )
        solved, moved = upper < np.inf, np.maximum(total[:, 0], plan.sum((1, 2)))
        if geometry in ("cloud", "grid") and stream:  # applying the plan forms its exponents anew
            exponent = (sum(abs(ref.extended(p)).max(-1) for p in (result.f, result.g)) + problem.price()) / (
                1e-13 * draw.scale if reg is None else reg
            )
            rounding = rounding + 1e-15 * exponent
        assert (problem.violation(plan) <= rounding * moved)[solved].all(), "the plan is infeasible"
        assert (problem.objective(plan) <= upper + rounding * moved * problem.price())[solved].all(), (
            "the plan is worse"
        )
        error = abs(plan - ref.extended(plan_of(witness))).sum((1, 2))
        assert (error <= ref.extended(result.distance + witness.distance) + rounding * moved)[solved].all(), (
            "too far"
        )

    kind = _AsIfLarge if geometry != "padding" and stream else tc.EntropicOT
    return Case(
        f"{geometry}, {title}",
        lambda **common: kind(0 if reg is None else draw.tensor(reg), **options, **common),
        lambda dtype: (describe(dtype), draw.tensor(a, dtype), draw.tensor(b, dtype)),
        interval,
        total[:, 0] * draw.scale,
        lambda: draw.junk(m),
        audit,
    )


def _clouds(draw, n, m):
    """Points, their metric, and the factor by which `draw.scale` changes to become that of their costs."""
    metric, dims = draw.choice("sqeuclidean", "euclidean", "cosine"), draw.choice(1, 2, 3, 5, 20)
    points = (
        draw.matrix(n + m, dims)
        + 0.01
        + draw.spread(-1, 4 if draw.extreme else 0, 1, 1) * (metric != "cosine")
    )
    points = draw.stored((points - 0.3 * (metric == "cosine")) * np.sqrt(draw.scale)[:, None, None])
    scale = {"sqeuclidean": draw.scale, "euclidean": np.sqrt(draw.scale), "cosine": np.ones(draw.size)}[
        metric
    ]
    rescale, draw.scale = scale / draw.scale, scale
    return points[:, :n], points[:, n:], metric, rescale


def sinkhorn_divergence(draw):
    n, m = draw.length(), draw.length()
    x, y, metric, _ = _clouds(draw, n, m)
    reg, rho = draw.strength(), draw.choice(None, draw.scale * draw.spread(-1, 2))
    a, b, stream = draw.stored(draw.weights(n)), draw.stored(draw.weights(m)), draw.choice(True, False)
    options = {} if rho is None else {"unbalanced": draw.tensor(rho)}

    def interval(result, wide):
        ends, own_b = (
            [],
            wide(b) if rho is not None else wide(b) * (wide(a).sum(-1) / wide(b).sum(-1))[:, None],
        )
        for u, v, p, q, weights in (
            (x, y, a, b, (wide(a), own_b)),
            (x, x, a, a, (wide(a),) * 2),
            (y, y, b, b, (own_b,) * 2),
        ):
            layer = tc.EntropicOT(
                draw.tensor(reg),
                tol=draw.tensor(1e-12 * draw.scale),
                max_iter=1500,
                on_fail="ignore",
                **options,
            )
            term = layer(
                tc.PointCloud(draw.tensor(u), draw.tensor(v), metric), draw.tensor(p), draw.tensor(q)
            )
            problem = ref.Transport(
                ref.distances(wide(u), wide(v), metric),
                *weights,
                _column(reg, wide),
                [_column(rho, wide)] * 2,
            )
            ends.append(problem.interval(wide(term.f), wide(term.g), wide(term.plan)))
        # The referee's own rounding shows against a lower bound of exactly 0.
        rounding = 2e-18 * wide(reg if rho is None else reg + rho)
        return tuple(
            ends[0][k] - (ends[1][1 - k] + ends[2][1 - k]) / 2 + (2 * k - 1) * rounding for k in (0, 1)
        )

    return Case(
        "divergence" + ", unbalanced" * (rho is not None),
        lambda **common: tc.SinkhornDivergence(
            draw.tensor(reg), metric=metric, stream=stream, **options, **common
        ),
        lambda dtype: tuple(draw.tensor(t, dtype) for t in (x, y, a, b)),
        interval,
        draw.scale,
        lambda: (draw.junk(m), draw.junk(n), draw.junk(m)),
    )


def game(draw):
    n, m = draw.length(), draw.length()
    heats = [
        draw.strength() if hot else None
        for hot in draw.choice((1, 1), (1, 1), (0, 0), (0, 0), (1, 0), (0, 1))
    ]
    masks = [~draw.some(0.15, count) | (np.arange(count) == 0) for count in (n, m)]
    payoff = draw.scaled(draw.matrix(n, m))
    if draw.extreme:  # an action that a huge loss rules out
        payoff[:, 1:] -= 1e9 * draw.scale[:, None, None] * draw.some(0.05, n - 1, 1)
    payoff = draw.stored(np.where(masks[0][:, :, None] & masks[1][:, None], payoff, np.nan))

    def interval(result, wide):
        return ref.game_interval(
            wide(payoff), masks, [_column(h, wide) for h in heats], wide(result.row), wide(result.col)
        )

    def audit(result, witness, rounding):
        error = 0
        for strategy, exact, mask in zip((result.row, result.col), (witness.row, witness.col), masks):
            strategy = ref.extended(strategy)
            assert (
                (strategy >= 0).all()
                and not strategy[~mask].any()
                and (abs(strategy.sum(-1) - 1) <= rounding).all()
            )
            error = error + abs(strategy - ref.extended(exact)).sum(-1)
        assert (error <= ref.extended(result.distance + witness.distance) + rounding).all(), "too far"

    return Case(
        "game, " + " and ".join("Nash" if heat is None else "soft" for heat in heats),
        lambda **common: tc.ZeroSumGame(
            [0 if heat is None else draw.tensor(heat) for heat in heats], **common
        ),
        lambda dtype: tuple(draw.tensor(t, dtype) for t in (payoff, *masks)),
        interval,
        draw.scale,
        lambda: (draw.junk(n), draw.junk(m)),
        audit,
    )


def tree(draw):
    root = trees.random_tree(
        draw.rng, draw.choice(2, 3, 4, 5, 6), rarest=2.0 ** (-40 if draw.extreme else -5)
    )
    root = draw.choice(root, root, trees.poker(3, draw.choice(1, 2)))
    ours, theirs = tc.GameTree(root), trees.Game(root)
    heats = [
        draw.strength() if hot else None
        for hot in draw.choice((1, 1), (1, 1), (0, 0), (0, 0), (1, 0), (0, 1))
    ]
    payoffs = draw.scaled(draw.matrix(1, len(ours.payoffs)) + ours.payoffs.numpy() / 4)[:, 0]
    if draw.extreme:  # huge losses
        payoffs = payoffs - 1e9 * draw.scale[:, None] * draw.some(0.03, payoffs.shape[1]) * draw.choice(
            -1, 0, 1
        )
    payoffs, counts = draw.stored(payoffs), [len(ours.actions(player)) for player in range(2)]

    def interval(result, wide):
        policies = [
            dict(zip(ours.actions(k), wide(own).T))
            for k, own in enumerate((result.row_policy, result.col_policy))
        ]
        return theirs.interval(wide(payoffs), [_column(heat, wide) for heat in heats], policies, wide)

    def audit(result, witness, rounding):
        lower, upper = interval(result, ref.extended)
        slack = 1e-17 * abs(payoffs).max(-1)
        assert (ref.extended(result.lower) <= lower + slack).all(), "not the bounds of the policies"
        assert (upper <= ref.extended(result.upper) + slack).all(), "not the bounds of the policies"
        error = sum((x - y).abs().amax(-1) for x, y in ((result.row, witness.row), (result.col, witness.col)))
        assert (2 * error <= result.distance + witness.distance + rounding).all(), "too far"

    return Case(
        "tree, " + " and ".join("Nash" if heat is None else "soft" for heat in heats),
        lambda **common: tc.ExtensiveGame(
            ours, [0 if h is None else draw.tensor(h) for h in heats], **common
        ),
        lambda dtype: (draw.tensor(payoffs, dtype),),
        interval,
        draw.scale,
        lambda: tuple(map(draw.junk, counts)),
        audit,
    )


def market(draw):
    n, m, (boxed, penalised) = (
        draw.length(),
        draw.length(),
        draw.choice((0, 0), (0, 0), (0, 0), (1, 0), (0, 1), (1, 1)),
    )
    values = draw.matrix(n, m) * ~draw.some(0.2, n, m) * draw.spread(-6 if draw.extreme else -1, 0, n, m)
    values[:, :, 0] += 0.01
    values, money = (
        draw.stored(values * draw.spread(-10, 10, n, 1)),
        draw.scale[:, None] ** (0.25 if draw.extreme else 1),
    )
    budgets, supplies = (
        draw.stored(draw.weights(n) * money),
        draw.stored(draw.spread(-1, 1, m) * money ** (boxed or penalised)),
    )
    supplies[:, 1:] *= ~draw.some(0.1, m - 1)
    smoothing, box = (
        draw.choice(None, draw.spread(-6 if draw.extreme else -3, 0)),
        (0.05, 0.5) if boxed else None,
    )
    penalty = money[:, 0] * draw.spread(-3, 0) if penalised else None
    options = {"price_bounds": box, "penalty": 0.0 if penalty is None else draw.tensor(penalty)}

    def interval(result, wide):
        given = (
            wide(values),
            wide(budgets),
            wide(supplies),
            _column(smoothing, wide),
            box,
            _column(penalty, wide),
        )
        return ref.market_interval(*given, wide(result.prices), wide(result.allocation))

    def audit(result, witness, rounding):
        allocation = ref.extended(result.allocation)
        assert (allocation >= 0).all() and (allocation.sum(1) <= supplies).all(), "a good is oversold"

    return Case(
        "market" + ", exact" * (smoothing is None) + ", boxed" * boxed + ", penalised" * penalised,
        lambda **common: tc.FisherMarket(
            0 if smoothing is None else draw.tensor(smoothing), **options, **common
        ),
        lambda dtype: tuple(draw.tensor(t, dtype) for t in (values, budgets, supplies)),
        interval,
        money[:, 0],
        lambda: draw.junk(m),
        audit,
    )


def barycentre(draw):
    n, m, count = draw.length(), draw.length(), draw.choice(1, 2, 3)
    cost, histograms, weights = (
        draw.stored(t) for t in (draw.scaled(draw.matrix(n, m)), draw.weights(count, n), draw.weights(count))
    )
    reg = draw.strength()
    return Case(
        "barycentre",
        lambda **common: tc.WassersteinBarycentre(draw.tensor(reg), **common),
        lambda dtype: tuple(draw.tensor(t, dtype) for t in (cost, histograms, weights)),
        lambda result, wide: ref.barycentre_interval(
            wide(cost), wide(histograms), wide(weights), _column(reg, wide), wide(result.g)
        ),
        draw.scale,
        lambda: draw.junk(count, m),
    )


def _least_eigenvalue(slope):
    p, q, r = slope[:, 0], (slope[:, 1] + slope[:, 2]) / 2, slope[:, 3]
    return (p + r) / 2 - ref.sqrt(((p - r) / 2) ** 2 + q * q)


DOMAINS = {  # each with the least of <slope, x> + h over it, and the weight of its L1 penalty
    "simplex": (tc.Simplex(4, geometry="euclidean"), lambda s: s.min(-1), 0),
    "entropic simplex": (tc.Simplex(4), lambda s: s.min(-1), 0),
    "box": (tc.Box(-1, 2, 4), lambda s: np.minimum(-s, 2 * s).sum(-1), 0),
    "lasso": (tc.L1Box(-1, 1, 0.25, 4), lambda s: np.minimum(0.25 - abs(s), 0).sum(-1), 0.25),
    "ball": (tc.Ball(4, 2), lambda s: -2 * ref.sqrt((s * s).sum(-1)), 0),
    "L1 ball": (tc.L1Ball(4, 2), lambda s: -2 * abs(s).max(-1), 0),
    "top-k": (
        tc.CappedSimplex(4, 1.5, geometry="euclidean"),
        lambda s: (np.sort(s)[:, :2] * [1, 0.5]).sum(-1),
        0,
    ),
    "spectraplex": (tc.Spectraplex(2, geometry="euclidean"), _least_eigenvalue, 0),
    "product": (
        tc.Product(tc.Box(0, 1, 1), tc.Simplex(3, geometry="euclidean")),
        lambda s: np.minimum(s[:, 0], 0) + s[:, 1:].min(-1),
        0,
    ),
}


def convex(draw):
    name, rows = draw.choice(*DOMAINS), draw.choice(1, 3, 6)
    (domain, least, lasso), root = DOMAINS[name], np.sqrt(draw.scale)
    matrix = draw.stored((2 * draw.matrix(rows, 4) - 1) * root[:, None, None])
    target, alpha = (
        draw.stored(draw.rng.normal(size=(draw.size, rows)) * root[:, None]),
        draw.choice(None, draw.strength()),
    )

    def f(x, matrix, target):
        return ((matrix @ x.flatten(-len(domain.shape))[..., None])[..., 0] - target).square().sum(-1) / 2

    def interval(result, wide):
        x = wide(result.x).reshape(-1, 4)
        residual = (wide(matrix) * x[:, None]).sum(-1) - wide(target)
        value, slope = (residual**2).sum(-1) / 2, (wide(matrix) * residual[:, :, None]).sum(1)
        slack = 4e-15 * abs(slope).sum(-1)  # x is feasible only up to rounding
        if alpha is not None and domain.entropic:
            lower = (
                value - (slope * x).sum(-1) - ref.soft_maximum(-slope, _column(alpha, wide), np.full(4, 0.25))
            )
            return lower, value + wide(alpha) * (ref.log(4 + 0 * value) - ref.entropy(x) + 1e-14) + slack
        if alpha is not None:
            value, slope = value + wide(alpha) * (x * x).sum(-1) / 2, slope + _column(alpha, wide) * x
        return value - (slope * x).sum(-1) + least(slope), value + lasso * abs(x).sum(-1) + 4e-15 * abs(
            slope
        ).sum(-1) + slack

    return Case(
        f"convex, {name}",
        lambda **common: tc.ConvexLayer(
            f, domain, alpha=0 if alpha is None else draw.tensor(alpha), **common
        ),
        lambda dtype: (draw.tensor(matrix, dtype), draw.tensor(target, dtype)),
        interval,
        draw.scale + lasso,
        lambda: draw.junk(*domain.shape),
    )


def practice(draw):
    """An objective from the gallery, rescaled if the draw is extreme and nothing else has a scale."""
    name = draw.choice(*GALLERY)
    exhibit = GALLERY[name](draw.rng, draw.size)
    exhibit.params = [draw.stored(param) for param in exhibit.params]
    scalable = draw.extreme and not exhibit.alpha and not exhibit.weight
    factor = 2.0 ** np.round(np.log2(draw.scale)) if scalable else np.ones(draw.size)

    def layer(**common):
        def f(x, factor, *params):
            return factor * exhibit.f(TORCH, x, *params)

        return tc.ConvexLayer(f, exhibit.domain, alpha=exhibit.alpha, **common)

    def audit(result, witness, rounding):
        x, exact, (lo, hi, _) = ref.extended(result.x), ref.extended(witness.x), exhibit.limits()
        slack = rounding * abs(x).sum(-1, keepdims=True)
        assert ((lo - slack <= x) & (x <= hi + slack)).all(), "outside the box"
        assert exhibit.total is None or (abs(x.sum(-1) - exhibit.total) <= slack[:, 0]).all(), "off the total"
        by_default = (result.converged & (result.tol != witness.tol)).cpu().numpy()
        assert (abs(x - exact).max(-1) <= 1e-3 * abs(exact).max(-1) + 1e-12)[by_default].all(), "too far"

    return Case(
        f"practice, {name}",
        layer,
        lambda dtype: tuple(draw.tensor(t, dtype) for t in (factor, *exhibit.params)),
        lambda result, wide: tuple(factor * end for end in ref.polytope_interval(exhibit, result.x)),
        100 * factor,
        lambda: draw.junk(exhibit.domain.size),
        audit,
    )


FAMILIES = {
    "transport": transport,
    "cloud": lambda draw: transport(draw, "cloud"),
    "grid": lambda draw: transport(draw, "grid"),
    "padding": lambda draw: transport(draw, "padding"),
    "divergence": sinkhorn_divergence,
    "game": game,
    "tree": tree,
    "markov": markov_game,
    "correlated": correlated,
    "market": market,
    "barycentre": barycentre,
    "convex": convex,
    "practice": practice,
    "program": program,
    "entropic program": entropic_program,
    "sparse": lambda draw: transport(draw, "sparse"),
    "vertex": lambda draw: transport(draw, draw.choice("cloud", "cloud", "grid", "sparse"), is_exact=True),
}
