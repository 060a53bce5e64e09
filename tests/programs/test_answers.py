"""`QuadraticProgram`'s solutions and gradients, on every route."""

import math
import warnings

import pytest
import scipy.sparse
import torch

import torchcert as tc
from torchcert._problems.program import operation
from torchcert._problems.program.linear import systems

from ..helpers import array, close, double, gradcheck, holds, relative
from .instances import F64, dense, instance, paths, reference, smoothing

KINDS = {"definite": (True, 0.0), "linear": (False, 0.0), "entropic": (False, 0.2), "both": (True, 0.05)}


def drawn(kind, *sizes):
    has_curvature, entropy = KINDS[kind]
    program = dense(*sizes)
    return program if has_curvature else program | {"Q": None}, entropy


def sparse(program):
    return {
        name: own.to_sparse() if name in "QGA" and own is not None else own for name, own in program.items()
    }


@pytest.fixture
def no_driver(monkeypatch):
    monkeypatch.setattr(operation, "prepare", None)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sizes", [(3, 2, 0), (17, 20, 3), (4, 60, 1), (70, 4, 2)])
def test_against_clarabel(kind, sizes, backend):
    program, entropy = drawn(kind, 2, *sizes)
    result = tc.QuadraticProgram(entropy, backend=backend)(**program)
    assert not result.backward_error.any() and (result.gap < 1e-6).all()
    value, x, duals = reference(instance(program, 1), entropy)
    holds(result[1], value, 1e-7)
    close(result.x[1], x, 2e-4)
    close(result.inequality_duals[1], duals["G"], 2e-3)
    close(result.equality_duals[1], duals["A"], 2e-3)
    assert (result.distance < 1e-2).all() if KINDS[kind][0] else result.distance.isinf().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_gradient(kind, backend):
    program, entropy = drawn(kind, 2, 5, 6, 1)
    given = {name: own for name, own in program.items() if own is not None}
    given |= {"G": given["G"][0], "h": given["h"][0].abs() + 2} if kind == "both" else {}
    given |= {"entropy": double([entropy, 2 * entropy])} if entropy else {}

    def outputs(*values):
        own = {"Q": None} | dict(zip(given, values))
        result = tc.QuadraticProgram(own.pop("entropy", 0.0), backend=backend)(**own)
        return result.x, result.value, result.inequality_duals, result.equality_duals

    gradcheck(outputs, *(own.clone().requires_grad_() for own in given.values()), eps=1e-6)


@pytest.mark.parametrize("kind", ["definite", "linear"])
def test_small_dense_batches_stay_in_the_kernel(kind, host, no_driver):
    program = drawn(kind, 50, 9, 12, 2)[0]
    assert tc.QuadraticProgram()(**program).converged.all()


def test_the_kernel_takes_redundant_equations_and_padded_rows(host, no_driver):
    program = dense(20, 6, 4, 2)
    plain = tc.QuadraticProgram()(**program)
    program["A"], program["b"] = (torch.cat([program[k], 2 * program[k]], 1) for k in "Ab")
    program["G"] = torch.cat([program["G"], 0 * program["G"], program["G"]], 1)
    program["h"] = torch.cat([program["h"], 0 * program["h"], program["h"] + math.inf], 1)
    result = tc.QuadraticProgram()(**program)
    close(result.x, plain.x, 1e-12)
    assert (result.backward_error > 0).all() and (result.backward_error < 1e-12).all()


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_matrices_get_the_gradients_of_their_entries(kind):
    program, entropy = drawn(kind, 3, 6, 5, 2)
    program["G"] = program["G"] * (torch.rand(3, 5, 6) < 0.6)
    program |= {"h": program["h"].abs() + 0.5, "A": program["A"][0], "b": program["b"][0] / 8}
    found, names = [], [name for name in "QGA" if program[name] is not None]
    for own in program, sparse(program):
        leaves = {name: own[name].clone().requires_grad_() for name in names}
        x = tc.QuadraticProgram(entropy)(**own | leaves).x
        found.append([x, *torch.autograd.grad(x.sin().sum(), list(leaves.values()))])
    close(found[1][0], found[0][0], 1e-8)
    for name, whole, listed in zip(names, found[0][1:], found[1][1:]):
        assert listed.is_sparse
        close(listed.to_dense(), whole * (program[name] != 0), 1e-6)


