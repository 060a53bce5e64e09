"""What a trial needs to know of a batch of problems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Case:
    title: str
    layer: Callable
    """From the common options to a layer."""
    inputs: Callable
    """From a dtype to the layer's inputs, whose values do not depend on it."""
    interval: Callable
    """From a result and a conversion to extended precision, to an interval around the optimum."""
    scale: np.ndarray
    """The size of the objective's terms."""
    garbage: Callable
    audit: Callable = lambda result, witness, rounding: None
    """Asserts that a result's solution is feasible, and no worse and no further off than it claims."""
    leeway: Callable = lambda result: 0.0
    """How far the optimum may be from that of the data for which a result's bounds hold."""
