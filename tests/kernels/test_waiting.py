"""`wait=False`, and the capture of CUDA graphs."""

import contextlib
import pickle

import pytest
import torch

import torchcert as tc

from ..helpers import WHOLE_GRAPHS, close, rand, relative
from ..simulated.device import DEVICE, captured, simulated_device
from ..simulated.launcher import cpu_as_gpu
from ..simulated.steps import STEPS, on_device
from ..zoo import ZOO

slow = pytest.mark.slow


@contextlib.contextmanager
def no_waits():
    with simulated_device() as usage:
        yield
    assert not usage.synchronisations


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.sampled(4)
def test_on_the_cpu_it_changes_nothing(name, host):
    data, found = rand(2, 3, 4, grad=True), []
    for wait in (True, False):
        loss = ZOO[name].loss(ZOO[name].build(wait=wait), data)
        found.append(torch.cat([loss.detach()[None], torch.autograd.grad(loss, data)[0].flatten()]))
    assert torch.equal(*found)


def test_on_the_cpu_a_failure_still_warns(host):
    with pytest.warns(tc.ConvergenceWarning):
        tc.EntropicOT(0.01, max_iter=0, wait=False)(rand(5, 5))


def test_the_option_is_shown_and_kept():
    layer = pickle.loads(pickle.dumps(tc.ZeroSumGame(wait=False)))
    assert not layer.wait and "wait=False" in repr(layer) and "wait" not in repr(tc.ZeroSumGame())


@slow
@pytest.mark.parametrize("name", STEPS)
def test_a_graph_replays_a_step_on_other_inputs(name, simulated_gpu):
    step = STEPS[name]
    layer, static = step.build(), on_device(step.draw())
    step.run(layer, static)
    with captured() as graph:
        result, gradient = step.run(layer, static)
    for _ in range(2):
        given = on_device(step.draw())
        for own, new in zip(static, given):
            own.copy_(new)
        graph.replay()
        eager, expected = step.run(step.build(wait=False), given)
        assert result.converged.all() and torch.equal(gradient.cpu(), expected.cpu())
        for field in step.field, "lower", "upper", "iterations":
            assert torch.equal(getattr(result, field).cpu(), getattr(eager, field).cpu())
        assert relative(gradient.cpu(), step.run(layer, given)[1].cpu()) < 1e-2


@slow
def test_a_capture_before_any_call_says_what_to_do(simulated_gpu, monkeypatch):
    monkeypatch.setattr("torchcert._kernels.gpu.guard._passed", set())
    cost = torch.rand(3, 3).to(DEVICE)
    with captured(), pytest.raises(RuntimeError, match="once before the capture"):
        tc.Assignment()(cost)
    assert tc.Assignment(wait=False)(cost).converged


def _spoilt(matrices):
    """The first stays as it is."""
    matrices[1, 0, 0], matrices[2, 1], matrices[3] = torch.nan, -torch.inf, 1e36 * matrices[3]
    return matrices


@slow
@pytest.mark.parametrize(
    "name", ["transport", "4 x 4 mixing matrices", "quantal response", "Nash", "market", "assignment"]
)
def test_an_instance_that_needs_the_host_spoils_nothing(name, simulated_gpu):
    step = STEPS[name]
    layer, clean = step.build(wait=False, on_fail="raise"), step.draw()
    clean[1:] = map(torch.ones_like, clean[1:])
    given = on_device([_spoilt(clean[0].clone()), *clean[1:]])
    expected, exact = step.run(layer, on_device(clean))
    with no_waits():
        result, gradient = step.run(layer, given)
    result, gradient, is_unsolved = result.cpu(), gradient.cpu(), result.status.cpu() == tc.Status.UNSOLVED
    assert is_unsolved[1:3].all() and torch.equal(result.converged, ~is_unsolved)
    assert (result.lower[is_unsolved] == -torch.inf).all() and (result.upper[is_unsolved] == torch.inf).all()
    assert getattr(result, step.field).isfinite().all() and result.value.isfinite().all()
    assert not gradient[is_unsolved].any() and torch.equal(gradient[0], exact[0].cpu())
    assert torch.equal(result.lower[0], expected.lower[0].cpu()) and "UNSOLVED" in repr(result)


@slow
def test_a_team_gives_up_as_one(simulated_gpu):
    step, cost = STEPS["one large matrix"], torch.rand(260, 300)
    cost[200, 7] = torch.nan
    result, gradient = step.run(step.build(wait=False), [cost.to(DEVICE)])
    assert result.status == tc.Status.UNSOLVED and not result.plan.any() and not gradient.any()


@slow
def test_an_unfinished_instance_keeps_its_candidate_and_bounds(simulated_gpu):
    payoff = torch.randn(2, 10, 12)
    rough = tc.ZeroSumGame(0.1, finish=False, wait=False)(payoff.to(DEVICE)).cpu()
    exact = tc.ZeroSumGame(0.1, tol=1e-12)(payoff.double())
    assert (
        (rough.status == tc.Status.MAX_ITER).all()
        and (rough.gap > rough.tol).all()
        and (rough.gap < 1e-5).all()
    )
    assert (rough.lower <= exact.upper).all() and (exact.lower <= rough.upper).all()
    close(rough.row, exact.row, 1e-2)


