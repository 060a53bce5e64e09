"""The manual's recipes, against other libraries and plain formulas."""

import numpy as np
import ot
import pytest
import torch
from scipy import optimize, special

from .helpers import ROOT, array, close, rand
from .test_docs import run_page

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def recipes():
    torch.manual_seed(0)
    return run_page(ROOT / "docs" / "recipes.md")


def test_attention_is_that_of_the_tokens_without_their_padding(recipes, host):
    tokens, live = 2 * rand(2, 1, 9, 4), torch.arange(9) < torch.tensor([[9], [5]])
    found, own = recipes["attention"](tokens, tokens, tokens, live), array(tokens[1, 0, :5])
    close(found[1, 0, :5], ot.sinkhorn(np.ones(5), np.ones(5), -own @ own.T / 2, 1.0) @ own, 1e-2)


def test_detections_and_flows_are_paired_as_by_scipy(recipes, host):
    for image, count in enumerate(recipes["is_real"].sum(-1).tolist()):
        logits, boxes, labels, truth, chosen = (
            array(recipes[name][image]) for name in ("logits", "boxes", "true_labels", "true_boxes", "chosen")
        )
        cost = 5 * abs(boxes - truth[:, None]).sum(-1) - special.softmax(logits, -1).T[labels.astype(int)]
        assert chosen.tolist() == [*optimize.linear_sum_assignment(cost[:count])[1], *[-1] * (5 - count)]
    noise, data = array(recipes["noise"]), array(recipes["data"])
    close(recipes["velocity"].square().sum(-1).mean(), ot.emd2([], [], ot.dist(noise, data)), 1e-5)


def test_soft_sorting_and_top_k(recipes, host):
    values, ones = rand(6), np.ones(6)
    plan = ot.sinkhorn(ones, ones, -np.outer(array(values), np.arange(6)), 0.5)
    for found, expected in zip(
        recipes["soft_sort"](values, 0.5), (array(values) @ plan, plan @ np.arange(6))
    ):
        close(found, expected, 1e-2)
    shift = optimize.brentq(lambda own: special.expit((array(values) - own) / 0.2).sum() - 2, -9, 9)
    close(recipes["soft_top_k"](values, 2, 0.2), special.expit((array(values) - shift) / 0.2), 1e-2)


@pytest.mark.parametrize("alpha", [1.0, 0.6])
def test_gromov_wasserstein(alpha, recipes, host):
    D, E, M = *(torch.cdist(own, own) for own in (rand(7, 2), rand(9, 3))), rand(7, 9)
    expected = ot.gromov.entropic_fused_gromov_wasserstein(
        *map(array, (M, D, E)), epsilon=0.05, alpha=alpha, max_iter=30, tol=0
    )
    found = recipes["gromov_wasserstein"](D, E, 0.05, M, alpha)
    assert np.abs(array(found) - expected).sum() < 1e-2 < np.abs(expected - 1 / 63).sum() / 10


def test_the_free_barycentre(recipes, host):
    clouds, start = rand(3, 12, 2), rand(7, 2)
    expected = ot.lp.free_support_barycenter(
        [*array(clouds)], [ot.unif(12)] * 3, array(start), numItermax=10, stopThr=0
    )
    close(recipes["free_barycentre"](clouds, start), expected)


def test_a_round_of_clustering_is_the_best_within_the_limits(recipes, host):
    points, centres = rand(30, 2), rand(3, 2) * torch.tensor([[1], [1], [3]])
    labels, _ = recipes["cluster"](points, centres, least=6, most=13, rounds=1)
    cost, sizes = array(torch.cdist(points, centres).square()), np.tile(np.eye(3), 30)
    each_once = np.kron(np.eye(30), np.ones(3))
    best = optimize.linprog(
        cost.ravel(), np.vstack([sizes, -sizes]), [13] * 3 + [-6] * 3, each_once, [1] * 30
    )
    assert cost[range(30), labels].sum() == pytest.approx(best.fun) and best.fun > cost.min(1).sum() + 1
