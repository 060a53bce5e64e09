"""What a transport result computes on demand, from its plan or its potentials."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._problems.transport.refinement.operation import RefineRows
from .._coupling import Coupling
from .exact import exact


def with_exact_slopes(coupling: Coupling, product: Callable[[Coupling], Tensor]) -> Tensor:
    """A product of the certified plan, with the derivative that it has at the solution."""
    if coupling.refinement is None or not (torch.is_grad_enabled() and coupling.f.requires_grad):
        return product(coupling)
    with torch.no_grad():
        certified = product(coupling)
    refined = product(exact(coupling, RefineRows).coupling)
    return certified + (refined - refined.detach()).nan_to_num(0.0)
