"""A scaling problem as a back end is handed it."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor


class Marginal(IntEnum):
    """The kinds in `_problems/scaling/marginals.py` that kernels know."""

    EXACT = 0
    PENALISED = 1
    CAPPED = 2


class Cloud(NamedTuple):
    """The cost is the squared distance, or with `is_root` the distance."""

    x: Tensor
    y: Tensor
    is_root: bool


class ScalingGiven(NamedTuple):
    cost: Tensor | Cloud
    a: Tensor
    b: Tensor
    reference: Tensor
    g: Tensor
    rows: Marginal
    columns: Marginal
    row_rho: Tensor
    """Read only if the rows are penalised."""
    mass: Tensor
    """The total of the plan where the rows fix it, and otherwise its scale."""
    is_symmetric: bool
    """Whether both sides are the same measure, and the search is to average."""
