"""A user's objective under linear constraints."""

import io

import cvxpy as cp
import pytest
import torch

import torchcert as tc

from ..helpers import array, close, gradcheck, relative
from .instances import F64, dense, instance, paths


def softplus_loss(x, q):
    return (
        (q * x).sum(-1) + torch.nn.functional.softplus(3 * x.diff(dim=-1)).sum(-1) + x.square().sum(-1) / 20
    )


def constraints_of(program):
    return {name: own for name, own in program.items() if name not in "Qq"}


def reference(program, objective):
    own = {name: array(torch.as_tensor(value)) for name, value in program.items() if name != "Q"}
    x = cp.Variable(len(own["q"]))
    rows = [own["G"] @ x <= own["h"]] if "G" in own else []
    rows += [own["A"] @ x == own["b"]] if "A" in own else []
    rows += [sign * (x - own[name]) >= 0 for name, sign in (("lo", 1), ("hi", -1)) if name in own]
    problem = cp.Problem(cp.Minimize(own["q"] @ x + objective(x)), rows)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value, x.value


def softplus_model(x):
    return cp.sum(cp.logistic(3 * cp.diff(x))) + cp.sum_squares(x) / 20


def agrees(result, program, model=softplus_model, atol=1e-4):
    assert result.converged.all()
    for k in range(len(result.x)):
        optimum, x = reference(instance(program, k), model)
        assert result.lower[k] - 1e-7 <= optimum <= result.upper[k] + 1e-7
        close(result.x[k], x, atol)


@pytest.mark.parametrize("alpha", [0.0, 0.3])
@pytest.mark.parametrize("absent", [(), ("lo", "hi"), ("A", "b"), ("G", "h"), ("G", "h", "A", "b")])
@pytest.mark.slow
def test_it_agrees_with_cvxpy(absent, alpha, backend):
    program = {name: own for name, own in dense(3, 6, 40, 2).items() if name not in absent}
    layer = tc.ConvexLayer(
        softplus_loss, tc.Polyhedron(**constraints_of(program)), alpha=alpha, backend=backend
    )
    result = layer(program["q"])
    agrees(result, program, lambda x: softplus_model(x) + alpha * cp.sum_squares(x) / 2)
    assert not result.backward_error.any()


@pytest.mark.parametrize("options", [{"finish": False, "tol": 1e-6}, {"method": "gem"}])
def test_the_methods_alone(options):
    program = dense(2, 5, 8, 1)
    layer = tc.ConvexLayer(softplus_loss, tc.Polyhedron(**constraints_of(program)), **options)
    agrees(layer(program["q"]), program, atol=5e-3)


