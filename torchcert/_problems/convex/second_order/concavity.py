"""Negative curvature that the Hessian shows along the domain. Tangents can miss it, if they are few."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import expand
from ...._core.numerics import INF, dot, length, ratio
from ..objective import Objective
from ..regions import Face
from .hessians import DenseHessian, DiagonalHessian, Hessian, ImplicitHessian, is_storable, probe_vectors
from .model import DAMPING

_FLOAT32_ROUNDING = 2e-6
"""Of the Hessian's majorant: what computing a singular matrix in float32 can leave."""

_LANCZOS_STEPS = 24


class Concavity(NamedTuple):
    """`f + curvature |x|^2 / 2` is convex, as far as the Hessian shows."""

    curvature: Tensor
    is_rounding: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Concavity":
        return cls(torch.zeros_like(like), torch.ones_like(like, dtype=torch.bool))

    @classmethod
    def of(cls, objective: Objective, hessian: Hessian) -> "Concavity":
        none = cls.none(objective.region.interior[:, 0].expand(len(objective.rows.index)))
        if isinstance(hessian, ImplicitHessian) and hessian.stored is not None:
            hessian = hessian.stored
        if objective.function.findings.differenced or _is_plainly_convex(hessian):
            return none
        sizes = hessian.signed.abs() if isinstance(hessian, DiagonalHessian) else hessian.majorant
        sizes = expand(sizes + 1e-12 * sizes.amax(-1, keepdim=True) + 1e-200, len(none.curvature))
        metric = objective.region.admitted(sizes.nan_to_num(1.0, 1.0))
        least = _least_eigenvalue(hessian, _hull(objective, metric), metric).nan_to_num(0.0, 0.0, 0.0)
        return cls(torch.threshold(-least, DAMPING, 0.0) * metric.amax(-1), least >= -_FLOAT32_ROUNDING)

    def sag(self, objective: Objective, x: Tensor, radius: float) -> tuple[Tensor, Tensor]:
        """How far `f` can sink below its tangent at `x`: nearby, and anywhere in a bounded domain."""
        nearby = 2 * (length(x) + length(objective.region.interior))
        furthest = length(x) + radius if radius < INF else nearby
        return self.curvature * nearby.clamp(
            max=furthest
        ).square() / 2, self.curvature * furthest * furthest / 2


def _is_plainly_convex(hessian: Hessian) -> bool:
    if isinstance(hessian, DiagonalHessian):
        return not bool((hessian.signed < 0).any())
    if not isinstance(hessian, DenseHessian):
        return False
    shifted = hessian.matrix.clone()
    shifted.diagonal(dim1=1, dim2=2).add_(DAMPING * hessian.majorant + 1e-200)
    return not bool(torch.linalg.cholesky_ex(shifted).info.any())


def _hull(objective: Objective, metric: Tensor) -> Face:
    """At a point inside, and so stiff that no penalty moves it, only the domain's equations hold."""
    stiffness, interior = 1e100 / metric.amax(-1, keepdim=True), objective.region.interior.expand_as(metric)
    face = objective.region.respond(interior, torch.zeros_like(metric), stiffness * metric).face
    return _Scaled(face, stiffness[:, :, None] * metric.sqrt()[:, None], metric.sqrt()[:, None])


class _Scaled(NamedTuple):
    face: Face
    after: Tensor
    before: Tensor

    def apply(self, rows: Tensor) -> Tensor:
        return self.after * self.face.apply(self.before * rows)


def _least_eigenvalue(hessian: Hessian, hull: Face, metric: Tensor) -> Tensor:
    """In the `metric`, in which `hull` is an orthogonal projection.

    With products alone it may come out high.
    """
    scale = metric.rsqrt()
    if isinstance(hessian, DenseHessian) and is_storable(*metric.shape):
        matrix = (hessian.matrix * scale[:, None] * scale[:, :, None]).nan_to_num(0.0, 0.0, 0.0)
        return torch.linalg.eigvalsh(hull.apply(hull.apply(matrix).mT))[:, 0]

    def project(vector: Tensor) -> Tensor:
        return hull.apply(vector[:, None])[:, 0]

    bend = hessian.signed.mul if isinstance(hessian, DiagonalHessian) else hessian.apply
    vector, basis, images = (
        project(probe_vectors(scale.shape[1], scale.device)[:, 0].expand_as(scale)),
        [],
        [],
    )
    for _ in range(min(_LANCZOS_STEPS, scale.shape[1])):
        basis.append(ratio(vector, length(vector)[:, None]))
        images.append(project(scale * bend(scale * basis[-1])).nan_to_num(0.0, 0.0, 0.0))
        known, vector = torch.stack(basis, 1), images[-1]
        for _ in range(2):  # once leaves it far from orthogonal
            vector = project(vector - ((known @ vector[:, :, None]).mT @ known)[:, 0])
        vector = vector * (dot(vector, vector) > 1e-20)[:, None]
    return torch.linalg.eigvalsh(torch.stack(basis, 1) @ torch.stack(images, 2))[:, 0]
