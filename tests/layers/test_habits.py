"""What people try without reading the manual."""

import io

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.utils import _pytree as pytree

import torchcert as tc

from ..helpers import close, normalised, rand
from ..zoo import ZOO

every_layer = pytest.mark.parametrize("name", ZOO)


class Frame:
    """What the library sees of a pandas DataFrame."""

    def __init__(self, values):
        self.values = np.asarray(values.cpu())

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values, dtype=dtype)


@every_layer
@pytest.mark.parametrize(
    "index", [1, (0, 2), (..., 0), slice(1), ([1, 0], [0, 2]), None, torch.tensor([True, False])], ids=str
)
@pytest.mark.sampled(3)
def test_indexing_selects_from_the_batch(name, index):
    specimen, data = ZOO[name], rand(2, 3, 3, 4)
    picked = specimen.solve(data, tol=1e-9)[index]
    alone = specimen.solve(data.flatten(0, 1)[torch.arange(6).view(2, 3)[index]], tol=1e-9)
    close(getattr(picked, specimen.field), getattr(alone, specimen.field), 1e-4)
    assert picked.gap.shape == alone.gap.shape
    if isinstance(picked, tc.TransportResult):
        close(picked.log_plan, alone.log_plan, 1e-3)


def test_indexing_stays_within_the_batch():
    result = tc.ZeroSumGame(0.1, history=True)(rand(2, 3, 4))
    assert [one.history.gap.dim() for one in result] == [1, 1]
    with pytest.raises(IndexError):
        result[0, 0]
    with pytest.raises(TypeError, match="without a batch"):
        _, _ = result[0]


@every_layer
def test_detach_to_and_safe_loading(name):
    specimen, file = ZOO[name], io.BytesIO()
    result = specimen.solve(rand(2, 3, 4, grad=True), history=True)
    assert result.value.requires_grad and result.cpu().value.requires_grad
    assert not any(t.requires_grad for t in pytree.tree_leaves(result.detach()))
    assert all(t.is_meta for t in pytree.tree_leaves(result.to("meta")))
    narrow = result.to(torch.float16)
    assert getattr(narrow, specimen.field).dtype == narrow.value.dtype == torch.float16
    assert torch.equal(narrow.lower, result.lower) and narrow.status.dtype == torch.int64
    torch.save(result.detach(), file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert all(map(torch.equal, pytree.tree_leaves(loaded), pytree.tree_leaves(result)))
    with pytest.raises(TypeError, match="floating-point"):
        result.to(torch.int64)


@pytest.mark.parametrize(
    "name", ["transport", "quantal", "nash", "market", "convex", "divergence", "barycentre"]
)
@pytest.mark.parametrize(
    "form",
    [
        Frame,
        lambda t: sparse.csr_array(t.cpu()),
        lambda t: sparse.coo_matrix(t.cpu()),
        torch.Tensor.to_sparse,
    ],
)
def test_frames_and_sparse_matrices_keep_their_values(name, form, device):
    if device != "cpu":
        pytest.skip("frames live on the CPU")
    specimen = ZOO[name]
    inputs = specimen.arrange(rand(3, 4) * (1 - torch.eye(3, 4)))
    result = specimen.build()(*(form(x) if torch.is_tensor(x) else x for x in inputs))
    assert result.value.dtype == torch.float64 and result.value == specimen.build()(*inputs).value


def test_a_sparse_tensor_gets_its_gradient():
    valuations = (rand(3, 4) * (1 - torch.eye(3, 4))).requires_grad_()
    slopes = [
        torch.autograd.grad(tc.FisherMarket(0.1)(v).prices[0], valuations)[0]
        for v in (valuations, valuations.to_sparse())
    ]
    close(slopes[1].to_dense(), slopes[0])


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("unbalanced", [None, 1.0])
@pytest.mark.sampled(3)
def test_the_divergence_between_images(stream, unbalanced):
    layer, grid = tc.SinkhornDivergence(0.05, unbalanced=unbalanced), tc.Grid((3, 5), stream)
    a, b = normalised(rand(2, 4, 15) * (rand(2, 4, 15) > 0.5)).requires_grad_()
    points = torch.cartesian_prod(*(torch.linspace(0, 1, n, dtype=torch.float64) for n in grid.shape))
    images, clouds = layer(grid, a.view(4, 3, 5), b.view(4, 3, 5)), layer(points, points, a, b)
    close(images.value, clouds.value, 1e-5)
    close(*(torch.autograd.grad(r.value.sum(), a)[0] for r in (images, clouds)), 1e-3)
    assert torch.equal(layer(grid, a=a, b=b).value, images.value)
    close(tc.solve_in_chunks(layer, grid, a.view(4, 3, 5), b, chunk_size=3).value, images.value)
    assert layer.certify(grid, a, b, candidate=images).gap.max() < 1e-3


def test_a_divergence_says_what_is_missing():
    with pytest.raises(TypeError, match="two images"):
        tc.SinkhornDivergence(0.1)(tc.Grid((2, 2)), rand(2, 2))
    with pytest.raises(TypeError, match="y is missing"):
        tc.SinkhornDivergence(0.1)(rand(2, 2))
    with pytest.raises(ValueError, match="squared Euclidean"):
        tc.SinkhornDivergence(0.1, metric="cosine")(tc.Grid((2, 2)), rand(2, 2), rand(2, 2))


def test_a_barycentre_rescales_raw_images():
    images, layer = torch.randint(256, (3, 4, 4), dtype=torch.uint8), tc.WassersteinBarycentre(0.02)
    expected = layer(tc.Grid((4, 4)), images / images.sum((1, 2), keepdim=True)).barycentre
    close(layer(tc.Grid((4, 4)), images).barycentre, expected, 1e-5)


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_overwriting_a_result_changes_no_later_call(name):
    data = torch.rand(3, 4) + 0.2
    first = ZOO[name].solve(data, tol=1e-3)
    fields = {key: field.clone() for key, field in vars(first).items() if isinstance(field, torch.Tensor)}
    for key in fields:
        getattr(first, key).zero_()
    second = ZOO[name].solve(data, tol=1e-3)
    assert fields and all(torch.equal(getattr(second, key), field) for key, field in fields.items())
