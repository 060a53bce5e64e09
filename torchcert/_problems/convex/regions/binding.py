"""Choose the region for a domain. A subclass may have changed any method, so it gets the general one."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ...._maths.polytope import L1Penalty, Polytope
from ....domains import Box, CappedSimplex, Domain, L1Box, Product, Simplex
from ..evaluation.rows import Rows
from .base import Region
from .general import GeneralRegion
from .polyhedral import EntropicSimplexRegion, PolyhedralRegion
from .product import ProductRegion, concatenated


def bind(domain: Domain, rows: Rows) -> tuple[Region, Tensor]:
    """The region, and the instances for which it is empty. Those get a stand-in, to be set aside."""
    empty = torch.zeros_like(rows.index, dtype=torch.bool)
    if type(domain) is Product:
        regions, empties = zip(*(bind(part, rows) for part in domain.domains))
        return _joined(regions), torch.stack(empties).any(0)
    if type(domain) is Box or type(domain) is L1Box:
        box = domain._polytope(rows.index.device)
        total = None if box.total is None else rows.flatten(box.total)
        l1 = None if box.l1 is None else L1Penalty(*map(rows.flatten, box.l1))
        return PolyhedralRegion.around(Polytope(rows.flatten(box.lo), rows.flatten(box.hi), total, l1)), empty
    if isinstance(domain, Simplex) and domain.mask is not None:
        mask = rows.flatten(domain.mask.to(rows.index.device))
        empty = empty | ~mask.any(-1)
    if type(domain) is not Simplex and type(domain) is not CappedSimplex:
        return GeneralRegion(_copy_on(rows.index.device, domain), rows), empty
    hi = torch.ones(1, domain.size, dtype=torch.float64, device=rows.index.device)
    if isinstance(domain, Simplex) and domain.mask is not None:
        hi = (mask | ~mask.any(-1, keepdim=True)).double()
    total = hi.new_full((1, 1), domain.k if isinstance(domain, CappedSimplex) else 1.0)
    simplex = Polytope(torch.zeros_like(hi), hi, total)
    if not domain.entropic:
        return PolyhedralRegion.around(simplex), empty
    return replace(EntropicSimplexRegion.around(simplex), capped=isinstance(domain, CappedSimplex)), empty


def _copy_on(device: torch.device, domain: Domain) -> Domain:
    """Its tensors move once, and the backward pass does not see attributes that are assigned later."""
    twin = copy.copy(domain)
    vars(twin).update({name: own.to(device) for name, own in vars(domain).items() if isinstance(own, Tensor)})
    return twin


def _joined(regions: tuple[Region, ...]) -> Region:
    """A product of boxes is a box, which has quicker solvers."""
    boxes = [box for region in regions if (box := region.as_polytope()) is not None and box.total is None]
    if len(boxes) < len(regions):
        return ProductRegion(regions)
    parts = [(box.lo, box.hi, *(box.l1 or [torch.zeros_like(box.lo)] * 2)) for box in boxes]
    lo, hi, weight, centre = (concatenated(list(column)) for column in zip(*parts))
    return PolyhedralRegion.around(Polytope(lo, hi, None, L1Penalty(weight, centre)))