def test_f_may_be_infinite_on_the_boundary():
    program = dense(2, 4, 20, 1)
    G, h = program["G"], program["h"]

    def barrier(x, q):
        return (q * x).sum(-1) - 0.01 * (h - (G @ x[..., None])[..., 0]).log().sum(-1)

    result = tc.ConvexLayer(barrier, tc.Polyhedron(**constraints_of(program)))(program["q"])
    assert result.converged.all()
    for k in range(2):
        rows, rhs = array(G[k]), array(h[k])
        optimum, x = reference(instance(program, k), lambda x: -0.01 * cp.sum(cp.log(rhs - rows @ x)))  # noqa: B023
        assert result.lower[k] - 1e-7 <= optimum <= result.upper[k] + 1e-7
        close(result.x[k], x, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_entropic_transport_has_dependent_equations_and_no_upper_limits(dtype):
    cost, (a, b) = torch.rand(3, 4, 4, dtype=F64), torch.randn(2, 4).to(dtype).softmax(-1)
    eye, ones = torch.eye(4, dtype=dtype), torch.ones(1, 4, dtype=dtype)
    domain = tc.Polyhedron(A=torch.cat([eye.kron(ones), ones.kron(eye)]), b=torch.cat([a, b]), lo=0)
    result = tc.ConvexLayer(lambda x, c: (x * (c + 0.2 * x.log())).sum(-1), domain)(cost.flatten(1))
    plan = torch.ones_like(cost) * (-cost / 0.2).exp()
    for _ in range(500):
        plan = plan * (a / plan.sum(2))[:, :, None]
        plan = plan * (b / plan.sum(1))[:, None]
    assert result.converged.all() and relative(result.x, plan.flatten(1)) < 1e-5
    assert (result.backward_error > 0).all() and (
        result.backward_error < 64 * torch.finfo(dtype).eps * 8
    ).all()


def test_a_linear_objective_ends_at_a_vertex():
    program = paths(3, 4)
    result = tc.ConvexLayer(lambda x, q: (q * x).sum(-1), tc.Polyhedron(**constraints_of(program)))(
        program["q"]
    )
    agrees(result, program, lambda x: 0, 1e-6)


@pytest.mark.slow
def test_implied_equations_roomy_rows_and_fixed_variables():
    program = dense(2, 6, 5, 1)
    G, h, A, b = (program.pop(name) for name in "GhAb")
    program |= {"G": torch.cat([1e6 * G, A, -A, -G], 1), "h": torch.cat([1e6 * h, b, -b, 1e12 + 0 * h], 1)}
    program["h"][:, -1] = torch.inf
    found = tc.ConvexLayer(softplus_loss, tc.Polyhedron(**constraints_of(program)))(program["q"])
    program["lo"][:, 0] = program["hi"][:, 0] = found.x[:, 0] / 2
    result = tc.ConvexLayer(softplus_loss, tc.Polyhedron(**constraints_of(program)))(program["q"])
    agrees(result, program | {"G": G, "h": h, "A": A, "b": b})


@pytest.mark.parametrize("name", ["h", "hi"])
def test_an_empty_instance_spoils_no_neighbour(name):
    program = dense(3, 4, 30, 1)
    program[name][1] -= 100
    q, own = program["q"].requires_grad_(), program[name].requires_grad_()
    with pytest.warns(tc.ConvergenceWarning, match="1 INFEASIBLE.*the domain is empty"):
        result = tc.ConvexLayer(softplus_loss, tc.Polyhedron(**constraints_of(program)))(q)
    assert result.status.tolist() == [0, tc.Status.INFEASIBLE, 0] and result.lower[1] == torch.inf
    close(result.x[2], reference(instance(program, 2), softplus_model)[1], 1e-4)
    for gradient in torch.autograd.grad(result.x[::2].square().sum() + result.value[::2].sum(), (q, own)):
        assert gradient.isfinite().all() and not gradient[1].any()


@pytest.mark.parametrize(
    "open_sided",
    [{"lo": 0, "n": 2}, {"A": [[1.0, 1.0]], "b": 1}, {"G": [[1.0, -1.0], [-1.0, 1.0]], "h": 1, "lo": 0}],
)
def test_an_unbounded_one_needs_alpha(open_sided):
    def f(x):
        return (x - 3).square().sum(-1)

    with pytest.raises(ValueError, match=r"unbounded.*Pass alpha"):
        tc.ConvexLayer(f, tc.Polyhedron(**open_sided))()
    result = tc.ConvexLayer(f, tc.Polyhedron(**open_sided), alpha=1.0)()
    close(result.x, 0.5 if "A" in open_sided else 2.0)


@pytest.mark.parametrize("seed", range(6))
def test_any_candidate_gets_true_bounds_on_a_long_thin_polyhedron(seed):
    """Only the box that is proven to hold it bounds what a poor slope can lose."""
    torch.manual_seed(seed)
    program = {name: own for name, own in dense(2, 3, 14, 0).items() if name in "qGh"}
    program["G"] = torch.cat([program["G"], -program["G"]], 1) * torch.tensor([1, 1e-2, 1e-4])
    program["h"] = 0.1 + program["h"].abs().repeat(1, 2)
    layer = tc.ConvexLayer(lambda x, q: (q * x).sum(-1), tc.Polyhedron(**constraints_of(program)))
    bounds = layer.certify(program["q"], candidate=torch.randn(2, 3, dtype=F64))
    for k in range(2):
        optimum = reference(instance(program, k), lambda x: 0)[0]
        assert -torch.inf < bounds.lower[k] <= optimum + 1e-8 * abs(optimum) <= bounds.upper[k]


def test_certify_trains_a_guess():
    program = dense(2, 5, 8, 1)
    layer = tc.ConvexLayer(softplus_loss, tc.Polyhedron(**constraints_of(program)), alpha=1.0)
    solved = layer(program["q"])
    assert (layer.certify(program["q"], candidate=solved).gap < 1e-9).all()
    guess = (solved.x + 0.1 * torch.randn_like(solved.x)).requires_grad_()
    gradcheck(lambda own: layer.certify(program["q"], candidate=own).gap, guess)


@pytest.mark.parametrize("alpha", [0.0, 0.3])
@pytest.mark.slow
def test_gradients_in_every_tensor(alpha, backend):
    program = dense(2, 6, 5, 1)
    program["q"] *= 3
    del program["Q"]

    def solve(q, *tensors):
        domain = tc.Polyhedron(**dict(zip(constraints_of(program), tensors)))
        result = tc.ConvexLayer(softplus_loss, domain, alpha=alpha, backend=backend)(q)
        return result.x, result.value

    leaves = [own.requires_grad_() for own in program.values()]
    gradcheck(solve, *leaves)
    assert all(own.any() for own in torch.autograd.grad(solve(*leaves)[1].sum(), leaves))


def test_as_a_part_of_a_product():
    program, centre = dense(2, 4, 20, 1), torch.randn(2, 3, dtype=F64)
    domain = tc.Product(tc.Ball(3, 0.5), tc.Polyhedron(**constraints_of(program)))

    def f(x, q):
        return (x[..., :3] - centre).square().sum(-1) + softplus_loss(x[..., 3:], q)

    result = tc.ConvexLayer(f, domain)(program["q"])
    close(result.x[:, :3], centre / 2 / centre.norm(dim=1, keepdim=True).clamp(min=0.5))
    close(result.x[1, 3:], reference(instance(program, 1), softplus_model)[1], 1e-4)


def test_its_own_methods_and_a_pickle():
    program = dense(2, 4, 9, 1)
    torch.save(tc.Polyhedron(**constraints_of(program)), stored := io.BytesIO())
    domain = torch.load(io.BytesIO(stored.getvalue()), weights_only=False)
    points, ones = program["q"].expand(3, 2, 4), torch.ones(3, 2, 1, dtype=F64)
    close(domain.minimum(points)[2, 1], reference(instance(program, 1), lambda x: 0)[0])
    optimum, x = reference(instance(program, 1), lambda x: cp.sum_squares(x) / 2)
    close(domain.project(-points, ones)[2, 1], x, 1e-5)
    close(domain.regularised_minimum(points, ones)[2, 1], optimum)
