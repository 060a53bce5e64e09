"""Inputs as people pass them, and the messages for those that cannot work."""

import math

import numpy as np
import pytest
import torch

import torchcert as tc

from ..helpers import close, python

COST = [[0, 3, 1], [2, 0, 4]]


@pytest.mark.parametrize(
    ("cost", "dtype"),
    [
        (COST, torch.float32),
        (np.array(COST), torch.float32),
        (np.array(COST, float)[::-1][::-1], torch.float64),
        (np.array(COST, np.float32, order="F"), torch.float32),
        (torch.tensor(COST, dtype=torch.uint8), torch.float32),
        (torch.tensor(COST, dtype=torch.float16), torch.float32),
        (torch.tensor(COST, dtype=torch.bfloat16), torch.float32),
    ],
)
@pytest.mark.parametrize("kind", [tc.EntropicOT, tc.ZeroSumGame, tc.FisherMarket])
@pytest.mark.slow
def test_arrays_lists_and_narrow_dtypes(kind, cost, dtype):
    result = kind(0.5)(cost)
    assert result.value.dtype == dtype
    close(result.value, kind(0.5)(torch.tensor(COST).double()).value, 1e-4)


def test_mixed_dtypes_and_unnormalised_weights():
    result = tc.EntropicOT(0.5)(torch.tensor(COST).float(), np.array([4.0, 2.0]), torch.tensor([1, 2, 3]))
    assert result.plan.dtype == torch.float64
    close(result.plan.sum(0), [1, 2, 3], 1e-12)


@pytest.mark.slow
def test_large_integers_are_not_rounded():
    result = tc.ZeroSumGame()(torch.tensor([[2**24 + 1]]))
    assert result.lower <= 2**24 + 1 <= result.upper


def square(x):
    return x.square().sum(-1)


