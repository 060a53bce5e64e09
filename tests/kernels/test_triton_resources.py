"""What Triton's float32 kernels ask of a GPU, for each way of laying a search over it."""

import functools
import re
import subprocess
from unittest import mock

import pytest
import torch

from ..simulated import launcher
from ..simulated.ptx import parse

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not launcher.is_available(), reason="needs Triton 3.4")]

SHAPES = [(32, 32), (100, 100), (500, 500)]


@functools.cache
def compiled(plan, kind="SQUARED_DISTANCE"):
    """Nothing is executed, so the check that launches them judges garbage."""
    from torchcert._kernels.gpu import checks, triton
    from torchcert._kernels.scaling import Cloud, Marginal, ScalingGiven

    exact, blank = Marginal.EXACT, torch.zeros(1, 1, dtype=torch.float64)
    own = triton.Specialisation(plan, torch.float32, getattr(triton.records, kind).value, exact, exact, False)
    like = ScalingGiven(Cloud(blank, blank, False), *[blank] * 4, exact, exact, blank, blank, False)
    with (
        launcher.compiled_kernels(execute=False) as launched,
        mock.patch.object(triton, "require_tested"),
        mock.patch.object(triton, "run_steps", lambda step, _: step()),
    ):
        checks.check_scaling(functools.partial(triton.solve, own), like, (plan.tile + 3, plan.tile + 7))
    return list(launched.values())


def compiled_for(n, m):
    from torchcert._kernels.gpu.triton import plans

    return compiled(plans.plan_for(n, m))


def spilled_bytes(kernel, folder):
    from triton import knobs

    (folder / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    command = [knobs.nvidia.cuobjdump.path, "--dump-resource-usage", folder / "kernel.cubin"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    stack, local = re.findall(r"(?:STACK|LOCAL):(\d+)", report)
    return int(stack) + int(local)


def stepping_code(kernel):
    """What runs at every step: a resident search's longest loop, or all of a kernel that a step launches."""
    from torchcert._kernels.gpu.triton import kernels as phases

    code, function = list(parse(kernel.asm["ptx"])), kernel.src.fn
    if kernel.name == "search_resident":
        labels = {own.operands[0]: k for k, own in enumerate(code) if own.name == ":"}
        return max(
            (code[labels[own.operands[0]] : k] for k, own in enumerate(code) if own.name == "bra"),
            key=len,
        )
    phase = {function.arg_names[path[0]]: value for path, value in kernel.src.constants.items()}.get("PHASE")
    return code if phase in (None, phases.RESPOND.value, phases.ADVANCE.value) else []


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_nothing_spills(shape, host, tmp_path):
    assert {spilled_bytes(kernel, tmp_path) for kernel in compiled_for(*shape)} == {0}


@pytest.mark.parametrize("kind", ["WIDE_SQUARED_DISTANCE", "WIDE_DISTANCE"])
def test_products_of_tiles_do_not_spill(kind, host, tmp_path):
    from torchcert._kernels.gpu.triton import plans

    assert {spilled_bytes(kernel, tmp_path) for kernel in compiled(plans.PRODUCT_PLAN, kind)} == {0}


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_no_step_computes_in_float64(shape, host):
    code = [own for kernel in compiled_for(*shape) for own in stepping_code(kernel)]
    assert any(own.name == "ex2" for own in code)
    assert not {own.source for own in code if "f64" in own.modifiers}
