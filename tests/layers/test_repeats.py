"""A repeated call gives what a first one gives, bit for bit."""

import copy
import math
import pickle
from unittest import mock

import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint

import torchcert as tc
from torchcert._ops.operation import Pullback
from torchcert.layers._calls.arguments import Arguments

pytestmark = [pytest.mark.needs("numba"), pytest.mark.usefixtures("host")]


def mask(*shape):
    return (
        (torch.rand(shape) < 0.7).index_fill(-1, torch.tensor(0), True).index_fill(-1, torch.tensor(1), False)
    )


def transport(**options):
    return lambda: tc.EntropicOT(0.3, **options)


CALLS = {
    "one matrix": (transport(), lambda: (torch.rand(5, 6), {}), "plan"),
    "float64": (transport(), lambda: (torch.rand(3, 5, 6).double(), {}), "plan"),
    "bfloat16": (transport(output_dtype="input"), lambda: (torch.rand(20, 4, 4).bfloat16(), {}), "plan"),
    "transposed": (transport(), lambda: (torch.rand(2, 3, 5, 6).mT, {}), "plan"),
    "narrow": (transport(), lambda: (torch.rand(80, 4), {"reg": 0.5}), "plan"),
    "heads": (
        transport(),
        lambda: (torch.rand(3, 2, 5, 6), {"row_mask": mask(3, 1, 5), "col_mask": mask(6)}),
        "plan",
    ),
    "one weight twice": (
        transport(),
        lambda: (torch.rand(2, 5, 5), dict.fromkeys("ab", torch.rand(5) + 1)),
        "plan",
    ),
    "shared cost": (transport(), lambda: (torch.rand(5, 6), {"reg": torch.rand(3) + 0.1}), "plan"),
    "logarithms": (transport(), lambda: (torch.rand(2, 5, 6), {}), "log_plan"),
    "potentials": (transport(tol=1e-3), lambda: (torch.rand(2, 5, 6), {}), "g"),
    "rows relaxed": (transport(unbalanced=(1.0, math.inf)), lambda: (torch.rand(2, 5, 6), {}), "plan"),
    "quantal": (
        lambda: tc.ZeroSumGame(0.2),
        lambda: (torch.rand(20, 5, 6), {"col_mask": mask(20, 6)}),
        "row",
    ),
    "log of a strategy": (lambda: tc.ZeroSumGame(0.2), lambda: (torch.rand(5, 6), {}), "log_col"),
    "nash": (tc.ZeroSumGame, lambda: (torch.rand(5, 6), {}), "value"),
    "assignment": (tc.Assignment, lambda: (torch.rand(4, 5, 6), {"col_mask": mask(4, 6)}), "value"),
}


def same(first, second):
    (ours, structure), (theirs, other) = map(pytree.tree_flatten, (first, second))
    assert structure == other
    for one, two in zip(ours, theirs):
        torch.testing.assert_close(one, two, rtol=0, atol=0, equal_nan=True)
        assert one.requires_grad == two.requires_grad


@pytest.mark.parametrize("with_gradient", [False, True])
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_a_repeat_is_the_same_call(name, with_gradient):
    build, draw, field = CALLS[name]
    layer, kept = build(), []
    for _ in range(6):
        (first, named), found = draw(), []
        with mock.patch.object(Arguments, "read", autospec=True, side_effect=Arguments.read) as read:
            result = layer(first.requires_grad_(with_gradient), **named)
        for own in result, build()(first, **named):
            output = getattr(own, field)
            seed = torch.linspace(-1, 2, output.numel()).view(output.shape).to(output.dtype)
            found.append((own, output, *(torch.autograd.grad(output, first, seed) if with_gradient else ())))
        same(*found)
        kept.append((result, pytree.tree_map(torch.clone, result)))
    assert not read.called
    for result, before in kept:  # no later call has written into it
        same(result.detach(), before.detach())


def test_a_repeated_backward_pass_is_one_launch():
    layer = tc.EntropicOT(0.3)
    for _ in range(6):
        plan = layer(torch.rand(3, 2, 5, 6, requires_grad=True)).plan
        with mock.patch.object(Pullback, "run", autospec=True, side_effect=Pullback.run) as run:
            plan.backward(torch.rand_like(plan))
    assert not run.called


def warm(layer, *given):
    for _ in range(4):
        layer(*given)
    return layer


def test_a_repeat_still_checks_the_values():
    layer, cost = warm(tc.EntropicOT(0.3), torch.rand(3, 4, 4)), torch.rand(3, 4, 4)
    cost[1, 0, 0] = math.nan
    for _ in range(4):
        with pytest.warns(tc.ConvergenceWarning, match="instance 1, cost has a NaN"):
            assert layer(cost).status.tolist() == [0, 4, 0]


def test_weights_that_were_one_tensor_may_be_two():
    cost, a = torch.rand(4, 4), torch.tensor([1.0, 2.0, 3.0, 4.0])
    for layer in warm(tc.EntropicOT(0.3), cost, a, a), warm(tc.EntropicOT(0.3), cost, a, a[:]):
        same(layer(cost, a, a.flip(0)), tc.EntropicOT(0.3)(cost, a, a.flip(0)))


@pytest.mark.slow
def test_every_change_of_an_option_counts():
    cost = torch.rand(4, 4)
    layer = warm(tc.EntropicOT(0.3), cost)
    twin = copy.copy(layer)
    twin.reg = 0.5
    same(twin(cost), tc.EntropicOT(0.5)(cost)), same(layer(cost), tc.EntropicOT(0.3)(cost))
    with tc.ToleranceRule(0.1, 0.1).applied(layer):
        assert warm(layer, cost)(cost).tol == 0.1
    for own in layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        same(own(cost), tc.EntropicOT(0.3)(cost))
    layer.reg = torch.tensor(0.25, dtype=torch.float64)
    warm(layer, cost).reg.mul_(2)
    same(layer(cost), tc.EntropicOT(0.5)(cost))
    game = warm(tc.ZeroSumGame(0.3), cost)
    game.temperature = 0.1
    same(game(cost), tc.ZeroSumGame(0.1)(cost))


def test_a_repeat_is_monitored_checkpointed_and_twice_differentiable():
    layer, found = tc.EntropicOT(0.3), []
    cost = torch.rand(2, 3, 4, 4, dtype=torch.float64, requires_grad=True)
    with tc.Monitor(layer) as monitor:
        for _ in range(5):
            loss = checkpoint(lambda own: layer(own).plan.square().sum(), cost, use_reentrant=False)
            (slope,) = torch.autograd.grad(loss, cost, create_graph=True)
            found.append(torch.autograd.grad(slope.square().sum(), cost))
    same(found[0], found[-1])
    assert monitor.summary()["layer"].count == 30
