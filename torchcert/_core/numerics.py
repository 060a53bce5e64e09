"""Floating-point facts and NaN-safe pieces that the certifiers share."""

import math

import torch
from torch import Tensor

UNIT = 2.0**-53
"""The unit roundoff of float64."""

TINY = 1e-290
"""Larger than anything a float64 sum loses to underflow, and negligible otherwise."""

INF = math.inf

LARGEST_AMOUNT = 1e135
"""The product of two amounts within this factor of 1 neither overflows nor nears `TINY`."""

CANCELLING = 1e-10
"""A relative entropy under this share of the mass has lost most of its digits to cancellation."""

MASKED_LOG = -1e300
"""Stands in for the logarithm of 0. Any exponential turns it back into 0, and it makes no NaN."""

_BAND_ENTRIES = 2**24


def unit(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps / 2


def roundoff(terms: int) -> float:
    """A bound on the relative error of a float64 sum of `terms` values in any order.

    The constant leaves room for the few elementary operations that form each term.
    """
    return (terms + 32) * 2 * UNIT


def within_range(amounts: Tensor) -> Tensor:
    return (amounts == 0) | ((amounts > 1 / LARGEST_AMOUNT) & (amounts < LARGEST_AMOUNT))


def has_exact_products(device: torch.device) -> bool:
    """Whether float32 matrix products are in float32, and not in TF32 or bfloat16.

    Those modes are process-wide, so switching them off would race with other threads.
    """
    backend = torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda
    mode = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if mode is None:
        return torch.get_float32_matmul_precision() == "highest"
    return mode in ("none", "ieee")


def scattered(size: int, device: torch.device) -> Tensor:
    """Fixed numbers in [0, 1) with no simple relation among them."""
    return (1e3 * torch.arange(2.5, size + 2, dtype=torch.float64, device=device).log()).frac()


def dot(x: Tensor, y: Tensor) -> Tensor:
    if x.is_cpu or not (
        x.dtype == y.dtype == torch.float64 and x.shape[-1:] == y.shape[-1:] and x.dim() == 2
    ):
        return (x * y).sum(-1)
    return (x.unsqueeze(-2) @ y.unsqueeze(-1))[..., 0, 0]  # one launch


def matrix_total(matrix: Tensor) -> Tensor:
    return matrix.sum(2).sum(1)  # in two stages, so that no sum has more than n + m roundings


def length(x: Tensor) -> Tensor:
    """The L2 norm of the last dimension, even where the squares would overflow or underflow."""
    scale = power_of_two(x.detach().abs().amax(-1))
    return (x / scale[..., None]).norm(dim=-1) * scale


def power_of_two(x: Tensor) -> Tensor:
    """A normal power of two near the float64 `x`, by which numbers scale exactly."""
    return x.clamp(1e-300, 1e300).log2().floor().exp2()


def safe_log(x: Tensor) -> Tensor:
    """`log x`, finite at 0 in value and gradient; for use under a factor that vanishes there."""
    least = torch.finfo(x.dtype).tiny
    # The reciprocal of a denormal overflows. A denormal floor would be 0 under `set_flush_denormal`.
    return (x.clamp(min=least) if x.requires_grad else torch.threshold(x, 0.0, least)).log()


def log_weights(x: Tensor) -> Tensor:
    if x.requires_grad:
        return torch.where(x > 0, safe_log(x), MASKED_LOG)
    return x.log().nan_to_num_(MASKED_LOG, INF, MASKED_LOG)


def is_masked(logits: Tensor) -> Tensor:
    """Whether sums have a `MASKED_LOG` among their terms."""
    return logits < MASKED_LOG / 10


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where the denominator is not positive."""
    positive = denominator > 0
    if not (numerator.requires_grad or denominator.requires_grad):
        return (numerator / denominator).masked_fill_(~positive, 0.0)
    return torch.where(positive, numerator / torch.where(positive, denominator, 1.0), 0.0)


def entropy(p: Tensor) -> Tensor:
    return -dot(p, safe_log(p))


def relative_entropy(p: Tensor, q: Tensor) -> Tensor:
    """The generalised `KL(p|q) = sum p log(p/q) - p + q`, for `p` that vanishes wherever `q` does."""
    return (p * (safe_log(p) - safe_log(q)) - p + q).sum(-1)


def entropic_divergence(x: Tensor, y: Tensor) -> Tensor:
    """`KL(x | y)`, by its quadratic term where the direct sum would cancel."""
    quadratic = ((x - y).square() / (x + y + 1e-300)).sum(-1)
    return torch.where(quadratic < CANCELLING, quadratic, relative_entropy(x, y))


def squared_distance_factors(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Two thin matrices whose product is the squared Euclidean cost."""
    x_norm, y_norm = x.square().sum(-1, keepdim=True), y.square().sum(-1, keepdim=True)
    left = torch.cat([x, x_norm, torch.ones_like(x_norm)], -1)
    return left, torch.cat([-2 * y.mT, torch.ones_like(y_norm).mT, y_norm.mT], -2)


def left_product(vector: Tensor, matrix: Tensor) -> Tensor:
    """`vector @ matrix` per instance, in the matrix's dtype, returned in the vector's."""
    if matrix.dtype == torch.float32 and not has_exact_products(matrix.device):
        return _summed_product(vector, matrix)
    narrow = vector.to(matrix.dtype)
    if matrix.dim() == 3 and matrix.shape[0] == 1:  # shared: one product, no copy per instance
        return (narrow @ matrix[0]).to(vector.dtype)
    return (narrow.unsqueeze(-2) @ matrix).squeeze(-2).to(vector.dtype)


def right_product(matrix: Tensor, vector: Tensor) -> Tensor:
    # A row vector on the left is up to three times faster in a batch than a column on the right.
    return left_product(vector, matrix.mT)


def _summed_product(vector: Tensor, matrix: Tensor) -> Tensor:
    """With no float32 matrix product: in TF32 a search would converge to the wrong point, or never."""
    if matrix.dim() == 3 and len(matrix) == 1 < len(vector):  # a copy of one matrix is small beside the work
        return left_product(vector, matrix.double())
    narrow = vector.float().unsqueeze(-1)
    rows = max(1, matrix.shape[-2] * _BAND_ENTRIES // max(1, matrix.numel()))
    bands = [(v * band).sum(-2) for v, band in zip(narrow.split(rows, -2), matrix.split(rows, -2))]
    return sum(bands[1:], bands[0]).to(vector.dtype)
