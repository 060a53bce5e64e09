"""Costs that are described rather than stored."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ._core.conversion import is_sparse
from ._costs.metrics import METRICS

__all__ = ["Grid", "PointCloud", "SparseCost"]


@dataclass(frozen=True, eq=False)
class PointCloud:
    """The cost between points `x` of shape `(..., n, d)` and `y` of shape `(..., m, d)`.

    - `metric`: `"sqeuclidean"` (no factor 1/2), `"euclidean"`, `"cosine"` (one minus the cosine), or a
      function from float64 points `(..., n, d)` and `(..., m, d)` to costs `(..., n, m)`.
    - `stream`: whether to recompute the cost in tiles, in O(n + m) memory, and leave `plan` unstored.
      `None` stores up to 4096 x 4096 pairs. Above that it streams, unless the problem is entropic, the
      metric is built in, the points have over four dimensions, and the matrices take at most 4 GiB and a
      quarter of the device's memory.
    """

    x: Tensor
    y: Tensor
    metric: str | Callable[[Tensor, Tensor], Tensor] = "sqeuclidean"
    stream: bool | None = None

    def __post_init__(self) -> None:
        _check_metric(self.metric)


@dataclass(frozen=True)
class Grid:
    """The squared Euclidean cost between the points of a regular grid, each of whose axes spans [0, 1].

    Weights have the grid's `shape` as their last dimensions, or are flattened in row-major order.

    - `stream`: whether to work axis by axis and leave `plan` unstored. `None` does so above 256 points.
    """

    shape: Sequence[int]
    stream: bool | None = None

    def __post_init__(self) -> None:
        shape: tuple[Any, ...] = (
            (self.shape,) if isinstance(self.shape, numbers.Integral) else tuple(self.shape)
        )
        if not shape or not all(isinstance(n, numbers.Integral) and int(n) > 0 for n in shape):
            raise ValueError(f"shape must hold positive integers, such as (28, 28), not {self.shape!r}.")
        object.__setattr__(self, "shape", tuple(map(int, shape)))


@dataclass(frozen=True, eq=False)
class SparseCost:
    """The cost of the pairs that a sparse `matrix` stores. All other pairs are forbidden.

    `matrix` is a sparse tensor of shape `(..., n, m)` in any layout, or a SciPy sparse matrix. A stored 0 is
    a pair that costs nothing, and duplicates add up. Time and memory follow the number of entries, gradients
    reach their values, and the result's `plan` is a sparse COO tensor.
    """

    matrix: Any

    def __post_init__(self) -> None:
        if not is_sparse(self.matrix):
            raise TypeError(
                f"matrix must be a sparse tensor or a SciPy sparse matrix, not {type(self.matrix).__name__}. "
                "Pass a dense cost as it is, with inf for the forbidden pairs."
            )
        if len(self.matrix.shape) < 2:
            raise ValueError(f"matrix must have shape (..., n, m), not {tuple(self.matrix.shape)}.")


def _check_metric(metric: object) -> None:
    if not callable(metric) and metric not in METRICS:
        raise ValueError(
            f"metric must be one of {', '.join(map(repr, METRICS))} or a function, not {metric!r}."
        )
