"""The fused kernels as PTX, launched through `cuda-bindings` on a stand-in for the driver."""

import runpy
import threading
from fractions import Fraction
from functools import partial
from unittest import mock

import pytest
import torch

import torchcert as tc
from torchcert import _kernels

from ..helpers import ROOT, python, relative
from ..simulated import driver, resources
from ..simulated.device import DEVICE, STREAM, Graph, captured
from ..simulated.steps import LARGE, SMALL, STEPS, Step, normal, on_device, uniform

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("simulated_gpu")]

MORE = {
    "a team of warps": Step(partial(tc.EntropicOT, 0.05), uniform(700, 100), "plan"),
    "few columns": Step(partial(tc.EntropicOT, 0.3), normal(2, 140, 6), "plan"),
    "a cold game's logarithms": Step(partial(tc.ZeroSumGame, 0.01), normal(8, 10, 12), "log_row"),
    "distances": Step(
        partial(tc.EntropicOT, 0.05),
        uniform(2, 3, 30, 5),
        "plan",
        lambda layer, points: layer(tc.PointCloud(*points, "euclidean")),
    ),
}


@pytest.mark.parametrize("name", STEPS | MORE)
def test_a_step_agrees_with_plain_torch_on_the_host(name):
    step = (STEPS | MORE)[name]
    given, plain = step.draw(), step.build(backend="torch")
    slope = torch.randn(getattr(step.call(plain, *given), step.field).shape)
    expected, exact = step.run(plain, [given[0].double(), *given[1:]], slope.double())
    found, gradient = step.run(step.build(), on_device(given), slope.to(DEVICE))
    found = found.cpu()
    assert (
        found.converged.all()
        and (found.lower <= expected.upper).all()
        and (expected.lower <= found.upper).all()
    )
    assert relative(getattr(found, step.field), getattr(expected, step.field)) < 1e-2
    assert relative(gradient.cpu(), exact) < 1e-2


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("filler", [torch.inf, torch.nan, 1e200])
def test_padded_points_stay_out_of_the_gradient_in_the_others(filler, metric):
    """A slope in `reg` takes the backward pass to plain torch, which leaves traces on the padded pairs."""

    def gradient(x, y, weights, device):
        x, y, weights, reg = (own.to(device) for own in (x, y, weights, torch.tensor(0.2).double()))
        layer, cloud = tc.EntropicOT(0.2), tc.PointCloud(x, y.requires_grad_(), metric)
        plan = layer(cloud, weights, weights, reg=reg.requires_grad_()).plan
        return torch.autograd.grad(plan.square().sum(), y)[0].cpu()

    (x, y), weights = torch.rand(2, 7, 3).double(), torch.tensor([0, 0, 0.2, 0.2, 0.2, 0.2, 0.2]).double()
    x[:2], y[:2] = filler, filler
    found = gradient(x, y, weights, DEVICE)
    assert not found[:2].any() and relative(found[2:], gradient(x[2:], y[2:], weights[2:], "cpu")) < 1e-2


@pytest.mark.parametrize("wait", [True, False])
@pytest.mark.parametrize("name", STEPS)
def test_launches_and_waits(name, wait):
    launches, waits = (16, 2) if name in SMALL else (40, 2) if name in LARGE else (100, 4)
    usage = STEPS[name].usage(wait=wait)
    assert usage.launches.total() <= launches and usage.synchronisations.total() <= waits * wait


def test_the_launches_of_a_step_of_leduc_poker():
    pytest.importorskip("pyspiel")
    tree = tc.GameTree.from_openspiel("leduc_poker")
    step = Step(lambda: tc.ExtensiveGame(tree, 0.1), lambda: [tree.payoffs.float()], "row_policy")
    assert step.usage().launches.total() <= 40


def test_only_a_team_is_launched_cooperatively_and_on_the_current_stream(monkeypatch):
    monkeypatch.setattr(STREAM, "cuda_stream", 0xBEEF0)
    for step, is_team in (SMALL["transport"], False), (LARGE["one large matrix"], True):
        step.usage()
        assert {(own.stream, own.is_cooperative) for own in [*driver.LAUNCHED][-5:]} == {(0xBEEF0, is_team)}


