"""`SparseCost`, against the same cost as a matrix with infinities, and against SciPy."""

import io
import math
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

import torchcert as tc
from torchcert._kernels.graphs.laplacian import Laplacian
from torchcert._kernels.graphs.strong import strong_components
from torchcert._problems.transport.refinement import replies
from torchcert._problems.transport.sparse.network import Network, prove

from ..helpers import close, holds, measure, normalised, rand, relative
from .test_vertices import VARIANTS, emd

INF = math.inf


@pytest.fixture(autouse=True)
def as_if_large():
    """No fallback on a matrix."""
    with mock.patch.object(replies, "_STORED_ENTRIES", 1):
        yield


def listed(cost):
    places = (cost != INF).nonzero().T
    return tc.SparseCost(
        torch.sparse_coo_tensor(places, cost[tuple(places)], cost.shape, check_invariants=True)
    )


def band(n, width=2):
    return (torch.arange(n)[:, None] - torch.arange(n)).abs() <= width


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("reg", [0, 0.05])
@pytest.mark.sampled(3)
def test_it_is_the_matrix_with_infinities(options, reg):
    """Each instance has its own pairs, and there is padding."""
    allowed, on_plan = torch.rand(2, 30, 36) < 0.35, torch.randn(30, 36).double()
    given = rand(2, 30, 36), rand(30) * (torch.arange(30) != 1), rand(36) * (torch.arange(36) != 2)

    def solve(form, **accuracy):
        cost, a, b = leaves = [own.clone().requires_grad_() for own in given]
        result = tc.EntropicOT(reg, **options, **accuracy)(
            form(cost.masked_fill(~allowed, INF)), normalised(a), normalised(b)
        )
        plan = result.plan.to_dense()
        outputs = (
            result.value,
            result.transport_cost,
            plan * on_plan,
            result.f[:, 2:].square(),
            result.apply(on_plan, True),
        )
        return result, [
            (own, *torch.autograd.grad(own.sum(), leaves, retain_graph=True, materialize_grads=True))
            for own in outputs
        ]

    (result, found), (_, wanted) = solve(listed), solve(lambda cost: cost)
    assert result.plan.is_sparse and result.plan.shape == (2, 30, 36) and result.sparse_plan is result.plan
    for ours, theirs in zip(sum(found, ()), sum(wanted, ())):
        assert (ours - theirs).norm() <= 5e-3 * theirs.norm() + 1e-6


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "torch coo", "torch csr", "torch csc"])
def test_a_stored_zero_is_a_pair_and_duplicates_add_up(layout):
    matrix = scipy.sparse.coo_array(([0.0, 1.0, 2.0, 2.0, 7.0], ([0, 0, 1, 1, 1], [0, 1, 1, 1, 0])))
    if layout.startswith("torch"):
        given = torch.sparse_coo_tensor(np.stack(matrix.coords), matrix.data, check_invariants=True)
        given = (
            given
            if layout == "torch coo"
            else given.to_sparse(layout=getattr(torch, f"sparse_{layout[-3:]}"))
        )
    else:
        given = matrix.asformat(layout)
    result = tc.EntropicOT(0)(tc.SparseCost(given))
    close(result.value, 2.0, 0), close(result.plan.to_dense(), torch.eye(2) / 2, 0)
    assert matrix.nnz == 5 and result.value.dtype == torch.float64


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_leaf_gets_the_plan_as_its_gradient(layout):
    leaf = (rand(8, 8) * band(8)).float().to_sparse(layout=layout).requires_grad_()
    cost = tc.SparseCost(leaf)
    for _ in range(2):
        result = tc.EntropicOT(0.1)(cost)
        result.value.backward()
    assert result.plan.dtype == torch.float32 and torch.equal(result.plan.indices(), band(8).nonzero().T)
    close(leaf.grad.to_dense(), 2 * result.plan.to_dense(), 1e-3)


def test_a_bare_sparse_matrix_keeps_its_meaning_and_warns():
    cost = rand(6, 6) * band(6, 1)
    for given in cost.to_sparse(), scipy.sparse.csr_array(cost.cpu().numpy()):
        with pytest.warns(UserWarning, match=r"sparse.*tc\.SparseCost"):
            close(tc.EntropicOT(0.1)(given).plan, tc.EntropicOT(0.1)(cost).plan, 0)


