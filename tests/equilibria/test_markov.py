"""Markov games: values, proofs, gradients and awkward inputs."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import linprog

import torchcert as tc
from torchcert._problems.markov import chain

from ..helpers import array, close, double, gradcheck, rand
from .markov import F64, random_game

HEATS = [0.0, 0.2, (0.0, 0.3)]


def matrix_value(payoff):
    n, m = payoff.shape
    replies, bounds = np.c_[-payoff.T, np.ones(m)], [(0, None)] * n + [(None, None)]
    return -linprog([0] * n + [-1], replies, np.zeros(m), [[1] * n + [0]], [1], bounds).fun


def value_iteration(rewards, transitions, discount):
    values = np.zeros(len(rewards))
    for _ in range(30):
        values = np.array([matrix_value(own) for own in rewards + discount * transitions @ values])
    return values


def best_reply(rewards, transitions, discount, row):
    """The least that `row` gets at each state, over all pure replies, in exact arithmetic."""
    exact, (states, _, m) = np.vectorize(Fraction, otypes=[object]), rewards.shape
    row = exact(row) / exact(row).sum(1, keepdims=True)
    paid, moves = (
        (row[:, :, None] * exact(rewards)).sum(1),
        (row[:, :, None, None] * exact(transitions)).sum(1),
    )
    found = []
    for reply in itertools.product(range(m), repeat=states):
        chosen = range(states), reply
        system = np.c_[exact(np.eye(states)) - Fraction(discount) * moves[chosen], paid[chosen]]
        for k in range(states):
            system[k] /= system[k, k]
            system -= np.outer(system[:, k] * (np.arange(states) != k), system[k])
        found.append(system[:, -1])
    return np.min(found, 0)


def test_against_value_iteration(backend):
    rewards, transitions = random_game(1, 4, 3, 2)
    result, exact = (
        tc.MarkovGame(0.5, backend=backend)(rewards[0], transitions[0]),
        value_iteration(array(rewards[0]), array(transitions[0]), 0.5),
    )
    close(result.values, exact, 1e-8)
    close(result.value, exact.mean(), 1e-8)
    assert result.iterations <= 8 and (result.state_upper - result.state_lower < 1e-11).all()


@pytest.mark.parametrize("discount", [0.0, 0.9, 0.999])
@pytest.mark.parametrize("shift", [0, 1000])
@pytest.mark.parametrize("steps", [0, 1, 200, "guess"])
@pytest.mark.sampled(3)
def test_each_bound_of_a_markov_game_holds_against_every_reply(discount, shift, steps):
    rewards, transitions = random_game(4, 3, 2, 3)
    rewards, transitions, layer = (
        rewards + shift,
        transitions * (1 - 0.3 * (rand(4, 3, 2, 3, 1) > 1)),
        tc.MarkovGame(discount, on_fail="ignore"),
    )
    if steps == "guess":
        result = layer.certify(rewards, transitions, candidate=(rand(4, 3, 2), rand(4, 3, 3)))
    else:
        layer.max_iter = steps
        result = layer(rewards, transitions)
    for own, R, P in zip(result, array(rewards), array(transitions)):
        floor = best_reply(R, P, discount, array(own.row))
        ceiling = -best_reply(-R.swapaxes(1, 2), P.swapaxes(1, 2), discount, array(own.col))
        assert (own.state_lower.tolist() <= floor).all() and (own.state_upper.tolist() >= ceiling).all()
        assert own.lower.item() <= floor.sum() * Fraction(
            1 / 3
        ) and own.upper.item() >= ceiling.sum() * Fraction(1 / 3)
        assert own.gap <= (ceiling - floor).mean() + 1e-7 * (1 + shift) / (1 - discount)


def test_one_state_is_a_matrix_game_repeated():
    payoff = torch.randn(5, 3, 4, dtype=F64)
    once, repeated = (
        tc.ZeroSumGame(0.1)(payoff),
        tc.MarkovGame(0.75, 0.1)(payoff[:, None], torch.ones(1, 3, 4, 1)),
    )
    close(repeated.value, 4 * once.value, 1e-9)
    close(repeated.log_col[:, 0], once.log_col, 1e-5)


@pytest.mark.parametrize("heat", HEATS)
def test_every_gradient(heat):
    rewards, transitions = random_game(2, 3, 3, 3, 1.0)
    heats = [double(own).requires_grad_() if own else own for own in np.broadcast_to(heat, 2).tolist()]

    def solve(rewards, transitions, start, discount, *learnt):
        own = [next(iter(learnt[k:] or learnt)) if heats[k] else 0.0 for k in range(2)]
        result = tc.MarkovGame(discount, own)(rewards, transitions, start)
        return result.value, result.values, result.row, result.col, *[result.log_col] * bool(heats[1])

    leaves = [own.requires_grad_() for own in (rewards, 0.9 * transitions[0], rand(3), double([0.5, 0.9]))]
    gradcheck(solve, *leaves, *filter(torch.is_tensor, heats), atol=1e-4)


@pytest.mark.parametrize("is_factorised", [True, False])
def test_sparse_transitions(is_factorised, monkeypatch):
    rewards, transitions = random_game(3, 6, 2, 3)
    dense = (transitions[0] * (transitions[0] > 0.1)).requires_grad_()
    listed, layer = dense.detach().flatten(0, 2).to_sparse().requires_grad_(), tc.MarkovGame(0.9, 0.2)
    expected = layer(rewards, dense)
    (expected.log_row[..., 0].sum() + expected.value.sum()).backward()
    monkeypatch.setattr(chain, "_MOST_FACTORISED", 2**26 * is_factorised)
    found = layer(rewards, listed)
    (found.log_row[..., 0].sum() + found.value.sum()).backward()
    close(found.values, expected.values, 1e-9)
    close(listed.grad.to_dense(), (dense.grad * (dense > 0)).flatten(0, 2))
    close(layer(rewards, scipy.sparse.csr_array(array(dense.flatten(0, 2)))).values, expected.values, 1e-9)


@pytest.mark.parametrize("heat", HEATS)
@pytest.mark.slow
def test_padding_may_hold_anything(heat):
    rewards, transitions = random_game(2, 3, 2, 3)
    pad, layer = torch.nn.functional.pad, tc.MarkovGame(0.9, heat)
    wide = pad(rewards, (0, 1, 0, 2, 0, 1), value=torch.nan).requires_grad_()
    moves = pad(pad(transitions, (0, 1)), (0, 0, 0, 1, 0, 2, 0, 1), value=torch.nan)
    masks = [pad(torch.ones(3, k, dtype=torch.bool), (0, 4 - k, 0, 1)) for k in (2, 3)]
    found, expected = (
        layer(wide, moves, [1 / 3] * 3 + [0], *masks),
        layer(rewards.requires_grad_(), transitions),
    )
    close(found.values, pad(expected.values, (0, 1)), 1e-8)
    close(found.col, pad(expected.col, (0, 1, 0, 1)))
    for result in found, expected:
        (result.value.sum() + (result.log_col if heat else result.col)[:, :3, 0].sum()).backward()
    close(wide.grad, pad(rewards.grad, (0, 1, 0, 2, 0, 1)), 1e-5)


@pytest.mark.parametrize("huge", [1e9, 1e30])
@pytest.mark.parametrize("heat", HEATS)
@pytest.mark.slow
def test_what_play_avoids_loosens_nothing(heat, huge):
    """A ruinous action, and one that leads to a ruinous state."""
    rewards, transitions = random_game(3, 4, 4, 3)
    rewards[:, :, 0], rewards[:, 0], transitions[..., 0] = -huge, -huge, 0.0
    transitions[:, :, 1] = torch.eye(4)[0]
    layer = tc.MarkovGame(0.9, heat)
    found, expected = (
        layer(rewards, transitions, [0, 1 / 3, 1 / 3, 1 / 3]),
        layer(rewards[:, 1:, 2:], transitions[:, 1:, 2:, :, 1:]),
    )
    close(found.values[:, 1:], expected.values, 1e-6)
    close(found.col[:, 1:], expected.col, 1e-4)
    assert (found.tol < 1e-5).all()


def test_tied_games_that_may_go_on_for_ever():
    """Rewards are rare and whole, and moves are certain."""
    rewards = torch.randint(-1, 2, (40, 12, 3, 3)) * (torch.rand(40, 12, 3, 3) < 0.1)
    transitions = torch.eye(13, dtype=F64)[torch.randint(13, (40, 12, 3, 3)), :12]
    result = tc.MarkovGame(0.95)(rewards, transitions)
    assert result.converged.all() and (result.distance < 1e-6).all()


def test_each_instance_has_its_own_status():
    rewards, transitions = random_game(5, 3, 2, 2)
    rewards[1, 0, 0, 0], transitions[2, 0, 0, 0, 0], transitions[3] = torch.nan, -0.1, 1.05 * transitions[3]
    with pytest.warns(tc.ConvergenceWarning, match="rewards has a NaN.*negative entry.*over 1.*never end"):
        result = tc.MarkovGame(double([0.9, 0.9, 0.9, 0.9, 1.0]))(rewards.requires_grad_(), transitions)
    result.value.nansum().backward()
    assert result.status.tolist() == [0] + [tc.Status.INVALID_INPUT] * 4 and not rewards.grad[1:].any()
    assert (result.state_lower[1:] == -torch.inf).all()
    assert tc.MarkovGame(1)(rewards[0], 0.8 * transitions[0]).converged


def test_the_method_alone_and_a_warm_start():
    rewards, transitions = random_game(2, 4, 3, 3)
    exact, rough = (
        tc.MarkovGame(0.5, **own)(rewards, transitions) for own in ({}, {"finish": False, "tol": 1e-3})
    )
    assert not rough.finishing_steps.any() and (rough.iterations > exact.iterations).all()
    close(rough.values, exact.values, 1e-3)
    for init in exact, exact.values, (exact.row, exact.col):
        assert (tc.MarkovGame(0.5)(rewards, transitions, init=init).iterations == 0).all()


@pytest.mark.parametrize("heat", [0.0, 0.2])
def test_exploitability_is_a_loss(heat):
    rewards, transitions = random_game(2, 3, 2, 3)
    layer = tc.MarkovGame(0.8, heat)

    def bounds(rewards, start, row, col):
        result = layer.certify(rewards, transitions, start, candidate=(row, col))
        return result.lower, result.upper, result.value

    gradcheck(bounds, *(own.requires_grad_() for own in (rewards, rand(3), rand(2, 3, 2), rand(2, 3, 3))))
    assert layer.certify(rewards, transitions, candidate=layer(rewards, transitions)).converged.all()


def test_no_cast_rounds_a_bound():
    result = tc.MarkovGame(0.5, output_dtype=torch.bfloat16)(*random_game(1, 2, 2, 2)).to(torch.float16)
    assert result.state_lower.dtype == F64 and result.values.dtype == torch.float16


@pytest.mark.needs("pyspiel")
@pytest.mark.slow
def test_soccer_against_openspiels_value_iteration(monkeypatch):
    """That has no discount, so its chances are made to add up to that."""
    import pyspiel
    from open_spiel.python.algorithms import value_iteration as theirs

    game, discount = pyspiel.load_game("markov_soccer", {"grid": "AO.\n.B."}), 0.5
    monkeypatch.setattr(theirs._get_future_states, "__defaults__", (discount,))
    expected, model = (
        theirs.value_iteration(game, -1, 1e-4, cyclic_game=True),
        tc.MarkovGame.from_openspiel(game),
    )
    result = tc.MarkovGame(discount)(*model)
    close(discount * result.values, [expected[name] for name in model.states], 2e-4)
    assert result.values.abs().max() > 0.5


@pytest.mark.needs("pyspiel")
@pytest.mark.slow
@pytest.mark.parametrize("grid", ["AO.\n.B.", "AO..\n..B."])
def test_soccer_on_a_narrow_pitch_where_most_states_are_drawn(grid):
    """A residual in Shapley's equation, by HiGHS, bounds the error at every state."""
    import pyspiel

    game = pyspiel.load_game("markov_soccer", {"horizon": 10**6, "grid": grid})
    model = tc.MarkovGame.from_openspiel(game)
    result = tc.MarkovGame(0.9)(*model)
    assert result.converged and result.distance < 1e-11
    ahead = (model.transitions @ result.values).view_as(model.rewards)
    close(result.values, [matrix_value(own) for own in (model.rewards + 0.9 * ahead).numpy()], 1e-8)
    assert (result.values.abs() < 1e-12).sum() > 10 and result.values.abs().max() > 0.5


@pytest.mark.needs("pyspiel")
@pytest.mark.slow
def test_games_in_turns_and_refusals():
    model = tc.MarkovGame.from_openspiel("nim(pile_sizes=1;2;2)")
    assert tc.MarkovGame(1 - 1e-6)(*model).value.item() == pytest.approx(
        tc.ExtensiveGame(tc.GameTree.from_openspiel("nim(pile_sizes=1;2;2)"))().value.item(), abs=1e-4
    )
    for name, message in (
        ("kuhn_poker", "hides information"),
        ("matrix_pd", "zerosum"),
        ("connect_four", "max_states=100"),
    ):
        with pytest.raises(ValueError, match=message):
            tc.MarkovGame.from_openspiel(name, max_states=100)
