"""What is particular to `ConvexLayer`."""

import weakref

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torchcert as tc

from ..helpers import close, gradcheck, rand


class Distance(nn.Module):
    def __init__(self):
        super().__init__()
        self.map = nn.Linear(3, 5)

    def forward(self, x, target):
        return (self.map(x) - target).square().sum(-1)


def test_a_modules_parameters_get_implicit_gradients():
    layer, target = tc.ConvexLayer(Distance(), tc.Ball(3, 0.5), tol=1e-11).double(), rand(2, 5)
    weight = layer.f.map.weight.detach().clone().requires_grad_()
    gradcheck(
        lambda w: torch.func.functional_call(layer, {"f.map.weight": w}, target).x,
        weight,
        eps=1e-4,
        atol=1e-4,
    )


def test_float32_tensors_that_f_closes_over_get_gradients():
    basis, target = torch.eye(3), torch.tensor([0.1, 0.2, 5.0], requires_grad=True)
    result = tc.ConvexLayer(lambda x: (x.float() @ basis - target).square().sum(-1), tc.Box(-1, 1, 3))()
    result.x.sum().backward()
    assert result.x.dtype == torch.float32 and result.lower <= 16 <= result.upper
    close(target.grad, [1, 1, 0], 1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd(mode):
    f = Distance()
    with mode():
        target, scale = torch.rand(2, 5), torch.ones(5)
        results = [
            tc.ConvexLayer(g, tc.Simplex(3, mask=[True, True, False]), alpha=0.1)(target)
            for g in (f, lambda x, t: f(x, t * scale))
        ]
        boxed = tc.ConvexLayer(f, tc.L1Box(-1, 1, 0.1, 3)).certify(target, candidate=results[0])
    assert not results[0].x.requires_grad and boxed.gap.isfinite().all()
    close(results[0].x, results[1].x)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: -x.square().sum(-1),
        lambda x: (3 * x + 1).sin().sum(-1),
        lambda x: x[..., 0] ** 2 - x[..., 1] ** 2 + x[..., 0] + x[..., 1] / 9,
    ],
)
def test_cuts_that_contradict_convexity_certify_nothing(f):
    with pytest.warns(tc.ConvergenceWarning, match="contradict convexity"):
        result = tc.ConvexLayer(f, tc.Box(-1, 1, 2))()
    assert (
        result.status == tc.Status.INVALID_INPUT and result.lower == -torch.inf and result.upper == torch.inf
    )


def test_an_f_that_cannot_broadcast():
    def f(x, matrix):
        return torch.bmm(matrix, x[:, :, None]).square().sum((1, 2))

    assert tc.ConvexLayer(f, tc.Simplex(3))(rand(4, 2, 3)).x.shape == (4, 3)


def test_masks_and_limits_per_instance():
    mask, slope = torch.tensor([[True, True, False], [False, True, True]]), torch.tensor([1.0, 2.0, 3.0])
    close(tc.ConvexLayer(lambda x, c: x @ c, tc.Simplex(3, mask=mask))(slope).x, [[1, 0, 0], [0, 1, 0]])
    lo = -rand(4, 3)
    close(
        tc.ConvexLayer(lambda x, c: (x - c).square().sum(-1), tc.Box(lo, 1))(-slope / 3).x,
        torch.maximum(lo, -slope / 3),
    )


def test_an_unregularised_solution_has_exact_zeros():
    x = tc.ConvexLayer(lambda x, c: (x - c).square().sum(-1) / 2, tc.L1Box(-9, 9, 1.0, 3))(
        torch.tensor([0.5, 3, -2])
    ).x
    assert x[0] == 0
    close(x, [0, 2, -1], 1e-5)


@pytest.mark.parametrize("geometry", ["entropic", "euclidean"])
def test_the_spectraplex_has_gradients_at_repeated_eigenvalues(geometry):
    layer = tc.ConvexLayer(
        lambda x, c: (x * c).sum((-2, -1)), tc.Spectraplex(3, geometry=geometry), alpha=1.0, tol=1e-11
    )
    gradcheck(
        lambda c: layer(c).x, torch.zeros(3, 3, dtype=torch.float64, requires_grad=True), eps=1e-3, atol=1e-4
    )


def test_a_domain_of_ones_own():
    class Segment(tc.Domain):
        shape, radius = (2,), 2**0.5

        def project(self, point, step):
            return point.mean(-1, keepdim=True).clamp(0, 1).expand_as(point)

        def minimum(self, slope):
            return slope.sum(-1).clamp(max=0)

    target = torch.tensor([0.2, 0.6], requires_grad=True)
    x = tc.ConvexLayer(lambda x, c: (x - c).square().sum(-1), Segment())(target).x
    close(x, 0.4)
    close(torch.autograd.grad(x[0], target)[0], 0.5, 1e-5)


def scaled_distance(scale):
    return lambda x, target: (scale() * x - target).square().sum(-1)