def test_bad_input():
    with pytest.raises(TypeError, match=r"matrix must be a sparse.*inf for the forbidden"):
        tc.SparseCost(torch.rand(3, 3))
    with pytest.raises(ValueError, match=r"shape \(..., n, m\)"):
        tc.SparseCost(torch.rand(3).to_sparse())
    with pytest.raises(ValueError, match="sparse in every dimension"):
        tc.EntropicOT(0)(tc.SparseCost(torch.rand(3, 3).to_sparse(1)))
    with pytest.raises(TypeError, match="barycentre stores its cost"):
        tc.WassersteinBarycentre(0.1)(listed(rand(3, 3)), normalised(rand(2, 3)))
    cost = rand(2, 4, 4)
    cost[1, 2, 2] = math.nan
    for reg in 0, 0.1:
        with pytest.warns(tc.ConvergenceWarning, match="instance 1, cost has a NaN"):
            assert tc.EntropicOT(reg)(listed(cost)).status.tolist() == [0, tc.Status.INVALID_INPUT]


@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize(
    "fault", ["three rows share two columns", "an empty row", "an empty column", "no entries"]
)
def test_infeasibility_is_proven(reg, fault):
    cost = rand(2, 200, 200).masked_fill(~band(200, 4), INF)
    spoilt = {"an empty row": (1, 50), "an empty column": (1, slice(None), 50), "no entries": (1,)}
    cost[spoilt.get(fault, (1, slice(50, 53)))] = INF
    if fault not in spoilt:
        cost[1, 50:53, 50:52] = 1.0
    with pytest.warns(tc.ConvergenceWarning, match="1 INFEASIBLE"):
        result = tc.EntropicOT(reg)(listed(cost))
    assert result.status.tolist() == [0, tc.Status.INFEASIBLE] and result.iterations.max() < 1000
    assert result.value[1] == INF and not result.plan.to_dense()[1].any()
    relaxed = [{"unbalanced": 1.0}, *[{"mass": 0.9}] * (fault != "no entries")]
    assert all(tc.EntropicOT(reg, **options)(listed(cost)).converged.all() for options in relaxed)


