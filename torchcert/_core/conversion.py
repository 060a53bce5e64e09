"""Turn what callers pass into tensors, without changing a value."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tape import cast


def is_array(value: Any) -> bool:
    """Whether `value` has a dtype of its own: a tensor, an array, a sparse matrix or a data frame."""
    if isinstance(value, (Tensor, np.ndarray)):
        return True
    return not isinstance(value, np.generic) and (hasattr(value, "__array__") or hasattr(value, "toarray"))


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix of torch or SciPy."""
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "tocoo")


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Tensors pass through. Arrays keep their dtype, and Python numbers keep their float64 value.

    A sparse matrix becomes dense, with zeros for the entries that it leaves out.
    """
    if not isinstance(value, Tensor):
        try:
            value = _from_numbers(value).to(device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array or a rectangular list of numbers, not "
                f"{type(value).__name__}; convert it with torch.as_tensor or torch.stack."
            ) from error
    if value.is_complex() or value.is_nested:
        raise TypeError(f"{name} must be a real, rectangular tensor; take .real, or pad it.")
    if value.layout != torch.strided:
        value = value.to_dense()
    if not torch.compiler.is_compiling():
        value = materialised(value)
    if value.is_mps:
        raise ValueError(f"{name} is on mps, which lacks the float64 that certificates need; use .cpu().")
    return value


def _from_numbers(value: Any) -> Tensor:
    if not (torch.compiler.is_compiling() and isinstance(value, (list, tuple, int, float))):
        return torch.from_numpy(np.array(value.toarray() if hasattr(value, "toarray") else value, order="C"))
    guess = torch.tensor(value, device="cpu")
    return torch.tensor(value, dtype=torch.float64, device="cpu") if guess.is_floating_point() else guess


def sparse_entries(name: str, matrix: Any) -> tuple[Tensor, Tensor]:
    """The indices, in row-major order and without repeats, and the values. Both are the caller's to keep."""
    if not isinstance(matrix, Tensor):
        return _from_scipy(name, matrix)
    if matrix.dense_dim():
        raise ValueError(f"{name} must be sparse in every dimension; build it with torch.sparse_coo_tensor.")
    matrix = (matrix if matrix.is_sparse else matrix.to_sparse()).coalesce()
    return matrix.indices().clone(), matrix.values().clone()


def _from_scipy(name: str, matrix: Any) -> tuple[Tensor, Tensor]:
    if matrix.ndim == 2:  # the quickest way to sort
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        matrix = matrix.tocoo(copy=False)
        indices = np.stack([matrix.row, matrix.col]).astype(np.int64)
        return torch.from_numpy(indices), torch.from_numpy(matrix.data)
    places = torch.from_numpy(np.stack(matrix.coords).astype(np.int64))
    own = torch.sparse_coo_tensor(places, matrix.data, matrix.shape, device="cpu", check_invariants=True)
    return sparse_entries(name, own)


def materialised(tensor: Tensor) -> Tensor:
    """Kernels read memory. A negated view has other values there, and autograd's zeros have none at all."""
    return tensor.clone() if tensor.is_neg() or tensor._is_zerotensor() else tensor


def is_shape_only(tensor: Tensor) -> bool:
    """A subclass on the meta device may keep its values elsewhere."""
    return tensor.is_meta and type(tensor) in (Tensor, torch.nn.Parameter)


def is_in_memory(tensor: Tensor) -> bool:
    """Whether a CPU kernel finds its values at its address.

    Lazy, wrapped and freed tensors have none there.
    """
    if not tensor.is_cpu or tensor.layout != torch.strided or tensor.is_nested or tensor.is_neg():
        return False
    return torch._C._has_storage(tensor) and (
        tensor.data_ptr() > 8 * tensor.storage_offset() or not tensor.numel()
    )


def split_double(tensor: Tensor) -> tuple[Tensor, Tensor | None]:
    """Two float64 tensors whose sum is exactly `tensor`; only 64-bit integers can need the second."""
    if tensor.dtype not in (torch.int64, torch.uint64):
        return tensor.double(), None
    bits = tensor.view(torch.int64)
    low = (bits & 2047) * (tensor.double().abs() >= 2.0**53)
    return (bits - low).view(tensor.dtype).double(), low.double()


def exact_double(tensor: Tensor) -> Tensor:
    """`tensor` in float64, with NaN for what that cannot hold, which marks its instance as invalid."""
    if tensor.is_floating_point():
        return cast(tensor, torch.float64)
    high, low = split_double(tensor)
    return high if low is None else torch.where((high + low) - high == low, high + low, torch.nan)
