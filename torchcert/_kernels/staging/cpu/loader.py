"""Map a kernel's object code into a process.

LLVM aborts where it cannot. So on a platform that the project does not test, a child process goes first, and
runs this file as a script. It must import nothing else of the package.
"""

import platform
import subprocess
import sys
from typing import Any

from llvmlite import binding

ENTRY = "kernel"
IN_ONE_PIECE = sys.platform == "linux" and platform.machine() == "x86_64"
"""Whether code reaches its constants by 32-bit offsets, which is quicker. It then needs llvmlite's memory
manager, since LLVM's own may map them further apart."""
_IS_TESTED = IN_ONE_PIECE or (sys.platform == "win32" and platform.machine() == "AMD64")
_TRIAL_SECONDS = 60


def target_machine(name: str = "", features: str = "") -> Any:
    """`jitdefault` also chooses ELF on Windows, whose own format LLVM cannot relocate."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    if IN_ONE_PIECE:
        return target.create_target_machine(name, features, reloc="pic", codemodel="small", jit=True)
    is_x86 = target.name.startswith("x86")
    return target.create_target_machine(name, features, reloc="static" if is_x86 else "default", jit=True)


def load(code: bytes) -> tuple[Any, int]:
    """The engine that owns the memory, and the entry's address."""
    binding.check_jit_execution()
    engine = binding.create_mcjit_compiler(
        binding.parse_assembly(""), target_machine(), use_lmm=IN_ONE_PIECE or None
    )
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY)):
        raise RuntimeError("the object code has no entry")
    return engine, address


def require_loadable(code: bytes) -> None:
    if _IS_TESTED:
        return
    if getattr(sys, "frozen", False):  # its executable is the application
        raise RuntimeError("a frozen application cannot try a kernel in another process")
    script = f"import runpy, sys; sys.path[:] = {sys.path!r}; runpy.run_path({__file__!r}, None, '__main__')"
    trial = subprocess.run(
        [sys.executable, "-c", script], input=code, capture_output=True, timeout=_TRIAL_SECONDS, check=False
    )
    if trial.returncode:
        raise RuntimeError(trial.stderr.decode(errors="replace").strip() or f"exit code {trial.returncode}")


if __name__ == "__main__":
    load(sys.stdin.buffer.read())
