"""The certifier for a user's objective: its value from above, and a cutting plane from below."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._solve.batch import Tensors, where
from ..._solve.numerics import INF, UNIT, dot, roundoff
from ...status import Status
from .objective import Cut, Objective


@dataclass
class Composite:
    """`f + h + alpha w`."""

    objective: Objective
    alpha: Tensor
    """`(batch, 1)`"""
    unregularised: bool

    def value(self, cut: Cut) -> Tensor:
        value = cut.value + self.objective.ask("penalty", cut.point)
        return (
            value
            if self.unregularised
            else value + self.alpha[:, 0] * self.objective.ask("regulariser", cut.point)
        )

    def model_minimum(self, plane: Tensor) -> Tensor:
        """The least value of the problem with `f` replaced by `plane`."""
        if self.unregularised:
            return plane[:, -1] + self.objective.ask("minimum", plane[:, :-1])
        return plane[:, -1] + self.objective.ask("regularised_minimum", plane[:, :-1], self.alpha)

    def magnitude(self, cut: Cut) -> Tensor:
        """The size of the numbers that go into a cut and its minimum, which sets the rounding allowance."""
        domain = self.objective.domain
        size = (
            cut.value.abs()
            + 2 * domain.radius * cut.slope.norm(dim=-1)
            + self.objective.ask("penalty", cut.point)
        )
        return (size + 4 * self.alpha[:, 0] * (domain.largest_regulariser() + domain.radius**2)).detach()

    def noise(self, magnitude: Tensor) -> Tensor:
        return 8 * roundoff(self.objective.domain.size) * magnitude + 1e-290

    def feasible(self, point: Tensor) -> Tensor:
        return self.objective.ask("project", point, torch.zeros_like(self.alpha))


def certify_cuts(
    problem: Composite, cut: Cut, plane: Tensor, depth: Tensor, magnitude: Tensor, bent: Tensor
) -> Tensors:
    """Bounds from the `cut` at a feasible point and from `plane`, an average of `depth` earlier cuts.

    `magnitude` is the largest that any cut has had, and `bent` marks where cuts have contradicted convexity.
    """
    magnitude = torch.maximum(magnitude, problem.magnitude(cut))
    noise, value, own = problem.noise(magnitude), problem.value(cut), cut.plane()
    alone = problem.model_minimum(own) - noise
    drift = 8 * UNIT * depth * magnitude
    together = problem.model_minimum(plane) - noise - drift
    averaged = together > alone
    lower, upper = torch.where(averaged, together, alone), value + noise
    bent = (
        bent
        | (plane[:, -1] + dot(plane[:, :-1], cut.point) > cut.value + 2 * noise + drift)
        | (lower > upper)
    )
    refused = bent | ~(value.isfinite() & cut.slope.isfinite().all(-1))
    return {
        "x": cut.point,
        "value": value,
        "lower": lower.masked_fill(refused, -INF),
        "upper": upper.masked_fill(refused, INF),
        "allowance": 2 * noise,
        "slope": where(averaged, plane, own)[:, :-1],
        "verdict": Status.INVALID_INPUT * refused,
    }
