"""Equilibria of game trees, against OpenSpiel, HiGHS and the reduced normal form."""

import functools
import itertools
from unittest import mock

import numpy as np
import pytest
import torch

import torchcert as tc

from ..helpers import array, close, gradcheck, relative
from ..soundness.trees import Game, poker, random_tree

KNOWN = {
    "kuhn_poker": -1 / 18,
    "matrix_rps": 0.0,
    "leduc_poker": -0.085606424078,
    "liars_dice(dice_sides=4)": 1 / 16,
    "liars_dice(dice_sides=6)": -0.027131782946,
}
TIGHT = {"tol": 1e-12, "on_fail": "ignore"}

openspiel = functools.cache(tc.GameTree.from_openspiel)


def noisy(tree, *batch, noise=0.3):
    return tree.payoffs.to(torch.empty(0).device) + noise * torch.randn(
        *batch, len(tree.payoffs), dtype=torch.float64
    )


def leaf_chances(tree, result):
    rows, cols = (side.places.to(result.row.device) for side in tree._sides)
    return tree.chance.to(result.row.device) * result.row[..., rows] * result.col[..., cols]


@pytest.mark.needs("pyspiel")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("=6" in name)) for name in KNOWN]
)
def test_known_values_and_openspiels_own_nash_conv(name):
    import pyspiel

    tree, game = openspiel(name), pyspiel.load_game_as_turn_based(name)
    exact, rough = tc.ExtensiveGame(tree)(), tc.ExtensiveGame(tree, 0.05)()
    assert exact.lower - 1e-12 <= KNOWN[name] <= exact.upper + 1e-12 and exact.gap < 1e-9
    for result in (exact, rough):
        table = {infoset: list(own.items()) for infoset, own in tree.policy(result).items()}
        close(result.exploitability, pyspiel.nash_conv(game, table), 1e-11)


@pytest.mark.needs("pyspiel")
def test_a_policy_from_cfr_is_certified_and_warm_starts():
    import pyspiel
    from open_spiel.python.algorithms import cfr, exploitability

    game, layer = pyspiel.load_game("kuhn_poker"), tc.ExtensiveGame(openspiel("kuhn_poker"), tol=1e-2)
    solver = cfr.CFRPlusSolver(game)
    for _ in range(50):
        solver.evaluate_and_update_policy()
    policy = solver.average_policy()
    close(layer.certify(candidate=policy).gap, exploitability.nash_conv(game, policy), 1e-12)
    assert layer(init=policy).iterations == 0 < layer().iterations


@pytest.mark.needs("pyspiel")
@pytest.mark.parametrize("name", ["leduc_poker", "liars_dice(dice_sides=4)"])
@pytest.mark.slow
def test_noisy_payoffs_and_few_products(name):
    tree = openspiel(name)
    assert tc.ExtensiveGame(tree, tol=1e-6)(noisy(tree, 12, noise=0.1)).exploitability.max() <= 1e-6
    assert 2 * tc.ExtensiveGame(tree, 0.1, tol=1e-8)().iterations + 3 < 100


def test_each_tolerance_of_a_batch_is_met_and_a_loose_one_needs_no_finishing():
    tree, tol = tc.GameTree(poker()), torch.tensor([1e-1, 1e-5, 1e-12, 1e-19], dtype=torch.float64)
    result = tc.ExtensiveGame(tree, tol=tol, on_fail="ignore")()
    assert result.converged.tolist() == [True, True, True, False] and torch.equal(result.tol, tol)
    assert (result.gap <= tol)[:3].all() and result.finishing_steps[0] == 0
    assert (result.lower <= -1 / 18).all() and (result.upper >= -1 / 18).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("temperature", [0.05, (0.3, 0.1), (0.2, 0.0)], ids=str)
