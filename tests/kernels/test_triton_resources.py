"""What the compiled float32 kernels ask of a GPU, for each way of laying a search over it."""

import functools
import re
import subprocess
import warnings

import pytest
import torch

from ..simulated import launcher
from ..simulated.ptx import parse

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not launcher.is_available(), reason="needs Triton 3.4")]

SHAPES = [(32, 32), (100, 100), (4, 2048), (500, 500), (2048, 2048)]


@functools.cache
def compiled_for(n, m):
    """Nothing is executed, so the checks that launch them judge garbage."""
    from torchcert._kernels.gpu import checks, game, plans, scaling

    exact, stored, cpu = scaling.Marginal.EXACT, scaling.records.STORED.value, torch.device("cpu")
    transport = scaling.Specialisation(
        plans.plan_for(n, m), torch.float32, torch.float32, stored, exact, exact, False
    )
    with launcher.compiled_kernels(execute=False) as launched, warnings.catch_warnings(action="ignore"):
        checks.check_game(game.Specialisation.of(torch.empty(1, n, m, device="meta")), cpu)
        checks.check_scaling(transport, cpu)
    return list(launched.values())


def spilled_bytes(kernel, folder):
    from triton import knobs

    (folder / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    command = [knobs.nvidia.cuobjdump.path, "--dump-resource-usage", folder / "kernel.cubin"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    stack, local = re.findall(r"(?:STACK|LOCAL):(\d+)", report)
    return int(stack) + int(local)


def stepping_code(kernel):
    """What runs at every step: a resident search's longest loop, or all of a kernel that a step launches."""
    from torchcert._kernels.gpu import game, scaling

    code, function = list(parse(kernel.asm["ptx"])), kernel.src.fn
    if kernel.name == "search_resident":
        labels = {own.operands[0]: k for k, own in enumerate(code) if own.name == ":"}
        return max(
            (code[labels[own.operands[0][1:]] : k] for k, own in enumerate(code) if own.name == "bra"),
            key=len,
        )
    phases = scaling.kernels if "sweep" in kernel.name else game.kernels
    phase = {function.arg_names[path[0]]: value for path, value in kernel.src.constants.items()}.get("PHASE")
    return code if phase in (None, phases.RESPOND.value, phases.ADVANCE.value) else []


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_nothing_spills(shape, host, tmp_path):
    assert {spilled_bytes(kernel, tmp_path) for kernel in compiled_for(*shape)} == {0}


@pytest.mark.parametrize("kind", ["WIDE_SQUARED_DISTANCE", "WIDE_DISTANCE"])
def test_products_of_tiles_do_not_spill(kind, host, tmp_path):
    from torchcert._kernels.gpu import checks, plans, scaling

    exact, cost = scaling.Marginal.EXACT, getattr(scaling.records, kind).value
    specialisation = scaling.Specialisation(
        plans.PRODUCT_PLAN, torch.float32, torch.float32, cost, exact, exact, False
    )
    with launcher.compiled_kernels(execute=False) as launched, warnings.catch_warnings(action="ignore"):
        checks.check_scaling(specialisation, torch.device("cpu"))
    assert {spilled_bytes(kernel, tmp_path) for kernel in launched.values()} == {0}


def test_the_longest_games_spill_a_few_words(host, tmp_path):
    assert max(spilled_bytes(kernel, tmp_path) for kernel in compiled_for(4096, 4096)) <= 256


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_no_step_computes_in_float64(shape, host):
    code = [own for kernel in compiled_for(*shape) for own in stepping_code(kernel)]
    assert any(own.name == "ex2" for own in code)
    assert not {own.source for own in code if "f64" in own.modifiers}
