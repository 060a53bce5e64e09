"""Any domain, through its public methods alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...._core.numerics import INF, length
from ...._ops.autograd import recording, savable
from ....domains import Domain
from ....domains.base import _column
from ..evaluation.derivatives import products
from ..evaluation.rows import Rows
from .base import Region, Response, precision, scattered


class AutogradFace:
    """The Jacobian of `respond` at `slope`. Its graph is built on first use, since most go unused."""

    def __init__(self, respond: Callable[[Tensor], Tensor], slope: Tensor) -> None:
        self.respond, self.slope = respond, slope

    def apply(self, rows: Tensor) -> Tensor:
        return -products(*self._graph, rows)

    @cached_property
    def _graph(self) -> tuple[Tensor, Tensor]:
        with recording():
            leaf = self.slope.clone().requires_grad_()
            return self.respond(leaf), leaf


@dataclass(init=False)
class GeneralRegion(Region):
    domain: Domain
    rows: Rows
    radius: Tensor
    interior: Tensor
    inset: Tensor
    entropic: bool

    def __init__(self, domain: Domain, rows: Rows) -> None:
        self.domain, self.rows, self.entropic = domain, rows, domain.entropic
        device, size = rows.index.device, domain.size
        origin = torch.zeros(len(rows.index), size, dtype=torch.float64, device=device)
        self.radius = rows.flatten(_column(domain.radius, origin)).detach()[:, 0]
        centre, reach = self.feasible(origin), self.radius.clamp(max=1.0)[:, None]
        if (given := domain.interior_point()) is not None:
            centre = given.to(device, torch.float64).expand(*rows.batch, size).reshape(-1, size)
        direction = scattered(size, device) - 0.4
        ahead, behind = (
            self.feasible(centre + t * reach * direction / direction.norm()) for t in (0.9, -0.3)
        )
        self.interior = 0.4 * centre + 0.35 * ahead + 0.25 * behind
        self.inset = (precision(size) * (1 + length(self.interior)[:, None] / (reach + 1e-300))).clamp(
            max=0.5
        )

    def feasible(self, point: Tensor) -> Tensor:
        return self._ask(self.domain.project, point, point.new_zeros(len(point), 1))

    def respond(self, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        def project(own: Tensor) -> Tensor:
            step = 1 / metric[:, :1]
            return self._ask(self.domain.project, origin - own * step, step)

        return Response(project(slope), AutogradFace(project, slope))

    def admitted(self, metric: Tensor) -> Tensor:
        return metric.amax(-1, keepdim=True).expand_as(metric)

    def regularised_response(self, slope: Tensor, alpha: Tensor) -> Response:
        def minimiser(own: Tensor) -> Tensor:
            return self._ask(self.domain.regularised_minimiser, own, savable(alpha))

        return Response(minimiser(slope), AutogradFace(minimiser, slope))

    def minimum(self, slope: Tensor, error: Tensor, alpha: Tensor | None) -> Tensor:
        domain, slack = self.domain, precision(self.domain.size)
        if alpha is None:
            least = self._ask(domain.minimum, slope)
            return least - self.radius * length(error) - slack * least.detach().abs()
        least = self._ask(domain.regularised_minimum, slope, alpha)
        with torch.no_grad():
            y = self.regularised_response(slope, alpha).point
            # An error in the slope moves the minimiser by at most `error / alpha`.
            reach = torch.where(self.radius < INF, self.radius, length(y) + length(error) / alpha[:, 0])
            scale = least.abs() + alpha[:, 0] * (reach * length(y) + self.regulariser_size(y))
            allowance = reach * length(error) + slack * scale
        if self.entropic or type(domain).penalty is not Domain.penalty:
            return least - allowance
        # The minimum over all of space owes nothing to the radius of a roomy domain.
        steepest = length(slope) + 2 * length(error)
        return torch.maximum(least - allowance, -steepest * (steepest / alpha[:, 0]) / 2)

    def penalty(self, x: Tensor) -> Tensor:
        return self._ask(self.domain.penalty, x)

    def regulariser(self, x: Tensor) -> Tensor:
        return self._ask(self.domain.regulariser, x)

    def regulariser_size(self, x: Tensor) -> Tensor:
        return length(x).square() + (4 * self.domain.largest_regulariser() if self.entropic else 0.0)

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return self._ask(self.domain.divergence, x, y)

    def magnitudes(self, x: Tensor) -> Tensor:
        """A projection mixes the coordinates, so each is rounded in proportion to the whole."""
        return (length(x) + length(self.interior))[:, None].expand_as(x)

    def _ask(self, method: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        return self.rows.apply(method, *arguments) if self.domain.batch_shape else method(*arguments)
