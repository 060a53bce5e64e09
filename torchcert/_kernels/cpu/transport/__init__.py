"""Lay transport problems out for the certifying kernel and its backward pass."""

import torch
from torch import Tensor

from ...._core.memory import large_empty, large_zeros
from ...._core.tape import is_shared_constant, spoil
from ...staging import LANES
from ...tasks import (
    Advice,
    KernelGradient,
    KernelResult,
    Limits,
    PlanGradient,
    PlanSeeds,
    TransportFound,
    TransportGiven,
)
from ..batches import (
    BACKWARD_STEPS,
    KINDS,
    Shape,
    certify_all,
    endings,
    instances_left,
    new_outcomes,
    new_statuses,
    solve_all,
)
from . import backward, kernel, potentials
from .constraints import Constraints
from .fixed_mass import Balanced, Partial, Transposed
from .intake import HAS_NEGLIGIBLE_WEIGHTS, Extents
from .relaxed import Relaxed, SemiRelaxed

_WORTH_COUNTING = 2**16
"""From so many entries on, a shared cost's supports are counted first, in case they are far smaller."""

_SPARSE = 8
"""A plan this many times larger than its support starts from zeros that the system has not yet mapped."""

_MOST_TRANSPOSED = 2**16


def certify_transport(given: TransportGiven, size: int, dtype: torch.dtype, limits: Limits) -> KernelResult:
    (n, m), variant, like = given.cost.shape[1:], _variant(given), given.reg
    rows, columns = _largest_supports(given, size, n, m)
    is_sparse = _SPARSE * rows * columns <= n * m
    plan = (large_zeros if is_sparse else large_empty)(like, (size, n, m), dtype)
    vectors = like.new_empty(size, n), like.new_empty(size, m)
    found = TransportFound(
        *vectors, like.new_empty(size), like.new_empty(size, dtype=dtype), plan, like.new_empty(size)
    )
    outcomes, seen, shape = new_outcomes(like, size, torch.float64), found, Shape(size, rows, columns)
    if _is_narrow(shape) and variant is Balanced and given.init is None:
        given, n, m, shape = (
            given._replace(cost=given.cost.mT, a=given.b, b=given.a),
            m,
            n,
            Shape(size, columns, rows),
        )
        variant, seen = Transposed, found._replace(f=found.g, g=found.f, plan=plan.mT)
    records = Extents(n, m, is_sparse), given, outcomes, seen
    notes = certify_all(
        kernel.certify_transport,
        shape,
        limits,
        records,
        dtype,
        variant,
        across=Shape(size, n, m).suits_lanes(),
    )
    if notes >> HAS_NEGLIGIBLE_WEIGHTS & 1:
        solve_all(
            potentials.fill_in,
            Shape(size, n, m),
            Limits(0, 0),
            records,
            KINDS[dtype],
            variant,
        )
    return KernelResult(outcomes, found, endings(notes), tuple(own for own in Advice if notes >> own & 1))


def pull_back_plan(seeds: PlanSeeds, size: int) -> KernelGradient:
    plan, shape, variant = seeds.plan, Shape(size, *seeds.plan.shape[1:]), Balanced
    gradient = seen = large_empty(plan, shape, plan.dtype)
    statuses = new_statuses(plan, size)
    if _is_narrow(shape):
        sides = seeds._replace(a=seeds.b, b=seeds.a, f=seeds.g, g=seeds.f)
        seeds = sides._replace(cost=seeds.cost.mT, plan=plan.mT, on_plan=seeds.on_plan.mT)
        seen, shape, variant = gradient.mT, Shape(size, shape.m, shape.n), Transposed
    records = (
        Extents(shape.n, shape.m, False),
        seeds,
        statuses,
        PlanGradient(seen),
    )
    across = shape.suits_lanes()  # small plans are often so sharp that float32 would be a wasted try
    dtype = torch.float64 if across else plan.dtype
    notes = certify_all(backward.pull_back, shape, BACKWARD_STEPS, records, dtype, variant, across=across)
    return KernelGradient(gradient, instances_left(notes, statuses))


def _variant(given: TransportGiven) -> type[Constraints]:
    if given.rho_columns is None:
        return Balanced if given.mass is None else Partial
    return SemiRelaxed if given.rho_rows is None else Relaxed


def _is_narrow(shape: Shape) -> bool:
    """Whether the transpose fills the lanes far better, and its long rows still fit in the cache."""
    return shape.m <= LANES // 2 and shape.n >= 4 * LANES and shape.n * shape.m < _MOST_TRANSPOSED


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
