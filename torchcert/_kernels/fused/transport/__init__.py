"""Lay transport problems out for the certifying kernel and its backward pass."""

import torch
from torch import Tensor

from ...._core.memory import large_empty, large_zeros
from ...._core.tape import is_shared_constant, spoil
from ...tasks import (
    Advice,
    KernelGradient,
    KernelResult,
    PlanGradient,
    PlanSeeds,
    TransportFound,
    TransportGiven,
)
from ..batches import KINDS, Launches, Shape, endings, instances_left, new_outcomes, new_statuses
from . import backward, kernel, potentials
from .constraints import Constraints
from .fixed_mass import Balanced, Partial, Transposed
from .intake import HAS_NEGLIGIBLE_WEIGHTS, Extents
from .relaxed import Relaxed, SemiRelaxed

_WORTH_COUNTING = 2**16
"""From so many entries on, a shared cost's supports are counted first, in case they are far smaller."""

_SPARSE = 8
"""A plan this many times larger than its support starts from zeros that the system has not yet mapped."""


def certify_transport(
    launches: Launches, given: TransportGiven, size: int, dtype: torch.dtype
) -> KernelResult:
    (n, m), variant, like = given.cost.shape[1:], _variant(given), given.reg
    rows, columns = _largest_supports(given, size, n, m) if launches.is_on_host else (n, m)
    is_sparse = _SPARSE * rows * columns <= n * m
    plan = (large_zeros if is_sparse else large_empty)(like, (size, n, m), dtype)
    vectors = like.new_empty(size, n), like.new_empty(size, m)
    found = TransportFound(
        *vectors, like.new_empty(size), like.new_empty(size, dtype=dtype), plan, like.new_empty(size)
    )
    outcomes, seen, shape = new_outcomes(like, size, torch.float64), found, Shape(size, rows, columns)
    if launches.is_narrow(shape) and variant is Balanced and given.init is None:
        given, n, m, shape = (
            given._replace(cost=given.cost.mT, a=given.b, b=given.a),
            m,
            n,
            Shape(size, columns, rows),
        )
        variant, seen = Transposed, found._replace(f=found.g, g=found.f, plan=plan.mT)
    records = Extents(n, m, is_sparse), given, outcomes, seen
    across = launches.suits_lanes(Shape(size, n, m))
    launches.certify_all(kernel.certify_transport, shape, records, dtype, variant, across=across)
    if launches.may_have_noted(HAS_NEGLIGIBLE_WEIGHTS):
        launches.solve_all(potentials.fill_in, Shape(size, n, m), records, KINDS[dtype], variant)
    notes = launches.notes()
    return KernelResult(outcomes, found, endings(notes), tuple(own for own in Advice if notes >> own & 1))


def pull_back_plan(launches: Launches, seeds: PlanSeeds, size: int) -> KernelGradient:
    plan, shape, variant = seeds.plan, Shape(size, *seeds.plan.shape[1:]), _variant(seeds)
    gradient = seen = large_empty(plan, shape, plan.dtype)
    statuses = new_statuses(plan, size)
    if launches.is_narrow(shape) and variant is Balanced:
        sides = seeds._replace(a=seeds.b, b=seeds.a, f=seeds.g, g=seeds.f)
        seeds = sides._replace(cost=seeds.cost.mT, plan=plan.mT, on_plan=seeds.on_plan.mT)
        seen, shape, variant = gradient.mT, Shape(size, shape.m, shape.n), Transposed
    records = (
        Extents(shape.n, shape.m, False),
        seeds,
        statuses,
        PlanGradient(seen),
    )
    across = launches.suits_lanes(shape)
    # Small plans are often so sharp that float32 would be a wasted try, and a CPU's float64 is quick.
    dtype = torch.float64 if across and launches.is_on_host else plan.dtype
    launches.certify_all(backward.pull_back, shape, records, dtype, variant, across=across)
    return KernelGradient(PlanGradient(gradient), instances_left(launches.notes(), statuses))


def _variant(given: TransportGiven | PlanSeeds) -> type[Constraints]:
    if given.rho_columns is None:
        return Balanced if given.mass is None else Partial
    return SemiRelaxed if given.rho_rows is None else Relaxed


def _largest_supports(given: TransportGiven, size: int, n: int, m: int) -> tuple[int, int]:
    if n * m < _WORTH_COUNTING or (
        given.cost.shape[0] == size and n * m < _WORTH_COUNTING * _SPARSE * _SPARSE
    ):
        return n, m
    return _largest_support(given.a), _largest_support(given.b)


def _largest_support(weights: Tensor) -> int:
    if is_shared_constant(weights):
        return weights.shape[1]
    spoil()
    return max(int(weights.count_nonzero(-1).max()), 1)
