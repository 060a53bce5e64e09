"""The lower bound that all kinds share. Each side's `dual_terms` are in `scaling/marginals.py`."""

import torch
from torch import Tensor

from ...._core.numerics import TINY, roundoff
from ..bounds.records import Dual
from .base import Instances


def weak_duality(
    problem: Instances, f: Tensor, g: Tensor, f_error: Tensor, g_error: Tensor, constant: Tensor
) -> Dual:
    """The dual objective, at potentials lowered until the exact kernel's mass is at most the computed one."""
    rows, columns = problem.constraints.rows, problem.constraints.columns
    sides = rows.dual_terms(torch.stack([f, f - f_error])), columns.dual_terms(torch.stack([g, g - g_error]))
    terms = torch.cat(sides, -1)
    value, safe = terms.sum(-1) + constant
    with torch.no_grad():
        magnitude = torch.linalg.vector_norm(terms[1], 1, -1) + constant.abs()
        magnitude = magnitude.addcmul(problem.reg, problem.mass_product, value=2)
    lower = safe.sub(magnitude, alpha=2 * roundoff(terms.shape[-1])) - TINY
    return Dual(f, g, value, lower, (value - lower).detach())
