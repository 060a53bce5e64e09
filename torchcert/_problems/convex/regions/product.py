"""Products of regions."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...._core.batch import expand
from .base import Face, Region, Response


class BlockFace(NamedTuple):
    faces: tuple[Face, ...]
    product: "ProductRegion"

    def apply(self, rows: Tensor) -> Tensor:
        parts = self.product._parts(rows)
        return self.product._joined([face.apply(part) for face, (_, part) in zip(self.faces, parts)])


@dataclass(init=False)
class ProductRegion(Region):
    regions: tuple[Region, ...]
    order: Tensor | None
    """`(1, n)`: the coordinates as the regions list them, unless that is as they come."""
    interior: Tensor
    inset: Tensor
    entropic: bool

    def __init__(self, regions: tuple[Region, ...], order: Tensor | None) -> None:
        self.regions, self.order, self.entropic = regions, order, any(region.entropic for region in regions)
        self.interior = self._joined([region.interior for region in regions])
        self.inset = self._joined([region.inset * torch.ones_like(region.interior) for region in regions])

    def feasible(self, point: Tensor) -> Tensor:
        return self._joined([region.feasible(part) for region, part in self._parts(point)])

    def respond(self, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        whole = torch.broadcast_tensors(origin, slope, metric)
        return self._response([region.respond(*parts) for region, *parts in self._parts(*whole)])

    def admitted(self, metric: Tensor) -> Tensor:
        return self._joined([region.admitted(part) for region, part in self._parts(metric)])

    def regularised_response(self, slope: Tensor, alpha: Tensor) -> Response:
        return self._response(
            [region.regularised_response(part, alpha) for region, part in self._parts(slope)]
        )

    def minimum(self, slope: Tensor, error: Tensor, alpha: Tensor | None) -> Tensor:
        return _total([region.minimum(s, e, alpha) for region, s, e in self._parts(slope, error)])

    def penalty(self, x: Tensor) -> Tensor:
        return _total([region.penalty(part) for region, part in self._parts(x)])

    def regulariser(self, x: Tensor) -> Tensor:
        return _total([region.regulariser(part) for region, part in self._parts(x)])

    def regulariser_size(self, x: Tensor) -> Tensor:
        return _total([region.regulariser_size(part) for region, part in self._parts(x)])

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return _total([region.divergence(u, v) for region, u, v in self._parts(x, y)])

    def magnitudes(self, x: Tensor) -> Tensor:
        return self._joined([region.magnitudes(part) for region, part in self._parts(x)])

    def clearance(self, x: Tensor) -> Tensor:
        return self._joined([region.clearance(part) for region, part in self._parts(x)])

    def holding(self, x: Tensor) -> Self:
        held = copy.copy(self)
        held.regions = tuple(region.holding(part) for region, part in self._parts(x))
        return held

    def backward_error(self) -> Tensor | float:
        return sum(region.backward_error() for region in self.regions)

    def repair_cost(self, x: Tensor, slope: Tensor) -> Tensor | float:
        return sum(region.repair_cost(part, own) for region, part, own in self._parts(x, slope))

    def fixed(self) -> Tensor | None:
        masks = [region.fixed() for region in self.regions]
        if all(mask is None for mask in masks):
            return None
        free = (torch.zeros_like(region.interior, dtype=torch.bool) for region in self.regions)
        return self._joined([none if mask is None else mask for mask, none in zip(masks, free)])

    def without_masks(self, slope: Tensor) -> Self:
        return type(self)(
            tuple(region.without_masks(part) for region, part in self._parts(slope)), self.order
        )

    def _parts(self, *tensors: Tensor) -> Iterator[tuple[Any, ...]]:
        sizes = [region.interior.shape[-1] for region in self.regions]
        listed = tensors if self.order is None else (own.index_select(-1, self.order[0]) for own in tensors)
        return zip(self.regions, *(tensor.split(sizes, -1) for tensor in listed))

    def _joined(self, parts: list[Tensor]) -> Tensor:
        listed = concatenated(parts)
        return listed if self.order is None else listed.index_copy(-1, self.order[0], listed)

    def _response(self, responses: list[Response]) -> Response:
        points, faces = zip(*responses)
        return Response(self._joined(list(points)), BlockFace(faces, self))


def concatenated(parts: list[Tensor]) -> Tensor:
    size = max(map(len, parts))
    return torch.cat([expand(part, size) for part in parts], -1)


def _total(values: list[Tensor]) -> Tensor:
    return sum(values[1:], values[0])
