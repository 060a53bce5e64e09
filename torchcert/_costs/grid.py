"""The squared Euclidean cost on a regular grid, which splits into one small problem per axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.numerics import UNIT, is_masked, roundoff
from .base import FLOOR, Cost, Gibbs
from .dense import DenseCost, DenseGibbs


def coordinates(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """The grid's points in row-major order; each axis spans [0, 1]."""
    axes = torch.meshgrid(*(_axis(length, device) for length in shape), indexing="ij")
    return torch.stack(axes, -1).flatten(0, -2)


def grid_error(shape: tuple[int, ...]) -> float:
    return 4 * roundoff(len(shape)) * len(shape)


@dataclass
class GridCost(Cost):
    shape: tuple[int, ...]
    error: Tensor

    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> "GridGibbs":
        size, factors = len(logits), []
        live = logits.detach().masked_fill(is_masked(logits), 0.0)
        largest = live.abs().amax(-1) + len(self.shape) / reg.detach()[:, 0] - FLOOR[torch.float64]
        for length in reversed(self.shape):
            lines = logits.reshape(-1, length)
            factor = self.axis(length).gibbs(lines, reg.repeat_interleave(len(lines) // size, 0), dtype)
            logits = _rotate(factor.log_norm, size)
            factors.append(
                tuple(t.unflatten(0, (size, -1)) for t in (factor.kernel, factor.top, factor.sums))
            )
        return GridGibbs(self, tuple(factors), logits, 16 * UNIT * len(self.shape) * largest)

    def apply(self, vector: Tensor) -> Tensor:
        image = vector.reshape(-1, *self.shape)
        product = torch.zeros_like(image)
        for axis, length in enumerate(self.shape, 1):
            marginal = image.movedim(axis, 1).reshape(len(image), length, -1).sum(-1)
            spread = [length if other == axis else 1 for other in range(1, image.dim())]
            product = product + self.axis(length).apply(marginal).view(-1, *spread)
        return product.flatten(1)

    def row_minima(self, potential: Tensor) -> Tensor:
        for length in reversed(self.shape):
            potential = -_rotate(self.axis(length).row_minima(potential.reshape(-1, length)), len(potential))
        return -potential

    def entries(self) -> Tensor:
        points = coordinates(self.shape, self.error.device)
        return (points[:, None] - points).square().sum(-1)[None]

    def transposed(self) -> "GridCost":
        return self

    def axis(self, length: int) -> DenseCost:
        points = _axis(length, self.error.device)
        return DenseCost((points[:, None] - points).square()[None], self.error)


@dataclass
class GridGibbs(Gibbs):
    """A chain of conditional kernels, one per axis, each with a row-stochastic matrix per grid line."""

    cost: GridCost
    factors: tuple[tuple[Tensor, ...], ...]
    log_norm: Tensor
    chain_error: Tensor

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        moments = [vector] + [torch.zeros_like(vector)] * power
        for factor in self._factors():
            lines = [moment.reshape(len(factor.kernel), -1) for moment in moments]
            moments = [_rotate(_binomial(factor.right, lines, p), len(vector)) for p in range(power + 1)]
        return moments[power]

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        size = len(vector)
        moments = [vector] + [torch.zeros_like(vector)] * power
        for factor in reversed(self._factors()):
            length = factor.kernel.shape[-1]
            lines = [moment.reshape(size, length, -1).mT.reshape(-1, length) for moment in moments]
            moments = [_binomial(factor.left, lines, p).reshape(size, -1) for p in range(power + 1)]
        return moments[power]

    def exponent_error(self) -> Tensor:
        return self.chain_error[:, None]

    def _factors(self) -> list[DenseGibbs]:
        return [
            DenseGibbs(self.cost.axis(parts[0].shape[-1]).matrix, *(part.flatten(0, 1) for part in parts))
            for parts in self.factors
        ]


def _axis(length: int, device: torch.device) -> Tensor:
    return torch.arange(length, dtype=torch.float64, device=device) / max(length - 1, 1)


def _rotate(lines: Tensor, size: int) -> Tensor:
    """Bring the axis just handled to the front, so that the next one is last."""
    return lines.view(size, -1, lines.shape[-1]).mT.reshape(size, -1)


def _binomial(product: Callable[[Tensor, int], Tensor], moments: list[Tensor], power: int) -> Tensor:
    """One axis's step in the moments of a sum of costs."""
    terms = [math.comb(power, own) * product(moments[power - own], own) for own in range(power + 1)]
    return sum(terms[1:], terms[0])
