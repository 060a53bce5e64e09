"""Run a kernel that frees the GIL on pieces of a batch, on as many threads as torch has."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch

from .interrupts import interruptibly

_PIECE = 2**19
"""The operations that are worth handing to a thread. Ctrl-C is heard between pieces."""
_SLOWNESS = 1000
"""A search can take so many times its usual operations, which are scattered ones besides."""


def share_out(
    kernel: Callable[..., None], arrays: Sequence[np.ndarray], operations: int, worth_threads: int = 0
) -> None:
    """`arrays` have a row per instance, each of which takes about so many `operations`."""
    step = max(1, _PIECE // max(operations, 1))
    pieces = [[array[k : k + step] for array in arrays] for k in range(0, len(arrays[0]), step)]
    if len(pieces) == 1 or operations * len(arrays[0]) < worth_threads or torch.get_num_threads() == 1:
        for piece in pieces:
            interruptibly(partial(kernel, *piece), _SLOWNESS * operations)
        return
    kernel(*(array[:0] for array in arrays))  # it compiles on the thread that knows whose call this is
    pool = ThreadPoolExecutor(torch.get_num_threads())
    try:
        list(pool.map(lambda piece: kernel(*piece), pieces))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
