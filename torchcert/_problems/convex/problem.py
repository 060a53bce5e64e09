"""A user's objective as the driver sees it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._solve.batch import Tensors, expand, where
from ..._solve.certified import INVALID, chosen_tolerance
from ..._solve.driver import Problem, Search
from ..._solve.numerics import INF, dot, ratio
from ..._solve.operation import recording
from ..._solve.settings import Settings
from .certifier import Composite, certify_cuts
from .objective import Cut, Function, Objective, Variant
from .search import ConvexSearch, Progress

_PROBES = [f"{probe} {field}" for probe in ("centre", "edge") for field in Cut._fields]


def read_composite(inputs: Tensors, variant: Variant) -> Composite:
    with recording():  # so that copies of inference tensors can be saved for the gradient of f
        function = Function(variant, inputs)
    objective = Objective(function, variant.domain, variant.batch, inputs["index"])
    return Composite(objective, inputs["alpha"][:, None], variant.unregularised)


def prepare(inputs: Tensors, variant: Variant) -> tuple[Tensor, Tensors]:
    """Probe `f` at the domain's centre and at its edge, for its scale and its first signs of convexity."""
    size = math.prod(variant.batch)
    given = {name: t if name[1:2] == ":" else expand(t, size) for name, t in inputs.items()}
    alpha, domain = given["alpha"], variant.domain
    given["index"] = torch.arange(size, device=alpha.device)
    with torch.no_grad():
        problem = read_composite(given, variant)
        objective = problem.objective
        centre = objective.cut(problem.feasible(alpha.new_zeros(size, domain.size)))
        ramp = torch.linspace(-1.0, 0.7, domain.size, dtype=alpha.dtype, device=alpha.device)
        downhill = where(centre.slope.norm(dim=-1) > 0, -centre.slope, ramp.expand(size, -1)).nan_to_num(
            0.0, 0.0, 0.0
        )
        edge = objective.cut(
            problem.feasible(
                centre.point + 4 * domain.radius * ratio(downhill, downhill.norm(dim=-1, keepdim=True))
            )
        )
        reachable = edge.value.isfinite() & edge.slope.isfinite().all(-1)
        edge = Cut(*(where(reachable, far, near) for far, near in zip(edge, centre)))
        magnitude = torch.maximum(problem.magnitude(centre), problem.magnitude(edge))
        noise = problem.noise(magnitude)
        span = edge.point - centre.point
        flat = 1e-3 * centre.slope.norm(dim=-1) / max(domain.radius, 1e-300)
        curvature = torch.maximum(ratio(dot(edge.slope - centre.slope, span), dot(span, span)), flat) + 1e-200
        scale = torch.minimum(
            *(problem.value(cut) - problem.model_minimum(cut.plane()) for cut in (centre, edge))
        )
        automatic = (
            1e-7 * scale if variant.unregularised else 1e-6 * alpha * min(domain.largest_regulariser(), 1.0)
        )
        given["bent"] = centre.contradicts(edge, noise)
    given["tol"] = chosen_tolerance(given["tol"], torch.maximum(automatic, 64 * noise))
    given.update(zip(_PROBES, (*centre, *edge)))
    given.update(magnitude=magnitude, curvature=curvature)
    valid = magnitude.isfinite() & (alpha < INF) & (variant.unregularised | (alpha > 0))
    return INVALID * ~valid, given


@dataclass(init=False)
class Convex(Problem[Progress]):
    first_stint = None

    def __init__(self, inputs: Tensors, variant: Variant, settings: Settings) -> None:
        self.settings, self.tol, self.inputs = settings, inputs["tol"], inputs
        self.composite, self.smoothness = read_composite(inputs, variant), variant.smoothness

    def first_attempt(self) -> Progress:
        x, curvature = self.inputs["centre point"], self.inputs["curvature"]
        if "init" in self.inputs:
            x = self.composite.feasible(self.inputs["init"].double().nan_to_num(0.0).clamp(-1e100, 1e100))
        if self.smoothness is not None:
            curvature = torch.full_like(curvature, self.smoothness)
        plane, depth = self.composite.objective.cut(x).plane(), torch.zeros_like(curvature)
        return Progress(x, plane, depth, self.inputs["magnitude"], self.inputs["bent"], curvature, self.tol)

    def search(self, attempt: Progress) -> Search[Progress]:
        return ConvexSearch(self.composite, attempt, self.settings, self.smoothness)

    def certify(self, attempt: Progress) -> Tensors:
        cut = self.composite.objective.cut(attempt.x)
        bent, noise = (
            attempt.bent,
            self.composite.noise(torch.maximum(attempt.magnitude, self.composite.magnitude(cut))),
        )
        for names in (_PROBES[:3], _PROBES[3:]):
            bent = bent | Cut(*(self.inputs[name] for name in names)).contradicts(cut, noise)
        bounds = certify_cuts(self.composite, cut, attempt.plane, attempt.depth, attempt.magnitude, bent)
        return {**bounds, "curvature": attempt.curvature}

    def retry(self, attempt: Progress, certificate: Tensors) -> tuple[Progress, Tensor]:
        """The search stops on the certifier's own word, so it only falls short when rounding stalls it."""
        return attempt, torch.ones_like(attempt.bent)
