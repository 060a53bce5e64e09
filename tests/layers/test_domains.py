"""Domains that are learnt, and products of many parts."""

import copy

import pytest
import torch
from torch import nn

import torchcert as tc
from torchcert._problems.convex.evaluation.rows import Rows
from torchcert._problems.convex.regions import bind

from ..helpers import close, double, gradcheck, rand

MIXING = torch.eye(5, dtype=torch.float64) + 0.3 * torch.arange(25.0).view(5, 5).sin()


def coupled(x, target):
    return torch.nn.functional.softplus((x - target) @ MIXING.to(x.device)).sum(-1) + (
        x - target
    ).square().sum(-1)


class Shifted(tc.Domain):
    """A unit ball, about a centre that only a closure holds."""

    def __init__(self, centre):
        self.shape, self.radius, self.centre = (5,), 9.0, lambda: centre

    def project(self, point, step):
        offset = point - self.centre()
        return self.centre() + offset / offset.norm(dim=-1, keepdim=True).clamp(min=1.0)

    def minimum(self, slope):
        return (slope * self.centre()).sum(-1) - slope.norm(dim=-1)


LEARNT = {
    "box": (tc.Box, lambda: (-rand(5), rand(3, 5))),
    "box of numbers": (lambda lo, hi: tc.Box(lo, hi, 5), lambda: (-rand(), rand())),
    "sum": (lambda lo, hi, total: tc.Box(lo, hi, total=total), lambda: (-rand(5), rand(5), rand(3))),
    "fixed": (lambda at: tc.Box(at, at + double([0, 1, 0, 1, 1]), total=2.0), lambda: (rand(5) / 4,)),
    "penalty": (
        lambda lo, weight, centre, total: tc.L1Box(lo, 2.0, weight, centre=centre, total=total),
        lambda: (-rand(5), 2 * rand(5), rand(3, 5), rand()),
    ),
    "ball": (lambda radius: tc.Ball(5, radius), lambda: (rand(3),)),
    "L1 ball": (lambda radius: tc.L1Ball(5, radius), lambda: (2 * rand(1),)),
    "top k": (lambda k: tc.CappedSimplex(5, k), lambda: (1 + rand(3),)),
    "sparse top k": (lambda k: tc.CappedSimplex(5, k, geometry="euclidean"), lambda: (1 + rand(),)),
    "product": (
        lambda radius, k: tc.Product(tc.Ball(1, radius / 4), tc.CappedSimplex(3, k), tc.Ball(1, radius)),
        lambda: (rand(), 1 + rand(3)),
    ),
    "a caller's own": (Shifted, lambda: (rand(5),)),
}


@pytest.mark.parametrize("alpha", [0.0, 0.4])
@pytest.mark.parametrize("name", LEARNT)
@pytest.mark.slow
def test_gradients_in_a_domains_tensors(name, alpha):
    (build, draw), target = LEARNT[name], 2 * torch.randn(3, 5, dtype=torch.float64)

    def solve(target, *tensors):
        result = tc.ConvexLayer(coupled, build(*tensors), alpha=alpha)(target)
        return result.x, result.value

    leaves = [own.requires_grad_() for own in draw()]
    gradcheck(solve, target.requires_grad_(), *leaves)
    gradients = torch.autograd.grad(solve(target.detach(), *leaves)[0].square().sum(), leaves)
    assert any(own.any() for own in gradients)


def test_a_vertex_has_a_one_sided_slope_in_its_sum():
    total = double(2.0).requires_grad_()
    result = tc.ConvexLayer(lambda x: (x * double([1, 2, 4, 8])).sum(-1), tc.Box(0, 1, 4, total=total))()
    assert round(torch.autograd.grad(result.value, total)[0].item(), 9) in (2, 4)


def test_under_torch_func():
    target, hi = 2 * torch.randn(3, 5, dtype=torch.float64), rand(5, grad=True)

    def loss(hi):
        return tc.ConvexLayer(coupled, tc.Box(-1, hi))(target).x.square().sum()

    close(torch.func.grad(loss)(hi.detach()), torch.autograd.grad(loss(hi), hi)[0], 1e-9)


def test_parameters_are_the_layers_own():
    def build():
        return tc.ConvexLayer(coupled, tc.Product(tc.Ball(3, nn.Parameter(torch.ones(1))), tc.Box(0, 1, 2)))

    layer, target = build(), torch.full((5,), 4.0)
    optimiser = torch.optim.SGD(layer.parameters(), 0.5)
    first = layer(target)
    (first.x[:3].norm() - 2).square().div(2).backward()
    optimiser.step()
    loaded, replaced = build(), {name: own + 1 for name, own in layer.named_parameters()}
    loaded.load_state_dict(layer.state_dict(), assign=True)
    for own in layer, loaded, copy.deepcopy(layer):
        close(own(target).x[:3].norm(), 1.5)
    close(torch.func.functional_call(layer, replaced, target).x[:3].norm(), 2.5)
    layer.domain = tc.Ball(5)
    assert not layer.state_dict()


def many_parts():
    mask, sizes = torch.rand(3, 6) < 0.7, (4, 5, 6, 7)
    mask[:, 0] = True
    return [
        *(tc.Simplex(n) for n in sizes),
        *(tc.Ball(n, 0.1 * n) for n in sizes),
        tc.Simplex(6, mask=mask),
        tc.Box(0, 1, 2),
        *(tc.L1Ball(n, rand(3)) for n in sizes),
        *(
            tc.CappedSimplex(n, n / 3, geometry=geometry)
            for n in sizes
            for geometry in ("entropic", "euclidean")
        ),
        *(tc.L1Box(-1, rand(3, n), 0.2, total=0.5) for n in sizes),
        tc.L1Box(-1, 1, 0.3, 3),
        *[tc.Spectraplex(2), Shifted(rand(5))] * 2,
    ]


@pytest.mark.parametrize("alpha", [0.0, 0.2])
@pytest.mark.slow
def test_a_product_of_many_parts_is_its_parts(alpha):
    def f(x, target):
        residual = x.flatten(-2) - target if x.shape[-2:] == (2, 2) and target.shape[-1] == 4 else x - target
        return (residual.square() + residual.pow(4)).sum(-1)

    parts = many_parts()
    domain = tc.Product(tc.Product(*parts[:3]), *parts[3:])
    target = (torch.randn(3, domain.size, dtype=torch.float64) * double([[0.1], [1], [3]])).requires_grad_()
    whole, targets = (
        tc.ConvexLayer(f, domain, alpha=alpha)(target),
        target.split([own.size for own in parts], -1),
    )
    apart = [tc.ConvexLayer(f, part, alpha=alpha)(own) for part, own in zip(parts, targets)]
    x, weights = torch.cat([own.x.flatten(1) for own in apart], 1), torch.randn_like(target)
    close(whole.x, x)
    assert (whole.lower <= sum(own.upper for own in apart)).all()
    assert (whole.upper >= sum(own.lower for own in apart)).all()
    close(*(torch.autograd.grad(own, target, weights)[0] for own in (whole.x, x)), 1e-5)


def test_parts_that_are_alike_share_a_region(device):
    domain = tc.Product(*(part for n in range(8, 32) for part in (tc.Simplex(n), tc.Ball(n, n))))
    region, _ = bind(domain, Rows.every((2,), torch.device(device)), must_be_bounded=True)
    assert len(region.regions) == 2
