"""Parts of a product that are alike, handled as further instances of one region."""

import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.batch import expand, take
from .base import Face, Region, Response


class Folding(NamedTuple):
    """Between parts that stand side by side in a row, and a row for each, padded to the widest."""

    copies: int
    width: int
    slots: Tensor | None
    """`(1, entries)`: the places that are no padding, unless all are."""

    @classmethod
    def of(cls, sizes: list[int], device: torch.device) -> "Folding":
        width = max(sizes)
        slots = [k * width + j for k, size in enumerate(sizes) for j in range(size)]
        return cls(len(sizes), width, None if min(sizes) == width else torch.tensor([slots], device=device))

    def fold(self, joined: Tensor, filling: float = 0.0) -> Tensor:
        if self.slots is not None:
            padded = joined.new_full((*joined.shape[:-1], self.copies * self.width), filling)
            joined = padded.index_copy(-1, self.slots[0], joined)
        return joined.unflatten(-1, (self.copies, self.width)).movedim(-2, 1).flatten(0, 1)

    def unfold(self, folded: Tensor) -> Tensor:
        joined = folded.unflatten(0, (-1, self.copies)).movedim(1, -2).flatten(-2)
        return joined if self.slots is None else joined.index_select(-1, self.slots[0])

    def stack(self, parts: list[Tensor], size: int) -> Tensor:
        """From a tensor for each part, with a row for each of `size` instances or one for all."""
        width, rows = max(part.shape[1] for part in parts), max(map(len, parts))
        padded = [expand(pad(part, (0, width - part.shape[1])), rows) for part in parts]
        return expand(torch.stack(padded, 1), size).flatten(0, 1)


class FoldedFace(NamedTuple):
    face: Face
    folding: Folding

    def apply(self, rows: Tensor) -> Tensor:
        return self.folding.unfold(self.face.apply(self.folding.fold(rows)))


@dataclass(init=False)
class GroupRegion(Region):
    inner: Region
    """With a row for each part of each instance. It keeps padding at zero."""
    folding: Folding
    interior: Tensor
    inset: Tensor
    pinned: Tensor | None
    entropic: bool

    def __init__(self, inner: Region, folding: Folding) -> None:
        self.inner, self.folding, self.entropic = inner, folding, inner.entropic
        self.interior = folding.unfold(inner.interior)
        self.inset = folding.unfold(inner.inset.expand_as(inner.interior))
        pinned = None if (fixed := inner.fixed()) is None else folding.unfold(fixed)
        self.pinned = pinned if pinned is not None and bool(pinned.any()) else None

    def take_instances(self, index: Tensor) -> Self:
        copies, part = self.folding.copies, copy.copy(self)
        rows = index[:, None] * copies + torch.arange(copies, device=index.device)
        part.inner = take(self.inner, rows.flatten())
        part.interior, part.inset, part.pinned = take((self.interior, self.inset, self.pinned), index)
        return part

    def feasible(self, point: Tensor) -> Tensor:
        return self.folding.unfold(self.inner.feasible(self._fold(point)))

    def respond(self, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        folded = self._fold(origin), self._fold(slope), self._fold(metric, 1.0)
        return self._response(self.inner.respond(*folded))

    def admitted(self, metric: Tensor) -> Tensor:
        return self.folding.unfold(self.inner.admitted(self._fold(metric)))

    def regularised_response(self, slope: Tensor, alpha: Tensor) -> Response:
        return self._response(self.inner.regularised_response(self._fold(slope), self._each(alpha)))

    def minimum(self, slope: Tensor, error: Tensor, alpha: Tensor | None) -> Tensor:
        each = None if alpha is None else self._each(alpha)
        return self._total(self.inner.minimum(self._fold(slope), self._fold(error), each))

    def penalty(self, x: Tensor) -> Tensor:
        return self._total(self.inner.penalty(self._fold(x)))

    def regulariser(self, x: Tensor) -> Tensor:
        return self._total(self.inner.regulariser(self._fold(x)))

    def regulariser_size(self, x: Tensor) -> Tensor:
        return self._total(self.inner.regulariser_size(self._fold(x)))

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return self._total(self.inner.divergence(self._fold(x), self._fold(y)))

    def magnitudes(self, x: Tensor) -> Tensor:
        return self.folding.unfold(self.inner.magnitudes(self._fold(x)))

    def centre(self) -> Tensor:
        return self.folding.unfold(self.inner.centre())

    def clearance(self, x: Tensor) -> Tensor:
        return self.folding.unfold(self.inner.clearance(self._fold(x)))

    def repair_cost(self, x: Tensor, slope: Tensor) -> Tensor | float:
        cost = self.inner.repair_cost(self._fold(x), self._fold(slope))
        return self._total(cost) if isinstance(cost, Tensor) else cost

    def fixed(self) -> Tensor | None:
        return self.pinned

    def without_masks(self, slope: Tensor) -> Self:
        return type(self)(self.inner.without_masks(self._fold(slope)), self.folding)

    def _fold(self, joined: Tensor, filling: float = 0.0) -> Tensor:
        return self.folding.fold(expand(joined, len(self.interior)), filling)

    def _each(self, alpha: Tensor) -> Tensor:
        return alpha.expand(len(self.interior), self.folding.copies).reshape(-1, 1)

    def _total(self, values: Tensor) -> Tensor:
        return values.reshape(-1, self.folding.copies).sum(1)

    def _response(self, response: Response) -> Response:
        return Response(self.folding.unfold(response.point), FoldedFace(response.face, self.folding))
