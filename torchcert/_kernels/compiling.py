"""Numba's compiler and its cache. Without Numba, `step` and `entry` leave a function to run in Python."""

import functools
import hashlib
import importlib.util
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from .._core.report import note_compilation

_Function = TypeVar("_Function", bound=Callable[..., Any])

COMPILED = importlib.util.find_spec("numba") is not None

_CHECKSUM_BYTES = 32
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def step(function: _Function) -> _Function:
    """For a function that only compiled code calls."""
    if not COMPILED:
        return function
    from numba import njit

    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inner_step(function: _Function) -> _Function:
    """A `step` that makes no array. Counting references to its arguments would take longer than its work."""
    if not COMPILED:
        return function
    from numba import njit

    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one that Python calls. All the source in its folder, and in `sparse/`, may go into it."""
    if not COMPILED:
        return function
    from numba import njit

    function.__qualname__ += (
        f"_{digest(Path(function.__code__.co_filename).parent, Path(__file__).parent / 'sparse')}"
    )
    compiled = _with_cache(njit(no_cfunc_wrapper=True, **_OPTIONS)(function))
    return lambda *arguments: (
        compiled(*arguments) if compiled.signatures else _announced(compiled, *arguments)
    )


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """For one that a staged kernel calls. Only its own file may go into it."""
    from numba.core.ccallback import CFunc

    function.__qualname__ += f"_{digest(Path(function.__code__.co_filename))}"
    compiled = _with_cache(CFunc(function, (signature.args, signature.return_type), {}, _OPTIONS))
    _announced(compiled.compile)
    return compiled


@functools.cache
def digest(*places: Path) -> str:
    """Numba files a function under its name, and watches only the file that defines it."""
    paths = [
        path for place in places for path in (sorted(place.rglob("*.py")) if place.is_dir() else [place])
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def sealed(content: bytes) -> bytes:
    return hashlib.sha256(content).digest() + content


def unsealed(stored: bytes) -> bytes | None:
    """`None` if it has been damaged."""
    content = stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == stored[:_CHECKSUM_BYTES] else None


def _with_cache(compiled: Any) -> Any:
    """Numba trusts its files: a damaged one raises at every call, or is run as it is."""
    from numba.core.caching import IndexDataCacheFile

    class CheckedFile(IndexDataCacheFile):
        def load(self, key: Any) -> Any:
            with suppress(Exception):  # unpickling garbage can raise anything
                if (content := unsealed(super().load(key))) is not None:
                    return pickle.loads(content)
            return None

        def save(self, key: Any, data: Any) -> None:
            with suppress(OSError):
                super().save(key, sealed(self._dump(data)))

        def _load_index(self) -> dict:
            with suppress(Exception):
                return super()._load_index()
            return {}

    with suppress(RuntimeError):  # nowhere to write the cache
        compiled.enable_caching()
        compiled._cache._cache_file.__class__ = CheckedFile
    return compiled


def _announced(work: Callable[..., Any], *arguments: Any) -> Any:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _: Any) -> None:
            note_compilation()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        return work(*arguments)