OT, GAME = tc.EntropicOT(0.1), tc.ZeroSumGame()
MISTAKES = [
    (lambda: tc.EntropicOT(-1), "reg must be finite and at least 0"),
    (lambda: tc.EntropicOT("small"), "reg must be a number"),
    (lambda: tc.EntropicOT(0.1, tol=math.nan), "tol must be"),
    (lambda: tc.EntropicOT(0.1, max_iter=1.5), "max_iter must be an integer"),
    (lambda: tc.EntropicOT(0.1, method="sinkhorn"), "method must be one of 'taa'"),
    (lambda: tc.EntropicOT(0.1, backend="metal"), "backend must be one of"),
    (lambda: tc.EntropicOT(0.1, on_fail="error"), "on_fail must be one of"),
    (lambda: tc.EntropicOT(0.1, tolerance=1), "tolerance"),
    (lambda: tc.EntropicOT(0.1, unbalanced=(1, 2, 3)), "unbalanced must be one value or a pair"),
    (lambda: tc.EntropicOT(0.1, unbalanced=0), "unbalanced must be"),
    (lambda: tc.EntropicOT(0.1, unbalanced=1, mass=0.5), "pass only one"),
    (lambda: tc.EntropicOT(0.1, adaptive=False), "one relaxed side"),
    (lambda: tc.EntropicOT(0.1, mass=2)(COST), "mass=2 is out of reach"),
    (lambda: tc.ZeroSumGame(method="gem_euclidean"), "conjugate_prox"),
    (lambda: tc.ZeroSumGame(-0.1), "temperature must be"),
    (lambda: tc.FisherMarket(price_bounds=(2, 1)), "price_bounds must be"),
    (lambda: tc.FisherMarket(reference_prices=2.0), "without a penalty"),
    (lambda: OT([1.0, 2.0]), r"cost must have shape \(\.\.\., n, m\)"),
    (lambda: OT(torch.rand(0, 3)), "only a batch may be empty"),
    (lambda: OT([[1, 2], [3]]), "cost must be a tensor"),
    (lambda: OT(None), "cost must be a tensor"),
    (lambda: OT(torch.rand(2, 2, dtype=torch.cfloat)), "cost must be a real"),
    (lambda: OT(COST, [0.5, 0.25, 0.25]), r"a must have shape \(\.\.\., 2\)"),
    (lambda: OT(torch.rand(4, 2, 3), torch.ones(5, 2) / 2), "leading dimensions of a"),
    (lambda: OT(COST, torch.ones(2, device="meta")), "a is on meta but cost is on"),
    (lambda: OT(COST, init=[0, 0]), "init must have shape"),
    (lambda: OT(COST).barycentric_map(), "pass points"),
    (lambda: OT(tc.PointCloud(torch.rand(3, 2), torch.rand(3, 4))), "y must have shape"),
    (lambda: OT(tc.PointCloud(COST, COST, lambda x, y: x + y)), "metric must map"),
    (
        lambda: OT(
            tc.PointCloud(COST, COST, lambda x, y: x @ y.mT * torch.ones((), requires_grad=True), True)
        ),
        "stream=False",
    ),
    (lambda: tc.PointCloud(COST, COST, "l2"), "metric must be one of"),
    (lambda: tc.Grid((3, 0)), "shape must hold positive"),
    (lambda: OT(tc.Grid((2, 2))), "needs the weights"),
    (lambda: GAME(COST, torch.ones(2)), "row_mask must be boolean"),
    (lambda: GAME(COST, init=torch.ones(2)), r"pair \(row, col\)"),
    (lambda: tc.ConvexLayer(square, 3), "domain must be"),
    (lambda: tc.ConvexLayer(square, tc.Ball(2), adaptive=False), "pass L="),
    (lambda: tc.ConvexLayer(lambda x: x.square(), tc.Ball(2))(), "one value per instance"),
    (lambda: tc.ConvexLayer(lambda x: square(x).detach(), tc.Ball(2))(), "no gradient in x"),
    (lambda: tc.ConvexLayer(lambda x, c: x @ c, tc.Ball(2))(torch.ones(3)), "domain's shape fits"),
    (lambda: tc.Box(0, 1), "pass the length n"),
    (lambda: tc.ConvexLayer(square, tc.Box(0, math.inf, 2)), "bounded domain"),
    (lambda: tc.Box(1, 0, 2), "lo <= hi"),
    (lambda: tc.Box(math.inf, math.inf, 2), "lo below inf"),
    (lambda: tc.Box(0, 1, 2, total=3), "total must.*between"),
    (lambda: tc.Box(torch.zeros(3, 2), 1, total=[1, 1]), "total has shape"),
    (lambda: tc.L1Box(0, 1, 0.1, 2, centre=math.nan), "centre must be finite"),
    (lambda: tc.L1Box(0, 1, 0.1, 2, centre=[0, 0, 0]), r"centre \(3,\).*agree in shape"),
    (lambda: tc.Polyhedron(G=[[1.0, 1.0]]), "G needs h"),
    (lambda: tc.Polyhedron(G=[[1.0, 1.0]], h=[1.0, 2.0]), r"G must have shape.*h \(2,\)"),
    (lambda: tc.Polyhedron(A=[[1.0, 1.0]], b=1, lo=[0, 0, 0]), "agree in the length"),
    (lambda: tc.Polyhedron(A=[[1.0, math.nan]], b=1), "NaN"),
    (lambda: tc.Polyhedron(lo=0), "pass n"),
    (lambda: tc.CappedSimplex(3, 4), "k must be at most"),
    (lambda: tc.Simplex(2, mask=[False, False]), "a True in every row"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


@pytest.mark.parametrize(
    "call",
    [
        lambda o: tc.EntropicOT(0.1, **o)(COST, [[0.5, 0.5], [1.5, -0.5]]),
        lambda o: tc.EntropicOT(0.1, **o)(COST, [[0.5, 0.5], [1.0, 1.0]]),
        lambda o: tc.EntropicOT(torch.tensor([0.1, -0.1]), **o)(COST),
        lambda o: tc.EntropicOT(0.1, **o)([COST, [[0, 0, 0], [0, 0, -math.inf]]]),
        lambda o: tc.ZeroSumGame(**o)([COST, [[0, 0, 0], [0, 0, math.inf]]]),
        lambda o: tc.ZeroSumGame(**o)(COST, [[True, True], [False, False]]),
        lambda o: tc.FisherMarket(**o)([COST, [[0, 0, 0], [1, 1, 1]]]),
        lambda o: tc.WassersteinBarycentre(0.1, **o)(COST, [[[0.5, 0.5]], [[0.0, 0.0]]]),
    ],
)
@pytest.mark.slow
def test_bad_values_mark_their_own_instance(call):
    assert call({"on_fail": "ignore"}).status.tolist() == [tc.Status.CONVERGED, tc.Status.INVALID_INPUT]
    with pytest.raises(tc.ConvergenceError, match="INVALID_INPUT"):
        call({"on_fail": "raise"})


@pytest.mark.parametrize(
    "cost",
    [torch.zeros(()).expand(10**6, 10**6), tc.PointCloud(*torch.zeros(2, 10**6, 1), stream=False)],
    ids=["matrix", "cloud"],
)
def test_an_instance_too_large_to_store_is_refused(cost):
    with pytest.raises(MemoryError, match=r"PointCloud\(x, y, stream=True\)"):
        OT(cost)


@pytest.mark.slow
def test_extras_are_optional_and_named():
    output = python("""
        import sys, torch
        sys.modules.update(dict.fromkeys(["numba", "triton", "lightning", "matplotlib", "tqdm"]))
        import torchcert as tc
        cost = torch.rand(2, 3, 3)
        result = tc.EntropicOT(0.1)(cost)
        assert result.converged.all()
        for call in (
            lambda: tc.EntropicOT(0.1, backend="numba")(cost),
            lambda: tc.EntropicOT(0.1, backend="triton")(cost),
            lambda: __import__("torchcert.lightning"),
            lambda: tc.plot_bounds(result),
            lambda: tc.solve_in_chunks(tc.EntropicOT(0.1), cost, chunk_size=1, progress=True),
        ):
            try:
                call()
            except ImportError as error:
                print(error)
    """)
    for extra in ("fast", "triton", "lightning", "plot", "progress"):
        assert f'pip install ".[{extra}]"' in output
