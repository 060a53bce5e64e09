"""The term `alpha w`, in its three kinds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .regions import Region, Response


@dataclass
class Regulariser:
    """`w` is `|x|^2 / 2`."""

    alpha: Tensor
    """`(batch, 1)`"""

    def value(self, region: Region, x: Tensor) -> Tensor | float:
        return self.alpha[:, 0] * region.regulariser(x)

    def size(self, region: Region, x: Tensor) -> Tensor | float:
        return self.alpha[:, 0] * region.regulariser_size(x)

    def minimum(self, region: Region, slope: Tensor, error: Tensor) -> Tensor:
        return region.minimum(slope, error, self.alpha)

    def metric(self, region: Region, majorant: Tensor) -> Tensor:
        """The proximal term of `respond`, given a diagonal that is at least the Hessian."""
        return region.admitted(majorant)

    def respond(self, region: Region, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        """`argmin <slope, y> + h(y) + alpha w(y) + sum metric (y - origin)^2 / 2`."""
        return region.respond(origin, torch.addcmul(slope, self.alpha, origin), metric + self.alpha)


class Unregularised(Regulariser):
    def value(self, region: Region, x: Tensor) -> Tensor | float:
        return 0.0

    def size(self, region: Region, x: Tensor) -> Tensor | float:
        return 0.0

    def minimum(self, region: Region, slope: Tensor, error: Tensor) -> Tensor:
        return region.minimum(slope, error, None)

    def respond(self, region: Region, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        return region.respond(origin, slope, metric)


class Entropy(Regulariser):
    """Its own response is smooth and has a closed form, so it takes no proximal term."""

    def metric(self, region: Region, majorant: Tensor) -> Tensor:
        return torch.zeros_like(majorant)

    def respond(self, region: Region, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        return region.regularised_response(slope, self.alpha)
