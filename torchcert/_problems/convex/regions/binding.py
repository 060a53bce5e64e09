"""Choose the region for a domain. A subclass may have changed any method, so it gets the general one."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.batch import expand
from ...._maths.polytope import L1Penalty, Polytope
from ....domains import (
    Ball,
    Box,
    CappedSimplex,
    Domain,
    L1Ball,
    L1Box,
    Polyhedron,
    Product,
    Simplex,
    Spectraplex,
)
from ....domains._tensors import mapped
from ....domains.base import _column
from ....status import Status
from ..evaluation.rows import Rows
from .base import Region
from .constrained import ConstrainedRegion
from .general import GeneralRegion
from .group import Folding, GroupRegion
from .polyhedral import EntropicSimplexRegion, PolyhedralRegion
from .product import ProductRegion, concatenated


class Binding(NamedTuple):
    region: Region
    verdict: Tensor
    """The status of an instance whose domain is empty, or 0. It gets a stand-in, to be set aside."""


class _Part(NamedTuple):
    domain: Domain
    polytope: Polytope | None
    start: int


def bind(domain: Domain, rows: Rows, *, must_be_bounded: bool) -> Binding:
    """Parts of a product that are alike share a region, so that no step loops over them."""
    factors, groups, regions = list(_factors(domain)), defaultdict(list), []
    verdict = torch.zeros_like(rows.index)
    for factor, start in zip(factors, accumulate((factor.size for factor in factors), initial=0)):
        part = _Part(factor, _polytope_of(factor, rows), start)
        groups[_kind(part)].append(part)
        if isinstance(factor, Simplex) and factor.mask is not None:
            verdict = verdict.masked_fill(~_mask(factor, rows).any(-1), Status.INVALID_INPUT)
    for parts in groups.values():
        if type(first := parts[0].domain) is Polyhedron:
            region, is_empty = ConstrainedRegion.of(first, rows, must_be_bounded=must_be_bounded)
            verdict = verdict.masked_fill(is_empty & (verdict == 0), Status.INFEASIBLE)
        regions.append(region if type(first) is Polyhedron else _shared_region(parts, rows))
    if len(regions) == 1:
        return Binding(regions[0], verdict)
    order = [part.start + j for parts in groups.values() for part in parts for j in range(part.domain.size)]
    shuffled = None if order == sorted(order) else torch.tensor([order], device=rows.index.device)
    return Binding(ProductRegion(tuple(regions), shuffled), verdict)


def _factors(domain: Domain) -> Iterator[Domain]:
    if type(domain) is not Product:
        yield domain
    for factor in domain.domains if type(domain) is Product else ():
        yield from _factors(factor)


def _kind(part: _Part) -> object:
    domain, polytope, padded_size = part.domain, part.polytope, part.domain.size.bit_length() // 2
    if polytope is not None:
        return Box if polytope.total is None else (type(domain), domain.entropic, padded_size)
    if type(domain) in (Ball, L1Ball):
        return type(domain), padded_size
    if type(domain) is Spectraplex:
        return Spectraplex, domain.entropic, domain.size
    return part.start if domain.batch_shape or type(domain) is Polyhedron else (Domain, id(domain))


def _shared_region(parts: list[_Part], rows: Rows) -> Region:
    first, size, device = parts[0].domain, len(rows.index), rows.index.device
    polytopes = [part.polytope for part in parts if part.polytope is not None]
    if len(parts) == 1:
        return _polyhedral(first, *polytopes) if polytopes else GeneralRegion(_on(device, first), rows)
    if polytopes and polytopes[0].total is None:  # a product of boxes is a box, which has quicker solvers
        lo, hi, weight, centre = map(concatenated, _columns(polytopes))
        return PolyhedralRegion.around(Polytope(lo, hi, None, L1Penalty(weight, centre)))
    folding = Folding.of([part.domain.size for part in parts], device)
    if polytopes:
        lo, hi, weight, centre = (folding.stack(column, size) for column in _columns(polytopes))
        total = folding.stack([own.total for own in polytopes if own.total is not None], size)
        l1 = polytopes[0].l1 and L1Penalty(weight, centre)
        return GroupRegion(_polyhedral(first, Polytope(lo, hi, total, l1)), folding)
    if type(first) in (Ball, L1Ball):
        like = rows.index.double()
        radii = folding.stack([rows.flatten(_column(part.domain.radius, like)) for part in parts], size)
        first = type(first)(folding.width, radii[:, 0])  # type: ignore[call-arg]
    return GroupRegion(GeneralRegion(_on(device, first), Rows.every((size * len(parts),), device)), folding)


def _columns(polytopes: list[Polytope]) -> list[list[Tensor]]:
    fields = [(own.lo, own.hi, *(own.l1 or [torch.zeros_like(own.lo)] * 2)) for own in polytopes]
    return [list(column) for column in zip(*fields)]


def _polytope_of(domain: Domain, rows: Rows) -> Polytope | None:
    if type(domain) is Box or type(domain) is L1Box:
        box = domain._polytope(rows.index.device)
        total = None if box.total is None else rows.flatten(box.total)
        l1 = None if box.l1 is None else L1Penalty(*map(rows.flatten, box.l1))
        return Polytope(rows.flatten(box.lo), rows.flatten(box.hi), total, l1)
    if type(domain) is not Simplex and type(domain) is not CappedSimplex:
        return None
    hi = torch.ones(1, domain.size, dtype=torch.float64, device=rows.index.device)
    total = rows.flatten(_column(domain.k if isinstance(domain, CappedSimplex) else 1.0, hi))
    if isinstance(domain, Simplex) and domain.mask is not None:
        mask = _mask(domain, rows)
        hi = (mask | ~mask.any(-1, keepdim=True)).double()
    hi = expand(hi, max(len(hi), len(total)))
    return Polytope(torch.zeros_like(hi), hi, total)


def _polyhedral(domain: Domain, polytope: Polytope) -> Region:
    if not domain.entropic:
        return PolyhedralRegion.around(polytope)
    return replace(EntropicSimplexRegion.around(polytope), capped=isinstance(domain, CappedSimplex))


def _mask(domain: Simplex, rows: Rows) -> Tensor:
    assert domain.mask is not None
    return rows.flatten(domain.mask.to(rows.index.device))


def _on(device: torch.device, domain: Domain) -> Domain:
    """Its tensors move once, and the backward pass does not see attributes that are assigned later."""
    return mapped(domain, lambda own: own.to(device))
