"""Peak memory, each measured in a process of its own."""

import gc
import os
import sys

import pytest
import torch

import torchcert as tc

from ..helpers import measure

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]
# Freed matrices go straight back to the system, so that the peak counts only live ones.
PROMPT_FREES = os.environ | {"MALLOC_MMAP_THRESHOLD_": "4000000"}


@pytest.mark.parametrize("kernels", ["torch", "auto"])
def test_six_times_the_cost_at_most_however_long_the_solve(kernels):
    short, long = measure(
        f"""
        def train(size, steps):
            cost = torch.rand(size, size).requires_grad_()
            layer = tc.EntropicOT(2e-4, tol=1e-6, max_iter=steps, backend="{kernels}", on_fail="ignore")
            (layer(cost).plan * cost.detach()).sum().backward()
        train(300, 10)
        before = memory("VmRSS")
        for steps in (10, 1000):
            train(2500, steps)
            print((memory() - before) / (4 * 2500**2))
    """,
        env=PROMPT_FREES,
    )
    assert long <= 6 and long <= short + 0.5


@pytest.mark.parametrize("kernels", ["torch", "auto"])
def test_six_times_the_cost_at_most_under_masks(kernels):
    peaks = measure(
        f"""
        def train(size, fill):
            index, cost = torch.arange(size, dtype=torch.int16), torch.rand(size, size)
            cost.masked_fill_((index[:, None] - index).abs() > size // 4, fill).requires_grad_()
            plan = tc.EntropicOT(0.05, backend="{kernels}")(cost).plan
            plan.backward(torch.rand(size, size))
        train(300, 1e9)
        before = memory("VmRSS")
        for fill in (torch.inf, 1e9):
            train(2500, fill)
            print((memory() - before) / (4 * 2500**2))
    """,
        env=PROMPT_FREES,
    )
    assert max(peaks) <= 6


def test_a_shared_cost_is_not_copied():
    (copies,) = measure(
        """
        cost, a = torch.rand(300, 300), torch.rand(200, 300).softmax(-1)
        tc.EntropicOT(0.05, tol=1e-3)(cost, a[:2])
        before = memory("VmRSS")
        tc.EntropicOT(0.05, tol=1e-3)(cost, a)
        print((memory() - before) / (4 * 200 * 300**2))
    """,
        env=PROMPT_FREES,
    )
    assert copies < 1.7  # the plans themselves are one


@pytest.mark.skipif(torch.version.cuda is not None, reason="a CUDA build takes most of the limit to import")
@pytest.mark.parametrize(
    "call",
    [
        "tc.EntropicOT(0.5, tol=3e-2)(tc.PointCloud(*leaf.view(2, 20000, 3)))",
        "tc.EntropicOT(0.01, tol=1e-3)(tc.Grid((128, 128)), leaf[: 128**2].softmax(0))",
    ],
    ids=["20,000 points", "128 x 128 images"],
)
def test_large_inputs_fit_in_a_gibibyte(call):
    peak, gradient = measure(f"""
        leaf = torch.rand(120000).requires_grad_()
        {call}.value.backward()
        print(memory(), leaf.grad.abs().sum().item())
    """)
    assert peak < 2**30 and gradient > 0


def test_no_growth_over_2000_training_steps():
    cost, layer = torch.rand(4, 4, requires_grad=True), tc.EntropicOT(1.0, tol=1e-3)
    gc.collect()
    gc.disable()  # so that a reference cycle through a result would show as well
    try:
        counts = []
        for steps in (20, 2000):
            for _ in range(steps):
                layer(cost).plan[0, 0].backward()
            counts.append(sum(type(thing) is torch.Tensor for thing in gc.get_objects()))
    finally:
        gc.enable()
    assert counts[1] <= counts[0]
