"""An option that is assigned is checked and used like one passed in."""

import math

import pytest
import torch
from torch import nn

import torchcert as tc

from ..helpers import WHOLE_GRAPHS, close, rand
from ..zoo import ZOO, quadratic


def convex(f=quadratic, domain=None, **options):
    return tc.ConvexLayer(f, domain or tc.Simplex(4), **options)


BUILDERS = {
    "transport": lambda reg=0.2, **o: tc.EntropicOT(reg, **o),
    "divergence": lambda reg=0.2, **o: tc.SinkhornDivergence(reg, **o),
    "barycentre": lambda reg=0.2, **o: tc.WassersteinBarycentre(reg, **o),
    "quantal": tc.ZeroSumGame,
    "market": lambda smoothing=0.1, **o: tc.FisherMarket(smoothing, **o),
    "convex": convex,
}
CHANGES = [  # a layer, the options that it starts with, and those that are then assigned
    ("transport", {}, {"reg": 1, "tol": torch.tensor(1e-7), "max_iter": torch.tensor(99).numpy()[()]}),
    ("transport", {"reg": torch.tensor(0.3), "tol": torch.tensor(1e-3)}, {"reg": 0, "tol": None}),
    ("transport", {"reg": nn.Parameter(torch.tensor(0.3))}, {"reg": 0.1, "unbalanced": (1, math.inf)}),
    ("transport", {"unbalanced": 1.0}, {"mass": 0.5, "unbalanced": None}),
    ("divergence", {}, {"metric": "euclidean", "unbalanced": 2, "stream": True}),
    ("barycentre", {}, {"reg": torch.tensor(0.5)}),
    ("quantal", {"temperature": torch.tensor(0.3)}, {"temperature": (0.1, 0)}),
    ("market", {"price_bounds": (0.0, 10.0)}, {"price_bounds": (1.0, 2.0)}),
    ("market", {"price_bounds": (1.0, 2.0)}, {"price_bounds": None, "smoothing": 0}),
    ("market", {}, {"price_bounds": ([0.1, 0.9, 0.1, 0.1], 5)}),
    ("market", {}, {"penalty": 2}),
    ("market", {}, {"reference_prices": [1.0, 2, 3, 4], "penalty": 2}),
    ("market", {"penalty": 2.0}, {"penalty": 0}),
    ("convex", {}, {"alpha": torch.tensor(0.5), "domain": tc.Ball(4)}),
    ("convex", {"f": nn.Bilinear(4, 4, 1)}, {"f": quadratic, "L": 3}),
]


@pytest.mark.parametrize(("name", "before", "after"), CHANGES)
def test_an_assigned_option_is_used(name, before, after):
    changed, fresh, inputs = (
        BUILDERS[name](**before),
        BUILDERS[name](**before | after),
        ZOO[name].arrange(rand(3, 4)),
    )
    for option, value in after.items():
        setattr(changed, option, value)
    assert repr(changed) == repr(fresh)
    assert changed(*inputs).lower == fresh(*inputs).lower


MISTAKES = [
    ("transport", {"unbalanced": 1.0}, "mass", 0.5),
    ("transport", {"mass": 0.5}, "unbalanced", 1.0),
    ("transport", {}, "reg", -1.0),
    ("transport", {}, "reg", "0.1"),
    ("transport", {}, "unbalanced", 0),
    ("transport", {}, "tol", -1),
    ("transport", {}, "adaptive", False),
    ("transport", {}, "method", "gem_euclidean"),
    ("divergence", {}, "metric", "manhattan"),
    ("barycentre", {}, "reg", 0),
    ("barycentre", {}, "adaptive", False),
    ("quantal", {}, "temperature", -1),
    ("market", {}, "price_bounds", (2.0, 1.0)),
    ("market", {}, "price_bounds", 1.0),
    ("market", {}, "reference_prices", 2.0),
    ("market", {}, "penalty", -1),
    ("convex", {}, "adaptive", False),
    ("convex", {}, "alpha", -1),
    ("convex", {}, "L", 0),
    ("convex", {}, "f", 3),
    ("convex", {"domain": tc.Box(0, math.inf, 4), "alpha": 1}, "alpha", 0),
]


