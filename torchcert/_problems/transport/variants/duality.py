"""The lower bound that all kinds share. Each side's `dual_terms` are in `scaling/marginals.py`."""

import torch
from torch import Tensor

from ...._solve.numerics import TINY, roundoff
from ..instances import Dual, Instances


def weak_duality(
    problem: Instances, f: Tensor, g: Tensor, f_error: Tensor, g_error: Tensor, constant: Tensor
) -> Dual:
    """The dual objective, at potentials lowered until the exact kernel's mass is at most the computed one."""
    rows, columns = problem.constraints.rows, problem.constraints.columns
    value = rows.dual_terms(f).sum(-1) + columns.dual_terms(g).sum(-1) + constant
    safe = torch.cat([rows.dual_terms(f - f_error), columns.dual_terms(g - g_error)], -1)
    magnitude = safe.abs().sum(-1) + constant.abs() + 2 * problem.reg * problem.constraints.mass_product()
    lower = safe.sum(-1) + constant - 2 * roundoff(safe.shape[-1]) * magnitude.detach() - TINY
    return Dual(f, g, value, lower, (value - lower).detach())
