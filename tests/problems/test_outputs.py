"""Outputs and gradients at the default tolerance, where the cross has no reference or no such instance."""

import math

import mpmath
import pytest
import torch
from scipy.optimize import linear_sum_assignment

import torchcert as tc

from ..cross.families import FAMILIES, Draw
from ..cross.transport import distances
from ..helpers import close, double, rand, relative
from ..soundness import equilibria, exact, trees


def even(n):
    return torch.full((1, n), 1 / n, dtype=torch.float64)


def squares(x, y):
    return (x.double()[:, None] - y.double()).square().sum(-1)


def precise_log_plan(cost):
    """With unit weights and `reg=1`, by damped Newton steps in 150 digits."""
    n = len(cost)
    kernel, g = cost.apply(lambda own: mpmath.exp(-own)), mpmath.zeros(n, 1)
    for _ in range(400):
        scaled = kernel * mpmath.diag(g.apply(mpmath.exp))
        plan = mpmath.diag([1 / sum(scaled[i, :]) for i in range(n)]) * scaled
        sums = plan.T * mpmath.ones(n, 1)
        step = mpmath.lu_solve(mpmath.diag(sums) - plan.T * plan + mpmath.ones(n), 1 - sums)
        if (length := mpmath.norm(step, "inf")) < 1e-40:
            return plan.apply(mpmath.log)
        g += step / max(1, length)
    raise AssertionError("the reference has not converged")


@pytest.mark.parametrize("margin", [15, 40, 90])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_logarithms_of_a_confident_matching(margin, dtype, backend):
    """No entry off the diagonal shows in a float64 marginal."""
    cost = (margin * (0.5 + torch.rand(4, 4)) * (1 - torch.eye(4))).to(dtype).requires_grad_()
    way, ones = torch.randn(4, 4).double(), torch.ones(4, dtype=dtype)
    logs = tc.EntropicOT(1.0, backend=backend)(cost, ones, ones).log_plan
    with mpmath.workdps(150):
        start, step = mpmath.matrix(cost.tolist()), mpmath.matrix(way.tolist()) * 1e-20
        expected = precise_log_plan(start)
        slope = float((precise_log_plan(start + step)[0, 2] - expected[0, 2]) * 1e20)
    close(logs, [[float(own) for own in row] for row in expected.tolist()], 1e-2)
    close((torch.autograd.grad(logs[0, 2], cost)[0] * way).sum(), slope, 1e-2)


def test_potentials_that_cannot_be_resolved_are_reported():
    paid = tc.EntropicOT(0.1, on_fail="raise")(
        rand(2, 2) + 1e20 * double([[0, 1], [1, 1]]), double([0.3, 0.7])
    )
    assert paid.converged
    with pytest.raises(tc.ConvergenceError, match="may be inexact"):
        paid.log_plan  # noqa: B018


def test_later_reads_are_of_the_solve_though_the_inputs_have_been_reused():
    cost, a = rand(2, 4, 5), even(4).repeat(2, 1)
    result = tc.EntropicOT(0.1)(cost, a)
    cost.uniform_(), a.uniform_()
    assert relative(result.log_plan.exp(), result.plan) < 1e-2


def test_products_with_a_plan_ignore_autocast(device):
    result = tc.EntropicOT(1.0)(tc.PointCloud(torch.rand(700, 2), torch.rand(600, 2)))
    expected = result.apply(ones := torch.ones(600)), result.barycentric_map()
    with torch.autocast(device, torch.float16):
        assert torch.equal(result.apply(ones), expected[0]) and torch.equal(
            result.barycentric_map(), expected[1]
        )


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("rho", [(0.2, math.inf), (0.2, 0.2)], ids=str)
@pytest.mark.slow
def test_the_map_of_a_row_whose_mass_underflows(rho, stream, host):
    x, y = torch.rand(12, 2), torch.rand(9, 2)
    x[:2] += torch.tensor([[6.0], [40.0]])
    solved = exact.entropic(squares(x, y)[None], even(12), even(9), double([0.05]), rho)
    found = tc.EntropicOT(0.05, unbalanced=rho)(tc.PointCloud(x, y, stream=stream)).barycentric_map()
    close(found, solved.exponents[0].softmax(-1) @ y.double(), 2e-3)


