"""Correlated equilibria, coarse or not."""

import pytest
import torch

import torchcert as tc
from torchcert._problems.correlated import newton

from ..helpers import array, close, double, gradcheck, measure, rand
from .correlated import by_cvxpy, deviations

F64 = torch.float64
both_kinds = pytest.mark.parametrize("coarse", [False, True])


def game(batch, *actions):
    return torch.randn(len(actions), batch, *actions, dtype=F64)


@both_kinds
@pytest.mark.parametrize("options", [{}, {"epsilon": 0.05, "welfare": 2.0}, {"welfare": -1.0}])
@pytest.mark.parametrize("actions", [(4,), (3, 5), (2, 1, 3), (4, 3, 3), (3, 2, 3, 2)])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_against_cvxpy(actions, options, coarse):
    payoffs = game(2, *actions)
    result = tc.CorrelatedEquilibrium(coarse, **options)(*payoffs)
    for own, tables in zip(result, payoffs.unbind(1)):
        optimum, joint, _ = by_cvxpy(tables, coarse, **options)
        assert own.lower - 1e-6 <= optimum <= own.upper + 1e-6
        close(own.joint.flatten(), joint, 1e-4)
        close(own.marginals[0], joint.reshape(actions[0], -1).sum(1), 1e-4)
        assert (
            (deviations(tables, coarse) @ own.joint.flatten()).max()
            <= own.regret
            <= options.get("epsilon", 0) + 1e-9
        )
        assert own.backward_error == 0 or "epsilon" not in options


@both_kinds
def test_the_prisoners_dilemma_has_one_point(coarse):
    mine = double([[3, 0], [5, 1]])
    result = tc.CorrelatedEquilibrium(coarse, welfare=1.0)(mine, mine.T)
    assert result.joint.tolist() == [[0, 0], [0, 1]] and result.value == 2 and result.backward_error == 0


@both_kinds
def test_a_zero_sum_game_gives_its_nash_equilibrium_and_that_ones_gradient(coarse):
    payoff, weights = torch.randn(12, 4, 5, dtype=F64, requires_grad=True), torch.randn(12, 4, dtype=F64)
    result, nash = tc.CorrelatedEquilibrium(coarse)(payoff, -payoff), tc.ZeroSumGame()(payoff)
    close(result.joint, nash.row[:, :, None] * nash.col[:, None], 1e-6)
    close(*(torch.autograd.grad(own, payoff, weights)[0] for own in (result.marginals[0], nash.row)), 1e-4)
    assert (result.backward_error > 0).any() and (result.backward_error < 1e-9).all()


@both_kinds
def test_every_gradient(coarse):
    def solve(epsilon, welfare, *payoffs):
        result = tc.CorrelatedEquilibrium(coarse, epsilon, welfare)(*payoffs)
        return result.value, result.joint

    gradcheck(
        solve, *(own.clone().requires_grad_() for own in (rand(2) / 50, rand(), *game(2, 3, 2, 3))), atol=1e-4
    )


def test_the_slope_in_epsilon_is_reported_where_there_is_no_room():
    mine, epsilon = double([[3, 0], [5, 1]]), torch.zeros((), dtype=F64, requires_grad=True)
    result = tc.CorrelatedEquilibrium(epsilon=epsilon)(mine, mine.T)
    with pytest.warns(tc.ConvergenceWarning, match="Keep epsilon above 0"):
        result.value.backward()


@both_kinds
def test_products_alone_give_the_same(coarse, monkeypatch):
    payoffs, weights, found = game(2, 5, 4, 6).requires_grad_(), torch.randn(2, 5, 4, 6, dtype=F64), []
    for most in 2**23, 0:
        monkeypatch.setattr(newton, "MOST_LISTED", most)
        joint = tc.CorrelatedEquilibrium(coarse, welfare=0.5)(*payoffs).joint
        found.append(torch.cat([joint[None], torch.autograd.grad(joint, payoffs, weights)[0]]))
    close(*found, 1e-6)


@both_kinds
@pytest.mark.parametrize("actions", [(3, 3), (5, 6), (3, 4, 2)])
def test_the_kernel_takes_the_steps_of_torch(actions, coarse):
    payoffs, welfare = game(8, *actions), double([0, 0, 0, 0, 1, -1, 30, 300])
    found, plain = (
        tc.CorrelatedEquilibrium(coarse, 0.01, welfare, backend=own)(*payoffs) for own in ("auto", "torch")
    )
    close(found.joint, plain.joint, 1e-6)
    close(found.finishing_steps, plain.finishing_steps, 1)


