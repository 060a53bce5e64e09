"""Sparse histograms on a shared cost, against the same call on all points."""

import io
from contextlib import nullcontext
from unittest import mock

import pytest
import torch

import torchcert as tc
from torchcert.layers._transport import supports

from ..helpers import close, measure, normalised, rand
from .test_vertices import VARIANTS, matrix

WORDS = 260


def histograms(*batch):
    return rand(*batch, WORDS) * (torch.rand(*batch, WORDS).argsort(-1) < torch.randint(3, 9, (*batch, 1)))


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("reg", [0, 0.3])
@pytest.mark.parametrize(("form", "tracked"), [("matrix", 1), ("matrix", 3), ("cloud", 2)])
@pytest.mark.slow
def test_every_output_and_gradient_is_that_of_the_whole(options, reg, form, tracked):
    given, values = (rand(WORDS, 3), histograms(2), histograms()), rand(WORDS, 2)

    def solve(is_whole):
        x, a, b = leaves = [own.clone().requires_grad_(k < tracked) for k, own in enumerate(given)]
        cost = matrix(x, x + 0.1) if form == "matrix" else tc.PointCloud(x, x + 0.1)
        with mock.patch.object(supports, "_FEWEST_PAIRS", 10**9) if is_whole else nullcontext():
            result = tc.EntropicOT(reg, **options)(cost, normalised(a), normalised(b))
        assert (type(result) is tc.TransportResult) == is_whole
        outputs = [
            result.value,
            result.transport_cost,
            result.plan,
            result.apply(values),
            result.apply(values, True),
        ]
        outputs += [result.f * (a > 0), result.g * (b > 0)]
        found = [result.f, result.g, result.log_plan.exp(), result.barycentric_map(values), *outputs]
        for own in outputs:
            seed = torch.arange(own.numel()).cos().view_as(own)
            found += torch.autograd.grad(
                own, leaves[:tracked], seed, retain_graph=True, materialize_grads=True
            )
        return found + ([] if reg else [result.sparse_plan.to_dense()])

    for k, (ours, theirs) in enumerate(zip(solve(False), solve(True))):
        assert ours.shape == theirs.shape and (ours - theirs).norm() <= 1e-2 * theirs.norm() + 1e-6, k


def test_it_is_a_result_like_any_other():
    x, a, b, layer = (
        torch.rand(WORDS, 3),
        normalised(histograms(5)).float(),
        histograms(5) > 0,
        tc.EntropicOT(0.3),
    )
    cloud, reg = tc.PointCloud(x, x), torch.tensor([[0.3], [0.5]])
    result = layer(cloud, a, col_mask=b)
    rows, columns = result.sample(50)
    assert (a.gather(1, rows) > 0).all() and b.gather(1, columns).all() and result.plan.dtype == torch.float32
    assert layer(cloud, a, col_mask=b, init=result).iterations.sum() < result.iterations.sum()
    assert (layer.certify(cloud, a, col_mask=b, candidate=result).gap < 1e-3).all()
    close(result.map_points(x) * (a > 0)[..., None], result.barycentric_map(), 1e-3)
    torch.save(result, file := io.BytesIO())
    file.seek(0)
    b = normalised(b.float())
    pieces = [tc.solve_in_chunks(layer, cloud, a, b, chunk_size=2, keep=keep) for keep in (None, ("f",))]
    for other in (
        torch.load(file, weights_only=True),
        result.to(torch.float64),
        layer(cloud, a, b, reg=reg)[0],
        *pieces,
    ):
        close(other[3].f, result.f[3], 1e-3)


def test_a_large_cost_that_changes_is_noticed():
    cost, a = rand(WORDS, WORDS), normalised(histograms(2))
    copied, wanted = tc.EntropicOT(0.3)(cost, a, a), tc.EntropicOT(0.3)(cost, a, a).f
    with mock.patch.object(supports, "_MOST_COPIED", 0):
        held = tc.EntropicOT(0.3)(cost, a, a)
    cost += 1
    close(copied.f, wanted, 0), close(held.plan, copied.plan, 0)
    with pytest.raises(RuntimeError, match="changed in place"):
        _ = held.f


@pytest.mark.slow
def test_memory_follows_the_supports(host):
    peaks = measure("""
        for words in 300, 3000:
            cost = torch.rand(words, words, requires_grad=True)
            a, b = torch.zeros(2, 200, words).scatter(2, torch.randint(words, (2, 200, 20)), 1.0)
            for reg in 0, 0.1:
                result = tc.EntropicOT(reg, on_fail="raise")(cost, a / a.sum(1, True), b / b.sum(1, True))
                (result.value + result.transport_cost).sum().backward()
            print(memory() / 2**20)
    """)
    assert peaks[1] - peaks[0] < 300  # the plans would take 7,200 MB
