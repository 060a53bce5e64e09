"""What runs: `finish=False`, `finishing_steps`, and a history that only watches."""

import pickle
from unittest import mock

import pytest
import torch
from torch.utils import _pytree as pytree

import torchcert as tc

from ..helpers import rand
from ..zoo import ITERATIVE, ZOO, quadratic


def _band(n):
    return rand(3, n, n).masked_fill((torch.arange(n)[:, None] - torch.arange(n)).abs() > 2, torch.inf)


def _specimen(name):
    return ZOO[name].build, lambda: ZOO[name].arrange(rand(3, 3, 4))


def _layer(kind, *arguments, **own):
    return lambda **options: kind(*arguments, **own, **options)


CALLS = {name: _specimen(name) for name in ITERATIVE} | {
    "sharp": (_layer(tc.EntropicOT, 2e-4), lambda: (rand(3, 20, 20),)),
    "masked": (_layer(tc.EntropicOT, 0.05), lambda: (_band(12),)),
    "partial": (_layer(tc.EntropicOT, 0.05, mass=0.6), lambda: (rand(3, 12, 15),)),
    "exact": (_layer(tc.EntropicOT, 0), lambda: (rand(3, 12, 15),)),
    "exact unbalanced": (_layer(tc.EntropicOT, 0, unbalanced=1.0), lambda: (rand(3, 12, 15),)),
    "exact divergence": (_layer(tc.SinkhornDivergence, 0), lambda: (rand(3, 12, 2), rand(3, 15, 2))),
    "exact market": (tc.FisherMarket, lambda: (rand(3, 12, 15),)),
    "large nash": (tc.ZeroSumGame, lambda: (rand(3, 10, 10),)),
    "one temperature": (_layer(tc.ZeroSumGame, (0.05, 0.0)), lambda: (rand(3, 10, 10),)),
    "linear": (_layer(tc.ConvexLayer, quadratic, tc.Box(0, 0.5, 20)), lambda: (rand(3, 2, 20),)),
}
FINISHED = {"nash", "nash tree", "quantal", "convex", "exact", "exact unbalanced", "exact divergence"}
FINISHED |= {"exact market", "large nash", "one temperature", "linear"}
FINISHERS = (
    "torchcert._problems.scaling.newton._solve",
    "torchcert._problems.transport.refinement.newton._newton_step",
    "torchcert._kernels.flows._run",
    "torchcert._maths.tableau.Tableau.solve",
    "torchcert._problems.game.newton.solve_by_lu",
    "torchcert._problems.game.logits.solve_adjoint",
    "torchcert._problems.game.nash.solve_on_support",
    "torchcert._problems.tree.newton._step",
    "torchcert._problems.tree.rare._after_newton_step",
    "torchcert._problems.convex.second_order.newton.NewtonSearch.step",
)


@pytest.fixture
def no_finishing():
    patches = [mock.patch(name, side_effect=AssertionError(name)) for name in FINISHERS]
    for patch in patches:
        patch.start()
    yield
    for patch in patches:
        patch.stop()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("method", "backend"), [("taa", "auto"), ("gem", "torch")])
@pytest.mark.slow
def test_each_method_alone_reaches_a_tolerance(name, method, backend, host, no_finishing):
    build, draw = CALLS[name]
    result = build(tol=1e-4, finish=False, method=method, backend=backend)(*draw())
    assert result.converged.all() and (result.finishing_steps == 0).all() and result.iterations.any()


@pytest.mark.slow
def test_the_method_alone_ends_every_game_of_a_large_float32_batch(host):
    assert tc.ZeroSumGame(tol=1e-4, finish=False)(torch.randn(1000, 10, 10)).converged.all()


