"""Real data: each instance gets the right answer or its own status, and spoils no neighbour."""

import math

import pytest
import torch

import torchcert as tc
from torchcert import Status

from ..helpers import close, double, holds
from .instances import F64, dense, instance, paths, reference

INF = math.inf


@pytest.fixture
def layer(backend):
    return tc.QuadraticProgram(backend=backend, on_fail="ignore")


@pytest.mark.parametrize("has_curvature", [True, False])
@pytest.mark.parametrize("decades", [4, 12])
def test_rows_and_variables_of_any_scale(layer, has_curvature, decades):
    program = dense(8, 7, 9, 2)
    program["Q"] = program["Q"] * has_curvature
    g, a, x = (
        10 ** (own * (2 * torch.rand(8, k, dtype=F64) - 1)) for own, k in ((decades, 9), (decades, 2), (3, 7))
    )
    factors = {"Q": x[:, None] * x[..., None], "q": x, "h": g, "b": a, "lo": 1 / x, "hi": 1 / x}
    factors |= {"G": g[..., None] * x[:, None], "A": a[..., None] * x[:, None]}
    plain, result = layer(**program), layer(**{name: own * factors[name] for name, own in program.items()})
    assert result.converged.all() and not result.backward_error.any()
    close(result.x * x, plain.x, 1e-8)
    close(result.inequality_duals * g, plain.inequality_duals, 1e-6)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_other_units(layer, unit):
    program = dense(4, 5, 6, 1)
    plain = layer(**program)
    larger = layer(
        **{name: own * unit ** (name in ("q", "h", "b", "lo", "hi")) for name, own in program.items()}
    )
    dearer = layer(**program | {"Q": program["Q"] * unit, "q": program["q"] * unit})
    assert larger.converged.all() and dearer.converged.all()
    close(larger.x / unit, plain.x, 1e-9)
    close(dearer.x, plain.x, 1e-9)


@pytest.mark.parametrize("far", [1e9, 1e20, 1e300, INF])
@pytest.mark.parametrize("has_curvature", [True, False])
def test_what_the_solution_avoids_loosens_nothing(layer, far, has_curvature):
    program = dense(4, 5, 6, 1)
    program["Q"] = program["Q"] if has_curvature else None
    plain, pad = layer(**program), torch.nn.functional.pad
    wider = {name: pad(program[name], (0, 1), value=1.0) for name in ("G", "A", "hi")}
    wider |= {"q": pad(program["q"], (0, 1), value=min(far, 1e20)), "lo": pad(program["lo"], (0, 1))}
    wider |= {"G": pad(wider["G"], (0, 0, 0, 9), value=1.0), "h": pad(program["h"], (0, 9), value=far)}
    if has_curvature:
        wider["Q"] = pad(program["Q"], (0, 1, 0, 1)) + torch.diag(torch.arange(6) == 5)
    result = layer(**program | wider)
    assert result.converged.all() and (result.tol < 10 * plain.tol).all() and not result.backward_error.any()
    close(result.x[:, :5], plain.x, 1e-9)


def test_fixed_variables_and_an_unsymmetric_matrix(layer):
    program = dense(3, 6, 4, 0)
    program["h"], skew = program["h"] + 2, torch.randn(6, 6, dtype=F64)
    program["lo"][:, :2] = program["hi"][:, :2] = 0.1
    result = layer(**program | {"Q": program["Q"] + skew - skew.T})
    assert result.converged.all() and (result.x[:, :2] == 0.1).all() and not result.backward_error.any()
    holds(result[0], reference(instance(program, 0))[0], 1e-8)


@pytest.mark.parametrize("has_curvature", [True, False])
@pytest.mark.parametrize("apex", [0.0, 0.3])
def test_a_degenerate_vertex_has_a_strict_proof(layer, has_curvature, apex):
    """Twelve faces of a cone meet at its apex."""
    G = torch.nn.functional.pad(torch.randn(5, 12, 2, dtype=F64), (0, 1), value=1.0)
    G = torch.cat([G[:, :6], G[:, :6] * double([-1, -1, 1])], 1)
    q = double([0.0, 0.0, -9.0]).sub(apex * has_curvature).requires_grad_()
    result = layer(torch.eye(3, dtype=F64) if has_curvature else None, q, G, apex * G.sum(-1))
    assert result.converged.all() and (not has_curvature or not result.backward_error.any())
    close(result.x, apex, 1e-12)
    close(torch.autograd.grad(result.x.sum(), q)[0], 0.0, 1e-9)


def test_a_set_without_room_reports_its_backward_error(layer):
    result = layer(
        torch.eye(2, dtype=F64), double([0.3, -0.7]), double([[0.1, 0.3], [-0.1, -0.3]]), double([0.7, -0.7])
    )
    assert result.converged and 0 < result.backward_error < 1e-13 and result.distance == INF
    close(result.x, [0.22, 2.26], 1e-12)


