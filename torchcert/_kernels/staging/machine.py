"""From LLVM's instructions to machine code that can be called, by way of a cache on disk.

Numba's own pipeline would take twice as long, and its code reaches each constant through a register.
"""

import ctypes
import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding, ir

from ..._core import numerics, tuning
from ..._core.report import note_compilation
from ..._maths import scale
from ..compiling import digest, sealed, unsealed
from . import loader

_LOCK = threading.Lock()
_SLACK = """
@fixed = private constant [4096 x i8] zeroinitializer, section ".rodata.slack"
@writable = private global [4096 x i8] zeroinitializer, section ".data.slack"
@llvm.compiler.used = appending global [2 x [4096 x i8]*] [[4096 x i8]* @fixed, [4096 x i8]* @writable],
    section "llvm.metadata"
"""
"""llvmlite's manager leaves no room to align sections, or for `memset`'s address. These are never loaded."""


class Code(NamedTuple):
    """A C function of one pointer."""

    address: int
    call: Callable[[int], None]
    engine: Any
    """It owns the memory."""


def load_or_compile(description: str, emit: Callable[[Any], None]) -> Code:
    """`emit` fills in a function, and has to follow from its `description` and the kernels' source."""
    here = Path(__file__).parents[1]
    sources = (
        here / "cpu",
        here / "staging",
        here / "tasks.py",
        here.parent / "status.py",
        *(Path(str(m.__file__)) for m in (numerics, scale, tuning)),
    )
    with _LOCK:
        key = hashlib.sha256(
            repr((description, digest(*sources), _processor(), sys.platform, llvmlite.__version__)).encode()
        )
        paths = [folder / f"kernel-{key.hexdigest()[:24]}.o" for folder in _cache_folders()]
        code = next(filter(None, map(_read, paths)), None)
        if code is None:
            note_compilation()
            code = _compile(emit)
            loader.require_loadable(code)
            any(_write(path, code) for path in paths)
        engine, address = loader.load(code)
        return Code(address, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), engine)


def avoids_masked_stores() -> bool:
    """Before AVX-512 they are microcoded on AMD, and would take half the time of small instances."""
    features = _processor()[1].split(",")
    return "+avx" in features and "+avx512f" not in features


def _compile(emit: Callable[[Any], None]) -> bytes:
    source, target = ir.Module(), loader.target_machine(*_processor())
    source.triple, source.data_layout = target.triple, str(target.target_data)
    emit(ir.Function(source, ir.FunctionType(ir.VoidType(), [ir.IntType(64).as_pointer()]), loader.ENTRY))
    module, options = (
        binding.parse_assembly(str(source) + _SLACK * loader.IN_ONE_PIECE),
        binding.create_pipeline_tuning_options(speed_level=1),
    )
    module.verify()
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = (
        False  # the source has done so
    )
    passes = binding.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


@functools.cache
def _processor() -> tuple[str, str]:
    binding.initialize_native_target()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # the name implies them
        features = ""
    return os.environ.get("NUMBA_CPU_NAME", binding.get_host_cpu_name()), os.environ.get(
        "NUMBA_CPU_FEATURES", features
    )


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