def test_the_bounds_of_a_divergence_hold_every_choice_of_its_terms():
    from torchcert._kernels.tasks import DivergenceTerms

    value, zeros = 1e3 * torch.randn(200, 3).double(), torch.zeros(200, 3, dtype=torch.int64)
    lower, upper = value - torch.rand_like(value), value + torch.rand_like(value)
    terms = on_device([value, lower, upper, upper - lower, zeros, zeros, zeros, *torch.ones(2, 1).double()])
    kernels = _kernels.load("cuda", terms[0].device)
    with mock.patch("torchcert._kernels.gpu.launches.require_tested"):
        found, _ = kernels.combine_terms(DivergenceTerms(*terms), 200)
    for least, most, low, high in zip(
        *(own.cpu().tolist() for own in (found.lower, found.upper, lower, upper))
    ):
        low, high = [*map(Fraction, low)], [*map(Fraction, high)]
        assert 0 <= low[0] - (high[1] + high[2]) / 2 - Fraction(least) < 1e-10
        assert 0 <= Fraction(most) - high[0] + (low[1] + low[2]) / 2 < 1e-10


def test_a_thread_without_a_context_can_launch():
    cost, found = torch.rand(3, 5, 6), []
    thread = threading.Thread(target=lambda: found.append(tc.Assignment(backend="cuda")(cost)))
    thread.start()
    thread.join()
    assert torch.equal(found[0].col_of_row, tc.Assignment(backend="torch")(cost).col_of_row)


def test_what_a_kernel_hands_over_is_solved_or_reported():
    cost = torch.rand(4, 6, 7)
    cost[1, 0, 0], cost[2, 0], cost[3] = torch.nan, torch.inf, 1e36 * cost[3]
    found, expected = (tc.EntropicOT(0.1, on_fail="ignore")(own) for own in (cost.to(DEVICE), cost))
    assert found.status.tolist() == expected.status.tolist() and found.status.tolist()[:3] == [0, 4, 3]


@pytest.mark.parametrize("shape", [(2, 0, 3), (2, 3, 0), (0, 3, 3), (1, 1, 1)], ids=str)
def test_empty_assignments(shape):
    found = tc.Assignment(wait=False)(torch.ones(shape).to(DEVICE)).cpu()
    assert found.converged.all() and (found.value == min(shape)).all()


