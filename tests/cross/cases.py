"""What the cross needs to know of a batch of problems."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

NORM, ROWS, ENTRIES, LOGS, PROBABILITIES = "norm", "rows", "entries", "logs", "probabilities"
"""How an output is judged: in norm, row by row, entry by entry, as logarithms, or by its logarithms."""


class Expected(NamedTuple):
    values: torch.Tensor
    unit: object = 1.0
    """A gradient's natural size is its cotangent's, times this, over the input's unit."""
    judged_by: str = NORM
    floor: object = 0.0
    """The size of the data, whose rounding is no error."""
    holds: object = True
    """For which instances the reference is good."""
    counts: object = True
    """The entries that the promise covers."""
    unsure_in: tuple = ()
    """The inputs in which its gradient is good only where the reference is `firm`."""
    no_slope_in: tuple = ()
    """Those in which it has none."""


class Reference(NamedTuple):
    outputs: dict
    found: torch.Tensor
    firm: object = True
    slack: float = 1e-9
    """Its own error in the optimum, relative to that plus the floor."""


class Edit(NamedTuple):
    """A change of the inputs, and the way back from the changed outputs."""

    inputs: Callable = lambda values: values
    output: Callable = lambda name, values: values
    renamed: dict = {}  # noqa: RUF012
    without: tuple = ()
    """Outputs that a convention ties to the form of the problem."""


@dataclass
class Case:
    """Subclasses are the layers. Every input is a batch of values that float32 can hold."""

    inputs: dict
    units: dict = field(default_factory=dict)
    """Of the inputs. By default an option is its own unit, and a tensor has the mean of its entries."""

    layer = None
    routes = ("kernel", "torch", "threads", "large")

    def solve(self, values, route, **options):
        """The result."""
        raise NotImplementedError

    def read(self, result, name, values):
        return getattr(result, name)

    def reference(self, values):
        raise NotImplementedError

    def edits(self, draw):
        return {}

    def unit(self, name):
        own = self.inputs[name]
        return self.units.get(name, own if own.dim() == 1 else own.abs().flatten(1).mean(-1))


def scaled(names, outputs, factor):
    """A change of units, by a power of two."""
    return Edit(
        lambda values: {name: own * factor ** names.get(name, 0) for name, own in values.items()},
        lambda name, own: own / factor ** outputs.get(name, 0),
    )


def padded(tensor, dim, filling):
    """With `filling`, a tensor or a number for two more places, put in front."""
    shape = list(tensor.shape)
    shape[dim] = 2
    return torch.cat([torch.as_tensor(filling).to(tensor.dtype).expand(shape), tensor], dim)


def with_same_total(weights):
    """The same numbers, as shares of a constant total."""
    total = weights.sum(-1, keepdim=True)
    return weights * (total.detach() / total)
