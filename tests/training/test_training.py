"""The monitor and the rules, in plain PyTorch."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn

import torchcert as tc

from ..helpers import WHOLE_GRAPHS, rand


def seen(lower, upper, worst_gap=1.0):
    return {"layer.certify": tc.Summary(4, 1.0, upper - lower, 3.0, lower, upper, worst_gap, upper, 5.0)}


def test_the_monitor_weighs_instances_not_batches():
    model = nn.ModuleDict(
        {"game": tc.ZeroSumGame(0.1, max_iter=12, on_fail="ignore"), "unused": tc.FisherMarket()}
    )
    payoffs, stranger = rand(7, 4, 4), tc.ZeroSumGame()
    with tc.Monitor(model) as monitor:
        first, _ = model["game"](payoffs[:2]), model["game"](payoffs[2:])
        model["game"].certify(payoffs[:2], candidate=first)
        stranger(payoffs), copy.deepcopy(model)["game"](payoffs)
    whole, summaries = model["game"](payoffs), monitor.summary()
    assert {name: s.count for name, s in summaries.items()} == {"game": 7, "game.certify": 2}
    game = summaries["game"]
    expected = whole.gap.max(), whole.gap.mean(), whole.converged.double().mean(), whole.upper.mean()
    assert (game.worst_gap, game.mean_gap, game.certified_share, game.mean_upper) == pytest.approx(
        list(map(float, expected))
    )


def counting(graphs):
    """A `torch.compile` back end that notes each graph."""
    return lambda graph, inputs: (
        graphs.append(graph) or torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
    )


@pytest.mark.slow
def test_the_monitor_sees_into_whole_graphs_under_the_usual_names():
    torch.compiler.reset()
    graphs, layers = [], [tc.EntropicOT(0.1) for _ in range(3)]
    backend = counting(graphs)
    model = nn.ModuleList(torch.compile(layer, fullgraph=WHOLE_GRAPHS, backend=backend) for layer in layers)
    for _ in range(2):
        model[0](rand(2, 3, 3))
        with tc.Monitor(model) as monitor:
            results = [model[k](rand(2, 3, 3)) for k in (0, 1, 2, 2)]
        summaries = monitor.summary()
        assert {name: s.count for name, s in summaries.items()} == {"0": 2, "1": 2, "2": 4}
        assert summaries["1"].worst_upper == results[1].upper.max()
    assert len(graphs) == 2 * WHOLE_GRAPHS, "one with the monitor, and one without"
    assert tc.StoppingRule(upper=9.0, layer="1._orig_mod").update(summaries)


@pytest.mark.slow
def test_inductor_keeps_the_monitor_and_export_leaves_it_out():
    torch.compiler.reset()
    model, cost = nn.Sequential(tc.EntropicOT(0.1), tc.Select("value")), rand(2, 3, 3, grad=True)
    with tc.Monitor(model) as monitor:
        torch.compile(model, fullgraph=WHOLE_GRAPHS)(cost).sum().backward()
        if WHOLE_GRAPHS:
            assert "notify" not in str(torch.export.export(model, (cost,)))
    assert monitor.summary()["0"].count == 2


@pytest.mark.slow
def test_a_schedule_compiles_once():
    torch.compiler.reset()
    rule, layer = tc.ToleranceRule(0.5, 1e-9, factor=0.3), tc.ZeroSumGame(0.1)
    compiled = torch.compile(layer, fullgraph=WHOLE_GRAPHS, backend="aot_eager")
    for epoch in range(12):
        with rule.applied(layer), torch.compiler.set_stance("fail_on_recompile" if epoch else "default"):
            assert compiled(rand(3, 3)).tol == layer.tol == rule.tol
        rule.update(1.0)
    assert rule.tol < 1e-5
    with rule.applied(layer):
        layer.tol = 0.25
        assert compiled(rand(3, 3)).tol == 0.25


def test_a_gap_that_solves_meet_by_themselves_warns():
    layer, payoff = tc.ZeroSumGame(0.1), rand(3, 3)
    with tc.Monitor(layer) as monitor:
        layer.certify(payoff, candidate=layer(payoff))
    with pytest.warns(UserWarning, match="pass them to the layer's certify"):
        assert tc.StoppingRule(gap=1e-3, layer="layer").update(monitor.summary())
    with warnings.catch_warnings(action="error"):
        assert tc.StoppingRule(gap=1e-3).update(monitor.summary())


def test_targets():
    assert tc.StoppingRule(gap=0.1).update(seen(0, 0.01, worst_gap=0.2)) is None
    assert "worst gap over 4 instances" in tc.StoppingRule(gap=0.1).update(seen(0, 0.01, worst_gap=0.1))
    assert tc.StoppingRule(upper=1).update(seen(0, 1.1)) is None
    assert "upper bound" in tc.StoppingRule(upper=1).update(seen(0, 0.9))
    with pytest.raises(ValueError, match="No certificate"):
        tc.StoppingRule(gap=1, layer="other").update(seen(0, 1))


@pytest.mark.parametrize(("mode", "sign"), [("min", 1), ("max", -1)])
def test_patience_needs_proof(mode, sign):
    def stops_at(values, width):
        rule = tc.StoppingRule(patience=2, min_delta=0.1, mode=mode)
        reasons = [rule.update(seen(sign * v - width, sign * v + width)) for v in values]
        return next((epoch for epoch, reason in enumerate(reasons) if reason), None)

    assert stops_at([3, 2, 1, 1, 1, 1], 0.01) == 4
    assert stops_at([3, 2, 1, 1, 1, 1], 0.3) is None, "the intervals leave room for progress"
    assert stops_at([1, 1, 1, 1], math.inf) is None
    assert stops_at([1 - 0.06 * k for k in range(9)], 0.001) is None, "small gains add up"


def test_the_tolerance_tightens_as_the_loss_settles():
    rule, layers = (
        tc.ToleranceRule(1e-1, 2e-3),
        nn.ModuleList([tc.EntropicOT(0.1), tc.ZeroSumGame(tol=torch.tensor(0.5))]),
    )
    assert [rule.update(loss) for loss in (8, 4, 3.99, 2, 2, 2)] == pytest.approx(
        [0.1, 0.1, 0.01, 0.01, 2e-3, 2e-3]
    )
    with rule.applied(layers):
        assert all(layer(rand(3, 3)).tol == 2e-3 for layer in layers)
    assert layers[0].tol is None and layers[1].tol == 0.5
