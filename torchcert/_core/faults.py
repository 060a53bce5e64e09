"""The usual mistakes in the values of an input, each with its remedy."""

from torch import Tensor

from .numerics import INF
from .report import Diagnosis


def anywhere(entries: Tensor, remedy: str) -> Diagnosis:
    """The instances in which any of the `entries` is set."""
    return Diagnosis(entries[..., None].flatten(1).any(-1), remedy)


def not_finite(name: str, values: Tensor, counts: Tensor | bool = True) -> list[Diagnosis]:
    return [
        anywhere(values.isnan() & counts, f"{name} has a NaN; look for its source in what computes {name}"),
        anywhere(values.isinf() & counts, f"{name} has an infinite entry; keep {name} finite"),
    ]


def not_amounts(name: str, values: Tensor, counts: Tensor | bool = True) -> list[Diagnosis]:
    negative = anywhere((values < 0) & counts, f"{name} has a negative entry; keep {name} at 0 or above")
    return [*not_finite(name, values, counts), negative]


def not_positive(name: str, values: Tensor | None) -> list[Diagnosis]:
    if values is None:
        return []
    remedy = f"{name} is not a finite number above 0; if it is learned, take it from an exp or a softplus"
    return [anywhere(~((values > 0) & (values < INF)), remedy)]
