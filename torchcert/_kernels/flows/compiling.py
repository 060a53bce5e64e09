"""Compile with Numba where it is installed. Without it the same functions run, far more slowly, in Python."""

import hashlib
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

COMPILED = importlib.util.find_spec("numba") is not None

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:16]


def step(function: _Function) -> _Function:
    """For a function that only compiled code calls."""
    return _compile(function, no_cpython_wrapper=True)


def entry(function: _Function) -> _Function:
    # Numba files a function under its name, and watches only the file that defines it.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return _compile(function, cache=True)
    except RuntimeError:  # nowhere to write the cache
        return _compile(function)


def _compile(function: _Function, **options: bool) -> _Function:
    if not COMPILED:
        return function
    from numba import njit

    return njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
