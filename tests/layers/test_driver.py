"""Stopping, status, warm starts, batches, history and `certify`."""

import dataclasses
import warnings

import pytest
import torch

import torchcert as tc
from torchcert import Status

from ..helpers import close, normalised, rand
from ..zoo import ITERATIVE, ZOO


@pytest.mark.parametrize("reg", [1e-1, 1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_reach(reg, dtype, tol, backend):
    result = tc.EntropicOT(reg, tol=tol, backend=backend)(torch.rand(2, 40, 50, dtype=dtype))
    assert result.iterations.max() <= (400 if dtype == torch.float32 else 1100)
    close(result.plan.sum(-1), 1 / 40, 8 * torch.finfo(dtype).eps / 40)
    close(result.plan.sum(-2), 1 / 50, 8 * torch.finfo(dtype).eps / 40)


@pytest.mark.parametrize("shape", [(33, 70), (96, 128), (40, 1100)])
def test_the_float32_certifier_agrees_with_the_float64_one(shape):
    cost = torch.rand(2, *shape)
    coarse, fine = tc.EntropicOT(0.05, tol=3e-4)(cost), tc.EntropicOT(0.05, tol=1e-10)(cost.double())
    assert (coarse.lower <= fine.lower).all() and (fine.upper <= coarse.upper).all()
    close(coarse.plan.double().sum(-2) * shape[1], 1, 1e-5)


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_an_unreachable_tolerance_ends_early(name, dtype):
    with pytest.warns(tc.ConvergenceWarning, match="worst gap.*PRECISION_LIMIT.*raise tol"):
        result = ZOO[name].solve(rand(3, 4).to(dtype) + torch.eye(3, 4), tol=1e-30)
    assert result.status == Status.PRECISION_LIMIT and result.iterations < 1000 and result.gap < 1e-6


def test_on_fail():
    cost = torch.rand(3, 20, 20)
    with pytest.raises(tc.ConvergenceError, match=r"3 of 3.*worst gap.*raise max_iter"):
        tc.EntropicOT(1e-3, max_iter=2, on_fail="raise")(cost)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = tc.EntropicOT(1e-3, max_iter=2, on_fail="ignore")(cost)
    assert (result.status == Status.MAX_ITER).all() and (result.iterations == 2).all()


def test_instances_stop_on_their_own(backend):
    cost, reg = rand(20, 20), torch.tensor([3.0, 0.1, 0.02, 0.01])
    together = tc.EntropicOT(reg, tol=1e-6, backend=backend)(cost)
    alone = [tc.EntropicOT(r, tol=1e-6, backend=backend)(cost) for r in reg]
    assert (
        together.iterations.tolist() == [int(r.iterations) for r in alone]
        and len(set(together.iterations.tolist())) > 1
    )
    close(together.plan, torch.stack([r.plan for r in alone]), 1e-12)


@pytest.mark.parametrize("name", ITERATIVE)
def test_warm_starts(name, backend):
    specimen, data = ZOO[name], rand(2, 3, 4) + torch.eye(3, 4)
    first = specimen.solve(data, tol=1e-9)
    again = specimen.build(tol=1e-7, backend=backend)(*specimen.arrange(data), init=first)
    assert again.iterations.max() == 0 < first.iterations.min()


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.parametrize("batch", [(), (1,), (2, 1, 3), (0,)])
def test_batch_shapes(name, batch):
    result = ZOO[name].solve(rand(*batch, 3, 4, grad=True))
    for field in dataclasses.fields(tc.Result):
        assert field.name == "history" or getattr(result, field.name).shape == batch
    assert result.lower.dtype == torch.float64 and not result.gap.requires_grad
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.gap = None


def test_batches_broadcast():
    cost, a, reg = rand(2, 1, 3, 4), normalised(rand(5, 3)), rand(2, 5)
    result = tc.EntropicOT(reg, tol=1e-9)(cost, a)
    close(result.plan[1, 3], tc.EntropicOT(reg[1, 3], tol=1e-9)(cost[1, 0], a[3]).plan)


def test_the_default_tolerance_follows_scale_and_ignores_shifts():
    data = rand(5, 6)
    for layer in (tc.EntropicOT, tc.ZeroSumGame):
        tol = layer(0.1)(data).tol
        close(layer(1e5)(1e6 * data).tol / tol, 1e6, 1)
        close(layer(0.1)(data + 100).tol / tol, 1)
        assert layer(0)(1e6 * data).tol < 1e-5 and layer(0)(data + 100).tol < 1e-9  # at rounding


@pytest.mark.parametrize("name", ITERATIVE)
def test_history_closes_on_the_result(name):
    result = ZOO[name].solve(rand(2, 3, 4) + torch.eye(3, 4), history=True, tol=1e-8)
    history = result.history
    assert (history.lower <= result.upper[:, None]).all() and (history.upper >= result.lower[:, None]).all()
    assert (history.iterations.diff() >= 0).all() and (history.gap[:, 0] > 100 * history.gap[:, -1]).all()


@pytest.mark.needs("matplotlib")
def test_plot_bounds():
    result = tc.EntropicOT(0.05, history=True)(rand(2, 5, 5))
    upper = tc.plot_bounds(result, 1).axes[0].lines[0].get_ydata()
    assert upper.tolist() == result.history.upper[1].tolist()
    with pytest.raises(ValueError, match="history=True"):
        tc.plot_bounds(tc.EntropicOT(0.05)(rand(5, 5)))


@pytest.mark.parametrize("name", ZOO)
def test_certify_a_result(name):
    specimen, data = ZOO[name], rand(2, 3, 4)
    solved = specimen.solve(data, tol=1e-10)
    checked = specimen.build().certify(*specimen.arrange(data), candidate=solved)
    assert checked.converged.all() and not checked.iterations.any()
    assert (checked.lower <= solved.upper).all() and (solved.lower <= checked.upper).all()


@pytest.mark.parametrize(
    "options", [{}, {"unbalanced": 1.0}, {"unbalanced": (1.0, torch.inf)}, {"mass": 0.5}]
)
def test_certify_a_plan(options):
    cost, layer = rand(2, 4, 5), tc.EntropicOT(0.2, tol=1e-11, **options)
    solved = layer(cost)
    assert layer.certify(cost, candidate=solved.plan).gap.max() < 1e-6
    rough = layer.certify(cost, candidate=rand(2, 4, 5))
    assert (rough.lower <= solved.lower).all() and (solved.upper <= rough.upper).all()


CANDIDATES = {
    "transport": [(4,), lambda z: z],
    "streamed": [(2,), lambda z: z],
    "grid": [(4,), lambda z: z],
    "quantal": [(7,), lambda z: (z[:3].softmax(0), z[3:].softmax(0))],
    "nash": [(7,), lambda z: (z[:3].softmax(0), z[3:].softmax(0))],
    "market": [(4,), torch.exp],
    "barycentre": [(3, 4), lambda z: z],
    "convex": [(4,), lambda z: z.softmax(0)],
    "plan": [(3, 4), lambda z: z / 8],
    "divergence": [(2,), lambda z: z],
}


@pytest.mark.parametrize("name", CANDIDATES)
def test_the_gap_is_a_differentiable_loss(name):
    specimen, data, (shape, candidate) = ZOO.get(name, ZOO["transport"]), rand(3, 4), CANDIDATES[name]

    def gap(z):
        return specimen.build().certify(*specimen.arrange(data), candidate=candidate(z)).gap

    assert torch.autograd.gradcheck(gap, rand(*shape, grad=True), fast_mode=True)


def test_select():
    model = torch.nn.Sequential(torch.nn.Linear(3, 4), tc.EntropicOT(0.5), tc.Select("plan"))
    model(torch.rand(5, 3))[0, 0].backward()
    assert model[0].weight.grad.abs().sum() > 0
    with pytest.raises(ValueError, match=r"choose from.*plan"):
        tc.Select("row")(model[1](torch.rand(2, 2)))


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_repeated_calls_are_identical_and_leave_inputs_alone(name):
    data = torch.rand(5, 3, 4) + 0.2
    before, (first, second) = data.clone(), (ZOO[name].solve(data) for _ in range(2))
    assert torch.equal(data, before) and torch.equal(first.gap, second.gap)
    assert torch.equal(getattr(first, ZOO[name].field), getattr(second, ZOO[name].field))
