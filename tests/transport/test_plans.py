"""What people do with a plan, in each form that it can have."""

import math
import pickle
from unittest import mock

import pytest
import torch

import torchcert as tc
from torchcert.layers._transport import geometry

from ..helpers import close, normalised, rand, relative
from .test_sparse import listed
from .test_vertices import VARIANTS, cubes, matrix

FORMS = {
    "stored": tc.PointCloud,
    "streamed": lambda x, y: tc.PointCloud(x, y, stream=True),
    "sparse": lambda x, y: listed(matrix(x, y)),
    "grid": lambda x, y: tc.Grid((2, 3), stream=True),
}


def solved(form, reg, **options):
    """And its plan, from a matrix."""
    x, y, a, b = (
        rand(2, 6, 2),
        rand(6, 2),
        normalised(rand(2, 6) * (torch.arange(6) != 3)),
        normalised(rand(6)),
    )
    if form == "grid":
        x = y = torch.cartesian_prod(torch.linspace(0, 1, 2), torch.linspace(0, 1, 3)).double()
    result = tc.EntropicOT(reg, **options)(FORMS[form](x, y), a, b)
    plan = result.apply(torch.eye(6))
    close(
        (plan * matrix(x, y)).sum((1, 2)),
        tc.EntropicOT(reg, **options)(matrix(x, y), a, b).transport_cost,
        2e-3,
    )
    return result, plan


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.sampled(3)
def test_the_transpose_and_samples(form, reg, options):
    (result, plan), values = solved(form, reg, **options), rand(3, 1, 6, 4)
    close(result.apply(values, transpose=True), plan.mT @ values, 1e-12)
    close(result.apply(values[0, 0, :, 0], transpose=True), plan.mT @ values[0, 0, :, 0], 1e-12)
    rows, columns = result.sample(40_000, torch.Generator(plan.device).manual_seed(0))
    counts = torch.zeros(2, 36).scatter_add(1, 6 * rows + columns, torch.ones(2, 40_000))
    expected = 40_000 * normalised(plan.flatten(1))
    assert ((counts - expected).abs() <= 5 * expected.sqrt() + 2 * (expected > 1e-9)).all()
    assert torch.equal(columns, result.sample(40_000, torch.Generator(plan.device).manual_seed(0))[1])


@pytest.mark.parametrize("form", FORMS)
def test_samples_of_nothing(form):
    x, a = rand(6, 2), torch.stack([normalised(rand(6)), torch.zeros(6), torch.full((6,), math.nan)])
    result = tc.EntropicOT(0.1, unbalanced=1.0, on_fail="ignore")(FORMS[form](x, x), a)
    for side in result.sample(5):
        assert (side[0] >= 0).all() and (side[1:] == -1).all()
    assert result.sample(0)[0].shape == (3, 0)
    with pytest.raises(ValueError, match="k must be an integer"):
        result.sample(-1)
    with pytest.raises(ValueError, match=r"matrix must have shape \(..., 6, k\)"):
        result.apply(rand(5, 2), transpose=True)


def test_samples_are_drawn_from_bands_of_a_large_plan():
    x = torch.arange(3000.0)[:, None]
    rows, columns = tc.EntropicOT(0.01)(
        tc.PointCloud(x, x.flip(0), stream=True), init=torch.zeros(3000)
    ).sample(2000)
    assert torch.equal(rows, 2999 - columns) and len(rows.unique()) > 1000


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine", cubes])
@pytest.mark.parametrize("stream", [False, True])
def test_unseen_points_follow_the_entropic_map(metric, stream):
    x, y, new, b = rand(2, 9, 3) + 50, rand(7, 3, grad=True), rand(4, 1, 5, 3, grad=True), normalised(rand(7))
    result = tc.EntropicOT(0.3)(tc.PointCloud(x, y + 50, metric, stream), None, b)
    wanted = (b.log() + (result.g[:, None] - matrix(new + 50, y + 50, metric)) / 0.3).softmax(-1) @ (y + 50)
    found, seed = result.map_points(new + 50), torch.randn(4, 2, 5, 3)
    close(found, wanted, 1e-9), close(result.map_points(x), result.barycentric_map(), 1e-3)
    for pair in zip(
        *(torch.autograd.grad(own, (y, new), seed, retain_graph=True) for own in (found, wanted))
    ):
        assert relative(*pair) < 1e-6
    close(result[1].map_points(new[0, 0] + 50), found[0, 1], 1e-7)


