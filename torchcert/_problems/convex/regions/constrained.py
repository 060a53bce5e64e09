"""A polyhedron, whose projections and duals come from the solver of quadratic programs."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...._core.batch import batch_size, expand, where
from ...._core.numerics import INF, UNIT, dot, ratio, roundoff
from ...._maths.polytope import Polytope
from ....domains import Polyhedron
from ....status import Status
from ...program.bounds.certifier import Membership, prove_membership
from ...program.intake import read_program
from ...program.operation import SolveProgram
from ...program.oracle import exact_solver, minimise_separable, project
from ...program.program import FAR, Point, Program
from ...program.records import Inputs
from ..evaluation.rows import Rows
from .base import EuclideanRegion, Response
from .landmarks import Slacks, enclose, inner_point

_WIDEST_METRIC, _DEPENDENT = 1e12, 1e-10
"""A face tells independent rows by the second, and a metric scales them by the root of the first."""

_STEEPEST, _MASK_SLOPE, _PROXIMAL = 1e50, 1e8, 1e-6
_ROUNDED = 1e-12
"""A greater backward error comes from equations that only agree to float32."""


class ActiveFace:
    """`diag(compliance)`, less what would move a tight row. It is built on first use."""

    def __init__(self, program: Program, point: Point, compliance: Tensor) -> None:
        self.program, self.point, self.compliance = program, point, compliance

    def apply(self, rows: Tensor) -> Tensor:
        roots, basis = self._factors
        rows = rows * roots
        for _ in range(2):  # once leaves the rounding of what it takes out
            rows = rows - (rows @ basis.mT) @ basis
        return rows * roots

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        program, (x, duals) = self.program, self.point
        is_tight = Slacks.at(program, x).is_tight()
        roots = (self.compliance * ~(is_tight.lo | is_tight.hi)).sqrt()[:, None]
        held = program.C.dense().values * roots * (is_tight.rows | (duals != 0))[..., None]
        _, sizes, basis = torch.linalg.svd(ratio(held, held.norm(dim=2, keepdim=True)).nan_to_num(0.0), False)
        return roots, basis * (sizes > _DEPENDENT)[..., None]


class _Doubts(NamedTuple):
    leeway: Tensor
    """How far each row may move before the polyhedron leaves its box."""
    moved: Tensor
    """The relative change that has made the rows consistent."""


@dataclass
class ConstrainedRegion(EuclideanRegion):
    solver: SolveProgram
    constraints: Inputs
    program: Program
    """The same constraints, in the form that products take."""
    box: Polytope
    """It holds the polyhedron."""
    doubts: _Doubts
    middle: Tensor
    interior: Tensor
    inset: Tensor
    pinned: Tensor | None
    membership: Membership | None = None
    """Of the point that the region is `holding`."""

    @classmethod
    def of(cls, domain: Polyhedron, rows: Rows, *, must_be_bounded: bool) -> tuple[Self, Tensor]:
        """Also says where it is empty."""
        given, solver = domain._constraints(rows.batch, rows.index.device), exact_solver(domain._settings)
        constraints = Inputs(*(None if own is None else own.detach() for own in given))  # type: ignore[arg-type]
        first = project(domain._solver(), constraints, expand(constraints.q, batch_size(constraints)))
        is_empty, middle = first.status >= Status.INFEASIBLE, first.solution.x
        moved = first.solution.backward_error * (first.converged & (first.solution.backward_error > _ROUNDED))
        if bool((is_empty | (moved > 0)).any()):
            middle, moved = where(is_empty, torch.zeros_like(middle), middle), moved.nan_to_num(0.0)
            constraints = _around(constraints, middle, is_empty, moved > 0)
        program = read_program(constraints, len(middle))
        interior = inner_point(program, middle, lambda point: project(solver, constraints, point).solution.x)
        lo, hi = (
            own.masked_fill(own.abs() >= FAR, far) for own, far in ((program.lo, -INF), (program.hi, INF))
        )
        box, leeway, slacks = (
            Polytope(lo, hi),
            torch.full_like(program.rhs, INF),
            Slacks.at(program, interior),
        )
        if must_be_bounded and not bool((hi - lo).isfinite().all()):
            solve = partial(minimise_separable, solver, constraints, None)
            box, leeway = enclose(program, interior, lambda slope: solve(slope).solution.duals)
            if not bool(((box.hi - box.lo).isfinite().all(1) | is_empty).all()):
                raise ValueError(
                    "domain is a Polyhedron that is unbounded, or too long and thin to tell, but at alpha=0 "
                    "a certificate needs a bounded domain. Pass alpha above 0, or finite limits, which may "
                    "be roomy."
                )
        pinned = (interior <= lo) | (interior >= hi)
        landmarks = middle, interior, 128 * UNIT * slacks.narrowness(), pinned if bool(pinned.any()) else None
        return cls(solver, constraints, program, box, _Doubts(leeway, moved), *landmarks), is_empty

    def feasible(self, point: Tensor) -> Tensor:
        clamped = point.clamp(self.program.lo, self.program.hi)
        is_member = Slacks.at(self.program, clamped.detach()).holds(self.program) & (clamped == point).all(1)
        if not point.requires_grad and bool(is_member.all()):
            return clamped
        found = project(self.solver, self.constraints, point.clamp(-_STEEPEST, _STEEPEST)).solution.x
        return where(is_member, clamped.detach() + (found - found.detach()), found)

    def respond(self, origin: Tensor, slope: Tensor, metric: Tensor) -> Response:
        scale = metric.amax(1, keepdim=True)
        pull = ((slope - metric * origin) / scale).clamp(-_STEEPEST, _STEEPEST)
        found = minimise_separable(self.solver, self.constraints, metric / scale, pull).solution
        return Response(found.x, ActiveFace(self.program, Point(found.x, found.duals), 1 / metric))

    def admitted(self, metric: Tensor) -> Tensor:
        return metric.clamp(min=metric.amax(1, keepdim=True) / _WIDEST_METRIC)

    def minimum(self, slope: Tensor, error: Tensor, alpha: Tensor | None) -> Tensor:
        """Any duals give a bound, and leave a minimum over the box."""
        program, duals = self.program, self._duals(slope.detach(), alpha)
        terms = slope.detach().abs() + program.C.magnitudes().transposed_times(duals.abs())
        reduced = slope + program.C.transposed_times(duals)
        least = self.box.minimum(
            reduced, error + program.rounding * terms, alpha, 2 * roundoff(slope.shape[1])
        )
        doubt = roundoff(duals.shape[1]) * program.rhs.abs()
        if self.membership is not None:
            doubt = doubt + 2 * self.membership.change
        return least - dot(duals, program.rhs) - dot(duals.abs(), doubt)

    def holding(self, x: Tensor) -> Self:
        program = read_program(self.constraints, len(x))
        return replace(self, membership=prove_membership(program, x.detach()))

    def repair_cost(self, x: Tensor, slope: Tensor) -> Tensor | float:
        assert self.membership is not None
        reach, change, _, is_proven = self.membership
        holds = is_proven & (change <= self.doubts.leeway).all(1)
        return (2 * dot(slope.abs(), reach)).masked_fill(~holds, INF)

    def backward_error(self) -> Tensor | float:
        assert self.membership is not None
        return self.membership.backward_error + self.doubts.moved

    def centre(self) -> Tensor:
        return self.middle

    def clearance(self, x: Tensor) -> Tensor:
        return torch.minimum(x - self.program.lo, self.program.hi - x)

    def fixed(self) -> Tensor | None:
        return self.pinned

    def as_constraints(self) -> Inputs | None:
        return self.constraints

    def _duals(self, slope: Tensor, alpha: Tensor | None) -> Tensor:
        """At a solution the linear program is degenerate, so two long proximal steps stand in for it."""
        solve, slope = partial(minimise_separable, self.solver, self.constraints), slope.nan_to_num(0.0)
        if alpha is not None:
            scale = alpha.detach()
            duals = solve(slope.new_ones(1, 1), (slope / scale).clamp(-_STEEPEST, _STEEPEST)).solution.duals
        else:
            sizes, x = slope.abs(), self.interior
            steepness = (sizes * (sizes < _MASK_SLOPE)).amax(1, True)
            steepness = torch.where(steepness > 0, steepness, sizes.amin(1, True)) + 1e-200
            scale = _PROXIMAL * steepness / (self.interior.abs().amax(1, True) + 1e-30)
            for _ in range(2):
                x, duals, *_ = solve(
                    x.new_ones(1, 1), (slope / scale).clamp(-_STEEPEST, _STEEPEST) - x
                ).solution
        return self.program.admitted(Point(slope, scale * duals)).duals


def _around(constraints: Inputs, x: Tensor, is_empty: Tensor, is_rounded: Tensor) -> Inputs:
    """With the rows moved to hold `x`. An empty polyhedron gets room about it as well."""
    G, h, A, b, lo, hi = constraints[3:9]
    if G is not None and h is not None:
        met = (G @ x[..., None])[..., 0] + is_empty[:, None] * G.abs().sum(2)
        h = where(is_empty | is_rounded, torch.maximum(h, met), expand(h, len(x)))
    if A is not None and b is not None:
        b = where(is_empty | is_rounded, (A @ x[..., None])[..., 0], expand(b, len(x)))
    lo = None if lo is None else where(is_empty, expand(lo.clamp(max=-1.0), len(x)), expand(lo, len(x)))
    hi = None if hi is None else where(is_empty, expand(hi.clamp(min=1.0), len(x)), expand(hi, len(x)))
    return constraints._replace(h=h, b=b, lo=lo, hi=hi)
