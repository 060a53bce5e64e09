"""Training steps on the simulated device, for the tests and the benchmark."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import torchcert as tc

from ..soundness import trees
from .device import DEVICE, simulated_device


class Step(NamedTuple):
    build: Callable
    """From the common options to a layer."""
    draw: Callable
    """Its first tensor gets the gradient, and the others are masks."""
    field: str
    call: Callable = lambda layer, *given: layer(*given)

    def run(self, layer, given, slope=None):
        """The result, and the gradient of a loss with this `slope`, which defaults to the output."""
        leaf = given[0].detach().requires_grad_()
        output = getattr(result := self.call(layer, leaf, *given[1:]), self.field)
        return result, torch.autograd.grad(output, leaf, output.detach() if slope is None else slope)[0]

    def usage(self, **options):
        """Of a step after the first, in which the kernels test themselves. It needs `simulated_device`."""
        layer, given = self.build(**options), on_device(self.draw())
        self.run(layer, given)
        with simulated_device() as usage:
            result, _ = self.run(layer, given)
        assert result.converged.all()
        return usage


def on_device(tensors):
    return [own.to(DEVICE) for own in tensors]


def uniform(*shape):
    return lambda: [torch.rand(shape)]


def normal(*shape):
    return lambda: [torch.randn(shape)]


def _forbidding(size, n):
    forbidden = (torch.rand(size, n, n) < 0.3) & ~torch.eye(n, dtype=torch.bool)
    return [torch.rand(size, n, n).masked_fill(forbidden, torch.inf)]


def _padded(size, n, m):
    return [torch.rand(size, n, m), *(torch.arange(k) < torch.randint(k // 2, k, (size, 1)) for k in (n, m))]


def _with_masks(layer, matrix, rows, columns):
    return layer(matrix, row_mask=rows, col_mask=columns)


def _between_clouds(layer, points):
    return layer(points[0], points[1])


def _in_a_polytope(layer, q):
    """The rows are made on the device, from what does not depend on `q`."""
    eye = torch.eye(q.shape[1], device=q.device)
    return layer(eye, q, eye.cumsum(0), eye[0] + 0.5, lo=-1.0)


def _poker(**options):
    return tc.ExtensiveGame(_POKER, 0.3, **options)


def divergence(points, spread=1.0):
    """The clouds differ by the `spread`."""
    return Step(
        partial(tc.SinkhornDivergence, 0.05),
        lambda: [torch.rand(points, 3) * (1 - spread) + spread * torch.rand(2, points, 3)],
        "value",
        _between_clouds,
    )


_POKER = tc.GameTree(trees.poker())
_transport = partial(tc.EntropicOT, 0.05)

SMALL = {
    "transport": Step(_transport, uniform(4, 32, 40), "plan"),
    "4 x 4 mixing matrices": Step(partial(tc.EntropicOT, 1.0), normal(130, 4, 4), "plan"),
    "forbidden pairs": Step(_transport, partial(_forbidding, 4, 32), "plan"),
    "padded transport": Step(_transport, partial(_padded, 4, 32, 40), "plan", _with_masks),
    "a transport cost": Step(_transport, uniform(4, 32, 40), "transport_cost"),
    "unbalanced": Step(partial(_transport, unbalanced=1.0), uniform(4, 32, 40), "plan"),
    "partial": Step(partial(_transport, mass=0.7), uniform(4, 32, 60), "plan"),
    "quantal response": Step(partial(tc.ZeroSumGame, 0.1), normal(8, 10, 12), "row"),
    "one temperature": Step(partial(tc.ZeroSumGame, (0.0, 0.1)), normal(8, 10, 12), "col"),
    "Nash": Step(tc.ZeroSumGame, normal(8, 10, 12), "row"),
    "assignment": Step(tc.Assignment, partial(_padded, 4, 50, 16), "value", _with_masks),
}
LARGE = {"one large matrix": Step(_transport, uniform(260, 300), "plan")}
OTHERS = {
    "market": Step(partial(tc.FisherMarket, 0.05), uniform(4, 20, 30), "allocation"),
    "tree with temperatures": Step(_poker, normal(3, len(_POKER.payoffs)), "row_policy"),
    "quadratic program": Step(tc.QuadraticProgram, normal(8, 12), "x", _in_a_polytope),
    "divergence": divergence(150),
    "divergence of close clouds": divergence(40, 1e-3),
}
STEPS = SMALL | LARGE | OTHERS