@both_kinds
@pytest.mark.parametrize("welfare", [0.0, 3.0])
@pytest.mark.parametrize("huge", [1e4, 1e12])
def test_ruinous_actions_shifts_and_units_change_nothing(huge, welfare, coarse):
    first, second = game(4, 3, 4)
    expected = tc.CorrelatedEquilibrium(coarse, welfare=welfare)(first, second)
    wider = [
        torch.cat([own, torch.full((4, 5, 4), filling)], 1)
        for own, filling in ((first, -huge), (second, 0.0))
    ]
    found = tc.CorrelatedEquilibrium(coarse, welfare=welfare)(*wider)
    close(found.joint[:, :3], expected.joint, 1e-4 + 50 / huge * coarse)
    if not welfare:
        close(
            tc.CorrelatedEquilibrium(coarse)(first * huge, second / huge + 1 / huge).joint,
            expected.joint,
            1e-5,
        )


@both_kinds
def test_ties_copies_and_constants(coarse):
    payoffs = game(30, 3, 4).round()
    payoffs[:, :10, 0], payoffs[0, 10:15] = payoffs[:, :10, 1], 1.0
    assert tc.CorrelatedEquilibrium(coarse)(*payoffs).converged.all()


def test_a_search_whose_barrier_stands_still_early_goes_on(backend, host):
    """This game's duals overshoot, and take 100 short steps to come back."""
    torch.manual_seed(7)
    payoffs = game(1024, 8, 8)[:, 279]
    result = tc.CorrelatedEquilibrium(backend=backend)(*payoffs)
    assert result.converged and (deviations(payoffs, False) @ result.joint.flatten()).max() < 1e-9


def test_the_method_alone_and_a_warm_start():
    payoffs, layer = game(3, 4, 4, 4), tc.CorrelatedEquilibrium(True)
    exact, alone = layer(*payoffs), tc.CorrelatedEquilibrium(True, finish=False)(*payoffs)
    assert alone.iterations.all() and not alone.finishing_steps.any()
    close(alone.joint, exact.joint, 1e-5)
    assert not layer(*payoffs, init=exact).finishing_steps.any()
    assert (
        layer(*payoffs + 1e-3 * payoffs.flip(1), init=exact).finishing_steps.sum()
        < exact.finishing_steps.sum()
    )


@both_kinds
def test_certify_a_distribution_of_a_correlated_game(coarse):
    payoffs, layer, guess = game(3, 3, 3, 3), tc.CorrelatedEquilibrium(coarse, 0.01), rand(3, 3, 3, 3)
    solved, judged = layer(*payoffs), layer.certify(*payoffs, candidate=guess)
    for own, tables, weights in zip(judged, payoffs.unbind(1), guess):
        gain = (deviations(array(tables), coarse) @ array(weights / weights.sum()).ravel()).max()
        assert gain <= own.regret <= gain + 1e-12 and (own.lower == -torch.inf) == (gain > 0.01)
    assert (judged.upper >= solved.lower).all() and layer.certify(
        *payoffs, candidate=solved.joint
    ).converged.all()
    gradcheck(lambda own: layer.certify(*payoffs, candidate=own).regret, guess.requires_grad_())


def test_bad_input():
    first, second = game(3, 2, 2)
    second[1, 0, 0] = torch.nan
    with pytest.warns(tc.ConvergenceWarning, match="payoffs has a NaN"):
        assert tc.CorrelatedEquilibrium()(first, second).status.tolist() == [0, tc.Status.INVALID_INPUT, 0]
    with pytest.raises(ValueError, match=r"payoffs\[1\] must have shape \(..., 2, 2\)"):
        tc.CorrelatedEquilibrium()(first, second[..., :1])
    with pytest.raises(TypeError, match="CorrelatedEquilibrium"):
        tc.ZeroSumGame()(first, second)


@pytest.mark.slow
def test_three_players_with_fifty_actions_fit_in_a_gibibyte(host):
    (peak,) = measure(
        """
        torch.manual_seed(0), torch.set_num_threads(1)
        result = tc.CorrelatedEquilibrium()(*torch.randn(3, 50, 50, 50).requires_grad_())
        result.marginals[0][0].backward()
        assert result.converged
        print(memory() / 1024)
        """
    )
    assert int(peak) < 2**20