@pytest.mark.parametrize("entropy", [0.0, 0.1])
def test_marginals_that_disagree_by_their_rounding(backend, entropy):
    eye, cost = torch.eye(5), torch.rand(4, 25)
    A, b = torch.cat([eye.repeat_interleave(5, 1), eye.repeat(1, 5)]), torch.rand(4, 2, 5).softmax(-1)
    result = tc.QuadraticProgram(entropy, backend=backend)(None, cost, A=A, b=b.flatten(1), lo=0.0)
    assert (result.backward_error < 1e-6).all() and result.equality_duals.abs().max() < 1e3
    close(result.x.view(4, 5, 5), tc.EntropicOT(entropy)(cost.view(4, 5, 5), *b.unbind(1)).plan, 2e-4)
    exact = tc.QuadraticProgram(entropy, on_fail="ignore")(
        None, cost.double(), A=A.double(), b=b.flatten(1).double(), lo=0.0
    )
    disagree = (b.double().sum(-1).diff().abs() > 1e-8)[:, 0]
    assert disagree.any() and (exact.status[disagree] == Status.INFEASIBLE).all()


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_singular_covariance(layer, dtype):
    factors = torch.randn(6, 30, 3).to(dtype)
    result = layer(
        factors @ factors.mT, -torch.rand(6, 30).to(dtype), A=torch.ones(1, 30), b=1.0, lo=0.0, hi=0.2
    )
    assert result.converged.all() and not result.backward_error.any()


def test_each_instance_has_its_own_status(backend):
    program = dense(9, 3, 2, 2)
    program |= {"lo": program["lo"] - 5, "hi": program["hi"] + 5}
    alone = tc.QuadraticProgram(backend=backend)(**program)
    program["G"][1, 1], program["h"][1, 1] = -program["G"][1, 0], -program["h"][1, 0] - 1e-6
    program["A"][2, 1], program["b"][2, 1] = 2 * program["A"][2, 0], 2 * program["b"][2, 0] + 1e-6
    program["lo"][3, 0] = 99.0
    program["Q"][4], program["G"][4], program["h"][4], program["lo"][4], program["hi"][4] = 0, 0, 0, -INF, INF
    program["Q"][5] = torch.diag(double([1.0, 1.0, -1e-6]))
    program["A"][6, 0, 0], program["h"][7, 0] = math.nan, -INF
    leaves = [own.requires_grad_() for own in program.values()]
    with pytest.warns(tc.ConvergenceWarning) as caught:
        result = tc.QuadraticProgram(backend=backend)(**program)
    for part in (
        "3 INFEASIBLE",
        "1 UNBOUNDED",
        "instance 5, Q is not positive",
        "instance 6, A has a NaN",
        "h has -inf",
    ):
        assert part in str(caught[0].message)
    assert result.status.tolist() == [
        0,
        *[Status.INFEASIBLE] * 3,
        Status.UNBOUNDED,
        *[Status.INVALID_INPUT] * 3,
        0,
    ]
    assert (result.lower[1:4] == INF).all() and result.upper[4] == -INF and result.x[:5].isfinite().all()
    close(result.x[::8], alone.x[::8], 1e-10)
    gradients = torch.autograd.grad(result.x.nansum() + result.value[::8].sum(), leaves)
    assert all(own.isfinite().all() and not own[1:8].any() for own in gradients)


def test_an_infeasible_result_holds_the_ray_and_the_least_violation(layer):
    G, h = double([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]]), double([1.0, -1.0, -1.0])
    result = layer(torch.eye(2), torch.zeros(2), G, h)
    ray = result.inequality_duals / result.inequality_duals.sum()
    assert result.status == Status.INFEASIBLE and (G @ result.x - h).max() < 0.7
    close(ray, 1 / 3)


def test_an_unreachable_sink(layer):
    program = paths(2, 5)
    assert (layer(**program | {"b": -program["b"]}).status == Status.INFEASIBLE).all()


def test_unboundedness_owns_up_to_equations_that_hold_only_to_rounding(layer):
    """No number is both 1 / 3 and its rounding, although that one's residuals come out as 0."""
    q = double([0.0, 1.0])
    rounded = layer(None, q, A=double([[3.0, 0.0], [1.0, 0.0]]), b=double([1.0, 1 / 3]))
    assert rounded.status == Status.UNBOUNDED and 0 < rounded.backward_error < 1e-13


def test_a_flat_direction_is_no_solution_however_far_one_goes(layer):
    for dtype in torch.float32, F64:
        result = layer(torch.ones(2, 2, dtype=dtype), torch.tensor([1.0, -1.0], dtype=dtype))
        assert result.status == Status.UNBOUNDED
    weak = layer(torch.diag(double([1.0, 1e-13])), double([1.0, -1.0]))
    assert weak.converged and abs(weak.x[1] / 1e13 - 1) < 1e-9


@pytest.mark.parametrize(
    "Q", [[[1.0, 1.001], [1.001, 1.0]], [[0.0, 1e-9], [1e-9, 1.0]], [[1e12, 2.0], [2.0, 1e-12]]]
)
def test_a_slightly_indefinite_matrix_is_refused(layer, Q):
    assert layer(double(Q), double([0.0, 0.0]), lo=-1.0, hi=1.0).status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"G": torch.ones(1, 3)}, "G needs h"),
        ({"b": torch.ones(1)}, "b needs A"),
        ({"G": torch.ones(2, 4), "h": torch.ones(2)}, r"G must have shape \(\.\.\., rows, 3\)"),
        ({"G": torch.ones(2, 3), "h": torch.ones(3)}, r"h must have shape \(\.\.\., 2\)"),
        ({"A": torch.ones(2, 4).to_sparse(), "b": 1.0}, "A must have shape"),
        ({"Q": torch.eye(2)}, "Q must have shape"),
        ({"lo": torch.zeros(2)}, "lo must have shape"),
        ({"init": (torch.zeros(3), None)}, "init must be a result"),
    ],
)
def test_bad_arguments(given, message):
    with pytest.raises(ValueError, match=message):
        tc.QuadraticProgram()(**{"Q": torch.eye(3), "q": torch.ones(3)} | given)
