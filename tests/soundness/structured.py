"""Structured instances at default settings: the bounds, the solution and a gradient, against references."""

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from sklearn import datasets

import torchcert as tc

from . import exact, trees

PROMISE, FLOOR = 1e-2, 1e-3
FORBIDDEN = 1e100


class Case(NamedTuple):
    leaf: torch.Tensor
    """The input that is differentiated, with values that float32 can hold."""
    ours: object
    """From the leaf and the layer's options to the result and its solution."""
    reference: object
    """From the leaf to the solution, the optimum, and the instances for which they were found."""
    stiffness: object
    """A gradient's natural size is that of the cotangent, over this. A mass under 1 scales it down."""
    entrywise: bool = False
    slack: float = 1e-9
    """The reference's own error in the optimum, relative to its size plus 1."""
    judged: object = torch.clone
    """From what is differentiated to the solution that the promise covers."""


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
        return narrow(weights / weights.sum(-1, keepdim=True))

    def rows_of(self, table, n):
        return narrow(table[[self.rng.choice(len(table), n, replace=False) for _ in range(self.size)]])


def narrow(values):
    return torch.as_tensor(values).float().double()


def distances(x, y):
    return (x[:, :, None] - y[:, None]).square().sum(-1)


@functools.cache
def table(name):
    return getattr(datasets, f"load_{name}")().data


def plan_in_cost(cost, a, b, reg, rho=(math.inf, math.inf)):
    def ours(leaf, **options):
        result = tc.EntropicOT(reg, unbalanced=rho, **options)(leaf, a.to(leaf.dtype), b.to(leaf.dtype))
        return result, result.plan

    def reference(leaf):
        live = (a > 0)[:, :, None] & (b > 0)[:, None]
        return exact.transport(torch.where(live, leaf, 0.0).clamp(max=FORBIDDEN), a, b, reg, rho)

    return Case(narrow(cost), ours, reference, reg)


def clusters(draw):
    n, m = draw.sides()
    centres = draw.normal(3, 2) * draw.scale(3, 100)[:, None, None]
    x, y = (draw.normal(k, 2) + centres[:, draw.rng.integers(3, size=k)] for k in (n, m))
    return plan_in_cost(distances(x, y), draw.weights(n), draw.weights(m), draw.scale(0.03, 1))


def outliers(draw):
    n, m = draw.sides()
    x, y = draw.uniform(n, 3), draw.uniform(m, 3)
    x[:, 0] += draw.scale(10, 1000)[:, None]
    y[:, 0] = x[:, 0] + draw.normal(3) if draw.pick(True, False) else y[:, 0]
    return plan_in_cost(distances(x, y), draw.weights(n), draw.weights(m), draw.scale(0.01, 0.3))


def features(draw):
    (n, m), name = draw.sides(), draw.pick("digits", "wine", "breast_cancer", "iris")
    cost = distances(draw.rows_of(table(name), n), draw.rows_of(table(name), m))
    reg = narrow(cost.mean((1, 2)) * draw.scale(2e-5, 0.1))
    return plan_in_cost(cost, draw.weights(n), draw.weights(m), reg)


def likelihoods(draw):
    """The log plan of scores with planted matches, whose gradient goes through the potentials."""
    n, reg = draw.sides()[0], draw.scale(0.5, 2)
    cost = draw.normal(n, n) * draw.scale(0.3, 4)[:, None, None]
    cost = cost - torch.diag_embed(draw.uniform(n).round()) * draw.scale(1, 15)[:, None, None]
    case = plan_in_cost(cost, *2 * [draw.weights(n)], reg)

    def ours(leaf, **options):
        result = case.ours(leaf, **options)[0]
        return result, result.log_plan

    def reference(leaf):
        plan, *rest = case.reference(leaf)
        return plan.log(), *rest

    return case._replace(ours=ours, reference=reference, judged=torch.exp)


