"""Allocation of large work arrays."""

import functools
import math
import mmap
import weakref
from collections import deque

import numpy as np
import torch
from torch import Tensor

HUGE_PAGE = 2**21

_LARGEST_KEPT = 4 * HUGE_PAGE
_SPARE: deque[np.ndarray] = deque(maxlen=3)


@functools.cache
def keep_tiles_in_heap() -> None:
    """Free one large block, never touched.

    glibc then stops handing smaller ones back to the system, as after any large tensor. Until then every
    tile's temporaries are faulted in afresh, which doubles the time of a pass.
    """
    np.empty(15 * HUGE_PAGE, np.uint8)


def large_empty(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """`torch.empty` on the device of `like`, but in huge pages on the CPU.

    Faulting a fresh matrix in 4 KiB at a time costs more than several passes over it. NumPy asks the
    system for huge pages, and torch does not.
    """
    size = math.prod(shape) * dtype.itemsize
    if like.device.type != "cpu" or size < HUGE_PAGE or type(like) is not Tensor:
        return like.new_empty(shape, dtype=dtype)
    return torch.frombuffer(_huge_pages(size), dtype=dtype).view(shape)


def _huge_pages(size: int) -> np.ndarray:
    """A loop gets the blocks of its last turn again, which the heap would give up and fault in anew."""
    try:
        block = _SPARE.pop()
    except IndexError:
        block = np.empty(0, np.uint8)
    if len(block) != size:
        whole = np.empty(size + 2 * HUGE_PAGE, np.uint8)
        block = whole[-whole.ctypes.data % HUGE_PAGE :][:size]
    lent = block[:]  # the tensor's storage holds it
    if size <= _LARGEST_KEPT:
        weakref.finalize(lent, _SPARE.append, block).atexit = False
    return lent


def large_zeros(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """`torch.zeros` for a CPU tensor of which little is written. The system maps each page on first use."""
    size = math.prod(shape) * dtype.itemsize
    if size < HUGE_PAGE:
        return like.new_zeros(shape, dtype=dtype)
    return torch.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype=dtype).view(shape)