@pytest.mark.parametrize("name", ["transport", "quantal", "tree", "market", "barycentre", "convex"])
def test_a_regularised_problem_needs_no_finishing_by_default(name, host, no_finishing):
    data = rand(3, 3, 4)
    alone = ZOO[name].solve(data, finish=False)
    assert alone.converged.all() and not alone.finishing_steps.any()
    exact = getattr(ZOO[name].solve(data.double(), finish=False, tol=1e-10), ZOO[name].field)
    assert (getattr(alone, ZOO[name].field) - exact).norm() < 1e-2 * exact.norm()


def test_an_exact_problem_without_finishing_says_what_it_needs(host):
    with pytest.warns(tc.ConvergenceWarning, match="leave finish on"):
        assert not tc.FisherMarket(finish=False, max_iter=300)(rand(12, 15)).converged


@pytest.mark.parametrize("name", sorted(FINISHED))
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_finishing_is_counted(name, backend, host):
    build, draw = CALLS[name]
    result = build(backend=backend)(*draw())
    assert result.finishing_steps.dtype == torch.int64 and result.finishing_steps.shape == (3,)
    assert result.finishing_steps.any() and "finishing_steps=" in repr(result)


def test_an_easy_solve_and_a_certificate_take_no_finishing(host):
    layer, cost = tc.EntropicOT(0.2), rand(3, 5, 5)
    result = layer(cost)
    assert not result.finishing_steps.any() and "finishing" not in repr(result)
    assert not tc.EntropicOT(0).certify(cost, candidate=result.g).finishing_steps.any()


@pytest.mark.parametrize("loss", [3e2, 3e3, 2e4])
def test_pivots_keep_their_digits_beside_a_dominated_action(loss, backend):
    payoff = torch.randn(60, 19, 14, dtype=torch.float64)
    payoff[:, :, 0] += loss
    assert tc.ZeroSumGame(backend=backend)(payoff).exploitability.max() < 1e-15 * loss


def test_the_kernel_and_torch_count_the_same_pivots(host):
    """Neither searches here, so they start from the same guess."""
    payoff = rand(8, 6, 6).double()
    start = tc.ZeroSumGame()(payoff)
    layers = (tc.ZeroSumGame(backend=backend) for backend in ("auto", "torch"))
    counts = [layer(payoff + 1e-6 * payoff.flip(1), init=start).finishing_steps for layer in layers]
    support = (start.row > 0).sum(-1)
    assert all((own[support > 1] == support[support > 1]).all() for own in counts)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.sampled(14)
def test_a_history_only_watches(name, backend, host):
    build, draw = CALLS[name]
    inputs = draw()
    plain, watched = (build(backend=backend, history=history)(*inputs) for history in (False, True))
    fields = [(key, own) for key, own in vars(plain).items() if torch.is_tensor(own)]
    assert len(fields) > 9 and all(torch.equal(own, vars(watched)[key]) for key, own in fields)
    history = watched.history
    assert history.gap.shape[-1] >= 2 and (history.iterations.diff() >= 0).all()
    assert (history.lower <= plain.upper[:, None]).all() and (history.upper >= plain.lower[:, None]).all()
    # Without duals, nothing bounds a linear program from below on its open sides.
    assert (history.upper if name == "linear program" else history.gap)[:, -2].isfinite().all()


def test_a_history_shows_where_the_method_handed_over(host):
    result = tc.ZeroSumGame(history=True)(torch.randn(10, 10).double())
    assert result.history.iterations[-2] == result.iterations and result.finishing_steps > 0
    assert result.history.gap[-2] > 1e-3 and result.history.gap[-1] < 1e-12


def test_a_layer_and_a_result_from_before_the_option(host):
    layer = tc.ZeroSumGame()
    del vars(layer)["finish"]
    result = pickle.loads(pickle.dumps(layer))(rand(2, 4, 4))
    assert result.converged.all()
    del vars(result)["finishing_steps"]
    result = pickle.loads(pickle.dumps(result))
    assert result[0].finishing_steps is None and len(pytree.tree_leaves(result)) == 12