@pytest.mark.parametrize(("noise", "reg"), [(1e-3, 1e-3), (1e-2, 3e-3)])
def test_a_transport_cost_far_below_reg(noise, reg, backend, host):
    x = torch.rand(40, 3).double()
    y = x + noise * torch.randn(40, 3)
    expected = exact.entropic(squares(x, y)[None], even(40), even(40), double([reg]), (math.inf,) * 2).cost
    assert relative(tc.EntropicOT(reg, backend=backend)(tc.PointCloud(x, y)).transport_cost, expected) < 1e-2


@pytest.mark.parametrize("size", [1e-2, 1e-4])
def test_a_value_that_reg_dwarfs(size, backend):
    """The plan is then all but the product of the weights."""
    x, y = size * torch.rand(20, 2), size * torch.rand(30, 2)
    assert (
        relative(tc.EntropicOT(1.0, backend=backend)(squares(x, y).float()).value, squares(x, y).mean())
        < 1e-2
    )
    expected = (x.double().mean(0) - y.double().mean(0)).square().sum()
    assert relative(tc.SinkhornDivergence(1.0, backend=backend)(x, y).value, expected) < 1e-2


@pytest.mark.parametrize("height", [1e7, 1e20, 1e30])
def test_exact_transport_under_masks_that_add_up(height, backend, host):
    cost, counts = torch.rand(15, 15), (torch.rand(4, 15, 15) < 0.15).sum(0) * (1 - torch.eye(15))
    optimum = cost[linear_sum_assignment(cost.masked_fill(counts > 0, math.inf))].double().mean()
    result = tc.EntropicOT(0, backend=backend)(cost + height * counts)
    close(result.transport_cost, optimum)
    assert result.gap < 1e-5


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("far", [1e2, 1e4, 1e9])
@pytest.mark.slow
def test_missing_value_codes_under_a_partial_mass(far, stream, host):
    x, y = torch.rand(12, 2), torch.rand(10, 2, requires_grad=True)
    x[:3] = -far * torch.tensor([[1.0], [2.0], [9.0]])
    result = tc.EntropicOT(0.05, mass=0.5)(tc.PointCloud(x, y, stream=stream))
    expected = exact.partial_transport(
        squares(x[3:], y)[None], even(12)[:, 3:], even(10), double([0.05]), double([0.5])
    )
    assert result.gap < 1e-3 and relative(result.transport_cost, expected.cost) < 1e-2
    assert (
        relative(*(torch.autograd.grad(own, y)[0] for own in (result.transport_cost, expected.cost))) < 1e-2
    )


@pytest.mark.slow
def test_the_slope_in_reg_of_a_large_plan(host):
    x = torch.rand(2060, 2)
    cost, reg = squares(x, x + 0.03 * torch.randn(2060, 2)).float(), torch.tensor(0.004, requires_grad=True)
    tc.EntropicOT(reg)(cost).transport_cost.backward()
    above, below = (
        tc.EntropicOT(0.004 + step, tol=1e-10)(cost.double()).transport_cost for step in (1e-5, -1e-5)
    )
    assert relative(reg.grad, (above - below) / 2e-5) < 1e-2


@pytest.mark.parametrize("side", [8, 90, 270])
@pytest.mark.slow
def test_nash_beside_ruinous_actions_of_many_sizes(side, backend):
    payoff = torch.randn(side, side)
    payoff[:3] -= torch.tensor([[1e6], [1e10], [3e10]])
    payoff[:, -2:] += torch.tensor([2e8, 1e14])
    result = tc.ZeroSumGame(backend=backend)(payoff)
    assert (payoff.double() @ result.col.double()).max() - (
        result.row.double() @ payoff.double()
    ).min() < 1e-5


def rare_deterrent(huge):
    """Games whose equilibrium is on rows 1 and 2 and columns 0 and 2. Column 0 is seldom played."""
    payoff = (
        double([[0.8, 0.95, 0.42, 0.76], [0.4, 0.46, 0.56, 0.46], [0.78, 0.98, 0.56, 1.03]])
        + rand(30, 3, 4) / 50
    )
    payoff[:, 2, 2] = payoff[:, 1, 2] - rand(30) / huge
    return huge * (payoff - payoff[:, 1:2, 2:3]), [1, 2], [0, 2]


