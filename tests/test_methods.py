"""The methods as printed, against recursions written here from the paper, in NumPy.

The problem is the paper's game: `f(x) = lse(L A x) / L` with `A` a signed permutation, so that `f*` is
an entropy, over the simplex with `w = KL(x | uniform)`.
"""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax, xlogy

import torchcert as tc

from .helpers import array, close, double, rand

N, L, ALPHA, STEPS = 5, 4.0, 0.05, 40
OFFSET, START = np.random.default_rng(0).normal(size=N) / 3, softmax(np.random.default_rng(1).normal(size=N))
ETA, LAMBDA = ALPHA / (L + ALPHA), 2 * ALPHA / (ALPHA + np.sqrt(ALPHA**2 + 4 * L * ALPHA))


def gradient(x):
    return softmax(L * (x + OFFSET))


def response(s):
    return softmax(-s / ALPHA)


def conjugate(z):
    return xlogy(z, z).sum() / L - z @ OFFSET


def primal(x):
    return logsumexp(L * (x + OFFSET)) / L + ALPHA * xlogy(x, N * x).sum()


def dual(z):
    return ALPHA * (logsumexp(-z / ALPHA) - np.log(N)) + conjugate(z)


def model_minimum(plane):
    return plane[-1] - ALPHA * (logsumexp(-plane[:-1] / ALPHA) - np.log(N))


def first(states):
    """A loop over fewer would check less, or nothing."""
    found = list(itertools.islice(states, STEPS))
    assert len(found) == STEPS
    return found


def states(method):
    def f(x, offset):
        return (L * (x + offset)).logsumexp(-1) / L

    layer = tc.ConvexLayer(f, tc.Simplex(N), alpha=ALPHA, L=L, method=method, adaptive=False)
    found = first(layer.states(double(OFFSET), init=double(START)))
    return [tc.methods.State(*(array(field[0]) for field in state)) for state in found]


def printed_gcg():
    z = gradient(START)
    while True:
        vertex = softmax(L * (response(z) + OFFSET))  # argmin <-response, v> + f*(v)
        yield z, response(z), vertex
        z = ETA * vertex + (1 - ETA) * z


def printed_dual_agg_gcg():
    z, v = gradient(START), START
    while True:
        yield z, v
        z, v = (1 - ETA) * z + ETA * softmax(L * (v + OFFSET)), (1 - ETA) * v + ETA * response(z)


def printed_gem(g, respond, proximal_step, alpha, smoothness):
    z, tau, total, previous_a = g, alpha / smoothness, 1.0, 0.0
    v = previous_v = respond(g)
    while True:
        yield z, v, g, total
        a = (tau + np.sqrt(tau**2 + 4 * tau * total)) / 2
        g = proximal_step(g, v + previous_a / a * (v - previous_v), a, tau / alpha)
        z = (total * z + a * g) / (total + a)
        previous_v, v, previous_a, tau, total = v, respond(z), a, tau + alpha * a / smoothness, total + a


def entropic_gem():
    def step(g, extrapolated, a, weight):  # the Bregman term of L f* is KL(. | g)
        return softmax((a * (extrapolated + OFFSET) + weight * np.log(g)) / (a / L + weight))

    return printed_gem(gradient(START), response, step, ALPHA, L)


def same(*pairs):
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("method", ["mda", "gcg"])
def test_one_average_correspondence(method):
    for state, (z, x, vertex) in zip(states(method), printed_gcg()):
        same((state.dual[:-1], z), (state.response, x), (gradient(state.response), vertex))


@pytest.mark.parametrize("method", ["agg_gcg_primal", "agg_gcg"])
def test_two_average_correspondence(method):
    ours, theirs = states(method), list(itertools.islice(printed_dual_agg_gcg(), STEPS))
    for k, (state, (z, v)) in enumerate(zip(ours, theirs)):
        answered = theirs[max(k - 1, 0)][0] if method == "agg_gcg_primal" else z
        same((state.dual[:-1], z), (state.average, v), (state.response, response(answered)))


@pytest.mark.parametrize("method", ["taa", "gem"])
def test_three_average_correspondence(method):
    for state, (z, v, g, _) in zip(states(method), entropic_gem()):
        same((state.dual[:-1], z), (state.response, v), (gradient(state.query), g))


