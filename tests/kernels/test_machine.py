"""The PTX machine has to catch what would go wrong on a GPU. Each mutant breaks a sound kernel in one way."""

import re
from typing import Any, NamedTuple
from unittest import mock

import pytest
import torch

from ..helpers import close
from ..simulated import machine
from ..simulated.launcher import is_available

pytestmark = [
    pytest.mark.skipif(not is_available(), reason="it needs the simulated GPU"),
    pytest.mark.usefixtures("host"),
]


class Table(NamedTuple):
    n: Any
    m: Any
    matrix: Any
    out: Any


def reversed_column_shares(run, table):
    """It has folds, a team's sums, and entries that pass from one lane to another."""
    from torchcert._kernels.fused.layouts import AlongRows
    from torchcert._kernels.fused.matrices import Matrix
    from torchcert._kernels.staging import constant

    layout = AlongRows(run)
    for _ in layout.instances(constant(0), constant(1)):
        rows, columns = layout.axis(table.n).band(), layout.axis(table.m)
        sums, turned = columns.array(), columns.array()
        Matrix.given(table.matrix, rows, columns).combine(lambda _: constant(1.0), sums)
        total = columns.sum(sums)
        for j in columns.entries():
            turned[table.m - 1 - j] = sums[j] / total
        columns.write(table.out, turned)


@pytest.fixture
def launch(gpu_kernels):
    """Runs the kernel on three blocks of two warps, with its PTX changed."""
    from torchcert._kernels.staging import gpu
    from torchcert._kernels.staging.gpu import code

    def run(change=lambda ptx: ptx, *, cooperative=True):
        table = Table(
            50, 150, torch.rand(1, 50, 150, dtype=torch.float64), torch.zeros(1, 150, dtype=torch.float64)
        )
        card = gpu.card_of(torch.device("cpu"))
        with mock.patch.object(code, "cached", lambda _, __, build: build()):  # the body is not in the digest
            own = gpu.prepare(card, reversed_column_shares, (table,), gpu.Blocks(1, 64, 3))
        changed, plain = change(own.kernel.code.ptx), card.launch
        with (
            mock.patch.object(own.kernel, "function", card.load(changed, 64)[0]),
            mock.patch.object(card, "launch", lambda *given, **_: plain(*given, cooperative=cooperative)),
        ):
            own.enqueue(None, torch.zeros(1, dtype=torch.int32))
        close(table.out, table.matrix.sum(1).flip(-1) / table.matrix.sum(), 1e-15)
        return changed

    return run


def replacing(old, new, which=None):
    def change(ptx):
        places = [*re.finditer(old, ptx)]
        assert places, f"{old} is not in the kernel"
        for place in reversed(places) if which is None else [places[which]]:
            ptx = ptx[: place.start()] + place.expand(new) + ptx[place.end() :]
        return ptx

    return change


def only_for(threads):
    return rf"mov.u32 %own, %tid.x; setp.lt.u32 %few, %own, {threads}; @%few \g<0>"


MUTANTS = {
    "no barriers": (replacing(r"bar\.sync 0;", ""), "a race"),
    "warp barriers alone": (replacing(r"bar\.sync 0;", "bar.warp.sync -1;"), "a race"),
    "an arrival that releases nothing": (replacing(r"atom\.release", "atom.relaxed"), "a race"),
    "a team that does not wait": (
        replacing(r"bar\.red\.or\.pred (%p\d+), 0, %p\d+", r"mov.pred \1, 0"),
        "a race",
    ),
    "a store by every lane": (
        replacing(r"@%p\d+ st\.shared\.\w+\s+(\[.*\]).*;", r"mov.u32 %own, %tid.x; st.shared.u32 \1, %own;"),
        "a race",
    ),
    "a barrier for one warp": (replacing(r"bar\.sync 0;", only_for(32), 0), "warps wait at different places"),
    "a barrier for some lanes": (replacing(r"bar\.sync 0;", only_for(5), 0), "lanes have parted"),
    "a shuffle for some lanes": (replacing(r"shfl\.sync", only_for(5), 0), "lanes have parted"),
    "a uniform branch that is not": (replacing(r"(?<!\d )bra\.uni", only_for(5), 0), "lanes have parted"),
    "a member that never arrives": (replacing(r"(atom.*\], )%r\d+", r"\g<1>0"), "forever"),
    "a load beyond the end": (replacing(r"@%p\d+ (ld\.global)", r"\1"), "a bad address"),
}


@pytest.mark.parametrize("name", MUTANTS)
def test_a_mutant_is_caught(name, launch):
    change, fault = MUTANTS[name]
    with pytest.raises(machine.KernelFault, match=fault):
        launch(change)


def test_blocks_may_wait_for_each_other_only_in_a_cooperative_launch(launch):
    launch()
    with pytest.raises(machine.KernelFault, match="outside a cooperative launch"):
        launch(cooperative=False)


def test_a_race_is_caught_though_the_answer_is_right(launch):
    """So a kernel that passes does not owe that to the order in which warps run here."""

    def outcome(which):
        try:
            launch(replacing(r"bar\.sync 0;", "", which))
        except machine.KernelFault:
            return "caught"
        except AssertionError:
            return "wrong"
        return "right"

    barriers = range(launch().count("bar.sync"))
    watched = [*map(outcome, barriers)]
    with mock.patch.object(machine, "FINDS_RACES", False):
        unwatched = [*map(outcome, barriers)]
    assert "wrong" not in watched and ("caught", "right") in zip(watched, unwatched)


def test_a_branch_on_a_lane_is_not_called_uniform():
    from torchcert._kernels.staging.gpu.uniformity import with_uniform_branches

    ptx = "mov.u32 %r1, %tid.x;\n{}\nsetp.lt.s32 %p1, %r2, 4;\n@%p1 bra $L__end;"
    assert "bra.uni" in with_uniform_branches(ptx.format("shfl.sync.idx.b32 %r2, %r1, 0, 31, -1;"))
    for line in (
        "add.s32 %r2, %r1, 1;",
        "ld.global.b32 %r2, [%r1];",
        "setp.eq.b32 %p2, %r1, 0; @%p2 mov.b32 %r2, 1;",
    ):
        assert "bra.uni" not in with_uniform_branches(ptx.format(line))
    looping = "mov.b32 %r2, 0;\n$L__a:\nsetp.lt.s32 %p1, %r2, 4;\nmov.u32 %r2, {};\n@%p1 bra $L__a;"
    assert ["bra.uni" in with_uniform_branches(looping.format(own)) for own in ("%tid.x", "%ctaid.x")] == [
        False,
        True,
    ]