@pytest.mark.parametrize(("name", "before", "option", "value"), MISTAKES)
def test_an_assigned_mistake_gets_the_same_error(name, before, option, value):
    with pytest.raises((TypeError, ValueError)) as passed:
        BUILDERS[name](**before | {option: value})
    layer = BUILDERS[name](**before)
    with pytest.raises(passed.type) as assigned:
        setattr(layer, option, value)
        layer(*ZOO[name].arrange(rand(3, 4)))
    assert str(assigned.value) == str(passed.value)


def test_one_price_limit_can_be_assigned():
    market = tc.FisherMarket(0.1)
    market.highest_price = 0.5
    assert market.price_bounds == (0, 0.5) and market([[8.0, 4], [2, 6]]).prices.max() <= 0.5


@pytest.mark.parametrize(
    ("build", "option", "value", "solution"),
    [
        (lambda: tc.Box(0, 1, 2), "hi", 3, [3, 3]),
        (lambda: tc.Box(0, 9, 2), "total", 3, [1, 2]),
        (lambda: tc.L1Box(0, 9, 1, 2), "centre", 9, [3.5, 4.5]),
        (lambda: tc.Ball(2), "radius", 2.5, [1.5, 2]),
        (lambda: tc.CappedSimplex(2, 1), "k", 1.5, [0.5, 1]),
        (lambda: tc.Simplex(2), "mask", [True, False], [1, 0]),
    ],
)
def test_a_changed_domain_is_used_and_checked(build, option, value, solution):
    domain = build()
    layer = tc.ConvexLayer(lambda x, c: (x - c).square().sum(-1), tc.Product(domain))
    setattr(domain, option, value)
    close(layer([3.0, 4.0]).x, solution)
    setattr(domain, option, math.nan)
    with pytest.raises(ValueError, match=option):
        layer([3.0, 4.0])


@pytest.mark.parametrize("certify", [False, True])
def test_converged_agrees_with_the_status(certify):
    cost = torch.tensor([[[0, math.inf]] * 2, [[0, math.nan]] * 2, [[0, 1]] * 2])
    layer = tc.EntropicOT(0.1, tol=torch.tensor(math.inf), on_fail="ignore")
    result = layer.certify(cost, candidate=torch.zeros(2)) if certify else layer(cost)
    assert result.status.tolist() == [tc.Status.INFEASIBLE, tc.Status.INVALID_INPUT, tc.Status.CONVERGED]
    assert result.converged.tolist() == [False, False, True]
    concave = tc.ConvexLayer(lambda x: -x.square().sum(-1), tc.Ball(2), tol=layer.tol, on_fail="ignore")()
    assert not concave.converged


@pytest.mark.parametrize("tracked", [False, True])
def test_a_fresh_layer_loads_the_state_of_one_with_an_assigned_tensor(tracked):
    layer, heat = tc.EntropicOT(0.1), torch.tensor(0.2, requires_grad=tracked)
    layer.reg, layer.tol = 2 * heat, torch.tensor(1e-3)
    tc.EntropicOT(0.1).load_state_dict(layer.state_dict())
    assert layer.double().tol.dtype == torch.float64 and layer(rand(2, 2)).value.requires_grad == tracked


def test_an_option_can_be_parametrised():
    class Positive(nn.Module):
        def forward(self, raw):
            return raw.exp()

        def right_inverse(self, value):
            return value.log()

    layer = nn.utils.parametrize.register_parametrization(
        tc.EntropicOT(nn.Parameter(torch.tensor(1.0))), "reg", Positive()
    )
    layer.reg, cost = torch.tensor(0.25), rand(3, 3)
    close(layer(cost).plan, tc.EntropicOT(0.25)(cost).plan)


@pytest.mark.slow
def test_an_option_can_be_assigned_in_compiled_code():
    layer, cost = tc.EntropicOT(1.0), rand(3, 3)

    def cooled(cost):
        layer.reg = 0.25
        return layer(cost).plan

    torch.compiler.reset()
    close(
        torch.compile(cooled, fullgraph=WHOLE_GRAPHS, backend="aot_eager")(cost),
        tc.EntropicOT(0.25)(cost).plan,
    )
