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
    """The cost between two sets of points, for a transport layer.

    Args:
        x: Points, `(..., n, d)`.
        y: Points, `(..., m, d)`.
        metric: `"sqeuclidean"` (the default, with no factor 1/2), `"euclidean"`, or `"cosine"`, which is one
            minus the cosine. It may also be a function from float64 points `(..., n, d)` and `(..., m, d)` to
            costs `(..., n, m)`.
        stream: Whether to recompute the cost in tiles, in O(n + m) memory, and leave `plan` unstored. The
            default, `None`, stores up to 4096 x 4096 pairs. Above that it streams, unless the problem is
            entropic, the metric is built in, the points have over four dimensions, and the matrices take at
            most 4 GiB and a quarter of the device's memory.

    Example:
        >>> import torch, torchcert as tc
        >>> cloud = tc.PointCloud(torch.zeros(3, 2), torch.tensor([[3.0, 4.0]]), metric="euclidean")
        >>> print(f"{tc.EntropicOT(0.1)(cloud).transport_cost:.2f}")
        5.00
    """

    x: Tensor
    y: Tensor
    metric: str | Callable[[Tensor, Tensor], Tensor] = "sqeuclidean"
    stream: bool | None = None

    def __post_init__(self) -> None:
        _check_metric(self.metric)


@dataclass(frozen=True)
class Grid:
    """The squared Euclidean cost between the points of a regular grid, such as an image's pixels.

    Each axis spans [0, 1]. Weights have the grid's `shape` as their last dimensions, or are flattened in
    row-major order.

    Args:
        shape: The number of points along each axis.
        stream: Whether to work axis by axis, and leave `plan` unstored. The default, `None`, does so above
            256 points.

    Example:
        >>> import torch, torchcert as tc
        >>> corner = torch.tensor([[1.0, 0.0], [0.0, 0.0]])
        >>> print(f"{tc.EntropicOT(0.1)(tc.Grid((2, 2)), corner, corner.flip(0, 1)).transport_cost:.2f}")
        2.00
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
    """The cost of the pairs that a sparse matrix stores. All other pairs are forbidden.

    Time and memory follow the number of entries. Gradients reach their values, and the result's `plan` is a
    sparse COO tensor.

    Args:
        matrix: A sparse tensor `(..., n, m)` in any layout, or a SciPy sparse matrix. A stored 0 is a pair
            that costs nothing, and duplicates add up.

    Example:
        >>> import torch, torchcert as tc
        >>> cost = tc.SparseCost(torch.tensor([[1.0, 5.0], [0.0, 2.0]]).to_sparse())  # the 0 is left out
        >>> tc.EntropicOT(0)(cost).plan.to_dense()
        tensor([[0.5000, 0.0000],
                [0.0000, 0.5000]])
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