def test_scipy_numpy_and_lists():
    result = tc.QuadraticProgram()(
        scipy.sparse.eye_array(2), [-1, -1], G=scipy.sparse.csr_matrix([[1, 1]]), h=[1]
    )
    close(result.x, 0.5)
    close(tc.QuadraticProgram()(None, array(double([1, -1])), lo=-2, hi=[3, 4]).x, [-2, 4])


def test_qpth_passes_empty_tensors_for_what_is_absent():
    program, empty = dense(2, 3, 2, 0), torch.empty(0)
    result = tc.QuadraticProgram()(*(program[name] for name in "QqGh"), empty, empty)
    assert result.converged.all() and result.equality_duals.shape == (2, 0)


@pytest.mark.parametrize("side", [3, 9])
@pytest.mark.slow
def test_tied_paths_end_at_a_vertex(side, backend):
    program = paths(6, side)
    costs = (2 * program["q"]).round().requires_grad_()
    result = tc.QuadraticProgram(backend=backend)(**program | {"q": costs})
    assert ((result.x == 0) | (result.x == 1)).all() and not result.backward_error.any()
    holds(result[0], round(reference(instance(program | {"q": costs}, 0))[0]))
    close(torch.autograd.grad(result.value.sum() + result.x.sin().sum(), costs)[0], result.x, 1e-9)


@pytest.mark.parametrize("entropy", [1.0, 0.05, 1e-3])
@pytest.mark.parametrize("has_dead_ends", [False, True])
@pytest.mark.slow
def test_soft_paths(entropy, has_dead_ends):
    program = paths(3, 6)
    if has_dead_ends:
        program["b"] = torch.eye(36, dtype=F64)[7] - torch.eye(36, dtype=F64)[27]
    costs, direction = program["q"].requires_grad_(), torch.randn_like(program["q"])
    layer = tc.QuadraticProgram(entropy)
    result = layer(**program)
    close(result.x @ program["A"].T, program["b"], 1e-9)
    used = tc.QuadraticProgram(1.0)(**program).x[0] > 1e-6  # Clarabel needs an interior
    A = program["A"][:, used]
    rows = A.any(1).nonzero()[1:, 0]
    holds(
        result[0],
        reference(program | {"q": costs[0, used], "A": A[rows], "b": program["b"][rows]}, entropy)[0],
        1e-6,
    )
    step = 1e-3 * entropy * direction
    change = (layer(**program | {"q": costs + step}).x - layer(**program | {"q": costs - step}).x) / 2
    close(torch.autograd.grad(result.x, costs, step)[0], change, 1e-6)  # the Jacobian is symmetric


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["taa", "gem"])
@pytest.mark.slow
def test_the_method_alone(kind, method, monkeypatch):
    program, entropy = drawn(kind, 3, 6, 4, 1)
    exact = tc.QuadraticProgram(entropy)(**program)
    monkeypatch.setattr(systems.System, "solver", None)
    result = tc.QuadraticProgram(entropy, finish=False, method=method, tol=1e-6)(**program)
    assert not result.finishing_steps.any() and result.iterations.all() and not result.backward_error.any()
    assert (result.lower <= exact.upper).all() and (exact.lower <= result.upper).all()
    close(result.x, exact.x, 5e-3)


@pytest.mark.slow
def test_acceleration_pays_on_the_dual():
    program = paths(2, 5)
    program |= {"A": program["A"][1:], "b": program["b"][1:]}
    steps = [
        tc.QuadraticProgram(0.1, finish=False, method=method, tol=1e-2)(**program).iterations.sum()
        for method in ("taa", "mda")
    ]
    assert 2 * steps[0] < steps[1]