@pytest.mark.sampled(3)
def test_a_temperature_gives_the_logit_equilibrium_of_the_reduced_normal_form(seed, temperature, backend):
    root = random_tree(np.random.default_rng(seed), 4) if seed else poker()
    tree, game = tc.GameTree(root), Game(root)
    payoffs = noisy(tree, 3)
    ours = tc.ExtensiveGame(tree, temperature, backend=backend)(payoffs)
    matrix = tc.ZeroSumGame(temperature, **TIGHT)(game.normal_form(payoffs))
    assert (ours.lower <= matrix.upper).all() and (matrix.lower <= ours.upper).all()
    close(ours.row, matrix.row @ game.incidence(0, [None, *tree.actions(0)]), 1e-3)


@pytest.mark.parametrize("method", ["taa", "gem"])
def test_the_methods_reach_a_nash_equilibrium_by_themselves(method, backend, monkeypatch):
    monkeypatch.setattr("torchcert._kernels.sparse.Pattern.of", lambda *_: None)
    result = tc.ExtensiveGame(tc.GameTree(poker()), tol=1e-6, method=method, backend=backend, max_iter=400)()
    assert result.lower <= -1 / 18 <= result.upper and result.iterations > 50


@pytest.mark.slow
def test_the_method_as_printed_and_its_states():
    tree = tc.GameTree(poker())
    layer = tc.ExtensiveGame(tree, 0.5, tol=1e-8, adaptive=False)
    state = next(itertools.islice(layer.states(), 200, None))
    close(state.dual[0], layer().col, 1e-3)
    assert tc.ExtensiveGame(tree, tol=0.1, adaptive=False)().converged


@pytest.mark.parametrize("is_compiled", [True, False], ids=["sparse", "dense"])
@pytest.mark.parametrize("seed", range(3))
def test_nash_equilibria_and_their_slopes_against_highs(seed, is_compiled, monkeypatch):
    """The probabilities of the leaves are unique even where the policies are not."""
    if not is_compiled:
        monkeypatch.setattr("torchcert._kernels.sparse.COMPILED", False)
    root = random_tree(np.random.default_rng(5), 7) if seed == 2 else poker(5, 2)
    tree, game = tc.GameTree(root), Game(root)
    torch.manual_seed(seed)
    payoffs, weights, direction = (noisy(tree, noise=1.0 if seed == 2 else 0.3) for _ in range(3))
    result = tc.ExtensiveGame(tree)(payoffs.requires_grad_())
    value, chances = game.linear_program(array(payoffs))
    assert result.lower - 1e-12 <= value <= result.upper + 1e-12
    close(leaf_chances(tree, result), chances, 1e-8)
    close(torch.autograd.grad(result.value, payoffs, retain_graph=True)[0], chances, 1e-8)
    (gradient,) = torch.autograd.grad(leaf_chances(tree, result) @ weights, payoffs)
    up, down = (game.linear_program(array(payoffs + step * direction))[1] for step in (1e-6, -1e-6))
    assert float(gradient @ direction) == pytest.approx(
        (up - down) @ array(weights) / 2e-6, rel=1e-3, abs=1e-6
    )


def test_a_degenerate_game_has_finite_gradients_and_right_ones_where_they_exist():
    tree = tc.GameTree(poker())
    payoffs = noisy(tree, noise=0.0).requires_grad_()
    result = tc.ExtensiveGame(tree)(payoffs)
    (gradient,) = torch.autograd.grad((result.row_policy * torch.arange(12)).sum(), payoffs)
    assert gradient.abs().max() < 100
    close(gradient @ payoffs, 0.0, 1e-3)  # scaling the payoffs changes no equilibrium


@pytest.mark.parametrize("field", ["value", "row", "col", "row_policy", "col_policy", "exploitability"])
@pytest.mark.parametrize("is_one_sided", [False, True])
def test_gradients(field, is_one_sided):
    def solve(payoffs, temperature):
        pair = temperature[0], 0.0 if is_one_sided else temperature[1]
        return getattr(tc.ExtensiveGame(tree, pair, **TIGHT)(payoffs), field)

    tree = tc.GameTree(poker())
    temperature = torch.tensor([0.1, 0.2], dtype=torch.float64, requires_grad=True)
    gradcheck(solve, noisy(tree).requires_grad_(), temperature, eps=1e-3, atol=2e-3)