@pytest.mark.parametrize("reg", [0, 0.2])
@pytest.mark.parametrize("kind", ["triangle", "blocks", "counts", "tails", "masks", "chain"])
def test_plans_at_the_edge_of_feasibility(reg, kind):
    n, index = 120, torch.arange(120)
    cost, a = rand(n, n).masked_fill(~band(n, 3), INF), torch.ones(n).double() / n
    b = a
    if kind == "triangle":  # only the diagonal can carry mass
        cost = cost.masked_fill(index[:, None] < index, INF)
    elif kind == "blocks":  # they balance only to float32's rounding
        cost = rand(n, n).masked_fill(index[:, None] // 10 != index // 10, INF)
        a, b = (normalised(rand(12, 10).float()).flatten() for _ in range(2))
    elif kind == "counts":  # groups balance, but not in floating point
        a, b = (normalised(torch.tensor(own).double().repeat(n // 3)) for own in ([1, 2, 4], [3, 3, 1]))
    elif kind == "tails":
        a, b = (normalised((-(((index.double() - centre) / 5) ** 2) / 2).exp()) for centre in (59.5, 59.7))
    elif kind == "masks":
        cost = cost.masked_fill(band(n, 6) & ~band(n, 3), 1e30)
    else:
        cost = cost.masked_fill(~band(n, 1), INF)
    result = tc.EntropicOT(reg)(listed(cost), a, b)
    with mock.patch.object(replies, "_STORED_ENTRIES", 2**22):
        stored = tc.EntropicOT(reg, tol=1e-9 if reg else None, on_fail="ignore")(cost, a, b)
    assert result.lower <= stored.upper and stored.lower <= result.upper and result.tol < 1e-3 * a.sum()
    assert relative(result.plan.to_dense(), stored.plan) < 2e-3
    close(result.plan.to_dense().sum(1), a, 1e-13)


def test_a_matching_of_neighbours_against_scipy():
    n, rng = 3000, np.random.default_rng(0)
    columns = np.c_[np.arange(n), rng.integers(n, size=(n, 5))]
    matrix = scipy.sparse.csr_array((rng.random(6 * n) + 0.1, (np.arange(n).repeat(6), columns.ravel())))
    optimum = matrix[min_weight_full_bipartite_matching(matrix)].mean()
    result = tc.EntropicOT(0)(tc.SparseCost(matrix))
    holds(result, optimum, 1e-15), close(result.value, optimum, 1e-13)
    assert len(result.plan.values()) == n and result.gap < 1e-10


def test_uneven_weights_against_pot():
    cost, a, b = (
        rand(300, 340).masked_fill(torch.rand(300, 340) < 0.9, INF),
        normalised(rand(300)),
        normalised(rand(340)),
    )
    result = tc.EntropicOT(0)(listed(cost), a, b)
    close(result.plan.to_dense(), emd(cost.clamp(max=1e3), a, b), 1e-12)


def test_a_long_chain_gets_its_potentials_and_gradients():
    """The marginals are met long before the plan is."""
    n = 600
    cost, on_plan = rand(n, n).masked_fill(~band(n), INF), torch.linspace(0, 1, n).double()
    given = normalised(1 + 1e-3 * on_plan.cos())

    def solve(form, **options):
        a = given.clone().requires_grad_()
        result = tc.EntropicOT(0.3, **options)(form(cost), normalised(a))
        return result.plan.to_dense(), result.g, *torch.autograd.grad(result.apply(on_plan).square().sum(), a)

    found = solve(listed)
    with mock.patch.object(replies, "_STORED_ENTRIES", 2**22):
        assert all(relative(*pair) < 5e-3 for pair in zip(found, solve(lambda own: own)))


@pytest.mark.parametrize("reg", [0, 0.1])
def test_candidates_starts_pieces_and_files(reg):
    cost, layer = (
        listed(rand(5, 20, 20).masked_fill(~band(20) & (torch.rand(5, 20, 20) < 0.8), INF)),
        tc.EntropicOT(reg),
    )
    result = layer(cost)
    assert (layer.certify(cost, candidate=result).gap < 1e-3).all() and layer(
        cost, init=result
    ).converged.all()
    rough = layer.certify(cost, candidate=torch.zeros(20))
    assert (rough.lower <= result.upper).all() and (result.lower <= rough.upper).all()
    torch.save(result, file := io.BytesIO())
    file.seek(0)
    for other in torch.load(file, weights_only=True), tc.solve_in_chunks(layer, cost, chunk_size=2):
        close(other[3].plan.to_dense(), result.plan.to_dense()[3], 1e-4)


def test_the_proof_refuses_a_plan_that_is_off_in_its_last_bit():
    """Row 0 reaches only column 0, which is one rounding too small."""
    tails, heads, weight = np.array([0, 1, 1]), np.array([2, 2, 3]), np.array([0.5, 0.5, 0.5, 0.5])
    network, flow = Network(2, tails, heads, weight, np.zeros(4, int)), np.array([0.5, 0.0, 0.5])
    assert prove(network, flow, np.ones(3, bool)).changed < 1e-13
    short = network._replace(weight=weight + np.array([0, 0, -1, 1]) * 2.0**-53)
    assert prove(short, flow, np.ones(3, bool)).changed == INF
    assert prove(short, np.array([0.5, 1e-18, 0.5]), np.ones(3, bool)).changed == INF
    round_trip = short._replace(tails=np.r_[tails, 0], heads=np.r_[heads, 3])
    assert 2.0**-53 < prove(round_trip, np.r_[flow, 0.0], np.ones(4, bool)).changed < 1e-12


def test_the_passes_over_a_graph_against_scipy():
    rng = np.random.default_rng(0)
    tails, heads = rng.integers(300, size=(2, 420))
    graph = scipy.sparse.coo_array((np.ones(420), (tails, heads)), (300, 300))
    ours, theirs = strong_components(tails, heads, 300), connected_components(graph, connection="strong")[1]
    assert ((ours[:, None] == ours) == (theirs[:, None] == theirs)).all() and len(set(ours)) < 280
    tails, heads = rng.integers(150, size=1500), rng.integers(150, 300, size=1500)
    weight, ground, x = np.exp(3 * rng.normal(size=1500)), 1e-3 * rng.random(300), rng.normal(size=300)
    matrix = scipy.sparse.coo_array((weight, (tails, heads)), (300, 300))
    rhs = scipy.sparse.csgraph.laplacian(matrix + matrix.T) @ x + ground * x
    assert np.allclose(Laplacian(tails, heads, weight, ground).solve(rhs, 1e-13), x, atol=1e-6)


@pytest.mark.slow
def test_memory_is_linear(host):
    peaks = measure("""
        for n in 3000, 30_000:
            rows = torch.arange(n).repeat(5)
            places = torch.stack([rows, torch.cat([rows[:n], torch.randint(n, (4 * n,))])])
            for reg in 0, 0.2:
                values = torch.rand(5 * n, requires_grad=True)
                cost = tc.SparseCost(torch.sparse_coo_tensor(places, values, (n, n)))
                result = tc.EntropicOT(reg, on_fail="raise")(cost)
                (result.value + result.plan.values().square().sum()).backward()
            print(memory() / 2**20)
    """)
    assert peaks[1] - peaks[0] < 200  # the matrix would take 3,600 MB


@pytest.mark.slow
def test_it_breaks_a_compiled_graph_and_no_more():
    places, values = band(8).nonzero().T, rand(34, grad=True)

    def loss(own):
        cost = tc.SparseCost(torch.sparse_coo_tensor(places, own.square(), (8, 8), check_invariants=True))
        result = tc.EntropicOT(0.1)(cost)
        return result.value + result.plan.to_dense().square().sum()

    close(
        *(
            torch.autograd.grad(own(values), values)[0]
            for own in (loss, torch.compile(loss, backend="aot_eager"))
        )
    )
