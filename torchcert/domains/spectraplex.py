"""The simplex of a symmetric matrix's eigenvalues."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.numerics import dot, safe_log
from .base import Domain, _count
from .simplices import Simplex


class Spectraplex(Domain):
    r"""Positive semidefinite matrices of trace 1.

    .. math::
        X \succeq 0, \quad \operatorname{tr} X = 1

    Args:
        n: Their number of rows and of columns.
        geometry: The default, `"entropic"`, makes the regulariser `w` equal `tr(X log X) + log n`.
            `"euclidean"` makes it `|X|_F^2 / 2`.

    Example:
        >>> import torch, torchcert as tc
        >>> least = tc.ConvexLayer(lambda X, A: (X * A).sum((-2, -1)), tc.Spectraplex(2))
        >>> print(f"{least(torch.tensor([[2.0, 1.0], [1.0, 2.0]])).value:.3f}")  # the least eigenvalue
        1.000
    """

    def __init__(self, n: int, *, geometry: str = "entropic") -> None:
        self.spectrum = Simplex(n, geometry=geometry)
        self.shape, self.radius, self.entropic = (_count("n", n),) * 2, 1.0, self.spectrum.entropic

    def project(self, point: Tensor, step: Tensor) -> Tensor:
        return self._map(point, lambda values: self.spectrum.project(values, step), 1.0)

    def minimum(self, slope: Tensor) -> Tensor:
        return self._eigenvalues(slope)[..., 0]

    def regulariser(self, x: Tensor) -> Tensor:
        return self.spectrum.regulariser(self._eigenvalues(x).relu())

    def largest_regulariser(self) -> float:
        return self.spectrum.largest_regulariser()

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        quadratic = super().divergence(x, y)
        if not self.entropic:
            return quadratic
        log_y = self._map(y, lambda values: safe_log(values.clamp(min=1e-15)), 1.0)
        exact = self.regulariser(x) - math.log(self.shape[0]) - dot(x, log_y)
        return torch.where(exact > 1e-10, exact, 2 * quadratic)  # below that it is lost to cancellation

    def regularised_minimiser(self, slope: Tensor, alpha: Tensor) -> Tensor:
        return self._map(-slope, lambda values: self.spectrum.regularised_minimiser(-values, alpha), alpha)

    def regularised_minimum(self, slope: Tensor, alpha: Tensor) -> Tensor:
        return self.spectrum.regularised_minimum(self._eigenvalues(slope), alpha)

    def _symmetric(self, flat: Tensor) -> Tensor:
        matrix = flat.unflatten(-1, self.shape).nan_to_num(0.0, 0.0, 0.0)  # eigh raises on NaN
        return (matrix + matrix.mT) / 2

    def _eigenvalues(self, flat: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(self._symmetric(flat)) + 0 * flat.sum(-1, keepdim=True)

    def _map(self, flat: Tensor, function: Callable[[Tensor], Tensor], scale: Tensor | float) -> Tensor:
        """Apply `function` to the eigenvalues, with a first derivative that is right where they repeat."""
        matrix = self._symmetric(flat)
        values, basis = torch.linalg.eigh(matrix.detach())
        if not matrix.requires_grad:
            return ((basis * function(values)[..., None, :]) @ basis.mT).flatten(-2)
        change = basis.mT @ (matrix - matrix.detach()) @ basis
        mapped = function(values + change.diagonal(dim1=-2, dim2=-1))
        # Divided differences, with ties pulled apart by a little of the `scale` on which `function` varies.
        ranks = torch.arange(self.shape[0], dtype=values.dtype, device=values.device)
        apart = values + 1e-8 * ranks * (scale + 1e-5 * values.abs().amax(-1, keepdim=True))
        rises, runs = (v[..., None] - v[..., None, :] for v in (function(apart), apart))
        inner = rises / (runs + torch.diag(torch.ones_like(ranks))) * change + torch.diag_embed(mapped)
        return (basis @ inner @ basis.mT).flatten(-2)
