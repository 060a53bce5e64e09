"""The parts of a program's certificate, each against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import torch

import torchcert as tc
from torchcert._problems.convex.evaluation.rows import Rows
from torchcert._problems.convex.regions import bind
from torchcert._problems.program.bounds import rays
from torchcert._problems.program.bounds.feasibility import prove_feasible
from torchcert._problems.program.finishing import solve_exactly
from torchcert._problems.program.intake import prepare, read_program
from torchcert._problems.program.linear.definite import least_eigenvalue
from torchcert._problems.program.linear.matrices import Dense
from torchcert._problems.program.program import Point
from torchcert._problems.program.records import Inputs

from ..helpers import array
from ..soundness.programs import optimum
from .instances import F64, dense

exact = np.vectorize(Fraction, otypes=[object])


def optima(program):
    return [optimum(*own) for own in zip(*map(array, program.values()))]


def as_inputs(program):
    return Inputs(tol=torch.full((1,), torch.nan, dtype=F64), **program)


def brackets(result, values):
    pairs = zip(result.lower.tolist(), result.upper.tolist(), values, strict=True)
    return all(lower <= value <= upper for lower, upper, value in pairs)


def far_from_the_origin(program, shift):
    rows = {rhs: program[rhs] + shift * program[matrix].sum(-1) for matrix, rhs in ("Gh", "Ab")}
    moved = {
        "q": program["q"] - shift * program["Q"].sum(-1),
        "lo": program["lo"] + shift,
        "hi": program["hi"] + shift,
    }
    return program | rows | moved


@pytest.mark.parametrize("shift", [0, 1000])
@pytest.mark.parametrize("sizes", [(0, 0), (3, 1)])
@pytest.mark.parametrize("curvature", [0, 1])
def test_the_last_bits_of_a_program(curvature, sizes, shift, backend):
    program = dense(10, 3, *sizes)
    program = far_from_the_origin(program | {"Q": curvature * program["Q"]}, shift)
    result = tc.QuadraticProgram(backend=backend)(**program | ({} if curvature else {"Q": None}))
    assert brackets(result, optima(program)) and not result.backward_error.any()


@pytest.mark.parametrize("shift", [0, 1000])
@pytest.mark.slow
def test_the_last_bits_on_a_polyhedron(shift):
    program = far_from_the_origin(nearly_dependent(10) | {"Q": torch.zeros(10, 3, 3, dtype=F64)}, shift)
    program["q"] = program["A"][:, 0] - program["A"][:, 1]
    result = tc.ConvexLayer(
        lambda x, q: (q * x).sum(-1), tc.Polyhedron(*list(program.values())[2:]), on_fail="ignore"
    )(program["q"])
    assert (result.gap < 1e-4).all()
    strict = result.backward_error == 0
    assert strict.any() or shift
    assert brackets(result[strict], optima({name: own[strict] for name, own in program.items()}))


def nearly_dependent(batch):
    program = dense(batch, 3, 2, 2)
    program["A"][:, 0] = program["A"][:, 1] + 1e-3 * program["A"][:, 0]
    program["b"][:, 0] = program["b"][:, 1] + 1e-3 * program["b"][:, 0]
    return program


def test_a_rough_point_gets_true_bounds_of_a_program():
    """With no step, the start is certified as it is."""
    program = dense(20, 3, 2, 1)
    solved, layer = (
        tc.QuadraticProgram()(**program),
        tc.QuadraticProgram(max_iter=0, finish=False, on_fail="ignore"),
    )
    for noise in 1e-3, 1e-5:
        parts = solved.x, solved.inequality_duals, solved.equality_duals
        result = layer(**program, init=tuple(own + noise * torch.randn_like(own) for own in parts))
        assert brackets(result, optima(program)) and result.gap.isfinite().sum() > 10


def test_an_infeasible_point_is_no_upper_bound_of_a_program():
    program = nearly_dependent(20)
    layer, x = (
        tc.QuadraticProgram(max_iter=0, finish=False, on_fail="ignore"),
        tc.QuadraticProgram()(**program).x,
    )
    result = layer(**program, init=x - 0.1 * program["q"])
    assert brackets(result, optima(program)) and (result.backward_error > 1e-6).any()


@pytest.mark.parametrize("noise", [1e-12, 1e-6, 1e-3])
def test_a_feasible_point_lies_where_the_repair_says(noise):
    given = nearly_dependent(16)
    x, program = tc.QuadraticProgram()(**given).x, read_program(as_inputs(given), 16)
    unseen = torch.linalg.cross(given["A"][:, 1], torch.randn_like(x))  # by one row, and nearly by the other
    point = program.admitted(Point(x + noise * unseen, 0 * program.rhs))
    repair = prove_feasible(program, point, program.residuals(point), lambda own: solve_exactly(own).point)
    assert repair.is_proven.sum() > 8
    for k in repair.is_proven.nonzero()[:, 0].tolist():
        Q, q, G, h, A, b, lo, hi = (exact(array(own[k])) for own in given.values())
        centre, radius = (
            exact(array(point.x[k])) + exact(array(repair.move[k])),
            exact(array(repair.radius[k])),
        )
        near = np.maximum(lo, centre - radius), np.minimum(hi, centre + radius)
        assert optimum(0 * Q, 0 * q, G, h, A, b, *near) == 0


@pytest.mark.parametrize("least", [0.5, 1e-3, 1e-9, 0.0, -1e-9])
def test_the_least_eigenvalue_of_a_program(least):
    basis = torch.linalg.qr(torch.randn(20, 6, 6, dtype=F64)).Q
    matrix = basis * torch.linspace(least, 1, 6, dtype=F64) @ basis.mT
    roots = matrix.diagonal(dim1=1, dim2=2).sqrt()
    matrix = (matrix + matrix.mT) / 2 / roots[:, None] / roots[:, :, None]
    proven, true = (
        least_eigenvalue(Dense.of(matrix), matrix.new_full((1,), 1e-6)),
        torch.linalg.eigvalsh(matrix)[:, 0],
    )
    assert (proven <= true - 1e-15).all() and (proven >= torch.minimum(true / 8, 4 * true) - 1e-13).all()


def test_no_ray_is_accepted_for_a_program_that_has_a_solution():
    program = dense(200, 2, 3, 1)
    program["lo"][:, 0], program["hi"][:, 1] = -torch.inf, torch.inf
    inputs = as_inputs(program | {"Q": 0 * program["Q"]})
    is_solved, prepared = (
        tc.QuadraticProgram(on_fail="ignore")(None, *list(program.values())[1:]).converged,
        prepare(inputs, 2e-16)[1],
    )
    assert (
        rays.infeasibility_error(prepared.program, torch.randn(200, 4, dtype=F64), 1e-9) == torch.inf
    ).all()
    assert (rays.unboundedness_error(prepared, -program["q"])[is_solved] == torch.inf).all()
    free = as_inputs({"q": torch.zeros(1, 2, dtype=F64)})
    assert rays.unboundedness_error(prepare(free, 2e-16)[1], free.q + 1) == torch.inf


@pytest.mark.parametrize("thinness", [1.0, 1e-4])
def test_the_box_holds_a_polyhedron(thinness, device):
    """A wedge, which is far longer than any of its slacks."""
    G = torch.tensor([[-1.0, 0, 0], [thinness, 1, 0], [thinness, -1, 0], [0, 1, -1], [0, -1, 1]], dtype=F64)
    G, h = G @ torch.linalg.qr(torch.randn(3, 3, dtype=F64)).Q, torch.ones(5, dtype=F64)
    box = bind(tc.Polyhedron(G, h), Rows.every((), torch.device(device)), must_be_bounded=True).region.box
    rest = array(G), array(h), np.zeros((0, 3)), np.zeros(0), np.full(3, -np.inf), np.full(3, np.inf)
    for j, axis in enumerate(np.eye(3)):
        least, most = (sign * optimum(np.zeros((3, 3)), sign * axis, *rest) for sign in (1, -1))
        assert -1e4 / thinness < box.lo[0, j].item() <= least and most <= box.hi[0, j].item()


def test_no_repair_is_proven_of_a_program_that_is_just_infeasible():
    ones = torch.ones(1, 2, dtype=F64)
    given = {"q": ones, "A": ones[None], "b": 2 * ones[:, :1] + 1e-6, "lo": 0 * ones, "hi": ones}
    program = read_program(as_inputs(given), 1)
    point = Point(ones - 1e-9, 0 * program.rhs)
    assert not prove_feasible(
        program, point, program.residuals(point), lambda own: solve_exactly(own).point
    ).is_proven
