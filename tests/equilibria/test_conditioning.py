"""Games that are nearly degenerate, whose gradients are large and yet well defined."""

import pytest
import torch

import torchcert as tc

from ..helpers import double, rand
from ..simulated.device import DEVICE

WARMTH = 0.3
pytestmark = pytest.mark.slow


def small_stakes(size):
    """Two rows differ by only this much, and so do two columns. Every action is played."""
    payoff = (1 - torch.eye(2).double()).kron(torch.ones(2, 2).double())
    payoff[:2, :2], payoff[2:, 2:] = (stake * (torch.eye(2) + rand(2, 2) / 4) for stake in (size, 0.5))
    return payoff


def nash_row(payoff):
    bordered = torch.nn.functional.pad(payoff.double(), (0, 1, 0, 1), value=1.0)
    return (bordered - torch.eye(5)[-1].diag_embed()).inverse()[-1, :-1]


def near_twins(difference):
    payoff = torch.randn(3, 4).double() / 3
    payoff[1] = payoff[0] + difference * torch.randn(4)
    return levelled(payoff, double([0.5, 0.3, 0.2]))


def rare_threat(size):
    return levelled(torch.randn(3, 4) * double([[1], [1], [size]]), double([0.6, 0.4 - 1 / size, 1 / size]))


def gains(payoff, row):
    return payoff @ (-row @ payoff / WARMTH).softmax(0)


def levelled(payoff, row):
    """A game in which this strategy is an equilibrium against a warm column player, and the strategy."""
    return payoff - gains(payoff, row)[:, None], row


def differentiable_row(payoff, row):
    """A Newton step from the equilibrium has its derivative."""
    slopes = torch.autograd.functional.jacobian(lambda own: gains(payoff.detach(), own), row)
    bordered = torch.nn.functional.pad(slopes, (0, 1, 0, 1), value=1.0) - torch.eye(4)[-1].diag_embed()
    return row - bordered.inverse()[:3, :3] @ gains(payoff, row)


def gradient_error(found, exact, payoff):
    seed = rand(len(exact))
    ours, theirs = (torch.autograd.grad(row.double() @ seed, payoff)[0].double() for row in (found, exact))
    return (ours - theirs).norm() / theirs.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1e-5, 1e-7, 1e-9])
def test_a_nash_gradient_follows_small_stakes(size, dtype, backend):
    payoff = small_stakes(size).to(dtype).requires_grad_()
    result = tc.ZeroSumGame(backend=backend, on_fail="raise")(payoff)
    assert gradient_error(result.row, nash_row(payoff), payoff) < 1e-3


def test_it_does_so_without_waiting(simulated_gpu):
    payoff = small_stakes(1e-8).requires_grad_()
    result = tc.ZeroSumGame(wait=False)(payoff.to(DEVICE))
    assert result.converged and gradient_error(result.row.cpu(), nash_row(payoff), payoff) < 1e-3


@pytest.mark.parametrize(("game", "size"), [(near_twins, 1e-3), (near_twins, 1e-4), (rare_threat, 1e6)])
def test_one_temperature_with_little_curvature(game, size, backend):
    for _ in range(4):
        payoff, row = game(size)
        result = tc.ZeroSumGame((0, WARMTH), backend=backend, on_fail="raise")(payoff.requires_grad_())
        assert gradient_error(result.row, differentiable_row(payoff, row), payoff) < 1e-2


def tree_policy(payoff):
    reply = tc.Decision(1, "column", dict.fromkeys(range(4), 0.0))
    tree = tc.GameTree(tc.Decision(0, "row", dict.fromkeys(range(3), reply)))
    return tc.ExtensiveGame(tree, (0, WARMTH))(payoff.requires_grad_().flatten()).row_policy


@pytest.mark.parametrize("difference", [1e-2, 2e-4])
def test_a_tree_with_little_curvature_has_the_right_gradient(difference):
    payoff, row = near_twins(difference)
    assert gradient_error(tree_policy(payoff), differentiable_row(payoff, row), payoff) < 1e-2


def test_a_tree_with_far_less_curvature_than_its_damping_says_so():
    policy = tree_policy(near_twins(1e-5)[0])
    with pytest.warns(tc.ConvergenceWarning, match="gradients are inexact"):
        policy[0].backward()