@slow
def test_a_gradient_that_may_be_off_is_never_passed_for_right(simulated_gpu, monkeypatch):
    step, given = STEPS["quantal response"], on_device(STEPS["quantal response"].draw())
    step.run(step.build(), given)
    monkeypatch.setattr("torchcert._problems.fused._BACKWARD_STEPS", 0)
    assert step.run(step.build(wait=False), given)[1].isnan().all()
    for options in {"on_fail": "ignore"}, {"max_iter": 1}:
        assert step.run(step.build(wait=False, **options), given)[1].isfinite().all()


def _gradient_in(layer, name):
    def step(data):
        leaf = torch.full((3,) * (name == "a"), 1 / 3).to(DEVICE).requires_grad_()
        return torch.autograd.grad(layer(data, **{name: leaf}).value, leaf)

    return step


REFUSED = {
    **{
        name: lambda data, name=name: ZOO[name].solve(data, wait=False)
        for name in ("streamed", "grid", "nash tree", "barycentre", "convex")
    },
    "exact transport": tc.EntropicOT(0, wait=False),
    "exact market": tc.FisherMarket(wait=False),
    "price bounds": tc.FisherMarket(0.1, price_bounds=(0.1, 2), wait=False),
    "plain torch": tc.ZeroSumGame(backend="torch", wait=False),
    "another method": tc.ZeroSumGame(0.1, method="mda", wait=False),
    "history": tc.ZeroSumGame(0.1, history=True, wait=False),
    "certify": lambda data: tc.EntropicOT(0.1, wait=False).certify(data, candidate=data),
    "refined potentials": lambda data: tc.EntropicOT(0.1, wait=False)(data).f,
    "a slope in the weights": _gradient_in(tc.EntropicOT(0.1, wait=False), "a"),
    "a slope in reg": _gradient_in(tc.EntropicOT(0.1, wait=False), "reg"),
}


@slow
@pytest.mark.parametrize("name", REFUSED)
def test_what_needs_the_host_raises(name, simulated_gpu):
    with pytest.raises(RuntimeError, match=r"needs the host.*wait=True"):
        REFUSED[name](rand(3, 4).float().to(DEVICE))


@slow
def test_warm_starts_explicit_tolerances_and_learnt_temperatures_need_no_host(simulated_gpu):
    def step(cost, temperature):
        transport, game = tc.EntropicOT(0.1, tol=1e-3, wait=False), tc.ZeroSumGame(wait=False)
        plan = transport(cost, init=transport(cost))
        loss = game(cost, temperature=temperature).log_row[0]
        return plan.f, plan.iterations, torch.autograd.grad(loss, temperature)[0]

    given = torch.rand(5, 6), torch.tensor(0.2, requires_grad=True)
    moved = [own.detach().to(DEVICE).requires_grad_(own.requires_grad) for own in given]
    step(*moved)
    with no_waits():
        found = step(*moved)
    for own, expected in zip(found, step(*given)):
        close(own.cpu(), expected, 1e-2)


@slow
def test_a_monitor_waits_only_for_its_summary_and_follows_replays(simulated_gpu):
    layer, cost = tc.Assignment(wait=False), torch.rand(3, 4, 4).to(DEVICE)
    layer(cost)
    with tc.Monitor(layer), captured(), pytest.raises(RuntimeError, match="Start it before"):
        layer(cost)
    with tc.Monitor(layer) as monitor:
        with no_waits():
            layer(cost)
            with captured() as graph:
                layer(cost)
            monitor.reset()
        assert monitor.summary() == {}
        for factor in (2.0, 0.25):
            cost.mul_(factor)
            graph.replay()
    summary, value = monitor.summary()["layer"], layer(cost).value.cpu()
    assert summary.count == 6 and summary.certified_share == 1
    assert summary.mean_upper == pytest.approx(
        2.5 * value.mean().item()
    ) and summary.worst_upper == pytest.approx(4 * value.max().item())


@slow
@pytest.mark.skipif(not WHOLE_GRAPHS, reason="it needs torch 2.9")
@pytest.mark.parametrize("name", ["transport", "quantal response", "divergence"])
def test_the_compiler_gets_operations_that_a_graph_may_hold(name, host, gpu_kernels):
    """The result leaves the compiled function whole, so every output gets a cotangent."""
    from torch._dynamo.backends.common import aot_autograd

    def note(graph, _):
        called.update(node.target for node in graph.graph.nodes if "torchcert" in str(node.target))
        return torch._functorch.aot_autograd.make_boxed_func(graph.forward)

    torch.compiler.reset()
    step, called = STEPS[name], set()
    layer, given = step.build(wait=False, backend="cuda"), step.draw()
    with cpu_as_gpu():
        expected = step.run(layer, given)[1]
        found = step.run(torch.compile(layer, fullgraph=True, backend=aot_autograd(fw_compiler=note)), given)[
            1
        ]
    assert called == {torch.ops.torchcert.enqueue.default} and relative(found, expected) < 1e-4
    assert torch.Tag.cudagraph_unsafe not in torch.ops.torchcert.enqueue.default.tags


@slow
@pytest.mark.skipif(not WHOLE_GRAPHS, reason="it needs torch 2.9")
def test_a_compiled_slope_through_potentials_is_not_silently_dropped(host, gpu_kernels):
    torch.compiler.reset()
    layer, cost = (
        tc.EntropicOT(0.1, tol=1e-3, wait=False, backend="cuda"),
        torch.rand(2, 4, 5, requires_grad=True),
    )
    with cpu_as_gpu():
        torch.compile(lambda own: layer(own).f[0, 0], fullgraph=True, backend="aot_eager")(cost).backward()
    assert cost.grad[0].isnan().all() and not cost.grad[1].any()