@pytest.mark.parametrize("transform", [False, True])
@pytest.mark.parametrize("n", [2, 300])
def test_backward_does_not_read_a_closure_that_has_changed(transform, n):
    def first_solution(target):
        scale = [2.0]
        layer = tc.ConvexLayer(
            lambda x, c: scaled_distance(lambda: scale[0])(x, c) + 0 * x.sum(-1) ** 2, tc.Box(-9, 9, n)
        )
        x = layer(target).x
        scale[0], layer.domain.hi = 5.0, 0.0
        return x.sum()

    target = rand(n, grad=True)
    slope = (
        torch.func.grad(first_solution)(target)
        if transform
        else torch.autograd.grad(first_solution(target), target)[0]
    )
    close(slope, 0.5)


def test_backward_does_not_read_a_module_that_has_changed():
    class Scaled(nn.Module):
        factor = 2.0

        def forward(self, x, target):
            return ((self.factor if self.training else 7.0) * x - target).square().sum(-1)

    layer, target = tc.ConvexLayer(Scaled(), tc.Ball(2, 9)), rand(2, grad=True)
    x = layer(target).x
    layer.eval().f.factor = 5.0
    close(torch.autograd.grad(x.sum(), target)[0], 0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tensor_changed_in_place_is_never_used_silently(dtype):
    scale, target = torch.full((2,), 2.0, dtype=dtype), rand(2, grad=True)
    x = tc.ConvexLayer(scaled_distance(lambda: scale), tc.Box(-9, 9, 2))(target).x
    scale.mul_(3)
    if dtype == torch.float32:  # f ran on a float64 copy
        close(torch.autograd.grad(x.sum(), target)[0], 0.5)
    else:
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            x.sum().backward()


class Network(nn.Module):
    def __init__(self, on_x, on_target):
        super().__init__()
        self.on_x, self.on_target = on_x, on_target

    def forward(self, x, target):
        return (self.on_x(x.expand_as(target)) - self.on_target(target)).square().sum(-1)


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        (lambda: (nn.Dropout(0.01), nn.Identity()), "f is random.*dropout.*eval"),
        (lambda: (nn.Identity(), nn.AlphaDropout(0.5)), "f is random"),
        (lambda: (nn.BatchNorm1d(3), nn.Identity()), "batch norm.*eval"),
    ],
)
@pytest.mark.parametrize("closed_over", [False, True])
def test_dropout_and_batch_norm_need_eval(layers, message, closed_over):
    network, target = Network(*layers()), torch.rand(4, 3)
    layer = tc.ConvexLayer((lambda x, c: network(x, c)) if closed_over else network, tc.Box(-9, 9, 3))
    with pytest.raises(ValueError, match=message):
        layer(target)
    network.eval()
    close(layer(target).x, target, 1e-4)


def test_noise_drawn_inside_f_is_refused():
    with pytest.raises(ValueError, match=r"f is random.*randn_like"):
        tc.ConvexLayer(lambda x: (x - torch.randn_like(x)).square().sum(-1), tc.Ball(2))()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batch_norm_of_a_param_leaves_its_statistics_alone(dtype):
    network, target = Network(nn.Dropout(0.0), nn.BatchNorm1d(3)).to(dtype), torch.rand(4, 3, dtype=dtype)
    before = {name: tensor.clone() for name, tensor in network.state_dict().items()}
    x = tc.ConvexLayer(network, tc.Box(-9, 9, 3))(target).x
    assert all(torch.equal(before[name], tensor) for name, tensor in network.state_dict().items())
    close(x, network.on_target(target), 1e-5)


KINKED = {
    "L1": lambda residual: residual.abs().sum(-1),
    "hinge": lambda residual: residual.relu().sum(-1) + 0.1 * residual.square().sum(-1),
    "maximum": lambda residual: residual.abs().amax(-1),
    "norms": lambda residual: residual[..., :2].norm(dim=-1) * 9 + residual.square().sum(-1) / 9,
}


@pytest.mark.parametrize("name", KINKED)
@pytest.mark.parametrize("options", [{}, {"max_iter": 80}, {"tol": 1e-9, "max_iter": 300}])
@pytest.mark.slow
def test_the_warning_says_when_f_is_not_smooth(name, options):
    A, b = torch.randn(12, 4, dtype=torch.float64), torch.randn(12, dtype=torch.float64)
    layer = tc.ConvexLayer(lambda x, b: KINKED[name](x @ A.T - b), tc.Box(-3, 3, 4), **options)
    with pytest.warns(tc.ConvergenceWarning, match="not smooth") as caught:
        result = layer(b.requires_grad_())
    assert "max_iter" not in str(caught[0].message) and result.iterations < 5000
    with pytest.warns(tc.ConvergenceWarning, match="gradients are inexact.*not smooth"):
        result.x.sum().backward()