def test_the_method_as_printed():
    program = dense(2, 4, 3, 1)
    close(
        tc.QuadraticProgram(adaptive=False, tol=1e-5)(**program).x, tc.QuadraticProgram()(**program).x, 1e-2
    )


@pytest.mark.parametrize("route", ["factors", "products"])
@pytest.mark.slow
def test_a_long_sparse_program(route, monkeypatch):
    program = smoothing(20_000 if route == "factors" else 300)
    if route == "products":
        monkeypatch.setattr(systems, "_LARGEST_DENSE", 0)
        monkeypatch.setattr(systems.SparseSystem, "of", lambda *_: None)
    q = program["q"].requires_grad_()
    result = tc.QuadraticProgram()(**program)
    assert result.backward_error == 0
    holds(result, reference(program)[0], 1e-6)
    # The fit follows a shift of all targets.
    close(torch.autograd.grad(result.x.sum(), q)[0], -1.0, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_start_saves_steps(kind, backend):
    program, entropy = drawn(kind, 4, 12, 15, 2)
    layer = tc.QuadraticProgram(entropy, backend=backend)
    first, moved = layer(**program), program | {"q": program["q"] + 1e-3 * torch.randn(4, 12)}
    cold, warm = layer(**moved), layer(**moved, init=first)
    close(warm.x, cold.x, 1e-8)
    assert warm.finishing_steps.sum() < 0.7 * cold.finishing_steps.sum()
    close(layer(**moved, init=torch.full((12,), math.nan)).x, cold.x, 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_certify_a_guess(kind):
    program, entropy = drawn(kind, 4, 6, 8, 2)
    layer = tc.QuadraticProgram(entropy)
    exact, noise = layer(**program), torch.randn(4, 6, dtype=F64)
    results = [layer.certify(**program, candidate=exact.x + size * noise) for size in (3.0, 1e-3, 0.0)]
    for result in results:
        assert (result.lower <= exact.upper).all() and (exact.lower <= result.upper).all()
        assert result.gap.isfinite().all() and not result.backward_error.any() and not result.iterations.any()
        assert ((program["G"] @ result.x[..., None])[..., 0] <= program["h"] + 1e-12).all()
    assert results[1].gap.sum() < results[0].gap.sum() / 10 and results[2].converged.all()
    assert not results[0].converged.any()


@pytest.mark.parametrize("kind", KINDS)
def test_the_gap_of_a_guess_is_a_loss(kind):
    program, entropy = drawn(kind, 2, 4, 3, 1)

    def gap(x, *duals):
        return tc.QuadraticProgram(entropy).certify(**program, candidate=(x, *duals) if duals else x).gap

    x, u, v = ((torch.rand(2, k, dtype=F64) / 4).requires_grad_() for k in (4, 3, 1))
    gradcheck(gap, x, u, v, eps=1e-6)
    gradcheck(gap, x, eps=1e-6)


def test_a_shared_matrix_gets_one_gradient():
    Q, q = torch.eye(300, dtype=F64).requires_grad_(), torch.randn(16, 300, dtype=F64)
    with torch.profiler.profile(profile_memory=True) as profile:
        tc.QuadraticProgram()(Q, q).x.square().sum().backward()
    assert max(event.cpu_memory_usage for event in profile.events()) < 4 * Q.nbytes
    assert relative(Q.grad, -2 * q.T @ q) < 1e-12


def test_a_solution_that_is_not_unique_says_so_in_the_backward_pass():
    q = double([-1.0, -1.0]).requires_grad_()
    result = tc.QuadraticProgram()(torch.ones(2, 2, dtype=F64), q, lo=0.0)
    with pytest.warns(tc.ConvergenceWarning, match="not unique"):
        assert torch.autograd.grad(result.x[0], q, retain_graph=True)[0].abs().max() == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(torch.autograd.grad(result.x.sum(), q)[0].sum(), -1.0)
