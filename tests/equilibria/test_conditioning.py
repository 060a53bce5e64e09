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


def worse_twin(loss):
    """A row is a copy of another, but for this loss. So it is not played."""
    payoff, row = levelled((torch.randn(3, 4).double() / 3)[[0, 0, 2]], double([0.8, 0.0, 0.2]))
    order = torch.randperm(3)
    return (payoff - double([[0], [loss], [0]]))[order], row[order]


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


@pytest.mark.parametrize("loss", [1e-7, 1e-9, 1e-11])
@pytest.mark.parametrize("cold", [0, 1])
def test_a_cold_player_drops_an_action_that_is_barely_worse(loss, cold, backend):
    payoffs, rows = map(torch.stack, zip(*(worse_twin(loss) for _ in range(16))))
    layer = tc.ZeroSumGame((WARMTH, 0) if cold else (0, WARMTH), backend=backend, on_fail="raise")
    found = layer(-payoffs.mT).col if cold else layer(payoffs).row
    assert (found - rows).abs().max() < 1e-3 and torch.equal(found == 0, rows == 0)


def test_a_barely_worse_action_is_dropped_or_reported_without_waiting(simulated_gpu):
    payoffs, rows = map(
        torch.stack, zip(*(worse_twin(loss) for loss in [1e-3, 1e-8, 1e-9, 1e-10, 1e-11] * 4))
    )
    result = tc.ZeroSumGame((0, WARMTH), wait=False)(payoffs.to(DEVICE))
    is_right = (result.row.cpu() - rows).abs().amax(-1) < 1e-3
    assert result.converged[0] and is_right[result.converged.cpu()].all()


def test_a_mixture_of_two_actions_is_judged_by_its_rounding(backend):
    payoffs = torch.randn(40, 3, 4) / 3
    payoffs[:, 1] = (payoffs[:, 0] + payoffs[:, 2]) / 2
    result = tc.ZeroSumGame((0, WARMTH), backend=backend, on_fail="raise")(payoffs)
    excess = payoffs.double().mT @ double([-0.5, 1, -0.5])
    advantage = (excess * result.col).sum(-1)
    assert (result.row[advantage < -1e-10, 1] == 0).all() and (advantage.abs() > 1e-10).sum() > 20
    assert (result.row[advantage > 1e-10, ::2].amin(-1) == 0).all()


@pytest.mark.parametrize("shift", [0.0, 1e4])
def test_tied_payoffs_and_a_shift_leave_a_cold_game_solvable(shift, backend):
    payoffs = torch.randn(100, 4, 4).double().round()
    result = tc.ZeroSumGame((0, 1e-3), backend=backend, on_fail="raise")(payoffs + shift)
    row_gains = (payoffs @ result.col[..., None])[..., 0]
    assert ((row_gains.amax(-1, keepdim=True) - row_gains) * result.row).max() < 1e-7


def tree_policy(payoff):
    reply = tc.Decision(1, "column", dict.fromkeys(range(4), 0.0))
    tree = tc.GameTree(tc.Decision(0, "row", dict.fromkeys(range(3), reply)))
    return tc.ExtensiveGame(tree, (0, WARMTH))(payoff.requires_grad_().flatten()).row_policy


@pytest.mark.parametrize("difference", [1e-2, 2e-4])
def test_a_tree_with_little_curvature_has_the_right_gradient(difference):
    payoff, row = near_twins(difference)
    assert gradient_error(tree_policy(payoff), differentiable_row(payoff, row), payoff) < 1e-2


@pytest.mark.parametrize(("game", "size"), [(near_twins, 1e-4), (worse_twin, 1e-9), (worse_twin, 1e-11)])
def test_a_tree_tells_like_actions_apart(game, size):
    for _ in range(4):
        payoff, row = game(size)
        assert (tree_policy(payoff)[-3:] - row).abs().max() < 3e-3


def test_a_tree_with_far_less_curvature_than_its_damping_says_so():
    policy = tree_policy(near_twins(1e-5)[0])
    with pytest.warns(tc.ConvergenceWarning, match="gradients are inexact"):
        policy[0].backward()
