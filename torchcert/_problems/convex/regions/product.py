"""Products of regions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .base import Face, Region, Response


class BlockFace(NamedTuple):
    faces: tuple[Face, ...]
    sizes: list[int]

    def apply(self, rows: Tensor) -> Tensor:
        return torch.cat([face.apply(part) for face, part in zip(self.faces, rows.split(self.sizes, -1))], -1)


@dataclass(init=False)
class ProductRegion(Region):
    regions: tuple[Region, ...]
    interior: Tensor
    inset: Tensor
    entropic: bool

    def __init__(self, regions: tuple[Region, ...]) -> None:
        self.regions, self.entropic = regions, any(region.entropic for region in regions)
        self.interior = concatenated([region.interior for region in regions])
        self.inset = concatenated([region.inset * torch.ones_like(region.interior) for region in regions])

    def feasible(self, point: Tensor) -> Tensor:
        return concatenated([region.feasible(part) for region, part in self._parts(point)])

    def respond(self, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        whole = torch.broadcast_tensors(origin, slope, metric)
        return self._response([region.respond(*parts) for region, *parts in self._parts(*whole)])

    def admitted(self, metric: Tensor) -> Tensor:
        return concatenated([region.admitted(part) for region, part in self._parts(metric)])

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
        return concatenated([region.magnitudes(part) for region, part in self._parts(x)])

    def clearance(self, x: Tensor) -> Tensor:
        return concatenated([region.clearance(part) for region, part in self._parts(x)])

    def repair_cost(self, x: Tensor, slope: Tensor) -> Tensor | float:
        return sum(region.repair_cost(part, own) for region, part, own in self._parts(x, slope))

    def fixed(self) -> Tensor | None:
        masks = [region.fixed() for region in self.regions]
        if all(mask is None for mask in masks):
            return None
        free = (torch.zeros_like(region.interior, dtype=torch.bool) for region in self.regions)
        return concatenated([none if mask is None else mask for mask, none in zip(masks, free)])

    def without_masks(self, slope: Tensor) -> Self:
        return type(self)(tuple(region.without_masks(part) for region, part in self._parts(slope)))

    def _sizes(self) -> list[int]:
        return [region.interior.shape[-1] for region in self.regions]

    def _parts(self, *tensors: Tensor) -> Iterator[tuple[Any, ...]]:
        return zip(self.regions, *(tensor.split(self._sizes(), -1) for tensor in tensors))

    def _response(self, responses: list[Response]) -> Response:
        points, faces = zip(*responses)
        return Response(concatenated(list(points)), BlockFace(faces, self._sizes()))


def concatenated(parts: list[Tensor]) -> Tensor:
    size = max(map(len, parts))
    return torch.cat([part.expand(size, -1) for part in parts], -1)


def _total(values: list[Tensor]) -> Tensor:
    return sum(values[1:], values[0])