@pytest.mark.slow
def test_policies_and_their_gradients_are_right_where_play_seldom_gets():
    """At the root, staying in costs 60 temperatures. The rest is a game of its own for the one who stays."""
    inner = tc.Decision(0, "stayed", {"a": -6.0, "b": -6.05})
    tree = tc.GameTree(
        tc.Decision(1, "first", {k: tc.Decision(0, "root", {"out": k, "in": inner}) for k in (0, 0.1)})
    )
    payoffs = noisy(tree, noise=0.0).float().requires_grad_()
    result = tc.ExtensiveGame(tree, 0.1)(payoffs, init=(torch.tensor([1.0, 1, 0, 1]), torch.ones(2)))
    expected = (result.col_policy.detach() @ payoffs.view(2, 3)[:, 1:] / 0.1).softmax(-1)
    close(result.row_policy[2:], expected, 1e-4)
    assert (
        relative(
            *(torch.autograd.grad(p, payoffs)[0][[1, 2, 4, 5]] for p in (result.row_policy[2], expected[0]))
        )
        < 1e-3
    )


@pytest.mark.parametrize("temperature", [0.0, 0.05])
@pytest.mark.parametrize(
    ("scale", "shift", "mask"), [(1e-9, 0, 0), (1e9, 0, 0), (1, 1e5, 0), (1, 0, 1e9), (1, 0, 900)]
)
def test_scales_shifts_and_huge_losses_change_no_answer(temperature, scale, shift, mask):
    def with_blunder(loss):
        return tc.GameTree(tc.Decision(0, "start", {"play": poker(4, 2), "blunder": -loss}))

    plain = with_blunder(50.0)
    payoffs = noisy(plain)
    expected = tc.ExtensiveGame(plain, temperature)(payoffs)
    payoffs[-1] -= mask
    found = tc.ExtensiveGame(plain, scale * temperature)(scale * payoffs + shift)
    close(leaf_chances(plain, found), leaf_chances(plain, expected), 1e-5)


def test_the_gap_of_a_candidate_is_a_loss():
    tree = tc.GameTree(poker())
    layer, logits = tc.ExtensiveGame(tree, 0.1), torch.randn(2, 12, dtype=torch.float64, requires_grad=True)
    gradcheck(
        lambda own, payoffs: layer.certify(payoffs, candidate=tuple(own.exp())).gap,
        logits,
        noisy(tree).requires_grad_(),
    )
    optimiser = torch.optim.Adam([logits], 0.2)
    for _ in range(100):
        optimiser.zero_grad()
        (result := layer.certify(candidate=tuple(logits.exp()))).gap.backward()
        optimiser.step()
    solved = layer()
    assert result.gap < 1e-2 and (result.row - solved.row).abs().max() <= result.distance / 2
    close(layer.certify(candidate=(solved.row, solved.col)).gap, solved.gap, 1e-12)


@pytest.mark.needs("numba")
def test_threads_share_a_batch(two_threads):
    tree = tc.GameTree(poker(8, 3))
    payoffs, layer = noisy(tree, 40), tc.ExtensiveGame(tree)
    together = layer(payoffs)
    torch.set_num_threads(1)
    close(together.row, layer(payoffs).row, 1e-9)


@pytest.mark.parametrize("temperature", [0, 0.1])
def test_the_kernels_take_a_whole_step(temperature, host):
    tree = tc.GameTree(poker())
    payoffs = (tree.payoffs + 0.1 * torch.randn(20, len(tree.payoffs))).requires_grad_()
    slope = torch.randn(20, len(tree.actions(0)), dtype=payoffs.dtype)

    def step(backend):
        result = tc.ExtensiveGame(tree, temperature, backend=backend)(payoffs)
        return result.row_policy, *torch.autograd.grad((slope * result.row_policy).sum(), payoffs)

    expected = step("torch")
    with mock.patch.multiple(
        "torchcert._ops.certified.CertifiedOperation", _run_routes=None, pull_back_routes=None
    ):
        found = step("numba")
    for ours, theirs in zip(found, expected):
        assert (ours - theirs).norm() < 1e-2 * theirs.norm()
