"""Floating-point facts and NaN-safe pieces that the certifiers share."""

import math

import torch
from torch import Tensor

UNIT = 2.0**-53
"""The unit roundoff of float64."""

TINY = 1e-290
"""Larger than anything a float64 sum loses to underflow, and negligible otherwise."""

INF = math.inf


def unit(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps / 2


def roundoff(terms: int) -> float:
    """A bound on the relative error of a float64 sum of `terms` values in any order.

    The constant leaves room for the few elementary operations that form each term.
    """
    return (terms + 32) * 2 * UNIT


def matrix_dtype(working: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype for matrix products: float64 if the caller has made float32 products inexact.

    TF32 and bfloat16 modes are process-wide, so switching them off would race with other threads.
    """
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    mode = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if mode is None:
        mode = torch.get_float32_matmul_precision()
    return working if mode in ("none", "ieee", "highest") else torch.float64


def dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1)


def safe_log(x: Tensor) -> Tensor:
    """`log x`, finite at 0 in value and gradient; for use under a factor that vanishes there."""
    least = torch.finfo(x.dtype).tiny  # the reciprocal of a denormal overflows
    return x.clamp(min=least if x.requires_grad else least * torch.finfo(x.dtype).eps).log()


def log_weights(x: Tensor) -> Tensor:
    """`log x`, with a finite stand-in for `-inf` that any exponential turns back into 0."""
    return torch.where(x > 0, safe_log(x), -1e300)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where the denominator is not positive."""
    positive = denominator > 0
    return torch.where(positive, numerator / torch.where(positive, denominator, 1.0), 0.0)


def entropy(p: Tensor) -> Tensor:
    return -dot(p, safe_log(p))


def relative_entropy(p: Tensor, q: Tensor) -> Tensor:
    """The generalised `KL(p|q) = sum p log(p/q) - p + q`, for `p` that vanishes wherever `q` does."""
    return (p * (safe_log(p) - safe_log(q)) - p + q).sum(-1)


def left_product(vector: Tensor, matrix: Tensor) -> Tensor:
    """`vector @ matrix` per instance, in the matrix's dtype, returned in the vector's."""
    narrow = vector.to(matrix.dtype)
    if matrix.dim() == 3 and matrix.shape[0] == 1:  # shared: one product, no copy per instance
        return (narrow @ matrix[0]).to(vector.dtype)
    return (narrow.unsqueeze(-2) @ matrix).squeeze(-2).to(vector.dtype)


def right_product(matrix: Tensor, vector: Tensor) -> Tensor:
    # A row vector on the left is up to three times faster in a batch than a column on the right.
    return left_product(vector, matrix.mT)
