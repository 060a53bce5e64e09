"""LLVM's optimiser, and the cache on disk of what it has made."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from ..._core import numerics, tuning
from ..._core.report import note_compilation
from ..._maths import scale
from ..compiling import digest, sealed, unsealed

_KERNELS = Path(__file__).parents[1]
_SOURCES = (
    *(_KERNELS / name for name in ("cpu", "fused", "gpu/clouds", "staging", "tasks.py")),
    _KERNELS.parent / "status.py",
    *(Path(str(module.__file__)) for module in (numerics, scale, tuning)),
)
"""A kernel must take its code and constants from these alone."""


def optimised(source: str, target: Any) -> Any:
    module, options = binding.parse_assembly(source), binding.create_pipeline_tuning_options(speed_level=1)
    module.verify()
    # The source has done all three.
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = binding.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return module


def cached(description: tuple, processor: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives has to follow from the `description` and the kernels' source."""
    key = hashlib.sha256(repr((description, digest(*_SOURCES), llvmlite.__version__)).encode())
    paths = [folder / f"kernel-{key.hexdigest()[:24]}.o" for folder in _cache_folders()]
    code = next(filter(None, map(_read, paths)), None)
    if code is None:
        note_compilation(processor)
        code = build()
        any(_write(path, code) for path in paths)
    return code


def _cache_folders() -> list[Path]:
    """Where Numba keeps its own."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "torchcert")]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).parent / "__pycache__", Path(user, "numba", "torchcert")]


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        return unsealed(path.read_bytes())
    return None


def _write(path: Path, code: bytes) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(sealed(code))
        os.replace(file.name, path)
    except OSError:
        return False
    return True
