"""The paper's methods, each a state and a step."""

from .agg_gcg import AggGCG, DualAggGCG
from .base import Method, Oracle, State
from .gcg import GCG
from .gem import GEM, EuclideanGEM
from .mda import MDA
from .taa import TAA

METHODS: dict[str, Method] = {
    "taa": TAA(),
    "gem": GEM(),
    "gem_euclidean": EuclideanGEM(),
    "mda": MDA(),
    "gcg": GCG(),
    "agg_gcg": DualAggGCG(),
    "agg_gcg_primal": AggGCG(),
}
"""What each value of a layer's `method=` runs."""

__all__ = [
    "GCG",
    "GEM",
    "MDA",
    "METHODS",
    "TAA",
    "AggGCG",
    "DualAggGCG",
    "EuclideanGEM",
    "Method",
    "Oracle",
    "State",
]
