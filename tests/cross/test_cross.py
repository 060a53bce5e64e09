"""A slice of the cross that `scripts/soak.py --cross` runs in full, and checks that it leaves nothing out."""

import dataclasses
import inspect
import re
from unittest import mock

import pytest

import torchcert as tc

from .families import FAMILIES, Draw
from .transport import APPLY_TRANSPOSED, PLAN_TIMES_COST
from .trial import examine

LAYERS = [own for own in vars(tc).values() if inspect.isclass(own) and hasattr(own, "certify")]

NOT_NUMBERS = {
    "self",
    "options",
    "init",
    "group",
    "stream",
    "progress",
    "metric",
    "tree",
    "coarse",
    "f",
    "domain",
    "L",
    "row_mask",
    "col_mask",
}
"""They choose a route, an edit or a family, and have no gradient."""
FOR_WARM_STARTS = {tc.SinkhornDivergence: {"g_xy", "g_xx", "g_yy"}, tc.WassersteinBarycentre: {"g"}}


def _slice():
    """Each family on a third of its routes, which differ from one family to the next. The soak takes all."""
    for place, (name, family) in enumerate(FAMILIES.items()):
        count = len(family(Draw(0, 1)).routes)
        yield from ((name, seed) for seed in range(place % min(count, 3), count, 3))


@pytest.mark.parametrize(("family", "seed"), list(_slice()))
@pytest.mark.slow
def test_every_output_and_gradient(family, seed, host):
    found = examine(family, seed, 6)
    assert found.refereed.sum() >= 3 and found.converged.all(), found.title
    assert not found.false_bound.any() and not found.misses(), found.title
    assert re.search("large (streamed|sparse)", found.title) or not found.reported.any(), (
        found.title
    )  # see docs/limits.md


@pytest.mark.parametrize(
    "family", ["attention", "divergences", "quantal", "one_temperature", "markets", "quadratic_programs"]
)
@pytest.mark.slow
def test_the_gpu_kernels(family, host, gpu_kernels):
    found = examine(family, 0, 6, gpu="as it is")
    assert found.refereed.sum() >= 3 and found.converged.all(), found.title
    assert not (found.false_bound.any() or found.misses() or found.reported.any()), found.title


@pytest.mark.parametrize("layer", LAYERS, ids=lambda layer: layer.__name__)
@pytest.mark.slow
def test_the_cross_has_every_input_and_output(layer, host):
    drawn = [family(Draw(seed, 1)) for family in FAMILIES.values() for seed in range(8)]
    cases = {frozenset(case.inputs): case for case in drawn if case.layer is layer}
    assert cases, f"tests/cross has no family for {layer.__name__}"
    inputs = {name.split("[")[0] for names in cases for name in names}
    arguments = {*inspect.signature(layer.__init__).parameters, *inspect.signature(layer.forward).parameters}
    assert arguments - NOT_NUMBERS <= inputs

    case = next(case for case in cases.values() if "reg" in case.inputs or layer is not tc.EntropicOT)
    kind = type(case.solve(case.inputs, "kernel"))
    offered = {
        name for name in (*dir(kind), *(own.name for own in dataclasses.fields(kind))) if name[0] != "_"
    }
    shared = {*dir(tc.Result), *(own.name for own in dataclasses.fields(tc.Result))} - {"value"}
    checked = {name for case in cases.values() for name in case.reference(case.inputs).outputs}
    assert offered - shared - {"sample"} - FOR_WARM_STARTS.get(layer, set()) == checked - {
        PLAN_TIMES_COST,
        APPLY_TRANSPOSED,
    }


def test_the_cross_notices_a_wrong_gradient(host):
    from torchcert._problems.market import operation

    def skewed(*arguments, right=operation.pull_back):
        return {name: own * (1.02 if name == "supplies" else 1) for name, own in right(*arguments).items()}

    with mock.patch.object(operation, "pull_back", skewed):
        assert {name.split(" in ")[1] for name in examine("markets", 0, 3).misses()} == {"supplies"}