@pytest.mark.parametrize(("method", "weight"), [("mda", ETA), ("taa", LAMBDA)])
def test_the_model_gap_contracts(method, weight):
    gaps = [primal(state.average) - model_minimum(state.dual) for state in states(method)]
    assert all(0 <= gap <= (1 - weight) ** k * gaps[0] + 1e-14 for k, gap in enumerate(gaps))


@pytest.mark.parametrize("method", ["gcg", "agg_gcg", "agg_gcg_primal"])
def test_the_primal_dual_gap_contracts_at_every_step(method):
    gaps = [primal(state.average) + dual(state.dual[:-1]) for state in states(method)]
    assert all(0 <= later <= (1 - ETA) * earlier + 1e-14 for earlier, later in itertools.pairwise(gaps))


def test_gem_contracts_on_the_average_of_its_responses():
    """The theorem's bound is the first gap, plus the Bregman diameter `D / L`, over `A_k`."""
    ours = states("gem")
    budget = primal(ours[0].average) + dual(ours[0].dual[:-1]) - np.log(gradient(START).min()) / L
    for k, (state, (*_, total)) in enumerate(zip(ours, entropic_gem())):
        assert total >= (1 + np.sqrt(ALPHA / L) / 2) ** (2 * k)
        assert 0 <= primal(state.average) + dual(state.dual[:-1]) <= budget / total


class Quadratic:
    curvatures = np.array([1.0, 2.0, 4.0])

    def __call__(self, x, target):
        return (double(self.curvatures) * (x - target).square()).sum(-1) / 2

    def conjugate_prox(self, point, step, target):
        return (point - step * target) / (1 + step / double(self.curvatures))


def test_euclidean_gem():
    target, f = np.array([0.3, -2.0, 0.8]), Quadratic()
    layer = tc.ConvexLayer(
        f, tc.Box(-1, 1, 3), alpha=0.1, L=4.0, method="gem_euclidean", adaptive=False, tol=1e-9
    )

    def step(g, extrapolated, a, weight):
        return (a * (extrapolated - target) + weight * g) / (a / f.curvatures + weight)

    printed = printed_gem(-f.curvatures * target, lambda z: np.clip(-z / 0.1, -1, 1), step, 0.1, 4.0)
    for state, (z, v, g, _) in zip(first(layer.states(double(target))), printed):
        same((array(state.dual[0, :-1]), z), (array(state.response[0]), v), (array(state.gradient[0]), g))
    close(layer(double(target)).x, np.clip(f.curvatures * target / (f.curvatures + 0.1), -1, 1), 1e-4)


@pytest.mark.parametrize("method", ["taa", "gem", "mda", "gcg", "agg_gcg", "agg_gcg_primal"])
@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.sampled(3)
def test_every_method_solves_every_problem(method, adaptive):
    data, options = rand(3, 4), {"method": method, "adaptive": adaptive, "backend": "torch", "max_iter": 300}
    layers = [
        tc.EntropicOT(0.3, unbalanced=None if adaptive else (torch.inf, 1.0), **options),
        tc.ZeroSumGame(0.3, **options),
        tc.ZeroSumGame(tol=0.1 if adaptive else 0.3, **options),
        tc.FisherMarket(0.3, **options),
        tc.ConvexLayer(lambda x, c: (x - c).square().sum(-1) / 2, tc.Ball(4), L=1.0, tol=0.05, **options),
    ]
    assert all(layer(data).converged.all() for layer in layers)


@pytest.mark.parametrize("kind", [tc.EntropicOT, tc.FisherMarket])
def test_gem_and_taa_agree_through_restarts(kind):
    data = rand(6, 7)
    for taa, gem in zip(*(first(kind(0.02, method=m).states(data)) for m in ("taa", "gem"))):
        close(taa.dual, gem.dual, 1e-9)


def test_the_adaptive_weight_beats_the_printed_one():
    payoff = torch.randn(8, 30, 30, dtype=torch.float64)
    steps = [
        tc.ZeroSumGame(0.1, tol=1e-8, backend="torch", adaptive=a)(payoff).iterations.median()
        for a in (True, False)
    ]
    assert 3 * steps[0] < steps[1]
