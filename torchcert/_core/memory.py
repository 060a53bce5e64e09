"""Allocation of large work arrays."""

import functools
import math
import mmap

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGE = 2**21


@functools.cache
def keep_tiles_in_heap() -> None:
    """Free one large block, never touched.

    glibc then stops handing smaller ones back to the system, as after any large tensor. Until then every
    tile's temporaries are faulted in afresh, which doubles the time of a pass.
    """
    np.empty(15 * _HUGE_PAGE, np.uint8)


def large_empty(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """`torch.empty` on the device of `like`, but in huge pages on the CPU.

    Faulting a fresh matrix in 4 KiB at a time costs more than several passes over it. NumPy asks the
    system for huge pages, and torch does not.
    """
    size = math.prod(shape) * dtype.itemsize
    if like.device.type != "cpu" or size < _HUGE_PAGE or type(like) is not Tensor:
        return like.new_empty(shape, dtype=dtype)
    block = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    start = -block.ctypes.data % _HUGE_PAGE
    return torch.from_numpy(block[start : start + size].view(f"f{dtype.itemsize}").reshape(shape))


def large_zeros(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """`torch.zeros` for a CPU tensor of which little is written. The system maps each page on first use."""
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGE:
        return like.new_zeros(shape, dtype=dtype)
    return torch.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype=dtype).view(shape)