def test_an_exact_plan_maps_to_the_nearest_cell():
    x, y = rand(500, 2), rand(4, 2)
    for stream in False, True:
        result = tc.EntropicOT(0)(tc.PointCloud(x, y, stream=stream))
        assert ((result.map_points(x) - result.barycentric_map()).abs().amax(-1) > 1e-9).sum() <= 3


def test_what_cannot_be_mapped():
    x = rand(5, 2)
    result = tc.EntropicOT(0.1)(tc.PointCloud(x, x, lambda u, v: cubes(u, v)))
    assert result.map_points(torch.tensor([[math.nan, 0], [0, 0]])).isnan().all(-1).tolist() == [True, False]
    with pytest.raises(ValueError, match=r"new_x must have shape \(..., k, 2\)"):
        result.map_points(rand(5, 3))
    with pytest.raises(ValueError, match="stored without its metric"):
        pickle.loads(pickle.dumps(result)).map_points(x)
    with pytest.raises(ValueError, match="no points to map to"):
        tc.EntropicOT(0.1)(rand(5, 5)).map_points(x)


@pytest.mark.parametrize(
    "options", [{}, {"unbalanced": (0.5, math.inf)}, {"stream": True}, {"metric": "euclidean"}], ids=str
)
@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.slow
def test_a_divergence_has_its_cross_term(options, reg):
    x, y, mask = torch.rand(2, 8, 2, requires_grad=True), torch.rand(6, 2), torch.arange(6) > 0
    result = tc.SinkhornDivergence(reg, **options)(x, y, col_mask=mask)
    cloud = tc.PointCloud(x, y.clone(), options.get("metric", "sqeuclidean"), options.get("stream"))
    wanted = tc.EntropicOT(reg, unbalanced=options.get("unbalanced"))(cloud, col_mask=mask)
    y.zero_()  # the result is of the solve
    with torch.no_grad():
        assert result.transport is result.transport and result.transport.value.dtype == torch.float32
    maps = result.transport.barycentric_map(), wanted.barycentric_map()
    close(*maps, 1e-3), close(result[1].transport.value, wanted.value[1], 1e-3)
    close(*(torch.autograd.grad(own.square().sum(), x)[0] for own in maps), 1e-2)
    close(pickle.loads(pickle.dumps(result.detach())).transport.value, wanted.value, 1e-3)


def test_the_cross_term_of_images():
    a, b = normalised(rand(2, 12)).view(2, 3, 4)
    result, wanted = (layer(0.1)(tc.Grid((3, 4)), a, b) for layer in (tc.SinkhornDivergence, tc.EntropicOT))
    close(result.transport.plan, wanted.plan, 1e-4)


def test_memory_and_dimension_decide_on_streaming():
    def is_stored(dims, reg=1.0, batch=(), **options):
        cloud = tc.PointCloud(
            torch.empty(*batch, 4200, dims, device="meta"), torch.empty(4500, dims, device="meta"), **options
        )
        return tc.EntropicOT(reg)(cloud).plan is not None

    with mock.patch.object(geometry, "_HOST_MEMORY", 2**34):
        assert is_stored(50) and not (is_stored(3) or is_stored(50, stream=True) or is_stored(50, batch=(8,)))
        assert not (is_stored(50, reg=0) or is_stored(50, metric=torch.cdist))
    with mock.patch.object(geometry, "_HOST_MEMORY", 2**30):
        assert not is_stored(50)


@pytest.mark.parametrize("reg", [0, 0.05])
def test_progress_is_shown_and_changes_nothing(reg, capsys):
    cloud = tc.PointCloud(rand(200, 2), rand(200, 2), stream=True)
    quiet = tc.EntropicOT(reg)(cloud)
    assert "steps" not in capsys.readouterr().err
    result = tc.EntropicOT(reg, progress=True)(cloud)
    assert torch.equal(result.upper, quiet.upper)
    shown = capsys.readouterr().err
    assert (
        "EntropicOT" in shown
        and f"gap {float(result.gap):.2g}" in shown
        and " 0 steps" not in shown.split("\r")[-1]
    )
