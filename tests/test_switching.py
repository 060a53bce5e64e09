"""The equivalences in docs/switching.md, against those libraries themselves."""

import math

import cvxpy as cp
import nashpy
import numpy as np
import ot
import pytest
import scipy.sparse
import torch
from geomloss import SamplesLoss

import torchcert as tc

from .helpers import array, close, normalised, rand

TIGHT = {"tol": 1e-10}


@pytest.fixture
def problem():
    return rand(6, 7), normalised(rand(6)), normalised(rand(7))


@pytest.mark.parametrize("options", [{"reg": 0.1}, {"reg": 0}, {"reg": 0.1, "unbalanced": 0.5}])
def test_solve(problem, options):
    theirs, ours = (
        ot.solve(*problem, **options, tol=1e-13, max_iter=10**5),
        tc.EntropicOT(**options, **TIGHT)(*problem),
    )
    close(ours.plan, theirs.plan, 1e-5)
    if "unbalanced" not in options:  # there POT 0.9.7 reports a value near 0; CVXPY confirms ours
        close(ours.value, theirs.value)
    close(ours.transport_cost, theirs.value_linear, 1e-5)


def test_sinkhorn2(problem):
    cost, a, b = problem
    close(
        tc.EntropicOT(0.1, **TIGHT)(cost, a, b).transport_cost, ot.sinkhorn2(a, b, cost, 0.1, stopThr=1e-13)
    )


def test_solve_batch():
    cost, a, b = rand(3, 6, 7), normalised(rand(3, 6)), normalised(rand(3, 7))
    theirs, ours = (
        ot.solve_batch(cost, 0.1, a, b, tol=1e-13, reg_type="kl"),
        tc.EntropicOT(0.1, **TIGHT)(cost, a, b),
    )
    close(ours.plan, theirs.plan)
    close(ours.value, theirs.value)


def test_partial(problem):
    cost, a, b = problem
    close(
        tc.EntropicOT(0, mass=0.5, tol=1e-8)(cost, a, b).value,
        ot.partial.partial_wasserstein2(a, b, cost, m=0.5),
    )


@pytest.mark.parametrize("reach", [None, 0.8])
def test_samples_loss(reach):
    x, y, blur = rand(20, 2, grad=True), rand(25, 2) + 0.3, 0.3
    theirs = SamplesLoss("sinkhorn", blur=blur, reach=reach, scaling=0.999, backend="tensorized")(x, y)
    ours = (
        tc.SinkhornDivergence(2 * blur**2, unbalanced=2 * reach**2 if reach else math.inf, **TIGHT)(
            x, y
        ).value
        / 2
    )
    close(ours, theirs, 2e-4)
    if reach is None:
        close(*(torch.autograd.grad(value, x)[0] for value in (ours, theirs)), 1e-4)


def test_nashpy():
    payoff = rand(4, 5) + torch.eye(4, 5)
    game, ours = nashpy.Game(array(payoff)), tc.ZeroSumGame()(payoff)
    for row, col in (game.linear_program(), next(game.support_enumeration())):
        close(ours.row, row)
        close(ours.col, col)
    close(ours.value, game[row, col][0])


def test_cvxpy():
    """cvxpylayers solves the problem as CVXPY states it."""
    A, b, x = rand(8, 5), rand(8), cp.Variable(5)
    objective = cp.Minimize(cp.sum_squares(array(A) @ x - array(b)) - 0.1 * cp.sum(cp.entr(x)))
    cp.Problem(objective, [x >= 0, cp.sum(x) == 1]).solve(solver=cp.CLARABEL)
    layer = tc.ConvexLayer(
        lambda x, A, b: ((A @ x[..., None])[..., 0] - b).square().sum(-1), tc.Simplex(5), alpha=0.1
    )
    close(layer(A, b).x, x.value, 1e-4)


@pytest.mark.slow
def test_sparse_costs_and_lines_against_pot():
    matrix, weights = (
        scipy.sparse.coo_array(np.triu(np.tril(np.random.default_rng(0).random((9, 9)), 2), -2)),
        np.full(9, 1 / 9),
    )
    close(
        tc.EntropicOT(0)(tc.SparseCost(matrix), weights, weights).plan.to_dense(),
        ot.emd(weights, weights, matrix).toarray(),
    )
    x, y = torch.randn(7).double(), torch.randn(12).double()
    close(tc.EntropicOT(0)(tc.PointCloud(x[:, None], y[:, None])).value, ot.wasserstein_1d(x, y, p=2), 1e-12)