def penalties(draw):
    """A little mass has to pay a huge cost."""
    n, m = draw.sides()
    cost, a, b = draw.uniform(n, m), draw.weights(n), draw.weights(m)
    cost[:, 0, 1:] += draw.scale(1e3, 1e6)[:, None]
    b[:, 0] = a[:, 0] * (1 - draw.scale(1e-3, 0.5))
    b[:, 1:] *= ((1 - b[:, 0]) / b[:, 1:].sum(-1))[:, None]
    return plan_in_cost(cost, a, narrow(b), draw.scale(0.02, 0.5))


def unbalanced(draw):
    """Distances or similarities, whose plans have very little mass or very much."""
    (n, m), rho = draw.sides(), draw.pick(0.02, 0.1, 1.0, 30.0)
    cost = distances(draw.uniform(n, 3), draw.uniform(m, 3)) + draw.pick(-1.0, 0.0, 1.0)
    sides = draw.pick((rho, rho), (rho, 3 * rho), (math.inf, rho), (rho, math.inf))
    return plan_in_cost(cost, draw.weights(n), narrow(2 * draw.weights(m)), draw.scale(0.005, 0.2), sides)


def masks(draw):
    """Bands or blocks, by `inf` or by a huge number, with padding that holds NaN."""
    n = draw.sides(16)[0] + 2
    index, cost, a = torch.arange(n), draw.uniform(n, n), draw.weights(n)
    band, blocks = (index[:, None] - index).abs() > 2, (index[:, None] < n // 2) != (index < n // 2)
    forbidden, fill = (
        draw.pick(band, blocks, index[:, None] == index),
        draw.pick(math.inf, 1e9, torch.finfo().max),
    )
    a = a + 1 / n
    a[:, -1] = 0
    a = narrow(a / a.sum(-1, keepdim=True))
    cost = cost.masked_fill(forbidden, fill)
    cost[:, -1] = cost[:, :, -1] = math.nan
    case = plan_in_cost(cost, a, a, draw.scale(0.02, 0.5))
    return case._replace(reference=lambda leaf: case.reference(leaf.masked_fill(forbidden, math.inf)))


def partial(draw):
    (n, m), mass = draw.sides(), draw.pick(0.125, 0.5, 0.875)
    cost = distances(draw.normal(n, 2), draw.normal(m, 2))
    cost[:, 0] += draw.scale(1, 1e3)[:, None]
    a, b, reg = draw.weights(n), draw.weights(m), draw.scale(0.05, 1)

    def ours(leaf, **options):
        result = tc.EntropicOT(reg, mass=mass, **options)(leaf, a.to(leaf.dtype), b.to(leaf.dtype))
        return result, result.plan

    return Case(narrow(cost), ours, lambda leaf: exact.partial_transport(leaf, a, b, reg, mass), reg)


def _digits(draw, count):
    """Pooled to 4 x 4 and thresholded, so that many pixels are empty."""
    images = draw.rows_of(table("digits"), count).view(-1, count, 4, 2, 4, 2).sum((3, 5)).flatten(2)
    return images * (images > 8)


def _grid_cost():
    axis = torch.arange(4).double() / 3
    points = torch.cartesian_prod(axis, axis)[None]
    return distances(points, points)


def images(draw):
    """The gradient in both images, empty pixels included."""
    reg, grid = draw.scale(0.01, 0.3), tc.Grid((4, 4), stream=draw.pick(False, False, True))
    cost = _grid_cost().expand(draw.size, -1, -1)

    def ours(leaf, **options):
        result = tc.EntropicOT(reg, **options)(grid, *(leaf / leaf.sum(-1, keepdim=True)).unbind(1))
        return result, result.transport_cost[:, None] if grid.stream else result.plan

    def reference(leaf):
        plan, value, found = exact.transport(cost, *(leaf / leaf.sum(-1, keepdim=True)).unbind(1), reg)
        return (plan * cost).sum((1, 2))[:, None] if grid.stream else plan, value, found

    return Case(_digits(draw, 2), ours, reference, 300, slack=1e-6)


def barycentres(draw):
    reg, grid = draw.scale(0.01, 0.3), tc.Grid((4, 4), stream=draw.pick(False, True))

    def ours(leaf, **options):
        result = tc.WassersteinBarycentre(reg, **options)(grid, leaf)
        return result, result.barycentre

    return Case(_digits(draw, 3), ours, lambda leaf: exact.barycentre(_grid_cost()[0], leaf, reg), 300)


def divergences(draw):
    """From clouds that are unrelated to nearly equal ones."""
    n, rho = draw.sides()[0], draw.pick(math.inf, math.inf, 1.0)
    y, a, reg, stream = (
        draw.uniform(n, 2),
        draw.weights(n),
        draw.scale(0.01, 1),
        draw.pick(False, False, True),
    )

    def ours(leaf, **options):
        layer = tc.SinkhornDivergence(reg, unbalanced=rho, stream=stream, **options)
        result = layer(leaf, *(given.to(leaf.dtype) for given in (y, a, a)))
        return result, None

    def reference(x):
        terms = [exact.transport(distances(u, v), a, a, reg, (rho, rho)) for u, v in ((x, y), (x, x), (y, y))]
        value = terms[0][1] - (terms[1][1] + terms[2][1]) / 2
        return None, value, terms[0][2] & terms[1][2] & terms[2][2]

    return Case(
        narrow(y + draw.normal(n, 2) * draw.scale(1e-4, 0.3)[:, None, None]),
        ours,
        reference,
        (n / reg).sqrt(),
    )


def assignments(draw):
    """Exact transport between clusters with an outlier. The value's gradient is the plan."""
    n, m = draw.pick(draw.sides(14), (12, 12))
    x, y = (draw.normal(k, 2) + 10 * torch.tensor(draw.rng.integers(2, size=(k, 1))) for k in (n, m))
    x[:, 0] = y[:, 0] = draw.scale(1, 100)[:, None]
    a, b = draw.weights(n), draw.weights(m)

    def ours(leaf, **options):
        return tc.EntropicOT(0, **options)(leaf, a.to(leaf.dtype), b.to(leaf.dtype)), None

    def reference(leaf):
        return (
            None,
            (exact.assignment(leaf, a, b) * leaf).sum((1, 2)),
            torch.ones(draw.size, dtype=torch.bool),
        )

    return Case(narrow(distances(x, y)), ours, reference, math.inf, slack=1e-7)


def _payoffs(draw):
    """Skill differences, a cycle and noise, with one action that is ruinous."""
    n, m = draw.sides()
    skill = draw.normal(n, 1) - draw.normal(1, m)
    payoff = skill * draw.pick(0, 0.3) + draw.normal(n, 2) @ draw.normal(2, m) + 0.5 * draw.normal(n, m)
    payoff[:, 0] -= draw.pick(0, 0, 30, 3000)
    return narrow(payoff)


def _game(temperature):
    def ours(leaf, **options):
        result = tc.ZeroSumGame(temperature, **options)(leaf)
        return result, result.row

    return ours


def quantal(draw):
    temperature = draw.scale(0.003, 1)
    return Case(
        _payoffs(draw),
        _game(temperature),
        lambda leaf: exact.quantal_response(leaf, temperature),
        temperature,
    )


def nash(draw):
    return Case(_payoffs(draw), _game(0), exact.nash, 1)


def game_trees(draw):
    """Policies, against those of the reduced normal form's equilibrium."""
    root = draw.pick(trees.poker(), trees.poker(2, 3))
    tree, game, temperature = tc.GameTree(root), trees.Game(root), draw.scale(0.003, 1)
    names = [name for name, _ in tree.actions(0)]
    siblings = torch.tensor([[name == other for other in names] for name in names]).double()

    def ours(leaf, **options):
        result = tc.ExtensiveGame(tree, temperature, **options)(leaf)
        return result, result.row_policy

    def reference(leaf):
        mixed, value, found = exact.quantal_response(game.normal_form(leaf), temperature)
        plan = mixed @ game.incidence(0, tree.actions(0))
        return plan / (plan @ siblings), value, found & (plan @ siblings > 1e-200).all(-1)

    return Case(
        narrow(tree.payoffs + draw.pick(0.01, 0.3) * draw.normal(len(tree.payoffs))),
        ours,
        reference,
        temperature,
    )


def _market(draw, smoothing, solve):
    """Shared tastes, goods whose worth differs by orders of magnitude, and unequal budgets."""
    n, m = draw.sides()
    logs = (
        draw.normal(n, 2) @ draw.normal(2, m) / 2
        + draw.normal(n, m) / 2
        + draw.pick(0, 3) * draw.normal(1, m)
    )
    budgets = narrow((draw.pick(0.3, 2) * draw.normal(n)).exp())

    def ours(leaf, **options):
        result = tc.FisherMarket(smoothing, **options)(leaf.exp(), budgets.to(leaf.dtype))
        return result, result.prices

    def reference(leaf):
        return solve(leaf.exp(), budgets)

    return Case(narrow(logs), ours, reference, 1, entrywise=True, slack=1e-5)


def markets(draw):
    smoothing = draw.scale(0.005, 1)
    return _market(draw, smoothing, functools.partial(exact.market, smoothing=smoothing))


def exact_markets(draw):
    return _market(draw, 0, exact.exact_market)


STRUCTURED = {
    family.__name__: family
    for family in (
        *(
            clusters,
            outliers,
            features,
            likelihoods,
            penalties,
            unbalanced,
            masks,
            partial,
            images,
            barycentres,
            divergences,
        ),
        *(assignments, quantal, nash, game_trees, markets, exact_markets),
    )
}


class Findings(NamedTuple):
    """A flag per instance."""

    refereed: torch.Tensor
    converged: torch.Tensor
    false_bound: torch.Tensor
    solution_error: torch.Tensor
    gradient_error: torch.Tensor
    """Both are relative, so that the promise is 1e-2."""
    warned: bool
    """Whether the backward pass did."""

    def broken(self):
        """The instances that are `CONVERGED` and outside the promise, with no warning."""
        wrong = ~(self.solution_error <= PROMISE) | (~(self.gradient_error <= PROMISE) & (not self.warned))
        return self.refereed & self.converged & wrong


def examine(family, seed, size, dtype, backend="auto"):
    with torch.device("cpu"):
        draw = Draw(seed, size)
        case = STRUCTURED[family](draw)
        leaf = case.leaf.clone().requires_grad_()
        solution, optimum, found = case.reference(leaf)
        cotangent = torch.ones(size).double() if solution is None else draw.normal(*solution.shape[1:])
        (gradient,) = torch.autograd.grad(optimum if solution is None else solution, leaf, cotangent)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.ConvergenceWarning)
        own = case.leaf.to(dtype).clone().requires_grad_()
        result, ours = case.ours(own, backend=backend)
        caught.clear()
        (slope,) = torch.autograd.grad(result.value if ours is None else ours, own, cotangent.to(dtype))

    if solution is not None:
        ours, solution = case.judged(ours), case.judged(solution)
    natural = (cotangent if solution is None else _norm(cotangent) * _mass(solution)) / case.stiffness
    gradient_error = _norm(slope - gradient) / torch.maximum(_norm(gradient), FLOOR * natural)
    solution_error = torch.zeros(size) if solution is None else _norm(ours - solution) / _norm(solution)
    if case.entrywise:
        solution_error = (ours / solution - 1).abs().amax(-1)
    slack = case.slack * (1 + optimum.abs())
    false = found & ((result.lower > optimum + slack) | (result.upper < optimum - slack))
    warned = any(issubclass(warning.category, tc.ConvergenceWarning) for warning in caught)
    return Findings(found, result.converged, false, solution_error.detach(), gradient_error.detach(), warned)


def _norm(tensor):
    return tensor.flatten(1).norm(dim=-1)


def _mass(solution):
    return solution.detach().flatten(1).sum(-1).clamp(max=1.0)
