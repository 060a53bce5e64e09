"""Products of domains."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .base import Domain, _current, _largest


class Product(Domain):
    """One point from each of several domains, flattened and concatenated.

    The domains' penalties and regularisers add up.

    Args:
        *domains: The parts, in order.

    Example:
        >>> import torch, torchcert as tc
        >>> both = tc.Product(tc.Simplex(2), tc.Box(0, 1, n=1))
        >>> both.split(tc.ConvexLayer(lambda x: (x - 2).square().sum(-1), both)().x)
        (tensor([0.5000, 0.5000]), tensor([1.]))
    """

    def __init__(self, *domains: Domain) -> None:
        if not domains or not all(isinstance(domain, Domain) for domain in domains):
            raise TypeError("Product takes one or more domains, such as Product(Simplex(3), Ball(2)).")
        self.domains, self.shape = domains, (sum(domain.size for domain in domains),)
        self.radius = math.hypot(*(_largest(domain.radius) for domain in domains))
        self.entropic = any(domain.entropic for domain in domains)
        self.batch_shape = tuple(torch.broadcast_shapes(*(domain.batch_shape for domain in domains)))

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        """Each domain's part of `x`, in its own shape."""
        return tuple(part.unflatten(-1, domain.shape) for domain, part in self._parts(x))

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        return torch.cat([domain.project(part, step) for domain, part in self._parts(point)], -1)

    def minimum(self, slope: Tensor) -> Tensor:
        return _add(domain.minimum(part) for domain, part in self._parts(slope))

    def penalty(self, x: Tensor) -> Tensor:
        return _add(domain.penalty(part) for domain, part in self._parts(x))

    def regulariser(self, x: Tensor) -> Tensor:
        return _add(domain.regulariser(part) for domain, part in self._parts(x))

    def largest_regulariser(self) -> float:
        return sum(domain.largest_regulariser() for domain in self.domains)

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return _add(domain.divergence(u, v) for (domain, u), (_, v) in zip(self._parts(x), self._parts(y)))

    def regularised_minimiser(self, slope: Tensor, alpha: Tensor) -> Tensor:
        return torch.cat(
            [domain.regularised_minimiser(part, alpha) for domain, part in self._parts(slope)], -1
        )

    def regularised_minimum(self, slope: Tensor, alpha: Tensor) -> Tensor:
        return _add(domain.regularised_minimum(part, alpha) for domain, part in self._parts(slope))

    def _rebuilt(self) -> Domain:
        return Product(*map(_current, self.domains))

    def _parts(self, x: Tensor) -> Iterable[tuple[Domain, Tensor]]:
        return zip(self.domains, x.split([domain.size for domain in self.domains], -1))


def _add(values: Iterable[Tensor]) -> Tensor:
    return torch.stack(list(values)).sum(0)