def one_huge_stake(huge):
    """Rock, paper, scissors, in which both players take two of the actions that seldom."""
    wins = (rand(30, 3) * double([huge, 1, 1])).diag_embed().roll(1, -2)
    return wins - (wins * (1 + rand(30, 3, 3) / 9)).mT, [0, 1, 2], [0, 1, 2]


@pytest.mark.parametrize(
    ("huge", "dtype"), [(3e4, torch.float32), (1e7, torch.float32), (1e9, torch.float64)]
)
@pytest.mark.parametrize("games", [rare_deterrent, one_huge_stake])
@pytest.mark.slow
def test_a_rare_action_stays_in_the_support_of_a_nash_gradient(games, huge, dtype, backend):
    """The rounding of the other strategy gives it a regret above its probability."""
    payoff, rows, cols = games(huge)
    given, on_row, on_col = payoff.to(dtype).requires_grad_(), rand(len(rows)), rand(len(cols))
    result = tc.ZeroSumGame(backend=backend, max_iter=100, on_fail="ignore")(given)
    block = given.double()[:, rows][:, :, cols]
    system = torch.nn.functional.pad(block, (0, 1, 0, 1), value=1.0)
    inverse = (system - torch.eye(len(rows) + 1)[-1].diag_embed()).inverse()
    exact = inverse[:, -1, :-1] @ on_row + inverse[:, :-1, -1] @ on_col
    loss = result.row[:, rows].double() @ on_row + result.col[:, cols].double() @ on_col
    found, expected = (torch.autograd.grad(own.sum(), given)[0].flatten(1) for own in (loss, exact))
    errors = (found - expected).double().norm(dim=1) / expected.double().norm(dim=1)
    assert errors[result.converged].max() < 1e-2


def test_a_temperature_of_minus_zero_proves_no_distance(backend):
    assert tc.ZeroSumGame(torch.tensor(-0.0), backend=backend)(rand(3, 4)).distance == math.inf


def test_a_second_payoff_matrix_is_refused():
    with pytest.raises((TypeError, ValueError), match="mask"):
        tc.ZeroSumGame()([[2, 0], [3, 1]], [[2, 3], [0, 1]])


@pytest.mark.parametrize("noise", [0.0, 1e-4, 0.1])
def test_nash_on_a_tree_is_a_vertex(noise, host):
    root = trees.poker(5, 3)
    tree, game = tc.GameTree(root), trees.Game(root)
    payoffs = tree.payoffs + noise * torch.randn(4, len(tree.payoffs), dtype=torch.float64)
    result, sequences = tc.ExtensiveGame(tree)(payoffs), [[None, *tree.actions(k)] for k in range(2)]
    close(result.value, [game.linear_program(own.numpy())[0] for own in payoffs], 1e-9)
    assert (
        not ((result.row > 0) & (result.row < 1e-9)).any()
        and not ((result.col > 0) & (result.col < 1e-9)).any()
    )
    (own, other), matrices = equilibria.sequence_form(game, payoffs, sequences)
    for row, matrix in zip(result.row, matrices):
        limits = torch.cat([-matrix.T, other.T], 1)
        values = equilibria.best_values(row @ matrix, other)
        is_tight = (limits @ torch.cat([row, values])).abs() < 1e-11
        active = torch.cat([limits[is_tight], torch.nn.functional.pad(own, (0, len(other)))])
        active = active[:, torch.cat([row > 0, values.isfinite()])]
        assert torch.linalg.matrix_rank(active, atol=1e-11) == active.shape[1]


def test_rare_play_against_a_cold_player(host):
    """Entering loses 2 if the other player answers well. The gap cannot tell, since nobody enters."""
    answer = tc.Decision(1, "entered", {"well": -2.0, "badly": -1.0})
    tree = tc.GameTree(tc.Decision(0, "start", {"stay": 0.0, "enter": answer}))
    result = tc.ExtensiveGame(tree, (0.03, 0.0))(tree.payoffs.double())
    close(result.row_policy.log().amin(), -2 / 0.03, 1e-2)


def variance(weights, risk):
    return (weights * (risk @ weights[..., None])[..., 0]).sum(-1)