@pytest.mark.parametrize(
    ("name", "scale", "power"), [("transport", 0.6, 1), ("quantal response", 2, 1), ("market", 5, 4)]
)
def test_a_search_passes_over_the_entries_in_float32(name, scale, power):
    """Longer rows, more of them and more steps leave only the work on an entry in a step.

    The scales are such that the steps take the same branches at every size.
    """

    def float64_work(n, m, steps):
        layer = STEPS[name].build(
            tol=1e-5 if name == "transport" else None, max_iter=steps, finish=False, on_fail="ignore"
        )
        torch.manual_seed(0)
        given = (scale * torch.rand(n, m)).pow(power).to(DEVICE)
        layer(given)
        program = driver.LAUNCHED[-2 - (name == "transport")].program
        program.executed()
        assert int(layer(given).iterations) == steps
        counts = program.executed()
        return [
            sum(count for own, count in counts.items() if kind in own and own[:3] not in ("ld.", "st."))
            for kind in ("f64", "f32")
        ]

    corners = [(n, m, steps) for n in (64, 128) for m in (64, 128) for steps in (2, 3)]
    signs = torch.tensor([(-1) ** (n // 64 + m // 64 + steps + 1) for n, m, steps in corners])
    double, single = (signs[:, None] * torch.tensor([float64_work(*own) for own in corners])).sum(0).tolist()
    assert single >= 2 * 64 * 64 / 32 and double <= single / 8


@pytest.mark.parametrize(
    ("name", "architecture"), [("transport", 75), ("market", 80), ("assignment", 90), ("divergence", 100)]
)
def test_ptxas_takes_the_kernels_and_no_inner_loop_spills(name, architecture):
    """`scripts/check_ptx.py` has every kernel on every architecture."""
    STEPS[name].usage()
    count = {"transport": 5, "market": 4, "assignment": 1, "divergence": 3}[name]
    for ptx in {own.program.ptx for own in [*driver.LAUNCHED][-count:][:3]}:
        assert "bra.uni" in ptx and " bra " not in ptx.replace("\t", " ")
        assert not any(
            f"{own}.f{bits}" in ptx for own in ("add", "sub", "mul") for bits in (32, 64)
        )  # ptxas may fuse those
        found = resources.assembled(ptx, architecture)
        assert found.inner_loops > 0 and found.spilling_loops == 0


def test_a_spill_in_a_loop_is_noticed():
    STEPS["market"].usage()
    starved = driver.LAUNCHED[-1].program.ptx.replace(".maxntid 32, 1, 1\n.minnctapersm 1", ".maxnreg 24")
    assert resources.assembled(starved, 80).spilling_loops > 0


def _refusing(ptx):
    raise RuntimeError("the CUDA driver answered CUDA_ERROR_INVALID_PTX")


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("assignment", _refusing, "INVALID_PTX"),
        ("assignment", lambda ptx: ptx.replace("abs.f64", "neg.f64"), "test problem wrong"),
        ("market", lambda ptx: ptx.replace("0d4000000000000000", "0d4008000000000000"), "test problem wrong"),
    ],
)
def test_a_failing_kernel_warns_once_and_torch_takes_over(name, change, cause, monkeypatch):
    from torchcert._kernels.staging.gpu import Card, launch

    load = Card.load
    monkeypatch.setattr(Card, "load", lambda card, ptx, lanes: load(card, change(ptx), lanes))
    monkeypatch.setattr(launch, "_kernel", launch.functools.cache(launch.Kernel))
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        results = [STEPS[name].run(STEPS[name].build(), on_device(STEPS[name].draw()))[0] for _ in range(2)]
    assert len(caught) == 1 and all(result.converged.all() for result in results)
    with pytest.raises(RuntimeError, match="needs the host"):
        STEPS[name].usage(wait=False)


@pytest.mark.parametrize("fault", ["bounds", "later stage", "gradient"])
def test_the_first_use_checks_each_kernel_of_a_step(fault, monkeypatch):
    from torchcert._kernels.gpu import guard, launches

    solve_all = launches.BlockLaunches.solve_all

    def skewed(self, body, shape, records, *choices, **options):
        solve_all(self, body, shape, records, *choices, **options)
        leads_in_float64 = str(choices[1]) == "double" and options["due"] < 0
        if body.__name__ == "pull_back" and fault == "gradient":
            records[-1].valuations.mul_(1.1)
        elif body.__name__ != "pull_back" and (
            fault == "bounds" or (fault == "later stage" and leads_in_float64)
        ):
            records[-2].lower.add_(1e-3)

    monkeypatch.setattr(guard, "_passed", set())
    monkeypatch.setattr(launches.BlockLaunches, "solve_all", skewed)
    with pytest.warns(RuntimeWarning, match="test problem wrong"):
        STEPS["market"].usage()


@pytest.mark.parametrize("name", ["transport", "unbalanced", "partial", "Nash", "assignment", "market"])
def test_sound_kernels_pass_that_check_in_every_shape(name, monkeypatch):
    """The CPU's kernels stand in, since they have the same source."""
    from torchcert._kernels.cpu import CpuKernels
    from torchcert._kernels.gpu.launches import TEST_SIDES

    verdicts, step = [], STEPS[name]
    monkeypatch.setattr(CpuKernels, "guarded", lambda _, work, check: verdicts.append(check()) or work())
    for sides in TEST_SIDES:
        step._replace(call=Step._field_defaults["call"]).run(step.build(), [torch.rand(2, *sides)])
    assert len(verdicts) >= len(TEST_SIDES) and all(verdicts)


def test_without_the_extra_a_gpu_says_so_and_solves(monkeypatch, caplog):
    monkeypatch.setattr(_kernels, "has_cuda", lambda: False)
    _kernels.load.cache_clear()
    _kernels._suggest_cuda.cache_clear()
    assert tc.ZeroSumGame(0.1, backend="triton")(torch.randn(3, 4).to(DEVICE)).converged.all()
    assert "extra `cuda`" in caplog.text


def test_the_gpu_needs_no_numba():
    python("""
        import sys
        sys.modules["numba"] = None
        from tests.simulated import device, launcher, steps
        with device.simulated_device(), launcher.compiled_kernels():
            assert steps.STEPS["assignment"].usage(wait=False).synchronisations.total() == 0
    """)


def test_the_gpu_check_passes_and_can_fail():
    script = runpy.run_path(str(ROOT / "scripts" / "check_gpu.py"))

    with (
        mock.patch("torch.cuda.CUDAGraph", Graph),
        mock.patch("torch.cuda.graph", captured),
        mock.patch("torch.cuda.set_sync_debug_mode"),
    ):
        assert script["check"](DEVICE, script["cases"](2, 16), repeats=1, compiles=False) == 0
    case = next(script["cases"](2, 16))
    right, wrong = (script["run"](case.step(backend="auto"), k * case.draw(), 1) for k in (1, 2))
    assert script["faults"](wrong, right) == ["disjoint bounds", "wrong solution", "wrong gradient"]
