"""The stored cost of two clouds as one operation, for a GPU. Its error is relative to each entry."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._core.numerics import LARGEST_AMOUNT
from .._core.records import Matrix, Tensors, ranks, read
from .._kernels.scaling import Cloud
from .._ops.operation import Field, Layout, Operation
from .metrics import squared_differences


class StaticOptions(NamedTuple):
    is_root: bool


class Points(NamedTuple):
    x: Matrix
    y: Matrix


class Distances(NamedTuple):
    cost: Tensor


class FindDistances(Operation[Points, Distances]):
    static_type, inputs_type, differentiable = StaticOptions, Points, Distances._fields
    ranks, can_forgo_waiting = ranks(Points), True

    def layout(self, inputs: Points) -> Layout:
        return {"cost": Field(torch.float64, (inputs.x.shape[1], inputs.y.shape[1]))}

    def read_outputs(self, tensors: Tensors) -> Distances:
        return read(Distances, tensors)

    def is_twice_differentiable(self, inputs: Points) -> bool:
        return True

    def run(self, inputs: Points) -> Distances:
        kernels, is_root = self._kernels(inputs), self.static.is_root
        if kernels is not None and (cost := kernels.distances(Cloud(*inputs, is_root))) is not None:
            return Distances(cost)
        usable = [own.detach().abs().amax(-1, keepdim=True).double() < LARGEST_AMOUNT**0.5 for own in inputs]
        cost = squared_differences(
            *(torch.where(keeps, own.double(), 0.0) for keeps, own in zip(usable, inputs))
        )
        if is_root:
            cost = torch.where(cost > 0, torch.where(cost > 0, cost, 1.0).sqrt(), 0.0)
        return Distances(torch.where(usable[0] & usable[1].mT, cost, torch.nan))

    def pullback(
        self, inputs: Points, outputs: Distances, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        kernels, cloud = self._kernels(inputs), Cloud(*inputs, self.static.is_root)
        if kernels is None or (found := kernels.pull_back_distances(cloud, cotangents["cost"])) is None:
            return super().pullback(inputs, outputs, cotangents, wanted)
        return dict(zip(Points._fields, found))

    def _kernels(self, inputs: Points) -> _kernels.Kernels | None:
        """Autograd cannot follow them."""
        return None if torch.is_grad_enabled() else _kernels.load(self.settings.backend, inputs.x.device)