@pytest.mark.parametrize("n", [6, 40, 300])
@pytest.mark.parametrize("is_diagonal", [False, True])
def test_an_indefinite_hessian_is_refused(n, is_diagonal):
    """The centre is a stationary point, and the one bad direction is too mild for the tangents to show it."""
    basis = torch.eye(n).double() if is_diagonal else torch.linalg.qr(torch.randn(n, n).double())[0]
    spectrum = torch.linspace(1, 2, n).double().index_fill(0, torch.tensor(2), -0.01)
    result = tc.ConvexLayer(variance, tc.Box(-1, 1, n), on_fail="ignore")(basis * spectrum @ basis.T)
    assert result.status == tc.Status.INVALID_INPUT and result.lower == -math.inf


def test_a_hessian_need_be_definite_only_along_the_domain():
    points = torch.randn(8, 9).double()
    result = tc.ConvexLayer(variance, tc.Simplex(8), backend="torch")(-squares(points, points))
    assert result.converged


@pytest.mark.parametrize("n", [20, 150])
@pytest.mark.slow
def test_a_covariance_that_float32_has_left_indefinite(n):
    returns = torch.randn(3, n // 3, n) + torch.randn(3, n // 3, 1)
    rounded, precise = (
        torch.stack([torch.cov(own.T) for own in given]) for given in (returns, returns.double())
    )
    assert (torch.linalg.eigvalsh(rounded.double())[:, 0] < -1e-9).all()
    layer = tc.ConvexLayer(variance, tc.Box(-0.3, 0.3, n, total=1.0))
    result, witness = layer(rounded), layer(precise)
    close(result.value, witness.value, 1e-4)
    way = torch.linalg.eigh((centring := torch.eye(n).double() - 1 / n) @ rounded.double() @ centring)[1][
        ..., 0
    ]
    room = (0.3 - witness.x.abs()).amin(-1, keepdim=True) / way.abs().amax(-1, keepdim=True)
    assert (result.lower <= variance(witness.x + room * way, rounded.double())).all()


def test_a_stiff_problem_on_a_face_has_its_gradient(host):
    factor, seeds = torch.randn(160, 80).double(), torch.randn(160).double()
    matrix, pull = factor @ factor.T + (0.05 * rand(160)).diag(), 4 * torch.randn(160).double()
    layer = tc.ConvexLayer(lambda x, pull: (x * (x @ matrix / 2 - pull)).sum(-1), tc.L1Ball(160, 8.0))
    x = layer(pull.requires_grad_()).x
    used, expected = x != 0, torch.zeros_like(seeds)
    system = torch.nn.functional.pad(matrix[used][:, used], (0, 1, 0, 1))
    system[-1, :-1] = system[:-1, -1] = x.detach()[used].sign()
    expected[used] = torch.linalg.solve(system, torch.nn.functional.pad(seeds[used], (0, 1)))[:-1]
    assert relative(torch.autograd.grad(x @ seeds, pull)[0], expected) < 1e-4


def test_rare_play_against_a_cold_player_who_has_to_mix(host):
    """Matching pennies with stakes of 1 and 3, behind an entry fee that nobody pays."""
    fee, heat = 2.0, 0.03
    guesses = [tc.Decision(1, "guess", {"a": x - fee, "b": y - fee}) for x, y in ((3.0, -1.0), (-1.0, 1.0))]
    pennies = tc.Decision(0, "coin", dict(zip("ab", guesses)))
    tree = tc.GameTree(tc.Decision(0, "start", {"stay": 0.0, "enter": pennies}))
    result = tc.ExtensiveGame(tree, (heat, 0.0))(tree.payoffs.double())
    inner = tc.ZeroSumGame((heat, 0.0))(torch.tensor([[3.0, -1.0], [-1.0, 1.0]]).double())
    close(result.row_policy.log().amin(), (inner.value - fee) / heat, 1e-2)
    assert result.converged


@pytest.mark.parametrize("heat", [1e-4, 1e-5, 1e-7])
def test_a_nearly_tied_action_in_a_very_cold_game(heat, host):
    payoff, tied = torch.randn(20, 5, 5).double(), torch.randn(20, 5).double()
    nash = equilibria.game(payoff, (0, 0))
    tied += (nash.value - 15 * heat - (tied * nash.col).sum(-1))[:, None]
    payoff = torch.cat([payoff, tied[:, None]], 1)
    solved = equilibria.game(payoff, 2 * [torch.full((20,), heat).double()])
    result = tc.ZeroSumGame(heat, on_fail="ignore")(payoff)
    judged = solved.found & result.converged
    assert judged.sum() >= 17
    assert ((result.row[:, -1].log() / solved.logs[0][:, -1] - 1)[judged].abs() < 1e-2).all()
    assert tc.ZeroSumGame((heat, 0.0))(payoff[:, :-1]).converged.all()


@pytest.mark.parametrize(("family", "dtype"), [("clouds", torch.float32), ("outliers", torch.float64)])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_loss_that_weighs_the_plan_by_the_cost(family, dtype, backend, host):
    """It is held to its own size, which is far below the floor."""
    given = FAMILIES[family](Draw(2, 10)).inputs
    a, b, reg, leaves = (
        given["a"],
        given["b"],
        given["reg"],
        [given["x"].clone().requires_grad_() for _ in "ab"],
    )
    costs = [distances(x, given["y"]) for x in leaves]
    ours = tc.EntropicOT(reg, backend=backend)(costs[0].to(dtype), a.to(dtype), b.to(dtype)).plan
    solved = exact.entropic(costs[1], a, b, reg, (math.inf, math.inf))
    for plan, cost in zip((ours, solved.plan), costs):
        (plan * cost.detach()).sum().backward()
    errors = (leaves[0].grad - leaves[1].grad).flatten(1).norm(dim=-1)
    assert solved.found.all() and (errors < 1e-2 * leaves[1].grad.flatten(1).norm(dim=-1)).all()


def test_potentials_of_groups_that_lie_hundreds_of_regs_apart(host):
    given = FAMILIES["features"](Draw(205, 60)).inputs
    cost, a, b, reg = (given[name][24:28] for name in ("cost", "a", "b", "reg"))
    solved = exact.entropic(cost, a, b, reg, (math.inf, math.inf))
    close(tc.EntropicOT(reg, backend="torch", on_fail="raise")(cost, a, b).g, solved.g, 1e-2)


@pytest.mark.parametrize("heat", [0.01, (0.01, 0.0), 0.0])
@pytest.mark.slow
def test_ruinous_actions_cost_the_search_nothing(heat, backend, host):
    payoff = 5 * torch.randn(20, 12, 15).double()
    padded = torch.nn.functional.pad(
        torch.nn.functional.pad(payoff, (0, 2), value=1e21), (0, 0, 0, 2), value=-1e21
    )
    plain, result = (tc.ZeroSumGame(heat, backend=backend)(own) for own in (payoff, padded))
    assert not result.row[:, 12:].any() and not result.col[:, 15:].any()
    # With two temperatures only the plain game is cooled in a kernel, so the method's steps are compared.
    counter = tc.ZeroSumGame(heat, backend=backend, finish=heat != 0.01, on_fail="ignore")
    steps = [counter(own).iterations.sum() for own in (payoff, padded)]
    assert steps[1] <= 2 * steps[0]
    close(result.row[:, :12], plain.row, 1e-3)


@pytest.mark.parametrize("fee", [0.1, 0.5, 0.55, 2.0])
def test_a_policy_that_a_cold_players_mixing_pins(fee, host):
    """Whatever the temperature, the coin makes the guesser indifferent. A rare entry may only be reported."""
    guesses = [tc.Decision(1, "guess", {"a": x - fee, "b": y - fee}) for x, y in ((1.0, -1.0), (-0.5, 0.5))]
    pennies = tc.Decision(0, "coin", dict(zip("ab", guesses)))
    tree, heat = tc.GameTree(tc.Decision(0, "start", {"stay": 0.0, "enter": pennies})), double(0.04)
    result = tc.ExtensiveGame(tree, (heat.requires_grad_(), 0.0), on_fail="raise")(tree.payoffs.double())
    close(result.row_policy[2], 1 / 3, 1e-2)
    if fee < 1:
        close(torch.autograd.grad(result.row_policy[2], heat)[0], 0.0, 1e-3)
    else:
        with pytest.raises(tc.ConvergenceError):
            result.row_policy[2].backward()
