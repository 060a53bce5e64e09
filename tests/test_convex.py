"""What is particular to `ConvexLayer`."""

import pytest
import torch
from torch import nn

import torchcert as tc

from .helpers import close, gradcheck, rand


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
