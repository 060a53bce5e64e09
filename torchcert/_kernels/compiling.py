"""Numba's compiler and its cache. Without Numba, `step` and `entry` leave a function to run in Python."""

import functools
import hashlib
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from .._solve.report import note_compilation

_Function = TypeVar("_Function", bound=Callable[..., Any])

COMPILED = importlib.util.find_spec("numba") is not None

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def step(function: _Function) -> _Function:
    """For a function that only compiled code calls."""
    if not COMPILED:
        return function
    from numba import njit

    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one that Python calls. All the source in its folder may go into it."""
    if not COMPILED:
        return function
    from numba import njit

    function.__qualname__ += f"_{digest(Path(function.__code__.co_filename).parent)}"
    compiled = _cached(functools.partial(njit, no_cfunc_wrapper=True), function)
    return lambda *arguments: (
        compiled(*arguments) if compiled.signatures else _announced(compiled, *arguments)
    )


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """For one that a staged kernel calls. Only its own file may go into it."""
    from numba import cfunc

    function.__qualname__ += f"_{digest(Path(function.__code__.co_filename))}"
    return _announced(_cached, functools.partial(cfunc, signature), function)


@functools.cache
def digest(*places: Path) -> str:
    """Numba files a function under its name, and watches only the file that defines it."""
    paths = [
        path for place in places for path in (sorted(place.rglob("*.py")) if place.is_dir() else [place])
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def _cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    try:
        return compiler(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write the cache
        return compiler(**_OPTIONS)(function)


def _announced(work: Callable[..., Any], *arguments: Any) -> Any:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _: Any) -> None:
            note_compilation()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        return work(*arguments)