@pytest.mark.parametrize(
    "f",
    [
        lambda x: -x.sqrt() @ x.new_tensor([1, 2, 0.01]),
        lambda x: (9 * x).exp() @ x.new_tensor([1, 99, 5]),
        lambda x: (x - 0.3).relu().square() @ x.new_tensor([1, 1e4, 5]),
    ],
)
def test_a_smooth_f_that_is_cut_short_asks_for_steps(f):
    with pytest.warns(tc.ConvergenceWarning, match="raise max_iter"):
        tc.ConvexLayer(f, tc.Simplex(3), max_iter=2)()


def test_a_kink_away_from_the_solution_does_no_harm():
    target = torch.tensor([2.0, -3.0], requires_grad=True)
    x = tc.ConvexLayer(lambda x, c: ((x - c).square() + x.abs()).sum(-1), tc.Box(-9, 9, 2))(target).x
    close(x, [1.5, -2.5])
    close(torch.autograd.grad(x.sum(), target)[0], 1)


class OnceCosh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cosh()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, cotangent):
        return cotangent * ctx.saved_tensors[0].sinh()


@pytest.mark.parametrize(
    "f",
    [
        lambda x, c: OnceCosh.apply(x - c).sum(-1),
        lambda x, c: OnceCosh.apply(x - c).sum(-1) + (x - c).square().sum(-1) / 99,
        lambda x, c: torch.cdist(x[..., None, :], torch.stack([c - 1, c + 1]))[..., 0, :].square().sum(-1),
    ],
)
def test_an_f_without_a_second_derivative(f):
    layer, target = tc.ConvexLayer(f, tc.Box(-9, 9, 3)), rand(3, grad=True)
    result = layer(target)
    close(result.x, target)
    close(torch.autograd.grad(result.value, target, retain_graph=True)[0], 0)
    if "cdist" in f.__code__.co_names and torch.__version__ >= "2.14":  # which gives it one
        close(torch.autograd.grad(result.x.sum(), target)[0], 1)
        return
    with pytest.raises(NotImplementedError, match="second derivatives of f"):
        result.x.sum().backward()


def test_a_solution_that_is_not_unique_has_no_gradient():
    target = rand(1, grad=True)
    x = tc.ConvexLayer(lambda x, c: (x.sum(-1) - c[0]).square(), tc.Box(-9, 9, 2))(target).x
    close(torch.autograd.grad(x.sum(), target, retain_graph=True)[0], 1)
    with pytest.warns(tc.ConvergenceWarning, match="not unique"):
        x[0].backward()


@pytest.mark.parametrize(
    "domain",
    [tc.Simplex(3, mask=[True, True, False]), tc.Product(tc.L1Box(0, 1, 0.1, 2, total=1), tc.Box(0, 1, 1))],
)
def test_a_domain_moves_to_the_device_once(domain):
    class Moves(TorchFunctionMode):
        count = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            self.count += func is torch.Tensor.to and isinstance(args[1], torch.device)
            return func(*args, **(kwargs or {}))

    counts = []
    for steps in (1, 10):
        layer = tc.ConvexLayer(
            lambda x: (x - 0.5).pow(4) @ x.new_tensor([1, 9, 3]), domain, tol=0.0, max_iter=steps
        )
        with Moves() as moves, pytest.warns(tc.ConvergenceWarning):
            layer(init=[1.0, 0, 0])
        counts.append(moves.count)
    assert 0 < counts[0] == counts[1]


@pytest.mark.parametrize("differentiate", [False, True])
def test_a_call_keeps_nothing_alive(differentiate):
    seen = []

    def f(x, target):
        seen.append(weakref.ref(x))
        return (x - target).cosh().sum(-1) + x.sum(-1).square()

    result = tc.ConvexLayer(f, tc.Box(-1, 1, 3))(rand(2, 3, grad=True))
    if differentiate:
        result.x.sum().backward()
    del result
    assert seen and not any(reference() is not None for reference in seen)


def test_a_subclass_may_have_its_own_total_and_centre():
    class Shifted(tc.L1Box):
        def __init__(self):
            super().__init__(0, 1, 0.2, 2)
            self.total, self.centre = "two entries", None

    close(tc.ConvexLayer(lambda x: (x - 0.5).square().sum(-1), Shifted())().x, 0.4)


def test_a_domain_can_name_a_point_inside_it():
    """`relu` has no slope at the corner that is nearest to the origin."""

    class Corner(tc.Domain):
        shape, radius = (2,), 20.0

        def project(self, point, step):
            return point.clamp(5, 6)

        def minimum(self, slope):
            return torch.minimum(5 * slope, 6 * slope).sum(-1)

        def interior_point(self):
            return torch.tensor([5.5, 5.5])

    result = tc.ConvexLayer(lambda x: ((x - 5).relu() - 0.3).square().sum(-1), Corner())()
    assert result.lower <= 0
    close(result.x, 5.3)
